"""The result, the callbacks and what a run shows of itself."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess

import scipy_cubic
from scipy_cubic import arc

from ..methods.classical import quadratic, rosenbrock, with_spectrum
from ..methods.regularized import each_form, each_method


def solve(callback):
    return minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=arc, callback=callback)


@each_method
@each_form
def test_the_result_describes_its_point_and_can_be_pickled(method, form):
    result = rosenbrock().solve(pickle.loads(pickle.dumps(method)), form, history=True)
    result = pickle.loads(pickle.dumps(result))
    assert result.fun == rosen(result.x)
    assert_allclose(result.jac, rosen_der(result.x), atol=1e-7)
    if form not in ("operator", "hessp"):
        assert_allclose(result.hess_inv, np.linalg.inv(rosen_hess(result.x)), rtol=0.05)


def test_the_inverse_hessian_serves_the_users_of_bfgs_and_l_bfgs_b():
    matrix = with_spectrum([1.0, 2.0, 3.0])
    result = quadratic(matrix, np.ones(3)).solve(arc)
    assert_allclose(result.hess, matrix)
    assert_allclose(result.hess_inv.todense() @ matrix, np.eye(3), atol=1e-14)
    assert_allclose(result.hess_inv.matvec(matrix[0]), [1, 0, 0], atol=1e-14)
    assert type(2 * result.hess_inv) is np.ndarray


def test_a_singular_hessian_has_a_huge_inverse():
    inverse = quadratic(np.diag([1.0, 0.0]), np.ones(2)).solve(arc).hess_inv
    assert inverse[0, 0] == pytest.approx(1)
    assert 1e12 < inverse[1, 1] < np.inf


@each_method
def test_the_history_and_all_points(method):
    result = rosenbrock().solve(method, history=True, return_all=True)
    history, points = result.history, np.array(result.allvecs)
    assert history["nit"].tolist() == list(range(result.nit + 1))
    assert points[[0, -1]].tolist() == [[-1.2, 1.0], result.x.tolist()]
    assert history["fun"].tolist() == [rosen(x) for x in points]
    assert_allclose(history["optimality"], [np.linalg.norm(rosen_der(x)) for x in points])
    assert_allclose(history["step"][1:], np.linalg.norm(np.diff(points, axis=0), axis=1))
    assert (np.diff(history["fun"]) < 0).all()


def test_disp_prints_a_row_for_each_iteration(capsys):
    rosenbrock().solve(arc)
    assert capsys.readouterr().out == ""
    result = rosenbrock().solve(arc, disp=True)
    heading, *rows, last = capsys.readouterr().out.splitlines()
    assert heading.split()[:2] == ["nit", "fun"]
    assert [int(row.split()[0]) for row in rows] == list(range(result.nit + 1))
    assert last == result.message


def test_the_three_forms_of_callback():
    plain, named, paired = [], [], []
    result = solve(plain.append)
    solve(lambda intermediate_result: named.append(intermediate_result.x))
    solve(lambda x, state: paired.append(state.x))
    assert len(plain) == result.nit
    assert np.array_equal(plain, named)
    assert np.array_equal(plain, paired)


def test_a_callback_stops_the_run():
    def stop(x):
        raise StopIteration

    for callback, nit in (stop, 1), (lambda x, state: state.nit == 3, 3):
        result = solve(callback)
        assert (result.success, result.status, result.nit) == (False, 99, nit)


def test_the_adapter_for_shgo_can_be_pickled():
    adapter = pickle.loads(pickle.dumps(scipy_cubic.for_shgo(arc, maxiter=2)))
    assert minimize(rosen, [-1.2, 1.0], method=adapter).nit == 2


@each_form
def test_no_global_state_changes(form):
    case, seen = rosenbrock(), []
    case.fun = lambda x: (seen.append(np.geterr()), rosen(x))[1]
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    with np.errstate(all="raise"):
        settings = np.geterr()
        assert case.solve(arc, form).success
        assert np.geterr() == settings
    assert all(each == settings for each in seen)
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002
