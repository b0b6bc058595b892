"""Refine the PSFs of any number of images against the deepest."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from dkomatch.core.moments import measure_fwhm
from dkomatch.core.stamps import odd_above, resize
from dkomatch.core.types import FloatArray
from dkomatch.image.image import Image
from dkomatch.psf.field import FunctionField, PSFField
from dkomatch.psf.model import PSF, MeasuredPSF
from dkomatch.refinement.choice import COLOR_SCATTER, Choice, Start, fit_pair
from dkomatch.refinement.gauss_newton import PairFit
from dkomatch.refinement.photometry import Photometry
from dkomatch.refinement.pixel_fit import StampField, constant_field, spectrum
from dkomatch.sources.detection import Sources
from dkomatch.sources.selection import saturation_level


class Candidate(NamedTuple):
    """A PSF for each image, on its pixels, from which a fit may start."""

    #: What the notes call them, such as 'the ePSFs'.
    label: str
    psfs: Sequence[PSF | PSFField]
    #: The weight of each star in the PSFs, if they are a mean of the stars' pixels.
    star_weights: FloatArray | None = None
    #: Whether the PSFs are models, which have no noise from pixel to pixel.
    is_smooth: bool = False


class Refinement(NamedTuple):
    """What `refine` returns."""

    psfs: list[PSF | PSFField]
    #: Of each image, in the units of the first; None unless all could be compared.
    photometry: list[Photometry] | None
    notes: list[str]
    #: The images that showed too little of one scene with the reference to be fitted.
    skipped: list[int]


def refine(
    images: Sequence[Image],
    catalogs: Sequence[Sources],
    candidates: Sequence[Candidate],
    stars: FloatArray,
    *,
    fixed: Collection[int] = (),
    may_vary: bool = True,
    size: int | None = None,
) -> Refinement:
    """
    Fit the PSFs of images to their pixels, each against the deepest.

    Parameters
    ----------
    images : sequence of Image
        Two or more, on one pixel grid.
    catalogs : sequence of Sources
        The sources of each.
    candidates : sequence of Candidate
        The starts, the smoothest first. An image that cannot be fitted keeps the last.
    stars : ndarray
        The 0-based ``(x, y)`` of the point sources that all images show, brightest first.
    fixed : collection of int, optional
        The images whose PSFs must stay as they are. The deepest of them is then the reference.
    may_vary : bool, optional
        Whether a correction may vary over the frame.
    size : int, optional
        The odd side of the PSFs. By default that of the starts, and at least 8 FWHM.
    """
    reference = _deepest(catalogs, fixed or range(len(images)), stars)
    sources = catalogs[reference]['position'][~catalogs[reference]['spike']]
    images = [
        replace(image, saturation=saturation_level(image, one))
        for image, one in zip(images, catalogs, strict=True)
    ]
    fields = [[_as_stamp_field(psf) for psf in one.psfs] for one in candidates]

    def fit(n: int) -> Choice | None:
        starts = [
            Start((stamps[n], stamps[reference]), _varies(one, n, reference), one.star_weights)
            for stamps, one in zip(fields, candidates, strict=True)
        ]
        pair = images[n], images[reference]
        try:
            return fit_pair(pair, starts, stars, sources, may_vary=may_vary)
        except np.linalg.LinAlgError:  # the pixels do not determine the PSFs, so the start stands
            return None

    tried = {n: fit(n) for n in range(len(images)) if n != reference and n not in fixed}
    choices = {n: choice for n, choice in tried.items() if choice is not None}
    skipped = [n for n in tried if n not in choices]
    notes = [
        f'{images[n].name} against {images[reference].name}: {_describe(choice, candidates)}'
        for n, choice in tried.items()
    ]
    psfs = list(candidates[-1].psfs)
    if not choices:
        return Refinement(psfs, None, notes, skipped)

    fits = {n: choice.fit for n, choice in choices.items()}
    side = size or _stamp_size(fits.values())
    fitted, first = [*fits, *([] if fixed else [reference])], next(iter(choices.values()))
    if all(one.is_unchanged and one.start == first.start for one in choices.values()):
        for n in fitted:
            psfs[n] = candidates[first.start].psfs[n]
    else:
        anchor = fields[-1][reference] if fixed else None
        joined = lru_cache(64)(partial(_join, list(fits.values()), anchor, side))
        pairs = [_noise(one, candidates, (n, reference), side) for n, one in choices.items()]
        noise = [*(own for own, _ in pairs), min(other for _, other in pairs)]
        varies = any(
            one.fit.degree or _varies(candidates[one.start], n, reference)
            for n, one in choices.items()
        )
        for row, n in enumerate(fitted):
            at = partial(_measured_psf, joined, row, images[n], noise[row], notes)
            field = FunctionField(at, name=images[n].name, shape=images[n].shape)
            psfs[n] = field if varies else field.at(*first.fit.model.center)
    if len(fits) < len(images) - 1:
        return Refinement(psfs, None, notes, skipped)

    of_reference = {n: Photometry.of(one, side) for n, one in fits.items()}
    of_reference[reference] = unit = Photometry.identity(first.fit.model.frame_shape)
    others = (of_reference[0].then_inverse(of_reference[n]) for n in range(1, len(images)))
    return Refinement(psfs, [unit, *others], notes, skipped)


def _deepest(catalogs: Sequence[Sources], among: Collection[int], stars: FloatArray) -> int:
    """Return the image with the highest signal-to-noise ratio on the stars, or on all sources."""

    def depth(index: int) -> float:
        sources = catalogs[index][~catalogs[index]['spike']]
        if len(sources) and len(stars):
            return float(np.median(sources['snr'][KDTree(sources['position']).query(stars)[1]]))
        return float(np.log1p(sources['snr'].clip(min=0)).sum())

    return max(among, key=depth)


def _as_stamp_field(psf: PSF | PSFField) -> StampField:
    if isinstance(psf, PSF):
        return constant_field(psf.data)
    return lru_cache(512)(lambda x, y: psf.at(x, y).data)


def _varies(candidate: Candidate, *indices: int) -> bool:
    return any(isinstance(candidate.psfs[n], PSFField) for n in indices)


def _stamp_size(fits: Collection[PairFit]) -> int:
    """Return the side of the largest start, or of 8 FWHM if that is more."""
    stamps = [start(*fit.model.center) for fit in fits for start in fit.model.starts]
    return max(odd_above(max(*one.shape, 8 * measure_fwhm(one))) for one in stamps)


def _join(
    fits: Sequence[PairFit], anchor: StampField | None, side: int, x: float, y: float
) -> FloatArray:
    """
    Return the PSF of each fitted image at a position, and last that of the reference.

    Each fit has its own PSF for the reference. A Wiener filter takes that to their mean, or to the
    ``anchor``, and the same filter on the other PSF keeps the ratio that was fitted.
    """
    pairs = np.array([fit.model.stamps(x, y, side) for fit in fits])
    pairs /= pairs.sum(axis=(2, 3), keepdims=True)
    if len(fits) == 1 and anchor is None:
        return pairs[0]
    common = pairs[:, 1].mean(axis=0) if anchor is None else resize(anchor(x, y), (side, side))
    padded = fft.next_fast_len(2 * side, real=True)
    own, references = spectrum(pairs, padded).swapaxes(0, 1)
    change = (spectrum(common, padded) - references) * references.conj()
    own += own * change / (np.abs(references) ** 2 + 1e-4)
    stamps = fft.fftshift(fft.irfft2(own, (padded, padded)), (-2, -1))
    return np.concatenate([resize(stamps, (side, side)), [common]])


def _measured_psf(
    joined: StampField, row: int, image: Image, noise: float, notes: list[str], x: float, y: float
) -> MeasuredPSF:
    stamp = joined(x, y)[row]
    return MeasuredPSF(
        stamp,
        pixel_scale=image.pixel_scale,
        oversampling=1,
        noise=noise,
        name=image.name,
        notes=notes,
    )


def _noise(
    choice: Choice, candidates: Sequence[Candidate], pair: tuple[int, int], side: int
) -> FloatArray:
    """
    Return the `PSF.noise` of both PSFs of a fit.

    Matchers leave a difference alone that this noise explains, lest they copy it. The error of
    the fit is smooth, and a closer match of it does no harm, so no more than 0.4% of it counts.
    """
    fit, start, center = choice.fit, candidates[choice.start], choice.fit.model.center
    stamps = fit.model.stamps(*center, side)
    norms = np.linalg.norm(stamps, axis=(1, 2)) / stamps.sum(axis=(1, 2))
    noise = min(fit.mismatch, 0.004) * norms / np.sqrt(2)
    if start.is_smooth:
        return noise
    given = (start.psfs[n] for n in pair)
    psfs = [one if isinstance(one, PSF) else one.at(*center) for one in given]
    return np.hypot(noise, [one.noise or 0 for one in psfs])


def _describe(choice: Choice | None, candidates: Sequence[Candidate]) -> str:
    """Say what was chosen for a pair of images, and on what evidence."""
    if choice is None:
        return f'they show too little of one scene to refine {candidates[-1].label}.'
    fit = choice.fit
    label, is_star = candidates[choice.start].label, fit.pixels.patches.star >= 0
    stars, others = int(is_star.sum()), int((~is_star).sum())
    judges = ('reserved sources', 'the star', 'the stars', 'reserved stars')[min(stars, 3)]
    if choice.is_unchanged:
        text = f'{judges} chose {label}, without refinement.'
    else:
        counts = [(stars, 'star'), (others, 'other source' if stars else 'source')]
        used = ' and '.join(f'{n} {kind}{"s" if n > 1 else ""}' for n, kind in counts if n)
        varying = f', by a polynomial of degree {fit.degree} in position' if fit.degree else ''
        text = f'{judges} chose {label}, refined on the pixels of {used}{varying}.'
        text += f' The standard error of their ratio is {fit.mismatch:.2%}.'
    if not stars:
        text += ' No star could check that both images show one scene.'
    if fit.weights.scatter > COLOR_SCATTER:
        text += (
            f' The flux ratios scatter by {fit.weights.scatter:.0%}, as between two filters, so '
            'extended light was left out.'
        )
    return text
