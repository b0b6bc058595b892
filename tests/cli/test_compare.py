from pathlib import Path

import pytest
from astropy.io import fits
from astropy.table import Table
from matplotlib import pyplot

from dkomatch import compare
from dkomatch.cli.main import main
from dkomatch.datasets import make_toy_psfs

FILES = ['a $1$.fits', 'b.fits']
OUTPUTS = {
    'table.ecsv',
    'methods.png',
    'residual_profiles.png',
    'growth_curves.png',
    'tradeoff.png',
}
TOO_SMALL_A_LIMIT = ['--limit', 'max_least_squares_size=5']


@pytest.fixture(autouse=True)
def _psf_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, psf in zip(FILES, make_toy_psfs(1), strict=True):
        fits.writeto(name, psf, fits.Header({'PIXSCALE': 0.2}))


@pytest.mark.needs_torch
def test_prints_the_table_and_saves_it_with_the_figures(capsys):
    open_figures = pyplot.get_fignums()
    assert main(['compare', *FILES, '--methods', 'dko', 'pypher']) == 0
    assert {path.name for path in Path('comparison').iterdir()} == OUTPUTS | {'loss.png'}
    rms = compare(*make_toy_psfs(1), methods='pypher')['rms'][0]
    assert Table.read('comparison/table.ecsv')['rms'][1] == pytest.approx(rms)
    assert f'{rms:.2e}' in capsys.readouterr().out
    assert pyplot.get_fignums() == open_figures


def test_replaces_only_when_told_and_reports_a_failed_method(capsys):
    Path('out').mkdir()
    Path('out/loss.png').write_text('of another pair')
    words = ['compare', *FILES, '--output-dir', 'out', '--methods', 'delta', 'pypher']
    assert main(words) == 1
    assert '--overwrite' in capsys.readouterr().err
    assert Path('out/loss.png').read_text() == 'of another pair'
    assert main([*words, '--overwrite', *TOO_SMALL_A_LIMIT]) == 0
    assert 'delta failed' in capsys.readouterr().out
    assert {path.name for path in Path('out').iterdir()} == OUTPUTS


def test_says_how_the_psfs_were_resampled(capsys):
    assert main(['compare', *FILES, '--methods', 'delta', '--pixel-scale', '0.1']) == 0
    assert 'pixels of 0.1 arcsec' in capsys.readouterr().out


@pytest.mark.parametrize(
    ('words', 'message'),
    [
        (['missing.fits', FILES[1]], 'missing.fits'),
        ([*FILES, '--methods', 'delta', *TOO_SMALL_A_LIMIT], 'Every method failed'),
    ],
)
def test_failure_is_one_line_and_writes_nothing(words, message, capsys):
    assert main(['compare', *words]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path('comparison').exists()
