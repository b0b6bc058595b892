"""Whatever a release offered is still there. tests/matchers/data does the same for stored files."""

import subprocess
import sys
from pathlib import Path

import pytest

import dkomatch
from dkomatch.cli.main import COMMANDS
from dkomatch.cli.options import METHODS
from dkomatch.matchers.registry import matcher_class
from tests.releases.interface import describe

RELEASES = sorted(Path(__file__).parent.glob('*.txt'))


def breaks(old, new):
    def names(words):
        return [word.rstrip('=') for word in words]

    def required(words):
        return {word for word in words if not word.endswith('=')} - {'*'}

    positional = names(old[: old.index('*')]) if old else []
    return (
        names(new)[: len(positional)] != positional
        or not set(names(old)) <= set(names(new))
        or not required(new) <= required(old)
    )


@pytest.mark.parametrize('release', RELEASES, ids=lambda path: path.stem)
def test_released_names_arguments_and_flags_still_work(release):
    today = describe()
    released = [line.split() for line in release.read_text().splitlines()]
    assert [name for name, *old in released if name not in today or breaks(old, today[name])] == []


@pytest.mark.parametrize('new', ['b a= * c=', 'a b= *', 'a b * c=', 'a b= * c= d', 'a * b= c='])
def test_a_break_is_seen(new):
    old = ['a', 'b=', '*', 'c=']
    assert breaks(old, new.split())
    assert not breaks(old, ['a=', 'b=', 'e=', '*', 'c=', 'd='])


def test_the_command_offers_every_method_of_the_package():
    public = {getattr(dkomatch, name) for name in dkomatch.__all__ if name.endswith('Matcher')}
    public -= {dkomatch.BasePSFMatcher, dkomatch.OneKernelMatcher, dkomatch.SpatiallyVaryingMatcher}
    assert set(map(matcher_class, METHODS)) == public


def test_help_imports_nothing_but_the_standard_library():
    code = (
        'import sys, contextlib; from dkomatch.cli.main import main\n'
        f'for command in {list(COMMANDS)}:\n'
        '    with contextlib.suppress(SystemExit): main([command, "--help"])\n'
        'assert not {"numpy", "astropy", "scipy"} & set(sys.modules)'
    )
    subprocess.run([sys.executable, '-c', code], check=True, capture_output=True)
