import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from dkomatch.solvers.convex.projection import Projection, enforce_constraints

SIZE = 9


def cost(kernel, row, shrink, l1_weight):
    return (kernel**2 / shrink / 2 - kernel * row).sum() - l1_weight * kernel.clip(max=0).sum()


def by_general_solver(row, shrink, l1_weight, limit):
    """Solve for the positive and the negative part, which makes the problem smooth."""

    def smooth_cost(parts):
        return cost(parts[:SIZE] - parts[SIZE:], row, shrink, 0) + l1_weight * parts[SIZE:].sum()

    constraints = [
        {'type': 'eq', 'fun': lambda parts: parts[:SIZE].sum() - parts[SIZE:].sum() - 1},
        {'type': 'ineq', 'fun': lambda parts: limit - parts[SIZE:].sum()},
    ]
    start = np.r_[np.full(SIZE, 1 / SIZE), np.zeros(SIZE)]
    bounds = [(0, None)] * (2 * SIZE)
    parts = minimize(smooth_cost, start, bounds=bounds, constraints=constraints, tol=1e-13).x
    return parts[:SIZE] - parts[SIZE:]


@given(
    seed=st.integers(0, 10**6),
    limit=st.sampled_from([0, 0.05, 0.3, 10]),
    l1_weight=st.sampled_from([0, 0.1, 5]),
)
def test_projection_equals_a_general_solver_from_any_start(seed, limit, l1_weight):
    rng = np.random.default_rng(seed)
    rows, shrink = rng.normal(0, 0.5, (2, SIZE)), rng.uniform(0.2, 1, (2, SIZE))
    project = Projection(2, limit)
    project(rng.normal(3, 5, rows.shape), shrink, l1_weight)
    for kernel, row, factors in zip(project(rows, shrink, l1_weight), rows, shrink, strict=True):
        expected = by_general_solver(row, factors, l1_weight, limit)
        np.testing.assert_allclose(kernel, expected, atol=1e-4)
        assert kernel.sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize('row', [[0.2, 0.5, 0.3], [-0.1, 0.9, 0.2], [1.0]])
def test_a_kernel_within_the_limit_stays(row):
    rows = np.array([row])
    np.testing.assert_allclose(Projection(1, 0.3)(rows, np.ones_like(rows), 0), rows, atol=1e-15)


@pytest.mark.parametrize('limit', [0, 0.3])
def test_enforce_constraints_meets_the_constraints_exactly(limit):
    kernel = enforce_constraints(
        np.array([[-limit - 1e-7, 0.7, 0.3 + limit]], dtype=np.float32), limit
    )
    assert kernel.sum() == pytest.approx(1, abs=1e-15)
    assert -kernel.clip(max=0).sum() <= limit
    np.testing.assert_allclose(kernel, [[-limit, 0.7, 0.3 + limit]], atol=1e-6)
