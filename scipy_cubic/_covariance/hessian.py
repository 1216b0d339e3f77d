"""The reduced Hessian, along lines that are chosen so that its inverse is accurate."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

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
# Empirical: on a jagged function, a relative error above this shows that the steps are too wide.
_ROUGH = 0.3
_MOST_ROUNDS, _MOST_WIDENINGS = 6, 3
# Noise below this share of one standard error's curvature widens no step beyond that error.
_FAINT = 0.005
# Keeps a floor positive where a function has no error at all.
_TINY = 1e-150
# Each step's curvature stays above this multiple of the Newton decrement gᵀH⁻¹g, so that the
# samples reach beyond the true minimizer. Otherwise a curved valley with a level floor would seem
# to have a small curvature along it, because x is never exactly on the floor.
_BEYOND_MINIMIZER = 30.0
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

    Also return the `noise`, raised to any jaggedness of the values. A measurement shows where to
    look for that, and is repeated on wider steps if there is more than it allowed for.
    """
    if lagrangian.has_jac:
        return _measured(lagrangian, unit, noise), noise
    band = noise
    for _ in range(_MOST_WIDENINGS):
        curvature = _coarse_to_fine(lagrangian, unit, noise := band)
        if not (band := 4 * _jaggedness(lagrangian, curvature, unit)) > 3 * noise:
            break
    return curvature, noise


def _coarse_to_fine(lagrangian: ActiveLagrangian, unit: float, noise: float) -> Curvature:
    """Halve wide steps while they are in doubt, since a shape may have passed for `noise`."""
    best = _measured(lagrangian, unit, noise)
    while best.doubt() > _ROUGH and (noise := noise / 4) > _FAINT * unit > 0:
        best = min(best, _measured(lagrangian, unit, noise), key=Curvature.doubt)
    return best


def _measured(lagrangian: ActiveLagrangian, unit: float, noise: float) -> Curvature:
    """Measure it once.

    Differences along the axes cannot serve an ill-conditioned fit: its weak directions show only
    in the last digits of the entries. So a line that is nearly a combination of the others, in the
    inner product of the Hessian, is replaced by its conjugate part, and measured again.
    """
    supplied, steps = lagrangian.supplied_hessian(), lagrangian.tangents
    stencil: Stencil
    if lagrangian.has_jac:
        stencil = _gradient_stencil(lagrangian, unit)
        steps, guesses, decrement = _nearly_conjugate(lagrangian, supplied)
    else:
        stencil = _value_stencil(lagrangian, unit, noise)
        guesses, decrement = np.full(len(steps), math.nan), 0.0
    stencil.least = _least_curvature(decrement, unit)
    samples = stencil.sample(steps, guesses)
    for rounds in range(_MOST_ROUNDS):
        # Over the whole reach, a curvature must be one that values could show.
        hidden = noise / lagrangian.limits(samples.steps)[1] ** 2
        curvature, mixed_errors = _assembled(stencil, samples, hidden, is_uneven=rounds > 0)
        which, steps, guesses = curvature.weak_lines(lagrangian.lengths)
        strong = np.setdiff1d(curvature.resolved(), which)
        if (needed := _least_curvature(curvature.decrement(strong), unit)) > 3 * stencil.least:
            stencil.least, short = needed, strong[samples.curvatures[strong] < needed / 3]
            which, steps = np.append(which, short), np.vstack([steps, samples.steps[short]])
            guesses = np.append(guesses, samples.curvatures[short])
        if rounds == _MOST_ROUNDS - 1 or not 0 < which.size <= stencil.steps_left:
            break
        samples = samples.replaced(which, stencil.sample(steps, guesses))
    floors = np.maximum(curvature.floors, min(needed, stencil.least) / 10)
    curvature = replace(curvature, errors=curvature.errors + mixed_errors, floors=floors)
    return curvature if supplied is None else _with_supplied(curvature, supplied)


def _least_curvature(decrement: float, unit: float) -> float:
    return _BEYOND_MINIMIZER * min(decrement, _MOST_DECREMENT * unit)


def _assembled(
    stencil: Stencil, samples: Samples, hidden: Array, *, is_uneven: bool
) -> tuple[Curvature, Array]:
    """Return the matrix, and what its entries off the diagonal add to the errors.

    At a minimizer, a line without curvature has no mixed derivatives either.
    """
    steps, slopes, curvatures, errors, _ = samples
    matrix, mixed_errors = np.diag(curvatures), np.zeros(len(steps))
    floors = np.maximum(stencil.resolved * errors, hidden + _TINY)
    if (clear := np.flatnonzero(curvatures > floors)).size > 1:
        matrix[np.ix_(clear, clear)], mixed_errors[clear] = stencil.matrix(
            samples.take(clear), is_uneven
        )
    if not (all_finite(matrix) and all_finite(errors + mixed_errors)):
        raise NotFiniteError(f"{stencil.source} beside the estimate")
    curvature = Curvature(steps, slopes, matrix, errors, floors, stencil.source)
    return curvature, mixed_errors * curvatures


def _jaggedness(lagrangian: ActiveLagrangian, curvature: Curvature, unit: float) -> float:
    """Return the values' standard deviation from a smooth shape, along the longest error bar.

    What a polynomial leaves of a shape would fall 700 times on a line that is a third as long.
    """
    which, x = curvature.resolved(), lagrangian.x
    steps = curvature.steps[which]
    force = steps @ (generic_direction(x.size) / lagrangian.sizes)
    weights = curvature.solve(which, force)
    s = _SPAN * np.sqrt(unit / (force @ weights or 1.0)) * weights @ steps
    if not which.size:  # Noise may be why there is no error bar.
        s = generic_direction(len(curvature.steps)) @ lagrangian.tangents / 30
    s = lagrangian.within_reach(s)
    segments = (sample_segment(lagrangian.at_each, x - s / c, x + s / c, None) for c in (1, 3, 9))
    wide, change, _ = next(segments)
    # A shorter line may cross no jump. But a shape that is near a parabola leaves less.
    if change / 10 < _SPAN**2 * unit < 150 * wide:
        return wide
    for near, *_ in islice(segments, 1 + (curvature.doubt() > TOLERANCE)):
        if wide < 100 * near < math.inf:
            return min(math.hypot(wide, near), 10 * near)
        wide = near
    return 0.0


def values_disagree(
    lagrangian: ActiveLagrangian, curvature: Curvature, unit: float, noise: float
) -> bool:
    """Check a matrix from `jac` by values: along one step, and along each if that leaves doubt."""
    stencil, which = _value_stencil(lagrangian, unit, noise), curvature.resolved()
    steps, matrix = curvature.steps[which], curvature.matrix[np.ix_(which, which)]

    def is_off(weights: Array, share: float) -> bool:
        lines, expected = weights @ steps, np.sum(weights @ matrix * weights, axis=1)
        found = stencil.sample(lines, expected)
        expected *= np.sum(found.steps**2, axis=1) / np.sum(lines**2, axis=1)
        return bool((abs(found.curvatures - expected) > share * expected + 3 * found.errors).any())

    # Each line has an equal part in the first step, so an error in one of them is that diluted.
    weights = np.copysign(matrix.diagonal() ** -0.5, generic_direction(which.size))
    return bool(which.size) and (
        is_off(weights[None], TOLERANCE / which.size) and is_off(np.eye(which.size), TOLERANCE)
    )


def _value_stencil(lagrangian: ActiveLagrangian, unit: float, noise: float) -> Stencil:
    return ValueStencil(lagrangian.lines, lagrangian.lengths, unit, noise / 4)


def _gradient_stencil(lagrangian: ActiveLagrangian, unit: float) -> Stencil:
    """The manual promises at most 4n + 20 calls, so the steps start far below a standard error."""
    g, precision = lagrangian.gradient(), lagrangian.gradient_precision
    limits = partial(lagrangian.limits, shortest=precision**0.5)
    stencil = GradientStencil(lagrangian.gradients, g, limits, unit * precision**0.4)
    stencil.steps_left = (3 * g.size + 8) / 2
    return stencil


def _nearly_conjugate(
    lagrangian: ActiveLagrangian, supplied: Array | None
) -> tuple[Array, Array, float]:
    """Return the first steps, their curvatures and the Newton decrement, all roughly.

    They come from the user's Hessian, or else from forward differences.
    """
    steps = lagrangian.within_reach(lagrangian.gradient_precision**0.4 * lagrangian.tangents)
    g, zeros = lagrangian.gradient(), np.zeros(len(steps))
    changes = lagrangian.gradients(steps) - g if supplied is None else steps @ supplied
    if not all_finite(matrix := steps @ changes.T):
        return steps, zeros + math.inf, 0.0
    rough = Curvature(steps, steps @ g, (matrix + matrix.T) / 2, zeros, zeros + _TINY, "jac")
    weak, *better = rough.weak_lines(lagrangian.lengths)
    steps, guesses = steps.copy(), matrix.diagonal().copy()
    steps[weak], guesses[weak] = better
    return steps, guesses, rough.decrement(np.setdiff1d(rough.resolved(), weak))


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
