import subprocess
import sys
import warnings

import pytest

from dkomatch import ImageWarning, __version__
from dkomatch.cli.main import COMMANDS, main
from dkomatch.core.config import conf

ARGUMENTS = ['match', 'a.fits', 'b.fits', '--output-dir', 'out']


def test_help_lists_every_command_and_imports_none():
    code = (
        'import sys, contextlib; from dkomatch.cli.main import main\n'
        'with contextlib.suppress(SystemExit): main(["--help"])\n'
        'assert not {"torch", "matplotlib", "photutils", "dkomatch.cli.match"} & set(sys.modules)'
    )
    shown = subprocess.run([sys.executable, '-c', code], capture_output=True, text=True, check=True)
    assert all(name in shown.stdout for name in COMMANDS)


@pytest.mark.parametrize(
    ('words', 'text'),
    [
        ([], 'COMMAND'),
        (['--version'], __version__),
        (['match', '--help'], '--psf-kind'),
        (['subtract', '--help'], '--whiten'),
        (['demo', '--help'], '--threads'),
    ],
)
def test_help_and_version(words, text, capsys):
    with pytest.raises(SystemExit, match='0'):
        main(words)
    assert text in capsys.readouterr().out


@pytest.mark.parametrize(
    'words',
    [
        ['mach'],
        [*ARGUMENTS, '--threads', '0'],
        [*ARGUMENTS, '--limit', 'speed=1'],
        [*ARGUMENTS, '--limit', 'max_stamp_size=big'],
        [*ARGUMENTS, '--method', 'best'],
        [*ARGUMENTS, '--over'],
    ],
)
def test_bad_usage_exits_with_two(words):
    with pytest.raises(SystemExit, match='2'):
        main(words)


def test_threads_and_limits_hold_during_the_command_only(monkeypatch):
    monkeypatch.setattr('dkomatch.cli.match.run', lambda _: conf.n_threads + conf.max_stamp_size)
    assert main([*ARGUMENTS, '--threads', '3', '--limit', 'max_stamp_size=40']) == 43
    assert (conf.n_threads, conf.max_stamp_size) == (0, 2049)


@pytest.mark.parametrize(
    ('error', 'code', 'line'),
    [(OSError('No\n  space'), 1, 'No space'), (KeyboardInterrupt(), 130, 'Interrupted.')],
)
def test_warnings_and_errors_are_single_lines(monkeypatch, capsys, error, code, line):
    def run(arguments):
        for _ in range(2):
            warnings.warn('Look\nout', ImageWarning, stacklevel=1)
        raise error

    monkeypatch.setattr('dkomatch.cli.match.run', run)
    assert main(ARGUMENTS) == code
    assert capsys.readouterr().err == f'dkomatch: warning: Look out\ndkomatch: error: {line}\n'
