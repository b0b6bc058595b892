"""The options that ``match`` and ``subtract`` share."""

import argparse
from typing import Any

from dkomatch.cli import options
from dkomatch.cli.psf_options import add_psf_options, read_psf_fields, read_psfs

IMAGE_HELP = "a FITS image; choose an HDU as in 'file.fits[SCI,2]'"

_NO_FILE = '-'


def add_image_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say how images are read and matched."""
    options.add_overwrite_option(parser)
    options.add_method_options(parser)
    parser.add_argument(
        '--psf', nargs='+', metavar='FILE', help='the PSF of each image (default: from its stars)'
    )
    options.add_target_option(parser)
    parser.add_argument(
        '--grid',
        nargs=2,
        type=options.positive_integer,
        metavar=('NX', 'NY'),
        help='fit kernels in this many cells, for PSFs that vary over the field',
    )
    parser.add_argument('--kernels', metavar='FILE', help='apply saved kernels, in place of a fit')
    parser.add_argument(
        '--align', action='store_true', help='put the other images on the pixels of the first'
    )
    group = parser.add_argument_group('bad pixels and noise')
    group.add_argument(
        '--weights',
        nargs='+',
        metavar='FILE',
        help=f'the weight map of each image, or {_NO_FILE} for an image without one',
    )
    group.add_argument(
        '--bad-bits',
        type=int,
        metavar='SUM',
        help='the bits of a DQ or MASK extension that mark bad pixels (default: all; JWST: 1)',
    )
    group.add_argument(
        '--max-lost-weight',
        type=float,
        metavar='SHARE',
        help='also flag pixels that lost more than this share of their kernel to bad pixels',
    )
    add_psf_options(parser)


def image_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return those options as arguments of `match_files` or `subtract_files`."""
    plain = ('method', 'tolerance', 'kernels', 'align', 'max_lost_weight', 'bad_bits', 'overwrite')
    read = read_psf_fields if arguments.grid else read_psfs
    weights = [None if path == _NO_FILE else path for path in arguments.weights or ()]
    return {name: getattr(arguments, name) for name in plain} | {
        'psfs': read(arguments.psf, arguments) or None,
        'target': options.parse_target(arguments.target),
        'grid': arguments.grid and tuple(arguments.grid),
        'weights': weights or None,
    }
