"""``dkomatch subtract``: two FITS images in, their difference out."""

import argparse

from dkomatch.cli.image_options import IMAGE_HELP, add_image_options, image_options
from dkomatch.workflows.subtract import subtract_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument('image1', metavar='A', help=IMAGE_HELP)
    parser.add_argument('image2', metavar='B', help='the image to subtract from it')
    parser.add_argument(
        '--output', required=True, metavar='FILE', help="where to write A minus B, in A's units"
    )
    parser.add_argument(
        '--scale', type=float, metavar='FACTOR', help='the factor on B (default: from the stars)'
    )
    parser.add_argument(
        '--sky',
        type=float,
        metavar='LEVEL',
        help='the level to take from the difference (default: its median)',
    )
    parser.add_argument(
        '--whiten', action='store_true', help='make the noise of the pixels independent'
    )
    add_image_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Write the difference, and print the flux scale and what is left of the stars."""
    result = subtract_files(
        arguments.image1,
        arguments.image2,
        arguments.output,
        scale=arguments.scale,
        sky=arguments.sky,
        whiten=arguments.whiten,
        **image_options(arguments),
    )
    print(result.summary())
    print(f'Wrote {arguments.output}: the difference, its variance, its mask and its PSF.')
