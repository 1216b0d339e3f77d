"""The `OptimizeResult` that a method returns."""

import numpy as np
from scipy.linalg import lapack, pinvh
from scipy.optimize import OptimizeResult

from .._linalg.cholesky import dense_factor
from .._linalg.forms import Explicit
from .._linalg.vectors import Array
from .._problem.problem import Problem
from .._problem.quasi_newton import DENSE_RESULT_LIMIT
from .._problem.status import CALLBACK, SUCCESS
from .progress import Progress
from .second_order import SecondOrder


class InverseHessian(np.ndarray):
    """An array, as BFGS returns, that also has the methods of L-BFGS-B's operator."""

    def todense(self) -> Array:
        return np.array(self)

    def matvec(self, v: Array) -> Array:
        return np.asarray(self) @ v

    matmat = matvec

    def __array_wrap__(
        self, array: Array, context: object = None, return_scalar: bool = False
    ) -> Array:  # type: ignore[override]
        """Make the results of arithmetic plain arrays."""
        return array[()] if array.ndim == 0 else np.asarray(array)


def make_result(
    problem: Problem, second_order: SecondOrder, progress: Progress, status: int, message: str
) -> OptimizeResult:
    options, differences = problem.options, problem.objective.differences
    result = progress.state(progress.current if status in (SUCCESS, CALLBACK) else progress.best)
    if differences:
        message += " The gradient was estimated by differences."
        result["jac_scheme"] = differences.scheme
    result.update(status=status, success=status == SUCCESS, message=message)
    result["hessian_path"] = second_order.planner.path
    hessian = second_order.latest and second_order.latest.hessian
    if isinstance(hessian, Explicit):
        result["hess"] = hessian.matrix
        dense = hessian.toarray() if hessian.n <= DENSE_RESULT_LIMIT else None
    else:
        dense = second_order.source.estimate()
    if dense is not None:
        result["hess_inv"] = _inverse(dense).view(InverseHessian)
    if options.return_all:
        result["allvecs"] = progress.points
    if options.history:
        result["history"] = progress.history()
    if options.disp:
        print(message)
    return result


def _inverse(matrix: Array) -> Array:
    """Return the inverse, or the pseudo-inverse where the matrix is not positive definite."""
    factor = dense_factor(matrix, 0.0)
    if factor is None:
        return pinvh(np.nan_to_num(matrix))
    return lapack.dpotrs(factor, np.eye(len(matrix)))[0]
