"""Settings that can be read, changed and copied, as in scikit-learn."""

import inspect
from typing import Any, Self, TypeVar

_Estimator = TypeVar('_Estimator', bound='Estimator')


class Estimator:
    """An object whose settings are the arguments of its constructor, stored unchanged."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """
        Return the settings.

        Parameters
        ----------
        deep : bool, optional
            Whether to add the settings of a wrapped matcher, as ``matcher__tolerance`` and so on.

        Returns
        -------
        dict
            The value of each argument of the constructor.
        """
        settings = {
            name: getattr(self, name)
            for name, parameter in inspect.signature(type(self)).parameters.items()
            if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        }
        for name, value in list(settings.items()):
            if deep and isinstance(value, Estimator):
                settings |= {f'{name}__{key}': item for key, item in value.get_params().items()}
        return settings

    def set_params(self, **settings: Any) -> Self:
        """
        Change settings. They take effect in the next fit.

        Parameters
        ----------
        **settings
            New values, under the names that `get_params` gives.

        Returns
        -------
        self
        """
        known = self.get_params(deep=False)
        for key in settings:
            if key.partition('__')[0] not in known:
                raise ValueError(
                    f'{type(self).__name__} has no setting {key!r}. It has {", ".join(known)}.'
                )
        # Plain names come first, so that a new inner matcher gets the nested values.
        for key in sorted(settings, key=lambda key: '__' in key):
            name, nested, inner = key.partition('__')
            if nested:
                getattr(self, name).set_params(**{inner: settings[key]})
            else:
                setattr(self, name, settings[key])
        return self

    def __sklearn_tags__(self) -> Any:
        """Describe the object to scikit-learn, which alone calls this."""
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=False))


def clone(estimator: _Estimator) -> _Estimator:
    """Return an unfitted object with the same settings."""
    settings = estimator.get_params(deep=False).items()
    return type(estimator)(**{k: clone(v) if isinstance(v, Estimator) else v for k, v in settings})
