"""Newton's method and its classical repairs: a line search, damping and a shifted Hessian."""

import math

from scipy.sparse.linalg import LinearOperator, cg, minres

from ..._derivatives.point import Point
from ..._linalg.forms import Explicit
from ..._linalg.metric import InverseOnly
from ..._linalg.vectors import Array, Breakdown, LinearMap, dot, norm
from ..._problem.status import Halt
from ...subproblem._models.base import Step
from ..run import Run
from ..second_order import SecondOrder
from .descent import Descent, Rule

_SHIFT_GROWTH = 4.0
# MINRES tests a backward error, which says little of the residual unless it is tiny.
_MINRES_RTOL = 1e-14
# The shared options that mean nothing to these methods.
UNUSED_OPTIONS = (
    "eta",
    "hess_inv0",
    "initial_trust_radius",
    "initial_weight",
    "max_trust_radius",
    "maxcor",
    "subproblem",
)

_SHIFT_DECAY = 4.0
# Empirical: damped Newton needs fewer steps than this if f is in its natural units.
_PATIENCE = 100


class _NotDefinite(Exception):
    """Ends conjugate gradients at a direction whose curvature is not positive."""


class NewtonSystem:
    """The Newton equations at one point, for any shift."""

    def __init__(self, second_order: SecondOrder, point: Point) -> None:
        self._factory = factory = second_order.factory(point)
        self._g = point.g
        self._forcing = second_order.forcing
        self._first_length = second_order.first_length(point)
        self._limit = factory.planner.product_limit(point.g.size)

    def definite_step(self, shift: float) -> Step | None:
        """Return the solution, or None if the matrix shows that it is not positive definite."""
        factory = self._factory
        if isinstance(factory.hessian, Explicit) and factory.metric.can_factorize:
            s = self._by_cholesky(factory.hessian, shift)
        else:
            s = self._by_conjugate_gradients(shift)
        return None if s is None or not norm(s) < math.inf else self._described(s, shift)

    def descent_step(self, shift: float) -> Step:
        """Return the solution for the first definite matrix, as `shift` is raised by factors."""
        shift = max(shift, 1e-300)
        while shift < math.inf:
            if step := self.definite_step(shift):
                return step
            shift *= _SHIFT_GROWTH
        raise Breakdown("No shift makes the Hessian positive definite.")

    def any_step(self, shift: float) -> Step | None:
        """Return the solution whatever the signs of the eigenvalues, or None if there is none."""
        if step := self.definite_step(shift):
            return step
        self._factory.planner.path = "minres"
        size = norm(self._g)
        # Some of SciPy's tests are absolute, so both sides are brought to unit size.
        scale = norm(self._product(self._g / size, shift))
        if not 0 < scale < math.inf:
            return None
        matrix = self._operator(lambda v: self._product(v, shift) / scale)
        solution = minres(matrix, -self._g / size, rtol=_MINRES_RTOL, maxiter=self._limit)[0]
        s = solution * (size / scale)
        is_solved = norm(s) < math.inf and norm(self._product(s, shift) + self._g) < size / 2
        return self._described(s, shift) if is_solved else None

    def natural_shift(self) -> float:
        """Return the shift that, with no curvature, makes the step about as long as x."""
        return self._factory.metric.dual_norm(self._g) / self._first_length

    def _by_cholesky(self, hessian: Explicit, shift: float) -> Array | None:
        planner = self._factory.planner
        planner.path = planner.factors.backend_name(hessian)
        solve = planner.factors.factorize(
            hessian, shift, self._factory.metric.stored if shift else None
        )
        planner.factors.latest = None  # The planner's models must not take it for their own.
        return None if solve is None else solve(-self._g)

    def _by_conjugate_gradients(self, shift: float) -> Array | None:
        def product(v: Array) -> Array:
            result = self._product(v, shift)
            if not dot(v, result) > 0:
                raise _NotDefinite
            return result

        inverse = self._factory.preconditioner
        size = norm(self._g)
        self._factory.planner.path = "krylov" if inverse is None else "preconditioned"
        try:
            solution, _ = cg(
                self._operator(product),
                -self._g / size,
                rtol=self._forcing,
                maxiter=self._limit,
                M=None if inverse is None else self._operator(InverseOnly(inverse).solve),
            )
        except _NotDefinite:
            return None
        return size * solution

    def _product(self, v: Array, shift: float) -> Array:
        if not norm(v) < math.inf:  # The solver has overflowed, which is no fault of hessp.
            return v * math.nan
        product = self._factory.hessian.dot(v)
        return product + shift * self._factory.metric.dot(v) if shift else product

    def _operator(self, product: LinearMap) -> LinearOperator:
        return LinearOperator((self._g.size, self._g.size), product, dtype=float)

    def _described(self, s: Array, shift: float) -> Step:
        length = self._factory.metric.norm(s)
        slope = dot(self._g, s)
        return Step(s, length, shift, slope, -slope - shift * length * length)


class ConstantNewtonSteps(Descent):
    """The iteration ``x - t inv(H + shift * B) g``, with no safeguard at all."""

    def __init__(self, run: Run, length: float, shift: float = 0.0) -> None:
        super().__init__(run, length)
        self._shift = shift
        self.weight = shift or length

    def advance(self, point: Point) -> Point | Halt:
        step = NewtonSystem(self.run.second_order, point).any_step(self._shift)
        if step is None:
            return Halt.SINGULAR
        return self.follow(point, step.scaled, 1.0)


class NewtonSteps(Descent):
    """A line search along the Newton step, for a Hessian that is shifted until it is definite."""

    def __init__(self, run: Run, rule: Rule) -> None:
        super().__init__(run, rule)
        self._shift = 0.0

    def advance(self, point: Point) -> Point | Halt:
        step = self._direction(point)
        trial = self.follow(point, step.scaled, self._first_length(step))
        self.weight = self.length
        return trial

    def _direction(self, point: Point) -> Step:
        system = NewtonSystem(self.run.second_order, point)
        step = system.definite_step(0.0) or system.descent_step(
            self._shift / _SHIFT_DECAY or system.natural_shift()
        )
        self._shift = step.multiplier
        return step

    def _first_length(self, step: Step) -> float:
        return 1.0


class DampedNewtonSteps(NewtonSteps):
    """The length ``1 / (1 + M λ)`` for the Newton decrement λ, and less if f does not fall.

    Without a user's `constant`, M is 1 until the run shows that the units of f make it too large.
    """

    def __init__(self, run: Run, constant: float | None) -> None:
        super().__init__(run, "backtracking")
        self._constant = constant or 1.0
        self._is_fixed = constant is not None
        self._proposed = math.nan

    def _first_length(self, step: Step) -> float:
        # M is halved if the last step was damped by over 10% and was accepted at its first trial.
        is_late = not self._is_fixed and self.state.nit >= _PATIENCE
        if is_late and self.length == self._proposed < 0.9:
            self._constant /= 2
        decrement = math.sqrt(max(-step.slope, 0.0))
        length = 1 / (1 + self._constant * decrement)
        # If M is far too large, the damped step may not change x at all. The run would then stall
        # before M is lowered, so the default M never damps below `_least_move`.
        least = 0.0 if self._is_fixed else min(1.0, self._least_move() / (step.norm or 1.0))
        self._proposed = max(length, least)
        return self._proposed

    def _least_move(self) -> float:
        return 100 * self.objective.precision * norm(self.state.point.x)


class RegularizedNewtonSteps(Descent):
    """Steps with the shift ``γ = μ ‖g‖``, where μ rises until f falls, and drops if it did at once.

    A shift that vanishes with the gradient keeps the convergence quadratic.
    """

    def __init__(self, run: Run) -> None:
        super().__init__(run, "backtracking")
        # The μ for the next step.
        self._ratio: float | None = None

    def restart(self, *, is_recalibrated: bool) -> None:
        super().restart(is_recalibrated=is_recalibrated)
        self._ratio = None

    def advance(self, point: Point) -> Point | Halt:
        system = NewtonSystem(self.run.second_order, point)
        least = self._ratio * point.optimality if self._ratio else system.natural_shift()
        shift = least

        # Each halving of `length` by the line search multiplies the shift by 4. If the shift had to
        # be raised to make the matrix definite, later trials go on from the raised one.
        def path(length: float) -> Step:
            nonlocal least, shift
            step = system.descent_step(least / length**2)
            shift = step.multiplier
            least = step.multiplier * length**2
            return step

        trial = self.follow(point, path, 1.0)
        if isinstance(trial, Point):
            self.weight = shift
            self._ratio = shift / point.optimality / (_SHIFT_DECAY if self.length == 1 else 1.0)
        return trial
