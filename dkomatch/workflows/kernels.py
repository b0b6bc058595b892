"""From PSF files to a file of kernels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dkomatch.core.errors import PSFWarning, warn
from dkomatch.core.types import PathLike, is_path
from dkomatch.io.outputs import atomic_output, check_outputs
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.matchers.pypher import PypherMatcher
from dkomatch.matchers.storage import write_single_kernel
from dkomatch.psf.checks import check_rotation
from dkomatch.psf.model import PSF, detector_scale, provenance
from dkomatch.psf.orientation import rotation_between
from dkomatch.psf.prepare import as_psf, common_scale, regrid
from dkomatch.psf.reading import read_psf
from dkomatch.psf.resample import rotation_matrix
from dkomatch.psf.specification import ROUND, is_keyword, parse_psf
from dkomatch.workflows.methods import make_matcher

#: The default of PyPHER's command. `PypherMatcher` has the paper's, which is ten times larger.
PYPHER_REGULARIZATION = 1e-4


def write_kernels(
    psfs: Sequence[Any],
    output: PathLike,
    *,
    method: str | BasePSFMatcher | None = None,
    target: Any = None,
    pixel_scale: Any = None,
    angles: Sequence[Any] | None = None,
    single_kernel: bool = False,
    overwrite: bool = False,
) -> BasePSFMatcher:
    """
    Match PSFs and write their kernels, as ``dkomatch kernels`` does.

    Parameters
    ----------
    psfs : sequence of path-like or PSF
        Files for `read_psf`, ``'gaussian:FWHM'``, ``'moffat:FWHM[:BETA]'``, or anything that
        `BasePSFMatcher.fit` takes.
    output : path-like
        The FITS file to write.
    method : str or BasePSFMatcher, optional
        By default ``'auto'``. With ``'pypher'`` or a `PypherMatcher`, PyPHER's conventions hold:
        the last PSF is the target, and gives the kernels their pixel scale and shape.
        ``'pypher'`` has PyPHER's regularization too, 1e-4.
    target : path-like, str or PSF, optional
        A fixed PSF that all must reach, or ``'round'`` for the sharpest round one that they can.
    pixel_scale : `~astropy.units.Quantity` or float, optional
        That of the images, and so of the kernels. By default the coarsest detector's.
    angles : sequence of float, optional
        Degrees by which each of ``psfs`` is rotated first, from +x towards +y, as in PyPHER.
    single_kernel : bool, optional
        Match the first PSF to the second or to ``target``, and write that kernel alone in the
        primary HDU, as PyPHER does. Otherwise the file is that of `BasePSFMatcher.write`.
    overwrite : bool, optional
        Whether to replace ``output``. An input is never replaced.

    Returns
    -------
    BasePSFMatcher
        The fitted matcher.
    """
    _check_counts(psfs, target, angles, single_kernel)
    matcher = make_matcher(method)
    if method == 'pypher':
        matcher.set_params(regularization=PYPHER_REGULARIZATION)
    inputs = [_load(psf, f'psf{number}') for number, psf in enumerate(psfs, 1)]
    target = parse_psf(target, 'target', ROUND)
    is_round = is_keyword(target, ROUND)
    fixed = [] if target is None or is_round else [_load(target, 'target')]
    paths = [path for psf in inputs + fixed if (path := provenance(psf).path)]
    outputs = check_outputs([output], paths, overwrite=overwrite)
    if angles is None:
        _warn_of_roll(inputs)

    is_pypher = isinstance(matcher, PypherMatcher) and matcher.target_index is None
    last_is_target = target is None and (single_kernel or is_pypher)
    if last_is_target and pixel_scale is None:
        pixel_scale = detector_scale(inputs[-1])
    scale = common_scale(inputs + fixed, pixel_scale)
    placed = _place(inputs, scale, angles, crop=is_pypher and last_is_target)
    if last_is_target and single_kernel:
        fixed = [placed.pop()]
    elif last_is_target:
        matcher.set_params(target_index=len(placed) - 1)

    names = [psf.name or f'psf{number}' for number, psf in enumerate(placed, 1)]
    matcher.fit(*placed, target=fixed[0] if fixed else target, pixel_scale=scale, names=names)
    with atomic_output(outputs) as temporary:
        if single_kernel:
            write_single_kernel(matcher, (fixed and fixed[0].name) or 'the target', temporary)
        else:
            matcher.write(temporary, overwrite=True)
    return matcher


def _check_counts(psfs: Any, target: Any, angles: Any, single_kernel: bool) -> None:
    """Refuse numbers of PSFs and angles that do not go together."""
    if is_path(psfs):
        raise TypeError(f'psfs must be a list of files or PSFs, but is {psfs!r} alone.')
    count = len(psfs) + (target is not None)
    if count < 2:
        raise ValueError(
            f'Kernels need two PSFs or more, or one and a target (--target), but got {count}.'
        )
    if single_kernel and count > 2:
        raise ValueError(
            f'A single kernel joins one source and one target, but there are {count} PSFs. Give '
            'two, or leave out single_kernel (--single-kernel).'
        )
    if angles is not None and np.shape(angles) != (len(psfs),):
        raise ValueError(
            f'angles (--angles) must hold one angle for each of the {len(psfs)} PSFs, but is '
            f'{angles}.'
        )


def _load(psf: Any, name: str) -> PSF:
    """Read a file, draw a profile, or convert an object."""
    psf = parse_psf(psf, name, None)
    return read_psf(psf) if is_path(psf) else as_psf(psf, name)


def _warn_of_roll(psfs: Sequence[PSF]) -> None:
    """Warn if the PSFs' own coordinates show that their axes differ."""
    oriented = [psf for psf in psfs if provenance(psf).wcs is not None]
    for psf in oriented[1:]:
        rotation = rotation_between(provenance(psf).wcs, provenance(oriented[0]).wcs)
        if not np.array_equal(rotation, np.eye(2)):
            warn(
                f'The WCS of {psf.name} is rotated or mirrored against that of {oriented[0].name}, '
                'but the PSFs are matched as they are stored. Give angles (--angles) that bring '
                'them to the axes of the images, or zeros if they are there already.',
                PSFWarning,
            )


def _place(psfs: Sequence[PSF], scale: Any, angles: Any, *, crop: bool) -> list[PSF]:
    """Rotate the PSFs and put them on one scale, and with ``crop`` on the last one's shape."""
    degrees = [0] * len(psfs) if angles is None else angles
    rotations = [rotation_matrix(check_rotation('angles', angle)) for angle in degrees]
    # PyPHER rotates a stamp within its own shape.
    shape = psfs[-1].on_grid(scale).shape if crop else None
    return [
        regrid(psf, scale, rotation, shape) for psf, rotation in zip(psfs, rotations, strict=True)
    ]
