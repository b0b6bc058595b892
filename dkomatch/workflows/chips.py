"""The options of a job for each chip of its files."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from dkomatch.core.config import check_limit
from dkomatch.core.types import is_path
from dkomatch.io.chip_files import spec_of_chip
from dkomatch.matchers.storage import read_chip_matchers
from dkomatch.psf.specification import STARS, is_keyword
from dkomatch.workflows.recipe import Recipe


def chip_recipes(recipe: Recipe, labels: Sequence[str]) -> list[Recipe]:
    """
    Return a recipe for each chip, with its own saved kernels and its own HDU of each file.

    Parameters
    ----------
    recipe : Recipe
        The options of the whole job.
    labels : sequence of str
        What selects each chip in the first file, such as ``'SCI,2'``.
    """
    check_limit('max_chips', len(labels), 'The first file')
    recipes = [
        replace(recipe, kernels=kernels) for kernels in _kernels_of_chips(recipe.kernels, labels)
    ]
    if len(labels) == 1:
        return recipes
    psfs = None if recipe.psfs is None else recipe.parsed_psfs(len(recipe.psfs))
    return [
        replace(one, psfs=_of_chip(psfs, label), mask=_of_chip(recipe.mask, label))
        for one, label in zip(recipes, labels, strict=True)
    ]


def _kernels_of_chips(kernels: Any, labels: Sequence[str]) -> list[Any]:
    saved = read_chip_matchers(kernels) if is_path(kernels) else kernels
    name = kernels if is_path(kernels) else 'kernels'
    if not isinstance(saved, Mapping):
        if kernels is not None and len(labels) > 1:
            raise ValueError(
                f'{name} holds the kernels of one chip, but the images have {len(labels)}: '
                f"{_listed(labels)}. Choose its chip, as in 'file.fits[{labels[0]}]', or give "
                'kernels that were fitted for all.'
            )
        return [kernels] * len(labels)
    by_label = {label.upper(): matcher for label, matcher in saved.items()}
    if missing := [label for label in labels if label.upper() not in by_label]:
        raise ValueError(
            f'{name} has kernels for the chips {_listed(saved)}, but none for {_listed(missing)}. '
            'Give the kernels that were fitted for these files.'
        )
    return [by_label[label.upper()] for label in labels]


def _of_chip(given: Any, label: str) -> Any:
    """Choose the HDU of a chip in each file that has one of that name."""
    if isinstance(given, list | tuple):
        return [_of_chip(one, label) for one in given]
    return spec_of_chip(given, label) if is_path(given) and not is_keyword(given, STARS) else given


def _listed(labels: Iterable[str]) -> str:
    return ', '.join(f'[{label}]' for label in labels)
