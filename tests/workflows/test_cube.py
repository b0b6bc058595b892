"""Cubes, from the file or the array to the matched cube."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS

from dkomatch import (
    PSF,
    AutoMatcher,
    ConvexMatcher,
    MatchWarning,
    PSFWarning,
    build_epsfs,
    conf,
    match_files,
    read_matcher,
)
from dkomatch.cli.main import main
from tests.workflows.scenes import draw, make_wcs, psf_of, write

pytestmark = pytest.mark.usefixtures('blank_report')

SHAPE = (64, 80)
STARS = np.array([(16.3, 15.6), (39.8, 17.2), (63.4, 16.1), (17.1, 47.9), (40.4, 46.7), (62, 48.3)])
N = 48
VARIANCES = np.linspace(2.6, 1.6, N)
Y, X = np.indices(SHAPE)


def make_cube(variances=VARIANCES, drift=0.0, flux=3000, stars=STARS, noise=3):
    offsets = np.linspace(-0.5, 0.5, len(variances))[:, None] * [0, drift]
    fluxes = [flux] * len(stars)
    return np.array(
        [
            draw(v * np.eye(2), stars + d, fluxes, shape=SHAPE, sky=0, noise=noise, seed=n)
            for n, (v, d) in enumerate(zip(variances, offsets, strict=True))
        ],
        'f4',
    )


def psf_cube(variances=VARIANCES):
    return np.array([psf_of(v * np.eye(2)) for v in variances])


def spread(cube, parts=4, stars=STARS):
    """The range of the stars' flux in small apertures, over bins of planes."""
    aperture = np.min([np.hypot(X - x, Y - y) for x, y in stars], axis=0) < 2
    spectrum = [part[:, aperture].sum(axis=1).mean() for part in np.array_split(cube, parts)]
    return np.ptp(spectrum) / np.mean(spectrum)


def match_array(cube, **options):
    return AutoMatcher().fit(*build_epsfs(cube), **options).transform(cube)[0]


def cube_file(path, data, *extensions, **cards):
    header = make_wcs(shape=SHAPE).to_header()
    header.update({'CTYPE3': 'AWAV', 'CUNIT3': 'Angstrom', 'CRVAL3': 5e3, 'CDELT3': 2.0} | cards)
    return write(path, None, None, fits.ImageHDU(data, header, name='DATA'), *extensions)


@pytest.fixture(scope='module')
def cube():
    return make_cube()


@pytest.fixture(scope='module')
def given():
    return ConvexMatcher().fit(psf_cube())


def test_a_spectral_cube_with_missing_data_from_file_to_file_and_again(tmp_path):
    data = make_cube(drift=3) * np.float32(1e-16)
    noise = np.full_like(data, 3e-16)
    data[:2], data[:, :, :3], noise[20], noise[:, -2:] = 0, 0, 0, np.nan
    flags = np.zeros(SHAPE, 'u1')
    flags[32, 30], data[:, 32, 30] = 1, 1e-9
    extensions = fits.ImageHDU(noise, name='ERR'), fits.ImageHDU(flags, name='DQ')
    path = cube_file(tmp_path / 'cube.fits', data, *extensions)
    result = match_files([path], tmp_path / 'a')
    matched, error = (fits.getdata(result.paths[0], name) for name in ('DATA', 'ERR'))

    assert result.check.passed
    assert spread(data[4:]) > 0.1
    moved = STARS + result.matcher.shifts_.mean(axis=0)
    assert spread(np.delete(matched, [0, 1, 20], 0), stars=moved) < 0.015
    for missing in np.s_[:2], np.s_[20], np.s_[:, :, :3], np.s_[:, -2:], np.s_[:, 32, 30]:
        np.testing.assert_array_equal(matched[missing], data[missing])
        np.testing.assert_allclose(error[missing], noise[missing], rtol=1e-6)
    assert np.abs(matched[:, 31, 30]).max() < 2e-15
    sky = np.s_[-8:, 26:38, 40:75]
    assert matched[sky].astype(float).std() == pytest.approx(error[sky].mean(), rel=0.1, abs=0)
    assert error[sky].mean() < 1.5e-16

    # The stars keep their place on the sky, which is that of the white light.
    header = fits.getheader(result.paths[0], 'DATA')
    assert (header['CTYPE3'], header['CRVAL3']) == ('AWAV', 5e3)
    x, y = STARS[1]
    light = matched[21:].sum(axis=0, dtype=float) * (np.hypot(X - x, Y - y) < 8)
    found = WCS(header).celestial.pixel_to_world(*(np.average(a, weights=light) for a in (X, Y)))
    assert found.separation(make_wcs(shape=SHAPE).pixel_to_world(x, y + 0.064)).arcsec < 0.015

    kernels = tmp_path / 'a/kernels.fits'
    assert fits.getval(kernels, 'DKOFMT') == 2
    assert read_matcher(kernels).planes_ == result.matcher.planes_
    (again,) = match_files([path], tmp_path / 'b', kernels=kernels).paths
    np.testing.assert_array_equal(fits.getdata(again), matched)
    assert fits.getval(again, 'CRPIX2', 'DATA') == pytest.approx(header['CRPIX2'])
    with pytest.raises(ValueError, match=r'has 40 planes.* for 48'):
        match_files([cube_file(tmp_path / 'short.fits', data[:40])], tmp_path, kernels=kernels)


@pytest.mark.parametrize('planes', [np.s_[31:32], np.s_[28:33]], ids=['narrow', 'broad'])
def test_a_compact_emission_line_keeps_its_flux_and_does_not_bias_the_psf(cube, planes):
    line = np.zeros_like(cube)
    line[planes] = make_cube([0.7], flux=2e4, noise=0)
    matcher = AutoMatcher().fit(*build_epsfs(cube + line))
    assert spread(matcher.transform(cube)[0], parts=8) < 0.02
    gain = matcher.transform(cube + line)[0] - matcher.transform(cube)[0]
    assert gain.sum() == pytest.approx(line.sum(), rel=1e-3)


def test_a_psf_that_does_not_change_is_left_alone():
    cube = make_cube(np.full(N, 2.0))
    np.testing.assert_array_equal(match_array(cube), cube)


def test_planes_without_starlight_get_the_trend_of_the_others(cube):
    absorbed = cube.copy()
    absorbed[15:30] = make_cube(VARIANCES[15:30], flux=0)
    assert spread(AutoMatcher().fit(*build_epsfs(absorbed)).transform(cube)[0]) < 0.015


def test_one_star_near_the_edge_of_a_tiny_field():
    cube = make_cube(VARIANCES / 1.5, drift=0.4, stars=STARS[:1], flux=2e4)
    with pytest.warns(PSFWarning, match='1 star'):
        matcher = AutoMatcher().fit(*build_epsfs(cube[:, 8:25, 11:28]))
    assert spread(matcher.transform(cube)[0], stars=STARS[:1]) < 0.015


def test_stars_that_are_too_faint_for_a_trend_are_reported():
    with pytest.warns(PSFWarning, match='1 star'), pytest.warns(PSFWarning, match='so faint'):
        build_epsfs(make_cube(flux=50, stars=STARS[1:2]))


def test_a_series_of_bright_planes_each_with_its_own_seeing():
    cube = make_cube(np.random.default_rng(0).permutation(VARIANCES)[:34], flux=1e5)
    assert spread(match_array(cube), parts=34) < 0.01


@pytest.mark.parametrize('drift', [0, 5])
def test_the_planes_of_a_color_cube(tmp_path, drift):
    data = make_cube([2.6, 1, 1.6, 2], drift=drift, flux=1e5)
    data[1] = 0
    result = match_files([write(tmp_path / 'rgb.fits', data)], tmp_path, refine=False)
    matched = fits.getdata(result.paths[0])
    assert result.matcher.planes_ == (0, 2, 3)
    assert result.check.passed
    assert not matched[1].any()
    assert np.linalg.norm(matched[[2, 3]] - matched[0]) < 0.015 * np.linalg.norm(matched[0])


def test_interpolated_kernels_reach_the_closed_form(given):
    clean = make_cube(noise=0, stars=STARS[:1])
    (matched,) = given.transform(clean)
    assert len(given.planes_) < N / 4
    assert np.linalg.norm(matched - clean[0], axis=(1, 2)).max() < 0.005 * np.linalg.norm(clean[0])


def test_a_step_in_a_cube_of_psfs_is_not_smoothed_over():
    planes = ConvexMatcher().fit(psf_cube(np.where(np.arange(N) < 19, 2.6, 1.6))).planes_
    assert {18, 19} <= set(planes)


def test_every_type_of_cube_comes_back_as_itself(given, cube):
    (plain,) = given.transform(cube)
    assert plain.dtype == np.float32
    assert (given.transform(cube * u.Jy)[0] == plain * u.Jy).all()
    ccd = CCDData(cube, unit='adu', uncertainty=StdDevUncertainty(np.full_like(cube, 3)))
    (matched,) = given.transform(ccd)
    np.testing.assert_array_equal(matched.data, plain)
    expected = 3 * np.linalg.norm(given.kernel_arrays_[-1])
    assert matched.uncertainty.array[-1, 30, 30] == pytest.approx(expected, rel=1e-4)
    lazy = pytest.importorskip('dask.array').from_array(cube, chunks=(20, 40, 40))
    np.testing.assert_array_equal(given.transform(lazy)[0].compute(), plain)


def test_the_zeros_of_photon_counts_are_data(given):
    counts = np.random.default_rng(0).poisson(0.05, (N, *SHAPE))
    assert given.transform(counts)[0].sum() == pytest.approx(counts.sum(), rel=0.01)


@pytest.mark.parametrize('target', ['gaussian:5', 'round'])
def test_a_file_of_psfs_and_a_target(tmp_path, cube, target):
    psfs = write(tmp_path / 'psfs.fits', psf_cube())
    path = cube_file(tmp_path / 'cube.fits', cube)
    options = ['--psf', psfs, '--psf-kind', 'effective', '--target', target]
    assert not main(list(map(str, ['match', path, '--output-dir', tmp_path, *options])))
    matched = fits.getdata(tmp_path / 'cube_matched.fits')
    variance = VARIANCES[0] if target == 'round' else (5 / 2.3548) ** 2
    expected = make_cube([variance], noise=0)[0]
    assert spread(np.concatenate([matched, [expected] * 12]), parts=5) < 0.015


@pytest.mark.parametrize('form', [np.array, list])
def test_a_psf_for_each_of_many_planes_needs_few_kernels(tmp_path, cube, given, form):
    path = cube_file(tmp_path / 'cube.fits', cube)
    assert match_files([path], tmp_path, psfs=form(psf_cube())).matcher.planes_ == given.planes_


def test_one_stated_psf_and_a_mask_for_all_planes(tmp_path):
    data = make_cube([1.6] * 12, noise=0) + np.float32(10)
    mask = np.zeros(SHAPE, bool)
    mask[30, 30], data[:, 30, 30] = True, 1e6
    path, psfs = cube_file(tmp_path / 'cube.fits', data), [psf_of(1.6 * np.eye(2))]
    result = match_files([path], tmp_path, psfs=psfs, target=psf_of(3 * np.eye(2)), mask=mask)
    expected = make_cube([3] * 12, noise=0) + 10
    np.testing.assert_allclose(fits.getdata(result.paths[0])[:, ~mask], expected[:, ~mask], atol=1)
    assert fits.getdata(result.paths[0], 'MASK')[:, 30, 30].all()
    assert fits.getval(tmp_path / 'kernels.fits', 'DKOFMT') == 1


def test_psfs_in_the_wrong_order_fail_the_verdict(tmp_path, cube):
    with pytest.warns(MatchWarning, match="disagree.*this cube's"):
        result = match_files(
            [cube_file(tmp_path / 'c.fits', cube)], tmp_path, psfs=[psf_cube()[::-1]]
        )
    assert fits.getval(result.paths[0], 'DKOCHECK', 'DATA') == 'failed'


@pytest.mark.parametrize(
    ('options', 'message'),
    [
        ({}, 'No usable star.*--psf'),
        ({'psfs': ['gaussian:3']}, 'one PSF already.*--target'),
        ({'psfs': ['gaussian:3'] * 3}, 'has 12 planes.* for 3'),
        ({'psfs': [psf_cube()]}, 'has 12 planes.* for 48'),
        ({'psfs': [-psf_cube()]}, 'positive sum'),
        ({'psfs': [PSF.gaussian(3)], 'target': 'gaussian:4', 'grid': (2, 2)}, '--grid'),
        ({'align': True}, 'Leave out --align'),
    ],
)
def test_refusals(tmp_path, options, message):
    path = cube_file(tmp_path / 'noise.fits', make_cube(VARIANCES[:12], flux=0))
    with pytest.raises(ValueError, match=message):
        match_files([path], tmp_path / 'out', **options)
    assert not (tmp_path / 'out').exists()


def test_refused_cubes(tmp_path, cube, given):
    path = cube_file(tmp_path / 'a.fits', 0 * cube)
    with pytest.raises(ValueError, match='has no data'):
        match_files([path], tmp_path)
    with pytest.raises(ValueError, match=r'only input.*--target'):
        match_files([path, write(tmp_path / 'b.fits', cube[0])], tmp_path)
    with conf.set_temp('max_cube_planes', 10), pytest.raises(ValueError, match='max_cube_planes'):
        given.transform(cube)


def test_a_real_cube_with_one_star(real_data):
    cube = fits.getdata(real_data / 'images/kmos_cube_star.fits.gz')[150:1950:6]
    with pytest.warns(PSFWarning, match='1 star'):
        matched = match_array(cube)

    def change(data):
        blue, red = (np.median(part, axis=0)[5:11, 3:9] for part in (data[:50], data[-50:]))
        return np.linalg.norm(blue / blue.sum() - red / red.sum()) / np.linalg.norm(red / red.sum())

    assert change(matched) < change(cube) / 2
