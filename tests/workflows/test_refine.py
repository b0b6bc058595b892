"""PSFs that are refined on the pixels, and the choice of PSFs for a job."""

import itertools

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty

from dkomatch import PSF, PSFField, PSFWarning, refine_psfs
from dkomatch.image.image import Image, Pixels
from dkomatch.io.containers import as_image
from dkomatch.sources.detection import detect
from dkomatch.workflows.psfs import choose_psfs
from dkomatch.workflows.recipe import Recipe
from tests.refinement.scenes import (
    BROAD,
    SHARP,
    SIDE,
    blur,
    disk,
    mismatch,
    moffat,
    observe,
    pair,
    stars,
)

SKY = stars(60)
ROUGH = ['gaussian:3', 'gaussian:4']


def choose(images, given=None, **options):
    images = [as_image(one, f'image{n}') for n, one in enumerate(images)]
    given = given or [None] * len(images)
    return choose_psfs(Recipe(**options), given, images, detect(images), None)


def galaxies(seed=0):
    rng = np.random.default_rng(seed)
    rows = zip(rng.uniform(500, 5000, 25), rng.uniform(1.5, 6, 25), strict=True)
    return sum(disk(peak, scale, rng.uniform(10, 190, 2)) for peak, scale in rows)


def test_a_crowded_field_gives_the_psfs_the_scale_and_the_sky():
    found = choose(pair(stars(3000, faintest=300)))
    assert mismatch(found.psfs) < 0.005
    assert found.grid is None
    assert 'refined on the pixels' in found.notes[-1]
    photometry = found.photometry[1]
    assert photometry.scale == pytest.approx(0.5, abs=4 * photometry.scale_error + 0.001)
    assert photometry.scale_error < 0.002
    assert photometry.sky == pytest.approx(0, abs=5)
    assert photometry.is_same_scene
    assert not photometry.varies
    # The noise is low enough for the default method to need no Gaussian mixture.
    assert np.hypot(*(psf.noise / np.linalg.norm(psf.data) for psf in found.psfs)) < 0.005


@pytest.mark.parametrize('shift', [(0, 0), (1.2, -0.7)])
def test_a_rough_start_converges_without_any_star(shift, monkeypatch):
    sharp, sky = moffat(3, 3.5, shift=shift), galaxies()
    images = [observe(sky, BROAD, 1), observe(sky, sharp, 2)]
    monkeypatch.setattr('dkomatch.workflows.psfs.point_sources', lambda _, found: [found[0][:0]])
    psfs = refine_psfs(images, ROUGH)
    assert mismatch(psfs, (BROAD, sharp)) < 0.02
    assert 'No star could check' in psfs[0].notes[0]


def test_the_wings_of_a_rough_start_come_from_the_stars():
    psfs = refine_psfs(pair(SKY), ROUGH)
    assert mismatch(psfs) < 0.008
    assert psfs[0].data.max() == pytest.approx(BROAD.max(), rel=0.02)


@pytest.mark.parametrize('colors', [0, 0.25])
def test_a_color_gradient_is_not_taken_for_a_psf_difference(colors):
    host = [disk(1500, 20) + disk(bulge, 2) for bulge in (3e4, 1e4)]
    found = choose(pair(stars(40, colors=colors) + host[0], stars(40) + host[1]))
    assert mismatch(found.psfs) < 0.01
    assert found.photometry[1].is_same_scene == (colors == 0)
    assert found.photometry[1].scale == pytest.approx(0.5, rel=0.01 + colors / 2)


def test_one_star_does_not_let_a_galaxy_into_the_psfs():
    star = np.zeros((SIDE, SIDE))
    star[80, 125] = 5e5
    with pytest.warns(PSFWarning, match='1 star'):
        found = choose(pair(star + disk(3000, 12), star + disk(500, 18)))
    assert 'without refinement' in found.notes[-1]


def test_bad_pixels_variables_and_cosmic_rays_do_no_harm():
    changed, order = SKY.copy(), np.argsort(-SKY, axis=None)
    changed.flat[order[1]] *= 3
    changed.flat[order[2] + 1], changed.flat[order[2]] = SKY.flat[order[2]], 0
    first, second = pair(changed, SKY)
    rng = np.random.default_rng(3)
    first[tuple(rng.integers(0, SIDE, (2, 40)))] += 2e4
    mask = rng.random(first.shape) < 0.005
    mask[:, 60] = True
    first = CCDData(
        np.where(mask, 1e9, first), unit='adu', mask=mask, uncertainty=VarianceUncertainty(first)
    )
    second[:30] = np.nan
    second = fits.PrimaryHDU(second.clip(max=2e4), fits.Header({'SATURATE': 2e4, 'GAIN': 1.0}))
    assert mismatch(refine_psfs([first, second])) < 0.01


def test_a_varying_psf_and_clouds_give_a_grid_and_a_varying_scale():
    sky, across = stars(250), np.linspace(0, 1, SIDE)
    left, right = moffat(3.8), moffat(4.2)
    light = (blur(sky * (1 - across), left) + blur(sky * across, right)) * (0.95 + 0.1 * across)
    images = [np.random.default_rng(1).poisson(light + 200), observe(sky, SHARP, 2)]
    found = choose(images)
    assert found.grid[0] >= 2
    assert '--no-grid' in found.notes[-1]
    for x in (30, 170):
        true = left + across[x] * (right - left)
        assert mismatch([field.at(x, 100) for field in found.psfs], (true, SHARP)) < 0.01
        assert found.photometry[1].scale_at(x, 100) == pytest.approx(0.95 + x / 2000, abs=0.007)
    assert all(isinstance(psf, PSF) for psf in refine_psfs(images, grid=False))


def test_a_double_image_keeps_the_structure_of_its_stars():
    double = (moffat(2.5, shift=(-1.5, 0)) + moffat(2.5, shift=(1.5, 0))) / 2
    sky = stars(40, faintest=3e4, brightest=1e6)
    psfs = refine_psfs([observe(sky, double, 1), observe(sky, SHARP, 2)])
    assert mismatch(psfs, (double, SHARP)) < 0.01


def test_three_images_agree_in_every_pair():
    truths = [BROAD, SHARP, moffat(3.5, 2.5, stretch=0.85)]
    images = [observe(SKY * (n + 1), psf, n) for n, psf in enumerate(truths)]
    found = choose(images)
    for pair_of in itertools.combinations(range(3), 2):
        assert mismatch(*([one[n] for n in pair_of] for one in (found.psfs, truths))) < 0.01
    np.testing.assert_allclose([one.scale for one in found.photometry], [1, 1 / 2, 1 / 3], 0.01)


def test_a_given_psf_stays_and_the_other_is_fitted_to_it():
    given = PSF(moffat(3.1, 3.5))
    found = choose(pair(SKY), [None, given])
    assert found.psfs[1] is given
    assert mismatch(found.psfs) < 0.01
    assert choose(pair(SKY), [given, given]).photometry is None


def test_refinement_can_be_forbidden():
    found = choose(pair(SKY), refine=False)
    assert [type(psf).__name__ for psf in found.psfs] == ['EPSF'] * 2
    assert found.photometry is None


def test_bands_that_share_no_star_get_their_own():
    images = pair(stars(25, faintest=2e4), stars(25, faintest=2e4, seed=5))
    found = choose(images)
    assert 'share no star' in found.notes[-1]
    assert mismatch(found.psfs) < 0.03
    with pytest.raises(ValueError, match='image1') as error:
        choose([images[0], observe(0 * SKY, SHARP, 2)])
    assert 'image0' not in str(error.value)


def test_a_galaxy_is_not_the_star_of_a_band_that_has_none():
    y, x = np.indices(SKY.shape)
    galaxy = 2e4 * np.exp(-np.hypot(x - 100, y - 90) / 1.5)
    with pytest.raises(ValueError, match='in image1: the best source is a galaxy'):
        choose(pair(stars(25, faintest=2e4) + galaxy, galaxy))


def test_empty_images_keep_their_psfs_with_a_warning():
    with pytest.warns(PSFWarning, match='not refined'):
        psfs = refine_psfs(pair(0 * SKY), [BROAD, SHARP])
    np.testing.assert_allclose(psfs[0].data, BROAD)


@pytest.mark.parametrize('images', [[pair(SKY)[0]] * 2, [blur(SKY, BROAD)] * 2])
def test_an_image_and_its_copy_get_one_psf(images):
    first, second = refine_psfs(images)
    np.testing.assert_allclose(first.data, second.data, atol=1e-3 * first.data.max())


def test_the_result_does_not_depend_on_units_order_or_files(tmp_path):
    first, second = pair(SKY)
    expected = [psf.data for psf in refine_psfs([first, second])]
    fits.writeto(tmp_path / 'b.fits', (1e-18 * (second - 5000)).astype('f4'))
    assert mismatch(refine_psfs([tmp_path / 'b.fits', first])[::-1], expected) < 5e-4


def test_a_huge_frame_is_only_sampled():
    pixels = []

    def tiled(tile):
        def read(box):
            pixels.append(np.prod(box.shape))
            rows, columns = (np.arange(side.start, side.stop) % SIDE for side in box)
            return Pixels(tile[np.ix_(rows, columns)])

        return Image('huge', (30_000, 30_000), read)

    assert mismatch(refine_psfs([tiled(one) for one in pair(SKY)], grid=False)) < 0.02
    assert sum(pixels) < 3e7


def test_a_grid_that_was_asked_for_gives_fields():
    fields = refine_psfs(pair(SKY), [BROAD, SHARP], grid=(2, 2))
    assert all(isinstance(field, PSFField) and field.shape == SKY.shape for field in fields)
    assert mismatch([field.at(20, 20) for field in fields]) < 0.005


@pytest.mark.parametrize(
    ('images', 'psfs', 'error', 'words'),
    [
        (SKY, None, TypeError, 'list of images'),
        ([SKY], None, ValueError, 'two images or more'),
        ([SKY, SKY], [BROAD], ValueError, 'psfs'),
        ([SKY, SKY], ['gauss:3', 'stars'], ValueError, 'gaussian:FWHM'),
        (pair(SKY, np.roll(SKY, 9, 0)), ROUGH, ValueError, '--align'),
    ],
)
def test_bad_input_is_named(images, psfs, error, words):
    with pytest.raises(error, match=words):
        refine_psfs(images, psfs)
