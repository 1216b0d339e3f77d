"""Arguments, errors, side effects, and what the optimizers rely on."""

import doctest
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from scipy_cubic import subproblem
from scipy_cubic._linalg.cholesky import Factorizer
from scipy_cubic._linalg.convert import as_hessian
from scipy_cubic._linalg.metric import as_metric
from scipy_cubic.subproblem import Cubic, Power, TrustRegion, prepare, solve
from scipy_cubic.subproblem._registry import GLOBAL_NAMES, SOLVER_NAMES, make_solver

from .instances import APPROXIMATE, FACTORIZING, GLOBAL, TERMS, build

CUBIC = TERMS["cubic"]
EYE = aslinearoperator(np.eye(2))
INDEFINITE = np.diag([1.0, -1.0])
MATRIX_FREE = [name for name in SOLVER_NAMES if name not in FACTORIZING]


def test_public_names():
    names = ["Cubic", "Power", "Regularizer", "TrustRegion", "prepare", "solve"]
    assert subproblem.__all__ == names
    assert (GLOBAL_NAMES, SOLVER_NAMES) == (GLOBAL, GLOBAL + APPROXIMATE)


@pytest.mark.parametrize("name", subproblem.__all__)
def test_docstring_examples(name):
    (test, *_) = doctest.DocTestFinder().find(getattr(subproblem, name), name, globs={})
    failed, attempted = doctest.DocTestRunner().run(test)
    assert failed == 0 < attempted


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"H": np.ones((2, 3))}, ValueError, r"H has shape \(2, 3\); a square"),
        ({"H": np.ones(2)}, ValueError, "square"),
        ({"H": np.ones((0, 0)), "g": []}, ValueError, "not empty"),
        ({"H": [[1, np.nan], [np.nan, 1]]}, ValueError, "H holds NaN"),
        ({"H": sparse.csr_array(np.diag([np.inf, 1]))}, ValueError, "H holds NaN"),
        ({"H": EYE * np.nan}, ValueError, "product with H holds NaN"),
        ({"H": [[1, 2], [3, 1]]}, ValueError, "H is not symmetric"),
        ({"H": sparse.csr_array([[1, 2], [0, 1]])}, ValueError, "only one triangle"),
        ({"H": aslinearoperator(np.tri(2))}, ValueError, "H is not symmetric"),
        ({"H": 1j * np.eye(2)}, TypeError, "real numbers"),
        ({"H": np.negative}, TypeError, "LinearOperator"),
        ({"g": [1, 2, 3]}, ValueError, r"g has shape \(3,\); \(2,\) is needed"),
        ({"g": [1, np.inf]}, ValueError, "g holds NaN or infinity"),
        ({"term": 1.0}, TypeError, "term is 1.0"),
        ({"term": Cubic}, TypeError, "an instance of"),
        ({"method": "newton"}, ValueError, "method is 'newton'; one of auto, eigh"),
        ({"method": "gep", "term": TrustRegion(1)}, ValueError, "cubic term only.*'rw'"),
        ({"method": "gep", "term": Power(1, 3, 1)}, ValueError, "cubic term only"),
        ({"method": "eigh", "H": EYE}, ValueError, "entries of the Hessian.*'lanczos'"),
        ({"method": "cholesky", "metric": (EYE, EYE)}, ValueError, "of the metric.*'lanczos'"),
        ({"method": "cauchy", "preconditioner": EYE}, ValueError, "preconditioner; 'lanczos'"),
        ({"preconditioner": -np.eye(2)}, ValueError, "preconditioner is not positive definite"),
        ({"preconditioner": np.eye(3)}, ValueError, "preconditioner has shape"),
        ({"metric": INDEFINITE}, ValueError, "metric is not positive definite"),
        ({"metric": (aslinearoperator(INDEFINITE),) * 2}, ValueError, "not positive definite"),
        ({"metric": (2 * EYE, EYE)}, ValueError, "differs from the identity"),
        ({"tol": 0}, ValueError, "tol is 0"),
        ({"maxiter": 0}, ValueError, "maxiter is 0"),
        ({"maxiter": 2.5}, ValueError, "maxiter is 2.5"),
    ],
)
def test_bad_input(changes, error, words):
    with pytest.raises(error, match=words):
        solve(**{"H": np.eye(2), "g": [1, 1], "term": CUBIC} | changes)


def test_eigh_refuses_a_matrix_that_cannot_fit_in_memory():
    with pytest.raises(MemoryError, match="'lanczos'"):
        prepare(sparse.eye_array(10**6), np.ones(10**6), "eigh")


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda H: H.astype(np.float32),
        lambda H: np.repeat(H, 2, axis=1)[:, ::2],
        *(getattr(sparse, f"{name}_matrix") for name in ("csc", "coo", "dia", "lil", "dok", "bsr")),
    ],
)
def test_ways_to_write_a_matrix(form):
    H = form(np.diag([-2, 1]))
    assert solve(H, [[0], [1]], TrustRegion(1), "Cholesky").fun == pytest.approx(-7 / 6)


def test_scalars_are_a_problem_in_one_variable():
    assert solve(0.0, 9.0, Cubic(1.0)).x == pytest.approx([-3.0])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_slight_asymmetry_is_averaged(form):
    instance = build(10, "indefinite", "easy", CUBIC)
    skew = 1e-5 * (np.eye(10, k=1) - np.eye(10, k=-1))
    result = solve(form(instance.H + skew), instance.g, CUBIC)
    assert result.fun == pytest.approx(instance.minimum(CUBIC), rel=1e-12)


@pytest.mark.parametrize("method", SOLVER_NAMES)
def test_no_side_effects(method):
    instance = build(35, "indefinite", "easy", CUBIC, "dense")
    arguments = [instance.H, instance.g, instance.metric]
    copies, state = [array.copy() for array in arguments], np.random.get_state()[1]  # noqa: NPY002
    with np.errstate(all="raise"):
        solve(instance.H, instance.g, CUBIC, method, metric=instance.metric)
        assert set(np.geterr().values()) == {"raise"}
    assert all(map(np.array_equal, arguments, copies))
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


@pytest.mark.parametrize("method", GLOBAL)
def test_same_input_gives_the_same_bits_in_any_thread(method):
    # With two distinct eigenvalues ARPACK breaks down, and draws random vectors of its own.
    H, g = np.diag(np.repeat([-1.0, 1.0], 25)), np.repeat([0.0, 0.01], 25)
    first = solve(H, g, CUBIC, method)
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(lambda _: solve(H, g, CUBIC, method), range(6)):
            assert np.array_equal(result.x, first.x)


def test_rng_selects_among_the_minimizers():
    steps = [solve(-np.eye(5), np.zeros(5), CUBIC, "lanczos", rng=seed).x for seed in (1, 1, 2)]
    assert np.array_equal(steps[0], steps[1])
    assert not np.allclose(steps[0], steps[2])


@pytest.mark.parametrize("method", MATRIX_FREE)
def test_errors_from_products_pass_through(method):
    instance = build(40, "definite", "easy", CUBIC)
    total = solve(aslinearoperator(instance.H), instance.g, CUBIC, method).nmatvec
    for allowed in (total // 2, total - 1):
        calls = iter(range(allowed, -1, -1))

        def product(v, calls=calls):
            if not next(calls):
                raise RuntimeError("out of products")
            return instance.H @ v

        with pytest.raises(RuntimeError, match="out of products"):
            solve(LinearOperator((40, 40), product, dtype=float), instance.g, CUBIC, method)


@pytest.mark.parametrize("method", MATRIX_FREE)
def test_products_may_overwrite_their_argument(method):
    values, g = np.linspace(-1, 2, 40), np.ones(40)
    H = LinearOperator((40, 40), lambda v: np.multiply(values, v, out=v), dtype=float)
    expected = solve(np.diag(values), g, CUBIC, method).fun
    assert solve(H, g, CUBIC, method).fun == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("term", [CUBIC, Power(0.7, 3, 100.0), TERMS["ball"], TERMS["trust"]])
@pytest.mark.parametrize("method", SOLVER_NAMES)
def test_steps_for_the_optimizers(method, term):
    instance = build(35, "indefinite", "easy", term, "diagonal")
    H, g, factorizer = instance.H, instance.g, Factorizer()
    hessian, metric = as_hessian(H, 35, "H"), as_metric(instance.metric, 35)
    with np.errstate(all="ignore"):
        solver = make_solver(method, hessian, g, metric, None, np.random.default_rng(0), factorizer)
        step = solver.step(term, 0.5)
    assert step.is_solved
    assert step.norm == pytest.approx(instance.norm(step.s), rel=1e-12)
    assert step.slope == pytest.approx(g @ step.s, rel=1e-12)
    assert step.curvature == pytest.approx(step.s @ H @ step.s, rel=1e-11)
    assert bool(factorizer.count) == (method in ("auto", *FACTORIZING))
    if method in GLOBAL:
        assert instance.objective(step.s, term) == pytest.approx(instance.minimum(term), 1e-12)
