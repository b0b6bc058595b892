import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.distance import pdist

from dkomatch.datasets import make_gaussian_psf, make_star_field

PSF = make_gaussian_psf(2, 0.7, 30)


def clean(psf, x, y, flux):
    stars = {'x': x, 'y': y, 'flux': flux}
    return make_star_field(psf, shape=(60, 90), stars=stars, sky=0, noise=False)[0]


@given(st.floats(25, 65), st.floats(25, 35))
def test_star_has_its_flux_and_position(x, y):
    image = clean(7 * PSF, [x], [y], [100])
    assert image.sum() == pytest.approx(100)
    assert ndimage.center_of_mass(image) == pytest.approx((y, x), abs=1e-6)


def test_star_between_pixels_is_the_gaussian_there():
    y, x = np.mgrid[:60, :90]
    expected = np.exp(-((x - 40.5) ** 2 + (y - 30.3) ** 2) / 8) / (8 * np.pi)
    np.testing.assert_allclose(
        clean(make_gaussian_psf(2), [40.5], [30.3], [1]), expected, atol=2e-6
    )


def test_psf_can_depend_on_position():
    image = clean(lambda x, y: make_gaussian_psf(x / 20), [20, 60], [30, 30], [1, 1])
    assert image[30, 20] / image[30, 60] == pytest.approx(9, rel=1e-3)


def test_stars_over_the_edge_are_cut_and_do_not_wrap():
    image = clean(PSF, [-0.5, -500], [30, 30], [1, 1])
    assert image.sum() == pytest.approx(0.5, abs=1e-4)
    assert not image[:, 45:].any()


def test_drawn_stars_are_apart_inside_and_repeatable():
    image, stars = make_star_field(PSF, shape=(150, 300), stars=17, seed=3)
    positions = np.column_stack([stars['x'], stars['y']])
    assert len(stars) == 17
    assert pdist(positions).min() > 15
    assert ((positions > 20) & (positions < [280, 130])).all()
    np.testing.assert_array_equal(
        image, make_star_field(PSF, shape=(150, 300), stars=17, seed=3)[0]
    )


def test_noise_is_poisson():
    image, _ = make_star_field(PSF, stars=0, sky=400)
    assert (image.mean(), image.var()) == pytest.approx((400, 400), rel=0.02)


@pytest.mark.parametrize(
    ('options', 'message'),
    [
        ({'psf': np.ones((4, 5))}, 'odd sides'),
        ({'psf': np.zeros((5, 5))}, 'positive sum'),
        ({'shape': 100}, 'shape must be two'),
        ({'shape': (10**5, 10**5)}, 'max_image_pixels'),
        ({'stars': {'x': [1], 'y': [1]}}, 'columns x, y and flux'),
        ({'stars': {'x': [np.nan], 'y': [1], 'flux': [1]}}, 'finite'),
        ({'sky': -1}, 'sky must be'),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        make_star_field(**{'psf': PSF} | options)
