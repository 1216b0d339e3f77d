"""Share work between the Hessian products at one point, as a careful user would."""

import numpy as np


def remember_last(function):
    """Wrap ``function(x)`` so that a repeated call at the same point is not computed again."""
    last = None

    def remembering(x):
        nonlocal last
        entry = last
        if entry is None or not np.array_equal(entry[0], x):
            last = entry = (np.array(x), function(x))
        return entry[1]

    return remembering


def product_with_cached(hess):
    """A ``hessp`` that builds the matrix once for each point."""
    matrix_at = remember_last(hess)
    return lambda x, v: matrix_at(x) @ v
