"""From the name of a method to a matcher."""

from dkomatch.core.settings import check_number
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.matchers.estimator import clone
from dkomatch.matchers.registry import matcher_class

DEFAULT_METHOD = 'auto'


def make_matcher(
    method: str | BasePSFMatcher | None = None,
    tolerance: float | None = None,
    max_negative_weight: float | None = None,
) -> BasePSFMatcher:
    """Return a new, unfitted matcher: the one of that name, or a copy of the one given."""
    if isinstance(method, BasePSFMatcher):
        matcher = clone(method)
    else:
        matcher = matcher_class(method or DEFAULT_METHOD)()
    for name, value in {'tolerance': tolerance, 'max_negative_weight': max_negative_weight}.items():
        if value is None:
            continue
        option = f'{name} (--{name.replace("_", "-")})'
        if name not in matcher.get_params():
            raise ValueError(
                f'{type(matcher).__name__} has no {name} to set to {value}. Leave {option} out, '
                'or choose another method.'
            )
        check_number(option, value, allow_zero=name != 'tolerance')
        matcher.set_params(**{name: value})
    return matcher
