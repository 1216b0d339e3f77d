"""From the answer of a run to its covariance, with the reasons why that may not be trusted.

The covariance is Dᵀ (D W Dᵀ)⁻¹ D, where W is the Hessian of the Lagrangian and the rows of D are
a basis of the steps that keep the active bounds and rows.
"""

import math
from dataclasses import replace

import numpy as np

from .._derivatives.point import Point
from .._linalg.convert import NotFiniteError
from .._linalg.vectors import Array
from .._problem.options import Statistic
from .._problem.problem import Problem
from .._problem.status import LIMIT, NO_PROGRESS, SUCCESS, Halt, Interruption
from .hessian import TOLERANCE, Curvature, measure, relative_lengths, values_disagree
from .lagrangian import ActiveLagrangian, find_at_bound
from .report import Covariance

# The farthest that x may be from the minimizer, in standard errors.
_FARTHEST = 0.1
# A change of the log-likelihood that is too small to show that a bound holds its variable.
_LOOSE = 1e-4
# An unresolved line is flat, rather than rough, if it is this much softer than the stiffest one.
_SOFT = 1e-6


def estimate_covariance(
    problem: Problem,
    point: Point,
    status: int,
    lengths: Array,
    noise: float,
    jac_precision: float = 0.0,
    doubts: Array | None = None,
) -> Covariance:
    """Return the covariance at `point`, where a run has ended with `status`.

    What the run has measured saves calls: the `lengths` over which the functions stay near a
    parabola, the `noise`, a change of the objective that its errors may explain, and the relative
    error of `jac`. `doubts` are errors of the Hessian's diagonal that no measurement would show.
    """
    statistic = problem.options.covariance
    assert statistic is not None
    reasons = [] if status == SUCCESS else ["The run did not succeed."]
    if status not in (SUCCESS, LIMIT, NO_PROGRESS) or not point.optimality < math.inf:
        return _unknown(problem, point, reasons)
    try:
        # An overflow in the user's function ends this block, and so leads to the last reason.
        with problem.objective.far_afield():
            lagrangian = ActiveLagrangian(problem, point, lengths, jac_precision)
            return _covariance(lagrangian, statistic, point.f, noise, doubts, reasons)
    except Interruption as interruption:
        if interruption.owner is not problem.caller:
            raise
        limit = "maxtime" if interruption.halt is Halt.MAXTIME else "maxfun"
        reasons.append(f"{limit} was reached before the curvature had been measured.")
        return _unknown(problem, point, reasons)
    except NotFiniteError:
        pass
    reasons.append("A function is not finite beside x. State the edge of its domain as a bound.")
    return _unknown(problem, point, reasons)


def _unknown(problem: Problem, point: Point, reasons: list[str]) -> Covariance:
    x = point.x
    at_bound = _indices(find_at_bound(problem.box, x))
    matrix = np.full((x.size, x.size), math.nan)
    return Covariance(x.copy(), matrix, at_bound, (), "none", math.nan, tuple(reasons))


def _covariance(
    lagrangian: ActiveLagrangian,
    statistic: Statistic,
    f: float,
    noise: float,
    doubts: Array | None,
    reasons: list[str],
) -> Covariance:
    x = lagrangian.x.copy()
    at_bound = _indices(lagrangian.is_at_bound)
    # A step of one standard error has the curvature `scale`.
    scale = statistic.variance_scale(f, 0)
    if (is_loose := lagrangian.loose_bounds(_LOOSE * scale)).any():
        reasons.append(
            f"The errors treat {_names(is_loose)} as held by a bound, but fun is level there. The "
            "data may not determine the estimate."
        )
    if lagrangian.has_loose_rows(_LOOSE * scale):
        reasons.append(
            "The errors treat a constraint as an equality, but fun is level there. The data may "
            "not determine the estimate."
        )
    if not len(lagrangian.tangents):
        return Covariance(x, np.zeros((x.size, x.size)), at_bound, (), "none", 0.0, tuple(reasons))
    unit = float(np.fmax(scale, 0.0))
    curvature, noise = measure(lagrangian, unit, noise)
    if doubts is not None:
        curvature = replace(curvature, floors=curvature.floors + curvature.steps**2 @ doubts)
    resolved = curvature.resolved()
    scale = statistic.variance_scale(f, resolved.size)
    if math.isnan(scale):
        reasons.append(
            "The variance cannot be estimated: that needs a sum of squares for fun, and more "
            "observations than free variables."
        )

    steps = curvature.steps[resolved]
    weights = curvature.solve(resolved, steps)
    inverse = steps.T @ weights
    variances = inverse.diagonal()
    # To first order, an error E of the matrix changes the inverse by -weightsᵀ E weights.
    deviations = curvature.errors[resolved] @ weights**2
    is_flat, is_rough = _unresolved_variables(lagrangian, curvature, resolved, variances, scale)
    is_known = ~(is_flat | is_rough)
    error = np.max(deviations / variances, where=is_known & (variances > 0), initial=0.0)

    if is_rough.any():
        reasons.append(
            f"No positive curvature can be measured for {_names(is_rough)}: there is noise, a "
            "kink, a saddle point or a very near bound."
        )
    if is_flat.any():
        reasons.append(
            f"The data do not determine {_names(is_flat)}: no curvature can be told from zero in "
            "some direction."
        )
    if not error <= TOLERANCE:
        reasons.append(
            f"The errors may be off by {error / 2:.1%}: the curvature depends on the step, as "
            "with noise, a kink, a very near bound or an x that is not quite the minimizer."
        )
    elif lagrangian.has_jac and values_disagree(lagrangian, curvature, unit, noise):
        reasons.append("The values of fun do not have the curvature that jac shows. Check jac.")
    if (decrement := curvature.decrement(resolved)) > _FARTHEST**2 * scale + noise:
        distance = np.sqrt(np.divide(decrement, scale))
        reasons.append(f"x is {distance:.2g} standard errors away from the minimizer.")

    matrix = scale * (inverse + inverse.T) / 2
    matrix[~is_known] = matrix[:, ~is_known] = math.nan
    matrix[is_flat, is_flat] = math.inf
    return Covariance(
        x, matrix, at_bound, _indices(is_flat), curvature.source, float(error / 2), tuple(reasons)
    )


def _unresolved_variables(
    lagrangian: ActiveLagrangian,
    curvature: Curvature,
    resolved: Array,
    variances: Array,
    scale: float,
) -> tuple[Array, Array]:
    """Mark the variables that move along flat lines, and those that move along rough ones.

    `variances` come from the resolved lines alone. Another line would add to them at least what
    it does with the largest curvature that it may have. A variable is marked if that matters.
    """
    others = np.setdiff1d(np.arange(len(curvature.steps)), resolved)
    steps, matrix = curvature.conjugate_parts(others, resolved)
    floors = curvature.floors[others]
    most = np.maximum(floors, np.abs(matrix.diagonal()))
    added = steps**2 / most[:, None]

    # Stiffness is the curvature of a step that is as long as the variables are large.
    shares = relative_lengths(curvature.steps[resolved], lagrangian.sizes)
    stiffest = np.max(curvature.matrix.diagonal()[resolved] / shares**2, initial=0.0)
    stiffness = most / relative_lengths(steps, lagrangian.sizes) ** 2
    is_flat = stiffness <= np.fmax(_SOFT * stiffest, scale)
    is_flat &= matrix.diagonal() >= -floors

    is_rough = (added[~is_flat] > TOLERANCE * variances).any(axis=0)
    # The error of a flat line's direction can add about one variance. A variable that does move
    # along it gains many orders of magnitude more, unless its variance is already huge.
    gains = np.where(added > 0, added / variances, 0.0)[is_flat]
    is_marked = gains > np.minimum(gains.max(axis=1, keepdims=True) / 100, 10.0)
    return is_marked.any(axis=0) & ~is_rough, is_rough


def _indices(marks: Array) -> tuple[int, ...]:
    return tuple(np.flatnonzero(marks).tolist())


def _names(marks: Array) -> str:
    names = [f"x[{i}]" for i in _indices(marks)]
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
