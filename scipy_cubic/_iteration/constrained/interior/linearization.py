"""The barrier problem's optimality conditions at one iterate, and their Newton step."""

from typing import NamedTuple

import numpy as np

from ...._linalg.forms import Explicit, Hessian
from ...._linalg.kkt import KKT
from ...._linalg.vectors import Array, all_finite, dot, largest, norm
from .barrier import Barrier, Iterate

# The weight of a proximal term in x, which mirrors the dual regularization. Along a ray of zero
# cost the barrier's curvature vanishes with μ, and rounding errors would then drive long steps.
_PROXIMAL = 1e-13
# Rows whose forces are below this share of the objective's size count as inactive in the scaling.
_LEAST_FORCE = 1e-6


class Direction(NamedTuple):
    w: Array
    y: Array
    d: Array
    z: Array


class Linearization:
    """With a `softness` ν, the problem is the restoration's: to minimize ``‖violations‖² / 2ν``.

    Attributes
    ----------
    gradient, dual
        The Lagrangian's gradient in w, without and with the sides' multipliers.
    primal, violation
        The rows' distances from their slacks, and the largest.
    residual
        The part of `dual` that belongs to x, before any error is forgiven.
    noise
        The largest residual that the given `errors`, of the gradient and of the rows, explain.
    mean
        The mean product of a side's distance and multiplier.
    infeasibility, error
        The largest residual, without and with `mean`. Where the multipliers are huge, `dual` is
        measured against their `size`.
    """

    def __init__(
        self,
        barrier: Barrier,
        iterate: Iterate,
        softness: float,
        errors: tuple[Array | float, Array] | None = None,
    ) -> None:
        n, point, self.primal = barrier.n, iterate.point, barrier.violations(iterate)
        if softness:
            iterate, self.primal = iterate._replace(y=self.primal / softness), 0 * self.primal
        self.barrier, self.iterate, self.softness = barrier, iterate, softness
        _, _, y, d, z = iterate
        forces = barrier.forces(barrier.multipliers(y), point.jacobian)
        slopes = forces if softness else forces + point.g
        self.gradient = np.concatenate([slopes * barrier.units[:n] / barrier.size, -y])
        self.gradient *= barrier.is_free
        self.dual = self.gradient - barrier.gathered(barrier.sign * z)
        self.residual, self.noise = self.dual[:n], 0.0
        if errors is not None:
            self._forgive(
                errors[0] * barrier.units[:n] / barrier.size, errors[1] / barrier.units[n:]
            )
        self.violation = largest(self.primal) if y.size else 0.0
        self.mean = dot(d, z) / d.size if d.size else 0.0
        self.size = max(1.0, float(np.abs(y).sum() + z.sum()) / (y.size + z.size or 1) / 100)
        self.infeasibility = max(largest(self.dual) / self.size, self.violation)
        self.error = max(self.infeasibility, self.mean)

    def _forgive(self, gradient_errors: Array, row_errors: Array) -> None:
        """Take residuals within their errors for zero, since following those spoils the others."""
        n = gradient_errors.size
        self.noise = float(row_errors.max(initial=largest(gradient_errors)))
        if largest(self.dual[:n]) <= largest(gradient_errors):
            self.gradient[:n] -= self.dual[:n]
            self.dual = np.concatenate([np.zeros(n), self.dual[n:]])
        if (np.abs(self.primal) <= row_errors).all():
            self.primal = 0 * self.primal

    def load(self, kkt: KKT, hessian: Hessian) -> None:
        """Set up the KKT system, with each variable scaled by the forces that the rows exert on it.

        The system's dual regularization δ lets a step change a multiplier by at most the row's
        violation over δ. Stiff rows and fine grids have multipliers of 1e9, which could then never
        change enough. Likewise its static pivots hold x back where the forces have become tiny. In
        this scaling, both are relative to the forces.
        """
        barrier, (point, _, y, d, z), n = self.barrier, self.iterate, self.barrier.n
        units = barrier.units[:n] * barrier.is_free[:n]
        forces = barrier.forces(np.abs(y) / barrier.units[n:], point.slopes) * units
        typical = min(max(float(forces.mean()), _LEAST_FORCE), 1.0) if forces.any() else 1.0
        columns = (typical + forces) ** -0.5
        rows = point.slopes @ (columns * units) / barrier.units[n:]
        self._balance = np.concatenate([columns, 1 / np.where(rows > 0, rows, 1.0)])
        self._hessian = hessian
        self.is_factorized = isinstance(hessian, Explicit)
        self._system = kkt.system(hessian, point.jacobian, barrier.scale * self._balance)
        self._ratios = z / d
        self._stiffness = barrier.gathered(self._ratios)
        self._stiffness[:n] += ~barrier.is_free[:n]

    def factorize(self, shift: float) -> bool:
        """Add `shift` to the Hessian. Return whether the inertia is right."""
        n, stiffness, squares = self.barrier.n, self._stiffness + shift, self._balance**2
        self._compliance = self.barrier.is_free[n:] / np.maximum(stiffness[n:], 1e-30)
        rows = self._compliance + self.softness
        return self._system.factorize(stiffness[:n] * squares[:n] + _PROXIMAL, rows * squares[n:])

    @property
    def tolerance(self) -> float:
        """The residual that a solve may leave: one that spoils no rate of convergence."""
        rate = min(max(self.error, 1e-6), 1.0) ** 0.5
        primal = norm(self.primal) if self.violation else 0.0
        return min(1e-3 * min(self.error, 1e-2) * rate, 1e-2 * primal + 1e-5 * self.mean)

    def direction(
        self, mu: float, products: Array | float, tolerance: float, primal: Array | None = None
    ) -> Direction | None:
        """Return the Newton step to ``d * z = products``, from a system without the slacks."""
        barrier, iterate, n = self.barrier, self.iterate, self.barrier.n
        forces = products / iterate.d
        right = barrier.gathered(barrier.sign * (forces - mu * barrier.damping)) - self.gradient
        free_slacks = right[n:] * self._compliance
        right[n:] = free_slacks - (self.primal if primal is None else primal)
        if (w := self._solve(right, tolerance)) is None or not all_finite(w):
            return None
        y = w[n:].copy()
        w[n:] = free_slacks + y * self._compliance
        d = barrier.sign * w.take(barrier.index)
        return Direction(w, y, d, forces - iterate.z - self._ratios * d)

    def _solve(self, right: Array, tolerance: float) -> Array | None:
        found = self._system.solve(right * self._balance, tolerance)
        return None if found is None else found * self._balance

    def curvature(self, u: Array, *, with_barrier: bool) -> float:
        s = u * self.barrier.scale[: u.size]
        barrier = dot(u, self._stiffness[: u.size] * u) if with_barrier else 0.0
        return (dot(s, self._hessian.dot(s)) + barrier) / (dot(u, u) or 1.0)


def longest_fraction(values: Array, changes: Array, share: float = 1.0) -> float:
    """Return how much of `changes`, at most all, takes no more than `share` of any value."""
    fastest = -float((changes / values).min(initial=0.0))
    return share / fastest if fastest > share else 1.0
