"""The options of `match_files`, and the safety of its outputs."""

import os
import pickle
import tracemalloc

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from dkomatch import PSF, ImageWarning, MatchWarning, PSFWarning, match_files, read_matcher
from dkomatch.alignment.align import Registration
from dkomatch.io.containers import as_image
from dkomatch.io.inputs import distinct_stems
from dkomatch.sources.detection import detect
from tests.workflows.scenes import (
    COVARIANCES,
    FLUXES,
    POSITIONS,
    draw,
    make_pair,
    make_stars,
    make_wcs,
    psf_of,
    residual,
    write,
)

pytestmark = pytest.mark.usefixtures('blank_report')

PSFS = [psf_of(covariance) for covariance in COVARIANCES]


def disagreeing():
    return pytest.warns(MatchWarning, match='stars .* disagree')


def matched(result):
    return [fits.getdata(path) for path in result.paths]


def test_three_images_from_their_stars(tmp_path, pair):
    third = write(
        tmp_path / 'c.fits', draw(np.eye(2) * 2.5, POSITIONS + np.array([0.6, 0]), seed=3)
    )
    result = match_files([*pair, third], tmp_path / 'out', method='convex')
    first, *others = matched(result)
    assert residual(*make_pair()) > 0.2
    assert max(residual(first, other) for other in others) < 0.015
    shifts = [fits.getval(path, 'DKOSHFTX') for path in result.paths]
    assert shifts[0] - shifts[2] == pytest.approx(0.6, abs=0.03)
    assert read_matcher(tmp_path / 'out/kernels.fits').psf_names_ == ('a.fits', 'b.fits', 'c.fits')
    assert pickle.loads(pickle.dumps(result)).quality == result.matcher.quality_


def test_psf_files_are_put_on_the_pixels_and_axes_of_the_images(tmp_path):
    images = [
        write(tmp_path / f'{n}.fits', image, make_wcs(0.3).to_header())
        for n, image in enumerate(make_pair())
    ]
    rotated = psf_of(9 * COVARIANCES[0][::-1, ::-1], 63)
    psfs = [
        write(tmp_path / 'fine.fits', rotated, make_wcs(0.1, 90, rotated.shape).to_header()),
        write(tmp_path / 'bare.fits', PSFS[1]),
    ]
    result = match_files(images, tmp_path / 'out', method='convex', psfs=psfs)
    assert residual(*matched(result)) < 0.015
    assert 'rotated' in result.notes[2]
    assert 'no pixel scale' in result.notes[3]


@pytest.mark.parametrize('fwhm', [6, 1.8 * u.arcsec])
def test_one_image_reaches_a_fixed_target(tmp_path, fwhm):
    path = write(tmp_path / 'a.fits', make_pair()[0], make_wcs(0.3).to_header())
    result = match_files([path], tmp_path, method='convex', target=PSF.gaussian(fwhm))
    assert residual(draw(np.eye(2) * (6 / 2.3548) ** 2, noise=0), *matched(result)) < 0.01


def test_a_sharp_target_is_reported_by_the_name_of_the_image(tmp_path, pair):
    psfs = [psf_of(np.eye(2) * 1.5), psf_of(np.eye(2) * 5)]
    with pytest.warns((PSFWarning, MatchWarning)) as caught:
        match_files(pair, tmp_path, method='convex', psfs=psfs, target=PSF.gaussian(4))
    assert any('sharper than the PSF of b.fits,' in str(one.message) for one in caught)


def test_a_missed_tolerance_is_a_warning(tmp_path, pair):
    with disagreeing(), pytest.warns(MatchWarning, match='tolerance is 0.01%'):
        result = match_files(pair, tmp_path, method='tikhonov', psfs=PSFS, tolerance=1e-4)
    assert all(path.exists() for path in result.paths)


def test_a_grid_follows_opposite_gradients_in_strips(tmp_path, monkeypatch):
    shape = (240, 300)
    stars = make_stars(shape)
    images = [
        draw(lambda x, y: np.eye(2) * (2 + x / 150), *stars, shape=shape),
        draw(lambda x, y: np.eye(2) * (4 - x / 150), *stars, shape=shape, seed=1),
    ]
    paths = [write(tmp_path / f'{n}.fits', image) for n, image in enumerate(images)]
    monkeypatch.setattr('dkomatch.image.box.STRIP_PIXELS', 50 * shape[1])
    result = match_files(paths, tmp_path, method='convex', grid=(4, 1), tolerance=0.02)
    assert residual(*matched(result), stars[0]) < residual(*images, stars[0]) / 8
    assert_allclose(matched(result), result.matcher.transform(*images), rtol=1e-9)


def test_memory_does_not_grow_with_the_frame(tmp_path, pair, matcher, monkeypatch):
    match_files(pair, tmp_path / 'imports', kernels=matcher)
    image = np.tile(make_pair()[0], (16, 12))
    paths = [write(tmp_path / name, image) for name in ('c.fits', 'd.fits')]
    monkeypatch.setattr('dkomatch.image.box.STRIP_PIXELS', 2**17)
    none = detect([as_image(np.zeros((9, 9)), 'blank')])
    monkeypatch.setattr('dkomatch.workflows.matching.detect', lambda *_: none * 2)
    # Detection and registration sample a fixed number of pixels, which a small frame would show.
    monkeypatch.setattr(
        'dkomatch.workflows.matching.check_registration', lambda *_: Registration(0)
    )
    tracemalloc.start()
    try:
        match_files(paths, tmp_path, kernels=matcher)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < image.nbytes / 2


@pytest.mark.parametrize('by', ['WCS', 'stars'])
def test_frames_that_lie_apart_are_refused(tmp_path, matcher, by):
    first = write(tmp_path / 'a.fits', make_pair()[0], make_wcs().to_header())
    image = draw(COVARIANCES[1], POSITIONS + np.array([3 * (by == 'stars'), 0]))
    second = write(tmp_path / 'b.fits', image, make_wcs(offset=(3 * (by == 'WCS'), 0)).to_header())
    with pytest.raises(ValueError, match=rf'The {by} of a\.fits and b\.fits are 3\.0 px.*--align'):
        match_files([first, second], tmp_path / 'out', kernels=matcher)
    assert not (tmp_path / 'out').exists()


def test_an_offset_that_given_psfs_cannot_take_up_is_reported(tmp_path, pair):
    moved = write(tmp_path / 'c.fits', draw(COVARIANCES[1], POSITIONS + np.array([1, 0])))
    with disagreeing(), pytest.warns(ImageWarning, match=r'1\.0 px apart.*--align'):
        match_files([pair[0], moved], tmp_path, method='convex', psfs=PSFS)


def test_saved_kernels_that_hold_an_offset_suit_only_frames_that_have_it(tmp_path, pair):
    moved = write(tmp_path / 'c.fits', draw(COVARIANCES[1], POSITIONS + np.array([1, 0])))
    fitted = match_files([pair[0], moved], tmp_path / 'fit', method='convex').matcher
    match_files([pair[0], moved], tmp_path / 'again', kernels=fitted)
    with (
        disagreeing(),
        pytest.warns(ImageWarning, match=r'0\.0 px apart, but the kernels move them by 1\.0'),
    ):
        match_files(pair, tmp_path / 'other', kernels=fitted)


@pytest.mark.parametrize('source', ['stars', 'given', 'fields'])
def test_alignment_across_pixel_scales(tmp_path, source):
    shape, ours = (330, 330), make_wcs()
    theirs = make_wcs(0.15, 30, shape)
    positions = np.column_stack(theirs.world_to_pixel(ours.pixel_to_world(*POSITIONS.T)))
    covariance = np.diag([7.0, 13.0])
    image = draw(covariance, positions, FLUXES, shape=shape, sky=25, noise=1.5)
    flags = np.zeros(shape, 'i2')
    flags[160:164, 160:164] = 4
    extensions = [fits.ImageHDU(np.full(shape, 1.5), name='ERR'), fits.ImageHDU(flags, name='DQ')]
    paths = [
        write(tmp_path / 'a.fits', make_pair()[0], ours.to_header()),
        write(tmp_path / 'b.fits', image, theirs.to_header(), *extensions),
    ]
    psfs = None if source == 'stars' else [PSFS[0], psf_of(covariance, 41)]
    grid = (2, 1) if source == 'fields' else None
    result = match_files(paths, tmp_path, method='convex', align=True, psfs=psfs, grid=grid)
    first, second = matched(result)
    covered = np.isfinite(second[tuple(POSITIONS.round().astype(int).T[::-1])])
    assert residual(first, np.nan_to_num(second, nan=100), POSITIONS[covered]) < 0.015
    with fits.open(result.paths[1], checksum=True) as hdus:
        assert hdus[0].header['CRPIX1'] == pytest.approx(ours.wcs.crpix[0], abs=0.01)
        assert (hdus['DQ'].data[0, 0], hdus['DQ'].data[73, 88]) == (1, 4)
        np.testing.assert_array_equal(hdus['DQ'].data != 0, np.isnan(second))
        np.testing.assert_array_equal(np.isnan(hdus['ERR'].data), np.isnan(second))


@pytest.mark.parametrize('name', ['a_matched.fits', 'kernels.fits', 'report.png'])
def test_outputs_are_checked_before_any_work(tmp_path, name):
    (tmp_path / name).write_text('old')
    with pytest.raises(FileExistsError, match=f'{name} exists.*--overwrite'):
        match_files([tmp_path / 'a.fits', tmp_path / 'b.fits'], tmp_path, method='convex')
    assert (tmp_path / name).read_text() == 'old'


@pytest.mark.parametrize('role', ['images', 'psfs', 'weights'])
def test_an_input_is_never_replaced(tmp_path, pair, role):
    taken = write(tmp_path / 'a_matched.fits', PSFS[0])
    arguments = {'images': pair} | {role: [pair[0], f'{taken}[0]']}
    with pytest.raises(FileExistsError, match='also an input'):
        match_files(**arguments, output_dir=tmp_path, method='convex', overwrite=True)


def test_saved_kernels_can_stay_in_the_output_folder(tmp_path, pair, matcher):
    matcher.write(saved := tmp_path / 'kernels.fits')
    content = saved.read_bytes()
    result = match_files(pair, tmp_path, kernels=saved)
    assert saved.read_bytes() == content
    assert_allclose(matched(result), matcher.transform(*make_pair()), rtol=2e-5)


def test_a_failure_leaves_the_earlier_job_whole(tmp_path, pair, matcher, monkeypatch):
    def fail(match, path):
        raise OSError('No space left on device')

    folder = tmp_path / 'out'
    match_files(pair, folder, kernels=matcher)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    monkeypatch.setattr('dkomatch.workflows.match._draw_report', fail)
    with disagreeing(), pytest.raises(OSError, match='No space'):
        match_files(pair[::-1], folder, kernels=matcher, overwrite=True)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_report_marks_a_finished_job(tmp_path, pair, matcher, monkeypatch):
    folder, renames = tmp_path / 'out', []
    match_files(pair, folder, kernels=matcher)
    link = os.link

    def watch(path, final):
        if final.parent == folder:
            renames.append((final.name, (folder / 'report.png').exists()))
        return link(path, final)

    monkeypatch.setattr(os, 'link', watch)
    match_files(pair, folder, kernels=matcher, overwrite=True)
    names = ['a_matched.fits', 'b_matched.fits', 'kernels.fits', 'report.png']
    assert renames == [(name, False) for name in names]


@pytest.mark.parametrize(
    ('images', 'stems'),
    [
        (['x/a.b.fits.gz', 'c.fits[SCI,2]', '.d.fits'], ['a', 'c', '.d']),
        (['x/a.fits', 'y/A.fits', 'b.fits'], ['a_1', 'A_2', 'b']),
        (['a.fits[1]', 'a.fits[2]', 'a_1.fits'], ['a_1_1', 'a_2', 'a_1_3']),
    ],
)
def test_output_names_are_distinct(images, stems):
    assert distinct_stems(images) == stems


@pytest.mark.parametrize(
    ('options', 'message'),
    [
        ({'images': []}, 'two images or more'),
        ({'images': 'a.fits'}, 'list of file names'),
        ({'psfs': ['p.fits']}, 'each of the 2 images'),
        ({'weights': 'w.fits'}, 'must be a list'),
        ({'kernels': 'k.fits', 'grid': (2, 2)}, 'method and grid would have no effect'),
        ({'grid': 3}, 'two whole numbers'),
        ({'method': 'best'}, 'no method called'),
        ({'method': 'cross', 'images': ['a', 'b', 'c']}, 'matches two PSFs'),
        ({'max_lost_weight': 10}, 'fraction from 0 to 1'),
    ],
)
def test_bad_options_are_refused_before_a_file_is_opened(tmp_path, options, message):
    arguments = {'images': ['a.fits', 'b.fits'], 'method': 'convex'} | options
    with pytest.raises((TypeError, ValueError), match=message):
        match_files(**arguments, output_dir=tmp_path)


def test_one_image_needs_a_target(tmp_path, pair):
    with pytest.raises(ValueError, match='two images or more'):
        match_files(pair[:1], tmp_path)


def test_new_kernels_name_the_images_that_the_old_ones_matched(tmp_path, pair, matcher):
    match_files(pair, tmp_path, kernels=matcher)
    with pytest.warns(Warning, match=r'earlier run.*b_matched\.fits'):
        match_files(pair[:1], tmp_path, target='gaussian:6', overwrite=True)


def test_saved_kernels_need_their_number_of_images(tmp_path, pair, matcher):
    with pytest.raises(ValueError, match='Give 2 images in that order, not 3'):
        match_files([*pair, pair[0]], tmp_path, kernels=matcher)
