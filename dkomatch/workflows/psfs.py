"""The PSF of each frame on the common pixels: from its stars, or as it was given."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dkomatch.alignment.interpolation import resample_psf
from dkomatch.alignment.resampling import Resampling
from dkomatch.core.types import FloatArray, is_path
from dkomatch.image.image import Image
from dkomatch.psf.convert import as_field
from dkomatch.psf.epsf import build_epsf_fields, build_epsfs
from dkomatch.psf.field import FunctionField, PSFField
from dkomatch.psf.model import PSF
from dkomatch.psf.prepare import as_psf, psf_for_image
from dkomatch.psf.reading import read_psf, read_psf_field


class FramePSFs(NamedTuple):
    """A PSF or a PSF field for each frame."""

    psfs: Sequence[Any]
    notes: list[str]
    #: The ``(x, y)`` of the stars that they were built from, if they were.
    stars: FloatArray | None = None


def psfs_from_stars(frames: Sequence[Image], grid: tuple[int, int] | None) -> FramePSFs:
    """Build ePSFs, or with a grid fields of them."""
    names = [frame.name for frame in frames]
    built: Sequence[Any] = (
        build_epsfs(*frames, names=names)
        if grid is None
        else build_epsf_fields(*frames, grid=grid, names=names)
    )
    stars = built[0].positions[np.argsort(-built[0].fluxes)]
    return FramePSFs(built, [one.summary() for one in built], stars)


def load_psfs(given: Sequence[Any], frames: Sequence[Image], *, as_fields: bool) -> list[Any]:
    """Read or convert the PSF of each frame."""
    loaded: list[Any] = []
    for psf, frame in zip(given, frames, strict=True):
        name = f'the PSF of {frame.name}'
        if as_fields:
            loaded.append(as_field(read_psf_field(psf) if is_path(psf) else psf, name, frame.shape))
        else:
            loaded.append(read_psf(psf) if is_path(psf) else as_psf(psf, name))
    return loaded


def place_psfs(
    psfs: Sequence[Any], frames: Sequence[Image], plans: Sequence[Resampling | None]
) -> FramePSFs:
    """Put each PSF on the pixels of its frame, and then through what alignment does to those."""
    placed: list[Any] = []
    notes = []
    for psf, frame, plan in zip(psfs, frames, plans, strict=True):
        if isinstance(psf, PSFField):
            placed.append(field := _place_field(psf, frame, plan))
            example = field.at(*field._middle())
        else:
            placed.append(example := _place(psf, frame, plan))
        source = f' from {psf.name}' if psf.name else ' as given'
        notes.append(' '.join([f'{frame.name}: PSF{source}.', *example.notes]))
    return FramePSFs(placed, notes)


def place_target(target: Any, frame: Image) -> tuple[PSF, str]:
    """Put a fixed target on the pixels of a frame, and say what was assumed for a file."""
    psf = read_psf(target) if is_path(target) else as_psf(target, 'target')
    placed = psf_for_image(psf, frame.header)
    notes = placed.notes if is_path(target) else ()
    return placed, ' '.join([f'The target is {psf.name or "as given"}.', *notes])


def _place(psf: PSF, frame: Image, plan: Resampling | None) -> PSF:
    psf = psf_for_image(psf, frame.header)
    if plan is None:
        return psf
    array = resample_psf(psf.data, plan.jacobian)
    # The noise keeps its share of the PSF, since most of both lies at the same frequencies.
    noise = (psf.noise or 0) * float(np.linalg.norm(array) / np.linalg.norm(psf.data))
    scale = plan.reference.pixel_scale
    notes = [*psf.notes, 'It was resampled with its image.']
    return PSF(array, pixel_scale=scale, oversampling=1, noise=noise, name=psf.name, notes=notes)


def _place_field(field: PSFField, frame: Image, plan: Resampling | None) -> PSFField:
    def at(x: float, y: float) -> PSF:
        if plan is not None:
            (point,) = np.nan_to_num(plan.pixel_map.to_source(np.array([[x, y]])))
            x, y = point.clip(0, np.array(frame.shape[::-1]) - 1)
        return _place(field.at(x, y), frame, plan)

    shape = frame.shape if plan is None else plan.reference.shape
    return FunctionField(at, name=field.name, shape=shape)
