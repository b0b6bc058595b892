import numpy as np
import pytest
from scipy.signal import convolve2d, fftconvolve

from dkomatch.core.moments import noise_area, shape_to_covariance
from dkomatch.core.stamps import gaussian, offsets
from dkomatch.datasets import make_toy_psfs
from dkomatch.solvers.mixture.components import smallest_common_covariance
from dkomatch.solvers.mixture.parameters import add_components, find_start, to_mixture

torch = pytest.importorskip('torch')

from dkomatch.solvers.mixture.langevin import Schedule, run_chains  # noqa: E402
from dkomatch.solvers.mixture.losses import Cost, SurveyLoss  # noqa: E402
from dkomatch.solvers.mixture.objective import Objective  # noqa: E402
from dkomatch.solvers.mixture.published import PublishedLoss, _to_mixture  # noqa: E402

PSFS = np.array(make_toy_psfs(3))
NOISE = np.array([0.01, 0.02])
SIZE = 13
LIKE = torch.zeros(1, dtype=torch.float64)


@pytest.fixture
def setup():
    start, variance = find_start(PSFS, 2)
    parameters = start + np.random.default_rng(0).normal(0, 0.3, start.shape)
    objective = Objective(PSFS[None], NOISE[None], np.array([variance]), SIZE, 32, LIKE)
    return objective, torch.tensor(parameters)[None, None], variance


def test_the_common_covariance_is_the_larger_on_each_shared_axis():
    axes = np.array([[0.8, -0.6], [0.6, 0.8]])
    first, second, both = (axes @ np.diag(v) @ axes.T for v in ([4, 1], [2, 3], [4, 3]))
    np.testing.assert_allclose(smallest_common_covariance(first, second), both)
    inside = shape_to_covariance(0.5, 0.7, 10)
    np.testing.assert_allclose(smallest_common_covariance(inside, first), first)


def test_the_terms_are_those_of_a_direct_convolution(setup):
    objective, parameters, variance = setup
    terms, *_ = objective.evaluate(parameters, SurveyLoss(LIKE + 0.01))
    kernels = [to_mixture(p, variance, SIZE).render(SIZE) for p in parameters[0, 0].numpy()]
    first, second = map(fftconvolve, PSFS, kernels)
    k = 2 * np.pi * np.fft.fftfreq(32)
    width2 = max(map(noise_area, PSFS)) / (4 * np.pi)
    weight = 1 + 0.3 / ((k**2 + k[:, None] ** 2) * width2 + 0.02)
    weight[0, 0] = 1

    def norm2(stamp):
        return np.mean(weight * np.abs(np.fft.fft2(stamp, (32, 32))) ** 2)

    floor = NOISE**2 @ [norm2(kernel) for kernel in kernels]
    mean2 = np.square((first + second) / 2).sum()
    assert terms.excess.item() == pytest.approx((norm2(first - second) - floor) / mean2)
    noise_in_mean = NOISE**2 @ np.square(kernels).sum(axis=(1, 2)) / 4
    assert terms.sharpness.item() == pytest.approx(mean2 - noise_in_mean)
    radius2 = np.hypot(*offsets((SIZE, SIZE))) ** 2
    assert terms.size.item() == pytest.approx((kernels * radius2).sum() / variance)


@pytest.mark.parametrize('stage', ['survey', 'polish'])
def test_the_gradient_is_that_of_autograd(setup, stage):
    objective, parameters, _ = setup
    parameters.requires_grad_()
    if stage == 'survey':
        terms, gradient, _ = objective.evaluate(parameters, SurveyLoss(LIKE + 0.01))
        loss = (terms.excess.abs() + 0.01 * terms.size).log()
    else:
        cost = Cost(LIKE + 0.001, LIKE + 0.03)
        terms, gradient, _ = objective.evaluate(parameters, cost)
        loss = 100 * cost.total(terms)
    (expected,) = torch.autograd.grad(loss.sum(), parameters)
    np.testing.assert_allclose(gradient.detach(), expected, rtol=1e-6, atol=1e-9)


def test_the_start_matches_offset_gaussians():
    shapes = (shape_to_covariance(1.5, 0.6, 20), (1, -0.5)), (shape_to_covariance(1.6), (-1, 0.7))
    psfs = np.array([gaussian(covariance, (21, 21), center) for covariance, center in shapes])
    start, variance = find_start(psfs, 1)
    kernels = [to_mixture(kernel, variance, SIZE) for kernel in start]
    np.testing.assert_allclose([k.offsets[0] for k in kernels], [(-1, 0.6), (1, -0.6)], atol=0.01)
    first, second = (k.covariances[0] + s[0] for k, s in zip(kernels, shapes, strict=True))
    np.testing.assert_allclose(first, second, atol=0.01)


def test_new_components_go_where_the_gradient_is_most_negative():
    start, variance = find_start(PSFS, 2)
    spots = [(3, -5), (-2, 0)]
    gradients = -np.array([gaussian(np.eye(2), (61, 61), spot) for spot in spots])
    for kernel, spot in zip(add_components(start, gradients, variance), spots, strict=True):
        mixture = to_mixture(kernel, variance, 61)
        np.testing.assert_allclose(mixture.offsets[2:], [spot] * 3, atol=1e-9)
        np.testing.assert_allclose(mixture.weights[2:], 0.01 / 1.03)
        np.testing.assert_allclose(mixture.covariances[3], 1.2**2 * variance * np.eye(2))


def test_the_published_loss_is_the_papers_formula():
    parameters = np.array(
        [
            [[1, 1.2, 0.7, 0.4, 0.3, -0.2], [0.2, 2, 0.9, 2, -0.5, 0.4]],
            [[1, 0.8, 0.5, 1.9, 0, 0], [0.1, 1.5, 1, 0, 0, 0]],
        ]
    )
    kernels = [_to_mixture(kernel, SIZE).render(SIZE) for kernel in parameters]
    first, second = (convolve2d(p, k, 'same') for p, k in zip(PSFS, kernels, strict=True))
    chi2 = np.mean((first - second) ** 2)
    size = 1.2**2 + 2**2 + 0.8**2 + 1.5**2
    size += np.log1p(size - (1.2 + 2 + 0.8 + 1.5) / 2)
    stencils = {1: ([[1, -1]], [[1], [-1]]), 0.5: ([[1, 0], [0, -1]], [[0, 1], [-1, 0]])}
    variation = sum(
        weight * np.abs(convolve2d(kernel, stencil, 'valid')).sum()
        for kernel in kernels
        for weight, pair in stencils.items()
        for stencil in pair
    )
    scatter = 2 * (0.4**2 + 0.3**2)
    parts = PublishedLoss(PSFS, SIZE, LIKE).parts(torch.tensor(parameters))
    np.testing.assert_allclose(
        parts, chi2 * np.array([1, 0.1 * size, 0.2 * variation, 0.05 * scatter])
    )


def test_chains_descend_and_keep_their_bounds():
    minimum = torch.tensor([1.0, -2.0, 5.0])
    bounds = torch.full((3,), -3.0), torch.full((3,), 3.0)
    schedule = Schedule(n_steps=300, period=300, step=0.08, momentum=0.75, epsilon=1e-3)
    generator = torch.Generator().manual_seed(0)
    end = run_chains(torch.zeros(1, 4, 3), lambda p: p - minimum, bounds, schedule, generator)
    np.testing.assert_allclose(end[0], np.tile([1, -2, 3], (4, 1)), atol=0.01)
