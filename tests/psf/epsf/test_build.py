import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from dkomatch.core.errors import PSFWarning
from dkomatch.core.moments import adaptive_moments, covariance_to_shape
from dkomatch.core.stamps import middle, offsets
from dkomatch.datasets import make_toy_field
from dkomatch.psf.epsf import build_epsf, build_epsf_fields, build_epsfs, cutouts
from tests.psf.epsf import scenes
from tests.psf.epsf.scenes import SEEING, error, lattice, moffat, observe

STARS, SHAPE = lattice(5, 4)
IMAGE = observe(STARS, SHAPE)
IMAGE.flags.writeable = False


@pytest.fixture(scope='module')
def plain():
    return build_epsf(IMAGE)


def test_shape_positions_and_fluxes_are_the_true_ones(plain):
    assert error(plain) < 0.01
    assert plain.data.sum() == pytest.approx(1)
    truth = STARS[np.argsort(-STARS[:, 2])]
    np.testing.assert_allclose(plain.fluxes, truth[:, 2], rtol=0.03)
    nearest = np.linalg.norm(plain.positions[:, np.newaxis] - truth[:, :2], axis=2).min(axis=1)
    assert nearest.max() < 0.06


def test_summary_is_one_line(plain):
    assert '\n' not in plain.summary()
    assert 'axis ratio 0.80 at 30 deg' in plain.summary()
    assert 'from 20 stars' in plain.summary()


@pytest.mark.parametrize(
    ('profile', 'limit'),
    [
        (scenes.trail(14), 0.015),
        (scenes.trail(25), 0.02),
        (lambda x, y: moffat(0.9, beta=8)(x, y) + 0.08 * moffat(2.5)(x, y), 0.02),
        (scenes.ring(6), 0.025),
        (scenes.pixelated(moffat(0.5)), 0.02),
        (scenes.pixelated(moffat(0.75)), 0.01),
        (moffat(4), 0.025),
    ],
    ids=['trailed', 'long trail', 'core and halo', 'defocused', 'undersampled', 'sharp', 'broad'],
)
def test_any_kind_of_star_needs_no_tuning(profile, limit):
    stars, shape = lattice(4, 3, step=70, fluxes=(1e5, 6e5))
    epsf = build_epsf(observe(stars, shape, profile))
    assert len(epsf.fluxes) == len(stars)
    assert error(epsf, profile) < limit


def test_stars_stretched_along_x_in_a_non_square_image():
    epsf = build_epsf(observe(*lattice(6, 2), moffat(1.6, 0.5, 0)))
    (xx, xy), (_, yy) = adaptive_moments(epsf.data).covariance
    assert xx / yy == pytest.approx(4, rel=0.02)
    assert abs(xy) < 0.02


def test_a_tail_keeps_its_side():
    def coma(x, y):
        return moffat(1.4)(x, y) + 0.2 * moffat(2)(x - 4, y - 1)

    epsf = build_epsf(observe(STARS, SHAPE, coma))
    assert error(epsf, coma, scenes.center_of(epsf, coma)) < 0.015


def test_the_papers_toy_field():
    sigma, q, theta = covariance_to_shape(
        adaptive_moments(build_epsf(make_toy_field()).data).covariance
    )
    assert sigma == pytest.approx(2, rel=0.02)
    assert q == pytest.approx(0.9, abs=0.02)
    assert theta == pytest.approx(30, abs=5)


@pytest.mark.parametrize('count', [1, 2, 3, 4])
def test_few_stars_give_an_epsf_and_a_warning(count):
    with pytest.warns(PSFWarning, match=f'rests on {count} star'):
        epsf = build_epsf(observe(*lattice(count, 1, fluxes=(2e5, 4e5))))
    assert error(epsf) < 0.025


@pytest.mark.parametrize(
    'image',
    [
        scenes.expose(np.zeros((150, 150))),
        np.zeros((50, 50)),
        np.full((50, 50), np.nan),
        np.arange(40.0)[np.newaxis],
        np.eye(2),
        np.add.outer(np.arange(90.0), np.arange(70.0)),
    ],
    ids=['noise', 'flat', 'nan', 'row', 'tiny', 'slope'],
)
def test_no_star_is_an_error_with_a_way_out(image):
    with pytest.raises(ValueError, match=r'No usable star was found in image .*--psf'):
        build_epsf(image)


def test_one_star_near_the_edge_of_a_tiny_field_gives_a_smooth_model():
    profile = moffat(1.1)
    with pytest.warns(PSFWarning, match='rests on 1 star'):
        epsf = build_epsf(observe([(5.3, 7.5, 3e5)], (17, 17), profile))
    assert 'a smooth model from 1 star' in epsf.summary()
    assert error(epsf, profile) < 0.01
    np.testing.assert_allclose(epsf.positions, [(5.3, 7.5)], atol=0.02)


def test_sky_that_is_not_flat_leaves_no_pedestal():
    x, y = offsets(SHAPE)
    sky = 5000 + 8 * x - 5 * y + 300 * np.sin(x / 70)
    epsf = build_epsf(IMAGE + sky)
    outside = np.hypot(*offsets(epsf.data.shape)) > 9
    truth = scenes.stamp_of(SEEING, epsf.data.shape)
    assert epsf.data[outside].sum() == pytest.approx(truth[outside].sum(), abs=0.01)
    assert error(epsf) < 0.015


def test_crowding_leaves_no_pedestal():
    rng = np.random.default_rng(0)
    stars = np.column_stack([rng.uniform(0, 299, (250, 2)), 10 ** rng.uniform(3, 5.5, 250)])
    assert error(build_epsf(observe(stars, (300, 300)))) < 0.015


@pytest.mark.parametrize('fill', [np.nan, np.inf, 'mask'])
def test_bad_pixels_in_the_stars_are_ignored(fill):
    bad = np.random.default_rng(0).random(SHAPE) < 0.03
    bad[tuple(np.round(STARS[:, 1::-1]).astype(int)[::2].T)] = True
    if fill == 'mask':
        image = np.ma.MaskedArray(np.where(bad, 1e9, IMAGE), bad)
    else:
        image = np.where(bad, fill, IMAGE)
    epsf = build_epsf(image)
    assert len(epsf.fluxes) >= 16
    assert error(epsf) < 0.012


@pytest.mark.parametrize('sky', [0, 200])
def test_padding_with_zeros_is_not_sky(sky):
    x, y = offsets(SHAPE)
    assert error(build_epsf(np.where(x + y < -30, 0, IMAGE - 200 + sky))) < 0.02


def test_an_image_without_noise():
    epsf = build_epsf(scenes.light(STARS, SHAPE))
    assert error(epsf) < 0.004
    assert epsf.noise < 0.002 * np.linalg.norm(epsf.data)


def test_equal_stars_on_whole_pixels_are_not_taken_for_saturated():
    stars, shape = lattice(3, 2, jitter=0, fluxes=(1e5, 1e5))
    assert error(build_epsf(scenes.light(stars, shape))) < 0.004


def test_more_rounds_are_never_worse(monkeypatch, plain):
    for rounds in (5, 9):
        monkeypatch.setattr(cutouts.Cutouts.fit, '__defaults__', (rounds,))
        assert error(build_epsf(IMAGE)) < 1.03 * error(plain)


@pytest.mark.filterwarnings('ignore:The ePSF of image rests on')
@pytest.mark.parametrize(
    ('count', 'fluxes'), [(1, (2e5, 3e5)), (3, (5e3, 1e4)), (8, (3e4, 4e5)), (8, (3e5, 5e5))]
)
def test_noise_is_the_scatter_between_exposures(count, fluxes):
    image = scenes.light(*lattice(count, 1, fluxes=fluxes))
    epsfs = [build_epsf(scenes.expose(image, seed=seed), size=33) for seed in range(8)]
    scatter = np.sqrt(np.var([epsf.data for epsf in epsfs], axis=0, ddof=1).sum())
    assert np.mean([epsf.noise for epsf in epsfs]) == pytest.approx(scatter, rel=0.25)


def test_noise_in_the_wings_does_not_spoil_the_sum():
    epsf = build_epsf(observe(*lattice(3, 2, step=90, fluxes=(1e4, 2e4))), size=81)
    assert epsf.data.max() == pytest.approx(scenes.stamp_of(SEEING, (81, 81)).max(), rel=0.04)


def test_one_bright_star_does_not_rule():
    stars = STARS.copy()
    stars[7, 2] = 3e7
    profiles = [moffat(1.65, 0.8, 30) if n == 7 else SEEING for n in range(len(stars))]
    epsf = build_epsf(observe(stars, SHAPE, profiles))
    assert scenes.is_used(epsf, stars)[7]
    assert error(epsf) < 0.4 * error(epsf, profiles[7])


@settings(max_examples=4)
@given(exponent=st.integers(-20, 12), sky=st.floats(-1e4, 1e4))
def test_units_and_sky_level_do_not_matter(plain, exponent, sky):
    epsf = build_epsf((IMAGE + sky) * 10.0**exponent)
    np.testing.assert_allclose(epsf.data, plain.data, atol=1e-5)
    np.testing.assert_allclose(epsf.fluxes, plain.fluxes * 10.0**exponent, rtol=1e-3)


def test_a_transposed_image_gives_the_transposed_epsf(plain):
    np.testing.assert_allclose(build_epsf(IMAGE.T).data, plain.data.T, atol=1e-5)


@pytest.mark.parametrize(
    'wrap',
    [
        lambda image: image.astype('>f4'),
        lambda image: image.astype(np.uint16),
        lambda image: image * u.adu,
        lambda image: CCDData(image, unit='adu'),
        lambda image: fits.PrimaryHDU(image),
        lambda image: pytest.importorskip('dask.array').from_array(image, chunks=90),
    ],
    ids=['big-endian', 'uint16', 'Quantity', 'CCDData', 'HDU', 'dask'],
)
def test_every_kind_of_image_gives_the_same_epsf(plain, wrap):
    np.testing.assert_array_equal(build_epsf(wrap(IMAGE)).data, plain.data)


def test_the_pixel_scale_comes_from_the_wcs():
    wcs = WCS({'CTYPE1': 'RA---TAN', 'CTYPE2': 'DEC--TAN', 'CDELT1': -1e-4, 'CDELT2': 1e-4})
    assert u.isclose(build_epsf(CCDData(IMAGE, unit='adu', wcs=wcs)).pixel_scale, 0.36 * u.arcsec)


def test_images_on_one_grid_get_one_pixel_scale():
    hdus = [fits.PrimaryHDU(IMAGE, fits.Header({'PIXSCALE': scale})) for scale in (0.3, 0.31)]
    assert [epsf.pixel_scale for epsf in build_epsfs(*hdus)] == [0.3 * u.arcsec] * 2


@pytest.mark.parametrize('size', [7, 51])
def test_size_only_sets_the_size(size):
    epsf = build_epsf(IMAGE, size=size)
    assert epsf.data.shape == (size, size)
    assert error(epsf) < 0.012


def test_an_epsf_survives_pickling(plain):
    assert pickle.loads(pickle.dumps(plain)).summary() == plain.summary()


@pytest.mark.parametrize('shift', [(0.4, -0.3), (-1.5, 1.3)])
def test_an_offset_between_images_ends_up_in_the_epsfs(shift):
    other = moffat(2.2, 0.7, 120)
    moved = (STARS + np.array([*shift, 0])) * (1, 1, 0.6)
    first, second = build_epsfs(IMAGE, observe(moved, SHAPE, other, sky=900, seed=1))
    half = np.divide(shift, 2)
    assert error(first, SEEING, -half) < 0.012
    assert error(second, other, half) < 0.025
    np.testing.assert_array_equal(first.positions, second.positions)
    np.testing.assert_allclose(second.fluxes / first.fluxes, 0.6, rtol=0.07)


def test_images_whose_widths_differ_fourfold():
    stars, shape = lattice(3, 2, step=80, fluxes=(3e5, 9e5))
    profiles = [moffat(1.0), moffat(2), moffat(4)]
    images = [observe(stars, shape, one, seed=seed) for seed, one in enumerate(profiles)]
    assert max(map(error, build_epsfs(*images), profiles)) < 0.025


def test_images_that_are_not_aligned_are_refused():
    with pytest.raises(ValueError, match=r'stars of b .* of a, but are 5\.0 px away.*--align'):
        build_epsfs(IMAGE, np.roll(IMAGE, (3, 4), (0, 1)), names=['a', 'b'])


@pytest.mark.parametrize(
    ('call', 'kind', 'message'),
    [
        (lambda: build_epsfs(), TypeError, 'At least one image'),
        (lambda: build_epsfs(IMAGE, IMAGE[0]), ValueError, 'image2 must be 2-D'),
        (lambda: build_epsfs(IMAGE, IMAGE, names=['a']), ValueError, 'names must'),
        (lambda: build_epsf(IMAGE, size=24), ValueError, 'size must be odd'),
        (lambda: build_epsf(IMAGE, size=3), ValueError, 'size must be at least 7'),
        (lambda: build_epsf(IMAGE, size=501), ValueError, 'side of the image, 240'),
        (lambda: build_epsf(IMAGE, saturation=np.nan), ValueError, 'saturation must'),
        (lambda: build_epsf_fields(IMAGE, grid=3), ValueError, 'grid must'),
    ],
)
def test_bad_arguments_are_named(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


def test_real_decam_nights(real_data):
    images = [fits.getdata(real_data / 'images' / f'decam_i_{n}.fits') for n in ('04c', '04e')]
    for image, epsf in zip(images, build_epsfs(*images), strict=True):
        assert not scenes.is_used(epsf, [(131, 129)]).any()  # the galaxy
        (x, y), half = epsf.positions[1], len(epsf.data) // 2
        star = ndimage.shift(image.astype(float), (half - y, half - x))
        core = np.s_[half - 7 : half + 8, half - 7 : half + 8]
        residual = star[core] / epsf.fluxes[1] - epsf.data[core]
        assert np.linalg.norm(residual) < 0.04 * np.linalg.norm(epsf.data)


@pytest.mark.parametrize('epoch', [1, 2])
def test_a_real_field_of_galaxies_is_doubted(real_data, epoch):
    with pytest.warns(PSFWarning, match='galaxies'):
        epsf = build_epsf(fits.getdata(real_data / 'images' / f'jwst_f200w_epoch{epoch}.fits'))
    assert adaptive_moments(epsf.data).fwhm < 2.8


def test_the_correlated_noise_of_a_resampled_image_is_not_taken_for_structure():
    image = scenes.light(*lattice(4, 2, fluxes=(5e3, 2e4)))
    blurred = [ndimage.gaussian_filter(scenes.expose(image, seed=seed), 0.8) for seed in range(6)]
    epsfs = [build_epsf(one, size=37) for one in blurred]
    scatter = np.sqrt(np.var([epsf.data for epsf in epsfs], axis=0, ddof=1).sum())
    assert np.mean([epsf.noise for epsf in epsfs]) == pytest.approx(scatter, rel=0.3)


def test_a_dask_chunk_is_not_computed_for_each_star(plain):
    computed = []

    def count(chunk):
        computed.append(chunk.shape)
        return chunk

    lazy = pytest.importorskip('dask.array').from_array(IMAGE, chunks=-1)
    build_epsf(lazy.map_blocks(count, meta=IMAGE[:0, :0]))
    assert len(computed) < len(plain.positions) / 3


def test_an_epsf_is_integrated_onto_coarser_pixels():
    hdu = fits.PrimaryHDU(IMAGE, fits.Header({'PIXSCALE': 0.3}))
    (field,) = build_epsf_fields(hdu, grid=(1, 1))
    for epsf in (build_epsf(hdu), field.at(50, 50)):
        fine, coarse = epsf.on_grid(), epsf.on_grid(0.9)
        # The central coarse pixel holds the light of the central 3 x 3 fine ones.
        assert middle(coarse, (1, 1)).item() == pytest.approx(middle(fine, (3, 3)).sum(), rel=1e-3)
