"""From a cube to a cube whose planes have one PSF."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkomatch.convolution.apply import convolved
from dkomatch.convolution.cube import convolved_cube, kernel_of_plane
from dkomatch.core.config import check_limit
from dkomatch.core.errors import MatchWarning, warn
from dkomatch.core.nodes import Nodes, nodes_in_cube
from dkomatch.core.settings import check_one_each
from dkomatch.core.types import FloatArray, is_path
from dkomatch.image.cube import Cube
from dkomatch.image.displacement import Displacement
from dkomatch.image.image import Image
from dkomatch.image.missing import with_mask_of
from dkomatch.io.cards import Cards
from dkomatch.io.containers import is_cube
from dkomatch.io.star_list import star_positions
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.matchers.results import cube_displacement, kernels_for_cube, set_nodes
from dkomatch.psf.epsf.cube import MOST_SEPARATE_PLANES, CubeStars
from dkomatch.psf.model import PSF
from dkomatch.psf.planes import PSFCube, as_psf_cube, in_plane, nodes_of, read_psf_cube
from dkomatch.psf.prepare import psf_for_image
from dkomatch.psf.specification import STARS, is_keyword
from dkomatch.sources.binning import merge_bins
from dkomatch.sources.check import StarCheck, check_stars, complaint
from dkomatch.sources.detection import detect
from dkomatch.sources.selection import point_sources
from dkomatch.workflows.matching import match_cards, match_frames, saved_matcher
from dkomatch.workflows.psfs import load_psfs, place_target
from dkomatch.workflows.recipe import Recipe


@dataclass(frozen=True, eq=False)
class CubeMatch:
    """A matcher that is fitted at the nodes of a cube, and what its stars say of the result."""

    matcher: BasePSFMatcher
    nodes: Nodes
    cube: Cube
    recipe: Recipe
    #: What was done and assumed, a sentence or two each.
    notes: list[str]
    check: StarCheck
    #: For each node, the nearest plane or bin of planes before matching, and after.
    frames: list[Image]
    matched: list[Image]
    #: The ``(x, y)`` of the stars in those, brightest first.
    stars: FloatArray

    @property
    def wcs_shift(self) -> Displacement:
        """What the WCS must follow, so that it is true."""
        return cube_displacement(self.matcher, self.nodes)

    def apply(self, cube: Cube) -> Cube:
        """Convolve the cube, or another on its pixels."""
        kernels, nodes = kernels_for_cube(self.matcher, cube)
        return convolved_cube(cube, kernels, nodes, self.recipe.max_lost_weight)

    def record(self) -> Cards:
        """Return the cards that say what was done to the cube."""
        shift, names = self.nodes.shift(self.matcher.shifts_), [f'the planes of {self.cube.name}']
        return match_cards(self.matcher, self.check, 'KERNEL*', shift, names)


def match_cube(cube: Cube, recipe: Recipe) -> CubeMatch:
    """Fit or read the kernels of a cube's planes, and warn if its matched stars disagree."""
    check_limit('max_cube_planes', cube.n_planes, cube.name)
    if recipe.psfs is not None and is_cube(recipe.psfs):
        recipe = replace(recipe, psfs=[recipe.psfs])
    if is_path(recipe.psfs):
        check_one_each('psfs (--psf)', recipe.psfs, 1)
    # The planes are the images, and two stand for any number.
    replace(recipe, psfs=None if recipe.psfs is None else [STARS] * 2).check(2)
    if recipe.align:
        raise ValueError(
            f'The planes of {cube.name} share one pixel grid, and their kernels take out any '
            'offset between them. Leave out --align (align=True in Python).'
        )
    cube = with_mask_of(cube, lambda image: recipe.apply_to([image])[0])
    chosen = None if recipe.stars is None else star_positions(recipe.stars, cube.template)
    stars = CubeStars(cube, recipe.stamp_size, chosen)
    given = [] if recipe.kernels is not None else _given_psfs(recipe, cube)
    if recipe.kernels is None and _is_like_images(stars, given):
        return _match_as_images(stars, recipe, given)

    if recipe.kernels is not None:
        matcher = saved_matcher(recipe)
        notes = [f'{cube.name}: given the kernels fitted for {_span(matcher.psf_names_)}.']
    else:
        matcher, notes = _fit_at_nodes(stars, recipe, given)
    return _checked(stars, recipe, matcher, [*notes, *_empty_planes(stars)])


def _given_psfs(recipe: Recipe, cube: Cube) -> list[Any]:
    """Return no PSF, one for all planes, one for each, or those at the nodes of a cube of PSFs."""
    given = recipe.parsed_psfs(1)
    if all(is_keyword(psf, STARS) for psf in given):
        return []
    if len(given) == 1:
        (psf,) = given
        psf_cube = read_psf_cube(psf) if is_path(psf) else as_psf_cube(psf, 'psfs')
        given = given if psf_cube is None else psf_cube.at_nodes()
    nodes_in_cube(nodes_of(given), len(given), cube.n_planes, cube.name)
    return given


def _is_like_images(stars: CubeStars, given: list[Any]) -> bool:
    """Tell whether the planes can be matched as separate images are."""
    if len(stars.planes) < 2 or len(stars.planes) > MOST_SEPARATE_PLANES:
        return False
    if given:
        return len(given) == stars.cube.n_planes and stars.is_registered
    return not stars.is_smooth and stars.is_registered


def _match_as_images(stars: CubeStars, recipe: Recipe, given: list[Any]) -> CubeMatch:
    cube, planes = stars.cube, stars.planes
    recipe = replace(recipe, psfs=[given[n] for n in planes] if given else None)
    recipe = replace(recipe, mask=None, saturation=None, gain=None)
    recipe.check(len(planes))
    match = match_frames([cube.plane(n) for n in planes], recipe)
    match.warn_of_check()
    nodes = Nodes(tuple(planes), cube.n_planes)
    set_nodes(match.matcher, nodes)
    return CubeMatch(
        matcher=match.matcher,
        nodes=nodes,
        cube=stars.source,
        recipe=recipe,
        notes=[*match.notes, *_empty_planes(stars)],
        check=match.check,
        frames=match.frames,
        matched=match.matched,
        stars=match.stars(),
    )


def _fit_at_nodes(
    stars: CubeStars, recipe: Recipe, given: list[Any]
) -> tuple[BasePSFMatcher, list[str]]:
    cube = stars.cube
    if recipe.given_grid or recipe.refine:
        raise ValueError(
            f'--grid and --refine (grid= and refine= in Python) need up to {MOST_SEPARATE_PLANES} '
            f'registered planes, each with a PSF of its own, which {cube.name} does not have. '
            'Leave them out.'
        )
    if recipe.target is None and 1 in (len(given), len(stars.planes)):
        raise ValueError(
            f'All planes of {cube.name} have one PSF already, so there is nothing to match. Give '
            'the PSF to reach with --target (target= in Python), or a PSF for each plane.'
        )
    target, target_notes = place_target(recipe, cube.template)
    psfs, notes = _placed_psfs(recipe, cube, given) if given else stars.psfs()
    names = [cube.name if psf.plane is None else cube.plane(psf.plane).name for psf in psfs]
    matcher = recipe.new_matcher().fit(
        *psfs, target=target, pixel_scale=cube.template.pixel_scale, names=names
    )
    return matcher, [*notes, *target_notes]


def _placed_psfs(recipe: Recipe, cube: Cube, given: list[Any]) -> tuple[list[PSF], list[str]]:
    """Put given PSFs on the pixels of a cube, each with its plane."""
    loaded = load_psfs(replace(recipe, psfs=given), [cube.template] * len(given))
    if any(psf is None for psf in loaded):
        raise ValueError(
            f"psfs (--psf) of {cube.name} must be 'stars' for all of its planes or for none."
        )
    psfs = [psf_for_image(psf, cube.template.header) for psf in loaded]
    source = f' from {psfs[0].name}' if psfs[0].name else ' as given'
    if len(psfs) == 1 and psfs[0].plane is None:
        return psfs, [' '.join([f'{cube.name}: one PSF for all planes,{source}.', *psfs[0].notes])]
    nodes = nodes_in_cube(nodes_of(loaded), len(psfs), cube.n_planes, cube.name)
    psfs = [in_plane(psf, n, cube.n_planes) for psf, n in zip(psfs, nodes.planes, strict=True)]
    if len(psfs) == cube.n_planes > MOST_SEPARATE_PLANES and not nodes_of(loaded):
        psfs = PSFCube.of(psfs, 'psfs').at_nodes()
    note = f'{cube.name}: a PSF for each plane, the first{source}.'
    return psfs, [' '.join([note, *psfs[0].notes])]


def _checked(
    stars: CubeStars, recipe: Recipe, matcher: BasePSFMatcher, notes: list[str]
) -> CubeMatch:
    """Convolve a few planes or bins of planes, and compare their stars."""
    cube = stars.cube
    kernels, nodes = kernels_for_cube(matcher, cube)
    is_separate = set(stars.planes) <= set(nodes.planes)
    before = stars.spread_planes() if is_separate else stars.bins
    after = [
        one.with_data(convolved(one.image(cube), kernel_of_plane(kernels, nodes, one.plane)))
        for one in before
    ]
    if not is_separate:
        before, after = (merge_bins(bins, 4) for bins in (before, after))
    images = [one.image(cube) for one in after]
    positions = point_sources(images, detect(images))[0]['position']
    if stars.stars is not None:
        positions = stars.stars - stars.region.origin
    check = check_stars(images, [positions] * len(images), matcher.matched_psf_, matcher.tolerance)
    if check.passed is False:
        warn(f'{complaint(check)} {_remedy(recipe)}', MatchWarning)

    nearest = np.abs(np.subtract.outer(nodes.planes, [one.plane for one in before])).argmin(axis=1)
    return CubeMatch(
        matcher=matcher,
        nodes=nodes,
        cube=stars.source,
        recipe=recipe,
        notes=notes,
        check=check,
        frames=[before[n].image(cube) for n in nearest],
        matched=[images[n] for n in nearest],
        stars=positions,
    )


def _empty_planes(stars: CubeStars) -> list[str]:
    count = stars.cube.n_planes - len(stars.planes)
    return [f'Planes without data stay as they are: {count}.'] if count else []


def _span(names: tuple[str, ...]) -> str:
    return names[0] if len(names) == 1 else f'{names[0]} to {names[-1]}'


def _remedy(recipe: Recipe) -> str:
    """Say what to try when the matched stars disagree."""
    if recipe.kernels is not None:
        return 'Check that the kernels were fitted for this cube, or leave out --kernels.'
    if recipe.psfs is not None:
        return "Check that the PSFs are this cube's, or leave out --psf to measure them."
    return (
        'Choose the stars (--stars), give a cube of PSFs (--psf), or, if the PSF jumps along the '
        'cube, match its parts to one --target. In Python, the options are stars, psfs and target.'
    )
