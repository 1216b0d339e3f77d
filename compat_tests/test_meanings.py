"""What the manual's page on moving from SciPy says of each option and result field."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, minimize, rosen, rosen_der, rosen_hess, rosen_hess_prod

from scipy_cubic import arc

X0 = np.array([-1.2, 1.0, 0.5, 2.0])
BALL = {"type": "ineq", "fun": lambda x: 2 - x @ x}


def run(options=None, x0=X0, fun=rosen, **arguments):
    arguments = {"jac": rosen_der, "hess": rosen_hess} | arguments
    return minimize(fun, x0, method=arc, options=options, **arguments)


def trial_points(options, **arguments):
    points = []
    run(options, fun=lambda x: points.append(x) or rosen(x), **arguments)
    return np.array(points)


def test_gtol_bounds_the_chosen_norm_and_overrides_tol():
    start = rosen_der(X0)
    between = (np.abs(start).max() + np.linalg.norm(start)) / 2
    settings = {"gtol": between, "check_curvature": False}
    assert run(settings | {"norm": np.inf}, tol=1e-9).nit == 0 < run(settings).nit
    assert run(tol=1e-3).message == run({"gtol": 1e-3}).message


@pytest.mark.parametrize("name", ["xtol", "xrtol", "ftol"])
def test_a_loose_tolerance_stops_sooner_unless_gtol_is_given(name):
    loose = run({name: 1e-2})
    assert loose.success and loose.nit < run().nit
    assert run({name: 1e-2, "gtol": 1e-9}).optimality <= 1e-9


def test_a_gtol_out_of_reach_is_a_failure():
    result = run({"gtol": 0, "ftol": 1e-9}, jac=None, hess=None)
    assert result.status == 2
    assert_allclose(result.x, run().x, rtol=1e-6)


@pytest.mark.parametrize(("limit", "count"), [(3, 3), (2.1, 3), (-1, 0)])
def test_limits(limit, count):
    by_steps, by_calls = run({"maxiter": limit}), run({"maxfun": limit}, jac=None, hess=None)
    assert (by_steps.status, by_steps.nit, by_steps.niter) == (1, count, count)
    assert (by_calls.status, by_calls.nfev) == (1, count)


@pytest.mark.parametrize("name", ["initial_trust_radius", "initial_tr_radius"])
def test_the_first_radius_is_the_first_trials_length(name):
    assert_allclose(np.linalg.norm(trial_points({name: 0.01})[1] - X0), 0.01, rtol=0.1)


def test_max_trust_radius_limits_every_step():
    points = run({"max_trust_radius": 0.1, "return_all": True}).allvecs
    assert_array_equal(points[0], X0)
    assert np.linalg.norm(np.diff(points, axis=0), axis=1).max() <= 0.1 * (1 + 1e-12)


@pytest.mark.parametrize(
    ("options", "step"), [({"eps": 1e-5}, 1e-5), ({"finite_diff_rel_step": 1e-5}, 1.2e-5)]
)
def test_difference_steps(options, step):
    assert_allclose(trial_points(options, jac=None, hess=None)[1, 0] - X0[0], step)


def test_hess_inv0_gives_the_first_step():
    points = trial_points({"hess_inv0": 1e-4 * np.eye(4)}, hess=None)
    assert_allclose(points[1], X0 - 1e-4 * rosen_der(X0), rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({"maxcor": 2}, {"hess": None}),
        ({"inexact": False}, {"hess": None, "hessp": rosen_hess_prod}),
        ({"subproblem_maxiter": 1}, {"hess": None, "hessp": rosen_hess_prod}),
    ],
)
def test_options_for_large_problems_change_the_steps(options, arguments):
    x0, base = np.linspace(0.5, 1.5, 250), {"maxiter": 8, "discover": False}
    assert not np.array_equal(run(base | options, x0, **arguments).x, run(base, x0, **arguments).x)


@pytest.mark.parametrize("name", ["disp", "verbose"])
def test_printing(name, capsys):
    result = run({name: 1})
    assert len(capsys.readouterr().out.splitlines()) == result.nit + 3


def test_options_without_effect(capsys):
    options = {"c1": 0.3, "c2": 0.4, "maxls": 1, "iprint": 99, "barrier_tol": 0.1}
    options |= {"initial_barrier_parameter": 9, "initial_barrier_tolerance": 9}
    options |= {"initial_constr_penalty": 9, "sparse_jacobian": True}
    options |= {"factorization_method": "QRFactorization", "subproblem_maxiter": np.inf}
    assert_array_equal(run(options, constraints=BALL).x, run(constraints=BALL).x)
    assert not capsys.readouterr().out


@pytest.mark.parametrize("constraints", [(), BALL])
def test_multipliers_agree_with_scipys(constraints):
    problem = {"bounds": Bounds(-2, [2, 2, 2, 0.1]), "constraints": constraints, "x0": np.zeros(4)}
    ours = pickle.loads(pickle.dumps(run(**problem)))
    problem |= {"fun": rosen, "jac": rosen_der, "tol": 1e-12}
    interior = minimize(method="trust-constr", hess=rosen_hess, **problem)
    for name in "x", "grad", "lagrangian_grad", "optimality", "constr_violation":
        assert_allclose(ours[name], interior[name], atol=1e-4)
    assert_allclose(np.concatenate(ours.v), np.concatenate(interior.v), atol=1e-4)
    if "multipliers" in (sequential := minimize(method="SLSQP", **problem)):
        assert_allclose(ours.multipliers, sequential.multipliers, atol=1e-4)


def test_hess_inv_serves_as_an_array_and_as_an_operator():
    result = run(hess=None)
    inverse = result.hess_inv
    assert_allclose(inverse @ rosen_hess(result.x), np.eye(4), atol=1e-4)
    for product in inverse(X0), inverse.matvec(X0), inverse.dot(X0):
        assert_allclose(product, inverse.todense() @ X0)


def test_a_fixed_variable_has_no_variance_and_no_difference_slope():
    result = run(bounds=[(None, None)] * 3 + [(1, 1)], x0=np.ones(4) / 2, jac=None, hess=None)
    expected = np.zeros((4, 4))
    expected[:3, :3] = np.linalg.inv(rosen_hess(result.x)[:3, :3])
    assert_allclose(result.hess_inv, expected, rtol=1e-3)
    assert np.isnan(result.jac).tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("n", "arguments", "fields"),
    [
        (200, {}, {"hess", "hess_inv"}),
        (201, {}, {"hess"}),
        (1000, {"hess": None}, {"hess_inv"}),
        (1001, {"hess": None}, set()),
        (4, {"hess": None, "hessp": rosen_hess_prod}, set()),
        (4, {"constraints": BALL}, set()),
        (4, {"hess": None, "constraints": BALL}, set()),
        (201, {"hess": None, "constraints": BALL}, set()),
    ],
)
def test_when_the_hessian_and_its_inverse_are_returned(n, arguments, fields):
    result = run({"maxiter": 2}, np.full(n, 0.9), **arguments)
    assert result.keys() & {"hess", "hess_inv"} == fields
