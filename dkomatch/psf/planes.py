"""A PSF for each plane of a cube, and the few of them that get a kernel of their own."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dkomatch.core.config import check_limit
from dkomatch.core.moments import border_noise
from dkomatch.core.nodes import Nodes, choose_nodes
from dkomatch.core.stamps import stack
from dkomatch.core.types import FloatArray, PathLike
from dkomatch.io.containers import as_cube, is_cube
from dkomatch.psf.model import PSF
from dkomatch.psf.reading import read_planes, read_psf


@dataclass(frozen=True, eq=False)
class PSFCube:
    """A given PSF for each plane of a cube."""

    name: str
    #: Of shape ``(n, ny, nx)``, with any sums.
    samples: FloatArray
    #: Takes ``plane=``, and returns that PSF with its sampling.
    psf: Callable[..., PSF]
    #: The file that it was read from, which no output may replace.
    path: PathLike | None = None
    #: The PSFs, if they came as a list. Those of `build_epsfs` are at their nodes already.
    given: Sequence[PSF] = ()

    @classmethod
    def of(cls, psfs: Sequence[PSF], name: str) -> 'PSFCube':
        """Stack the PSF of each plane."""
        samples = stack([psf.on_grid() for psf in psfs])
        return cls(name, samples, lambda plane: psfs[plane], given=psfs)

    def at_nodes(self) -> list[PSF]:
        """Return the PSFs between which the others can be interpolated; empty planes have none."""
        if (nodes := nodes_of(self.given)) and len(nodes.planes) < nodes.n_planes:
            return list(self.given)
        check_limit('max_cube_planes', len(self.samples), self.name)
        samples = np.nan_to_num(np.asarray(self.samples, float), posinf=0, neginf=0)
        planes = np.flatnonzero(samples.any(axis=(1, 2)))
        sums = samples[planes].sum(axis=(1, 2), keepdims=True)
        if not (len(planes) and (sums > 0).all()):
            which = f'plane {planes[sums.argmin()]} does not' if len(planes) else 'all are empty'
            raise ValueError(f'Each PSF of {self.name} must have a positive sum, but {which}.')
        samples = samples[planes] / sums
        spread = samples[:: -(-len(samples) // 16)]
        noise = np.median([border_noise(one) for one in spread]) * np.sqrt(samples[0].size)
        chosen = planes[choose_nodes(samples, planes, noise)].tolist()
        return [in_plane(self.psf(plane=n), n, len(self.samples)) for n in chosen]


def as_psf_cube(given: Any, name: str) -> PSFCube | None:
    """Return a 3-D array, NDData or HDU, or a list of PSFs, as a cube; anything else as None."""
    if isinstance(given, PSFCube):
        return given
    if isinstance(given, list | tuple) and given and all(isinstance(one, PSF) for one in given):
        return PSFCube.of(given, name)
    if not is_cube(given):
        return None
    cube = as_cube(given, name)
    samples, scale = cube.load().blanked, cube.template.pixel_scale
    return PSFCube(
        name,
        samples,
        lambda plane: PSF(samples[plane], pixel_scale=scale, name=f'plane {plane} of {name}'),
    )


def read_psf_cube(path: PathLike, **options: Any) -> PSFCube | None:
    """Return a file's plain cube of PSFs, or None if it has none; `read_psf` takes the options."""
    samples = None if 'plane' in options else read_planes(path, options.get('hdu'))
    if samples is None:
        return None
    return PSFCube(Path(path).name, samples, partial(read_psf, path, **options), path)


def in_plane(psf: PSF, plane: int, n_planes: int) -> PSF:
    """Return a copy of a PSF that knows its place in a cube."""
    placed = copy.copy(psf)
    placed.plane, placed.n_planes = plane, n_planes
    return placed


def nodes_of(psfs: Sequence[Any]) -> Nodes | None:
    """Return the planes of PSFs that belong to one cube and are in its order, else None."""
    if not psfs or not all(isinstance(psf, PSF) and psf.plane is not None for psf in psfs):
        return None
    planes, lengths = tuple(psf.plane for psf in psfs), {psf.n_planes for psf in psfs}
    return Nodes(planes, *lengths) if len(lengths) == 1 and (np.diff(planes) > 0).all() else None
