"""Every source of derivatives and every way to a step, below and above the size thresholds."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import BFGS, SR1, Bounds, minimize, rosen, rosen_der
from scipy.sparse.linalg import aslinearoperator

from scipy_cubic import arc, cubic_newton, trust_region

from ..problems import tridiagonal
from .regularized import assert_is_minimizer, each_method

GLOBAL_SOLVERS = ["auto", "eigh", "cholesky", "lanczos", "rw", "dual-newton", "gep"]
SOURCES = {
    "dense": lambda p: {"hess": lambda x: p.hess(x).toarray()},
    "sparse": lambda p: {"hess": p.hess},
    "operator": lambda p: {"hess": lambda x: aslinearoperator(p.hess(x))},
    "hessp": lambda p: {"hessp": p.hessp},
    "undiscovered": lambda p: {"hessp": p.hessp, "options": {"discover": False}},
    "gradient": lambda p: {},
    "pair": lambda p: {"fun": lambda x: (p.fun(x), p.jac(x)), "jac": True},
    "sparsity": lambda p: {"options": {"hess_sparsity": p.hess(p.x0)}},
    "2-point": lambda p: {"hess": "2-point"},
    "3-point": lambda p: {"hess": "3-point"},
    "cs": lambda p: {"hess": "cs"},
    "BFGS": lambda p: {"hess": BFGS()},
    "SR1": lambda p: {"hess": SR1()},
}
GEOMETRIES = {
    "diagonal metric": lambda n: {"metric": np.linspace(1, 3, n)},
    "varying metric": lambda n: {"metric": lambda x: sparse.diags_array(1 + x * x)},
    "preconditioner": lambda n: {"preconditioner": sparse.diags_array(np.linspace(1, 0.3, n))},
    "varying preconditioner": lambda n: {"preconditioner": lambda x: np.diag(1 / (2 + x * x))},
}


def solve(problem, method, source, bounds=None, **options):
    arguments = {"fun": problem.fun, "jac": problem.jac} | SOURCES[source](problem)
    arguments["options"] = arguments.get("options", {}) | options
    # The package's own arithmetic must not trip a user's strict settings.
    with np.errstate(all="raise"):
        return minimize(x0=problem.x0, method=method, bounds=bounds, **arguments)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    ("method", "n"),
    [(arc, 6), (trust_region, 6), (cubic_newton, 6), (trust_region, 130), (arc, 205)],
)
def test_each_source(source, method, n):
    problem = tridiagonal(n)
    assert_is_minimizer(problem, solve(problem, method, source))


@pytest.mark.parametrize("source", ["sparse", "hessp", "gradient"])
def test_cubic_newton_on_a_large_problem(source):
    problem = tridiagonal(205)
    assert_is_minimizer(problem, solve(problem, cubic_newton, source))


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(("method", "n"), [(arc, 6), (trust_region, 6), (arc, 205)])
def test_each_source_with_bounds(source, method, n):
    problem = tridiagonal(n)
    assert_is_minimizer(problem, solve(problem, method, source, Bounds(-0.9, 0.8)), -0.9, 0.8)


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("source", ["sparse", "hessp", "gradient"])
@pytest.mark.parametrize(
    ("method", "n", "bound"),
    [(arc, 6, 0.9), (trust_region, 6, np.inf), (cubic_newton, 6, np.inf), (arc, 130, np.inf)],
)
def test_metrics_and_preconditioners(geometry, source, method, n, bound):
    problem = tridiagonal(n)
    result = solve(problem, method, source, Bounds(-bound, bound), **GEOMETRIES[geometry](n))
    assert_is_minimizer(problem, result, -bound, bound)


@each_method
@pytest.mark.parametrize("name", [*GLOBAL_SOLVERS, "truncated-cg", "cauchy", "gradient"])
def test_each_subproblem_solver(method, name):
    problem = tridiagonal(4)
    if (method, name) == (trust_region, "gep") or (
        method is cubic_newton and name not in GLOBAL_SOLVERS
    ):
        with pytest.raises(ValueError, match=f"subproblem is '{name}'"):
            solve(problem, method, "sparse", subproblem=name)
    else:
        result = solve(problem, method, "sparse", subproblem=name)
        assert_is_minimizer(problem, result)
        assert result.hessian_path == name


@each_method
@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize("has_hessian", [False, True])
def test_each_scheme_for_the_gradient(method, scheme, has_hessian):
    problem = tridiagonal(6)
    hess, options = problem.hess if has_hessian else None, {"jac_scheme": scheme}
    result = minimize(problem.fun, problem.x0, hess=hess, method=method, options=options)
    assert_is_minimizer(problem, result, tolerance=1e-9 if scheme == "cs" else 1e-7)
    assert result.jac_scheme == ("cs" if scheme == "cs" else "3-point")
    assert "estimated by differences" in result.message


def test_a_large_problem_without_derivatives():
    weights = np.linspace(1, 2, 205)
    result = minimize(lambda x: weights @ np.cosh(x - 1), np.zeros(205), method=arc)
    assert result.success
    assert abs(result.x - 1).max() < 1e-7


# Python and JAX both warn of a fork once another test has started threads.
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("workers", [map, 2])
@pytest.mark.parametrize("derivatives", [{}, {"jac": rosen_der, "hess": "2-point"}])
def test_workers_give_the_same_bits(workers, derivatives):
    alone, shared = (
        minimize(rosen, [0.5, 0.5], method=arc, options={"workers": each}, **derivatives)
        for each in (None, workers)
    )
    assert shared.x.tolist() == alone.x.tolist()
    assert (shared.nfev, shared.njev) == (alone.nfev, alone.njev)


@pytest.mark.parametrize("method", [arc, trust_region])
def test_a_far_minimizer_of_a_quadratic_takes_few_steps(method):
    matrix, centre = np.diag(np.logspace(-3, 3, 6)), np.full(6, 1e5)
    result = minimize(
        lambda x: (x - centre) @ matrix @ (x - centre) / 2,
        centre + np.eye(6)[0] - 1e5,
        jac=lambda x: matrix @ (x - centre),
        hess=lambda x: matrix,
        method=method,
    )
    np.testing.assert_allclose(result.x, centre)
    assert result.nit <= 4
