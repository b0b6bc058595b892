"""Applying a kernel to an image of any type."""

from typing import Any

from dkomatch.core.config import check_limit
from dkomatch.core.containers import is_lazy, rewrap, unwrap
from dkomatch.core.grid import KernelGrid
from dkomatch.core.types import FloatArray
from dkomatch.imaging.convolve import check_lost_weight, convolve
from dkomatch.imaging.kernels import as_grid, changes_nothing, check_frame
from dkomatch.imaging.lazy import convolve_lazily


def apply_kernel(
    image: Any,
    kernel: FloatArray | KernelGrid,
    *,
    name: str,
    max_lost_weight: float | None = None,
    area_ratio: float = 1.0,
) -> Any:
    """Convolve an image."""
    check_lost_weight(max_lost_weight)
    pixels = unwrap(image, name)
    check_frame(kernel, pixels.data.shape, name)
    lazy = is_lazy(pixels.data)
    if not lazy:
        check_limit('max_image_pixels', pixels.data.size, name)
    convolved = (convolve_lazily if lazy else convolve)(
        pixels.data,
        kernel,
        mask=pixels.mask,
        variance=pixels.variance,
        max_lost_weight=max_lost_weight,
    )
    return rewrap(image, *convolved)
