import math
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from scipy_cubic._linalg.discovery import Discovery

from . import sparse_examples as examples
from .sparse_examples import CountingProbe, band, dense_rows, diagonals, row_error, scattered

N = 2400  # Too large for dense recovery to come to the rescue.

# Each matrix with the most products that its discovery, and then a recovery, may take.
REGULAR = {
    "diagonal": (band(N, 0), 14, 2),
    "tridiagonal": (band(N, 1), 16, 4),
    "band": (band(N, 30), 74, 62),
    "periodic": (diagonals(N, [1, 2, N - 2, N - 1]), 25, 10),
    "far diagonals": (diagonals(N, [1, 800, 1600]), 30, 12),
    "grid": (examples.grid(50), 30, 16),
    "blocks": (examples.blocks(N, 4), 35, 8),
}
IRREGULAR = {
    "arrowhead": (dense_rows(N, [N - 1]), 16, 3),
    "bordered band": (band(N, 2) + dense_rows(N, [5, 1700, 1701]), 25, 9),
    "band with strays": (band(N, 1) + scattered(N, 3), 40, 7),
    "scattered": (scattered(N, 2 * N), 300, 17),
    "bordered scattered": (scattered(N, 2 * N) + dense_rows(N, [7, 900]), 330, 20),
    "shuffled grid": (examples.shuffled(examples.grid(50)), 310, 19),
}
CASES = REGULAR | IRREGULAR


def new_discovery(n, precision=1e-16):
    return Discovery(n, precision, np.random.default_rng(0))


def persist(discovery, probe):
    """Call until there is a Hessian or the discovery gives up."""
    for _ in range(20):
        hessian = discovery.hessian(probe)
        assert discovery.known == (hessian is not None)
        if discovery.known or discovery.expected_products == math.inf:
            return hessian
    raise AssertionError("The discovery neither succeeded nor gave up.")


def wild_scales(n):
    return 10 ** np.random.default_rng(2).uniform(-3, 3, n)


@pytest.mark.parametrize("noise", [0.0, 1e-7])
@pytest.mark.parametrize("name", CASES)
def test_finds_the_matrix_and_then_recovers_it_at_the_stated_price(name, noise):
    matrix, discovery_products, recovery_products = CASES[name]
    discovery, probe = new_discovery(matrix.shape[0], noise or 1e-16), CountingProbe(matrix, noise)
    first = persist(discovery, probe)
    assert row_error(first, matrix) <= 1000 * noise
    assert (first != first.T).nnz == 0
    assert probe.products <= discovery_products

    price, probe = discovery.expected_products, CountingProbe(-3 * matrix, noise)
    second = discovery.hessian(probe)
    assert row_error(second, -3 * matrix) <= 1000 * noise
    assert probe.products == price <= recovery_products
    assert_array_equal(second.indices, first.indices)


@pytest.mark.parametrize(
    ("name", "noise"), [(name, 0.0) for name in CASES] + [(name, 1e-8) for name in REGULAR]
)
def test_bad_scaling(name, noise):
    n = CASES[name][0].shape[0]
    matrix = examples.scaled(CASES[name][0], wild_scales(n))
    found = persist(new_discovery(n, noise or 1e-16), CountingProbe(matrix, noise))
    assert row_error(found, matrix) <= max(1e4 * noise, 1e-10)


@pytest.mark.parametrize("noise", [0.0, 1e-8])
def test_large_rows_do_not_hide_a_new_entry_in_small_ones(noise):
    discovery = new_discovery(N, noise or 1e-16)
    scales = np.where(np.arange(N) < 100, 1.0, 1e6)
    before = band(N, 1)
    for matrix in before, before + examples.with_entries(N, [10], [70]):
        matrix = examples.scaled(matrix, scales)
        assert row_error(persist(discovery, CountingProbe(matrix, noise)), matrix) <= 100 * noise


def test_rows_that_are_mostly_noise_are_accepted():
    # Gradient differences of Σ xᵢ⁴ / 4 + xᵢ xᵢ₊₁, with the couplings in the first half only.
    x = np.where(np.arange(N) < N // 2, 1.0, 0.0)
    coupling = examples.scaled(band(N, 1), x)

    def probe(vectors):
        return (((x + 1e-8 * v) ** 3 - x**3) / 1e-8 + coupling @ v for v in vectors)

    found = new_discovery(N, 1e-8).hessian(probe)
    assert abs(found - coupling - examples.scaled(sparse.eye_array(N), 3**0.5 * x)).max() < 1e-6


def test_single_precision():
    matrix = band(N, 3).astype(np.float32)
    found = new_discovery(N, 1e-7).hessian(lambda vs: (matrix @ v.astype(np.float32) for v in vs))
    assert row_error(found, matrix) < 1e-6


@pytest.mark.parametrize("n", [1, 2, 3, 33, 150])
def test_dense(n):
    matrix = band(n, n - 1).toarray()
    discovery, probe = new_discovery(n), CountingProbe(matrix)
    assert_array_equal(persist(discovery, probe), matrix)
    assert probe.products <= n + 13
    assert discovery.expected_products == n + 1


def test_a_dear_stage_waits_for_a_call_that_announced_its_price():
    discovery, probe = new_discovery(N), CountingProbe(CASES["scattered"][0])
    assert discovery.hessian(probe) is None
    assert probe.products <= 12
    assert 100 < discovery.expected_products < 200


@pytest.mark.parametrize(
    "additions",
    [
        [sparse.csr_array((N, N)), band(N, 0), band(N, 1), band(N, 4)],
        [band(N, 1), dense_rows(N, [1000]), diagonals(N, [700]), scattered(N, 2)],
        [scattered(N, N), scattered(N, 3, seed=1), scattered(N, N, seed=2)],
        [examples.scaled(band(N, 1), 1.0 * (np.arange(N) <= front)) for front in range(40)],
    ],
    ids=["widening", "mixed", "scattered", "moving front"],
)
def test_follows_a_pattern_that_grows(additions):
    discovery, matrix = new_discovery(N), sparse.csr_array((N, N))
    for addition in additions:
        matrix = matrix + addition
        assert (persist(discovery, CountingProbe(matrix)) != matrix).nnz == 0
    assert discovery.expected_products <= 20


def test_a_wider_band_is_found_in_the_same_call():
    discovery, probe = new_discovery(N), CountingProbe(band(N, 3))
    discovery.hessian(CountingProbe(band(N, 1)))
    assert row_error(discovery.hessian(probe), probe.matrix) == 0
    assert probe.products <= 20


def test_gives_up_on_a_pattern_that_never_settles():
    discovery, products = new_discovery(N), 0
    for seed in range(100):
        probe = CountingProbe(band(N, 1) + scattered(N, 2, seed))
        discovery.hessian(probe)
        products += probe.products
    assert discovery.expected_products == math.inf
    assert products < 2000


@pytest.mark.parametrize("share", [1.0, 0.3, 0.02])
def test_low_rank_term_is_found_out_within_a_few_products(share):
    n = 50_000
    factor = aslinearoperator(1.0 * (np.random.default_rng(3).random((n, 1)) < share))
    discovery = new_discovery(n)
    probe = CountingProbe(aslinearoperator(band(n, 1)) + factor @ factor.T)
    assert persist(discovery, probe) is None
    assert discovery.hessian(probe) is None
    assert probe.products <= 40


@pytest.mark.parametrize("n", [5, N])
def test_unsymmetric_products_are_forgiven_once_but_not_for_ever(n):
    good, bad = band(n, 1), CountingProbe(sparse.csr_array(sparse.triu(band(n, 1))))
    discovery = new_discovery(n)
    assert discovery.hessian(bad) is None
    assert row_error(sparse.csr_array(discovery.hessian(CountingProbe(good))), good) == 0
    assert persist(discovery, bad) is None
    assert bad.products <= 70


def test_a_faint_asymmetry_is_measured_once_and_then_allowed_for():
    matrix = band(N, 1) @ sparse.diags_array(np.random.default_rng(0).uniform(1, 1 + 1e-4, N))
    discovery, probe = new_discovery(N, 1e-8), CountingProbe(sparse.csr_array(matrix))
    assert row_error(discovery.hessian(probe), matrix) < 1e-3
    before = probe.products
    assert discovery.hessian(probe) is not None and probe.products - before == 4


def test_an_exception_passes_through_and_leaves_the_discovery_usable():
    def failing(vectors):
        raise FloatingPointError

    discovery, matrix = new_discovery(N), band(N, 1)
    for _ in range(2):
        with pytest.raises(FloatingPointError):
            discovery.hessian(failing)
        assert row_error(discovery.hessian(CountingProbe(matrix)), matrix) == 0


def test_lazy_and_eager_probes_give_the_same_result():
    matrix = CASES["bordered scattered"][0]
    lazy = persist(new_discovery(N), CountingProbe(matrix))
    eager = persist(new_discovery(N), lambda vectors: [matrix @ v for v in list(vectors)])
    assert_array_equal(lazy.indices, eager.indices)
    assert_array_equal(lazy.data, eager.data)


def test_memory_is_proportional_to_the_entries():
    n = 100_000
    probe = CountingProbe(band(n, 1))
    tracemalloc.start()
    try:
        assert new_discovery(n).hessian(probe) is not None
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 300 * n


def test_a_slow_colouring_waits_until_its_price_is_paid():
    n, rng = 3000, np.random.default_rng(0)
    offsets = np.sort(rng.choice(np.arange(1, n // 8), 150, replace=False))
    half = sparse.diags_array([1.0] * offsets.size, offsets=offsets.tolist(), shape=(n, n))
    matrix = (half + half.T + sparse.eye_array(n)).tocsr()
    discovery = Discovery(n, 1e-16, rng)
    assert discovery.hessian(lambda vectors: (matrix @ v for v in vectors)) is None
    # Recovery alone would take fewer than n products.
    assert n < discovery.expected_products < np.inf
