"""The optimizers' own models: good steps, honest predictions, and little work."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

from scipy_cubic import arc
from scipy_cubic._derivatives.objective import Objective
from scipy_cubic._iteration.hessian_watch import HessianWatch
from scipy_cubic._linalg import lanczos
from scipy_cubic._linalg.forms import Products, explicit
from scipy_cubic._linalg.metric import EUCLIDEAN, as_metric
from scipy_cubic._linalg.secants import Secants
from scipy_cubic._problem.problem import read_problem
from scipy_cubic.subproblem import Cubic, Power, TrustRegion, solve
from scipy_cubic.subproblem._models.base import SLACK
from scipy_cubic.subproblem._models.factored import Factored, Factors
from scipy_cubic.subproblem._models.factory import ModelFactory
from scipy_cubic.subproblem._models.krylov import Krylov
from scipy_cubic.subproblem._models.planner import Planner
from scipy_cubic.subproblem._models.subspace import Preconditioned
from tests import problems

N = 150
G = np.random.default_rng(0).normal(size=N)


def second_difference(shift, n=N):
    return sparse.diags_array([-1.0, 2.0 + shift, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


class Unbudgeted:
    """A Krylov process as a model."""

    def __init__(self, process):
        self._process = process

    def step(self, term, accuracy):
        assert self._process.converge(term, accuracy, np.inf)
        return self._process.current_step()


def krylov(*arguments):
    return Unbudgeted(Krylov(*arguments))


MODELS = {
    "krylov": lambda H, metric: krylov(H, G, metric, 10 * N),
    "factored": lambda H, metric: Factored(H, G, metric, Factors(), None),
    "preconditioned": lambda H, metric: Preconditioned(H, G, metric, lambda v: v / 2, 10 * N),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("shift", [1e-2, 0.0, -1.0])
@pytest.mark.parametrize("term", [Cubic(0.1), Power(0.01, 4, 30.0), TrustRegion(5.0)], ids=repr)
@pytest.mark.parametrize("weights", [None, np.linspace(1, 9, N)], ids=["euclidean", "weighted"])
def test_a_step_is_good_and_its_prediction_is_true(name, shift, term, weights):
    matrix, metric = second_difference(shift), as_metric(weights, N)
    step = MODELS[name](explicit(matrix), metric).step(term, 1e-3)
    s = step.s
    assert step.norm == pytest.approx(metric.norm(s), rel=1e-6)
    assert step.norm <= (1 + SLACK) * term.radius
    assert step.decrease == pytest.approx(-G @ s - s @ (matrix @ s) / 2, rel=1e-6)
    best = solve(matrix.toarray(), G, term, method="eigh", metric=weights).fun
    assert term.value(step.norm) - step.decrease <= 0.2 * best


@pytest.mark.parametrize("name", MODELS)
def test_a_free_step_is_the_newton_step(name):
    matrix = second_difference(1e-2)
    step = MODELS[name](explicit(matrix), EUCLIDEAN).step(TrustRegion(1e9), 1e-10)
    assert step.is_solved
    np.testing.assert_allclose(step.s, np.linalg.solve(matrix.toarray(), -G), atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda H: krylov(H, G, EUCLIDEAN, 3),
        lambda H: Preconditioned(H, G, EUCLIDEAN, np.copy, 3),
    ],
)
def test_a_step_cut_short_says_so(make):
    hessian = explicit(second_difference(0.0))
    assert not make(hessian).step(TrustRegion(1e9), 1e-10).is_solved
    assert hessian.products == 3


@pytest.mark.parametrize("name", MODELS)
def test_a_tighter_term_reuses_the_work(name):
    hessian = explicit(second_difference(1e-2))
    model = MODELS[name](hessian, EUCLIDEAN)
    first = model.step(TrustRegion(1e9), 1e-3)
    before = hessian.products
    model.step(TrustRegion(first.norm / 2), 0.1)
    assert hessian.products - before <= before / 2 + 1


def test_a_basis_beyond_the_memory_cap_gives_the_same_step(monkeypatch):
    n = 1000
    matrix, g = second_difference(1e-2, n), np.ones(n)
    whole = krylov(explicit(matrix), g, EUCLIDEAN, n).step(TrustRegion(1e9), 1e-8)
    monkeypatch.setattr(lanczos, "BASIS_BYTES", 8 * n * 10)
    capped = krylov(explicit(matrix), g, EUCLIDEAN, n).step(TrustRegion(1e9), 1e-8)
    assert np.array_equal(capped.s, whole.s)


def test_an_old_factor_serves_a_nearby_hessian():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(1500, 1600))
    matrix, g, factors = root @ root.T, rng.normal(size=1500), Factors()
    for change in 0.0, 0.1, 0.2:
        nearby = matrix + change * np.eye(1500)
        step = Factored(explicit(nearby), g, EUCLIDEAN, factors, None).step(TrustRegion(1e9), 1e-4)
        assert np.linalg.norm(nearby @ step.s + g) < 1e-2 * np.linalg.norm(g)
    assert factors.count == 1


def path_for(hessian, *, discover=True):
    planner = Planner(lambda: np.random.default_rng(0), discover, None, None)
    g = np.random.default_rng(1).normal(size=hessian.n)
    step = ModelFactory(planner, hessian, EUCLIDEAN, None).model(g).step(TrustRegion(1e12), 1e-8)
    assert np.linalg.norm(hessian.dot(step.s) + g) < 1e-6 * np.linalg.norm(g)
    return planner.path


def test_products_are_factorized_only_once_krylov_steps_cost_as_much():
    def products(shift):
        return Products(second_difference(shift, 3000).__matmul__, 3000)

    assert path_for(products(100.0)) == "krylov"
    assert path_for(products(1e-3), discover=False) == "krylov"
    hard = products(1e-6)
    assert path_for(hard) == "discovered band"
    assert hard.products < 50


def test_heavy_fill_stays_with_krylov_steps():
    random = sparse.random(5000, 5000, density=1e-3, random_state=np.random.default_rng(0))
    assert path_for(explicit(random + random.T + 8 * sparse.eye_array(5000))) == "krylov"


def test_products_without_structure_stay_with_krylov_steps():
    spread = np.linspace(1e-2, 1, 3000)
    assert path_for(Products(lambda v: spread * v + v.mean(), 3000)) == "krylov"


def test_a_good_preconditioner_saves_products():
    problem = problems.minimal_surface(30)
    arguments = {"jac": problem.jac, "hessp": problem.hessp, "method": arc, "tol": 1e-8}
    plain = minimize(problem.fun, problem.x0, options={"discover": False}, **arguments)

    def inverse(x):
        factor = splu(sparse.csc_matrix(problem.hess(x)))
        return sparse.linalg.LinearOperator(factor.shape, factor.solve, dtype=float)

    helped = minimize(problem.fun, problem.x0, options={"preconditioner": inverse}, **arguments)
    assert helped.success
    assert helped.fun == pytest.approx(plain.fun, rel=1e-10)
    assert helped.nhev < plain.nhev / 2


def quartic_with(matrix):
    """Return the arguments of a convex problem whose Hessian changes a little at every step."""
    b = matrix @ np.ones(matrix.shape[0]) + 1e-3
    return {
        "fun": lambda x: x @ (matrix @ x) / 2 - b @ x + 1e-3 * np.sum(x**4) / 4,
        "x0": np.zeros(b.size),
        "jac": lambda x: matrix @ x - b + 1e-3 * x**3,
        "hessp": lambda x, v: matrix @ v + 3e-3 * x**2 * v,
        "method": arc,
    }


def separable_products(value, slope, curvature, x0):
    return {
        "fun": lambda x: value(x).sum(),
        "x0": x0,
        "jac": slope,
        "hessp": lambda x, v: curvature(x) * v,
        "method": arc,
    }


def test_products_converge_far_from_a_quadratic():
    units = 10 ** np.random.default_rng(2).uniform(-2, 2, 500)
    weights = np.logspace(0, 3, units.size)
    arguments = separable_products(
        lambda x: weights * (units * x - 1) ** 4,
        lambda x: 4 * weights * units * (units * x - 1) ** 3,
        lambda x: 12 * weights * units**2 * (units * x - 1) ** 2,
        np.linspace(-3, 3, units.size) / units,
    )
    result = minimize(**arguments, options={"discover": False, "maxiter": 800})
    assert result.success
    np.testing.assert_allclose(units * result.x, 1.0, atol=1e-6)


@pytest.mark.parametrize("factor", [1e-100, 1.0, 1e160])
def test_the_secant_matrix_is_that_of_bfgs_in_any_units(factor):
    rng, curvatures = np.random.default_rng(0), np.logspace(0, 3, 20)
    steps, secants = rng.normal(size=(5, 20)), Secants(20, 3)
    for s in steps:
        secants.add(s, factor * curvatures * s)
    secants.add(steps[0], -steps[0])
    last = curvatures * steps[-1]
    expected = last @ last / (last @ steps[-1]) * np.eye(20)
    for s in steps[2:]:
        y, image = curvatures * s, expected @ s
        expected += np.outer(y, y) / (y @ s) - np.outer(image, image) / (image @ s)
    b, matrix = rng.normal(size=20), secants.matrix()
    np.testing.assert_allclose(matrix.dot(b) / factor, expected @ b)
    np.testing.assert_allclose(factor * secants.solve(b), np.linalg.solve(expected, b))
    np.testing.assert_allclose(factor * secants.inverse() @ expected, np.eye(20), atol=1e-10)


def regular_beside_flat(weight):
    """Return a Laplacian problem with five more variables, whose curvature vanishes at x = 1."""
    line = second_difference(0.0, 30)
    matrix = sparse.block_diag([sparse.kronsum(line, line), sparse.csr_array((5, 5))], "csr")
    weights = np.r_[np.ones(900), np.full(5, weight)]

    def hess(x):
        return matrix + sparse.diags_array(12 * weights * (x - 1) ** 2)

    return {
        "fun": lambda x: (x - 1) @ (matrix @ (x - 1)) / 2 + weights @ (x - 1) ** 4,
        "x0": np.r_[np.random.default_rng(0).uniform(-1, 0, 900), np.linspace(2, 5, 5)],
        "jac": lambda x: matrix @ (x - 1) + 4 * weights * (x - 1) ** 3,
        "hess": hess,
        "hessp": lambda x, v: matrix @ v + 12 * weights * (x - 1) ** 2 * v,
        "method": arc,
    }


@pytest.mark.parametrize("unused", ["hess", "hessp"])
@pytest.mark.parametrize("weight", [1.0, 1e-3, 1e-6])
def test_an_old_factor_is_not_trusted_where_the_curvature_has_collapsed(unused, weight):
    result = minimize(**regular_beside_flat(weight) | {unused: None}, options={"maxiter": 60})
    assert result.success
    np.testing.assert_allclose(result.x, 1.0, atol=1e-8)


def test_a_true_product_passes_its_test_along_a_step_of_very_unequal_entries():
    arguments = regular_beside_flat(1e-12)
    x = np.r_[np.ones(900), np.full(5, 1.001)]
    objective = Objective(read_problem(arguments["fun"], x, (), arguments["jac"], *[None] * 5, {}))
    point = objective.at(x)
    assert objective.differentiate(point)
    direction = np.r_[1e-13 * np.cos(np.arange(900)), np.ones(5)]
    for factor in 1, 2:

        def hessian_at(x, factor=factor):
            return explicit(factor * arguments["hess"](x))

        fault = HessianWatch(objective).fault(hessian_at(x), hessian_at, point, direction)
        assert (fault is None) == (factor == 1)


def test_a_model_notices_that_another_face_has_replaced_its_factor():
    factors, matrix = Factors(), second_difference(1e-2)
    whole = Factored(explicit(matrix), G, EUCLIDEAN, factors, None)
    length = whole.step(TrustRegion(1e9), 1e-3).norm
    Factored(explicit(matrix[1:, 1:]), G[1:], EUCLIDEAN, factors, None).step(TrustRegion(1e9), 1e-3)
    made, term = factors.made, TrustRegion(length / 2)
    assert whole.step(term, 1e-3).decrease == pytest.approx(-solve(matrix, G, term).fun, rel=0.02)
    assert factors.made > made
