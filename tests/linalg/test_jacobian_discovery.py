import numpy as np
import pytest
from scipy import sparse

from scipy_cubic._linalg import jacobian_discovery, sieve
from scipy_cubic._linalg.colouring import column_groups
from scipy_cubic._linalg.jacobian_discovery import JacobianDiscovery


class Counted:
    def __init__(self, matrix):
        self.matrix, self.products = sparse.csr_array(matrix), 0

    def __call__(self, vectors):
        for v in vectors:
            self.products += 1
            yield self.matrix @ v


def scattered(m, n, length, seed=0):
    rng = np.random.default_rng(seed)
    places = np.repeat(np.arange(m), length), rng.integers(n, size=m * length)
    return sparse.csr_array((rng.standard_normal(m * length), places), shape=(m, n))


def with_long_rows(count):
    return sparse.vstack([scattered(300, 900, 3), scattered(count, 900, 700)], format="csr")


MATRICES = {
    "wide": scattered(200, 2500, 5),
    "tall": scattered(3000, 900, 4),
    "one row": scattered(1, 900, 3),
    "zero": sparse.csr_array((5, 900)),
    "band": sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(898, 900)).tocsr(),
    "dense column": sparse.hstack([scattered(500, 899, 2), np.ones((500, 1))], format="csr"),
    "long rows": with_long_rows(2),
}


@pytest.mark.parametrize("name", MATRICES)
def test_the_pattern_is_exact_and_cheap(name):
    matrix = MATRICES[name]
    discovery, probe = JacobianDiscovery(matrix.shape), Counted(matrix)
    discovery.begin(probe, Counted(matrix.T))
    assert not (discovery.pattern != (matrix != 0)).nnz
    assert probe.products < 7 * matrix.shape[1] ** 0.5


@pytest.mark.parametrize("name", MATRICES)
def test_no_row_has_two_columns_of_a_group(name):
    pattern = (MATRICES[name] != 0).astype(float)
    groups = column_groups(pattern)
    members = sparse.csr_array((np.ones(groups.size), (np.arange(groups.size), groups)))
    assert (pattern @ members).max() <= 1
    assert name != "band" or groups.max() + 1 == 3


def test_long_rows_without_the_transpose():
    matrix, warnings = MATRICES["long rows"], []
    discovery = JacobianDiscovery(matrix.shape, lambda: warnings.append(None))
    discovery.begin(Counted(matrix))
    assert not (discovery.pattern != (matrix != 0)).nnz and len(warnings) == 1


@pytest.mark.parametrize("limit", [100, 1000, 1500])
@pytest.mark.parametrize("has_transpose", [False, True])
def test_too_many_entries(monkeypatch, limit, has_transpose):
    for module in sieve, jacobian_discovery:
        monkeypatch.setattr(module, "entry_limit", lambda n: limit)
    matrix = MATRICES["long rows"]
    discovery = JacobianDiscovery(matrix.shape)
    discovery.begin(Counted(matrix), Counted(matrix.T) if has_transpose else None)
    assert discovery.pattern is None


def test_mending_adds_entries_and_a_false_alarm_is_paid_for_once():
    first, later = scattered(50, 400, 3), scattered(50, 400, 1, seed=1)
    discovery, probe = JacobianDiscovery(first.shape), Counted(first + later)
    discovery.begin(Counted(first))
    ones = np.ones(400)
    mismatch = jacobian_discovery.Test(first, ones, first @ ones + 1e-4 * (abs(first) @ ones), 0.0)
    assert discovery.mend(mismatch, probe)
    assert not (discovery.pattern != (probe.matrix != 0)).nnz
    assert not discovery.mend(mismatch, probe)
    spent = probe.products
    assert not discovery.mend(mismatch, probe) and probe.products == spent
    discovery.forget_allowances()
    assert not discovery.mend(mismatch, probe) and probe.products > spent
