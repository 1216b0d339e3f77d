import math
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from scipy_cubic._linalg import threads
from scipy_cubic._linalg.vectors import add_multiple, dot


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 8)
    monkeypatch.delitem(sys.modules, "threadpoolctl", raising=False)
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)


def test_usable_cores():
    assert threads.usable_cores() >= 1


@pytest.mark.parametrize(("setting", "expected"), [("3", 3), ("2,1", 2), ("0", 8), ("many", 8)])
def test_environment_limits_the_threads(eight_cores, monkeypatch, setting, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert threads.allowed_threads() == expected


def test_threadpoolctl_limits_the_threads(eight_cores, monkeypatch):
    fake = SimpleNamespace(threadpool_info=lambda: [{"num_threads": 4}, {"num_threads": 2}])
    monkeypatch.setitem(sys.modules, "threadpoolctl", fake)
    assert threads.allowed_threads() == 2


@pytest.mark.parametrize("per_thread", [1, 100, 10**6])
def test_product_has_the_same_bits_on_any_number_of_threads(eight_cores, monkeypatch, per_thread):
    monkeypatch.setattr(threads, "_NONZEROS_PER_THREAD", per_thread)
    rng = np.random.default_rng(0)
    entries = rng.standard_normal((200, 200)) * (rng.random((200, 200)) < 0.005)
    # A full row spans several threads' shares, and empty rows lie at both ends.
    entries[7], entries[:3], entries[-3:] = 1.0, 0.0, 0.0
    matrix, v = sparse.csr_array(entries), rng.standard_normal(200)
    assert np.array_equal(threads.threaded_product(matrix)(v), matrix @ v)


@pytest.mark.parametrize("n", [3, 10_000, 10_001, 30_000])
def test_vector_operations_in_blocks(n):
    u, v = np.random.default_rng(0).random((2, n))
    assert dot(u, v) == pytest.approx(math.fsum(u * v), rel=1e-13)
    expected = v + 2 * u
    add_multiple(u, v, n, 2.0)
    assert np.array_equal(v, expected)
