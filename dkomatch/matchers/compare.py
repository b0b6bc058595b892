"""Several methods on one pair of PSFs."""

import inspect
import sys
import time
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

import numpy as np

from dkomatch.core.errors import locking_filters
from dkomatch.core.loops import progress
from dkomatch.matchers.base import BasePSFMatcher, check_fit_arguments, fit_problem
from dkomatch.matchers.estimator import clone
from dkomatch.matchers.problem import Problem
from dkomatch.matchers.registry import is_method, matcher_class, matcher_names, method_name

if TYPE_CHECKING:
    from astropy.table import Table

Method: TypeAlias = str | type[BasePSFMatcher] | BasePSFMatcher

# The metrics in the order of the table, each with the format that it is printed in.
_METRICS = {
    'mismatch': '.2e',
    'broadening': '.3f',
    'rms': '.2e',
    'mae': '.2e',
    'delta_ee': '.2e',
    'undershoot': '.4f',
    'negative_weight': '.3f',
    'noise_gain': '.3f',
    'noise_floor': '.4f',
}


@overload
def compare(
    psf1: Any,
    psf2: Any,
    *,
    methods: Method | Iterable[Method] | None = None,
    pixel_scale: Any = None,
    names: Sequence[str] | None = None,
    return_matchers: Literal[False] = False,
) -> 'Table': ...


@overload
def compare(
    psf1: Any,
    psf2: Any,
    *,
    methods: Method | Iterable[Method] | None = None,
    pixel_scale: Any = None,
    names: Sequence[str] | None = None,
    return_matchers: Literal[True],
) -> tuple['Table', dict[str, BasePSFMatcher]]: ...


def compare(
    psf1: Any,
    psf2: Any,
    *,
    methods: Method | Iterable[Method] | None = None,
    pixel_scale: Any = None,
    names: Sequence[str] | None = None,
    return_matchers: bool = False,
) -> 'Table | tuple[Table, dict[str, BasePSFMatcher]]':
    """
    Fit several methods to one pair of PSFs, and tabulate their quality metrics.

    Parameters
    ----------
    psf1, psf2 : array-like or PSF
        The PSFs, of any type that `BasePSFMatcher.fit` takes.
    methods : list, optional
        Names such as ``'pypher'``, matcher classes, or matchers with their settings, which are
        copied and not changed. By default every method that has a name, your own among them.
    pixel_scale : `~astropy.units.Quantity`, optional
        The pixel scale of the images. By default, the coarsest that a PSF states.
    names : sequence of str, optional
        What messages and figures call the two PSFs.
    return_matchers : bool, optional
        Whether to return the fitted matchers too.

    Returns
    -------
    table : `~astropy.table.Table`
        A row for each ``method``, with the metrics of `Quality`, whether it ``converged``, and
        the ``time`` of the fit without that of any import. A method that failed has NaN metrics,
        and its reason in ``error``.
    matchers : dict
        Only with ``return_matchers``: the matcher of each ``method`` that did not fail, for
        `dkomatch.plots.plot_comparison` and the other figures.

    Notes
    -----
    ``mismatch``, ``rms`` and ``mae`` fall with any extra blur, so read them with ``broadening``.
    A fit that is the first to import a library, such as torch, is run once more for its time.

    Examples
    --------
    >>> from dkomatch import PypherMatcher, compare
    >>> from dkomatch.datasets import make_toy_psfs
    >>> table = compare(*make_toy_psfs(1), methods=['delta', PypherMatcher(regularization=0.1)])
    >>> print(table['method', 'converged'])
              method           converged
    -------------------------- ---------
                         delta      True
    pypher(regularization=0.1)     False
    """
    from astropy.table import Table

    chosen = label_methods(methods)
    problem = Problem.prepare([psf1, psf2], None, pixel_scale, names)
    rows, matchers = [], {}
    for label, method in progress(chosen.items(), 'Comparing'):
        row = {'method': label, **dict.fromkeys(_METRICS, np.nan), 'converged': False}
        try:
            matcher, seconds = _timed_fit(method, problem)
        except Exception as error:  # One method's fault must not cost the others their rows.
            reason = ' '.join(f'{type(error).__name__}: {error}'.split())
            rows.append(row | {'time': np.nan, 'error': reason})
        else:
            matchers[label] = matcher
            results = {'converged': matcher.converged_, 'time': seconds, 'error': ''}
            rows.append(row | asdict(matcher.quality_) | results)
    with locking_filters():
        table = Table(rows, units={'time': 's'})
    for name, spec in (_METRICS | {'time': '.3f'}).items():
        table[name].format = spec
    return (table, matchers) if return_matchers else table


def label_methods(methods: Method | Iterable[Method] | None) -> dict[str, Any]:
    """Return a class or a configured matcher under each method's label."""
    if methods is None:
        methods = matcher_names()
    elif isinstance(methods, str) or not isinstance(methods, Iterable):
        methods = [methods]
    labeled = {}
    for item in methods:
        method = matcher_class(item) if isinstance(item, str) else item
        label = _label(method)
        if label in labeled:
            raise ValueError(f'methods holds {label} twice. Remove one, or change its settings.')
        labeled[label] = method
    if not labeled:
        raise ValueError(f'methods is empty. Choose from {", ".join(matcher_names())}.')
    return labeled


def _label(method: Any) -> str:
    """Name a method, with those of its settings that are not the defaults."""
    cls = method if isinstance(method, type) else type(method)
    if not (issubclass(cls, BasePSFMatcher) and is_method(cls)):
        raise TypeError(
            f'methods must hold the names, classes or instances of matchers that take two PSFs, '
            f'such as {", ".join(matcher_names())}, but holds {method!r}.'
        )
    defaults = inspect.signature(cls).parameters
    settings = {} if method is cls else method.get_params(deep=False)
    changed = [f'{k}={v!r}' for k, v in settings.items() if repr(v) != repr(defaults[k].default)]
    return (method_name(cls) or cls.__name__) + (f'({", ".join(changed)})' if changed else '')


def _timed_fit(method: Any, problem: Problem) -> tuple[BasePSFMatcher, float]:
    """Fit a new matcher. A fit that had to import a library, such as torch, is timed again."""
    for _ in range(2):
        matcher = method() if isinstance(method, type) else clone(method)
        check_fit_arguments(matcher, len(problem.psfs), None)
        modules, start = set(sys.modules), time.perf_counter()
        fit_problem(matcher, problem)
        seconds = time.perf_counter() - start
        if all(name.startswith('dkomatch.') for name in set(sys.modules) - modules):
            break
    return matcher, seconds
