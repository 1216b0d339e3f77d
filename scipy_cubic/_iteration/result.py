"""The `OptimizeResult` that a method returns."""

import math

import numpy as np
from scipy.optimize import OptimizeResult

from .._covariance.estimate import estimate_covariance
from .._covariance.report import Covariance
from .._covariance.squares import squares_covariance
from .._derivatives.hessians import Raised
from .._derivatives.objective import Objective
from .._derivatives.point import Point
from .._derivatives.program import Program
from .._derivatives.quasi_newton import DENSE_RESULT_LIMIT
from .._derivatives.sampled import DENSE_LIMIT
from .._derivatives.squares import SumObjective
from .._linalg import dense
from .._linalg.forms import Explicit
from .._linalg.vectors import Array
from .._problem.box import Box
from .._problem.calls import UserFunction
from .._problem.status import CALLBACK, SUCCESS, UNBOUNDED
from .remembering import remember
from .run import Run
from .verdict import Stop


class InverseHessian(np.ndarray):
    """An array, as BFGS returns, that also has the methods of L-BFGS-B's operator."""

    def todense(self) -> Array:
        return np.array(self)

    def matvec(self, v: Array) -> Array:
        return np.asarray(self) @ v

    __call__ = matmat = rmatvec = rmatmat = matvec

    def __array_wrap__(  # type: ignore[override]
        self, array: Array, context: object = None, return_scalar: bool = False
    ) -> Array:
        """Make the results of arithmetic plain arrays."""
        return array[()] if array.ndim == 0 else np.asarray(array)


def describe(run: Run, objective: Objective, point: Point, weight: float) -> OptimizeResult:
    """Return the fields that the callback's argument and the result have in common."""
    problem, nit = run.problem, run.state.nit
    hessian = problem.hessp or problem.hess
    result = OptimizeResult(
        x=point.x.copy(),
        fun=point.f,
        jac=point.g.copy() if point.has_gradient else np.full(objective.n, math.nan),
        optimality=point.optimality,
        weight=weight,
        constr_violation=0.0,
        nit=nit,
        niter=nit,
        nfev=problem.objective.fun.calls,
        njev=objective.gradient_calls,
        nhev=hessian.calls if isinstance(hessian, UserFunction) else 0,
        nfactor=run.second_order.planner.factors.count,
    )
    if isinstance(objective, SumObjective):
        result["residuals"] = point.residuals.copy()
    if run.program is not None:
        _add_constraints(result, run.program, point)
        result["method"] = ", ".join(run.kinds) or "none"
    return result


def make_result(run: Run, objective: Objective, weight: float, stop: Stop) -> OptimizeResult:
    state, box, message = run.state, objective.box, stop.message
    is_last = stop.status in (SUCCESS, CALLBACK, UNBOUNDED)
    point = state.point if is_last else state.best
    jaggedness = state.evidence.jaggedness
    # This comes first, so that the counts include its calls.
    covariance = run.options.covariance and _covariance(run, objective, point, stop.status)
    result = describe(run, objective, point, weight)
    if covariance:
        result["covariance"] = covariance
    if run.program and any(each.derivative for each in run.program.sampled):
        message += " A Jacobian was estimated by differences."
    if derivative := objective.calibration.functions[0].derivative:
        message += " The gradient was estimated by differences."
        result["jac_scheme"] = derivative.scheme
        if box is not None:
            result["jac"][box.is_fixed] = np.nan  # No difference fits between equal bounds.
    if (adapter := run.problem.adapter) and adapter.differenced:
        names = " and ".join(adapter.differenced)
        message += (
            f" A derivative of {names} was estimated by differences, since autodiff gave none."
        )
    if run.program is None:
        add_bounds(result, box)
    result.update(status=stop.status, success=stop.status == SUCCESS, message=message)
    result["noise"] = max(state.noise_level, jaggedness)
    result["hessian_path"] = "constrained" if run.program else run.second_order.planner.path
    if run.program is None:
        _add_hessian(result, run)
    result["memory"] = remember(run)
    return result


def _covariance(run: Run, objective: Objective, point: Point, status: int) -> Covariance:
    noise = max(objective.noise(point.f), 4 * run.state.evidence.jaggedness)
    if isinstance(objective, SumObjective) and point.optimality < math.inf:
        is_rough = bool(run.state.evidence.jaggedness) or objective.gradient_precision > 1e-4
        return squares_covariance(run.problem, objective, point, status, noise, is_rough)
    lengths, precision = objective.scale(point.x), run.functions.jac_precision
    return estimate_covariance(run.problem, point, status, lengths, noise, precision)


def add_bounds(result: OptimizeResult, box: Box | None) -> None:
    """Add trust-constr's fields where there are no other constraints."""
    g = result["jac"]
    v = [] if box is None else [box.projected_gradient(result["x"], g) - g]
    result.update(grad=g.copy(), lagrangian_grad=g + v[0] if v else g.copy(), v=v)
    result.update(constr=[result["x"].copy() for _ in v], multipliers=np.empty(0))


def _add_constraints(result: OptimizeResult, program: Program, point: Point) -> None:
    constraints, blocks = program.constraints, program.constraints.blocks
    c, y = point.c, point.y
    if c.size != constraints.lower.size:
        c, y = np.full(constraints.lower.size, math.nan), np.zeros(constraints.lower.size)
    gradient = held = np.full(program.n, math.nan)
    if hasattr(point, "residual"):
        gradient = point.residual.copy()
        held = gradient - (point.g + y @ point.jacobian)
    sources = [each.derivative.count if each.derivative else None for each in program.sampled]
    result.update(
        grad=result.jac.copy(),
        lagrangian_grad=gradient,
        constr=constraints.split(c.copy()),
        constr_violation=float(constraints.violations(c).max(initial=0.0)),
        v=constraints.split(y.copy()) + ([] if program.box is None else [held.copy()]),
        multipliers=constraints.in_slsqp_order(y),
        constr_nfev=[each.fun.calls if each.fun else 0 for each in blocks],
        constr_njev=[
            each.jac.calls if each.jac else count or 0
            for each, count in zip(blocks, sources, strict=True)
        ],
        constr_nhev=[each.hess.calls if each.hess else 0 for each in blocks],
    )


def _add_hessian(result: OptimizeResult, run: Run) -> None:
    factory, problem, box = run.second_order.latest, run.problem, run.problem.box
    # Pipelines that give no Hessian come from BFGS, and are the ones that expect an inverse.
    is_given = isinstance(problem.hessp or problem.hess, UserFunction)
    inverse = None
    if factory and isinstance(hessian := factory.hessian, Explicit):
        hessian = hessian.measured if isinstance(hessian, Raised) else hessian
        result["hess"] = hessian.matrix
        if hessian.n <= (DENSE_LIMIT if is_given else DENSE_RESULT_LIMIT):
            matrix = hessian.toarray()
            inverse = (
                dense.inverse(matrix) if box is None else _inverse_where(~box.is_fixed, matrix)
            )
    elif factory or run.state.nit:
        inverse = run.source.inverse_estimate()
        if inverse is None:
            inverse = run.second_order.estimate.inverse_estimate()
        if inverse is not None and box is not None:
            inverse[box.is_fixed] = inverse[:, box.is_fixed] = 0.0
    if inverse is not None:
        result["hess_inv"] = inverse.view(InverseHessian)


def _inverse_where(is_free: Array, matrix: Array) -> Array:
    """Invert in the free variables alone, and leave zeros for the others."""
    inverse, free = np.zeros_like(matrix), np.ix_(is_free, is_free)
    if is_free.any():
        inverse[free] = dense.inverse(matrix[free])
    return inverse
