"""Saving a fitted matcher as plain FITS, and reading it back."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Table

from dkomatch._version import __version__
from dkomatch.core.config import check_limit
from dkomatch.core.tables import readable_table
from dkomatch.core.types import FloatArray, PathLike
from dkomatch.io.fits_files import open_fits
from dkomatch.io.headers import header_text
from dkomatch.io.outputs import atomic_output, check_outputs
from dkomatch.matchers.estimator import Estimator
from dkomatch.matchers.problem import Problem, Solution
from dkomatch.matchers.registry import matcher_class
from dkomatch.solvers.round_psf import RoundPSF

FORMAT_VERSION = 1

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
# A kernel's sum may be this far from 1, after a tool has saved it as float32.
_SUM_MARGIN = 1e-4


def write_matcher(matcher: Any, path: PathLike, *, overwrite: bool) -> None:
    """Write a fitted matcher in the current format."""
    check_outputs([path], overwrite=overwrite)
    solution = matcher._solution
    results = {name: getattr(matcher, name) for name in matcher._saved_results}
    arrays = {k: v for k, v in results.items() if isinstance(v, np.ndarray | Table)}
    description = {
        'matcher': _describe(matcher),
        'names': solution.problem.names,
        'results': {name: value for name, value in results.items() if name not in arrays},
    }
    text = json.dumps(description, default=_plain)
    hdus = [
        _primary_hdu(matcher),
        *_stamp_hdus(solution),
        fits.ImageHDU(matcher.matched_psf_, name='MATCHED_PSF'),
        fits.BinTableHDU(Table({'JSON': [text]}), name='SETTINGS'),
        *(_result_hdu(name, value) for name, value in arrays.items()),
    ]
    with atomic_output(path) as temporary:
        fits.HDUList(hdus).writeto(temporary, checksum=True)


def read_matcher(path: PathLike) -> Any:
    """
    Read a matcher that `BasePSFMatcher.write` or the command saved.

    The matcher is ready to `~BasePSFMatcher.transform`, and torch is not imported.

    Parameters
    ----------
    path : path-like
        The file, such as ``kernels.fits``.

    Returns
    -------
    BasePSFMatcher
        A fitted matcher of the class that was saved.
    """
    with open_fits(path) as hdus:
        version = hdus[0].header.get('DKOFMT')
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
        try:
            return _restore(hdus)
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            reason = error.args[0] if error.args else error
            raise ValueError(f'The matcher in {path} cannot be read. {reason}') from error


def _describe(matcher: Any) -> dict[str, Any]:
    if matcher._name is None:
        raise TypeError(
            f'{type(matcher).__name__} cannot be saved, because it has no name to be found under. '
            f"Declare it as class {type(matcher).__name__}(BasePSFMatcher, name='...')."
        )
    return {'method': matcher._name, 'settings': matcher.get_params(deep=False)}


def _plain(value: Any) -> Any:
    """Convert a setting that JSON does not know."""
    if isinstance(value, Estimator):
        return _describe(value)
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f'The setting {value!r} cannot be saved. Use a number, text or a list.')


def _build(description: dict[str, Any]) -> Any:
    """Invert `_describe`."""
    settings = dict(description['settings'])
    for name, value in settings.items():
        if isinstance(value, dict) and value.keys() == {'method', 'settings'}:
            settings[name] = _build(value)
        elif isinstance(value, list):
            settings[name] = tuple(value)
    return matcher_class(description['method'])(**settings)


def _primary_hdu(matcher: Any) -> Any:
    header = fits.Header()
    header['DKOFMT'] = FORMAT_VERSION, 'version of the dkomatch file format'
    header['CREATOR'] = f'dkomatch {__version__}'
    header['METHOD'] = header_text(matcher._name)
    header['NKERNELS'] = len(matcher.psf_names_), 'number of KERNELn and PSFn extensions'
    header['CONVERGD'] = bool(matcher.converged_), 'was the tolerance met?'
    for name, value in asdict(matcher.quality_).items():
        header[_QUALITY_KEYWORDS[name]] = value, name
    return fits.PrimaryHDU(header=header)


def _stamp_hdus(solution: Solution) -> list[Any]:
    problem = solution.problem
    kernels, psfs = [], []
    for index, name in enumerate(problem.names):
        kernel = fits.ImageHDU(solution.kernels[index], name=f'KERNEL{index + 1}')
        kernel.header['PSFNAME'] = header_text(name)
        for key, shift in zip(('SHIFT_X', 'SHIFT_Y'), solution.shifts[index], strict=True):
            kernel.header[key] = shift, '[pixel] how far the stars move'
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


def _result_hdu(attribute: str, value: Any) -> Any:
    if isinstance(value, Table):
        return fits.BinTableHDU(Table(value.as_array()), name=_extension_name(attribute))
    return fits.ImageHDU(value, name=_extension_name(attribute))


def _restore(hdus: Any) -> Any:
    description = json.loads(hdus['SETTINGS'].data['JSON'][0])
    matcher = _build(description['matcher'])
    numbers = range(1, len(description['names']) + 1)
    scale = hdus['KERNEL1'].header.get('PIXSCALE')
    problem = Problem(
        psfs=np.stack([_read_stamps(hdus[f'PSF{n}']) for n in numbers]),
        noise=tuple(float(hdus[f'PSF{n}'].header['NOISE']) for n in numbers),
        names=tuple(description['names']),
        target=_read_stamps(hdus['TARGET']) if 'TARGET' in hdus else None,
        pixel_scale=None if scale is None else float(scale) * units.arcsec,
        target_noise=float(hdus['TARGET'].header['NOISE']) if 'TARGET' in hdus else 0.0,
        round_psf=_read_round_psf(hdus['TARGET'].header) if 'TARGET' in hdus else None,
    )
    matcher._result = Solution(
        problem, np.stack([_read_stamps(hdus[f'KERNEL{n}']) for n in numbers])
    )
    matcher._converged = bool(hdus[0].header['CONVERGD'])
    for name in matcher._saved_results:
        if name in description['results']:
            setattr(matcher, name, description['results'][name])
        else:
            setattr(matcher, name, _read_result(hdus[_extension_name(name)]))
    return matcher


def _read_round_psf(header: Any) -> RoundPSF | None:
    if 'FWHM' not in header:
        return None
    return RoundPSF(float(header['FWHM']), float(header.get('BETA', np.inf)))


def _read_result(hdu: Any) -> Any:
    _check_data(hdu)
    if isinstance(hdu, fits.BinTableHDU):
        table = Table.read(hdu, character_as_bytes=False, mask_invalid=False)
        return readable_table(table.as_array())
    return np.array(hdu.data, dtype=float)


def _check_data(hdu: Any) -> None:
    if hdu.verify_datasum() == 0:
        raise ValueError(f'{hdu.name} does not match its checksum, so the file is damaged.')


def _read_stamps(hdu: Any) -> FloatArray:
    shape = hdu.shape
    if len(shape) != 2 or not all(np.mod(shape, 2)):
        raise ValueError(f'{hdu.name} must be 2-D and odd-sized, but has shape {shape}.')
    check_limit('max_stamp_size', max(shape), hdu.name)
    stamp = _read_result(hdu)
    if not abs(stamp.sum() - 1) <= _SUM_MARGIN:
        raise ValueError(f'{hdu.name} must sum to 1, but sums to {stamp.sum():.6g}.')
    return stamp
