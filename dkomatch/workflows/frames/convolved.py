"""A frame convolved with its kernel, computed for the region that is read."""

from dataclasses import replace
from typing import TypeAlias

from dkomatch.core.grid import KernelGrid
from dkomatch.core.stamps import convolve_full, identity, is_identity
from dkomatch.core.types import FloatArray
from dkomatch.imaging.convolve import convolve, halo
from dkomatch.workflows.frames.disk import Region
from dkomatch.workflows.frames.frame import Frame, Patch, widen

Operator: TypeAlias = FloatArray | KernelGrid


def convolved(frame: Frame, operator: Operator, max_lost_weight: float | None = None) -> Frame:
    """Return the frame after convolution; its variance is that of single pixels."""
    is_white = is_identity(frame.noise_kernel)
    noise_operator = operator if is_white else compose(operator, frame.noise_kernel)
    margins = tuple(map(max, halo(operator), halo(noise_operator)))

    def read(region: Region) -> Patch:
        outer, inner = widen(region, margins, frame.shape)
        data, mask, variance = frame.read(outer)
        origin = outer[1].start, outer[0].start
        result = convolve(
            data,
            operator,
            mask=mask,
            variance=variance,
            max_lost_weight=max_lost_weight,
            origin=origin,
        )
        if variance is not None and not is_white:
            noise = convolve(data, noise_operator, mask=mask, variance=variance, origin=origin)
            result = result._replace(variance=noise.variance)
        return Patch(*result).cut(inner)

    return replace(frame, read=read, noise_kernel=identity())


def kernels_of(operator: Operator) -> FloatArray:
    """Return one kernel, or those of a grid on two leading axes."""
    return operator.kernels if isinstance(operator, KernelGrid) else operator


def compose(operator: Operator, kernels: FloatArray) -> Operator:
    """Return the operator followed by one more kernel, or by one for each node of its grid."""
    composed = convolve_full(kernels_of(operator), kernels)
    return replace(operator, kernels=composed) if isinstance(operator, KernelGrid) else composed
