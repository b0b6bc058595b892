"""``dkomatch demo``: the whole job on a synthetic pair."""

import argparse
from pathlib import Path

from dkomatch.cli import options
from dkomatch.cli.match import print_result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument(
        '--output-dir',
        default='dkomatch_demo',
        type=Path,
        metavar='FOLDER',
        help='where to write the pair and the results (default: dkomatch_demo)',
    )
    options.add_overwrite_option(parser)
    options.add_method_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Write the demo pair, and match it as ``dkomatch match`` does."""
    from dkomatch.datasets import make_demo_pair
    from dkomatch.io.outputs import check_outputs, write_together
    from dkomatch.workflows.match import match_files, output_paths

    folder = arguments.output_dir.expanduser()
    images = [folder / 'line.fits', folder / 'continuum.fits']
    check_outputs(output_paths(images, folder), overwrite=arguments.overwrite)
    with write_together(check_outputs(images, overwrite=arguments.overwrite)) as temporary:
        for path, image in zip(images, make_demo_pair(), strict=True):
            image.write(temporary[path])
    print(f'Matching {images[0]} and {images[1]}, whose stars are trailed in crossed directions.')
    settings = {name: getattr(arguments, name) for name in ('method', 'tolerance', 'overwrite')}
    print_result(match_files(images, folder, **settings))
