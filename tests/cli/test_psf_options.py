import argparse

import astropy.units as u
import numpy as np
import pytest

from dkomatch.cli.psf_options import add_psf_options, read_psf_fields, read_psfs
from tests.psf.helpers import gaussian, width, write


def parse(line):
    parser = argparse.ArgumentParser()
    add_psf_options(parser)
    return parser.parse_args(line.split())


@pytest.fixture
def paths(tmp_path):
    cube = np.array([gaussian(41, 2), gaussian(41, 3)])
    return [write(tmp_path / 'a.fits', cube), write(tmp_path / 'b.fits', cube[0], PIXSCALE=0.5)]


def test_one_value_serves_all_files_or_each_has_its_own(paths):
    options = '--psf-plane 1 - --psf-pixel-scale 31mas - --psf-kind optical --psf-oversampling 2 3'
    first, second = read_psfs(paths, parse(f'{options} --psf-hdu 0 --psf-position 3,4.5'))
    assert width(first.data) == pytest.approx(3)
    assert u.allclose([first.pixel_scale, second.pixel_scale], [0.031, 0.5] * u.arcsec)
    assert [(psf.kind, psf.oversampling) for psf in (first, second)] == [
        ('optical', 2),
        ('optical', 3),
    ]
    assert read_psf_fields(paths, parse(options))[1].at(0, 0).oversampling == 3


def test_options_that_would_be_ignored_are_refused(paths):
    with pytest.raises(ValueError, match='one for each of the 2 PSFs, but got 3'):
        read_psfs(paths, parse('--psf-plane 0 0 0'))
    with pytest.raises(ValueError, match='Add --psf'):
        read_psfs(None, parse('--psf-plane 0'))
    with pytest.raises(ValueError, match='--grid'):
        read_psf_fields(paths, parse('--psf-position - 1,2'))


def test_options_apply_to_the_files_among_profiles_and_stars(paths):
    entries = ['stars', 'gaussian:3', str(paths[0])]
    stars, profile, file = read_psfs(entries, parse('--psf-plane 1'))
    assert stars == 'stars'
    assert [width(profile.data), width(file.data)] == pytest.approx([3 / 2.3548, 3], rel=1e-4)
    with pytest.raises(ValueError, match='gaussian:3 is none'):
        read_psfs(entries, parse('--psf-plane - 1 1'))
    with pytest.raises(ValueError, match='there are none'):
        read_psfs(entries[:2], parse('--psf-plane 1'))
    with pytest.raises(ValueError, match="BETA or a file that exists, but is 'stars'"):
        read_psfs(entries, parse(''), 'Each PSF')


@pytest.mark.parametrize('line', ['--psf-position 3', '--psf-kind prf', '--psf-pixel-scale 3m'])
def test_a_bad_value_is_shown(line, capsys):
    with pytest.raises(SystemExit):
        parse(line)
    assert f"not '{line.split()[1]}'" in capsys.readouterr().err
