"""Entropies, whose curvature is 1e30 on a bound of 1e-30. Newton's step says nothing there."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, brentq, minimize

from scipy_cubic import arc, interior_point, trust_region

# A success puts x within a few times xtol = 1e-10 of the minimizer, for each of the variables.
ATOL = 1e-7


def entropy(costs, weight):
    return {
        "fun": lambda x: costs @ x + weight * x @ np.log(x),
        "jac": lambda x: costs + weight * (np.log(x) + 1),
        "hess": lambda x: np.diag(weight / x),
    }


@pytest.mark.parametrize("method", [arc, trust_region])
@pytest.mark.parametrize("lower", [1e-30, 1e-300])
@pytest.mark.parametrize(("n", "weight"), [(4, 0.1), (15, 0.02)])
def test_with_bounds_alone(method, lower, n, weight):
    costs = np.random.default_rng(0).random(n)
    part = entropy(costs, weight)
    result = minimize(
        lambda x: part["fun"](x) + (x.sum() - 1) ** 2 / 2,
        np.full(n, 1 / n),
        jac=lambda x: part["jac"](x) + x.sum() - 1,
        hess=lambda x: part["hess"](x) + 1,
        bounds=Bounds(lower),
        method=method,
    )

    def minimizer(excess):
        return np.exp(-(costs + excess) / weight - 1)

    excess = brentq(lambda excess: minimizer(excess).sum() - 1 - excess, -1, 1, xtol=1e-15)
    assert result.success
    assert_allclose(result.x, minimizer(excess), atol=ATOL)


@pytest.mark.parametrize("method", [arc, interior_point])
@pytest.mark.parametrize("lower", [1e-30, 1e-300])
@pytest.mark.parametrize(("k", "weight"), [(3, 0.03), (5, 0.01)])
def test_transport_with_dependent_rows(method, lower, k, weight):
    rng = np.random.default_rng(1)
    costs = rng.random((k, k))
    supply, demand = (each / each.sum() for each in rng.random((2, k)) + 0.1)
    sums = np.vstack([np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))])
    totals = np.concatenate([supply, demand])
    result = minimize(
        x0=np.outer(supply, demand).ravel(),
        **entropy(costs.ravel(), weight),
        bounds=Bounds(lower),
        constraints=LinearConstraint(sums, totals, totals),
        method=method,
    )
    # Sinkhorn's iteration gives the answer.
    kernel, left = np.exp(-costs / weight), np.ones(k)
    for _ in range(5000):
        right = demand / (left @ kernel)
        left = supply / (kernel @ right)
    plan = (left[:, None] * kernel * right).ravel()
    assert_allclose(sums @ plan, totals, atol=1e-12)
    assert result.success
    assert_allclose(result.x, plan, atol=ATOL)


@pytest.mark.parametrize("seed", [0, 8])
def test_the_singularity_is_not_taken_for_a_kink(seed):
    """A chemical equilibrium, on which the steps for kinks would take over 2,000 values."""
    rng = np.random.default_rng(seed)
    atoms, energies = rng.integers(0, 3, (3, 10)), rng.uniform(-6, -2, 10)
    result = minimize(
        lambda x: x @ (energies + np.log(x / x.sum())),
        np.full(10, 0.1),
        bounds=[(1e-6, None)] * 10,
        constraints={"type": "eq", "fun": lambda x: atoms @ (x - 0.2)},
        method=arc,
    )
    assert result.success and result.nfev < 1800
    # The chemical potential of each species that is present is the sum of those of its atoms.
    is_present = result.x > 1e-3
    potentials = (energies + np.log(result.x / result.x.sum()))[is_present]
    of_atoms = np.linalg.lstsq(atoms.T[is_present], potentials, rcond=None)[0]
    assert is_present.sum() > 3
    assert_allclose(of_atoms @ atoms[:, is_present], potentials, atol=1e-4)


@pytest.mark.parametrize("method", [arc, trust_region])
@pytest.mark.parametrize("power", [0.5, 0.9])
@pytest.mark.parametrize("seed", [2, 14, 26, 50])
def test_a_short_step_off_a_singular_bound_is_no_convergence(method, power, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(36, 12))
    target = matrix @ rng.uniform(0.2, 1, 12)

    def jac(x):
        return (matrix @ x - target) @ matrix - power * x ** (power - 1) / 100

    result = minimize(
        lambda x: np.sum((matrix @ x - target) ** 2) / 2 - np.sum(x**power) / 100,
        10 * rng.random(12) * (rng.random(12) < 0.5),
        jac=jac,
        hess=lambda x: matrix.T @ matrix + np.diag(power * (1 - power) * x ** (power - 2) / 100),
        bounds=Bounds(1e-30, np.inf),
        method=method,
    )
    assert result.success
    assert_allclose(jac(result.x), 0, atol=100 * ATOL)
