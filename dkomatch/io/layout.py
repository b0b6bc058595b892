"""Which HDU of a file is the image, and which hold its noise and its flags."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dkomatch.core.errors import ImageWarning, warn

#: What the values of a noise HDU are, by its name. Of several, the earliest here is used.
NOISE_KINDS = {
    **dict.fromkeys(
        ('ERR', 'ERROR', 'UNCERT', 'UNC', 'SIGMA', 'STDDEV', 'RMS'), 'standard deviation'
    ),
    **dict.fromkeys(('VAR', 'VARIANCE'), 'variance'),
    **dict.fromkeys(('IVAR', 'INVVAR'), 'inverse variance'),
    **dict.fromkeys(('WHT', 'WEIGHT', 'WEIGHTS'), 'weight'),
}
FLAG_NAMES = ('DQ', 'MASK', 'BPM', 'FLAGS', 'FLAG', 'QUALITY')
DISTORTION_TABLES = ('WCSDVARR', 'D2IMARR')

_UNCERTAINTY_TYPES = {'VarianceUncertainty': 'variance', 'InverseVariance': 'inverse variance'}
_NEVER_SCIENCE = (*NOISE_KINDS, *FLAG_NAMES, *DISTORTION_TABLES, 'PSFIMAGE', 'CTX', 'CON')


class Layout(NamedTuple):
    """The numbers of the HDUs that make one image."""

    science: int
    noise: int | None
    flags: tuple[int, ...]


def find_layout(hdus: Any, choice: int | str | tuple[str, int] | None, path: Path) -> Layout:
    """Find the image that was chosen, or the only one, and the HDUs that go with it."""
    science = _choose(hdus, choice, path)
    if any(length != 1 for length in hdus[science].shape[:-2]):
        raise ValueError(
            f'{path}[{label(hdus, science)}] must be a 2-D image, but has shape '
            f'{hdus[science].shape}. Save the plane that you want in a file of its own.'
        )
    noise = _companions(hdus, science, tuple(NOISE_KINDS), path)
    flags = _companions(hdus, science, FLAG_NAMES, path)
    return Layout(science, noise[0] if noise else None, tuple(flags))


def noise_kind(hdu: Any) -> str:
    """Say what a noise HDU holds; one whose name does not tell is a weight map."""
    return _UNCERTAINTY_TYPES.get(hdu.header.get('UTYPE'), NOISE_KINDS.get(_role(hdu), 'weight'))


def label(hdus: Any, index: int) -> str:
    """Return what selects an HDU when it stands in brackets after the name of its file."""
    hdu = hdus[index]
    namesakes = [other.ver for other in hdus if other.name == hdu.name]
    if not hdu.name or namesakes.count(hdu.ver) > 1:
        return str(index)
    return hdu.name if len(namesakes) == 1 else f'{hdu.name},{hdu.ver}'


def is_image(hdu: Any) -> bool:
    """Tell whether an HDU holds pixels on two axes or more."""
    shape = getattr(hdu, 'shape', ()) if hdu.is_image else ()
    return len(shape) >= 2 and all(shape)


def _choose(hdus: Any, choice: int | str | tuple[str, int] | None, path: Path) -> int:
    images = [index for index, hdu in enumerate(hdus) if is_image(hdu)]
    if not images:
        raise ValueError(f'{path} holds no 2-D image in any of its {len(hdus)} HDUs.')
    if choice is None:
        found, fault = _science_images(hdus) or images, 'holds several images'
    else:
        found = [index for index in images if _is_chosen(hdus[index], index, choice)]
        fault = f'has {"several images" if found else "no image"} in HDU {choice}'
    if len(found) != 1:
        listing = ', '.join(f'[{label(hdus, n)}] {hdus[n].shape}' for n in found or images)
        example = f'{path}[{label(hdus, (found or images)[0])}]'
        raise ValueError(f"{path} {fault}. Choose one of {listing}, as in '{example}'.")
    return found[0]


def _is_chosen(hdu: Any, index: int, choice: int | str | tuple[str, int]) -> bool:
    if isinstance(choice, int):
        return index == choice
    name, version = (choice, hdu.ver) if isinstance(choice, str) else choice
    return bool(hdu.name.upper() == name.upper() and hdu.ver == version)


def _science_images(hdus: Any) -> list[int]:
    found = [n for n, hdu in enumerate(hdus) if is_image(hdu) and _role(hdu) not in _NEVER_SCIENCE]
    return [index for index in found if _role(hdus[index]) == 'SCI'] or found


def _companions(hdus: Any, science: int, roles: Sequence[str], path: Path) -> list[int]:
    """Return the HDUs of the image's chip that have one of ``roles``, in the order of those."""
    found, sciences = [], _science_images(hdus)
    for index, hdu in enumerate(hdus):
        if not is_image(hdu) or _role(hdu) not in roles or _owner(hdus, index, sciences) != science:
            continue
        if hdu.shape[-2:] == hdus[science].shape[-2:] and set(hdu.shape[:-2]) <= {1}:
            found.append(index)
        else:
            warn(
                f'{path}[{label(hdus, index)}] has shape {hdu.shape}, and its image '
                f'{hdus[science].shape}. It is not used, and stays as it is.',
                ImageWarning,
            )
    return sorted(found, key=lambda index: roles.index(_role(hdus[index])))


def _owner(hdus: Any, index: int, sciences: Sequence[int]) -> int | None:
    """Return the image of a noise or flag HDU: the one of its chip, or else the one before it."""
    same_chip = [science for science in sciences if _chip(hdus[science]) == _chip(hdus[index])]
    earlier = [science for science in same_chip or sciences if science < index]
    return earlier[-1] if earlier else next(iter(same_chip), None)


def _role(hdu: Any) -> str:
    """Return the end of a name such as ERR or CHIP1.ERR."""
    return re.split('[._-]', hdu.name.upper())[-1]


def _chip(hdu: Any) -> tuple[str, int]:
    name = hdu.name.upper()
    if _role(hdu) in (*_NEVER_SCIENCE, 'SCI', 'DATA', 'IMAGE', 'PRIMARY'):
        name = name.removesuffix(_role(hdu))[:-1]
    return name, hdu.ver
