"""What the theory says of Newton's method and of its damped and regularized variants."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import BFGS, minimize, rosen, rosen_der
from scipy.sparse.linalg import aslinearoperator

from scipy_cubic import damped_newton, newton, regularized_newton

from .classical import (
    FORMS,
    Case,
    cosines,
    hyperbola,
    logarithm,
    quadratic,
    rosenbrock,
    saddle,
    separable,
    with_spectrum,
)

each_form = pytest.mark.parametrize("form", FORMS)
SOLUTION = np.arange(1.0, 7.0)


def barrier(weight):
    """A linear cost plus the logarithmic barrier of a polytope, which raises outside it."""
    rng = np.random.default_rng(1)
    rows, cost = rng.standard_normal((30, 4)), weight * rng.standard_normal(4)

    def slack(x):
        assert (rows @ x < 1).all()
        return 1 - rows @ x

    return Case(
        lambda x: cost @ x - np.log(slack(x)).sum(),
        lambda x: cost + rows.T @ (1 / slack(x)),
        lambda x: rows.T / slack(x) ** 2 @ rows,
        np.zeros(4),
    )


@each_form
@pytest.mark.parametrize("step", [1.0, "backtracking", "exact"])
def test_newton_is_exact_on_a_quadratic(form, step):
    case = quadratic(with_spectrum(np.logspace(0, 3, 6)), SOLUTION)
    result = case.solve(newton, form, step=step, inexact=False, gtol=1e-6)
    assert (result.success, result.nit) == (True, 1)
    assert_allclose(result.x, SOLUTION, rtol=1e-8)


@each_form
@pytest.mark.parametrize("units", [1e-30, 1.0, 1e30])
def test_pure_newton_goes_to_the_saddle_of_a_quadratic_and_says_so(form, units):
    case = quadratic(units * with_spectrum([-30.0, -1, 2, 5, 9, 100]), SOLUTION)
    result = case.solve(newton, form, step=1, return_all=True)
    assert_allclose(result.allvecs[1], SOLUTION, rtol=1e-9)
    assert not result.success
    assert "saddle" in result.message


@each_form
@pytest.mark.parametrize(
    ("method", "options"),
    [(newton, {"step": 1.0}), (newton, {"step": 0.5}), (newton, {}), (damped_newton, {})],
)
def test_affine_invariance(form, method, options):
    plain = hyperbola(np.array([0.9, -0.5, 0.7]) * (1 if options else 4))
    matrix, offset = np.array([[3.0, 1, 0], [0, 0.1, 2], [1, 0, -5]]), np.array([1.0, 2, 3])
    mapped = Case(
        lambda y: plain.fun(matrix @ y + offset),
        lambda y: matrix.T @ plain.jac(matrix @ y + offset),
        lambda y: matrix.T @ plain.hess(matrix @ y + offset) @ matrix,
        np.linalg.solve(matrix, plain.x0 - offset),
    )
    xs, ys = (
        np.array(case.solve(method, form, return_all=True, inexact=False, **options).allvecs[:5])
        for case in (plain, mapped)
    )
    assert_allclose(ys @ matrix.T + offset, xs, atol=1e-7)


@each_form
def test_a_constant_length_shortens_the_error_by_that_fraction(form):
    case = quadratic(with_spectrum(np.logspace(0, 2, 6)), SOLUTION)
    result = case.solve(newton, form, step=0.25, return_all=True)
    assert_allclose(SOLUTION - result.allvecs[5], 0.75**5 * SOLUTION, rtol=1e-7)
    assert (result.success, result.weight) == (True, 0.25)


@each_form
@pytest.mark.parametrize("method", [newton, damped_newton, regularized_newton])
def test_convergence_is_quadratic(form, method):
    case = separable(lambda x: np.exp(x) - x, np.expm1, np.exp, [1.0, -1.0])
    errors = np.linalg.norm(case.solve(method, form, return_all=True).allvecs, axis=1)
    near = [(old, new) for old, new in pairwise(errors) if 1e-7 < old < 0.1]
    assert near
    assert all(new < 3 * old**2 for old, new in near)


@each_form
def test_a_line_search_converges_where_pure_newton_diverges(form):
    case = hyperbola([2.0])
    pure, searched = case.solve(newton, form, step=1), case.solve(newton, form)
    assert (pure.success, pure.status, pure.x.tolist()) == (False, 2, [2.0])
    assert "diverges" in pure.message
    assert searched.success
    assert_allclose(searched.x, 0, atol=1e-9)


def test_a_cycle_is_reported():
    """Boumal's Exercise 5.8."""
    case = separable(
        lambda x: x**2 / 10 + np.hypot(1, x),
        lambda x: x / 5 + x / np.hypot(1, x),
        lambda x: 1 / 5 + np.hypot(1, x) ** -3,
        [2.0],
    )
    result = case.solve(newton, step=1)
    assert (result.success, result.x.tolist()) == (False, [2.0])
    assert "cycles" in result.message


def test_pure_newton_stops_when_it_leaves_the_domain():
    result = logarithm(np.nan).solve(newton, step=1)
    assert (result.success, result.x.tolist()) == (False, [0.5])
    assert "not finite" in result.message


def test_a_jump_onto_a_plateau_is_no_success():
    def bell(x):
        return np.exp(-(x**2))

    case = separable(
        lambda x: -bell(x), lambda x: 2 * x * bell(x), lambda x: (2 - 4 * x**2) * bell(x), [0.705]
    )
    result = case.solve(newton, step=1)
    assert (result.success, result.x.tolist()) == (False, [0.705])
    assert "higher" in result.message


@each_form
def test_pure_newton_does_not_call_a_maximum_a_success(form):
    result = cosines([0.3, -0.2]).solve(newton, form, step=1)
    assert (result.success, result.x.tolist()) == (False, [0.3, -0.2])
    assert "maximum" in result.message


@each_form
@pytest.mark.parametrize("curvature", [0.0, 2.0])
def test_pure_newton_reports_a_singular_hessian(form, curvature):
    case = Case(
        lambda x: curvature * x[0] ** 2 / 2 + x[1],
        lambda x: np.array([curvature * x[0], 1.0]),
        lambda x: np.diag([curvature, 0.0]),
        [0.1, 1.0],
    )
    result = case.solve(newton, form, step=1)
    assert not result.success
    assert "singular" in result.message


@each_form
@pytest.mark.parametrize("method", [newton, damped_newton, regularized_newton])
def test_an_indefinite_hessian_still_gives_descent(form, method):
    result = saddle([1.0, 0.01]).solve(method, form, history=True)
    assert result.success
    assert_allclose(result.x, [0, 1], atol=1e-8)
    assert (np.diff(result.history["fun"]) <= 1e-15).all()


@pytest.mark.parametrize("start", [30.0, 300.0])
def test_a_nearly_flat_start_costs_few_values(start):
    case = separable(lambda x: np.logaddexp(x, -x), np.tanh, lambda x: np.cosh(x) ** -2, [start])
    result = case.solve(newton)
    assert result.success
    assert abs(result.x[0]) < 1e-9
    assert result.nfev < 150


@each_form
@pytest.mark.parametrize(("weight", "concordance"), [(10.0, None), (300.0, 1.0)])
def test_damped_newton_stays_inside_a_barrier(form, weight, concordance):
    case = barrier(weight)
    result = case.solve(damped_newton, form, concordance=concordance, gtol=1e-7)
    assert result.success
    assert np.linalg.norm(case.jac(result.x)) <= 1e-7


@each_form
@pytest.mark.parametrize("concordance", [None, 3.0])
def test_damped_newton_follows_its_formula_and_gains_what_the_theory_promises(form, concordance):
    case = barrier(10.0)
    options = {"concordance": concordance, "inexact": False, "return_all": True, "gtol": 1e-4}
    constant = concordance or 1.0
    for old, new in pairwise(case.solve(damped_newton, form, **options).allvecs):
        step = -np.linalg.solve(case.hess(old), case.jac(old))
        damping = constant * np.sqrt(-case.jac(old) @ step)
        assert_allclose(new, old + step / (1 + damping), atol=1e-9)
        promised = (damping - np.log1p(damping)) / constant**2
        assert case.fun(old) - case.fun(new) >= promised - 1e-12


@each_form
@pytest.mark.parametrize("metric", [None, np.array([1.0, 5.0])])
def test_a_fixed_gamma_follows_its_formula_even_if_indefinite(form, metric):
    case = saddle([1.0, 0.1])
    result = case.solve(regularized_newton, form, gamma=0.2, metric=metric, return_all=True)
    for old, new in pairwise(result.allvecs[:4]):
        matrix = case.hess(old) + 0.2 * np.diag(np.ones(2) if metric is None else metric)
        assert_allclose(new, old - np.linalg.solve(matrix, case.jac(old)), atol=1e-9)
    assert result.weight == 0.2


@each_form
@pytest.mark.parametrize("gamma", [None, 0.5])
def test_regularization_copes_with_a_singular_hessian(form, gamma):
    result = quadratic(np.ones((2, 2)), np.ones(2)).solve(regularized_newton, form, gamma=gamma)
    assert result.success
    assert_allclose(result.x.sum(), 2)


@pytest.mark.parametrize("method", [newton, damped_newton, regularized_newton])
@pytest.mark.parametrize("form", ["hess", "hessp"])
def test_a_large_problem(method, form):
    n = 20_000
    matrix = sparse.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    solution = np.sin(np.arange(n)) / 100
    second = {"hess": lambda x: matrix, "hessp": lambda x, v: matrix @ v}
    result = minimize(
        lambda x: (x - solution) @ (matrix @ (x - solution)) / 2,
        np.zeros(n),
        jac=lambda x: matrix @ (x - solution),
        method=method,
        **{form: second[form]},
    )
    assert result.success
    assert_allclose(result.x, solution, atol=1e-10)


def test_a_preconditioner_saves_products():
    diagonal = np.logspace(0, 6, 50)
    case = quadratic(np.diag(diagonal), np.ones(50))
    inverse = aslinearoperator(np.diag(1 / diagonal))
    result = case.solve(newton, "hessp", preconditioner=inverse, gtol=1e-6, check_curvature=False)
    assert (result.success, result.nit, result.nhev) == (True, 1, 1)


@pytest.mark.parametrize("method", [newton, damped_newton, regularized_newton])
@pytest.mark.parametrize("hess", ["3-point", BFGS()])
def test_scipys_approximate_hessians(method, hess):
    result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, hess=hess, method=method)
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-8)


@pytest.mark.parametrize("method", [newton, damped_newton, regularized_newton])
def test_bounds_are_refused(method):
    with pytest.raises(ValueError, match=f"{method.__name__} cannot honour bounds; use arc"):
        rosenbrock().solve(method, bounds=[(0, 2)] * 2)


@pytest.mark.parametrize(
    ("method", "options"), [(newton, {"step": 1.0}), (regularized_newton, {"gamma": 1e-3})]
)
def test_inexact_none_is_the_methods_own_default(method, options):
    curvatures = np.logspace(0, 3, 40)
    given = {"jac": lambda x: curvatures * x, "hessp": lambda x, v: curvatures * v}
    unset, none, rough = (
        method(lambda x: curvatures @ x**2 / 2, np.ones(40), **given, **options, **more).nit
        for more in ({}, {"inexact": None}, {"inexact": True})
    )
    assert unset == none < rough


def test_the_path_is_that_of_the_steps_and_not_of_the_last_check():
    given = {"jac": np.sinh, "hess": lambda x: np.diag(np.cosh(x)), "preconditioner": np.eye(2)}
    assert newton(lambda x: np.cosh(x).sum(), [1.0, 2.0], **given).hessian_path == "dense"
