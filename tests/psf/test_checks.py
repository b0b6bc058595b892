import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dkomatch import PSFWarning
from dkomatch.psf.prepare import prepare_stamps
from tests.psf.helpers import gaussian, moffat

STAR = gaussian(31, 2)


def prepare(psf):
    return prepare_stamps([psf], ['psf2'])[0][0].array


def noise(star, fraction_of_peak, seed):
    return np.random.default_rng(seed).normal(0, fraction_of_peak * star.max(), star.shape)


@pytest.mark.parametrize(
    ('psf', 'error', 'rule'),
    [
        (np.zeros((9, 9)), ValueError, 'positive sum'),
        (-STAR, ValueError, 'positive sum'),
        (np.zeros((0, 5)), ValueError, 'positive sum'),
        (np.full((9, 9), 1e308), ValueError, 'finite, positive sum'),
        (np.where(STAR.max() == STAR, np.nan, STAR), ValueError, '1 of its pixels are NaN'),
        (np.where(STAR.max() == STAR, np.inf, STAR), ValueError, 'infinite'),
        (np.ma.masked_greater(STAR, 0.03), ValueError, 'masked'),
        (np.ones((5, 31, 31)), ValueError, r'shape \(5, 31, 31\).*psf2\[0\]'),
        (np.ones(5), ValueError, '2-D'),
        (np.broadcast_to(1.0, (10**5, 10**5)), ValueError, 'limit of 8193'),
        (STAR + 0j, TypeError, 'complex'),
        ('psf.fits', TypeError, 'read_psf'),
        (None, TypeError, 'NoneType'),
        ([[1, 2], [3]], TypeError, 'list'),
    ],
)
def test_what_is_no_psf_is_refused_by_name(psf, error, rule):
    with pytest.raises(error, match=f'psf2.*{rule}'):
        prepare(psf)


@pytest.mark.parametrize('total', [1, 25, 1e7, 1e-30])
def test_the_sum_does_not_matter(total):
    assert_allclose(prepare(STAR * total), STAR, rtol=1e-13)


@pytest.mark.parametrize('fraction', [0.22, 0.5, 0.99, -0.5])
def test_a_large_pedestal_is_removed(fraction):
    with pytest.warns(PSFWarning, match='psf2 stands on a flat pedestal'):
        assert_allclose(prepare((1 - fraction) * STAR + fraction / STAR.size), STAR, atol=1e-10)


def test_a_pedestal_is_found_under_noise_and_wings():
    star = moffat(41, 4, 3)
    with pytest.warns(PSFWarning, match='pedestal'):
        cleaned = prepare(star + 1 / star.size + noise(star, 0.003, 0))
    assert cleaned.max() == pytest.approx(star.max(), rel=0.05)


@pytest.mark.parametrize('sigma', [1.5, 4])
def test_a_small_pedestal_is_left_alone(sigma):
    psf = 0.82 * gaussian(31, sigma) + 0.18 / 31**2
    assert_allclose(prepare(psf), psf)


@given(seed=st.integers(0, 10**6), size=st.sampled_from([15, 25, 51]), fraction=st.floats(0, 0.03))
def test_noise_is_neither_a_pedestal_nor_a_cut_wing(seed, size, fraction):
    psf = gaussian(size, 1.8)
    psf += noise(psf, fraction, seed)
    assert_allclose(prepare(psf), psf / psf.sum())


@pytest.mark.parametrize(
    'psf',
    [
        gaussian(11, 3),
        gaussian(5, 3),
        gaussian(3, 1),
        gaussian(25, 5, 1.5),
        moffat(15, 4, 2.5),
        moffat(21, 6, 1.5),
        gaussian(21, 5) + noise(gaussian(21, 5), 0.01, 0),
    ],
)
def test_cut_wings_are_named_and_are_no_pedestal(psf):
    with pytest.warns(PSFWarning, match='The stamp of psf2 cuts off bright wings') as caught:
        assert_allclose(prepare(psf), psf / psf.sum())
    assert len(caught) == 1


@pytest.mark.parametrize(
    'psf', [gaussian(15, 2), moffat(25, 4, 2.5), np.ones((1, 1)), np.pad([[1.0]], 1)]
)
def test_an_ordinary_stamp_is_quiet(psf):
    assert_allclose(prepare(psf), psf)


def test_a_hot_pixel_on_the_border_is_no_wing():
    psf = STAR.copy()
    psf[0, 9] = 0.1 * psf.max()
    assert_allclose(prepare(psf), psf / psf.sum())


def test_a_star_far_from_the_middle_is_doubted_but_a_doughnut_is_not():
    with pytest.warns(PSFWarning, match=r'psf2 must have its star near the middle.*\(\+20, '):
        prepare(gaussian(61, 2, center=(50, 30)))
    doughnut = np.exp(-((np.hypot(*(np.indices((41, 41)) - 20)) - 14) ** 2) / 4)
    assert_allclose(prepare(doughnut), doughnut / doughnut.sum())
