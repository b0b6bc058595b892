"""Limits on size, and the thread count."""

import os

from astropy.config import ConfigItem, ConfigNamespace


class Conf(ConfigNamespace):
    """Limits and the thread count. Assign to ``dkomatch.conf``, or use its ``set_temp``."""

    max_psf_file_size = ConfigItem(8193, 'Longest side of a PSF in a file, in pixels.')
    max_stamp_size = ConfigItem(2049, 'Longest side of a stamp or kernel in a fit, in pixels.')
    max_least_squares_size = ConfigItem(
        65, 'Longest side of a kernel of the two least-squares methods, in pixels.'
    )
    max_image_pixels = ConfigItem(2**31, 'Most pixels in an image that is read whole.')
    max_grid_cells = ConfigItem(10_000, 'Most cells in a grid of PSFs or kernels.')
    max_cube_planes = ConfigItem(1_000_000, 'Most planes in a cube.')
    max_chips = ConfigItem(4096, 'Most chips in a file.')
    n_threads = ConfigItem(0, 'Threads for fits and convolutions; 0 takes every available core.')


conf = Conf()


class LimitError(ValueError):
    """An input is past a limit that the user can raise."""


def check_limit(limit: str, value: int, subject: str) -> None:
    """Refuse ``value`` if it is past the item of `conf` called ``limit``."""
    allowed = getattr(conf, limit)
    if value > allowed:
        counted = limit.rpartition('_')[2]
        unit = 'px a side' if counted == 'size' else counted
        raise LimitError(
            f'{subject} has {value} {unit}, past the limit of {allowed}. If that is meant, raise '
            f'dkomatch.conf.{limit} (on the command line: --limit {limit}={value}).'
        )


def thread_count() -> int:
    """Return the number of threads that a job may use."""
    if conf.n_threads > 0:
        return conf.n_threads
    if hasattr(os, 'sched_getaffinity'):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
