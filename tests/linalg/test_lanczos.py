import numpy as np
import pytest
from scipy.linalg import eigh

from scipy_cubic._linalg import lanczos as module
from scipy_cubic._linalg.lanczos import Lanczos, lowest_eigenpair
from scipy_cubic._linalg.metric import InverseOnly, as_metric


def basis_of(lanczos):
    return np.column_stack([lanczos.expand(column) for column in np.eye(lanczos.size)])


def tridiagonal_of(lanczos):
    couplings = np.diag(lanczos.off_diagonal[:-1], 1)
    return np.diag(lanczos.diagonal) + couplings + couplings.T


@pytest.mark.parametrize("kind", ["euclidean", "matrix", "inverse only"])
def test_complete_run_tridiagonalizes_the_pencil(kind):
    rng = np.random.default_rng(0)
    A, C = rng.standard_normal((2, 30, 30))
    H, B = A + A.T, np.eye(30) + (kind != "euclidean") * C @ C.T
    metric = as_metric(None if kind == "euclidean" else B, 30)
    metric = InverseOnly(metric.solve) if kind == "inverse only" else metric
    lanczos = Lanczos(H.dot, rng.standard_normal(30), metric)
    lanczos.advance(100)
    Q = basis_of(lanczos)
    assert (lanczos.size, lanczos.exhausted) == (30, True)
    np.testing.assert_allclose(Q.T @ B @ Q, np.eye(30), atol=1e-12)
    np.testing.assert_allclose(Q.T @ H @ Q, tridiagonal_of(lanczos), atol=1e-11)
    values = eigh(H, B, eigvals_only=True)
    assert lanczos.lowest_ritz_pair()[0] == pytest.approx(values[0])
    assert 1 / 3 <= lanczos.scale / np.abs(values).max() <= 3


@pytest.mark.parametrize("n", [50, 500, 25_001])
def test_dropped_vectors_are_made_again_bit_for_bit(n, monkeypatch):
    values, start = np.linspace(-1, 1, n), np.random.default_rng(0).standard_normal(n)
    whole = Lanczos(values.__mul__, start)
    monkeypatch.setattr(module, "BASIS_BYTES", 8 * n * 4)
    capped = Lanczos(values.__mul__, start)
    whole.advance(12)
    capped.advance(12)
    Q = basis_of(capped)
    assert np.array_equal(Q, basis_of(whole))
    np.testing.assert_allclose(Q.T * values @ Q, tridiagonal_of(capped), atol=1e-12)


def test_invariant_subspaces_end_the_run():
    assert Lanczos(np.copy, np.zeros(3)).exhausted
    lanczos = Lanczos(np.copy, np.eye(3)[0])
    lanczos.advance(3)
    assert (lanczos.size, lanczos.exhausted) == (1, True)
    assert lanczos.weight_below()(0.5) == 0


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_extreme_start(size):
    lanczos = Lanczos(np.copy, np.full(4, size), as_metric(4.0, 4))
    assert lanczos.start_norm == pytest.approx(size, rel=1e-14, abs=0)


def test_christoffel_bound_is_the_least_mean_square_of_a_polynomial():
    values, start = np.linspace(0, 1, 60), np.random.default_rng(0).standard_normal(60)
    lanczos = Lanczos(values.__mul__, start)
    lanczos.advance(5)
    # The least of ‖p(H) q‖² over polynomials of degree 5 with p(a) = 1.
    powers = np.vander(values + 0.1, 6, increasing=True) * (start / np.linalg.norm(start))[:, None]
    least = np.linalg.lstsq(powers[:, 1:], powers[:, 0], rcond=None)[1][0]
    assert lanczos.weight_below()(-0.1) == pytest.approx(least, rel=1e-8)
    assert lanczos.weight_below()(0.5) == 1


def test_christoffel_bound_covers_a_hidden_eigenvalue():
    values, start = np.append(-1.0, np.linspace(0, 1, 499)), np.append(1e-9, np.ones(499))
    lanczos = Lanczos(values.__mul__, start)
    for _ in range(30):
        lanczos.advance(1)
        assert lanczos.weight_below()(-1.0) >= (1 - 1e-6) * 1e-18 / 499


@pytest.mark.parametrize("size", [0.0, 1e-200, 1.0, 1e200])
def test_lowest_eigenpair(size):
    value, vector = lowest_eigenpair(np.full(2, size), np.full(1, 3 * size))
    assert value == pytest.approx(-2 * size, rel=1e-14, abs=0)
    assert not size or vector[0] == pytest.approx(-vector[1])
    assert np.linalg.norm(vector) == pytest.approx(1)
