import numpy as np
import pytest
from scipy.signal import convolve2d

from dkomatch.datasets import make_moffat_psf
from dkomatch.solvers.convex import admm
from dkomatch.solvers.convex.objective import Stamps

PSFS = np.array([make_moffat_psf(1.2, 0.6, theta, size=9) for theta in (0, 50, 110)])
SHAPE = (5, 5)
REGULARIZATION = 0.1


def by_least_squares(objective):
    """Minimize the quadratic terms with matrices, under unit sums alone."""
    count, pixels = len(objective.psfs), np.prod(SHAPE)
    basis = objective.grid.forward(np.eye(pixels).reshape(-1, *SHAPE))
    matched = np.zeros((count, count, *basis.shape), dtype=basis.dtype)
    matched[range(count), range(count)] = objective.psfs[:, np.newaxis] * basis
    matched = matched.reshape(count, count * pixels, *basis.shape[1:])

    def columns(spectra, weight):
        rooted = np.sqrt(weight, dtype=np.float32)
        return np.hstack([objective.grid.vectors(one * rooted) for one in spectra]).T.astype(float)

    target = np.broadcast_to(objective.target, (count, 1, *basis.shape[1:]))
    if objective.has_fixed_target:
        design, wanted = columns(matched, objective.weight), columns(target, objective.weight)
        normal = design.T @ design
    else:
        design, wanted = columns(matched, REGULARIZATION), columns(target, REGULARIZATION)
        apart = columns(matched - matched.mean(axis=0), 4 * objective.weight)
        normal = design.T @ design + apart.T @ apart
    ridge = (REGULARIZATION * objective.extent_cost + objective.noise_cost).ravel()
    normal += np.diag(ridge)
    pull = design.T @ wanted[:, 0] + ridge * objective.guess.ravel()
    sums = np.kron(np.eye(count), np.ones(pixels))
    system = np.block([[normal, sums.T], [sums, np.zeros((count, count))]])
    solution = np.linalg.solve(system, np.r_[pull, np.ones(count)])
    return solution[:-count].reshape(count, *SHAPE)


@pytest.mark.parametrize('is_fixed', [False, True])
def test_sweeps_reach_the_minimum(is_fixed, monkeypatch):
    monkeypatch.setattr(admm, '_NEGATIVE_WEIGHT_COST', 0)
    stamps = Stamps(PSFS, 1e-3, SHAPE)
    if is_fixed:
        objective = stamps.towards(2, np.array([True, True, False]))
    else:
        objective = stamps.together(remove_lobes=True)
    solver = admm.Admm(objective, max_negative_weight=1e3)
    kernels = [solver.sweep(REGULARIZATION) for _ in range(150)][-1]
    expected = by_least_squares(objective)
    for psf, kernel, best in zip(PSFS, kernels, expected, strict=False):
        np.testing.assert_allclose(convolve2d(psf, kernel), convolve2d(psf, best), atol=3e-5)


@pytest.mark.parametrize('max_negative_weight', [0, 0.3])
def test_the_bound_on_the_mismatch_holds(max_negative_weight):
    objective = Stamps(PSFS, 0, (9, 9)).towards(2, np.array([True, False, False]))
    objective = objective._replace(fixed=objective.fixed[1:])
    solver = admm.Admm(objective, max_negative_weight)
    for _ in range(5):
        solver.sweep(0.01)
    assert (
        0.01 < objective.least_mismatch(max_negative_weight) < objective.measure(solver.spectra)[0]
    )
