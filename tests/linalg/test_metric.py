import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from scipy_cubic._linalg.metric import InverseOnly, as_metric

B = np.array([[2.0, 1.0, 0.0], [1.0, 3.0, 0.5], [0.0, 0.5, 1.0]])
V = np.array([1.0, -2.0, 0.5])
PAIR = (aslinearoperator(B), np.linalg.inv(B))
STORED = [
    (None, np.eye(3)),
    (2, 2 * np.eye(3)),
    ((1, 2, 3), np.diag([1.0, 2.0, 3.0])),
    (B, B),
    (sparse.coo_matrix(B), B),
]


@pytest.mark.parametrize(("value", "matrix"), [*STORED, (PAIR, B)])
def test_operations(value, matrix):
    metric = as_metric(value, 3)
    np.testing.assert_allclose(metric.dot(V), matrix @ V)
    np.testing.assert_allclose(metric.solve(V), np.linalg.solve(matrix, V))
    for size in (0.0, 1e-200, 1.0, 1e200):
        primal, dual = np.sqrt([V @ matrix @ V, V @ np.linalg.solve(matrix, V)])
        assert metric.norm(size * V) == pytest.approx(size * primal, rel=1e-14, abs=0)
        assert metric.dual_norm(size * V) == pytest.approx(size * dual, rel=1e-14, abs=0)
    assert metric.can_factorize == (value is not PAIR)


@pytest.mark.parametrize(("value", "matrix"), STORED)
def test_restriction(value, matrix):
    free = np.array([1, 2])
    expected = np.linalg.solve(matrix[1:, 1:], V[1:])
    np.testing.assert_allclose(as_metric(value, 3).restrict(free).solve(V[1:]), expected)


def test_later_changes_to_the_matrix_have_no_effect():
    matrix = B.copy()
    metric = as_metric(matrix, 3)
    matrix[:] = 0
    np.testing.assert_allclose(metric.dot(V), B @ V)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ([1, 2], "has shape"),
        (np.eye(2), "has shape"),
        ([1, 0, 1], "not positive definite"),
        ([1, np.inf, 1], "finite and positive"),
        (-B, "not positive definite"),
        (sparse.csr_array(-B), "not positive definite"),
        (np.triu(B), "one triangle"),
        (PAIR[0], "operator alone"),
        (PAIR[:1], "tuple of 1"),
    ],
)
def test_bad_metrics(value, words):
    with pytest.raises(ValueError, match=words):
        as_metric(value, 3)


def test_faults_of_operators_show_when_they_are_used():
    with pytest.raises(ValueError, match="cannot be restricted"):
        as_metric(PAIR, 3).restrict(np.array([0]))
    with pytest.raises(ValueError, match="metric is not positive definite"):
        as_metric((-PAIR[0], -PAIR[1]), 3).norm(V)
    with pytest.raises(ValueError, match="preconditioner is not positive definite"):
        InverseOnly(np.negative).solve(V)
