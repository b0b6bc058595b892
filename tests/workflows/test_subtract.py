import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, NDData, StdDevUncertainty
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

from dkomatch import ImageWarning, SpatiallyVaryingMatcher, subtract, subtract_files
from dkomatch.cli.main import main
from dkomatch.core.moments import adaptive_moments
from dkomatch.core.stamps import resize
from dkomatch.datasets import make_demo_pair
from dkomatch.psf.field import FunctionField
from dkomatch.psf.model import PSF
from dkomatch.workflows.methods import make_matcher
from tests.workflows.scenes import (
    COVARIANCES,
    FLUXES,
    POSITIONS,
    SHAPE,
    draw,
    make_pair,
    make_wcs,
    psf_of,
    star_stamps,
    write,
)

SOURCE, SOURCE_FLUX = [(45, 75)], 5e4
LINE = draw(COVARIANCES[0]) + draw(COVARIANCES[0], SOURCE, [SOURCE_FLUX], sky=0, noise=0)
CONTINUUM = draw(COVARIANCES[1], POSITIONS, 2.5 * FLUXES, sky=900, noise=5, seed=1)


def noise(sigma, seed, shape=(300, 300)):
    return np.random.default_rng(seed).normal(50, sigma, shape)


def neighbor_correlation(image):
    shifted = (image[1:, 1:], image[:-1, 1:], image[1:, :-1])
    return max(abs(np.mean(image[:-1, :-1] * other)) for other in shifted) / np.mean(image**2)


def test_stars_go_and_a_source_of_one_image_keeps_its_flux():
    result = subtract(LINE, CONTINUUM, method='convex')
    assert result.scale == pytest.approx(0.4, rel=2e-3)
    assert result.sky == pytest.approx(100 - 0.4 * 900, abs=1)
    assert star_stamps(result.difference, SOURCE).sum() == pytest.approx(SOURCE_FLUX, rel=0.01)
    left, whole = star_stamps(result.difference), star_stamps(LINE) - 100
    fractions = np.linalg.norm(left, axis=(1, 2)) / np.linalg.norm(whole, axis=(1, 2))
    assert np.median(fractions) < 0.015
    assert result.residual == pytest.approx(np.median(fractions), rel=0.4)


def test_variable_and_saturated_stars_do_not_move_the_scale(matcher):
    fluxes = FLUXES * np.r_[3, 0.5, 1.3, np.ones(len(FLUXES) - 3)]
    first = draw(COVARIANCES[0], POSITIONS, fluxes)
    second = CONTINUUM.clip(max=np.sort(star_stamps(CONTINUUM).max(axis=(1, 2)))[-4])
    assert subtract(first, second, kernels=matcher).scale == pytest.approx(0.4, rel=3e-3)


def test_given_numbers_are_used_as_they_are(matcher):
    result = subtract(LINE, CONTINUUM, kernels=matcher, scale=0.5, sky=-3)
    first, second = matcher.transform(LINE, CONTINUUM)
    assert_allclose(result.difference, first - 0.5 * second + 3, atol=1e-8)


def test_type_unit_uncertainty_and_masks_are_carried(matcher):
    masks = np.zeros((2, *SHAPE), bool)
    masks[0, 10, 10] = masks[1, 20, 5:9] = True
    first, second = (
        CCDData(data, unit=unit, mask=mask, uncertainty=StdDevUncertainty(np.full(SHAPE, sigma)))
        for data, unit, mask, sigma in zip(
            (LINE, CONTINUUM), ('Jy', 'adu'), masks, (3, 5), strict=True
        )
    )
    difference = subtract(first, second, kernels=matcher, scale=0.4).difference
    gains = [np.square(kernel).sum() for kernel in matcher.kernel_arrays_]
    assert difference.unit == u.Jy
    assert_array_equal(difference.mask, masks.any(axis=0))
    assert_array_equal(np.isnan(difference.data), difference.mask)
    assert difference.uncertainty.array[75, 90] ** 2 == pytest.approx(np.dot(gains, [9, 4]))
    assert_array_equal(first.data, LINE)


def test_without_sources_the_units_give_the_scale(matcher):
    with pytest.warns(ImageWarning, match='share no source.*0.001 is taken.*--scale'):
        result = subtract(noise(1, 0) * u.Jy, noise(1, 1) * u.mJy, kernels=matcher)
    assert np.isnan(result.residual)
    assert result.difference.unit == u.Jy


@pytest.mark.parametrize('whiten', [False, True])
@pytest.mark.parametrize('case', ['one kernel each', 'grid', 'aligned', 'correlated', 'both'])
def test_the_variance_is_true_and_whitened_noise_is_white(matcher, case, whiten):
    first, second, options = noise(3, 0), noise(4, 1), {'kernels': matcher}
    if case == 'grid':
        fields = [
            FunctionField(
                lambda x, y, s=s: PSF(psf_of(np.diag([3 + s * (x - 100) / 150, 3 - 0.9 * s]))),
                name=None,
                shape=first.shape,
            )
            for s in (1, -1)
        ]
        options = {'kernels': SpatiallyVaryingMatcher(make_matcher('convex'), (5, 1)).fit(*fields)}
    if case in ('correlated', 'both'):
        first, second = gaussian_filter(first, 0.45), gaussian_filter(second, (0.4, 0.55))
    if case in ('aligned', 'both'):
        first = NDData(first, wcs=make_wcs(0.3, 0, first.shape))
        second = NDData(second, wcs=make_wcs(0.37, 15, second.shape))
        options['align'] = True
    result = subtract(first, second, scale=1.5, whiten=whiten, **options)
    data = result.difference.data if 'align' in options else result.difference
    scaled = (data / np.sqrt(result.variance))[15:-15, 15:-15]
    assert np.mean(scaled**2) == pytest.approx(1, abs=0.05)
    assert (neighbor_correlation(scaled) < 0.05) == whiten


@pytest.mark.parametrize('whiten', [False, True])
def test_the_psf_is_that_of_a_source_in_the_difference(matcher, whiten):
    first = draw(COVARIANCES[0], SOURCE, [1e7])
    result = subtract(first, noise(4, 1, SHAPE), kernels=matcher, scale=1, whiten=whiten)
    found, psf = star_stamps(result.difference, SOURCE)[0] / 1e7, resize(result.psf, (19, 19))
    assert np.linalg.norm(found - psf) < 0.01 * np.linalg.norm(psf)


@pytest.mark.parametrize('whiten', [False, True])
def test_files_in_strips_give_the_result_in_memory(tmp_path, matcher, monkeypatch, whiten):
    line = LINE.astype('f4')
    line[60:62, 100] = np.nan
    table = fits.BinTableHDU.from_columns([fits.Column('N', 'J', array=[1])], name='CATALOG')
    science = fits.ImageHDU(line, make_wcs().to_header(), name='SCI')
    science.header['BUNIT'] = 'adu'
    first = write(tmp_path / 'a.fits', None, fits.Header({'FILTER': 'Ha'}), science, table)
    second = write(tmp_path / 'b.fits', CONTINUUM.astype('f4'))
    options = {'kernels': matcher, 'whiten': whiten, 'score': True}
    expected = subtract(line, CONTINUUM.astype('f4'), **options)
    monkeypatch.setattr('dkomatch.subtraction.difference.BLOCK_SHAPE', (40, 100))
    subtract_files(first, second, tmp_path / 'net.fits', **options)

    found = CCDData.read(tmp_path / 'net.fits', checksum=True)
    assert_allclose(found.data, expected.difference, atol=0.02)
    assert_allclose(found.uncertainty.array, expected.variance, rtol=1e-4)
    assert_allclose(found.psf, expected.psf, atol=1e-9)
    assert_array_equal(found.mask, np.isnan(line))
    assert (found.meta['FILTER'], found.meta['BITPIX']) == ('Ha', -32)
    assert found.meta['DKOSCALE'] == pytest.approx(expected.scale)
    assert_allclose(found.wcs.wcs.crval, [150, 30])
    assert fits.getdata(tmp_path / 'net.fits', 'CATALOG')['N'] == [1]
    assert (found.meta['DKOCHECK'], expected.check.passed) == ('passed', True)
    assert expected.summary().startswith('The matched stars agree')
    for name, array in [
        ('FLUX', expected.flux),
        ('FLUXERR', expected.flux_error),
        ('SCORE', expected.score),
    ]:
        assert_allclose(fits.getdata(tmp_path / 'net.fits', name), array, rtol=1e-3, atol=0.1)
    assert fits.getval(tmp_path / 'net.fits', 'BUNIT', 'FLUX') == 'adu'


def test_the_command_draws_a_report_and_takes_a_model_of_the_sky(tmp_path, pair, matcher, capsys):
    matcher.write(tmp_path / 'k.fits')
    words = [*pair, '--kernels', tmp_path / 'k.fits', '--output', tmp_path / 'net.fits', '--score']
    assert not main(
        ['subtract', *map(str, words), '--sky', 'plane', '--report', str(tmp_path / 'r.png')]
    )
    assert 'a plane that varies' in capsys.readouterr().out
    assert (tmp_path / 'r.png').read_bytes().startswith(b'\x89PNG')
    assert fits.getdata(tmp_path / 'net.fits', 'SCORE').std() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize('name', ['r.png', f"plots/{'星' * 12} 100%'s.pdf"])
def test_the_report_of_a_replaced_difference_is_named(tmp_path, pair, matcher, name):
    output, options = tmp_path / 'net.fits', {'kernels': matcher, 'overwrite': True}
    subtract_files(*pair, output, report=tmp_path / name, **options)
    # Drawn again, it is no leftover.
    subtract_files(*pair, output, report=tmp_path / name, **options)
    with pytest.warns(ImageWarning, match='earlier run') as caught:
        subtract_files(*pair, output, **options)
    assert str(tmp_path / name) in str(caught[0].message)
    assert (tmp_path / name).exists()
    assert 'DKOPLOT' not in fits.getheader(output)


def test_a_file_that_is_no_difference_is_replaced_without_a_warning(tmp_path, pair, matcher):
    (tmp_path / 'net.fits').write_text('notes')
    subtract_files(*pair, tmp_path / 'net.fits', kernels=matcher, overwrite=True)
    assert 'DKOSCALE' in fits.getheader(tmp_path / 'net.fits')


def test_chips_are_paired_by_name_and_go_into_one_file(tmp_path):
    first, second = make_pair()
    chips = [{'ccd00': first, 'ccd01': 2 * first}, {'ccd01': second, 'ccd00': 4 * second}]
    paths = [
        write(
            tmp_path / f'{n}.fits',
            None,
            None,
            *(fits.ImageHDU(data, name=name) for name, data in one.items()),
        )
        for n, one in enumerate(chips)
    ]
    psfs = list(map(psf_of, COVARIANCES))
    result = subtract_files(*paths, tmp_path / 'net.fits', psfs=psfs, method='convex')
    assert_allclose([one.scale for one in result.chips.values()], [0.25, 2], rtol=2e-3)
    assert 'Chip [CCD01]' in result.summary()
    with fits.open(tmp_path / 'net.fits', checksum=True) as hdus:
        for number, name in enumerate(['CCD00', 'CCD01'], 1):
            assert hdus['SCI', number].header['DKOCHIP'] == name
            chi = hdus['SCI', number].data / np.sqrt(hdus['UNCERT', number].data)
            assert chi.std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize('whiten', [False, True])
def test_sources_keep_their_place_on_the_sky_when_the_kernels_move_them(whiten):
    first = NDData(LINE, wcs=make_wcs())
    second = draw(COVARIANCES[1] + np.eye(2), POSITIONS + np.array([0.9, -0.5]), seed=1)
    result = subtract(first, second, method='convex', grid=False, whiten=whiten, score=True)
    for image, wcs in [(result.difference.data, result.difference.wcs), (result.flux, first.wcs)]:
        center = SOURCE[0] + adaptive_moments(star_stamps(image, SOURCE)[0]).center
        assert_allclose(first.wcs.world_to_pixel(wcs.pixel_to_world(*center)), SOURCE[0], atol=0.04)


def test_relative_weights_are_scaled_to_the_sky(tmp_path, pair, matcher):
    weights = write(tmp_path / 'w.fits', np.full(SHAPE, 600.0))
    with pytest.warns(ImageWarning, match=r'weights of a\.fits are not inverse variances'):
        subtract_files(*pair, tmp_path / 'net.fits', kernels=matcher, weights=[weights, None])
    expected = subtract(*make_pair(), kernels=matcher).variance
    assert_allclose(fits.getdata(tmp_path / 'net.fits', 'UNCERT'), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ('options', 'message'),
    [
        ({'scale': -1}, 'scale must be finite and above zero'),
        ({'sky': np.nan}, 'sky must be a finite number'),
        ({'sky': 'flat'}, "or 'level', 'plane' or 'surface'"),
        ({'psf': []}, "no option 'psf'"),
        ({'image2': CONTINUUM[:100]}, 'must have the shape of image1.*--align'),
        ({'image2': CONTINUUM * np.nan, 'scale': 1}, 'too few good pixels in common'),
    ],
)
def test_bad_input_is_refused(matcher, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        subtract(**{'image1': LINE, 'image2': CONTINUUM, 'kernels': matcher} | options)


def test_outputs_that_would_lose_or_mislead_are_refused(tmp_path, pair, matcher):
    with pytest.raises(FileExistsError, match='also an input'):
        subtract_files(*pair, pair[1], kernels=matcher, overwrite=True)
    with pytest.raises(ValueError, match=r'must not end in \.gz'):
        subtract_files(*pair, tmp_path / 'net.fits.gz', kernels=matcher)
    with pytest.raises(ValueError, match=r'report must end in \.png'):
        subtract_files(*pair, tmp_path / 'net.fits', kernels=matcher, report=tmp_path / 'r.txt')


@pytest.mark.parametrize('value', [1e30, -1e30])
def test_a_wild_pixel_does_not_hide_the_stars(value):
    line, continuum = (image.data.copy() for image in make_demo_pair())
    line[100, 107] = value
    result = subtract(line, continuum)
    assert result.scale == pytest.approx(0.4, rel=0.01)
    assert result.check.passed
