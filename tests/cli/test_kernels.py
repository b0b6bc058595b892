import sys

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from pypher import fitsutils, pypher

from dkomatch import PSF, read_matcher
from dkomatch.cli.main import main
from tests.psf.helpers import centroid, covariance, gaussian, lopsided, width, write


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write('source.fits', lopsided(), PIXSCALE=0.1)
    write('target.fits', gaussian(41, 3.5, 3), PIXSCALE=0.1)


@pytest.fixture
def run_pypher(monkeypatch):
    def run(*options):
        monkeypatch.setattr(
            sys, 'argv', ['pypher', 'source.fits', 'target.fits', 'p.fits', *options]
        )
        # Its log file is never closed.
        monkeypatch.setattr(pypher, 'setup_logger', pypher.logging.getLogger)
        pypher.main()
        return fits.getdata('p.fits') / fits.getdata('p.fits').sum()

    return run


def run(*options):
    return main(['kernels', 'source.fits', 'target.fits', *options])


@pytest.mark.parametrize('size', [31, 41, 61])
@pytest.mark.parametrize('options', [[], ['-r', '1e-3'], ['-s', '90', '--angle_target', '-180']])
def test_odd_stamps_at_one_scale_give_pyphers_kernel(run_pypher, size, options):
    write('source.fits', lopsided(size), PIXSCALE=0.1)
    expected = run_pypher(*options)
    assert run('--method', 'pypher', *options) == 0
    assert_allclose(fits.getdata('kernels.fits', 'KERNEL1'), expected, atol=1e-10)
    assert run('--method', 'pypher', '--single-kernel', '--output', 'k.fits', *options) == 0
    assert_allclose(fits.getdata('k.fits', 0), expected, atol=1e-10)
    assert fitsutils.get_pixscale('k.fits') == 0.1


def test_angles_rotate_the_way_pyphers_do():
    ours, theirs = PSF(lopsided()).on_grid(rotation=35), pypher.imrotate(lopsided(), 35)
    assert_allclose(centroid(ours), centroid(theirs), atol=0.01)


def test_another_scale_is_more_exact_than_in_pypher(run_pypher):
    write('source.fits', gaussian(25, 1.5), PIXSCALE=0.13)
    write('target.fits', gaussian(41, 3), PIXSCALE=0.1)
    exact = np.sqrt(3**2 - (1.5 * 1.3) ** 2)
    assert run('-r', '1e-6', '--single-kernel') == 0
    assert width(fits.getdata('kernels.fits')) == pytest.approx(exact, rel=0.002)
    assert width(run_pypher('-r', '1e-6')) < 0.97 * exact


def test_the_default_method_writes_a_matcher_and_says_what_it_assumed(capsys):
    assert run('--angles', '90', '0', '--pixel-scale', '0.125') == 0
    matcher = read_matcher('kernels.fits')
    assert type(matcher).__name__ == 'AutoMatcher'
    assert_allclose(centroid(matcher.psfs_[0]), (-0.16, 0.48), atol=1e-3)
    printed = capsys.readouterr().out
    assert 'source.fits: Read as a plain image: assumed effective' in printed
    assert 'Wrote kernels.fits, for pixels of 0.125 arcsec' in printed


def test_one_psf_and_a_fixed_target():
    write('source.fits', gaussian(41, 2), PIXSCALE=0.1)
    target = f'gaussian:{0.3 * 2.35482}arcsec'
    assert (
        main(['kernels', 'source.fits', '--target', target, '-r', '1e-8', '--single-kernel']) == 0
    )
    assert_allclose(covariance(fits.getdata('kernels.fits')), 5 * np.eye(2), atol=0.05)


@pytest.mark.parametrize(
    ('options', 'message'),
    [
        (['--output', 'target.fits', '--overwrite'], 'an input is never replaced'),
        (['missing.fits'], 'missing.fits does not exist'),
        (['--angles', '3'], 'one angle for each of the 2 PSFs'),
        (['--angles', '3', 'nan'], 'finite angle'),
        (['--angles', '3', '4', '-s', '3'], 'in place of --angles'),
        (['--method', 'convex', '-r', '1'], 'has no regularization'),
        (['-r', '-1'], 'regularization must be'),
        (['source.fits', '--single-kernel'], 'there are 3 PSFs'),
    ],
)
def test_bad_input_gets_one_line_and_no_file(options, message, capsys, tmp_path):
    assert run(*options) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert len(list(tmp_path.iterdir())) == 2
