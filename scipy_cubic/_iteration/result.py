"""The `OptimizeResult` that a method returns."""

import numpy as np
from scipy.optimize import OptimizeResult

from .._linalg import dense
from .._linalg.forms import Explicit
from .._linalg.vectors import Array
from .._problem.box import Box
from .._problem.problem import Problem
from .._problem.quasi_newton import DENSE_RESULT_LIMIT
from .._problem.sources import DENSE_LIMIT
from .._problem.status import CALLBACK, SUCCESS
from .progress import Progress
from .second_order import SecondOrder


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


def make_result(
    problem: Problem, second_order: SecondOrder, progress: Progress, status: int, message: str
) -> OptimizeResult:
    options, differences = problem.options, problem.objective.differences
    result = progress.state(progress.current if status in (SUCCESS, CALLBACK) else progress.best)
    box = problem.objective.box
    if differences:
        message += " The gradient was estimated by differences."
        result["jac_scheme"] = differences.scheme
        if box is not None:
            result["jac"][box.is_fixed] = np.nan  # No difference fits between equal bounds.
    if "v" not in result:
        _add_multipliers(result, box)
    result.update(status=status, success=status == SUCCESS, message=message)
    result["hessian_path"] = second_order.planner.path
    hessian = second_order.latest.hessian if second_order.latest else None
    # Pipelines that give no Hessian come from BFGS, and are the ones that expect an inverse.
    limit = DENSE_LIMIT if problem.source.function else DENSE_RESULT_LIMIT
    if isinstance(hessian, Explicit):
        result["hess"] = hessian.matrix
        matrix = hessian.toarray() if hessian.n <= limit else None
    else:
        matrix = None if hessian is None else second_order.source.estimate()
    if matrix is not None:
        inverse = dense.inverse(matrix) if box is None else _inverse_where(~box.is_fixed, matrix)
        result["hess_inv"] = inverse.view(InverseHessian)
    if options.return_all:
        result["allvecs"] = progress.points
    if options.history:
        result["history"] = progress.history()
    if options.disp:
        print(message)
    return result


def _add_multipliers(result: OptimizeResult, box: Box | None) -> None:
    """Add the fields that trust-constr and SLSQP return also without general constraints."""
    g = result["jac"]
    v = [] if box is None else [box.projected_gradient(result["x"], g) - g]
    result.update(
        grad=g.copy(), lagrangian_grad=g + v[0] if v else g.copy(), v=v, multipliers=np.empty(0)
    )


def _inverse_where(is_free: Array, matrix: Array) -> Array:
    """Invert in the free variables alone, as a covariance with the others held fixed needs."""
    inverse, free = np.zeros_like(matrix), np.ix_(is_free, is_free)
    if is_free.any():
        inverse[free] = dense.inverse(matrix[free])
    return inverse
