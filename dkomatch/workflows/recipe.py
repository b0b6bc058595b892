"""How a set of images is to be matched."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dkomatch.convolution.convolve import check_lost_weight
from dkomatch.core.grid import check_grid
from dkomatch.core.settings import check_number, check_odd_size, check_one_each
from dkomatch.core.types import PathLike, is_path
from dkomatch.image.image import Image
from dkomatch.io.fits_files import split_hdu
from dkomatch.io.masks import with_mask
from dkomatch.matchers.base import BasePSFMatcher, check_fit_arguments
from dkomatch.psf.field import PSFField
from dkomatch.psf.model import PSF, provenance
from dkomatch.psf.planes import PSFCube
from dkomatch.psf.specification import ROUND, STARS, is_keyword, is_profile, parse_psf
from dkomatch.workflows.methods import make_matcher

_FIT_OPTIONS = (
    'method',
    'tolerance',
    'max_negative_weight',
    'psfs',
    'target',
    'grid',
    'refine',
    'stamp_size',
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Recipe:
    """The options that matching and subtraction share, as `match_files` describes them."""

    method: str | BasePSFMatcher | None = None
    tolerance: float | None = None
    max_negative_weight: float | None = None
    psfs: Sequence[Any] | None = None
    target: Any = None
    #: None lets the data choose, and False forbids a grid.
    grid: tuple[int, int] | Literal[False] | None = None
    refine: bool | None = None
    stamp_size: int | None = None
    stars: Any = None
    kernels: PathLike | BasePSFMatcher | None = None
    align: bool = False
    max_lost_weight: float | None = None
    mask: Any = None
    saturation: float | Sequence[float | None] | None = None
    gain: float | Sequence[float | None] | None = None

    @property
    def given_grid(self) -> tuple[int, int] | None:
        """The ``(nx, ny)`` that the user asked for, if any."""
        return None if self.grid is None or self.grid is False else check_grid(self.grid)

    def new_matcher(self) -> BasePSFMatcher:
        """Return the unfitted matcher for single PSFs."""
        return make_matcher(self.method, self.tolerance, self.max_negative_weight)

    def parsed_psfs(self, count: int) -> list[Any]:
        """Return `STARS`, a file or an object for each of ``count`` images."""
        given = [STARS] * count if self.psfs is None else self.psfs
        return [parse_psf(psf, 'psfs (--psf)', STARS) for psf in given]

    def parsed_target(self) -> Any:
        """Return None, `ROUND`, a file or an object."""
        return parse_psf(self.target, 'target (--target)', ROUND)

    def check(self, count: int) -> None:
        """Refuse options that contradict each other or the number of images, before any work."""
        check_lost_weight(self.max_lost_weight)
        self._overrides(count)
        if self.refine is not None and not isinstance(self.refine, bool | np.bool_):
            raise TypeError(f'refine must be True, False or None, but is {self.refine!r}.')
        if self.kernels is not None:
            values = {name: getattr(self, name) for name in _FIT_OPTIONS}
            given = [name for name, one in values.items() if one is not None and one is not False]
            if given:
                raise ValueError(
                    f'kernels (--kernels) are fitted already, so {" and ".join(given)} would have '
                    'no effect. Give one or the other.'
                )
            return
        if count + (self.target is not None) < 2:
            raise ValueError(
                f'A match needs two images or more, or one and a target (--target), not {count}.'
            )
        if self.psfs is not None:
            check_one_each('psfs (--psf)', self.psfs, count)
        if self.stamp_size is not None:
            check_odd_size('stamp_size (--stamp-size)', self.stamp_size)
        _ = self.given_grid, self.parsed_psfs(count), self.parsed_target()
        check_fit_arguments(self.new_matcher(), count, self.target)

    def apply_to(self, images: Sequence[Image]) -> list[Image]:
        """Return the images with the mask, the saturation level and the gain that were given."""
        applied = []
        for image, (mask, saturation, gain) in zip(
            images, self._overrides(len(images)), strict=True
        ):
            image = image if mask is None else with_mask(image, mask)
            image = image if saturation is None else replace(image, saturation=saturation)
            applied.append(image if gain is None else replace(image, gain=gain))
        return applied

    def input_paths(self) -> list[Path]:
        """Return the files that the options read."""
        psfs = [] if self.psfs is None else [p for p in self.psfs if not is_keyword(p, STARS)]
        psfs += [] if is_keyword(self.target, ROUND) else [self.target]
        masks = self.mask if isinstance(self.mask, list | tuple) else [self.mask]
        given = [*(psf for psf in psfs if not is_profile(psf)), *masks, self.kernels, self.stars]
        given = [one.at(0, 0) if isinstance(one, PSFField) else one for one in given]
        given = [one.path if isinstance(one, PSFCube) else one for one in given]
        paths = [provenance(one).path if isinstance(one, PSF) else one for one in given]
        return [split_hdu(path)[0].expanduser() for path in paths if is_path(path)]

    def _overrides(self, count: int) -> list[tuple[Any, float | None, float | None]]:
        """Return the mask, the saturation level and the gain of each image, or None for each."""
        masks, levels, gains = (
            _for_each(name, getattr(self, name), count) for name in ('mask', 'saturation', 'gain')
        )
        for level, gain in zip(levels, gains, strict=True):
            if level is not None and level != math.inf:
                check_number('saturation (--saturation)', level)
            if gain is not None:
                check_number('gain (--gain)', gain)
        return list(zip(masks, levels, gains, strict=True))


def _for_each(name: str, value: Any, count: int) -> list[Any]:
    """Return an option that has one value for all images, or one for each, as a list."""
    is_vector = isinstance(value, np.ndarray) and value.ndim == 1
    values = list(value) if isinstance(value, list | tuple) or is_vector else [value]
    if len(values) not in (1, count):
        raise ValueError(
            f'{name} (--{name}) takes one value, or one for each of the {count} images, but has '
            f'{len(values)}.'
        )
    return values * (count // len(values))
