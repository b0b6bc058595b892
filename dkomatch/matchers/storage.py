"""Saving a fitted matcher as plain FITS, and reading it back. The manual describes the format."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits

from dkomatch._version import __version__
from dkomatch.core.config import check_limit
from dkomatch.core.errors import ignoring_warnings, locking_filters
from dkomatch.core.grid import check_grid
from dkomatch.core.nodes import Nodes
from dkomatch.core.quality import Quality
from dkomatch.core.stamps import stack
from dkomatch.core.tables import readable_table
from dkomatch.core.types import FloatArray, PathLike
from dkomatch.io.fits_files import open_fits, reading
from dkomatch.io.headers import header_text
from dkomatch.io.outputs import Outputs, atomic_output, check_outputs
from dkomatch.matchers.cells import Cell, CellGrid
from dkomatch.matchers.estimator import Estimator
from dkomatch.matchers.problem import Problem, Solution
from dkomatch.matchers.registry import is_method, matcher_class, method_name
from dkomatch.matchers.results import adopt, result_names, solution_of
from dkomatch.solvers.round_psf import RoundPSF

#: The newest version. A file states the oldest one whose readers would apply it correctly.
FORMAT_VERSION = 2

_QUALITY_KEYWORDS = {
    'mismatch': 'MISMATCH',
    'delta_ee': 'DELTA_EE',
    'broadening': 'BROADEN',
    'undershoot': 'UNDERSHT',
    'negative_weight': 'NEGWGT',
    'noise_gain': 'NOISGAIN',
    'rms': 'RMS',
    'mae': 'MAE',
    'noise_floor': 'NOISFLOR',
}
# The relative error that a stamp or its sum may have, after a tool has saved it as float32.
_ROUNDING = 1e-4


def write_matcher(matcher: Any, path: PathLike, *, overwrite: bool) -> None:
    """Write a fitted matcher."""
    output = check_outputs([path], overwrite=overwrite)
    primary = _primary_hdu(_version_needed(matcher))
    primary.header.extend(_summary_header(matcher))
    _write([primary, *_extensions(matcher)], output)


def write_chip_matchers(
    matchers: Mapping[str, Any], path: PathLike, *, overwrite: bool = False
) -> None:
    """Write the fitted matcher of each chip, by its label such as ``'SCI,2'``, into one file."""
    output = check_outputs([path], overwrite=overwrite)
    hdus = [_primary_hdu(FORMAT_VERSION)]
    hdus[0].header['NCHIPS'] = len(matchers), 'number of CHIP extensions'
    for number, (label, matcher) in enumerate(matchers.items(), 1):
        summary = fits.ImageHDU(header=_summary_header(matcher), name='CHIP')
        summary.header['CHIP'] = header_text(label)
        for hdu in (summary, *_extensions(matcher)):
            hdu.ver = number
            hdus.append(hdu)
    _write(hdus, output)


def write_single_kernel(matcher: Any, target_name: str, output: PathLike) -> None:
    """Write one kernel, with its scale in the CD matrix where PyPHER's users look for it."""
    hdu = fits.PrimaryHDU(matcher.kernel_arrays_[0])
    if matcher.pixel_scale_ is not None:
        degrees = matcher.pixel_scale_.to_value(units.deg)
        hdu.header.update(CD1_1=degrees, CD1_2=0.0, CD2_1=0.0, CD2_2=degrees)
    hdu.header['MISMATCH'] = matcher.quality_.mismatch, 'relative residual (L2 norm) of the PSFs'
    for line in (f'From {matcher.psf_names_[0]}', f'to {target_name}', f'by dkomatch {matcher!r}'):
        hdu.header.add_history(header_text(line))
    hdu.writeto(output, checksum=True, overwrite=True)


def read_matcher(path: PathLike, chip: str | None = None) -> Any:
    """
    Read a matcher that `BasePSFMatcher.write` or the command saved.

    The matcher is ready to `~BasePSFMatcher.transform`, and torch is not imported. A file that was
    damaged or edited is refused.

    Parameters
    ----------
    path : path-like
        The file, such as ``kernels.fits``.
    chip : str, optional
        Which chip's matcher to read, such as ``'SCI,2'``, if the file has those of several.

    Returns
    -------
    BasePSFMatcher
        A fitted matcher of the class that was saved.
    """
    with _open_saved(path) as readers:
        if chip not in readers:
            if None in readers:
                raise ValueError(f'{path} holds one matcher, for no particular chip. Omit chip.')
            raise ValueError(
                f'{path} holds the kernels of the chips {", ".join(map(repr, readers))}. Give '
                f'files of these chips, or choose one with read_matcher(path, chip=...)'
                + ('.' if chip is None else f', not {chip!r}.')
            )
        return readers[chip]()


def read_chip_matchers(path: PathLike) -> dict[str, Any] | None:
    """Return the matcher of each chip by its label, or None for a file of one matcher."""
    with _open_saved(path) as readers:
        return {label: read() for label, read in readers.items() if label is not None} or None


# Writing


def _write(hdus: list[Any], output: Outputs) -> None:
    with atomic_output(output) as temporary:
        fits.HDUList(hdus).writeto(temporary, checksum=True)


def _version_needed(matcher: Any) -> int:
    grid, nodes = solution_of(matcher).grid, solution_of(matcher).problem.nodes
    is_interpolated = nodes is not None and len(nodes.planes) < nodes.n_planes
    return 2 if is_interpolated or (grid is not None and grid.is_chosen) else 1


def _primary_hdu(version: int) -> Any:
    header = fits.Header()
    header['DKOFMT'] = version, 'version of the dkomatch file format'
    header['CREATOR'] = f'dkomatch {__version__}'
    return fits.PrimaryHDU(header=header)


def _summary_header(matcher: Any) -> Any:
    header = fits.Header()
    header['METHOD'] = header_text(_describe(matcher)['method'])
    header['NKERNELS'] = len(matcher.psf_names_), 'number of KERNELn and PSFn extensions'
    header['CONVERGD'] = bool(matcher.converged_), 'was the tolerance met?'
    header['MEASURED'] = solution_of(matcher).problem.is_measured, 'PSFs measured on the images?'
    for name, value in asdict(matcher.quality_).items():
        header[_QUALITY_KEYWORDS[name]] = value, name
    return header


@locking_filters()
def _extensions(matcher: Any) -> list[Any]:
    from astropy.table import Table

    solution = solution_of(matcher)
    results = {name: getattr(matcher, name) for name in result_names(matcher)}
    if grid := solution.grid:
        results |= {'cell_quality_': grid.table, '_grid_kernels': grid.kernels}
        results |= {'_cell_remarks': list(grid.remarks)}
        results |= {} if grid.psfs is None else {'_grid_psfs': grid.psfs}
        if grid.is_chosen:
            results['_frame_shapes'] = grid.frame_shapes
        else:
            results['_frame_shape'] = grid.frame_shapes[0]
        results['_has_grid_psfs'] = grid.psfs is not None
    arrays = {k: v for k, v in results.items() if isinstance(v, np.ndarray | Table)}
    description = {
        'matcher': _describe(matcher),
        'names': solution.problem.names,
        'results': {name: value for name, value in results.items() if name not in arrays},
    }
    text = json.dumps(description, default=_plain)
    return [
        *_stamp_hdus(solution),
        fits.ImageHDU(matcher.matched_psf_, name='MATCHED_PSF'),
        fits.BinTableHDU(Table({'JSON': [text]}), name='SETTINGS'),
        *(
            fits.BinTableHDU(Table(value.as_array()), name=_extension_name(name))
            if isinstance(value, Table)
            else fits.ImageHDU(value, name=_extension_name(name))
            for name, value in arrays.items()
        ),
    ]


def _describe(matcher: Any) -> dict[str, Any]:
    name = method_name(type(matcher))
    if name is None:
        raise TypeError(
            f'{type(matcher).__name__} cannot be saved, because it has no name to be found under. '
            f"Declare it as class {type(matcher).__name__}(BasePSFMatcher, name='...')."
        )
    return {'method': name, 'settings': matcher.get_params(deep=False)}


def _plain(value: Any) -> Any:
    """Convert a setting that JSON does not know."""
    if isinstance(value, Estimator):
        return _describe(value)
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f'The setting {value!r} cannot be saved. Use a number, text or a list.')


def _stamp_hdus(solution: Solution) -> list[Any]:
    problem = solution.problem
    kernels, psfs = [], []
    for index, name in enumerate(problem.names):
        kernel = fits.ImageHDU(solution.kernels[index], name=f'KERNEL{index + 1}')
        kernel.header['PSFNAME'] = header_text(name)
        for key, shift in zip(('SHIFT_X', 'SHIFT_Y'), solution.shifts[index], strict=True):
            kernel.header[key] = shift, '[pixel] how far the stars move'
        if problem.nodes is not None:
            kernel.header['PLANE'] = problem.nodes.planes[index], '0-based plane of the cube'
            kernel.header['NPLANES'] = problem.nodes.n_planes, 'number of planes in the cube'
        kernels.append(kernel)
        psfs.append(_psf_hdu(f'PSF{index + 1}', problem.psfs[index], problem.noise[index]))
    if problem.target is not None:
        psfs.append(_psf_hdu('TARGET', problem.target, problem.target_noise))
    if problem.round_psf is not None:
        psfs[-1].header['FWHM'] = problem.round_psf.fwhm, '[pixel] of the round profile'
        if np.isfinite(problem.round_psf.beta):
            psfs[-1].header['BETA'] = problem.round_psf.beta, 'Moffat slope; absent for a Gaussian'
    if problem.pixel_scale is not None:
        for hdu in kernels + psfs:
            hdu.header['PIXSCALE'] = problem.pixel_scale.to_value(units.arcsec), '[arcsec/pixel]'
    return kernels + psfs


def _psf_hdu(name: str, psf: FloatArray, noise: float) -> Any:
    hdu = fits.ImageHDU(psf, name=name)
    hdu.header['NOISE'] = noise, 'norm of the noise of the stamp'
    return hdu


def _extension_name(attribute: str) -> str:
    return attribute.strip('_').upper()


# Reading


@contextmanager
def _open_saved(path: PathLike) -> Iterator[dict[str | None, Callable[[], Any]]]:
    """Check a file, and give a function that reads each chip's matcher, or the one under None."""
    with open_fits(path) as hdus:
        with reading(path):
            primary = dict(hdus[0].header)
        _check_version(primary.get('DKOFMT'), path)
        with _naming(path):
            by_chip: dict[int, dict[str, Any]] = {}
            for hdu in hdus:
                _verify(hdu)
                by_chip.setdefault(hdu.ver, {})[hdu.name] = hdu
            groups: dict[str | None, dict[str, Any]] = {None: by_chip[1] | {'CHIP': hdus[0]}}
            if 'NCHIPS' in primary:
                check_limit('max_chips', primary['NCHIPS'], 'It')
                groups = {str(one['CHIP'].header['CHIP']): one for one in by_chip.values()}
                if len(groups) != primary['NCHIPS']:
                    raise ValueError(f'It holds {len(groups)} of {primary["NCHIPS"]} chips.')

        def reader(group: dict[str, Any]) -> Callable[[], Any]:
            return lambda: _naming(path)(_restore)(group)

        yield {label: reader(group) for label, group in groups.items()}


def _check_version(version: Any, path: PathLike) -> None:
    if not isinstance(version, int):
        raise ValueError(
            f'{path} is no saved matcher: its first header has no DKOFMT. Give a kernels.fits '
            'that dkomatch wrote.'
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f'{path} has format version {version}, and this dkomatch reads up to '
            f'{FORMAT_VERSION}. Upgrade dkomatch.'
        )


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    """Turn whatever is wrong with the content of a file into an error that names it."""
    try:
        with ignoring_warnings():
            yield
    except (LookupError, TypeError, ValueError, AttributeError, fits.VerifyError) as error:
        is_missing = isinstance(error, KeyError) and ' ' not in str(error)
        reason = f'{error} is missing.' if is_missing else (error.args or [error])[0]
        raise ValueError(f'The matcher in {path} cannot be read. {reason}') from error


def _verify(hdu: Any) -> None:
    # Tools that change an HDU remove its checksums, which astropy reports as 2.
    try:
        is_whole = (hdu.verify_datasum(), hdu.verify_checksum()) == (1, 1)
    except (TypeError, ValueError):
        is_whole = False
    if not is_whole:
        raise ValueError(
            f'{hdu.name} does not match its checksum, so the file was damaged or edited. Copy or '
            'make it again.'
        )


def _restore(hdus: Mapping[str, Any]) -> Any:
    description, header = json.loads(hdus['SETTINGS'].data['JSON'][0]), hdus['CHIP'].header
    matcher, results = _build(description['matcher']), description['results']
    numbers = range(1, len(description['names']) + 1)
    if len(numbers) != header['NKERNELS']:
        raise ValueError(f'It names {len(numbers)} PSFs for {header["NKERNELS"]} kernels.')
    psfs, kernels = ([hdus[f'{kind}{n}'] for n in numbers] for kind in ('PSF', 'KERNEL'))
    scale, *others = {hdu.header.get('PIXSCALE') for hdu in psfs + kernels}
    if others:
        raise ValueError('Its extensions differ in PIXSCALE.')
    target = hdus.get('TARGET')
    problem = Problem(
        psfs=np.stack([_read_stamps(hdu) for hdu in psfs]),
        noise=tuple(float(hdu.header['NOISE']) for hdu in psfs),
        names=tuple(description['names']),
        target=None if target is None else _read_stamps(target),
        pixel_scale=None if scale is None else float(scale) * units.arcsec,
        target_noise=0.0 if target is None else float(target.header['NOISE']),
        round_psf=None if target is None else _read_round_psf(target.header),
        is_measured=header.get('MEASURED') is True,
        nodes=_read_nodes([hdu.header for hdu in kernels]),
    )
    has_grid = '_frame_shapes' in results or not is_method(type(matcher))
    grid = _read_grid(hdus, results, len(numbers)) if has_grid else None
    solution = Solution(problem, np.stack([_read_stamps(hdu) for hdu in kernels]), grid)
    _check_consistency(solution, hdus['MATCHED_PSF'].data)
    adopt(matcher, solution, bool(header['CONVERGD']))
    for name in result_names(matcher):
        value = results[name] if name in results else _read_result(hdus[_extension_name(name)])
        setattr(matcher, name, value)
    return matcher


def _build(description: dict[str, Any]) -> Any:
    """Invert `_describe`."""
    settings = dict(description['settings'])
    for name, value in settings.items():
        if isinstance(value, dict) and value.keys() == {'method', 'settings'}:
            settings[name] = _build(value)
        elif isinstance(value, list):
            settings[name] = tuple(value)
    return matcher_class(description['method'])(**settings)


def _read_nodes(headers: list[Any]) -> Nodes | None:
    if not any('PLANE' in header for header in headers):
        return None
    planes, count = tuple(int(one['PLANE']) for one in headers), int(headers[0]['NPLANES'])
    if not (np.diff([-1, *planes, count]) > 0).all():
        raise ValueError(f'Its kernels must be for ascending planes below {count}, not {planes}.')
    return Nodes(planes, count)


def _read_round_psf(header: Any) -> RoundPSF | None:
    if 'FWHM' not in header:
        return None
    return RoundPSF(float(header['FWHM']), float(header.get('BETA', np.inf)))


def _read_result(hdu: Any) -> Any:
    if isinstance(hdu, fits.BinTableHDU):
        from astropy.table import Table

        table = Table.read(hdu, character_as_bytes=False, mask_invalid=False)
        return readable_table(table.as_array())
    return np.array(hdu.data, dtype=float)


def _read_stamps(hdu: Any, ndim: int = 2) -> FloatArray:
    """Return an array whose last two axes are stamps, each odd-sized and of unit sum."""
    shape = hdu.shape
    if len(shape) != ndim or not all(np.mod(shape[-2:], 2)):
        raise ValueError(f'{hdu.name} must be {ndim}-D and odd-sized, but has shape {shape}.')
    check_limit('max_stamp_size', max(shape[-2:]), hdu.name)
    stamps = np.array(hdu.data, dtype=float)
    for total in np.ravel(stamps.sum(axis=(-2, -1))):
        if not abs(total - 1) <= _ROUNDING:
            raise ValueError(f'{hdu.name} must sum to 1, but sums to {total:.6g}.')
    return stamps


def _read_grid(hdus: Mapping[str, Any], results: dict[str, Any], count: int) -> CellGrid:
    is_chosen = '_frame_shapes' in results
    shapes = results['_frame_shapes'] if is_chosen else [results['_frame_shape']] * count
    cells = [
        Cell(
            float(row['x']),
            float(row['y']),
            Quality(**{metric.name: float(row[metric.name]) for metric in fields(Quality)}),
            bool(row['converged']),
        )
        for row in hdus['CELL_QUALITY'].data
    ]
    columns, rows = sorted({cell.x for cell in cells}), sorted({cell.y for cell in cells})
    if [cell[:2] for cell in cells] != [(x, y) for y in rows for x in columns]:
        raise ValueError('The rows of CELL_QUALITY do not fill a grid.')
    for ny, nx in shapes:
        check_grid((len(columns), len(rows)), (ny, nx))

    def read(name: str) -> FloatArray:
        stamps = _read_stamps(hdus[name], ndim=5)
        if stamps.shape[:3] != (count, len(rows), len(columns)):
            raise ValueError(
                f'{name} must hold {len(columns)} x {len(rows)} cells for each of {count} images, '
                f'but has shape {stamps.shape}.'
            )
        return stamps

    return CellGrid(
        cells=cells,
        kernels=read('GRID_KERNELS'),
        psfs=read('GRID_PSFS') if results.get('_has_grid_psfs') else None,
        frame_shapes=[tuple(shape) for shape in shapes],
        remarks=results['_cell_remarks'],
        is_chosen=is_chosen,
    )


def _check_consistency(solution: Solution, matched_psf: FloatArray) -> None:
    """Refuse stamps that do not belong together, as after an edit that renewed the checksums."""
    if not _are_close(solution.matched.mean(axis=0), matched_psf):
        raise ValueError('Its kernels and PSFs do not give its MATCHED_PSF, so it was edited.')
    if solution.grid is not None and not _are_close(solution.grid.central(), solution.kernels):
        raise ValueError('GRID_KERNELS does not give the central kernels, so it was edited.')


def _are_close(first: FloatArray, second: FloatArray) -> bool:
    first, second = stack([first, second])
    return bool(np.abs(first - second).max() <= _ROUNDING * np.abs(first).max())
