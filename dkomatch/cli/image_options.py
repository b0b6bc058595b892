"""The options that ``match`` and ``subtract`` share."""

import argparse
from typing import Any

from dkomatch.cli import options
from dkomatch.cli.psf_options import LEFT_OUT, add_psf_options, psfs_of_images, read_psf_fields

IMAGE_HELP = "a FITS image; choose an HDU as in 'file.fits[SCI,2]'"

#: The options that are passed on as they are parsed.
_PLAIN = (
    'method',
    'tolerance',
    'max_negative_weight',
    'target',
    'kernels',
    'align',
    'refine',
    'stamp_size',
    'stars',
    'mask',
    'saturation',
    'gain',
    'weights',
    'max_lost_weight',
    'bad_bits',
    'data_hdu',
    'noise_hdu',
    'noise_type',
    'mask_hdu',
    'overwrite',
)


def add_image_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say how images are read and matched."""
    options.add_overwrite_option(parser)
    options.add_method_options(parser)
    options.add_negative_weight_option(parser)
    options.add_target_option(parser)
    parser.add_argument('--kernels', metavar='FILE', help='apply saved kernels, in place of a fit')
    parser.add_argument(
        '--align', action='store_true', help='put the other images on the pixels of the first'
    )
    _add_psf_choices(parser.add_argument_group('PSFs'))
    _add_pixel_options(
        parser.add_argument_group(
            'bad pixels and noise',
            'Where there is a value for each image, give them in order, with '
            f'{LEFT_OUT} for an image that needs none.',
        )
    )
    _add_hdu_options(
        parser.add_argument_group(
            'HDUs',
            "These overrule a file's conventions. Give one value for all files, or one for each, "
            'with auto for a file that needs none. An HDU is written as 2, ERR or ERR,2.',
        )
    )
    add_psf_options(parser)


def image_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return those options as arguments of `match_files` or `subtract_files`."""
    read = read_psf_fields if arguments.grid else psfs_of_images
    given = {name: getattr(arguments, name) for name in _PLAIN}
    return {name: value for name, value in given.items() if value is not None} | {
        'psfs': read(arguments.psf, arguments) or None,
        'grid': arguments.grid and tuple(arguments.grid),
    }


def _add_psf_choices(group: Any) -> None:
    group.add_argument(
        '--psf',
        nargs='+',
        metavar='PSF',
        help='the PSF of each image: a file, gaussian:FWHM, moffat:FWHM[:BETA] or stars (default)',
    )
    group.add_argument(
        '--refine',
        action=argparse.BooleanOptionalAction,
        help='fit the PSFs to the pixels (default: those from the stars, where that helps)',
    )
    grid = group.add_mutually_exclusive_group()
    grid.add_argument(
        '--grid',
        nargs=2,
        type=options.positive_integer,
        metavar=('NX', 'NY'),
        help='fit kernels in this many cells (default: as the variation of the PSFs calls for)',
    )
    grid.add_argument(
        '--no-grid',
        dest='grid',
        action='store_const',
        const=False,
        help='use one kernel for each image',
    )
    group.add_argument(
        '--stamp-size',
        type=options.positive_integer,
        metavar='PIXELS',
        help='the odd side of a PSF from the stars (default: about 8 FWHM)',
    )
    group.add_argument(
        '--stars',
        metavar='TABLE',
        help='the stars to use, with the columns x and y (0-based), X_IMAGE and Y_IMAGE, or ra '
        'and dec',
    )


def _add_pixel_options(group: Any) -> None:
    group.add_argument(
        '--weights', nargs='+', type=_file, metavar='FILE', help='the weight map of each image'
    )
    group.add_argument(
        '--mask',
        nargs='+',
        type=_file,
        metavar='FILE',
        help='non-zero at bad pixels; one for all images, or one for each',
    )
    group.add_argument(
        '--saturation',
        nargs='+',
        type=_number,
        metavar='LEVEL',
        help='the pixel value at which the detector saturates, or inf; one for all images, or one '
        'for each (default: from the header or the data)',
    )
    group.add_argument(
        '--gain',
        nargs='+',
        type=_number,
        metavar='GAIN',
        help='electrons per data unit; one for all images, or one for each (default: GAIN)',
    )
    group.add_argument(
        '--bad-bits',
        type=int,
        metavar='SUM',
        help="the bits of a DQ or MASK extension that mark bad pixels (default: the observatory's)",
    )
    group.add_argument(
        '--max-lost-weight',
        type=float,
        metavar='FRACTION',
        help='also flag pixels that lost more than this fraction of their kernel to bad pixels',
    )


def _add_hdu_options(group: Any) -> None:
    for role, text in (
        ('data', 'the image'),
        ('noise', 'its noise map, or none'),
        ('mask', 'its flags, or none'),
    ):
        group.add_argument(f'--{role}-hdu', nargs='+', metavar='HDU', help=text)
    group.add_argument(
        '--noise-type',
        nargs='+',
        choices=('stddev', 'variance', 'ivar', 'weight', 'auto'),
        metavar='TYPE',
        help='what the noise HDU or the file of --weights holds: %(choices)s',
    )


def _file(text: str) -> str | None:
    return None if text == LEFT_OUT else text


def _number(text: str) -> float | None:
    try:
        return None if text == LEFT_OUT else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f'must be a number or {LEFT_OUT}, not {text!r}') from None
