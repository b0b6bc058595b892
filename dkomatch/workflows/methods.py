"""From the name of a method to a matcher."""

from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.matchers.registry import matcher_class

DEFAULT_METHOD = 'auto'


def make_matcher(
    method: str | BasePSFMatcher | None = None, tolerance: float | None = None
) -> BasePSFMatcher:
    """Return a new, unfitted matcher: the one of that name, or a copy of the one given."""
    if isinstance(method, BasePSFMatcher):
        matcher = method._clone()
    else:
        matcher = matcher_class(method or DEFAULT_METHOD)()
    if tolerance is None:
        return matcher
    if 'tolerance' not in matcher.get_params():
        raise ValueError(
            f'{type(matcher).__name__} has no tolerance to set to {tolerance}. Leave the '
            'tolerance out, or choose another method.'
        )
    return matcher.set_params(tolerance=tolerance)
