"""Hessians estimated from the steps taken, which differences replace when they fall short."""

import copy
import math
from abc import abstractmethod

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from .._linalg import dense
from .._linalg.convert import as_hessian
from .._linalg.forms import Dense, Explicit, Hessian
from .._linalg.secants import Secants
from .._linalg.vectors import Array, all_finite, dot, norm
from .hessians import Differenced, Source
from .objective import Objective, Point

# The largest order for which a result holds dense matrices that the run itself did not need.
DENSE_RESULT_LIMIT = 1000
# Empirical: a difference Hessian of this order is worth its price even in the shortest run.
_ALWAYS_AFFORDABLE = 20


class _Estimated(Source):
    """An estimate, for which `sharpen` puts the `exact` source until the next step."""

    def __init__(self, exact: Source) -> None:
        self._exact = exact
        self.is_estimate = True

    def at(self, point: Point) -> Hessian:
        return self._estimate_at(point) if self.is_estimate else self._exact.at(point)

    def sharpen(self) -> bool:
        was_estimate, self.is_estimate = self.is_estimate, False
        return was_estimate

    def retreat(self) -> None:
        self._exact.retreat()

    @abstractmethod
    def _estimate_at(self, point: Point) -> Hessian: ...


def _first_scale(point: Point) -> float:
    """Return the curvature that makes the first step about as long as x."""
    return point.optimality / max(1.0, norm(point.x)) or 1.0


class DenseUpdates(_Estimated):
    """Updates from a scaled identity, restarted from a difference Hessian now and then."""

    def __init__(self, exact: Source, objective: Objective, first: Array | None) -> None:
        super().__init__(exact)
        self._objective, self._matrix = objective, first
        self._products = Differenced(objective, "2-point", None)
        self._steps = self._age = 0

    def at(self, point: Point) -> Hessian:
        if self.is_estimate:
            return self._estimate_at(point)
        # A few products answer the question at hand, where n would outweigh the whole run.
        if point.x.size > 2 * self._steps + _ALWAYS_AFFORDABLE:
            return self._products.at(point)
        hessian = self._exact.at(point)
        assert isinstance(hessian, Explicit)
        self._matrix, self._age = hessian.toarray(), 0
        return hessian

    def _estimate_at(self, point: Point) -> Hessian:
        if self._matrix is None:
            return Dense(_first_scale(point) * np.eye(point.x.size, order="F"))
        return Dense(self._matrix)

    def observe(self, old: Point, new: Point) -> None:
        s, y = new.x - old.x, new.g - old.g
        if self._matrix is None:
            scale = norm(y) / norm(s)
            self._matrix = (scale if 0 < scale < math.inf else 1.0) * np.eye(s.size, order="F")
        if (curvature := dot(s, y)) > 1e4 * self._objective.noise(old.f):
            # The values of f turn the mean curvature along the step into that at its end
            # (Zhang, Deng and Chen, 1999). The limits keep it positive and of the same order.
            shift = 6 * (old.f - new.f) + 3 * (dot(old.g, s) + dot(new.g, s))
            y += min(max(shift, -0.7 * curvature), 2 * curvature) / norm(s) * (s / norm(s))
        self._matrix = secant_update(self._matrix, s, y)
        self._steps += 1
        self._age += 1
        self.is_estimate = self._age < 2 * s.size + 10  # Empirical.

    def retreat(self) -> None:
        super().retreat()
        self._products.retreat()

    def estimate(self) -> Array | None:
        return self._matrix


def secant_update(matrix: Array, s: Array, y: Array) -> Array:
    """Return a matrix that maps `s` to `y`, by SR1, or by BFGS where SR1 would mislead.

    SR1 is the more accurate, but it can invent negative curvature from a step that met none.
    """
    image = matrix.dot(s)
    error = y - image
    along, curvature = dot(error, s), dot(y, s)
    # The usual guard on the denominator (Nocedal and Wright, equation 6.26).
    is_safe = abs(along) > 1e-8 * norm(error) * norm(s)
    updated = _plus_outer(matrix, error, along) if is_safe else matrix
    is_doubtful = not is_safe or (along < 0 and dense.cholesky(updated) is None)
    if is_doubtful and curvature > 0 and dense.cholesky(matrix) is not None:
        updated = _plus_outer(_plus_outer(matrix, y, curvature), image, -dot(image, s))
    return updated if all_finite(updated) else matrix


def _plus_outer(matrix: Array, v: Array, divisor: float) -> Array:
    """Return ``matrix + v vᵀ / divisor``, exactly symmetric."""
    v = v / math.sqrt(abs(divisor))
    return matrix + np.multiply.outer(v, v if divisor > 0 else -v).T


class Strategy(_Estimated):
    """One of SciPy's `HessianUpdateStrategy` objects, of which the run keeps its own copy."""

    def __init__(self, exact: Source, strategy: HessianUpdateStrategy, n: int) -> None:
        super().__init__(exact)
        self._strategy = copy.deepcopy(strategy)
        self._strategy.initialize(n, "hess")

    def _estimate_at(self, point: Point) -> Hessian:
        return as_hessian(self._strategy.get_matrix(), point.x.size, "the matrix of hess")

    def observe(self, old: Point, new: Point) -> None:
        if (y := new.g - old.g).any():  # SciPy warns of a zero.
            self._strategy.update(new.x - old.x, y)
        self.is_estimate = True


class LimitedMemory(_Estimated):
    """BFGS from the last `memory` steps, until it has shown that the problem needs more."""

    # Empirical: a run that is not over by now is ill-conditioned, and Newton steps win.
    _PATIENCE = 100

    def __init__(self, exact: Source, n: int, memory: int) -> None:
        super().__init__(exact)
        self._secants, self._steps = Secants(n, memory), 0

    def _estimate_at(self, point: Point) -> Hessian:
        return self._secants.matrix(_first_scale(point))

    def observe(self, old: Point, new: Point) -> None:
        self._steps += 1
        self.is_estimate = self.is_estimate and self._steps < self._PATIENCE
        if self.is_estimate:
            self._secants.add(new.x - old.x, new.g - old.g)

    def estimate(self) -> Array | None:
        if (n := self._secants.n) > DENSE_RESULT_LIMIT:
            return None
        form = self._secants.matrix()
        return np.array([form.dot(column) for column in np.eye(n)])
