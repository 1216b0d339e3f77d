"""The reduced Hessian in a basis of steps, with its errors, and the algebra that is done on it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._linalg.vectors import Array

# A line is weak if its conjugate part has less than the first share of its curvature. Where large
# errors leave too few digits for that, the share rises towards the second.
_WEAK, _WEAK_IF_ROUGH = 1e-2, 0.5


@dataclass(frozen=True)
class Curvature:
    """The matrix D W Dᵀ and the `slopes` D g, for the rows D of `steps`.

    Attributes
    ----------
    errors
        The error of each diagonal entry. That of another is the geometric mean of two of these.
    floors
        The positive curvature of each step below which it cannot be told from zero.
    source
        The user's function that the matrix came from.
    """

    steps: Array
    slopes: Array
    matrix: Array
    errors: Array
    floors: Array
    source: str

    def resolved(self) -> Array:
        """Return the indices of as many lines as have a positive definite matrix beyond doubt."""
        order, _ = _pivoted_cholesky(self.matrix, self.floors, 1.0)
        return np.sort(order)

    def doubt(self) -> float:
        """Return the largest relative error of a line's conjugate part."""
        every = self.resolved()
        if every.size < self.errors.size:
            return np.inf
        return float(np.max(self.errors * self.solve(every, np.eye(every.size)).diagonal()))

    def solve(self, which: Array, right: Array) -> Array:
        """Solve with the matrix of some lines, whose diagonal may span many orders of magnitude."""
        sizes = np.sqrt(self.matrix.diagonal()[which])
        scaled = self.matrix[np.ix_(which, which)] / np.outer(sizes, sizes)
        return (np.linalg.solve(scaled, (right.T / sizes).T).T / sizes).T

    def decrement(self, which: Array) -> float:
        """Return gᵀW⁻¹g on some lines, which is twice the gain of a Newton step along them."""
        return float(self.slopes[which] @ self.solve(which, self.slopes[which]))

    def conjugate_parts(self, which: Array, against: Array) -> tuple[Array, Array]:
        """Return some steps made conjugate to others, and their matrix (a Schur complement)."""
        coupling = self.matrix[np.ix_(against, which)]
        weights = self.solve(against, coupling).T
        steps = self.steps[which] - weights @ self.steps[against]
        return steps, self.matrix[np.ix_(which, which)] - weights @ coupling

    def weak_lines(self, lengths: Array) -> tuple[Array, Array, Array]:
        """Return their indices, conjugate steps to replace them, and the curvatures of those.

        Of two lines that are nearly parallel in the Hessian's inner product, the weak one is that
        with less curvature over a move as long as the variables' `lengths`.
        """
        diagonal = self.matrix.diagonal()
        lines = np.flatnonzero(diagonal > self.floors)
        sizes = relative_lengths(self.steps[lines], lengths) ** 2
        order, pivots = _pivoted_cholesky(self.matrix[np.ix_(lines, lines)], sizes, 0.0)
        least = np.clip(1e3 * self.errors, _WEAK * diagonal, _WEAK_IF_ROUGH * diagonal)
        strong = lines[order][pivots > least[lines[order]]]
        weak = np.setdiff1d(lines, strong)
        steps, matrix = self.conjugate_parts(weak, strong)
        roots = np.sqrt(diagonal[weak])
        curvatures, vectors = np.linalg.eigh(matrix / np.outer(roots, roots))
        return weak, (vectors.T / roots) @ steps, curvatures


def relative_lengths(steps: Array, lengths: Array) -> Array:
    """Return, for each step, the largest share of its length by which a variable moves."""
    return np.abs(steps / lengths).max(axis=1, initial=0.0)


def _pivoted_cholesky(matrix: Array, sizes: Array, threshold: float) -> tuple[Array, Array]:
    """Return the rows taken, and their pivots.

    The next row is the one with the largest pivot over its size, while that exceeds `threshold`.
    """
    roots = np.sqrt(sizes)
    scaled = matrix / roots / roots[:, None]
    # LAPACK applies the threshold only from the second pivot on.
    if not scaled.diagonal().max(initial=0.0) > threshold:
        return np.zeros(0, int), np.zeros(0)
    factor, order, rank, _ = lapack.dpstrf(scaled, tol=threshold)
    order = order[:rank] - 1
    return order, factor.diagonal()[:rank] ** 2 * sizes[order]
