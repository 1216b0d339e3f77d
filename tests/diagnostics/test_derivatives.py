"""The Taylor test must name each wrong derivative, and never accuse a right one."""

import math
from itertools import product

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import approx_fprime, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

from scipy_cubic.diagnostics import check_derivatives

X = np.array([-1.2, 0.7, 0.4])
MATRIX = np.array([[4.0, 1, -2], [1, 3, 0.5], [-2, 0.5, 5]])


def functions(fun, jac, hess):
    return {"fun": fun, "jac": jac, "hess": hess, "hessp": lambda x, v: hess(x) @ v}


def rosenbrock(factor=1.0, offset=0.0, units=1.0, dtype=float):
    def inner(x):
        return (x / units).astype(dtype)

    def outer(value):
        return np.asarray(factor * value, dtype)

    return functions(
        lambda x: outer(rosen(inner(x)) + offset),
        lambda x: outer(rosen_der(inner(x)) / units),
        lambda x: outer(rosen_hess(inner(x)) / np.outer(units, units)),
    )


def separable(value, slope, curvature):
    return functions(lambda x: np.sum(value(x)), slope, lambda x: np.diag(curvature(x)))


UNITS = np.array([1e-7, 1.0, 1e6])
LOGARITHM = separable(lambda x: -np.log(x), lambda x: -1 / x, lambda x: x**-2)
QUADRATIC = functions(lambda x: x @ MATRIX @ x / 2, lambda x: MATRIX @ x, lambda x: MATRIX)
RESOLVABLE = {
    "plain": (rosenbrock(), X),
    "at the minimizer": (rosenbrock(), np.ones(3)),
    "beside the minimizer": (rosenbrock(), 1 + 1e-9 * X),
    "at zero": (rosenbrock(), np.zeros(3)),
    "small units": (rosenbrock(factor=1e-100), X),
    "large units": (rosenbrock(factor=1e100), X),
    "offset": (rosenbrock(offset=1e10), X),
    "float32": (rosenbrock(dtype=np.float32), X),
    "scaled variables": (rosenbrock(units=UNITS), X * UNITS),
    "quadratic": (QUADRATIC, X),
    "quadratic at zero": (QUADRATIC, np.zeros(3)),
    "linear": (separable(lambda x: X * x, lambda x: X, np.zeros_like), X),
    "constant": (separable(np.ones_like, np.zeros_like, np.zeros_like), X),
    "near zero in a logarithm": (LOGARITHM, np.array([1e-9, 2.0])),
    "near an edge": (
        separable(lambda x: -np.log(1 - x), lambda x: 1 / (1 - x), lambda x: (1 - x) ** -2),
        np.array([1 - 1e-7, 0.3]),
    ),
    "oscillating": (
        separable(
            lambda x: np.sin(1e5 * x),
            lambda x: 1e5 * np.cos(1e5 * x),
            lambda x: -1e10 * np.sin(1e5 * x),
        ),
        X,
    ),
    "a sharp bend": (
        separable(
            lambda x: np.hypot(x - 1, 1e-6),
            lambda x: (x - 1) / np.hypot(x - 1, 1e-6),
            lambda x: 1e-12 / np.hypot(x - 1, 1e-6) ** 3,
        ),
        np.array([1 + 3e-7]),
    ),
}
UNRESOLVABLE = {
    "huge offset": (rosenbrock(offset=1e18), X),
    "hidden offset": (rosenbrock() | {"fun": lambda x: (rosen(x) + 1e13) - 1e13}, X),
    "noise": (rosenbrock() | {"fun": lambda x: rosen(x) + 1e-3 * np.sin(1e15 * x.sum())}, X),
    "float32 beside the minimizer": (rosenbrock(dtype=np.float32, offset=1.0), 1 + 1e-5 * X),
    "a kink": (separable(np.abs, np.sign, np.zeros_like), np.zeros(2)),
    "a singularity": (LOGARITHM, np.array([1e-40, 2.0])),
    "entropy": (
        separable(lambda x: x * np.log(x), lambda x: np.log(x) + 1, lambda x: 1 / x),
        np.array([1e-200, 0.5]),
    ),
    "on the edge": (
        separable(
            lambda x: (-x) ** 2.5, lambda x: -2.5 * (-x) ** 1.5, lambda x: 3.75 * (-x) ** 0.5
        ),
        np.zeros(2),
    ),
}


@pytest.mark.parametrize("name", RESOLVABLE)
def test_right_derivatives_are_confirmed(name):
    given, x = RESOLVABLE[name]
    for seed in range(3):
        report = check_derivatives(x=x, rng=seed, **given)
        assert [each.verdict for each in report.findings.values()] == ["correct"] * 3, report


@pytest.mark.parametrize(
    ("name", "has_jac"),
    [*product(UNRESOLVABLE, [True, False]), *product(RESOLVABLE, [False])],
)
def test_no_false_alarm(name, has_jac):
    given, x = (RESOLVABLE | UNRESOLVABLE)[name]
    for seed in range(3):
        assert check_derivatives(x=x, rng=seed, **(given if has_jac else given | {"jac": None}))


@pytest.mark.parametrize(
    "name",
    ["plain", "small units", "offset", "float32", "scaled variables", "quadratic", "near an edge"],
)
@pytest.mark.parametrize("wrong", ["jac", "hess", "hessp"])
@pytest.mark.parametrize("factor", [0.0, -1.0, 1.1])
def test_the_wrong_one_is_named(name, wrong, factor):
    given, x = RESOLVABLE[name]
    report = check_derivatives(x=x, **given | {wrong: lambda *a: factor * given[wrong](*a)})
    assert report.wrong == [wrong]
    assert not report


def test_the_slopes_are_those_of_taylors_theorem():
    report = check_derivatives(rosen, X, jac=rosen_der, hess=lambda x: 2 * rosen_hess(x))
    assert report.findings["jac"].slope == pytest.approx(2, abs=0.1)
    assert report.findings["hess"].slope == pytest.approx(1, abs=0.1)
    report = check_derivatives(rosen, X, hess=lambda x: 2 * rosen_hess(x), hessp=rosen_hess_prod)
    assert report.findings["hess"].slope == pytest.approx(2, abs=0.1)
    assert report.findings["hessp"].slope == pytest.approx(3, abs=0.1)


def test_the_wrong_entry_is_named():
    x = np.array([-1.5, 0.5, 2.0])
    report = check_derivatives(x=x, **QUADRATIC | {"jac": lambda x: MATRIX @ x + [0, 0.01, 0]})
    assert "jac is wrong: entry 1 is 1.01, but differences of fun give 1 " in str(report)
    assert "hess is correct: it agrees with differences of fun" in str(report)
    fault = np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]])
    report = check_derivatives(x=x, **QUADRATIC | {"hess": lambda x: MATRIX + fault})
    assert "is -1, but differences of jac give -2 " in str(report)
    assert "entry (0, 2)" in str(report) or "entry (2, 0)" in str(report)


def test_a_wrong_gradient_at_a_minimizer():
    assert check_derivatives(rosen, np.ones(3), jac=lambda x: rosen_der(x) + 0.01).wrong == ["jac"]


def test_a_variable_that_fun_ignores():
    assert not check_derivatives(lambda x: x[0] ** 2, [1.0, 2.0], jac=lambda x: 2 * x)


def test_rtol_decides_on_an_approximate_gradient():
    def jac(x):
        return approx_fprime(x, rosen, 1e-7)

    assert check_derivatives(rosen, X, jac=jac)
    assert not check_derivatives(rosen, X, jac=jac, rtol=1e-9)


def test_nothing_is_confirmed_where_nothing_can_be_measured():
    given, x = UNRESOLVABLE["huge offset"]
    report = check_derivatives(given["fun"], x, jac=lambda x: 2 * rosen_der(x))
    assert "jac is undecided" in str(report)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.csc_array, aslinearoperator])
@pytest.mark.parametrize(
    ("matrix", "fault"),
    [
        (np.triu(MATRIX), "only one triangle"),
        (np.tril(MATRIX), "only one triangle"),
        (MATRIX + np.eye(3, k=1), "not symmetric"),
        (MATRIX, "it agrees"),
    ],
)
def test_symmetry(form, matrix, fault):
    given = QUADRATIC | {"hess": lambda x: form(matrix), "hessp": lambda x, v: matrix @ v}
    report = check_derivatives(x=X, **given)
    assert fault in report.findings["hess"].message
    assert fault in report.findings["hessp"].message


@pytest.mark.parametrize("wrong", [None, "jac", "hessp"])
def test_one_wrong_entry_among_many(wrong):
    x = np.random.default_rng(1).uniform(0.5, 1.5, 5000)
    given = {"jac": rosen_der, "hessp": rosen_hess_prod}
    if wrong:
        right, factors = given[wrong], np.where(np.arange(x.size) == 77, 2.0, 1.0)
        given[wrong] = lambda *arrays: factors * right(*arrays)
    assert check_derivatives(rosen, x, **given).wrong == ([wrong] if wrong else [])


@pytest.mark.parametrize("factor", [1.0, 2.0])
def test_no_call_leaves_the_bounds(factor):
    lower, upper = X - [0, 1e-3, 0], X + np.array([1, 0, 0])

    def guarded(function):
        def call(x, *rest):
            assert ((lower <= x) & (x <= upper)).all()
            return function(x, *rest)

        return call

    given = rosenbrock() | {"hess": lambda x: factor * rosen_hess(x)}
    given = {name: guarded(function) for name, function in given.items()}
    report = check_derivatives(x=X, bounds=np.c_[lower, upper], **given)
    assert report.wrong == ([] if factor == 1 else ["hess"])
    assert report.findings["jac"].verdict == "correct"


def test_a_domain_that_math_enforces():
    report = check_derivatives(
        lambda x, edge: math.log(edge - x[0]),
        0.999,
        args=1.0,
        jac=lambda x, edge: -math.exp(-math.log(edge - x[0])),
        hess=lambda x, edge: -((edge - x[0]) ** -2),
    )
    assert [each.verdict for each in report.findings.values()] == ["correct"] * 2


def test_a_function_that_returns_its_gradient_and_overwrites_x():
    def both(x):
        pair = rosen(x), rosen_der(x)
        x[:] = np.nan
        return pair

    x = X.copy()
    assert check_derivatives(both, x, jac=True).findings["jac"].verdict == "correct"
    assert x.tolist() == X.tolist()


@pytest.mark.parametrize("name", ["jac", "hess", "hessp"])
def test_a_derivative_that_is_not_finite(name):
    report = check_derivatives(x=X, **QUADRATIC | {name: lambda *a: np.nan * QUADRATIC[name](*a)})
    assert report.wrong == [name]
    assert "NaN" in str(report)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"jac": None}, ValueError, "at least one"),
        ({"jac": "2-point"}, TypeError, "jac is '2-point'; a callable"),
        ({"hess": MATRIX}, TypeError, "hess is array"),
        ({"jac": lambda x: x[:2]}, ValueError, "jac has shape"),
        ({"hess": lambda x: np.eye(2)}, ValueError, "hess has shape"),
        ({"fun": lambda x: np.inf}, ValueError, "fun is inf at x"),
        ({"bounds": [(0, 1)] * 3}, ValueError, r"x\[0\] is -1.2, beyond its bound 0"),
        ({"rtol": 0}, ValueError, "rtol is 0"),
        ({"rng": "seed"}, TypeError, "rng is 'seed'"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        check_derivatives(**{"fun": rosen, "x": X, "jac": rosen_der} | change)
