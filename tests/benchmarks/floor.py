"""The cost of one factorization, by the fastest routine that fits the Hessian."""

import timeit

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

_MAX_BANDWIDTH = 50


def factorization_seconds(hessian):
    """The time to factorize a Hessian taken at a minimizer, without analysing its pattern."""
    # Just enough to make a singular Hessian definite: a large shift would fill the factor with
    # subnormal numbers, which are slow.
    shift = 1e-6 * abs(hessian).max()
    size = hessian.shape[0]
    if sparse.issparse(hessian):
        factorize = _sparse_factorization(
            sparse.csc_matrix(hessian + shift * sparse.identity(size))
        )
    else:
        factorize = _dense_factorization(np.asfortranarray(hessian + shift * np.eye(size)))
    return min(timeit.repeat(factorize, number=1, repeat=3))


def _dense_factorization(matrix):
    return lambda: linalg.lapack.dpotrf(matrix, lower=True, clean=False)


def _sparse_factorization(matrix):
    entries = matrix.tocoo()
    bandwidth = np.max(entries.row - entries.col)
    if bandwidth > _MAX_BANDWIDTH:
        return _general_factorization(matrix)
    diagonals = [matrix.diagonal(-offset) for offset in range(bandwidth + 1)]
    if bandwidth == 1:
        return lambda: linalg.lapack.dpttrf(*diagonals)
    band = np.asfortranarray([np.pad(diagonal, (0, k)) for k, diagonal in enumerate(diagonals)])
    return lambda: linalg.lapack.dpbtrf(band, lower=True)


def _general_factorization(matrix):
    try:
        from sksparse import cholmod
    except ImportError:
        options = {"SymmetricMode": True}
        return lambda: splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
    if hasattr(cholmod, "cho_factor"):  # scikit-sparse 0.5 and later
        factor = cholmod.cho_factor(sparse.csc_array(matrix))
        return lambda: factor.factorize(sparse.csc_array(matrix))
    factor = cholmod.analyze(matrix)
    return lambda: factor.cholesky_inplace(matrix)
