import astropy.units as u
import pytest
from numpy.testing import assert_allclose

from dkomatch import PSF
from dkomatch.cli.options import parse_target


@pytest.mark.parametrize(
    ('text', 'expected'),
    [
        ('gaussian:4.5', PSF.gaussian(4.5)),
        ('Gaussian:4.5px', PSF.gaussian(4.5)),
        ('gaussian:900mas', PSF.gaussian(0.9 * u.arcsec)),
        ('moffat:3', PSF.moffat(3)),
        ('moffat:1.2arcsec:2.5', PSF.moffat(1.2 * u.arcsec, beta=2.5)),
    ],
)
def test_analytic_targets(text, expected):
    assert_allclose(parse_target(text).on_grid(0.2), expected.on_grid(0.2), atol=1e-12)


def test_a_file_is_passed_on(tmp_path):
    (tmp_path / 'psf.fits').touch()
    assert parse_target(f'{tmp_path}/psf.fits[1]') == f'{tmp_path}/psf.fits[1]'


@pytest.mark.parametrize(
    'text', ['airy:3', 'gaussian', 'gaussian:wide', 'gaussian:3kg', 'moffat:3:x']
)
def test_other_targets_are_refused(text):
    with pytest.raises(ValueError, match=r'--target (must be|is)'):
        parse_target(text)
