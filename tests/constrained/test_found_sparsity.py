"""Constraints that come with no derivative and no pattern."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeWarning, minimize

from scipy_cubic import arc

N = 300
TARGET = 1.2 + np.sin(np.arange(N) / 7)


def nearest(constraints, x0=None, target=TARGET, units=1.0, **arguments):
    return minimize(
        lambda x: np.sum((x / units - target) ** 2),
        np.zeros(target.size) if x0 is None else x0,
        jac=lambda x: 2 * (x / units - target) / units,
        constraints=constraints,
        method=arc,
        **arguments,
    )


def chain(x):
    return x[1:-1] ** 2 + 0.3 * x[:-2] * x[2:]


def complex_step(rows, x):
    return np.array([rows(x + 1e-30j * e).imag * 1e30 for e in np.eye(x.size)]).T


def assert_kkt(result, rows, upper, target=TARGET):
    """Check the conditions for ``rows(x) <= upper`` with a Jacobian that knows of no pattern."""
    x, y = result.x, result.v[0]
    slack = upper - rows(x)
    assert result.success and slack.min() > -1e-9 and y.min() >= 0 and y.max() > 0
    assert np.abs(y * slack).max() < 1e-7
    assert np.abs(2 * (x - target) + y @ complex_step(rows, x)).max() < 1e-6


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
def test_entries_that_vanish_at_the_start_are_found(scheme):
    result = nearest(NonlinearConstraint(chain, -np.inf, 2, scheme))
    assert_kkt(result, chain, 2)
    assert result.constr_nfev[0] < 2 * N


def test_discover_turns_the_search_off():
    rows = NonlinearConstraint(chain, -np.inf, 2)
    result = nearest(rows, target=TARGET[:60], options={"discover": False})
    assert result.success and result.constr_nfev[0] >= 60 * result.constr_njev[0]


@pytest.mark.parametrize("weight", [1.0, 1e-4])
@pytest.mark.parametrize("n", [80, N])
def test_entries_behind_a_branch_are_added(n, weight):
    def rows(x):
        far = np.roll(x, 37)[1:-1]
        return chain(x) + weight * np.where(far.real > 1, far - 1, 0) ** 3

    result = nearest(NonlinearConstraint(rows, -np.inf, 2), target=TARGET[:n])
    assert_kkt(result, rows, 2, TARGET[:n])


def test_rows_that_are_constant_at_the_start():
    def rows(x):
        return np.where(x.real > 0.5, x - 0.5, 0) ** 3

    assert_kkt(nearest(NonlinearConstraint(rows, -np.inf, 1)), rows, 1)


def test_a_branch_that_makes_every_row_dense():
    def rows(x):
        return chain(x) + np.where(x.mean().real > 0.5, x.mean() - 0.5, 0) ** 3

    result = nearest(NonlinearConstraint(rows, -np.inf, 2), target=TARGET[:55])
    assert_kkt(result, rows, 2, TARGET[:55])


def test_a_dense_linear_row_is_differenced_once():
    def rows(x):
        return np.append(chain(x), 2.5 * x.mean())

    result = nearest(NonlinearConstraint(rows, -np.inf, 2))
    assert_kkt(result, rows, 2)
    assert result.v[0][-1] > 0 and result.constr_nfev[0] < 5 * N


def test_variables_in_very_different_units():
    units = 10.0 ** np.random.default_rng(0).integers(-5, 6, N)
    rows = NonlinearConstraint(lambda x: chain(x / units), -np.inf, 2)
    result = nearest(rows, units / 2, units=units)
    result.x = result.x / units
    assert_kkt(result, chain, 2)


def test_probes_stay_in_the_box_and_workers_change_nothing():
    lower, upper = np.zeros(N), np.full(N, 1.25)
    lower[::10] = upper[::10] = 0.5

    def rows(x):
        assert (lower <= x).all() and (x <= upper).all()
        return chain(x)

    arguments = {
        "constraints": NonlinearConstraint(rows, -np.inf, 2),
        "bounds": Bounds(lower, upper),
    }
    alone = nearest(**arguments)
    with ThreadPoolExecutor(2) as pool:
        shared = nearest(**arguments, options={"workers": pool.map})
    assert alone.success and np.array_equal(alone.x, shared.x)


def test_a_start_at_the_edge_of_the_domain():
    def rows(x):
        return np.where(x.real < 1.001, chain(np.r_[0, x, 0]), np.nan)

    result = nearest(NonlinearConstraint(rows, -np.inf, 0.9), np.ones(N), TARGET / 2.4)
    assert_kkt(result, rows, 0.9, TARGET / 2.4)
    assert result.constr_nfev[0] < 3 * N


def test_a_dense_constraint_costs_four_more_calls():
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 20)
    calls = [
        nearest(ball, target=TARGET[:60], options={"discover": flag}).constr_nfev[0]
        for flag in (False, True)
    ]
    assert calls[1] == calls[0] + 4


def test_a_small_constraint_with_one_dense_row_goes_on_without_its_pattern():
    rows = NonlinearConstraint(lambda x: np.append(x[:20] ** 2, x @ x / 20), -np.inf, 2)
    plain, searched = (
        nearest(rows, target=TARGET[:60], options={"discover": flag}) for flag in (False, True)
    )
    assert searched.success and np.array_equal(plain.x, searched.x)
    assert searched.constr_nfev[0] < plain.constr_nfev[0] + 2 * 60


def test_a_dense_row_whose_gradient_is_zero_at_the_start():
    n = 1100
    target = np.resize(TARGET, n)
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, n, jac=lambda x: 2 * x)
    result = nearest(ball, target=target, hess=lambda x: 2 * sparse.eye_array(n), bounds=[(-3, 3)])
    assert result.success and result.constr_njev[0] < 200
    assert np.allclose(result.x, target * n**0.5 / np.linalg.norm(target), atol=1e-7)


@pytest.mark.parametrize("is_constraint", [False, True])
def test_a_warning_comes_before_many_calls(is_constraint):
    calls = []

    def total(x):
        calls.append(None)
        return x @ x

    x0, rows = np.ones(10_001), NonlinearConstraint(total, 0, 1)
    with pytest.raises(OptimizeWarning, match=r"10,001 calls.*autodiff"):  # Warnings are errors.
        nearest(rows, x0, x0) if is_constraint else minimize(total, x0, method=arc)
    assert len(calls) < 10


def test_variables_in_which_the_lagrangian_is_level_keep_the_scale_of_their_rows():
    """The catalyst mixing problem of COPS (Dolan, Moré and Munson), with its published optimum."""
    nodes = 401

    def defects(x):
        mix, *states = x.reshape(3, nodes)
        exchange = mix * (10 * states[1] - states[0])
        rates = np.array([exchange, -exchange - (1 - mix) * states[1]])
        gaps = np.diff(states) - (rates[:, 1:] + rates[:, :-1]) / (2 * nodes - 2)
        return np.r_[gaps.ravel(), states[0][0] - 1, states[1][0]]

    result = minimize(
        lambda x: x[2 * nodes - 1] + x[-1] - 1,
        np.repeat([0.0, 1, 0], nodes),
        bounds=Bounds(
            np.repeat([0, -np.inf, -np.inf], nodes), np.repeat([1, np.inf, np.inf], nodes)
        ),
        constraints=NonlinearConstraint(defects, 0, 0),
        jac=lambda x: np.isin(np.arange(x.size), [2 * nodes - 1, x.size - 1]) * 1.0,
        method=arc,
    )
    assert result.success
    assert result.fun == pytest.approx(-0.048056, abs=2e-6)
