"""``dkomatch compare``: the table and the figures of every method on one pair of PSFs."""

import argparse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from astropy.table import Table

from dkomatch import plots
from dkomatch.cli.options import add_overwrite_option
from dkomatch.cli.psf_options import add_psf_options, parse_scale, read_psfs
from dkomatch.io.fits_files import split_hdu
from dkomatch.io.outputs import atomic_output, check_outputs
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.matchers.compare import compare
from dkomatch.matchers.registry import matcher_names
from dkomatch.psf.prepare import describe_sampling

_TABLE = 'table.ecsv'
_LOSS = 'loss.png'
_FIGURES = {
    'methods.png': plots.plot_comparison,
    'residual_profiles.png': plots.plot_residual_profiles,
    'growth_curves.png': plots.plot_growth_curves,
    'tradeoff.png': plots.plot_tradeoff,
}
_PRINTED = ('method', 'mismatch', 'broadening', 'rms', 'mae', 'delta_ee', 'negative_weight', 'time')
_DOTS_PER_INCH = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument('psfs', nargs=2, metavar='PSF', help="a PSF file, or 'file.fits[HDU]'")
    parser.add_argument(
        '--output-dir',
        type=Path,
        default=Path('comparison'),
        metavar='FOLDER',
        help='where the table and the figures go (default: %(default)s)',
    )
    parser.add_argument(
        '--methods',
        nargs='+',
        choices=matcher_names(),
        metavar='NAME',
        help='the methods to compare (default: all of %(choices)s)',
    )
    parser.add_argument(
        '--pixel-scale',
        type=parse_scale,
        metavar='ARCSEC',
        help="the images' pixel scale (default: the coarsest that a PSF file states)",
    )
    add_overwrite_option(parser)
    add_psf_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Compare the methods, print the table, and save it with the figures."""
    folder = arguments.output_dir
    check_outputs(
        [folder / name for name in (_TABLE, _LOSS, *_FIGURES)],
        [split_hdu(spec)[0] for spec in arguments.psfs],
        overwrite=arguments.overwrite,
    )
    psf1, psf2 = read_psfs(arguments.psfs, arguments)
    table, matchers = compare(
        psf1,
        psf2,
        methods=arguments.methods,
        pixel_scale=arguments.pixel_scale,
        return_matchers=True,
    )
    _print_table(table)
    if not matchers:
        raise ValueError('Every method failed, for the reasons above, so nothing was written.')
    scale = next(iter(matchers.values())).pixel_scale_
    for psf in (psf1, psf2):
        if notes := [*psf.notes, *describe_sampling(psf, scale)]:
            print(f'{psf.name}:', *notes)
    with atomic_output(folder / _TABLE) as temporary:
        table.write(temporary, format='ascii.ecsv')
    _save_figures(matchers, folder)
    print(f'The whole table and the figures are in {folder}')


def _print_table(table: Table) -> None:
    failed = table['error'] != ''
    if not failed.all():
        print('\n'.join(table[~failed][_PRINTED].pformat(max_lines=-1, max_width=-1)))
        print('\nLess is better. Any extra blur lowers the mismatch: read it with the broadening.')
    for row in table[failed]:
        print(f'{row["method"]} failed. {row["error"]}')


def _save_figures(matchers: Mapping[str, BasePSFMatcher], folder: Path) -> None:
    for name, plot in _FIGURES.items():
        _save(plot, matchers, folder / name)
    if 'dko' in matchers:
        _save(plots.plot_loss, matchers['dko'], folder / _LOSS)
    else:
        # An earlier run's would pass for this pair's.
        (folder / _LOSS).unlink(missing_ok=True)


def _save(plot: Callable[..., Any], subject: Any, path: Path) -> None:
    from matplotlib.figure import Figure

    with atomic_output(path) as temporary:
        plot(subject, figure=Figure()).savefig(temporary, dpi=_DOTS_PER_INCH)
