"""The reduced Hessian, along lines that are chosen so that its inverse is accurate."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import lapack

from .._derivatives.curvatures import GradientStencil, Samples, Stencil, ValueStencil
from .._derivatives.noise import sample_segment
from .._linalg.convert import NotFiniteError
from .._linalg.vectors import Array, all_finite, generic_direction
from .lagrangian import ActiveLagrangian

# A line is weak if its conjugate part has less than the first share of its curvature. Where large
# errors leave too few digits for that, the share rises towards the second.
_WEAK, _WEAK_IF_ROUGH = 1e-2, 0.5
# The largest relative error that a reliable variance may have.
TOLERANCE = 0.01
# Jaggedness is looked for within this many standard errors.
_SPAN = 3.0
# Empirical: on a jagged function, a relative error above this is worth wider steps.
_ROUGH = 0.15
_MOST_ROUNDS = 6
# Empirical: the first curvature is at least this many times the noise.
_SIGNAL = 25.0
# Empirical: where that is beyond a standard error, the noise is likely to be a few large jumps
# between pieces with curvatures of their own. The first is then this multiple of that error's.
_WIDE = 30.0
# A Newton decrement above this share of one standard error's curvature lengthens no step further.
_MOST_DECREMENT = 1e-3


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


def measure(lagrangian: ActiveLagrangian, unit: float, noise: float) -> tuple[Curvature, float]:
    """Measure the Hessian along the tangents. One standard error has the curvature `unit`.

    Also return the `noise`, raised to any jaggedness of the values. The size of that is only a
    guess, so the steps are widened for as long as that makes the matrix more certain.
    """
    curvature = _measured(lagrangian, unit, noise)
    if lagrangian.has_jac:
        return curvature, noise
    band = 4 * _jaggedness(lagrangian, curvature, unit)
    # The run's wide stencils may have overstated it. A line that shows none has missed the jumps.
    if band > 10 * noise or noise / 1000 < band < noise / 10:
        curvature = _measured(lagrangian, unit, noise := band)
    for widening in (4, 16) if _SIGNAL * noise > unit else ():
        if curvature.doubt() < _ROUGH:
            break
        wider = _measured(lagrangian, widening * max(_WIDE * unit, _SIGNAL * noise), noise)
        curvature = min(curvature, wider, key=Curvature.doubt)
    return curvature, noise


def _measured(lagrangian: ActiveLagrangian, unit: float, noise: float) -> Curvature:
    """Measure it once.

    Differences along the axes cannot serve an ill-conditioned fit: its weak directions show only
    in the last digits of the entries. So a line that is nearly a combination of the others, in the
    inner product of the Hessian, is replaced by its conjugate part, and measured again.
    """
    supplied, tangents = lagrangian.supplied_hessian(), lagrangian.tangents
    if lagrangian.has_jac:
        stencil = _gradient_stencil(lagrangian, unit, noise)
        steps = _nearly_conjugate(lagrangian, stencil, supplied)
    else:
        stencil = _value_stencil(lagrangian, unit, noise)
        steps = lagrangian.limits(tangents)[1][:, None] / 30 * tangents
    stencil.most_decrement = _MOST_DECREMENT * unit
    samples = stencil.measure(steps)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        curvature, mixed_errors = _assembled(
            stencil, samples, "jac" if lagrangian.has_jac else "fun"
        )
        weak, steps, guesses = curvature.weak_lines(lagrangian.lengths)
        if not (rounds_left and 0 < weak.size <= stencil.steps_left):
            break
        stencil.decrement = curvature.decrement(np.setdiff1d(curvature.resolved(), weak))
        steps *= stencil.placing(steps, guesses)[:, None]
        samples = samples.replaced(weak, stencil.measure(steps))
    curvature = replace(curvature, errors=curvature.errors + mixed_errors)
    return curvature if supplied is None else _with_supplied(curvature, supplied)


def _assembled(stencil: Stencil, samples: Samples, source: str) -> tuple[Curvature, Array]:
    """Return the matrix, and what its entries off the diagonal add to the errors.

    At a minimizer, a line without curvature has no mixed derivatives either.
    """
    matrix, mixed_errors = np.diag(samples.curvatures), np.zeros(len(samples.steps))
    curvature = Curvature(
        samples.steps, samples.slopes, matrix, samples.errors, stencil.floors(samples), source
    )
    if (clear := np.flatnonzero(samples.curvatures > curvature.floors)).size > 1:
        matrix[np.ix_(clear, clear)], mixed_errors[clear] = stencil.matrix(samples.take(clear))
    if not (all_finite(matrix) and all_finite(samples.errors + mixed_errors)):
        raise NotFiniteError(f"{source} beside the estimate")
    return curvature, mixed_errors * samples.curvatures


def _jaggedness(lagrangian: ActiveLagrangian, curvature: Curvature, unit: float) -> float:
    """Return the values' standard deviation from a smooth shape, along the longest error bar.

    What a polynomial leaves of a shape would fall 700 times on a line that is a third as long.
    """
    which, x = curvature.resolved(), lagrangian.x
    steps = curvature.steps[which]
    force = steps @ (generic_direction(x.size) / lagrangian.sizes)
    weights = curvature.solve(which, force)
    s = lagrangian.within_reach(_SPAN * np.sqrt(unit / (force @ weights or 1.0)) * weights @ steps)
    (wide, change, _), (near, *_) = (
        sample_segment(lagrangian.at_each, x - c * s, x + c * s, None) for c in (1, 1 / 3)
    )
    # The shorter line may cross no jump. But a shape that is near a parabola leaves less.
    if change / 10 < _SPAN**2 * unit < 150 * wide:
        return wide
    return min(math.hypot(wide, near), 10 * near) if wide < 100 * near < math.inf else 0.0


def values_disagree(
    lagrangian: ActiveLagrangian, curvature: Curvature, unit: float, noise: float
) -> bool:
    """Check a matrix from `jac` by values: along one step, and along each if that leaves doubt."""
    stencil, which = _value_stencil(lagrangian, unit, noise), curvature.resolved()
    steps, matrix = curvature.steps[which], curvature.matrix[np.ix_(which, which)]

    def is_off(weights: Array, share: float) -> bool:
        lines, expected = weights @ steps, np.sum(weights @ matrix * weights, axis=1)
        found = stencil.measure(stencil.placing(lines, expected)[:, None] * lines)
        expected *= np.sum(found.steps**2, axis=1) / np.sum(lines**2, axis=1)
        return bool((abs(found.curvatures - expected) > share * expected + 3 * found.errors).any())

    # Each line has an equal part in the first step, so an error in one of them is that diluted.
    weights = np.copysign(matrix.diagonal() ** -0.5, generic_direction(which.size))
    return bool(which.size) and (
        is_off(weights[None], TOLERANCE / which.size) and is_off(np.eye(which.size), TOLERANCE)
    )


def _value_stencil(lagrangian: ActiveLagrangian, unit: float, noise: float) -> Stencil:
    limits = partial(lagrangian.limits, shortest=lagrangian.precision**0.25)
    first = max(unit * (_WIDE if _SIGNAL * noise > 2 * unit else 1), _SIGNAL * noise)
    return ValueStencil(lagrangian, lagrangian.x, float(lagrangian.value), limits, first, noise / 4)


def _gradient_stencil(lagrangian: ActiveLagrangian, unit: float, noise: float) -> Stencil:
    """The manual promises at most 4n + 20 calls, so the steps start far below a standard error."""
    g, precision = lagrangian.gradient(), lagrangian.gradient_precision
    limits = partial(lagrangian.limits, shortest=precision**0.5)
    first = max(unit * precision**0.4, 1e4 * noise)
    stencil = GradientStencil(
        lambda steps: lagrangian.gradients(steps) - g, g, limits, first, noise / 4
    )
    stencil.steps_left = (3 * g.size + 8) / 2
    return stencil


def _nearly_conjugate(
    lagrangian: ActiveLagrangian, stencil: Stencil, supplied: Array | None
) -> Array:
    """Return the first steps, from the user's Hessian or else from forward differences."""
    steps = lagrangian.within_reach(lagrangian.gradient_precision**0.4 * lagrangian.tangents)
    changes = (
        lagrangian.gradients(steps) - lagrangian.gradient()
        if supplied is None
        else steps @ supplied
    )
    if not all_finite(matrix := steps @ changes.T):
        return steps
    zeros, guesses = np.zeros(len(steps)), matrix.diagonal().copy()
    rough = Curvature(steps, zeros, (matrix + matrix.T) / 2, zeros, zeros, "jac")
    weak, *better = rough.weak_lines(lagrangian.lengths)
    steps[weak], guesses[weak] = better
    return stencil.placing(steps, guesses)[:, None] * steps


def _with_supplied(curvature: Curvature, supplied: Array) -> Curvature:
    """Take the user's Hessian for the resolved lines, unless the differences contradict it.

    Many a `hess` is only an approximation that serves the steps well, such as Gauss-Newton's.
    """
    which, matrix = curvature.resolved(), curvature.matrix.copy()
    block = np.ix_(which, which)
    roots = np.sqrt((curvature.errors + 1e-5 * matrix.diagonal())[which])
    matrix[block] = curvature.steps[which] @ supplied @ curvature.steps[which].T
    agrees = np.abs(matrix - curvature.matrix)[block] <= 3 * np.outer(roots, roots)
    return replace(curvature, matrix=matrix, source="hess") if agrees.all() else curvature
