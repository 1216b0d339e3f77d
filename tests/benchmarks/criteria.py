"""What "solved" means. Answers are judged here, from the problem's exact derivatives."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, lsq_linear


@dataclass(frozen=True)
class Measurement:
    f: float = np.nan
    optimality: float = np.nan
    violation: float = np.nan


@dataclass(frozen=True)
class SmallGradient:
    """The 2-norm of the gradient, projected onto any bounds, is at most `gtol`."""

    gtol: float = 1e-5

    def measure(self, problem, x):
        if problem.bounds is None:
            return Measurement(float(problem.fun(x)), np.linalg.norm(problem.jac(x)), 0.0)
        lower, upper = problem.bounds.lb, problem.bounds.ub
        # An interior-point method may end just outside the box.
        x = np.clip(x, lower, upper)
        # Equal to P(x - g) - x, but a large x cannot round g away.
        projected = np.clip(-problem.jac(x), lower - x, upper - x)
        return Measurement(float(problem.fun(x)), np.linalg.norm(projected), 0.0)

    def accepts(self, measurement):
        return bool(np.isfinite(measurement.f) and measurement.optimality <= self.gtol)


@dataclass(frozen=True)
class NearlyStationary(SmallGradient):
    """All that can be asked of a claim of success that rests on differenced gradients."""

    gtol: float = 1e-3

    def accepts(self, measurement):
        return bool(measurement.optimality <= self.gtol * max(1.0, abs(measurement.f)) < np.inf)


@dataclass(frozen=True)
class KarushKuhnTucker:
    """The point is feasible, and the best multipliers leave a small relative residual."""

    max_violation: float = 1e-6
    max_residual: float = 1e-5

    def measure(self, problem, x):
        f = float(problem.fun(x))
        normals, slacks, is_equality = _one_sided_constraints(problem, x)
        violation = np.max(np.where(is_equality, np.abs(slacks), -slacks), initial=0.0)
        gradient = problem.jac(x)
        if not np.isfinite(violation + gradient.sum() + normals.sum()):
            return Measurement(f, np.nan, violation)
        residual = _least_residual(gradient, normals, slacks, is_equality)
        return Measurement(f, residual / max(1.0, np.abs(gradient).max()), violation)

    def accepts(self, measurement):
        return bool(
            np.isfinite(measurement.f)
            and measurement.violation <= self.max_violation
            and measurement.optimality <= self.max_residual
        )


@dataclass(frozen=True)
class Certified(KarushKuhnTucker):
    """The same for problems too large to fit multipliers to: the solver's own must do."""

    def measure(self, problem, x, y=None):
        (rows,), gradient = problem.constraints, problem.jac(x)
        bounds, c = problem.bounds or Bounds(), rows.fun(x)
        excess = np.concatenate([rows.lb - c, c - rows.ub, bounds.lb - x, x - bounds.ub])
        if y is None:
            return Measurement(float(problem.fun(x)), np.nan, excess.max())
        # A multiplier is charged for its distance from the limit that its sign names.
        forces = -(gradient + rows.jac(x).T @ y)
        residuals = [
            np.abs(v) * np.minimum(np.abs(np.where(v > 0, limits.ub, limits.lb) - values), 1.0)
            for v, limits, values in ((y, rows, c), (forces, bounds, x))
        ]
        residual = np.concatenate(residuals).max() / max(1.0, np.abs(gradient).max())
        return Measurement(float(problem.fun(x)), residual, max(excess.max(), 0.0))


def _one_sided_constraints(problem, x):
    """Bounds and constraints as rows c(x) = 0 or c(x) >= 0: their gradients, values and kinds."""
    blocks = [(c.jac(x), c.fun(x), c.lb, c.ub) for c in problem.constraints]
    if problem.bounds is not None:
        blocks.append((sparse.identity(x.size), x, problem.bounds.lb, problem.bounds.ub))
    normals, slacks, is_equality = [sparse.csr_array((0, x.size))], [[]], [np.zeros(0, bool)]
    for jacobian, *sides in blocks:
        values, lower, upper = np.broadcast_arrays(*sides)
        equal = lower == upper
        for sign, limit, rows in [
            (1.0, lower, np.flatnonzero(np.isfinite(lower))),
            (-1.0, upper, np.flatnonzero(np.isfinite(upper) & ~equal)),
        ]:
            normals.append(sign * sparse.csr_array(jacobian)[rows])
            slacks.append(sign * (values - limit)[rows])
            is_equality.append(equal[rows])
    return sparse.vstack(normals), np.concatenate(slacks), np.concatenate(is_equality)


def _least_residual(gradient, normals, slacks, is_equality):
    """The largest entry of the stationarity and complementarity residuals, by least squares."""
    if slacks.size == 0:
        return np.abs(gradient).max()
    # Charging each multiplier for its slack avoids a threshold for "active", which would
    # be unfair to interior-point methods.
    complementarity = sparse.diags(np.where(is_equality, 0.0, np.maximum(slacks, 0.0)))
    matrix = sparse.csr_array(sparse.vstack([normals.T, complementarity]))
    column_norms = np.sqrt(matrix.power(2).sum(axis=0))
    matrix = matrix @ sparse.diags(1.0 / np.where(column_norms > 0.0, column_norms, 1.0))
    target = np.concatenate([gradient, np.zeros(slacks.size)])
    signs = (np.where(is_equality, -np.inf, 0.0), np.inf)
    if slacks.size <= 1000:
        fit = lsq_linear(matrix.toarray(), target, signs, method="bvls", tol=1e-14)
    else:
        fit = lsq_linear(matrix, target, signs, lsmr_tol=1e-13)
    return np.abs(fit.fun).max()
