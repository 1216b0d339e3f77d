"""Interior steps, the choice between them and SQP, and warm starts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    linprog,
    milp,
    minimize,
    rosen,
    rosen_der,
)
from scipy.special import logsumexp

from scipy_cubic import arc, interior_point
from scipy_cubic._linalg import backends, cholmod
from tests import planted
from tests.problems import pendulum

from .examples import hs71
from .test_large import projection

METHODS = pytest.mark.parametrize("method", [arc, interior_point])


def arguments(problem, given="hess"):
    (rows,) = problem.constraints
    found = {"jac": problem.jac, "bounds": problem.bounds, "constraints": rows}
    if given in ("hess", "hessp"):
        found[given] = getattr(problem, given)
    elif given == "jac":
        found["constraints"] = NonlinearConstraint(rows.fun, rows.lb, rows.ub, rows.jac)
    else:
        pattern = rows.jac(problem.x0)
        found["constraints"] = NonlinearConstraint(rows.fun, 0, 0, finite_diff_jac_sparsity=pattern)
    return found | {"fun": problem.fun, "x0": problem.x0}


def assert_kkt(problem, result, tolerance=1e-8):
    (rows,), (y, z), x = problem.constraints, result.v, result.x
    assert result.success, result.message
    assert_allclose(rows.fun(x), 0, atol=1e-11)
    assert_allclose(problem.jac(x) + y @ rows.jac(x) + z, 0, atol=tolerance)
    assert (problem.bounds.lb <= x).all() and (x <= problem.bounds.ub).all()
    assert (x[z > 0] == problem.bounds.ub[z > 0]).all()
    assert (x[z < 0] == problem.bounds.lb[z < 0]).all()


@METHODS
@pytest.mark.parametrize("given", ["hess", "hessp", "jac", "sparsity"])
def test_control(method, given):
    problem = pendulum(150)
    result = minimize(**arguments(problem, given), method=method)
    assert_kkt(problem, result)
    assert np.count_nonzero(result.v[1]) > 20
    assert "interior_point" in result.method or method is arc


def test_superlu_gives_the_same_answer(monkeypatch):
    problem = pendulum(150)
    expected = minimize(**arguments(problem), method=interior_point)
    monkeypatch.setattr(cholmod, "_module", lambda: None)
    result = minimize(**arguments(problem), method=interior_point)
    assert_kkt(problem, result)
    assert_allclose(result.x, expected.x, atol=1e-7)


@METHODS
def test_linear_program_with_redundant_rows_and_fixed_variables(method):
    rng, k = np.random.default_rng(0), 16
    ones, eye = np.ones((1, k)), sparse.eye_array(k)
    sums = sparse.vstack([sparse.kron(eye, ones), sparse.kron(ones, eye)])
    costs, upper = rng.random(k * k), np.where(rng.random(k * k) < 0.1, 0.0, 0.3)
    result = minimize(
        costs.dot,
        np.full(k * k, -1.0),
        jac=lambda x: costs,
        bounds=Bounds(0, upper),
        constraints=LinearConstraint(sums, 1, 1),
        method=method,
    )
    exact = linprog(costs, A_eq=sums, b_eq=np.ones(2 * k), bounds=np.c_[0 * upper, upper])
    assert result.success and result.method.startswith("interior_point")
    assert_allclose(result.x, exact.x, atol=1e-9)


def test_a_projection_takes_active_set_steps():
    n = 600
    target = np.linspace(0, 9, n) + np.random.default_rng(0).normal(size=n)
    rises = LinearConstraint(sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n), lb=0)
    result = minimize(**projection(target, constraints=rises), method=arc)
    assert result.method == "sqp" and result.nit <= 2


@pytest.mark.parametrize("kind", planted.KINDS)
@pytest.mark.parametrize("is_quadratic", [False, True])
def test_planted_programs_take_few_interior_steps(kind, is_quadratic):
    program = planted.draw([kind], 0, 210, is_quadratic=is_quadratic)
    result, verdict = planted.outcome(program)
    assert verdict == "solved", result.message
    assert result.method == "interior_point" and result.nit <= 40
    assert np.abs(result.x).max() <= 1e4 * np.abs(program.solution).max()


@pytest.mark.parametrize("seed", [0, 3])
def test_one_huge_cost_does_not_stall_the_other_variables(seed):
    """It sets the objective's size, beside which all the rows' multipliers are tiny."""
    small = planted.draw(["degenerate"], seed, 250, is_quadratic=seed % 2)
    rows, bounds = small.rows, small.bounds
    wider = sparse.hstack([rows.A, sparse.csr_array((rows.lb.size, 1))], "csr")
    program = planted.Planted(
        sparse.csr_array(sparse.block_diag([small.hessian, np.zeros((1, 1))])),
        np.append(small.costs, 1e9),
        LinearConstraint(wider, rows.lb, rows.ub),
        Bounds(np.append(bounds.lb, 0), np.append(bounds.ub, np.inf)),
        np.append(small.solution, 0),
    )
    result, verdict = planted.outcome(program)
    assert verdict == "solved" and result.nit <= 50


def test_the_planted_value_is_the_least():
    program = planted.draw(planted.KINDS, 0, 30, is_quadratic=False)
    exact = milp(program.costs, constraints=program.rows, bounds=program.bounds)
    assert exact.fun == pytest.approx(program.fun(program.solution), rel=1e-6)


def test_sqp_hands_over_once_its_active_rows_prove_costly():
    result, verdict = planted.outcome(planted.draw(["degenerate"], 1, 150, is_quadratic=False))
    assert verdict == "solved" and "interior_point" in result.method
    assert result.nfactor < 300


def test_a_linear_program_needs_no_hessian():
    program = planted.draw(["free rays"], 0, 210, is_quadratic=False)
    result = minimize(**program.arguments() | {"hess": None}, method=arc)
    assert result.success and program.is_solved_by(result.x) and result.nit <= 40


def test_ten_times_the_grid_takes_at_most_twice_the_steps():
    coarse, fine = (minimize(**arguments(pendulum(k)), method=arc) for k in (100, 1000))
    assert coarse.success and fine.success and fine.nit <= 2 * coarse.nit


def entropy(costs):
    return {
        "fun": lambda x: costs @ x + x @ np.log(x),
        "jac": lambda x: costs + np.log(x) + 1,
        "hess": lambda x: sparse.diags_array(1 / x),
        "bounds": Bounds(1e-30),
        "constraints": LinearConstraint(np.ones(costs.size), 1, 1),
    }


@pytest.mark.parametrize("n", [20, 300])
def test_a_hessian_that_differences_cannot_follow_is_kept(n):
    """The tests turn the warning about a wrong Hessian into an error."""
    costs = 20 * np.random.default_rng(0).random(n)
    result = minimize(x0=np.full(n, 1 / n), **entropy(costs), method=arc)
    assert result.success
    assert_allclose(result.x, np.exp(-costs - logsumexp(-costs)), atol=1e-9)


def test_an_unbounded_quadratic_program():
    n = 300
    rises = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
    costs, hessian = np.random.default_rng(0).random(n) - 0.7, rises.T @ rises
    program = planted.Planted(hessian, costs, LinearConstraint(rises, -1, 1), Bounds([0] * n), None)
    result = minimize(**program.arguments(), method=arc, options={"maxiter": 100})
    assert result.status == 4


@pytest.mark.parametrize(("total", "status"), [(0.999, 0), (1.001, 5)])
def test_a_chain_that_just_fits_or_does_not(total, status):
    n = 300
    rises = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
    costs, rows = np.random.default_rng(0).normal(size=n), LinearConstraint(rises, total / (n - 1))
    program = planted.Planted(sparse.csr_array((n, n)), costs, rows, Bounds([0] * n, 1), None)
    result = minimize(**program.arguments(), method=arc)
    assert result.status == status and result.nit < 60


def test_bounds_alone_are_approached_from_inside():
    points = []
    bounds = [(-2, 0.5), (-2, 2)]
    result = minimize(
        rosen,
        [-2.0, 2.0],
        jac=rosen_der,
        bounds=bounds,
        callback=points.append,
        method=interior_point,
    )
    assert result.success and result.x[0] == 0.5
    assert_allclose(result.x[1], 0.25, rtol=1e-9)
    assert_allclose(result.v[0], [1.0, 0.0], atol=1e-8)
    assert -2 < points[0][0] < 0.5


@pytest.mark.parametrize("n", [2, 300])
def test_the_centre_of_a_box_is_left_if_it_is_a_maximum(n):
    result = minimize(
        lambda x: -x @ x,
        np.zeros(n),
        jac=lambda x: -2 * x,
        hess=lambda x: -2 * sparse.eye_array(n),
        bounds=Bounds(-1, 1),
        constraints=LinearConstraint(np.ones(n), -2 * n, 2 * n),
        method=interior_point,
    )
    assert result.success and result.fun == -n


@METHODS
def test_the_most_violated_rows_are_named(method):
    n = 400
    lower = np.full(n - 1, -1.0)
    lower[123] = 5.0
    rises = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
    constraints = [LinearConstraint(np.ones(n), ub=n), LinearConstraint(rises, lb=lower)]
    result = minimize(
        **projection(np.zeros(n), bounds=Bounds(0, 1), constraints=constraints), method=method
    )
    assert result.status == 5
    assert "row 123 of constraints[1] (by 4)" in result.message


@METHODS
def test_a_factor_that_cannot_fit_ends_the_run(method, monkeypatch):
    def refuse(*args, **keywords):
        raise MemoryError

    monkeypatch.setattr(cholmod, "_module", lambda: None)
    monkeypatch.setattr(backends, "splu", refuse)
    result = minimize(**arguments(pendulum(150)), method=method)
    assert result.status == 3 and "memory" in result.message


@METHODS
def test_warm_start(method):
    last, problem = minimize(**arguments(pendulum(100)), method=method), pendulum(100, angle=2.02)
    cold = minimize(**arguments(problem), method=method)
    options = {"initial_multipliers": last.v}
    warm = minimize(**arguments(problem) | {"x0": last.x}, method=method, options=options)
    assert_kkt(problem, warm)
    assert 3 * warm.nit <= cold.nit


def test_a_poor_warm_start_still_ends_at_the_solution():
    last, problem = minimize(**arguments(pendulum(300)), method=arc), pendulum(300, angle=-1.5)
    options = {"initial_multipliers": last.v}
    assert_kkt(
        problem, minimize(**arguments(problem) | {"x0": last.x}, method=arc, options=options)
    )


@pytest.mark.parametrize("given", [1.0, [[1.0]], [[1.0], [np.nan]], [[1.0, 2.0], [1.0]]])
def test_bad_multipliers(given):
    with pytest.raises(ValueError, match="initial_multipliers"):
        minimize(**hs71(), method=arc, options={"initial_multipliers": given})


@pytest.mark.parametrize("unit", [1.25e5, 1e6])
def test_a_tiny_start_in_huge_units_does_not_make_linear_rows_infeasible(unit):
    result = minimize(
        lambda x: 1e5 + (x[0] / unit + 1) ** 2,
        [1e-16],
        constraints=LinearConstraint([[1 / unit], [0.02 / unit]], ub=[-0.1, -0.04]),
        method=arc,
    )
    assert result.success
    assert result.x[0] == pytest.approx(-2 * unit)
