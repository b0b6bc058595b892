"""Errors and warnings about the stars that an ePSF rests on."""

from collections.abc import Mapping, Sequence

import numpy as np

from dkomatch.core.errors import PSFWarning, warn
from dkomatch.core.grid import cell_centres
from dkomatch.image.image import Image
from dkomatch.psf.epsf.results import describe_rejected, describe_stars
from dkomatch.psf.epsf.stacks import Stack
from dkomatch.psf.epsf.variation import cell_numbers, field_variation
from dkomatch.sources.crossmatch import MAX_OFFSET, catalog_offset
from dkomatch.sources.detection import BRIGHT_SNR, Sources

# Room for the error of the measured offset.
_OFFSET_SLACK = 0.2
_FEW_STARS = 5
_MAX_SCATTER = 0.1
# Among many galaxies some are alike by chance, but not this many.
_GALAXIES_PER_STAR = 3
_SURE_STARS = 30
_FEW_STARS_IN_CELL = 3
_LISTED_CELLS = 8
# The mismatch between the local and the mean PSF from which a grid pays.
_MAX_VARIATION = 0.05
_OWN_PSF = 'give a PSF of your own (--psf on the command line)'


def check_alignment(frames: Sequence[Image], catalogs: Sequence[Sources]) -> None:
    """Refuse frames whose stars are not on the same pixels."""
    for frame, sources in zip(frames[1:], catalogs[1:], strict=True):
        offset = catalog_offset(catalogs[0], sources)
        if offset is not None and offset > MAX_OFFSET + _OFFSET_SLACK:
            found = 'do not match them at all' if np.isinf(offset) else f'are {offset:.1f} px away'
            raise ValueError(
                f'The stars of {frame.name} must lie within {MAX_OFFSET:g} px of those of '
                f'{frames[0].name}, but {found}. Align the images first (--align on the command '
                'line), or call build_epsf on each.'
            )


def no_star_error(frames: Sequence[Image], rejected: Mapping[str, int]) -> ValueError:
    """Return the error for frames without a usable star."""
    names = _join([frame.name for frame in frames])
    found = f'left out: {describe_rejected(rejected)}' if rejected else 'no source was detected'
    advice = 'Use a larger or deeper part of the frame'
    if 'saturated' in rejected:
        advice = 'Set saturation= or SATURATE if that level is wrong, use more of the frame'
    return ValueError(
        f'No usable star was found in {names} ({found}). An ePSF needs an isolated, unsaturated '
        f'star whose peak is {BRIGHT_SNR:g} σ above the sky, in every image. '
        f'{advice}, or {_OWN_PSF}.'
    )


def warn_of_doubtful_stars(stacks: Sequence[Stack], rejected: Mapping[str, int]) -> None:
    """Warn if the stars are few, or may not be stars."""
    count, names = len(stacks[0].fluxes), _join([stack.name for stack in stacks])
    extended = rejected.get('galaxy or blend', 0)
    sharper = rejected.get('sharper than the stars', 0)
    if count < _FEW_STARS:
        doubt = f'Fewer than {_FEW_STARS} make a noisy ePSF, and cannot be told from galaxies.'
    elif (scatter := max(stack.scatter for stack in stacks)) > _MAX_SCATTER:
        doubt = f'They differ from each other by {scatter:.0%}, as galaxies would.'
    elif sharper > count / 4 or (extended > _GALAXIES_PER_STAR * count and count < _SURE_STARS):
        doubt = 'So many sources have other shapes that these may be compact galaxies.'
    else:
        return
    warn(
        f'The ePSF of {names} rests on {describe_stars(count, rejected)}. {doubt} Check its FWHM, '
        f'use a larger part of the frame, or {_OWN_PSF}.',
        PSFWarning,
    )


def warn_of_variation(stacks: Sequence[Stack]) -> None:
    """Warn if the stars show that one PSF does not fit the field."""
    variations = [(stack.name, field_variation(stack)) for stack in stacks]
    found = [f'{value:.0%} in {name}' for name, value in variations if value > _MAX_VARIATION]
    if found:
        side = int(np.clip(np.sqrt(len(stacks[0].fluxes) / 10), 2, 5))
        warn(
            f'One PSF does not fit the field: from place to place the stars differ from their mean '
            f'by {_join(found)}, where up to {_MAX_VARIATION:.0%} passes. Let the PSF vary, with '
            f'--grid {side} {side} on the command line, or with build_epsf_fields and '
            'SpatiallyVaryingMatcher.',
            PSFWarning,
        )


def warn_of_short_cells(stacks: Sequence[Stack], grid: tuple[int, int]) -> None:
    """Name the cells that borrow their PSF from their neighbours."""
    shape, names = stacks[0].frame_shape, _join([stack.name for stack in stacks])
    cells = cell_numbers(stacks[0].positions, shape, grid)
    counts = np.bincount(cells, minlength=grid[0] * grid[1]).reshape(grid[::-1])
    xs, ys = cell_centres(shape, grid)
    short = [
        f'({i}, {j}) at x={xs[i]:.0f}, y={ys[j]:.0f} has {counts[j, i]}'
        for j, i in np.argwhere(counts < _FEW_STARS_IN_CELL)
    ]
    if short and counts.size > 1:
        more = f'; and {len(short) - _LISTED_CELLS} more' if len(short) > _LISTED_CELLS else ''
        warn(
            f'In {names}, {len(short)} of the {counts.size} cells have fewer than '
            f'{_FEW_STARS_IN_CELL} stars and borrow from their neighbours: cell '
            f'{"; ".join(short[:_LISTED_CELLS])}{more}. A coarser grid gives each cell more.',
            PSFWarning,
        )


def _join(words: Sequence[str]) -> str:
    """Join words as in a sentence."""
    return ' and '.join(filter(None, [', '.join(words[:-1]), words[-1]]))
