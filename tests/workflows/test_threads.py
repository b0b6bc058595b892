import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS

import dkomatch
from dkomatch.core import errors
from dkomatch.core.loops import cached_property
from dkomatch.datasets import make_gaussian_psf, make_star_field


@pytest.mark.usefixtures('blank_report')
def test_libraries_swap_the_warning_filters_only_under_the_lock(tmp_path, monkeypatch):
    """Two threads that swap them at once leave each other's behind, but only now and then."""
    wcs = WCS({'CTYPE1': 'RA---TAN', 'CTYPE2': 'DEC--TAN', 'CDELT1': -1e-4, 'CDELT2': 1e-4})
    psfs, stars, images = [make_gaussian_psf(sigma, size=21) for sigma in (1.3, 2)], 9, []
    for seed, psf in enumerate(psfs):
        image, stars = make_star_field(psf, shape=(160, 160), stars=stars, seed=seed)
        images.append(CCDData(image, wcs=wcs, unit='adu'))
        images[-1].write(tmp_path / f'{seed}.fits')
    fits.writeto(tmp_path / 'psf.fits', psfs[0], wcs.to_header())
    paths, enter, unguarded = sorted(tmp_path.glob('?.fits')), warnings.catch_warnings.__enter__, []

    def work(folder):
        given = [tmp_path / 'psf.fits', psfs[1]]
        dkomatch.match_files(paths, folder, psfs=given, grid=(2, 1), align=True)
        matcher = dkomatch.read_matcher(folder / 'kernels.fits')
        matcher.transform(*images)
        dkomatch.subtract(*images, kernels=matcher)
        dkomatch.align_images(*images)
        dkomatch.compare(*psfs, methods='tikhonov')

    def spy(context):
        unguarded.append(not errors._FILTERS_LOCK._is_owned())
        return enter(context)

    # Imports swap them too, once.
    work(tmp_path / 'first')
    monkeypatch.setattr(warnings.catch_warnings, '__enter__', spy)
    work(tmp_path / 'second')
    assert unguarded
    assert not any(unguarded)


def test_a_warning_is_not_lost_while_another_thread_ignores_some():
    started = Event()

    def warn():
        started.set()
        errors.warn('heard', errors.MatchWarning)

    def warn_meanwhile():
        with ThreadPoolExecutor(1) as pool, errors.ignoring_warnings():
            future = pool.submit(warn)
            started.wait()
        future.result()

    with pytest.warns(errors.MatchWarning, match='heard'):
        warn_meanwhile()


def test_a_cached_property_of_one_object_does_not_hold_up_that_of_another():
    both_inside = threading.Barrier(2, timeout=20)

    class Waiting:
        @cached_property
        def place(self):
            return both_inside.wait()

    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(lambda one: one.place, [Waiting(), Waiting()])) == [0, 1]
