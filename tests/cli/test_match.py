"""The commands on images: match, subtract and demo."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from dkomatch import read_matcher
from dkomatch.cli.main import main
from tests.workflows.scenes import (
    COVARIANCES,
    POSITIONS,
    SHAPE,
    draw,
    fit_crossed,
    make_pair,
    psf_of,
    residual,
    write,
)

MATCH = ['match', 'a.fits', 'b.fits', '--output-dir', 'out']
PNG = b'\x89PNG'


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, image, covariance in zip('ab', make_pair(), COVARIANCES, strict=True):
        write(f'{name}.fits', image)
        write(f'psf_{name}.fits', psf_of(covariance))


@pytest.fixture
def blank_report(monkeypatch):
    monkeypatch.setattr('dkomatch.workflows.match._draw_report', lambda match, path: path.touch())


def test_match_writes_and_reports_under_awkward_names(capsys):
    Path('a.fits').rename(name := '=é $x_$ y.fits')
    assert main(['match', name, 'b.fits', '--output-dir', 'out', '--method', 'convex']) == 0
    printed = capsys.readouterr()
    assert not printed.err
    for text in (
        f'{name}: FWHM',
        'its stars move by',
        'The matched stars agree',
        'met its tolerance',
    ):
        assert text in printed.out
    images = [fits.getdata(f'out/{stem}_matched.fits') for stem in ('=é $x_$ y', 'b')]
    assert residual(*images) < 0.015
    assert Path('out/report.png').read_bytes().startswith(PNG)
    assert read_matcher('out/kernels.fits').psf_names_ == (name, 'b.fits')


@pytest.mark.usefixtures('blank_report')
def test_options_reach_the_job(capsys):
    write('w.fits', np.ones(SHAPE))
    words = '--psf psf_a.fits psf_b.fits --method convex --target moffat:7 --tolerance 0.03'
    words += ' --grid 2 1 --weights - w.fits --max-lost-weight 0.2'
    assert main([*MATCH, *words.split()]) == 0
    assert 'The target is a Moffat of FWHM 7 px' in capsys.readouterr().out
    assert read_matcher('out/kernels.fits').get_params()['matcher__tolerance'] == 0.03
    assert Path('out/b_matched.weight.fits').exists()
    assert not fits.getdata('out/a_matched.fits', 'MASK').any()


@pytest.mark.usefixtures('blank_report')
def test_a_missed_tolerance_is_no_failure_and_a_second_run_needs_overwrite(capsys):
    words = [
        *MATCH,
        '--psf',
        'psf_a.fits',
        'psf_b.fits',
        '--method',
        'tikhonov',
        '--tolerance',
        '1e-5',
    ]
    assert main(words) == 0
    assert capsys.readouterr().err.startswith('dkomatch: warning: The match leaves')
    assert main(words) == 1
    assert main([*words, '--overwrite']) == 0


@pytest.mark.parametrize('grid', [[], ['--grid', '2', '2']])
def test_a_psf_file_is_never_replaced(grid, capsys):
    words = 'subtract a.fits b.fits --psf psf_a.fits psf_b.fits --output psf_b.fits --overwrite'
    assert main([*words.split(), '--method', 'convex', *grid]) == 1
    assert 'also an input' in capsys.readouterr().err


def test_saved_kernels_do_not_import_torch():
    fit_crossed().write('kernels.fits')
    code = (
        'import sys; from dkomatch.cli.main import main\n'
        'sys.exit(main(sys.argv[1:]) or "torch" in sys.modules)'
    )
    words = [sys.executable, '-c', code, *MATCH, '--kernels', 'kernels.fits']
    subprocess.run(words, check=True, capture_output=True)
    assert residual(*(fits.getdata(f'out/{stem}_matched.fits') for stem in 'ab')) < 0.015


@pytest.mark.parametrize(
    'name', ['cut.fits', 'text.fits', 'table.fits', 'missing.fits', 'out', 'file:///missing.fits']
)
def test_a_bad_file_gets_one_line(name, capsys):
    Path('cut.fits').write_bytes(Path('a.fits').read_bytes()[:20_000])
    Path('text.fits').write_text('SIMPLE things\n')
    Path('out').mkdir()
    write('table.fits', None, None, fits.BinTableHDU())
    assert main(['match', name, 'b.fits', '--output-dir', 'out', '--method', 'convex']) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f'dkomatch: error: {Path(name)} ')
    assert not list(Path('out').iterdir())


def test_subtract_points_to_align_and_then_aligns(capsys):
    write('moved.fits', 2 * draw(COVARIANCES[1], POSITIONS + np.array([5.4, -3.3]), seed=1))
    words = ['subtract', 'a.fits', 'moved.fits', '--output', 'net.fits', '--method', 'convex']
    assert main(words) == 1
    assert '--align' in capsys.readouterr().err
    assert main([*words, '--align', '--whiten']) == 0
    printed = capsys.readouterr().out
    assert all(text in printed for text in ('Flux scale: 0.', 'Residual of bright', 'Whitening'))
    with fits.open('net.fits') as hdus:
        assert hdus[0].header['DKOSCALE'] == pytest.approx(0.5, rel=3e-3)
        assert np.nanstd(hdus[0].data / np.sqrt(hdus['UNCERT'].data)) == pytest.approx(1, abs=0.1)
        assert hdus['MASK'].data[:, -5:].all()


@pytest.mark.usefixtures('blank_report')
def test_demo(capsys):
    assert main(['demo', '--method', 'convex']) == 0
    assert 'met its tolerance' in capsys.readouterr().out
    stems = {path.stem for path in Path('dkomatch_demo').iterdir()}
    assert stems == {'line', 'continuum', 'line_matched', 'continuum_matched', 'kernels', 'report'}
    assert main(['demo', '--method', 'convex']) == 1
