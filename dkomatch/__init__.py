"""
Give astronomical images one PSF, at the least cost in resolution.

The names here and in `dkomatch.datasets` and `dkomatch.plots` are public. All else is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dkomatch._version import __version__

if TYPE_CHECKING:
    from dkomatch import datasets, plots
    from dkomatch.alignment.align import align_images
    from dkomatch.core.config import conf
    from dkomatch.core.errors import ImageWarning, MatchWarning, PSFWarning
    from dkomatch.core.quality import Quality
    from dkomatch.matchers.auto import AutoMatcher
    from dkomatch.matchers.base import BasePSFMatcher
    from dkomatch.matchers.compare import compare
    from dkomatch.matchers.convex import ConvexMatcher
    from dkomatch.matchers.cross_convolution import CrossConvolutionMatcher
    from dkomatch.matchers.delta_basis import DeltaBasisMatcher
    from dkomatch.matchers.dual_kernel import DualKernelMatcher
    from dkomatch.matchers.fourier_ratio import FourierRatioMatcher
    from dkomatch.matchers.make_kernel import make_kernel
    from dkomatch.matchers.one_kernel import OneKernelMatcher
    from dkomatch.matchers.pypher import PypherMatcher
    from dkomatch.matchers.storage import read_matcher
    from dkomatch.matchers.tikhonov import TikhonovMatcher
    from dkomatch.matchers.varying import SpatiallyVaryingMatcher
    from dkomatch.psf.epsf import EPSF, build_epsf, build_epsf_fields, build_epsfs
    from dkomatch.psf.field import PSFField
    from dkomatch.psf.model import PSF
    from dkomatch.psf.reading import read_psf, read_psf_field
    from dkomatch.sources.check import StarCheck
    from dkomatch.workflows.batch.run import match_batch
    from dkomatch.workflows.kernels import write_kernels
    from dkomatch.workflows.match import MatchResult, match_files
    from dkomatch.workflows.refine import refine_psfs
    from dkomatch.workflows.subtract import SubtractionResult, subtract, subtract_files

# A module is imported when one of its names is first used, so that the command starts at once.
_NAMES = {
    'alignment.align': ('align_images',),
    'core.config': ('conf',),
    'core.errors': ('ImageWarning', 'MatchWarning', 'PSFWarning'),
    'core.quality': ('Quality',),
    'matchers.auto': ('AutoMatcher',),
    'matchers.base': ('BasePSFMatcher',),
    'matchers.compare': ('compare',),
    'matchers.convex': ('ConvexMatcher',),
    'matchers.cross_convolution': ('CrossConvolutionMatcher',),
    'matchers.delta_basis': ('DeltaBasisMatcher',),
    'matchers.dual_kernel': ('DualKernelMatcher',),
    'matchers.fourier_ratio': ('FourierRatioMatcher',),
    'matchers.make_kernel': ('make_kernel',),
    'matchers.one_kernel': ('OneKernelMatcher',),
    'matchers.pypher': ('PypherMatcher',),
    'matchers.storage': ('read_matcher',),
    'matchers.tikhonov': ('TikhonovMatcher',),
    'matchers.varying': ('SpatiallyVaryingMatcher',),
    'psf.epsf': ('EPSF', 'build_epsf', 'build_epsf_fields', 'build_epsfs'),
    'psf.field': ('PSFField',),
    'psf.model': ('PSF',),
    'psf.reading': ('read_psf', 'read_psf_field'),
    'sources.check': ('StarCheck',),
    'workflows.batch.run': ('match_batch',),
    'workflows.kernels': ('write_kernels',),
    'workflows.match': ('MatchResult', 'match_files'),
    'workflows.refine': ('refine_psfs',),
    'workflows.subtract': ('SubtractionResult', 'subtract', 'subtract_files'),
}

__all__ = [
    'EPSF',
    'PSF',
    'AutoMatcher',
    'BasePSFMatcher',
    'ConvexMatcher',
    'CrossConvolutionMatcher',
    'DeltaBasisMatcher',
    'DualKernelMatcher',
    'FourierRatioMatcher',
    'ImageWarning',
    'MatchResult',
    'MatchWarning',
    'OneKernelMatcher',
    'PSFField',
    'PSFWarning',
    'PypherMatcher',
    'Quality',
    'SpatiallyVaryingMatcher',
    'StarCheck',
    'SubtractionResult',
    'TikhonovMatcher',
    '__version__',
    'align_images',
    'build_epsf',
    'build_epsf_fields',
    'build_epsfs',
    'compare',
    'conf',
    'datasets',
    'make_kernel',
    'match_batch',
    'match_files',
    'plots',
    'read_matcher',
    'read_psf',
    'read_psf_field',
    'refine_psfs',
    'subtract',
    'subtract_files',
    'write_kernels',
]


def __getattr__(name: str) -> Any:
    if name in ('datasets', 'plots'):
        return importlib.import_module(f'{__name__}.{name}')
    for module, names in _NAMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f'{__name__}.{module}'), name)
            return globals()[name]
    raise AttributeError(f'module {__name__!r} has no attribute {name!r}')


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
