import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, NDData, StdDevUncertainty
from astropy.wcs import WCS, Sip
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

from dkomatch import align_images
from dkomatch.alignment.align import check_registration
from dkomatch.alignment.correlation import find_shift
from dkomatch.io.containers import as_image
from dkomatch.sources.detection import detect
from tests.workflows.scenes import (
    FLUXES,
    POSITIONS,
    SHAPE,
    draw,
    make_stars,
    make_wcs,
    residual,
    star_stamps,
)

ROUND = np.eye(2) * 3
WCS_OF_REFERENCE = make_wcs()
REFERENCE = CCDData(draw(ROUND, noise=0.1), wcs=WCS_OF_REFERENCE, unit='adu')


def observe(wcs, shape, *, unit='adu', stated=None, noise=0.1):
    """The reference's stars on other pixels, under a WCS that may be wrong."""
    ratio = (WCS_OF_REFERENCE.proj_plane_pixel_area() / wcs.proj_plane_pixel_area()).value
    positions = np.column_stack(wcs.world_to_pixel(WCS_OF_REFERENCE.pixel_to_world(*POSITIONS.T)))
    data = draw(ROUND * ratio, positions, shape=shape, sky=100 / ratio, noise=noise, seed=4)
    return CCDData(data * (1 if unit == 'adu' else ratio), wcs=stated or wcs, unit=unit)


def with_sip(wcs):
    wcs.wcs.ctype = ['RA---TAN-SIP', 'DEC--TAN-SIP']
    a, b = np.zeros((2, 3, 3))
    a[2, 0], b[1, 1] = 2e-4, -1e-4
    wcs.sip = Sip(a, b, None, None, wcs.wcs.crpix)
    return wcs


@pytest.mark.parametrize(
    ('unit', 'arcsec', 'degrees'),
    [
        ('adu', 0.3, 20),
        ('adu', 0.4, 0),
        ('adu', 0.12, 45),
        ('MJy/sr', 0.12, 45),
        ('electron / (s arcsec2)', 0.4, 0),
    ],
)
def test_flux_and_sky_hold_across_scales(unit, arcsec, degrees):
    shape = (int(75 / arcsec),) * 2
    (aligned,) = align_images(
        REFERENCE, observe(make_wcs(arcsec, degrees, shape), shape, unit=unit)
    )
    assert_allclose((star_stamps(aligned.data) - 100).sum(axis=(1, 2)), FLUXES, rtol=3e-3)
    assert np.median(aligned.data[:10]) == pytest.approx(100, abs=0.05)
    assert residual(REFERENCE.data, aligned.data) < (0.003 if arcsec >= 0.3 else 0.03)
    assert aligned.unit == unit
    assert aligned.wcs.wcs.compare(WCS_OF_REFERENCE.wcs)


def test_tiles_leave_no_seam_under_distortion(monkeypatch):
    image = observe(with_sip(make_wcs(0.3, 30, (240, 240))), (240, 240))
    image.data[100:103, 100] = np.nan
    (whole,) = align_images(REFERENCE, image)
    monkeypatch.setattr('dkomatch.alignment.resampling.TILE_SIZE', 64)
    (tiled,) = align_images(REFERENCE, image)
    assert_allclose(tiled.data, whole.data, atol=0.02)
    assert np.nanmax(np.abs(whole.data - REFERENCE.data)) < 0.02 * REFERENCE.data.max()


def test_bad_and_uncovered_pixels_are_flagged_and_do_not_spread():
    image = CCDData(np.full(SHAPE, 7, 'f4'), wcs=make_wcs(offset=(-20.5, 0)), unit='adu')
    image.mask = np.zeros(SHAPE, bool)
    image.data[50, 50], image.data[80, 80], image.mask[80, 80] = np.nan, 1e9, True
    (aligned,) = align_images(REFERENCE, image)
    expected = np.zeros(SHAPE, bool)
    expected[50, 70:72] = expected[80, 100:102] = True
    assert aligned.mask[:, :20].all()
    assert_array_equal(aligned.mask[:, 21:], expected[:, 21:])
    assert_array_equal(np.isnan(aligned.data), aligned.mask)
    assert_allclose(aligned.data[~aligned.mask], 7, rtol=1e-6)
    assert aligned.dtype == 'f4'


@pytest.mark.parametrize(('arcsec', 'degrees'), [(0.3, 0), (0.3, 30), (0.6, 10), (0.13, 10)])
def test_the_uncertainty_is_that_of_the_resampled_noise(arcsec, degrees):
    shape = (int(75 / arcsec),) * 2
    noise = np.random.default_rng(0).normal(0, 2, shape)
    wcs = make_wcs(arcsec, degrees, shape, offset=(0.5, 0.5))
    image = NDData(noise, wcs=wcs, uncertainty=StdDevUncertainty(np.full(shape, 2.0)))
    (aligned,) = align_images(REFERENCE, image)
    assert np.nanstd(aligned.data / aligned.uncertainty.array) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize('mirrored', [False, True])
def test_stars_align_arrays_without_a_wcs(mirrored):
    image = observe(make_wcs(0.33, 75, (260, 260)), (260, 260)).data
    (aligned,) = align_images(REFERENCE.data, image[::-1] if mirrored else image)
    assert residual(REFERENCE.data, aligned) < 0.01


@pytest.mark.parametrize('error', [{'offset': (0.8, 0)}, {'offset': (9, -4)}, {'degrees': 100}])
def test_stars_correct_a_wrong_wcs(error):
    image = observe(make_wcs(), SHAPE, stated=make_wcs(**error))
    assert residual(REFERENCE.data, align_images(REFERENCE, image)[0].data) < 0.005


def test_stars_overrule_a_wcs_that_points_elsewhere():
    image = observe(make_wcs(offset=(4, 4)), SHAPE, stated=make_wcs(offset=(5000, 0)))
    assert residual(REFERENCE.data, align_images(REFERENCE, image)[0].data) < 0.005


def test_an_hdu_gets_the_wcs_of_the_reference():
    image = observe(with_sip(make_wcs(0.4, 10)), SHAPE)
    hdu = fits.ImageHDU(image.data, image.wcs.to_header(relax=True), name='SCI')
    (aligned,) = align_images(REFERENCE, hdu)
    assert aligned.name == 'SCI'
    assert WCS(aligned.header).sip is None
    assert_allclose(
        WCS(aligned.header).calc_footprint(), WCS_OF_REFERENCE.calc_footprint(axes=SHAPE[::-1])
    )


def test_an_aligned_image_is_not_resampled():
    image = observe(make_wcs(), SHAPE)
    assert align_images(REFERENCE, image)[0] is image
    assert align_images(REFERENCE.data, image.data)[0] is image.data


def test_unrelated_fields_are_refused():
    image = draw(ROUND, np.random.default_rng(5).uniform(10, 140, POSITIONS.shape))
    with pytest.raises(ValueError, match='Cannot align image1 with reference'):
        align_images(REFERENCE, image)
    with pytest.raises(ValueError, match='do not overlap'):
        align_images(REFERENCE, NDData(image, wcs=make_wcs(offset=(5000, 0))))


def test_a_curved_distortion_is_followed():
    positions = make_stars(step=18)[0]
    fluxes = np.geomspace(3e4, 2e5, len(positions))
    bend = np.outer(1.5 * (positions[:, 1] / 75 - 1) ** 2, [1, 0])
    first, second = (draw(ROUND, at, fluxes) for at in (positions, positions + bend + (3, 2)))
    assert residual(first, align_images(first, second)[0], positions) < 0.015


def test_hot_pixels_move_whole_and_do_not_ring():
    clean = observe(make_wcs(offset=(4.4, -3.7)), SHAPE, noise=1)
    hot = clean.copy()
    hot.data[15::30, 15::30] += 5000
    difference = np.subtract(*(one.data for one in align_images(REFERENCE, hot, clean)))
    expected = np.zeros(SHAPE)
    expected[19::30, 11::30] = 5000
    assert np.nanmax(np.abs(difference - expected)) < 10


def test_undersampled_stars_are_not_taken_for_hot_pixels():
    sharp = np.eye(2) * 0.2
    image = CCDData(draw(sharp, POSITIONS.round()), wcs=make_wcs(offset=(0.4, 0)), unit='adu')
    (aligned,) = align_images(NDData(np.zeros(SHAPE), wcs=WCS_OF_REFERENCE), image)
    profile = (star_stamps(aligned.data, POSITIONS.round()) - 100).sum(axis=(0, 1))
    assert profile @ np.arange(-9, 10) / profile.sum() == pytest.approx(-0.4, abs=0.02)


def faint_frame(shift, seed):
    """Stars of 3 σ each, which no catalog holds."""
    stars = np.random.default_rng(0).uniform(0, 200, (40, 2))
    return draw(np.eye(2) * 4, stars + shift, [65] * 40, shape=(200, 200), seed=seed)


def registration(*images):
    frames = [as_image(one, name) for one, name in zip(images, 'ab', strict=True)]
    return check_registration(*frames, *detect(frames))


def test_faint_frames_are_cross_correlated():
    first, second = faint_frame((0, 0), 1), faint_frame((30, -16), 2)
    assert registration(first, faint_frame((0, 0), 2)).notes == ()
    with pytest.raises(
        ValueError, match=r'faint sources of a and b are 3[34]\.. px apart.*--align'
    ):
        registration(first, second)
    for wrap in (np.asarray, lambda data: NDData(data, wcs=make_wcs())):
        (aligned,) = align_images(wrap(first), wrap(second))
        uncovered = np.isnan(np.asarray(aligned.data))
        assert uncovered[100].sum() == pytest.approx(30, abs=1)
        assert uncovered[:100, 100].sum() == pytest.approx(16, abs=1)


def test_a_large_faint_frame_is_binned():
    stars = np.zeros((700, 700))
    stars[tuple(np.random.default_rng(0).integers(0, 700, (2, 300)))] = 25
    sky = gaussian_filter(stars, 2.4)
    noise = np.random.default_rng(1).normal(size=(2, 700, 700))
    frames = as_image((sky + noise[0])[:600, :600], 'a'), as_image((sky + noise[1])[41:, 70:], 'b')
    assert_allclose(find_shift(*frames).offset, (-70, -41), atol=0.6)


@pytest.mark.parametrize('seed', range(3))
def test_noise_and_single_sources_claim_no_shift(seed):
    frames = (draw(ROUND, [at], [1e5], seed=seed + at[0]) for at in [(40, 50), (90, 70)])
    (note,) = registration(*frames).notes
    assert 'taken to be aligned' in note


@pytest.mark.parametrize('width', [3, 6, 10])
def test_a_nebula_without_stars_is_registered_by_its_structure(width):
    nebula = 200 * width * gaussian_filter(np.random.default_rng(4).normal(size=(240, 260)), width)
    first, second, moved = (
        nebula[:, start : start + 240] + np.random.default_rng(seed).normal(0, 20, (240, 240))
        for seed, start in enumerate((0, 0, 20))
    )
    assert (registration(first, second).offset or 0) < 1
    with pytest.raises(ValueError, match=r'are (19|20)\.. px apart'):
        registration(first, moved)


def test_bands_that_share_no_star_rest_on_their_wcs():
    bands = [draw(ROUND, POSITIONS[part], FLUXES[part]) for part in (np.s_[:9], np.s_[9:])]
    with pytest.raises(ValueError, match='are unrelated'):
        registration(*bands)
    bands = [NDData(band, wcs=make_wcs()) for band in bands]
    assert registration(*bands) == (
        None,
        ('a and b share no star: their registration rests on the WCS.',),
    )
    assert align_images(*bands)[0] is bands[1]


def test_an_integer_mask_and_flags_move_with_their_pixels():
    bits = np.zeros(SHAPE, 'u2')
    bits[50, 60] = 12
    options = {'wcs': make_wcs(offset=(-5, 0)), 'unit': 'adu'}
    masked = NDData(np.ones(SHAPE), mask=bits, **options)
    flagged = CCDData(np.ones(SHAPE), flags=bits, **options)
    masked, flagged = align_images(REFERENCE, masked, flagged)
    expected = np.roll(bits, 5, axis=1)
    assert_array_equal(flagged.flags, expected)
    expected[:, :5] = 1
    assert_array_equal(masked.mask, expected)
