"""The secular equation ‖s(λ)‖ = term.norm_at(λ), for matrices that are cheap to factorize."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg.blas import dnrm2, dscal, dsymv, dtrsv
from scipy.linalg.lapack import dposv, dpotrs

from .._linalg.backends import tridiagonal_solver
from .._linalg.dense import cholesky, lowest_eigenvector, shifted
from .._linalg.lanczos import lowest_eigenpair
from .._linalg.vectors import EPS, TINY, Array, Breakdown, LinearMap, dot, norm
from ._regularizers import Regularizer

_MAX_ITERATIONS = 100
# With a slack below this, the caller wants an exact solution, so Newton's last correction is added
# to λ. It is too small to need a new step.
_EXACT = 1e-8

# A `Solution` is a step and its norm. A `Minimizer` has the multiplier as well.
Solution = tuple[Array, float]
Minimizer = tuple[Array, float, float]


class ShiftedSystem(ABC):
    """The equations ``(H + λI) s = -g``, for any multiplier λ.

    λ is always given as a floor, which is 0 or the pole ``-λ_min``, plus a distance from it.
    Measured from the pole, the nearly hard case does not cancel.
    """

    # The distance from the pole, relative to the pole, at which the search for λ starts.
    margin = 1e-12
    # If not zero, the least distance of λ from the pole, again relative to the pole. It is kept
    # even if the step is then shorter than the term allows.
    clearance = 0.0

    factorizations = 0
    # Minus the lowest eigenvalue, once `minimize` has had to find that it is negative.
    pole = 0.0
    _eigenpair: tuple[float, Array] | None = None
    _latest: LinearMap

    def __init__(self, g: Array) -> None:
        self.g = g

    @abstractmethod
    def solver(self, floor: float, distance: float) -> LinearMap | None:
        """Return a solver for ``H + λI``, or None if that is not positive definite."""

    @abstractmethod
    def _lowest(self) -> tuple[float, Array]:
        """Return the lowest eigenvalue, never much underestimated, and its unit eigenvector."""

    @property
    def lowest(self) -> tuple[float, Array]:
        if self._eigenpair is None:
            self._eigenpair = self._lowest()
        return self._eigenpair

    def at(self, floor: float, distance: float) -> Solution | None:
        """Return s(λ) and its norm, or None if ``H + λI`` is not positive definite."""
        self.factorizations += 1
        if (solve := self.solver(floor, distance)) is None:
            return None
        self._latest = solve
        s = -solve(self.g)
        length = norm(s)
        return (s, length) if length < math.inf else None

    def _inverse_curvature(self, s: Array, length: float) -> float:
        """Return ``uᵀ(H + λI)⁻¹u`` for the unit vector u along the last step."""
        unit = s / length
        return dot(unit, self._latest(unit))

    def minimize(self, term: Regularizer, slack: float, guess: float = 0.0) -> Minimizer:
        """Minimize ``gᵀs + sᵀHs / 2 + term(‖s‖)``, to within a factor ``1 + slack`` in ‖s‖."""
        solution = self.at(0.0, guess) if guess or not self.pole else None
        return self.minimize_from(solution, term, slack, guess)

    def minimize_from(
        self, solution: Solution | None, term: Regularizer, slack: float, guess: float
    ) -> Minimizer:
        """Do as `minimize`, given what `at` has just returned for the multiplier `guess`.

        ``1 / ‖s(λ)‖`` is concave, so Newton's iterates rise to the root monotonically once one
        is on its left (Moré and Sorensen, 1983).
        """
        floor = 0.0
        distance = guess
        nearest = 0.0  # The least distance worth trying.
        ceiling = math.inf  # The last norm on the left, which later ones must undercut.
        for _ in range(_MAX_ITERATIONS):
            if solution is None:
                floor, nearest, solution = self._beside_pole(term)
                distance = nearest
                ceiling = math.inf
            s, length = solution
            multiplier = floor + distance
            target = term.norm_at(multiplier)
            # The step has the right norm, or is too short, which puts λ to the right of the root.
            if length <= target * (1 + slack):
                if length >= target * (1 - slack) or not multiplier:
                    return s, length, multiplier
                if distance == nearest and self.clearance and floor:
                    return s, length, multiplier
                if distance == nearest or ceiling < math.inf:
                    break  # The root is the pole, or rounding has broken the monotonic rise.
            elif length >= ceiling:
                break
            slope = self._inverse_curvature(s, length) / length if length else math.inf
            if 0 < slope < math.inf:
                change = term._intersect(multiplier, 1 / length, slope)
            else:
                change = -distance
            if length > target:
                # The root's norm lies between this step's and the one that the tangent predicts.
                if 0 <= change * slope * length <= slack:
                    return s, length, multiplier + change * (slack < _EXACT)
                ceiling = length
            distance = distance + change if distance + change > nearest else nearest
            solution = self.at(floor, distance)
        return self._fitted(s, length, floor, distance, term)

    def _beside_pole(self, term: Regularizer) -> tuple[float, float, Solution]:
        """Return the pole, and a distance from it that is not beyond the root, with its step."""
        value, vector = self.lowest
        self.pole = floor = max(-value, 0.0)
        size = norm(self.g)
        along = abs(dot(self.g, vector))
        if along < EPS * EPS * size:
            # In the hard case, steps that keep clear never leave the saddle point, and yet its
            # curvature would shorten all of them.
            self.clearance = 0.0
        # The multiplier for H = 0 is the only scale that a singular matrix leaves.
        scale = term._intersect(0.0, 0.0, 1 / size) if size > TINY else abs(value)
        distance = max((self.clearance or self.margin) * floor, EPS * EPS * scale, 1e-290)
        if along > TINY:
            # The step's part along the eigenvector is, alone, too long at any smaller distance.
            bound = term._intersect(floor, (value + floor) / along, 1 / along)
            distance = max(distance, 0.999 * bound)
        while distance < math.inf:
            if solution := self.at(floor, distance):
                return floor, distance, solution
            distance *= 30
        raise Breakdown("No shift makes the Hessian positive definite.")

    def _fitted(
        self, s: Array, length: float, floor: float, distance: float, term: Regularizer
    ) -> Minimizer:
        """Give `s` the norm that goes with the multiplier, at the least cost to the model.

        This is for the hard case, and for an iteration that rounding has stopped. The choices are
        to add a multiple of the lowest eigenvector or of ds/dλ, and to scale `s`.
        """
        multiplier = floor + distance
        target = term.norm_at(multiplier)
        if length <= target and (multiplier == 0 or self.lowest[0] >= 0):
            return s, length, multiplier
        value, vector = self.lowest
        move = _move_to_norm(s, length, vector, target)
        curvature = multiplier + value
        if length and (solve := self.solver(floor, distance)):
            # If the lowest eigenvalue is repeated, the error of s may lie along another of its
            # eigenvectors than `vector`. One step of inverse iteration from s finds that one.
            tangent = solve(s / length)
            size = norm(tangent)
            other = _move_to_norm(s, length, tangent / size, target)
            # These are the residuals that the two moves leave.
            if abs(other) / size < abs(move) * max(curvature, EPS * multiplier):
                move = other
                vector = tangent / size
                curvature = dot(vector, s) / length / size
        stretch = target / length - 1 if length else math.inf
        if move < math.inf and not move * move * curvature > -stretch * stretch * dot(self.g, s):
            return s + move * vector, target, multiplier
        return s * (1 + stretch), target, multiplier


def _move_to_norm(s: Array, length: float, unit: Array, target: float) -> float:
    """Return the smallest `a` with ``‖s + a * unit‖ = target``, or infinity if there is none."""
    along = dot(s, unit)
    room = along * along + (target - length) * (target + length)
    return math.copysign(math.sqrt(room), along) - along if room >= 0 else math.inf


class Diagonal(ShiftedSystem):
    """H in its eigenvectors' basis, with the eigenvalues in rising order."""

    margin = EPS * EPS

    def __init__(self, eigenvalues: Array, g: Array) -> None:
        super().__init__(g)
        self._eigenvalues = eigenvalues

    def solver(self, floor: float, distance: float) -> LinearMap | None:
        entries = (self._eigenvalues + floor) + distance
        return (lambda b: b / entries) if entries[0] > 0 else None

    def _lowest(self) -> tuple[float, Array]:
        return float(self._eigenvalues[0]), np.eye(1, self.g.size)[0]


class SmallDense(ShiftedSystem):
    """A dense H. Cholesky, unlike an eigendecomposition, is not hurt by bad scaling."""

    def __init__(self, matrix: Array, g: Array, clearance: float = 0.0) -> None:
        self._matrix = matrix
        self.g = g
        self.clearance = clearance
        # Empirical: above this order, OpenBLAS is up to a fifth faster on the lower triangle.
        self._lower = len(g) > 32

    def solver(self, floor: float, distance: float) -> LinearMap | None:
        factor = cholesky(self._matrix, floor + distance)
        return None if factor is None else lambda b: dpotrs(factor, b)[0]

    def _lowest(self) -> tuple[float, Array]:
        vector = lowest_eigenvector(self._matrix)
        return dot(vector, dsymv(1.0, self._matrix, vector)), vector

    # The next three methods give the same results as the base class with fewer Python calls, which
    # take most of the time on small problems.

    def at(self, floor: float, distance: float) -> Solution | None:
        self.factorizations += 1
        shift = floor + distance
        if shift:
            factor, s, info = dposv(shifted(self._matrix, shift), self.g, self._lower, 1)
        else:
            factor, s, info = dposv(self._matrix, self.g, self._lower)
        if info or not (length := dnrm2(s)) < math.inf:
            return None
        self._factor = factor
        return dscal(-1.0, s), length

    def _inverse_curvature(self, s: Array, length: float) -> float:
        root = dnrm2(dtrsv(self._factor, s, 1, 0, self._lower, not self._lower)) / length
        return root * root


class Tridiagonal(ShiftedSystem):
    """A Lanczos matrix, with g along its first coordinate. A solve costs O(k)."""

    def __init__(self, diagonal: Array, off_diagonal: Array, g_norm: float) -> None:
        g = np.zeros(diagonal.size)
        g[0] = g_norm
        super().__init__(g)
        self._diagonal = diagonal
        self._off_diagonal = off_diagonal

    def solver(self, floor: float, distance: float) -> LinearMap | None:
        entries = self._diagonal + (floor + distance)
        if entries.size == 1:
            return (lambda b: b / entries) if entries[0] > 0 else None
        return tridiagonal_solver(entries, self._off_diagonal)

    def _lowest(self) -> tuple[float, Array]:
        return lowest_eigenpair(self._diagonal, self._off_diagonal)
