import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from dkomatch import PSFWarning, read_matcher, read_psf, write_kernels
from dkomatch.core.stamps import is_identity
from tests.psf.helpers import gaussian, sky_cards, width, write


def test_files_and_arrays_are_matched_to_the_last_as_in_pypher(tmp_path):
    psfs = [write(tmp_path / 'a.fits', gaussian(41, 1.5)), gaussian(31, 2), gaussian(41, 3)]
    matcher = write_kernels(psfs, tmp_path / 'k.fits', method='pypher')
    first, second, last = read_matcher(tmp_path / 'k.fits').kernel_arrays_
    assert matcher.regularization == 1e-4
    assert matcher.psf_names_ == (str(tmp_path / 'a.fits'), 'psf2', 'psf3')
    assert_allclose([width(first) ** 2, width(second) ** 2], [6.75, 5], rtol=0.01)
    assert is_identity(last)


def test_outputs_are_checked_before_the_fit(tmp_path):
    paths = [write(tmp_path / f'{sigma}.fits', gaussian(41, sigma)) for sigma in (2, 3)]
    with pytest.raises(FileExistsError, match='--overwrite'):
        write_kernels(paths, write(tmp_path / 'k.fits', gaussian(3, 1)))
    with pytest.raises(FileExistsError, match='never replaced'):
        write_kernels(paths[:1], paths[1], target=read_psf(f'{paths[1]}[0]'), overwrite=True)


def test_too_few_psfs_are_refused(tmp_path):
    with pytest.raises(ValueError, match='two PSFs or more'):
        write_kernels([gaussian(21, 2)], tmp_path / 'k.fits')
    with pytest.raises(TypeError, match='must be a list'):
        write_kernels('a.fits', tmp_path / 'k.fits')


def test_psfs_at_different_rolls_ask_for_angles(tmp_path):
    paths = [
        write(tmp_path / f'{n}.fits', gaussian(41, n), **sky_cards(0.1, 20 * n)) for n in (2, 3)
    ]
    with pytest.warns(PSFWarning, match='--angles'):
        write_kernels(paths, tmp_path / 'k.fits', method='pypher')
    assert write_kernels(paths, tmp_path / 'l.fits', method='pypher', angles=[0, 0]).converged_


def test_a_pypher_kernel_has_the_shape_of_its_rotated_target(tmp_path):
    psfs = gaussian(71, 1.5), gaussian((61, 51), 2.5)
    write_kernels(psfs, tmp_path / 'k.fits', method='pypher', angles=[0, 40], single_kernel=True)
    assert fits.getdata(tmp_path / 'k.fits').shape == (61, 51)
