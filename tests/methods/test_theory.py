"""What the theory says of `arc`, `trust_region` and `cubic_newton`."""

import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
from numpy.linalg import eigvalsh, norm
from scipy.optimize import minimize

from scipy_cubic import arc, cubic_newton

from ..problems import tridiagonal
from .classical import FORMS, Case, rosenbrock, with_spectrum
from .regularized import each_bounded_method, each_method


def coupled_exponentials(n):
    """Its minimizer is 0, where the Hessian's eigenvalues lie between 2 and 31."""
    matrix = with_spectrum(np.linspace(1, 30, n))
    return Case(
        lambda x: (np.expm1(x) - x).sum() + x @ matrix @ x / 2,
        lambda x: np.expm1(x) + matrix @ x,
        lambda x: np.diag(np.exp(x)) + matrix,
        np.linspace(-1, 3, n),
    )


def last_errors(result):
    errors = [norm(x) for x in result.allvecs]
    pairs = [(old, new) for old, new in pairwise(errors) if 1e-8 < old < 0.3]
    assert len(pairs) >= 2
    return pairs


@each_method
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_convergence_is_quadratic(method, form):
    result = coupled_exponentials(8).solve(method, form, return_all=True)
    assert all(new <= old**2 for old, new in last_errors(result))


@each_method
def test_convergence_with_products_is_superlinear(method):
    result = coupled_exponentials(150).solve(method, "hessp", return_all=True, discover=False)
    rates = [new / old for old, new in last_errors(result)]
    assert rates[-1] < min(1e-3, rates[0] / 10)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("constant", [1.0, 10.0])
@pytest.mark.parametrize("x0", [np.zeros(4), np.linspace(-3, 5, 4)])
def test_the_three_inequalities_of_cubic_newton(form, constant, x0):
    """The Hessian of cosines plus a quadratic has the Lipschitz constant 1."""
    matrix = with_spectrum([0.01, 0.05, 0.2, 0.6])
    case = Case(
        lambda x: np.cos(x).sum() + x @ matrix @ x / 2,
        lambda x: matrix @ x - np.sin(x),
        lambda x: matrix - np.diag(np.cos(x)),
        x0,
    )
    result = case.solve(cubic_newton, form, lipschitz=constant, return_all=True)
    assert result.success
    assert result.nit > 3
    for old, new in pairwise(result.allvecs):
        length = norm(new - old)
        assert eigvalsh(case.hess(old))[0] + constant * length / 2 >= -1e-9
        assert norm(case.jac(new)) <= (1 + constant) * length**2 / 2 + 1e-13
        assert case.fun(old) - case.fun(new) >= constant * length**3 / 12 - 1e-14


def test_a_lipschitz_constant_that_is_too_small_still_converges():
    assert abs(rosenbrock().solve(cubic_newton, lipschitz=1e-3).x - 1).max() < 1e-8


@each_method
def test_a_rejected_step_costs_no_hessian(method):
    case, valued, differentiated = rosenbrock(), [], []
    result = minimize(
        lambda x: (valued.append(case.fun(x)), valued[-1])[1],
        case.x0,
        jac=case.jac,
        hess=lambda x: (differentiated.append(x.tolist()), case.hess(x))[1],
        method=method,
        options={"return_all": True},
    )
    assert any(new > old + 1e-3 for old, new in pairwise(valued))
    assert differentiated == [x.tolist() for x in result.allvecs]


@each_bounded_method
@pytest.mark.parametrize("form", ["dense", "hessp", "gradient"])
def test_no_step_exceeds_the_largest_radius(method, form):
    result = rosenbrock().solve(method, form, max_trust_radius=0.05, return_all=True)
    assert result.success
    assert norm(np.diff(result.allvecs, axis=0), axis=1).max() <= 0.05 * (1 + 1e-12)


@pytest.mark.parametrize("power", [2.5, 3, 4])
def test_the_first_step_minimizes_the_model_of_that_power(power):
    """With f = x, the model s + 8 |s|ᵖ / p is lowest where 8 |s|ᵖ⁻¹ = 1."""
    points = []
    minimize(
        lambda x: (points.append(x[0]), x[0])[1],
        [0.0],
        jac=np.ones_like,
        hess=lambda x: 0.0,
        method=arc,
        options={"power": power, "initial_weight": 8.0, "maxiter": 1},
    )
    assert points[1] == pytest.approx(-(8 ** (-1 / (power - 1))), rel=0.1)


@each_method
@pytest.mark.parametrize("name", ["hess", "hessp"])
def test_a_large_sparse_hessian_is_never_made_dense(method, name):
    problem = tridiagonal(4000)
    arguments = {"jac": problem.jac, name: getattr(problem, name), "options": {"maxiter": 4}}
    tracemalloc.start()
    try:
        result = minimize(problem.fun, problem.x0, method=method, **arguments)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.nit == 4
    assert peak < 8 * 4000**2 / 4
    assert "hess_inv" not in result
