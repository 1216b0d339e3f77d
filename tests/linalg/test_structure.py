import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from scipy_cubic._linalg.structure import dense_structure, structure_of

from . import sparse_examples as examples
from .sparse_examples import CountingProbe, row_error

# Each matrix with the most products that it may take.
CASES = {
    "one variable": (examples.band(1, 0), 1),
    "two variables": (examples.band(2, 1), 2),
    "diagonal": (examples.band(200, 0), 1),
    "tridiagonal": (examples.band(200, 1), 3),
    "band": (examples.band(200, 7), 15),
    "periodic": (examples.diagonals(200, [1, 199]), 5),
    "blocks": (examples.blocks(200, 5), 5),
    "arrowhead": (examples.dense_rows(200, [0]), 2),
    "bordered band": (examples.band(200, 1) + examples.dense_rows(200, [3, 90, 91]), 6),
    "grid": (examples.grid(40), 15),
    "shuffled grid": (examples.shuffled(examples.grid(40)), 18),
    "scattered": (examples.scattered(500, 1000), 16),
    "full": (examples.band(12, 11), 12),
    "more colours than a byte holds": (examples.band(300, 299), 300),
}


@pytest.mark.parametrize("part", [sparse.csr_array, sparse.triu, sparse.tril])
@pytest.mark.parametrize("name", CASES)
def test_recovers_exactly_from_few_products(name, part):
    matrix, most_products = CASES[name]
    structure, probe = structure_of(part(matrix)), CountingProbe(matrix)
    assert_array_equal(structure.recover(probe).toarray(), matrix.toarray())
    assert probe.products == structure.products <= most_products


def test_layout_is_canonical_and_does_not_depend_on_the_values():
    # Unsorted, with a duplicate and a stored zero, and without the diagonal.
    pattern = sparse.csr_array(([1.0, 1.0, -1.0, 0.0], [3, 1, 1, 0], [0, 3, 3, 4, 4]), shape=(4, 4))
    structure = structure_of(pattern)
    for matrix in np.zeros((4, 4)), np.eye(4):
        found = structure.recover(CountingProbe(matrix))
        assert_array_equal(found.indptr, [0, 4, 6, 8, 10])
        assert_array_equal(found.indices, [0, 1, 2, 3, 0, 1, 0, 2, 0, 3])
        assert found.indices.dtype == np.int32
        assert_array_equal(found.toarray(), matrix)
    assert_array_equal(pattern.indices, [3, 1, 1, 0])


def test_empty_pattern_is_the_diagonal():
    assert structure_of(sparse.csr_array((5, 5))).products == 1


def test_a_result_survives_the_next_recovery():
    matrix = examples.band(30, 2)
    structure = structure_of(matrix)
    first = structure.recover(CountingProbe(matrix))
    structure.recover(CountingProbe(2 * matrix))
    assert row_error(first, matrix) == 0


@pytest.mark.parametrize("dense", [False, True])
def test_noise_of_large_rows_stays_out_of_small_ones(dense):
    matrix = examples.scaled(examples.band(60, 2), np.tile([1.0, 1e12, 1e6], 20))
    structure = dense_structure(60) if dense else structure_of(matrix)
    found = sparse.csr_array(structure.recover(CountingProbe(matrix, noise=1e-8)))
    assert (found != found.T).nnz == 0
    assert row_error(found, matrix) < 1e-6


@pytest.mark.parametrize("n", [1, 2, 9])
def test_dense_structure(n):
    matrix = examples.band(n, n - 1).toarray()
    structure, probe = dense_structure(n), CountingProbe(matrix)
    assert_array_equal(structure.recover(probe), matrix)
    assert probe.products == structure.products == n
