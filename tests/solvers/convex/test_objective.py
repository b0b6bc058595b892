import numpy as np
import pytest

from dkomatch.core.stamps import gaussian
from dkomatch.solvers.convex.criterion import Criterion
from dkomatch.solvers.convex.objective import Stamps

SHAPE = (31, 31)


def test_the_ridge_is_centered_on_the_shift_that_a_kernel_makes():
    psfs = np.array([gaussian(2 * np.eye(2), SHAPE), gaussian(4 * np.eye(2), SHAPE, (4, -2))])
    objective = Stamps(psfs, 1e-3, SHAPE).towards(1, np.array([True, False]))
    assert np.unravel_index(objective.noise_cost.argmin(), SHAPE) == (15 - 2, 15 + 4)
    assert objective.guess.argmax() == objective.noise_cost.argmin()


def test_the_goal_is_the_mismatch_that_noise_leaves_after_denoising():
    psf, noise = gaussian(4 * np.eye(2), SHAPE), 0.002
    goals, mismatches = [], []
    for deviates in np.random.default_rng(0).normal(size=(8, 2, *SHAPE)):
        criterion = Criterion(psf + deviates * noise / 31, [noise] * 2, None, 0, tolerance=0.005)
        goals.append(criterion.goal)
        mismatches.append(np.linalg.norm(np.subtract(*criterion.denoised)) / np.linalg.norm(psf))
    assert np.mean(goals) == pytest.approx(1.2 * np.mean(mismatches), rel=0.3)
