"""``dkomatch kernels``: PSF files in, kernels out."""

import argparse
from typing import Any

from dkomatch.cli import options
from dkomatch.cli.psf_options import add_psf_options, parse_scale, read_psfs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument(
        'psfs',
        nargs='+',
        metavar='PSF',
        help='for each image, a file, gaussian:FWHM or moffat:FWHM[:BETA]',
    )
    parser.add_argument(
        '--output', default='kernels.fits', metavar='FILE', help='default: kernels.fits'
    )
    options.add_overwrite_option(parser)
    options.add_method_options(parser)
    options.add_target_option(parser)
    options.add_negative_weight_option(parser)
    parser.add_argument(
        '--pixel-scale',
        type=parse_scale,
        metavar='ARCSEC',
        help="that of the images and the kernels (default: the coarsest detector's)",
    )
    parser.add_argument(
        '--angles',
        type=float,
        nargs='+',
        metavar='DEG',
        help='rotate each PSF first, from +x towards +y',
    )
    _add_pypher_options(parser)
    add_psf_options(parser)


def _add_pypher_options(parser: argparse.ArgumentParser) -> None:
    """Add PyPHER's options, in its own spelling."""
    group = parser.add_argument_group("PyPHER's options", 'The PSFs are the source and the target.')
    group.add_argument(
        '--single-kernel',
        action='store_true',
        help='write only the kernel from source to target, in the primary HDU',
    )
    for role in ('source', 'target'):
        group.add_argument(
            f'-{role[0]}', f'--angle_{role}', type=float, metavar='DEG', help=f'rotate the {role}'
        )
    group.add_argument(
        '-r',
        '--reg_fact',
        type=float,
        metavar='R',
        help="the regularization; implies --method pypher (default: PyPHER's, 1e-4)",
    )


def run(arguments: argparse.Namespace) -> None:
    """Write the kernels, and print what was assumed and how well they match."""
    from dkomatch.psf.prepare import describe_sampling
    from dkomatch.workflows.kernels import write_kernels

    matcher, angles = _matcher(arguments), _angles(arguments)
    psfs = read_psfs(arguments.psfs, arguments, 'Each PSF')
    matcher = write_kernels(
        psfs,
        arguments.output,
        method=matcher,
        target=options.parse_target(arguments.target),
        pixel_scale=arguments.pixel_scale,
        angles=angles,
        single_kernel=arguments.single_kernel,
        overwrite=arguments.overwrite,
    )
    for psf in psfs:
        if notes := [*psf.notes, *describe_sampling(psf, matcher.pixel_scale_)]:
            print(f'{psf.name}:', *notes)
    print(matcher.summary())
    scale = '' if matcher.pixel_scale_ is None else f', for pixels of {matcher.pixel_scale_:.5g}'
    print(f'Wrote {arguments.output}{scale}.')


def _matcher(arguments: argparse.Namespace) -> Any:
    """Make the matcher that ``--method`` and its settings describe."""
    from dkomatch.workflows.kernels import PYPHER_REGULARIZATION
    from dkomatch.workflows.methods import make_matcher

    method, regularization = arguments.method, arguments.reg_fact
    settings = arguments.tolerance, arguments.max_negative_weight
    if method == 'pypher' and regularization is None:
        regularization = PYPHER_REGULARIZATION
    if regularization is None:
        return make_matcher(method, *settings)
    matcher = make_matcher(method or 'pypher', *settings)
    if 'regularization' not in matcher.get_params():
        raise ValueError(
            f'--method {method} has no regularization to set to {regularization:g}. Leave out '
            '--reg_fact, or use --method pypher.'
        )
    return matcher.set_params(regularization=regularization)


def _angles(arguments: argparse.Namespace) -> Any:
    """Return the angles, from our option or from PyPHER's two."""
    pair = (arguments.angle_source, arguments.angle_target)
    if pair == (None, None):
        return arguments.angles
    if arguments.angles is not None or len(arguments.psfs) != 2:
        raise ValueError(
            '--angle_source and --angle_target are for exactly two PSF files, and in place of '
            '--angles. Give --angles alone, with one angle for each file.'
        )
    return [angle or 0.0 for angle in pair]
