"""``dkomatch subtract``: two FITS images in, their difference out."""

import argparse

from dkomatch.cli.image_options import IMAGE_HELP, add_image_options, image_options

_OWN_OPTIONS = ('scale', 'sky', 'whiten', 'score', 'report')


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument('image1', metavar='A', help=IMAGE_HELP)
    parser.add_argument('image2', metavar='B', help='the image to subtract from it')
    parser.add_argument(
        '--output', required=True, metavar='FILE', help="where to write A minus B, in A's units"
    )
    parser.add_argument(
        '--report', metavar='FILE', help='also draw the inputs, the difference and the verdict'
    )
    parser.add_argument(
        '--scale', type=float, metavar='FACTOR', help='the factor on B (default: from the stars)'
    )
    parser.add_argument(
        '--sky',
        type=_sky,
        metavar='SKY',
        help='what to take from the difference: a number, or a fitted level, plane or surface '
        '(default: the simplest that describes the sky)',
    )
    parser.add_argument(
        '--whiten', action='store_true', help='make the noise of the pixels independent'
    )
    parser.add_argument(
        '--score',
        action='store_true',
        help="add a point source's flux at each pixel, its error, and their ratio",
    )
    add_image_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Write the difference, and print the verdict, the flux scale, the sky and the noise."""
    from dkomatch.workflows.subtract import subtract_files

    options = {name: getattr(arguments, name) for name in _OWN_OPTIONS} | image_options(arguments)
    print(subtract_files(arguments.image1, arguments.image2, arguments.output, **options).summary())
    last = ', its PSF and its score' if arguments.score else ' and its PSF'
    print(f'Wrote {arguments.output}: the difference, its variance, its mask{last}.')
    if arguments.report:
        print(f'Wrote the report {arguments.report}.')


def _sky(text: str) -> float | str:
    if text in ('level', 'plane', 'surface'):
        return text
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f'must be a number, level, plane or surface, not {text!r}'
        ) from None
