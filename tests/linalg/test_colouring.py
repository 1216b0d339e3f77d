import numpy as np
import pytest
from numpy.testing import assert_array_equal

from scipy_cubic._linalg.colouring import colour_columns
from scipy_cubic._linalg.sparsity import symmetric_pattern

from . import sparse_examples as examples


@pytest.mark.parametrize("seed", range(40))
def test_no_row_holds_a_colour_twice_unless_it_is_set_apart(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 80)
    matrix = examples.diagonals(n, rng.integers(n, size=2))
    matrix += examples.scattered(n, n * rng.integers(2), seed)
    matrix += examples.dense_rows(n, rng.integers(n, size=rng.integers(3)))
    pattern = symmetric_pattern(matrix)
    colours, dense = colour_columns(pattern)

    members = colours[:, None] == np.arange(colours.max() + 1)
    assert np.delete(pattern @ members.astype(int), dense, axis=0).max() == 1
    assert members.any(axis=0).all()
    assert (members.sum(axis=0)[colours[dense]] == 1).all()
    assert_array_equal(colour_columns(pattern).colours, colours)
