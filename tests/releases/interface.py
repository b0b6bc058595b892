"""
The public interface as lines of text.

At a release, ``python -m tests.releases.interface > tests/releases/VERSION.txt`` records it.
"""

import contextlib
import inspect
import io
import re

import dkomatch
from dkomatch.cli.main import COMMANDS, main


def public_objects():
    for module in (dkomatch, dkomatch.datasets, dkomatch.plots):
        for name in module.__all__:
            item, path = getattr(module, name), f'{module.__name__}.{name}'
            yield path, item
            if inspect.isclass(item) and not issubclass(item, Warning):
                members = {*dir(item), *getattr(item, '__dataclass_fields__', ())}
                for member in sorted(one for one in members if not one.startswith('_')):
                    yield f'{path}.{member}', getattr(item, member, None)


def arguments(item):
    """Positional ones in order, then keywords after a '*'; an optional one ends in '='."""
    is_ours = str(getattr(item, '__module__', '')).startswith('dkomatch')
    if not (is_ours and (inspect.isroutine(item) or inspect.isclass(item))):
        return []
    if inspect.isclass(item) and issubclass(item, Warning):
        return []
    named = [
        one for one in inspect.signature(item).parameters.values() if 'VAR' not in one.kind.name
    ]
    words = [one.name + '=' * (one.default is not one.empty) for one in named]
    words.insert(sum(one.kind != one.KEYWORD_ONLY for one in named), '*')
    return words


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, '--help'])
    usage = text.getvalue().partition('\n\n')[0]
    return ['*', *(f'{flag}=' for flag in sorted(set(re.findall(r'[\[ ](-[\w-]+)', usage))))]


def describe():
    return {name: arguments(item) for name, item in public_objects()} | {
        f'dkomatch-{command}': flags(command) for command in COMMANDS
    }


if __name__ == '__main__':
    for name, words in describe().items():
        print(name, *words)
