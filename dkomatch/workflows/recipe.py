"""How a set of images is to be matched."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dkomatch.convolution.convolve import check_lost_weight
from dkomatch.core.grid import check_grid
from dkomatch.core.settings import check_one_each
from dkomatch.core.types import PathLike, is_path
from dkomatch.io.fits_files import split_hdu
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.psf.field import PSFField
from dkomatch.workflows.methods import make_matcher

_FIT_OPTIONS = ('method', 'tolerance', 'psfs', 'target', 'grid')


@dataclass(frozen=True, kw_only=True, eq=False)
class Recipe:
    """The options that matching and subtraction share, as `match_files` describes them."""

    method: str | BasePSFMatcher | None = None
    tolerance: float | None = None
    psfs: Sequence[Any] | None = None
    target: Any = None
    grid: tuple[int, int] | None = None
    kernels: PathLike | BasePSFMatcher | None = None
    align: bool = False
    max_lost_weight: float | None = None

    def check(self, count: int) -> None:
        """Refuse options that contradict each other or the number of images, before any work."""
        check_lost_weight(self.max_lost_weight)
        if self.kernels is not None:
            given = [name for name in _FIT_OPTIONS if getattr(self, name) is not None]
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
        if self.grid is not None:
            check_grid(self.grid)
        # Numbers stand in for the PSFs, so that the method can say whether it takes so many.
        matcher = make_matcher(self.method, self.tolerance)
        matcher._gather(0, 1 if count > 1 else None, range(2, count), self.target)

    def input_paths(self) -> list[Path]:
        """Return the files that the options read."""
        given = [*(() if self.psfs is None else self.psfs), self.target, self.kernels]
        given = [one.at(0, 0) if isinstance(one, PSFField) else one for one in given]
        paths = [one if is_path(one) else getattr(one, '_path', None) for one in given]
        return [split_hdu(path)[0].expanduser() for path in paths if path is not None]
