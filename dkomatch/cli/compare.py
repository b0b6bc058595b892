"""``dkomatch compare``: the table and the figures of every method on one pair of PSFs."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dkomatch.cli.options import METHODS, add_overwrite_option
from dkomatch.cli.psf_options import add_psf_options, parse_scale, read_psfs

_TABLE = 'table.ecsv'
_LOSS = 'loss.png'
#: Each file, and the function of `dkomatch.plots` that draws it from all the matchers.
_FIGURES = {
    'methods.png': 'plot_comparison',
    'residual_profiles.png': 'plot_residual_profiles',
    'growth_curves.png': 'plot_growth_curves',
    'tradeoff.png': 'plot_tradeoff',
}
_PRINTED = ('method', 'mismatch', 'broadening', 'rms', 'mae', 'delta_ee', 'negative_weight', 'time')


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument(
        'psfs',
        nargs=2,
        metavar='PSF',
        help="a file, 'file.fits[HDU]', gaussian:FWHM or moffat:FWHM[:BETA]",
    )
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
        choices=METHODS,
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
    from dkomatch.io.fits_files import split_hdu
    from dkomatch.io.outputs import check_outputs
    from dkomatch.matchers.compare import compare
    from dkomatch.psf.prepare import describe_sampling

    folder, inputs = arguments.output_dir, [split_hdu(spec)[0] for spec in arguments.psfs]
    # Only the dual-kernel method has a loss to draw, and it may fail or be left out.
    with_loss, without_loss = (
        check_outputs([folder / name for name in names], inputs, overwrite=arguments.overwrite)
        for names in ([*_FIGURES, _LOSS, _TABLE], [*_FIGURES, _TABLE])
    )
    psf1, psf2 = read_psfs(arguments.psfs, arguments, 'Each PSF')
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
    _write(table, matchers, with_loss if 'dko' in matchers else without_loss)
    if 'dko' not in matchers:
        # An earlier run's would pass for this pair's.
        (folder / _LOSS).unlink(missing_ok=True)
    print(f'The whole table and the figures are in {folder}')


def _print_table(table: Any) -> None:
    failed = table['error'] != ''
    if not failed.all():
        print('\n'.join(table[~failed][_PRINTED].pformat(max_lines=-1, max_width=-1)))
        print('\nLess is better. Any extra blur lowers the mismatch: read it with the broadening.')
    for row in table[failed]:
        print(f'{row["method"]} failed. {row["error"]}')


def _write(
    table: Any, matchers: Mapping[str, Any], outputs: Sequence[Path], dpi: int = 200
) -> None:
    from matplotlib.figure import Figure

    from dkomatch import plots
    from dkomatch.io.outputs import write_together

    with write_together(outputs) as staged:
        temporary = {path.name: staged[path] for path in outputs}
        for name, plot in _FIGURES.items():
            getattr(plots, plot)(matchers, figure=Figure()).savefig(temporary[name], dpi=dpi)
        if _LOSS in temporary:
            plots.plot_loss(matchers['dko'], figure=Figure()).savefig(temporary[_LOSS], dpi=dpi)
        table.write(temporary[_TABLE], format='ascii.ecsv', overwrite=True)
