"""Opening FITS files, with a one-line reason when that fails."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from dkomatch.core.config import LimitError
from dkomatch.core.errors import ignoring_warnings
from dkomatch.core.types import PathLike
from dkomatch.io.failures import explained, explaining, system_error
from dkomatch.io.fits_structure import count_hdus

HDUKey: TypeAlias = int | str | tuple[str, int]

_WITH_HDU = re.compile(r'(.+)\[([^\[\]]*)\]', re.DOTALL)
_MOST_LISTED = 12


def split_hdu(spec: PathLike) -> tuple[Path, HDUKey | None]:
    """Split ``'file.fits[SCI,2]'`` into a path and an HDU, unless a file has that very name."""
    text = os.fspath(spec)
    match = _WITH_HDU.fullmatch(text)
    if match is None or os.path.lexists(text):
        return Path(text), None
    return Path(match[1]), parse_hdu(match[2])


def parse_hdu(text: str) -> HDUKey:
    """Parse ``2``, ``SCI`` or ``SCI,2``."""
    name, comma, version = (part.strip() for part in text.partition(','))
    if not name or (comma and not version.isdecimal()):
        raise ValueError(
            f'An HDU is a number, a name, or a name and a version such as SCI,2, not {text!r}.'
        )
    if comma:
        return name, int(version)
    return int(name) if name.isdecimal() else name


@contextmanager
def open_fits(path: PathLike, **options: Any) -> Iterator[fits.HDUList]:
    """
    Open a local FITS file whose HDUs are all whole. ``options`` go to `astropy.io.fits.open`.

    Data are read when first used: do that within `reading`, since compressed tiles can be damaged.
    """
    file = Path(path).expanduser()
    _check_is_file(file)
    count = count_hdus(file)
    with ExitStack() as stack:
        with reading(file):
            # An absolute path is never taken for a URL, and lazy loading stops before any padding.
            source = stack.enter_context(file.absolute().open('rb'))
            options = {'ignore_missing_end': True, **options, 'lazy_load_hdus': True}
            opened = stack.enter_context(fits.open(source, **options))
            hdus = fits.HDUList([_checked(opened[index]) for index in range(count)])
        yield hdus


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Ignore astropy's warnings on a file, and turn its failures into one line that names it."""
    with ignoring_warnings(AstropyWarning, RuntimeWarning):
        try:
            yield
        except (LimitError, MemoryError, ImportError):
            raise
        except Exception as error:  # astropy fails in many ways on a damaged file
            if cause := system_error(error):
                raise explained(cause, f'read {path}') from error
            reason = ' '.join(str(error).split()).rstrip('.')
            raise OSError(
                f'{path} is damaged and cannot be read ({type(error).__name__}: {reason}). '
                'Copy or make it again.'
            ) from error


def find_hdu(hdus: fits.HDUList, key: HDUKey, path: PathLike) -> int:
    """Return the index of an HDU, or list those that there are."""
    try:
        return range(len(hdus))[hdus.index_of(key)]
    except (KeyError, IndexError, fits.VerifyError):
        raise ValueError(
            f'{path} has no HDU {key!r}. Choose among {list_hdus(hdus, range(len(hdus)))}.'
        ) from None


def list_hdus(hdus: fits.HDUList, indices: Any) -> str:
    """Describe some HDUs for a message."""
    entries = [
        f'{index} ({hdus[index].name})' if hdus[index].name else str(index) for index in indices
    ]
    if len(entries) > _MOST_LISTED:
        entries[_MOST_LISTED - 1 : -1] = ['...']
    return ', '.join(entries)


def _check_is_file(path: Path) -> None:
    """Refuse what is missing, a folder, or a pipe that could be waited on for ever."""
    with explaining(f'read {path}'):
        is_folder = path.is_dir()
    if is_folder:
        raise IsADirectoryError(f'{path} is a folder. Give the name of a FITS file.')
    if not path.exists():
        is_url = re.match(r'[a-z][a-z0-9]+:/', path.as_posix())
        advice = 'Only local files are read: download it first.' if is_url else 'Check its name.'
        raise FileNotFoundError(f'{path} does not exist. {advice}')
    if not path.is_file():
        raise OSError(f'{path} is not a regular file. Save its content as a file first.')


def _checked(hdu: Any) -> Any:
    """Return an HDU whose header, name and version can be read."""
    if not hasattr(type(hdu), 'data'):
        raise ValueError('an HDU has an unreadable header')
    _ = hdu.header, hdu.name, hdu.ver
    return hdu
