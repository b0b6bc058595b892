"""What resampling does to a small stamp: to a PSF, and to the noise."""

import numpy as np
from scipy import fft, ndimage

from dkomatch.core.stamps import convolve_full, identity, kernel_of_spectrum, odd_above, offsets
from dkomatch.core.types import FloatArray, Shape

#: A quintic spline changes the width of a star of 2.5 px FWHM by under 0.5%.
SPLINE_ORDER = 5

# New pixels that are wider than the old ones by this factor would skip flux if sampled at a point.
_WIDER = 1.05
_POINTS_PER_PIXEL = 16
# The response of the spline to one pixel is below 1% outside this width, in old pixels.
_RESPONSE_WIDTH = 13


def footprint(jacobian: FloatArray) -> FloatArray:
    """Return the kernel that averages the old pixels over one new pixel, if that is wider."""
    reach = np.linalg.norm(jacobian, 2)
    if reach < _WIDER:
        return identity()
    count = int(_POINTS_PER_PIXEL * reach)
    x, y = _source_offsets(jacobian / count, (count, count))
    size = odd_above(np.abs(jacobian).sum(axis=1).max())
    edges = np.arange(size + 1) - size / 2
    shares = np.histogram2d(y.ravel(), x.ravel(), [edges, edges])[0]
    # Points on the border of a pixel must not favour one side.
    return (shares + shares[::-1, ::-1]) / (2 * count**2)


def resample_psf(psf: FloatArray, jacobian: FloatArray) -> FloatArray:
    """Return the PSF of a resampled image, from that of the original."""
    smooth = convolve_full(psf, footprint(jacobian))
    width, height = np.abs(np.linalg.inv(jacobian)) @ (np.array(smooth.shape[::-1]) - 1)
    new = _interpolate(smooth, jacobian, (odd_above(height), odd_above(width)), np.zeros(2))
    return new / new.sum()


def resample_noise(kernel: FloatArray, jacobian: FloatArray, positions: FloatArray) -> FloatArray:
    """
    Return the noise kernel of a resampled frame, from that of the original.

    ``positions`` are where some old pixels lie among the new ones, since the spline smooths most
    half-way between pixels.
    """
    impulse = convolve_full(kernel, footprint(jacobian))
    stretch = np.linalg.norm(np.linalg.inv(jacobian), 2)
    shape = (odd_above((_RESPONSE_WIDTH + len(impulse)) * stretch),) * 2
    centres = (positions.round() - positions) @ jacobian.T
    responses = [_interpolate(impulse, jacobian, shape, centre) for centre in centres]
    return kernel_of_spectrum(np.mean(np.abs(fft.fft2(responses)) ** 2, axis=0))


def _interpolate(
    stamp: FloatArray, jacobian: FloatArray, shape: Shape, centre: FloatArray
) -> FloatArray:
    """Sample a stamp on new pixels, whose middle one lies at ``centre`` from the stamp's."""
    x, y = _source_offsets(jacobian, shape)
    rows, columns = y + centre[1] + stamp.shape[0] // 2, x + centre[0] + stamp.shape[1] // 2
    return ndimage.map_coordinates(stamp, [rows, columns], order=SPLINE_ORDER, mode='grid-constant')


def _source_offsets(jacobian: FloatArray, shape: Shape) -> FloatArray:
    return np.tensordot(jacobian, np.broadcast_arrays(*offsets(shape)), 1)
