"""``dkomatch match``: FITS images in, PSF-matched FITS images out."""

import argparse
from typing import TYPE_CHECKING

from dkomatch.cli.image_options import IMAGE_HELP, add_image_options, image_options

if TYPE_CHECKING:
    from dkomatch.workflows.match import MatchResult


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument('images', nargs='+', metavar='IMAGE', help=IMAGE_HELP)
    parser.add_argument(
        '--output-dir',
        required=True,
        metavar='FOLDER',
        help='where to write <stem>_matched.fits, kernels.fits and report.png',
    )
    add_image_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Match the images, and print how well that went."""
    from dkomatch.workflows.match import match_files

    print_result(match_files(arguments.images, arguments.output_dir, **image_options(arguments)))


def print_result(result: 'MatchResult') -> None:
    """Print the summary of a match, and where its files are."""
    from dkomatch.workflows.match import KERNELS_NAME, REPORT_NAME

    print(result.summary())
    names = ', '.join(path.name for path in result.paths)
    print(f'{result.paths[0].parent} now holds {names}, {KERNELS_NAME} and {REPORT_NAME}.')
