"""Arguments as people write them, and the results that they read."""

import copy
import pickle
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import SR1, LinearConstraint, NonlinearConstraint, minimize

from scipy_cubic import arc, augmented_lagrangian, interior_point, newton, quadratic_penalty

from .examples import DERIVATIVES, HS71_X, hs71, squares

METHODS = pytest.mark.parametrize("method", [arc, augmented_lagrangian, interior_point])
TARGET = np.array([3.0, -2.0, 1.0, 5.0])
# With x = (1, 0, 2, 4) and the gradient (-4, 4, 2, -2), each multiplier can be read off.
SEPARATE = [
    LinearConstraint(np.eye(4)[[0, 2]], [-1, 2], [1, 2]),
    LinearConstraint(np.eye(4)[1], 0, 7),
]


def distance(x):
    return squares(x - TARGET)


def line(x):
    return x[0] + x[1]


def nearest(constraints, x0=(3, 0), **options):
    return minimize(squares, x0, constraints=constraints, method=arc, options=options)


def test_multipliers_in_the_order_and_sign_of_each_method():
    arguments = {"bounds": [(None, 4)] * 4, "constraints": SEPARATE}
    result = minimize(distance, np.zeros(4), method=arc, **arguments)
    assert_allclose(result.multipliers, [2, 4, 0, 0, 4], atol=1e-7)
    assert_allclose(np.concatenate(result.v), [4, -2, -4, 0, 0, 0, 2], atol=1e-7)
    assert_allclose(np.concatenate(result.constr), [1, 2, 0], atol=1e-10)
    assert max(result.optimality, result.constr_violation, *abs(result.lagrangian_grad)) < 1e-7


@pytest.mark.filterwarnings("ignore")
def test_multipliers_agree_with_scipy():
    arguments = {"fun": distance, "x0": np.zeros(4), "bounds": [(None, 4)] * 4}
    ours, slsqp, interior = (
        minimize(**arguments, constraints=SEPARATE, method=method)
        for method in (arc, "SLSQP", "trust-constr")
    )
    assert_allclose(ours.multipliers, slsqp.get("multipliers", ours.multipliers), atol=1e-4)
    for mine, theirs in zip(ours.v, interior.v, strict=True):
        assert_allclose(mine, theirs, atol=1e-2)


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "EQ", "fun": lambda x, a, b: a * line(x) - b, "args": [2, 2]},
        {"type": "ineq", "fun": lambda x, b: [line(x) - b], "jac": lambda x, b: (1, 1), "args": 1},
        ({"type": "ineq", "fun": lambda x: line(x) - 1, "jac": None},),
        [LinearConstraint([1, 1], 1), {"type": "ineq", "fun": lambda x: [], "jac": lambda x: []}],
        LinearConstraint([[1, 1], [1, 0]], [1, -np.inf], [1, np.inf], keep_feasible=[True, False]),
        LinearConstraint(sparse.coo_matrix(([0.5, 0.5, 1], ([0, 0, 0], [0, 0, 1]))), 1),
        NonlinearConstraint(lambda x: [[line(x)]], 1, 2, lambda x: np.ones((2, 1), int)),
        NonlinearConstraint(line, 1, 2, lambda x: sparse.lil_array([[1, 1]]), "2-point"),
        NonlinearConstraint(line, 1, 2, "3-point", SR1()),
        NonlinearConstraint(line, 1, 2, "cs"),
        NonlinearConstraint(line, 1, 2, finite_diff_rel_step=1e-6),
        NonlinearConstraint(line, 1, 2, finite_diff_jac_sparsity=[1, 1]),
        NonlinearConstraint(lambda x: line(x) if x[0] <= 3 else np.nan, 1, 2),
    ],
)
def test_forms_of_a_constraint(constraints):
    result = nearest(constraints)
    assert result.success
    assert_allclose(result.x, 0.5, atol=1e-8)


def test_constraints_from_an_iterator():
    assert_allclose(nearest(iter([LinearConstraint([1, 1], 1)])).x, 0.5, atol=1e-8)
    assert_allclose(nearest(None).x, 0, atol=1e-8)


def flagged(**attributes):
    constraint = NonlinearConstraint(line, 1, 2)
    vars(constraint).update(attributes)
    return constraint


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (line, "is of type function"),
        ({"fun": line}, "has the type None"),
        ({"type": "eq"}, "has no 'fun'"),
        ({"type": "eq", "fun": 1}, "a callable is needed"),
        ({"type": "eq", "fun": lambda x: None}, "real numbers are needed"),
        ({"type": "eq", "fun": lambda x: x[: 1 + (x[0] != 3)]}, "the same number is needed"),
        (flagged(lb=3), r"limits \(3, 2\)"),
        (flagged(lb=[1, 1], ub=[2, 2, 2]), "2 lower limits, 3 upper"),
        (flagged(lb=[1, 1]), "1 values and 2 limits"),
        (flagged(jac="exact"), "one of '2-point'"),
        (flagged(hess=3), "one of '2-point'"),
        (flagged(jac=lambda x: np.eye(2)), r"\(2, 2\); \(1, 2\) is needed"),
        (flagged(hess=lambda x, v: np.triu(np.ones((2, 2)))), "one triangle"),
        (flagged(finite_diff_rel_step=0), "positive numbers"),
        (flagged(finite_diff_jac_sparsity=np.eye(2)), r"\(1, 2\) is needed"),
        (LinearConstraint([1, 1, 1], 1), r"\(1, 3\); \(1, 2\) is needed"),
        (LinearConstraint([1, np.nan], 1), "NaN"),
    ],
)
def test_errors_name_the_constraint(constraint, message):
    with pytest.raises((TypeError, ValueError), match=message) as error:
        nearest([LinearConstraint([1, 0], ub=9), constraint])
    assert "constraints[1]" in str(error.value)


@pytest.mark.parametrize("inner", ["arc", newton, []])
def test_unknown_inner_method(inner):
    with pytest.raises(ValueError, match="inner is"):
        quadratic_penalty(squares, [1.0], inner=inner)


@METHODS
@pytest.mark.parametrize("derivatives", DERIVATIVES)
def test_counts_and_aliasing(method, derivatives):
    calls = Counter()

    def careless(name, function):
        def call(*arrays):
            calls[name] += 1
            value = function(*arrays)
            for array in arrays:
                array[:] = np.nan
            return value

        return call

    result = minimize(**hs71(derivatives, careless), method=method)
    assert_array_equal(result.x, minimize(**hs71(derivatives), method=method).x)
    assert (result.nfev, result.nhev) == (calls["fun"], calls["hess"])
    assert result.constr_nfev == [calls["product.fun"], calls["sphere.fun"]]
    assert result.constr_nhev == [calls["product.hess"], calls["sphere.hess"]]
    if derivatives != "none":
        assert [result.njev, *result.constr_njev] == [
            calls[p + "jac"] for p in ("", "product.", "sphere.")
        ]


def test_arguments_are_left_alone_and_results_pickle():
    matrix = sparse.csr_array(([1, 0.5, 0.5], [1, 0, 0], [0, 3]))
    constraints = [LinearConstraint(matrix, 1), NonlinearConstraint(squares, 0, 9)]
    before = copy.deepcopy(constraints)
    result = pickle.loads(pickle.dumps(nearest(constraints, history=True)))
    assert_allclose(result.x, 0.5)
    assert_array_equal(constraints[0].A.indices, before[0].A.indices)
    assert vars(constraints[1].hess) == vars(before[1].hess)
    assert pickle.loads(pickle.dumps(quadratic_penalty)) is quadratic_penalty


@METHODS
def test_every_iteration_is_reported(method, capsys):
    seen = [], [], []
    callbacks = (
        lambda x: seen[0].append(x),
        lambda intermediate_result: seen[1].append(intermediate_result.x),
        lambda x, state: seen[2].append(state.x),
    )
    options = {"disp": True, "history": True, "return_all": True}
    for callback, points in zip(callbacks, seen, strict=True):
        result = minimize(**hs71(), method=method, callback=callback, options=options)
        lines = capsys.readouterr().out.splitlines()
        assert len(points) == result.nit == len(lines) - 3
        assert "constr_violation" in lines[0]
        assert_array_equal(points, result.allvecs[1:])
        assert_array_equal(result.history["fun"], [hs71()["fun"](x) for x in result.allvecs])
        first, last = result.history["constr_violation"][[0, -1]]
        # The result may lie a rounding error further inside. The rows' values are at most 40.
        assert first == 12 and abs(last - result.constr_violation) <= 10 * np.spacing(40.0)


@METHODS
def test_callback_stops_the_run(method):
    result = minimize(**hs71(), method=method, callback=lambda x, state: state.nit == 2)
    assert (result.status, result.nit) == (99, 2)


@METHODS
@pytest.mark.parametrize("limit", [0, 1, 3])
@pytest.mark.parametrize(("option", "field"), [("maxiter", "nit"), ("maxfun", "nfev")])
def test_limits(method, option, field, limit):
    result = minimize(**hs71(), method=method, options={option: limit})
    assert (result.status, result[field]) == (1, limit)
    assert option in result.message


def test_limit_that_is_just_enough():
    nit = minimize(**hs71("second"), method=arc).nit
    assert minimize(**hs71("second"), method=arc, options={"maxiter": nit}).success


def test_time_limit():
    options = {"inner": arc, "newton_finish": False, "maxtime": 1e-3}
    assert "maxtime" in minimize(**hs71("none"), method=quadratic_penalty, options=options).message


@pytest.mark.parametrize("derivatives", DERIVATIVES)
def test_tolerances(derivatives):
    def run(**options):
        return minimize(**hs71(derivatives), method=arc, options=options)

    loose, impossible = run(gtol=1e-3), run(gtol=1e-30)
    assert loose.success
    assert max(loose.optimality, loose.constr_violation) <= 1e-3
    assert impossible.success == (max(impossible.optimality, impossible.constr_violation) == 0)
    assert "gtol=1e-30" in impossible.message
    for result in impossible, run(ftol=1e-9), run(xtol=1e-7), run(eps=1e-7):
        assert_allclose(result.x, HS71_X, atol=1e-5)


def test_step_length_limit():
    result = minimize(**hs71(), method=arc, options={"max_trust_radius": 0.2, "history": True})
    assert result.success
    assert result.history["step"].max() <= 0.2 + 1e-12


def test_workers_take_the_differences():
    sizes = Counter()
    with ThreadPoolExecutor(2) as pool:

        def workers(function, items):
            sizes[len(items)] += 1
            return pool.map(function, items)

        result = minimize(**hs71("none"), method=arc, options={"workers": workers})
    assert_array_equal(result.x, minimize(**hs71("none"), method=arc).x)
    assert sum(size * count for size, count in sizes.items()) >= 4 * (
        result.njev + sum(result.constr_njev)
    )


@pytest.mark.parametrize("hess", ["2-point", SR1(), None])
def test_other_second_derivatives(hess):
    exact = hs71("second")
    arguments = exact | {"hess": hess, "hessp": lambda x, v: exact["hess"](x) @ v}
    assert_allclose(minimize(**arguments, method=arc).x, HS71_X, atol=1e-6)


def test_a_linear_function_is_differenced_once():
    n, weights = 30, np.linspace(1, 2, 30)
    budget = {"type": "eq", "fun": lambda x: weights @ x - 1}
    result = minimize(
        lambda x: np.cosh(x).sum(), np.ones(n), jac=np.sinh, constraints=budget, method=arc
    )
    assert result.success and result.constr_nfev[0] < 2 * n + 2 * result.njev + result.nfev
    assert_allclose(np.sinh(result.x), -result.v[0] * weights, atol=1e-10)


def test_a_function_that_is_linear_only_near_the_start():
    bent = {"type": "eq", "fun": lambda x: x[1] - x[0] - max(x[0] - 1, 0) ** 3}
    result = minimize(lambda x: x[1] - 4 * x[0], [-2.0, -2.0], constraints=bent, method=arc)
    assert result.success
    assert_allclose(result.x, [2, 3], rtol=1e-7)
