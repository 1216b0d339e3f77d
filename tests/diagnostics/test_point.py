"""The check of a point must know minima, saddle points and slopes apart."""

import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess

from scipy_cubic.diagnostics import check_point

from ..problems import lennard_jones

ROSENBROCK = rosen, rosen_der, rosen_hess
SADDLE = (
    lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4 / 2,
    lambda x: np.array([2 * x[0], 2 * x[1] ** 3 - 2 * x[1]]),
    lambda x: np.diag([2, 6 * x[1] ** 2 - 2]),
)
RING = (
    lambda x: (x @ x - 1) ** 2,
    lambda x: 4 * (x @ x - 1) * x,
    lambda x: 4 * (x @ x - 1) * np.eye(2) + 8 * np.outer(x, x),
)
LOGARITHM = (lambda x: 10 * x[0] - np.log(x[0]), lambda x: 10 - 1 / x, lambda x: np.diag(x**-2))


def powers(p, weights):
    weights = np.array(weights)
    return (
        lambda x: weights @ x**p,
        lambda x: p * weights * x ** (p - 1),
        lambda x: np.diag(p * (p - 1) * weights * x ** (p - 2)),
    )


CASES = [
    (ROSENBROCK, [1, 1], None, "minimum"),
    (ROSENBROCK, [1 - 4e-6, 1 - 9e-6], None, "minimum"),
    (ROSENBROCK, [0.99, 0.9801], None, "not stationary"),
    (ROSENBROCK, [-1.2, 1], None, "not stationary"),
    (SADDLE, [0, 0], None, "saddle"),
    (SADDLE, [1e-6, -1e-7], None, "saddle"),
    (SADDLE, [0, 0.1], None, "not stationary"),
    (SADDLE, [0.1, 0], None, "not stationary"),
    (SADDLE, [1e-7, 1], None, "minimum"),
    (RING, [0, 0], None, "saddle"),
    (RING, [0.6, 0.8], None, "minimum"),
    (RING, [0.6, 0.8 - 1e-6], None, "minimum"),
    (LOGARITHM, [1e-6], None, "not stationary"),
    (powers(3, [1]), [0], None, "saddle"),
    (powers(4, [1, 1]), [0, 1e-5], None, "minimum"),
    (powers(2, [1, 0]), [1e-6, 3], None, "minimum"),
    (powers(2, [1e10, 1]), [0, 0.5], None, "not stationary"),
    (SADDLE, [0, 0], [(-1, 1), (0, 0)], "minimum"),
    (SADDLE, [0, 0], [(0, 1), (0, 1)], "saddle"),
    (SADDLE, [0, 0.5], [(-1, 1), (0, 0.5)], "minimum"),
    (SADDLE, [1 + 1e-6, 1], [(1, 2), (0, 2)], "minimum"),
    (SADDLE, [1 - 1e-12, 0], [(1, 2), (-1, 1)], "saddle"),
    (SADDLE, [2, 1], [(1, 2), (0, 2)], "not stationary"),
]


def arguments(functions, form, factor=1.0, offset=0.0):
    fun, jac, hess = functions
    return {"fun": lambda x: factor * fun(x) + offset} | {
        "hess": {"jac": lambda x: factor * jac(x), "hess": lambda x: factor * hess(x)},
        "hessp": {"jac": lambda x: factor * jac(x), "hessp": lambda x, v: factor * hess(x) @ v},
        "jac": {"jac": lambda x: factor * jac(x)},
        "none": {},
    }[form]


@pytest.mark.parametrize(("functions", "x", "bounds", "kind"), CASES)
@pytest.mark.parametrize("form", ["hess", "hessp", "jac", "none"])
def test_each_kind(functions, x, bounds, kind, form):
    report = check_point(x=x, bounds=bounds, **arguments(functions, form))
    assert report.kind == kind
    assert str(report).startswith(kind)
    assert bool(report) == (kind == "minimum") == (report.lower_point is None)
    assert report or functions[0](report.lower_point) < functions[0](np.array(x))


@pytest.mark.parametrize(("functions", "x", "bounds", "kind"), CASES)
@pytest.mark.parametrize(("factor", "offset"), [(1e-20, 0), (1e20, 0), (1, 1e12)])
def test_the_units_and_offset_of_fun(functions, x, bounds, kind, factor, offset):
    given = arguments(functions, "hess", factor, offset)
    assert check_point(x=x, bounds=bounds, **given).kind == kind


def test_an_offset_that_hides_everything_gives_no_answer():
    assert check_point(lambda x: SADDLE[0](x) + 1e15, [0.0, 0.0]).kind == "undecided"


def test_xtol_sets_how_near_is_near():
    assert check_point(rosen, [1.001, 1.002], xtol=1e-2).kind == "minimum"
    assert check_point(rosen, [1 + 1e-5, 1 + 2e-5], xtol=1e-6).kind == "not stationary"


def test_float32():
    def fun(x):
        return rosen(x.astype(np.float32))

    def jac(x):
        return rosen_der(x.astype(np.float32))

    assert check_point(fun, [1.0001, 1.0002], jac=jac).kind == "minimum"
    assert check_point(fun, [0.5, 0.25], jac=jac).kind == "not stationary"


def test_another_solvers_cluster_with_its_rigid_motions():
    problem = lennard_jones()
    x = minimize(problem.fun, problem.x0, jac=problem.jac, method="BFGS").x
    assert check_point(problem.fun, x, jac=problem.jac, hessp=problem.hessp).kind == "minimum"


@pytest.mark.parametrize(("lowest", "kind"), [(0.5, "minimum"), (-0.5, "saddle")])
def test_many_variables(lowest, kind):
    weights = np.linspace(1, 3, 20_000)
    weights[123] = lowest
    report = check_point(
        lambda x, w: w @ (x - 1) ** 2,
        np.ones(weights.size),
        args=(weights,),
        jac=lambda x, w: 2 * w * (x - 1),
    )
    assert report.kind == kind


@pytest.mark.filterwarnings("ignore:The Hessian from hess")
@pytest.mark.parametrize("jac", [lambda x: -rosen_der(x), np.zeros_like, lambda x: x * np.nan])
def test_a_wrong_gradient_makes_no_minimum(jac):
    assert not check_point(rosen, [0.5, 0.5], jac=jac)
