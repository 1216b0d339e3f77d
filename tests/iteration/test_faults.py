"""Functions that misbehave never give a hang, a crash or a false success."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import BFGS, OptimizeWarning, minimize, rosen, rosen_der

from scipy_cubic import arc
from scipy_cubic._problem import calls

from .. import faults
from ..methods.classical import FORMS, Case, cosines, rosenbrock
from ..methods.regularized import each_method, each_source, exponentials, starting
from ..problems import tridiagonal


@pytest.mark.parametrize("seed", [*range(200), 2900, 3297, 6110, 6745])
def test_a_sample_of_the_fault_campaign(seed):
    faults.outcome(faults.draw(seed))


@each_method
@pytest.mark.parametrize("form", ["dense", "hessp"])
@pytest.mark.parametrize("factor", [-1.0, 0.0, 0.05, 20.0, 1e12, np.nan])
@pytest.mark.parametrize(("case", "lowest"), [(rosenbrock(), 0), (cosines([0.0, 0.0]), -2)])
def test_a_wrong_hessian_warns_once_and_converges(method, form, factor, case, lowest):
    wrong = Case(case.fun, case.jac, lambda x: factor * case.hess(x), case.x0)
    with pytest.warns(OptimizeWarning, match="Hessian.*check_derivatives") as caught:
        result = wrong.solve(method, form)
    assert len(caught) == 1
    assert "scipy_cubic" not in caught[0].filename
    assert result.success
    assert result.fun == pytest.approx(lowest, abs=1e-13)


def test_an_asymmetric_hessian_is_called_that():
    case = rosenbrock()
    wrong = Case(case.fun, case.jac, lambda x: case.hess(x) * [[1, -1], [-3, 1]], case.x0)
    with pytest.warns(OptimizeWarning, match="not symmetric"):
        assert_allclose(wrong.solve(arc).x, 1)


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("triangle", [np.tril, np.triu])
def test_a_hessian_with_one_triangle(form, triangle):
    case = rosenbrock()
    with pytest.raises(ValueError, match="hess has only one triangle filled"):
        Case(case.fun, case.jac, lambda x: triangle(case.hess(x)), case.x0).solve(arc, form)


@each_method
@pytest.mark.parametrize("gtol", [None, 1e-6])
@pytest.mark.parametrize("spoil", [np.negative, np.zeros_like, lambda g: g + 0.1])
@pytest.mark.parametrize("case", [rosenbrock(), exponentials()])
def test_a_wrong_gradient_fails_and_points_to_the_check(method, gtol, spoil, case):
    result = minimize(
        case.fun,
        case.x0,
        jac=lambda x: spoil(case.jac(x)),
        method=method,
        tol=gtol,
        options={"maxiter": 150},
    )
    assert not result.success
    assert "check_derivatives" in result.message


@each_method
def test_a_gradient_of_the_wrong_sign_at_a_maximum(method):
    result = minimize(lambda x: np.cos(x).sum(), [0.0, 0.0], jac=np.sin, method=method)
    assert not result.success
    assert "check_derivatives" in result.message


def test_a_gradient_of_the_wrong_sign_in_a_corner():
    result = minimize(np.sum, [1, 1], jac=lambda x: -np.ones(2), bounds=[(0, 1)] * 2, method=arc)
    assert not result.success
    assert "check_derivatives" in result.message


@each_method
@each_source
def test_the_limits_on_iterations_and_calls(method, form):
    result = rosenbrock().solve(method, form, maxiter=3)
    assert (result.status, result.nit) == (1, 3)
    assert "maxiter=3" in result.message
    result = rosenbrock().solve(method, form, maxfun=10)
    assert (result.status, max(result.nfev, result.njev)) == (1, 10)
    assert "maxfun=10" in result.message
    assert result.fun == rosen(result.x) <= rosen([-1.2, 1.0])


@pytest.mark.parametrize("workers", [None, map])
def test_the_limit_on_calls_holds_inside_a_difference_gradient(workers):
    options = {"maxfun": 20, "workers": workers}
    result = minimize(rosen, np.zeros(50), method=arc, options=options)
    assert (result.status, result.nfev, result.fun) == (1, 20, 49)


@each_method
def test_the_time_limit_holds_inside_a_linear_solve(method, monkeypatch):
    problem, products = tridiagonal(300), []
    monkeypatch.setattr(calls, "time", SimpleNamespace(perf_counter=lambda: len(products)))
    result = minimize(
        problem.fun,
        problem.x0,
        jac=problem.jac,
        hessp=lambda x, v: (products.append(1), problem.hessp(x, v))[1],
        method=method,
        options={"maxtime": 12.5},
    )
    assert (result.status, result.nhev) == (1, 13)
    assert "maxtime=12.5" in result.message


@pytest.mark.parametrize("name", ["fun", "jac", "hess", "hessp"])
@pytest.mark.parametrize("kind", [ValueError, np.linalg.LinAlgError, KeyboardInterrupt])
@pytest.mark.parametrize("source", ["given", "differences"])
def test_exceptions_pass_through(name, kind, source):
    case, error, count = rosenbrock(), kind("mine"), itertools.count()
    form = {"fun": "values", "jac": "gradient"}.get(name) if source == "differences" else None
    arguments = {"fun": case.fun} | case.derivatives(
        form or ("hessp" if name == "hessp" else "dense")
    )
    function = arguments[name]

    def failing(*arrays):
        if next(count) == 2:
            raise error
        return function(*arrays)

    with pytest.raises(kind) as caught:
        minimize(x0=[1.0, 1.0 + (form != "gradient")], method=arc, **arguments | {name: failing})
    assert caught.value is error


@each_method
def test_a_run_resumes_from_the_last_callback(method):
    case, states = rosenbrock(), []

    def interrupt(intermediate_result):
        states.append(intermediate_result)
        if len(states) == 8:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        minimize(case.fun, case.x0, method=method, callback=interrupt, **case.derivatives("dense"))
    resumed = starting(case, states[-1].x).solve(method, initial_weight=states[-1].weight)
    assert_allclose(resumed.x, 1)
    assert resumed.nit <= case.solve(method).nit - 8 + 3


@each_source
def test_threads_and_nested_calls_give_the_same_bits(form):
    case = cosines(np.zeros(5))

    def run(_=None):
        return case.solve(arc, form).x.tolist()

    alone = run()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(8))) == [alone] * 8

    def nesting(x):
        minimize(rosen, [0.0, 0.0], jac=rosen_der, method=arc, options={"maxfun": 2})
        return case.fun(x)

    assert Case(nesting, case.jac, case.hess, case.x0).solve(arc, form).x.tolist() == alone


@pytest.mark.parametrize(
    "arguments",
    [
        {"hess": BFGS()},
        {"hess": lambda x: sparse.eye_array(x.size), "options": {"subproblem": "eigh"}},
    ],
)
def test_a_dense_request_that_cannot_fit_is_refused(arguments):
    with pytest.raises(MemoryError, match=r"needs about [\d,]+ GB"):
        minimize(lambda x: x @ x / 2, np.ones(10**6), jac=lambda x: x, method=arc, **arguments)


@pytest.mark.parametrize("weight", [1e-280, 1e-30])
def test_a_run_resumes_on_negative_curvature_with_next_to_no_weight(weight):
    result = starting(rosenbrock(), [0.0, 1.0]).solve(arc, initial_weight=weight)
    assert result.success
    assert result.nfev < 50
    np.testing.assert_allclose(result.x, 1.0)
