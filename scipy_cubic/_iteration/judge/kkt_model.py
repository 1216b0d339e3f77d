"""The judge's model under general constraints. Its limits are the rows, and then the bounds."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._derivatives.sampled import DENSE_LIMIT
from ..._linalg.curvature import FLAT
from ..._linalg.forms import Hessian, explicit
from ..._linalg.vectors import Array, all_finite, dot, largest, norm
from ..._problem.box import beyond
from ..._problem.options import XTOL
from ..constrained.quadratic import QuadraticModel
from .case import ACCEPTABLE, FAINT, FEASIBLE, LOCAL, Case
from .model import LocalModel, Newton

# In a large problem each change of the active limits costs a factorization, so few are allowed.
_LARGE_CHANGES = 3
# Unit rows that differ by less are dependent, as they are for the KKT system's regularization.
_DEPENDENT = 3e-7
_INVERSE_ITERATIONS = _GAUSS_NEWTON_STEPS = 8


class FeasibleSet:
    """Projects onto the linearized constraints, by a model whose Hessian is the identity."""

    def __init__(self, case: Case) -> None:
        assert case.program is not None
        self._case, self._program, self._point = case, case.program, case.point
        # The distance from a limit within which a row counts as lying on it.
        self._tolerance = case.program.row_tolerance(case.point, case.feasible)
        self._projections: dict[bytes, tuple[Array, Array]] = {}

    @cached_property
    def model(self) -> QuadraticModel:
        """A zero Hessian, which a shift of 1 turns into the identity in the model's units."""
        n, is_small = self._program.n, self._program.is_dense
        zero = explicit(np.zeros((n, n)) if is_small else sparse.csr_array((n, n)))
        return _quadratic(self._case, zero)

    @cached_property
    def cone(self) -> tuple[Array, Array]:
        """The limits of a direction: zero on the side of an active limit, or else infinite."""
        model = self.model
        near = np.full(model.lower.size, FEASIBLE)
        near[: model.point.c.size] = (
            self._tolerance + (self._case.options.gtol or 0.0)
        ) / model.row_lengths
        return np.where(model.lower >= -near, 0.0, -np.inf), np.where(
            model.upper <= near, 0.0, np.inf
        )

    def least_multipliers(self) -> Array | None:
        """Fit the active limits' multipliers to the gradient by least squares, with their signs.

        The KKT system's dual regularization cuts off the rank, so this is the fit of least norm.
        """
        if (self._point.violations > self._tolerance + (self._case.options.gtol or 0.0)).any():
            return None
        model, (lower, upper) = self.model, self.cone
        solution = model.minimize(model.g, lower, upper, _hint(model.v, lower, upper), 1.0)
        if solution is None:
            return None
        return model.multipliers_of(solution._replace(v=solution.v * (np.abs(solution.v) > 1e-90)))

    def nearest(
        self, s: Array, lower: Array, upper: Array, is_held: Array
    ) -> tuple[Array, Array] | None:
        """Return the move nearest to `s` within scaled limits, and the limits that it is on.

        The two limits are equal where they are marked `is_held`. Often no others are in the way.
        """
        model = self.model
        if self._program.is_dense and np.count_nonzero(is_held) <= DENSE_LIMIT:
            if (key := is_held.tobytes()) not in self._projections:
                normals = model.normals(is_held)
                self._projections[key] = normals, np.linalg.pinv(normals, _DEPENDENT)
            normals, inverse = self._projections[key]
            u = s / model.scale
            u += inverse.dot(upper[is_held] - normals.dot(u))
            values = model.values(u)
            if largest(beyond(values, lower, upper)) <= 1e-15 + 1e-13 * largest(u):
                if self._program.box is not None:
                    u[is_held[-u.size :]] = 0.0
                return u * model.scale, is_held
        solution = model.minimize(-s / model.scale, lower, upper, np.zeros(lower.size), 1.0)
        if solution is None:
            return None
        return solution.u * model.scale, solution.sides != 0

    def moved(self, s: Array, is_held: Array) -> Array | None:
        """Put ``x + s`` back on the rows by Gauss-Newton steps, all with the Jacobian at x.

        Far from the origin, even a move that is local beside x may be too long for the rows'
        curvature. It is then shortened, or else no point at all would be tried.
        """
        model, point, constraints = self.model, self._point, self._program.constraints
        lower, upper = (np.where(is_held, 0.0, each) for each in (model.lower, model.upper))
        m, misfit, previous = point.c.size, np.zeros(lower.size), math.inf
        for _ in range(_GAUSS_NEWTON_STEPS):
            found = self.nearest(s, lower - misfit, upper - misfit, is_held)
            if found is None or largest(found[0] / model.scale) < LOCAL * largest(s / model.scale):
                return None
            x = self._case.objective.nearest(point.x + found[0])
            if norm(x - point.x) > self._case.longest_step:
                return None
            if not all_finite(changes := (constraints.values(x) - point.c) / model.row_lengths):
                return None
            excess = (
                np.abs(beyond(changes, lower[:m], upper[:m])) - self._tolerance / model.row_lengths
            )
            if (worst := excess.max(initial=0.0)) <= 0:
                return x
            if worst > previous / 2:
                break
            misfit[:m], previous = changes - model.rows @ (found[0] / model.scale), worst
        is_local = ACCEPTABLE < largest(s / self._program.scale(point.x)) < 2 * LOCAL
        return self.moved(s / 10, is_held) if is_local else None


class KktModel(LocalModel):
    def __init__(self, case: Case, feasible: FeasibleSet) -> None:
        assert case.program is not None
        self._case, self._program, self._feasible = case, case.program, feasible

    @cached_property
    def _model(self) -> QuadraticModel:
        return _quadratic(self._case, self._case.second_order.source.at(self._case.point))

    @cached_property
    def is_strong(self) -> Array:  # type: ignore[override]
        model = self._model
        # A point that is stationary only within ftol has multipliers with errors to match. And a
        # force proves nothing unless it is far above the residual that counts as zero.
        left = largest(model.g + model.forces(model.v)) / LOCAL
        doubt = max(self._case.options.forgone(0.0) ** 0.5, min(left, 1.0))
        return model.is_strong(model.v * (np.abs(model.v) > doubt))

    @cached_property
    def is_active(self) -> Array:  # type: ignore[override]
        lower, upper = self._feasible.cone
        return self.is_strong | (lower == 0) | (upper == 0)

    def are_forces_faint(self) -> Array:
        model = self._model
        curvature = largest(model.gradient_changes * model.scale) / model.size
        return (np.abs(model.v) < FAINT * curvature * self._program.is_dense) & ~model.is_equality

    def newton_step(self) -> Newton:
        model, point = self._model, self._case.point
        solution = model.minimize(model.g, model.lower, model.upper, model.v)
        if solution is None:
            return self.newton
        # Beside a singularity, as of x log(x), the step is tiny however large the residual is.
        residual = largest(model.g + model.forces(solution.v))
        # But where f vanishes, as x⁴ does at zero, the model's units shrink with the residual.
        sizes = self._program.scale.cautious_reach(point.x)
        residual *= largest(point.g * sizes) > XTOL * XTOL * self._case.gain
        if residual <= LOCAL:
            s = model.step_of(solution)
            # A step that is short because the Hessian was shifted says nothing of the distance.
            is_damped = residual > 10 * self._case.accuracy.xtol
            length = math.inf if is_damped else largest(s / self._program.scale.size(point.x))
            self.newton = Newton(s, length, abs(dot(point.residual, s)) / 2)
        return self.newton

    def gain_from(self, force: Array) -> float:
        model = self._model
        force = force * model.scale / model.size
        # The shift keeps the step within the variables' scale.
        u, _ = self._response(force, self.is_strong, norm(force))
        return math.inf if u is None else dot(force, u) * model.size / 2

    def product(self, direction: Array) -> Array:
        return self._model.given.dot(direction)

    def negative_direction(self, is_held: Array) -> Array | None:
        """One factorization shows that there is none, or else inverse iteration finds it."""
        model, second_order = self._model, self._case.second_order
        self.cut_short_at = second_order.source.cut_short_at
        u, shift = second_order.rng().standard_normal(model.g.size), self._least_curvature
        for _ in range(_INVERSE_ITERATIONS):
            u, shift = self._response(u / norm(u), is_held, shift)
            if u is None or not u.any():
                return None
            if shift == self._least_curvature:
                # A random force has about 1 / √n of its length along each eigenvector.
                self.flat = u * model.scale if FLAT * norm(u) * u.size**0.5 > 1 else None
                return None
            if dot(u, model.hessian.dot(u)) < -self._least_curvature * dot(u, u):
                return u * model.scale
        return None

    def soft_part(self, direction: Array, is_held: Array, flat: float = 0.0) -> Array | None:
        u = direction / self._model.scale if self._program.is_dense else None
        for _ in range(2):
            if u is not None:
                u, _ = self._response(
                    u / (norm(u) or 1.0), is_held, max(flat, self._least_curvature)
                )
        return None if u is None else u * self._model.scale

    def into_cone(self, direction: Array, *, must_leave: bool = False) -> tuple[Array, Array]:
        lower, upper = (np.where(self.is_strong, 0.0, each) for each in self._feasible.cone)
        if must_leave:
            u = direction / self._model.scale
            np.copyto(lower[-u.size :], u, where=u > 0)
            np.copyto(upper[-u.size :], u, where=u < 0)
        return self._feasible.nearest(direction, lower, upper, self.is_strong) or (
            0 * direction,
            self.is_active,
        )

    def moved(self, s: Array) -> Array | None:
        """Stay on the strong limits, since off them f rises, except on bounds that `s` leaves."""
        is_held, m = self.is_strong.copy(), self._case.point.c.size
        if (box := self._program.box) is not None:
            is_held[m:] &= (s == 0) | box.blocks(self._case.point.x, s)
        return self._feasible.moved(s, is_held)

    @property
    def _least_curvature(self) -> float:
        """The least curvature that a factor resolves. That of a large system has static pivots."""
        return max(1e-9 if self._program.is_dense else 1e-7, 100 * self._model.hessian.precision)

    def _response(self, force: Array, is_held: Array, shift: float) -> tuple[Array | None, float]:
        """Return the move along the held limits that `force` causes, and the shift that it took."""
        limits = np.where(is_held, 0.0, np.inf)
        solution = self._model.minimize(-force, -limits, limits, np.zeros(limits.size), shift)
        return (None, shift) if solution is None else (solution.u, solution.shift)


def _hint(v: Array, lower: Array, upper: Array) -> Array:
    """Return multipliers that exert no force, and only name the limits of `v` to start from."""
    return np.sign(v) * np.isfinite(np.where(v > 0, upper, lower)) * 1e-100


def _quadratic(case: Case, hessian: Hessian) -> QuadraticModel:
    assert case.program is not None
    is_small = case.program.is_dense and case.point.c.size <= DENSE_LIMIT
    most = None if is_small else _LARGE_CHANGES
    return QuadraticModel(case.program, case.point, hessian, case.second_order.kkt, most)
