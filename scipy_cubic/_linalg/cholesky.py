"""Cholesky factorizations of ``H + shift * B``, by whichever back end suits the matrix."""

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from . import costs
from .analysis import Analysis
from .forms import Dense, Explicit, explicit
from .vectors import Array, LinearMap

_ONES = np.ones(256)


class Factorizer:
    """Factorizes the matrices of one run, analysing a sparse pattern again only if it changes.

    A sparse back end may reuse its storage, so only the `latest` factor is valid.
    """

    def __init__(self) -> None:
        self.count = 0
        self.latest: LinearMap | None = None
        self._analysis: Analysis | None = None

    def analysis_of(self, matrix: sparse.csr_array) -> Analysis:
        if self._analysis is None or not self._analysis.matches(matrix):
            self._analysis = Analysis(matrix)
        return self._analysis

    def factorize(
        self, hessian: Explicit, shift: float, metric: Explicit | None = None
    ) -> LinearMap | None:
        """Return a solver for ``H + shift * B``, or None if that is not positive definite."""
        self.count += 1
        self.latest = None  # Frees the old factor before the new one is made.
        if metric is not None:
            hessian, shift = explicit(hessian.matrix + shift * metric.matrix), 0.0
        if isinstance(hessian, Dense):
            self.latest = _dense_solver(hessian.matrix, shift)
        else:
            self.latest = self.analysis_of(hessian.matrix).backend.factorize(hessian.matrix, shift)
        return self.latest

    def cost(self, hessian: Explicit) -> tuple[float, float]:
        """Estimate the work of a factorization and of a solve with it. See `costs` for the unit."""
        if isinstance(hessian, Dense):
            return costs.dense_factor(hessian.n)
        return self.analysis_of(hessian.matrix).cost

    def backend_name(self, hessian: Explicit) -> str:
        return "dense" if isinstance(hessian, Dense) else self.analysis_of(hessian.matrix).name


def shifted(matrix: Array, shift: float) -> Array:
    """Return ``matrix + shift * I`` in Fortran order."""
    result, n = matrix.copy("F"), len(matrix)
    # With a stride of n + 1, BLAS adds to the diagonal in a third of NumPy's time.
    blas.daxpy(
        _ONES if n <= _ONES.size else np.ones(n), result.ravel("F"), n, shift, 0, 1, 0, n + 1
    )
    return result


def dense_factor(matrix: Array, shift: float) -> Array | None:
    """Return R with ``R.T @ R = matrix + shift * I`` in an upper triangle, or None."""
    factor, info = lapack.dpotrf(shifted(matrix, shift), 0, 0, 1)  # Upper, not cleaned, in place.
    return None if info else factor


def _dense_solver(matrix: Array, shift: float) -> LinearMap | None:
    factor = dense_factor(matrix, shift)
    if factor is None or not np.isfinite(factor[-1, -1]):
        return None
    # For one right-hand side, two level-2 solves are several times faster than dpotrs.
    return lambda b: blas.dtrsv(factor, blas.dtrsv(factor, b, trans=1), overwrite_x=1)
