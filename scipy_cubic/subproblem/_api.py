"""The two public functions."""

import math
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from .._linalg.convert import as_hessian, as_vector, asymmetry, real_array
from .._linalg.forms import Explicit, Hessian, explicit
from .._linalg.lanczos import Lanczos
from .._linalg.metric import Metric, as_metric
from .._linalg.vectors import Array, LinearMap, all_finite, dot, norm
from ._registry import SOLVER_NAMES, make_solver
from ._regularizers import Regularizer, positive
from ._solver import DEFAULT_TOL, GlobalSolver, Outcome, Solver, Status

# Products by differences are often asymmetric in their fourth digit.
_CLEAR_ERROR = 1e-3
_ROUNDING_ASYMMETRY = 1e-13
_METRIC_STEPS = 20
_RECOVERED = " The method did not converge, so 'auto' took over."
_SEED = 0


def read_quadratic(matrix: Any, gradient: Any, rng: np.random.Generator) -> tuple[Hessian, Array]:
    """Return the form of H and a copy of g."""
    if not (isinstance(matrix, LinearOperator | np.ndarray) or sparse.issparse(matrix)):
        if callable(matrix):
            raise TypeError("H is a function; wrap it in a scipy.sparse.linalg.LinearOperator.")
        matrix = real_array(matrix, "H")
    shape = tuple(matrix.shape)
    n = shape[0] if shape else 1
    if not n or (shape != (n, n) and math.prod(shape) != 1):
        raise ValueError(f"H has shape {shape}; a square matrix that is not empty is needed.")
    g = as_vector(gradient, n, "g")
    if not all_finite(g):
        raise ValueError("g holds NaN or infinity; finite numbers are needed.")
    return _symmetric(as_hessian(matrix, n, "H"), rng), g


def _symmetric(hessian: Hessian, rng: np.random.Generator) -> Hessian:
    """Refuse a clearly asymmetric H, and return the symmetric part of a slightly asymmetric one."""
    # Two products are far cheaper than transposing a large sparse matrix.
    u = rng.standard_normal(hessian.n)
    if isinstance(hessian, Explicit):
        matrix = hessian.matrix
        product = matrix @ u
        if norm(product - matrix.T @ u) <= _ROUNDING_ASYMMETRY * norm(product):
            return hessian
        if fault := asymmetry(hessian):
            raise ValueError(f"H {fault}.")
        return explicit((matrix + matrix.T) / 2)
    v = rng.standard_normal(hessian.n)
    of_u = hessian.dot(u)
    of_v = hessian.dot(v)
    left = dot(v, of_u)
    right = dot(u, of_v)
    if abs(left - right) > _CLEAR_ERROR * (norm(of_u) + norm(of_v)):
        raise ValueError(
            f"H is not symmetric: for two random vectors, v @ H @ u is {left:.6g} and "
            f"u @ H @ v is {right:.6g}."
        )
    return hessian


def read_metric(value: Any, n: int, rng: np.random.Generator) -> Metric:
    """Return the metric. An operator, which no factorization has checked, is sampled instead."""
    metric = as_metric(value, n)
    if metric.can_factorize:
        return metric
    z = rng.standard_normal(n)
    if (error := norm(metric.dot(metric.solve(z)) - z) / norm(z)) > _CLEAR_ERROR:
        raise ValueError(
            f"metric is a pair whose product differs from the identity by {error:.1e}; "
            "(B, inverse of B) is needed."
        )
    lanczos = Lanczos(metric.dot, z)
    lanczos.advance(_METRIC_STEPS)
    if (lowest := lanczos.lowest_ritz_pair()[0]) <= 0:
        raise ValueError(f"metric is not positive definite: it has a curvature of {lowest:.3g}.")
    return metric


def read_preconditioner(value: Any, n: int) -> LinearMap | None:
    return None if value is None else as_hessian(value, n, "preconditioner").dot


def check_request(term: Any, tol: Any) -> None:
    if not isinstance(term, Regularizer):
        raise TypeError(
            f"term is {term!r}; an instance of Cubic, Power, TrustRegion or another Regularizer "
            "is needed."
        )
    positive(term.radius, "term.radius", finite=False)
    if tol is not None:
        positive(tol, "tol")


def check_maxiter(maxiter: Any) -> None:
    if maxiter is not None and not (isinstance(maxiter, Integral) and int(maxiter) > 0):
        raise ValueError(f"maxiter is {maxiter!r}; a positive integer or None is needed.")


def as_result(solver: Solver, outcome: Outcome, tol: float | None) -> OptimizeResult:
    candidate, status, nit, _ = outcome
    return OptimizeResult(
        x=candidate.point.step.s,
        fun=float(candidate.point.fun),
        multiplier=float(candidate.point.step.multiplier),
        gap=float(candidate.gap),
        hard_case=bool(candidate.is_hard_case),
        success=status is Status.SOLVED,
        status=int(status),
        message=_message(solver, outcome, tol or DEFAULT_TOL) + _RECOVERED * outcome.is_recovered,
        nit=nit,
    )


def _message(solver: Solver, outcome: Outcome, tol: float) -> str:
    candidate, status, nit, _ = outcome
    g_norm = solver.problem.g_norm
    fun = candidate.point.fun
    reached = f"The relative residual is {candidate.relative_residual(g_norm):.1e}"
    if isinstance(solver, GlobalSolver):
        gap = candidate.gap / abs(fun) if fun else math.inf
        reached += f" and the relative gap is {gap:.1e}"
    reached += f", with tol={tol:g}."
    if status is Status.MAXITER:
        return f"Stopped at maxiter={nit}. {reached}"
    if status is Status.STALLED:
        return f"Rounding errors prevent further progress. {reached}"
    if not isinstance(solver, GlobalSolver):
        return "The method's own stopping rule was met. The point may not be a global minimizer."
    level = f"tol={tol:g}" if candidate.meets(tol, g_norm) else "the rounding errors of H"
    evidence = "proved by a factorization" if candidate.spectrum.is_proof else None
    return f"A global minimizer to within {level}, {evidence or 'with high probability'}."


class Prepared:
    """A quadratic that is ready to be minimized with any term. `prepare` makes it."""

    def __init__(self, solver: Solver, maxiter: int | None) -> None:
        self._solver = solver
        self._maxiter = maxiter
        self._products = self._factorizations = 0

    def solve(self, term: Regularizer, *, tol: float | None = None) -> OptimizeResult:
        """Minimize the quadratic plus `term`. The arguments and result are those of `solve`."""
        check_request(term, tol)
        solver = self._solver
        problem = self._solver.problem
        with np.errstate(all="ignore"):
            result = as_result(solver, solver.minimize(term, tol, self._maxiter), tol)
        result.nmatvec = problem.hessian.products - self._products
        result.nfactor = problem.factorizer.count - self._factorizations
        self._products = problem.hessian.products
        self._factorizations = problem.factorizer.count
        return result


def prepare(
    H: Any,
    g: Any,
    method: str = "auto",
    *,
    metric: Any = None,
    preconditioner: Any = None,
    maxiter: int | None = None,
    rng: Any = None,
) -> Prepared:
    """Set up a quadratic that is to be minimized with several terms.

    The work that does not depend on the term is done once: an eigendecomposition, a Lanczos
    basis, the lowest eigenpair, or the analysis of a sparse pattern.

    Parameters
    ----------
    H, g, method, metric, preconditioner, maxiter, rng
        As for `solve`. `H` is not copied, so it must not change while the result is in use.

    Returns
    -------
    object
        Its method ``solve(term, *, tol=None)`` returns what `solve` does, with counts of the
        work done since the call before. One thread at a time may use it.

    See Also
    --------
    solve : Minimize with one term.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy_cubic.subproblem import TrustRegion, prepare
    >>> quadratic = prepare(np.diag([-2.0, 1.0]), [0.0, 1.0])
    >>> results = [quadratic.solve(TrustRegion(radius)) for radius in (2.0, 1.0, 0.25)]
    >>> [round(result.fun, 5) for result in results]
    [-4.16667, -1.16667, -0.21875]
    >>> [result.nfactor for result in results]
    [1, 0, 0]
    """
    if not isinstance(method, str) or method.lower() not in SOLVER_NAMES:
        raise ValueError(f"method is {method!r}; one of {', '.join(SOLVER_NAMES)} is needed.")
    check_maxiter(maxiter)
    rng = np.random.default_rng(_SEED if rng is None else rng)
    with np.errstate(all="ignore"):
        hessian, g = read_quadratic(H, g, rng)
        inverse = read_preconditioner(preconditioner, g.size)
        norm = read_metric(metric, g.size, rng)
        solver = make_solver(method.lower(), hessian, g, norm, inverse, rng)
    return Prepared(solver, maxiter)


def solve(
    H: Any,
    g: Any,
    term: Regularizer,
    method: str = "auto",
    *,
    metric: Any = None,
    preconditioner: Any = None,
    tol: float | None = None,
    maxiter: int | None = None,
    rng: Any = None,
) -> OptimizeResult:
    """Minimize ``g @ s + s @ H @ s / 2 + r(‖s‖)``, where ``‖s‖² = s @ B @ s``.

    Parameters
    ----------
    H : array_like, sparse matrix or LinearOperator, shape (n, n)
        A symmetric matrix, which may be indefinite or singular.
    g : array_like, shape (n,)
        The linear coefficients.
    term : Regularizer
        The term r: `Cubic`, `Power`, `TrustRegion` or one of your own.
    method : str, optional
        A global solver: ``'auto'`` (the default), ``'eigh'``, ``'cholesky'``, ``'lanczos'``,
        ``'rw'``, ``'dual-newton'`` or ``'gep'``. Or an approximate one: ``'truncated-cg'``,
        ``'cauchy'`` or ``'gradient'``. ``'eigh'`` and ``'cholesky'`` need the entries of H and
        B, and ``'gep'`` takes the cubic term only.
    metric : array_like, sparse matrix or tuple, optional
        The positive definite B: its diagonal, the matrix, or the pair ``(B, inverse of B)`` with
        a `~scipy.sparse.linalg.LinearOperator` in it. The default is the identity.
    preconditioner : array_like, sparse matrix or LinearOperator, optional
        A positive definite approximation to the inverse of ``H + λB``. It changes the work and
        not the problem. ``'eigh'``, ``'cholesky'``, ``'cauchy'`` and ``'gradient'`` take none.
    tol : float, optional
        A bound on ``gap / abs(fun)``, and on the residual of ``(H + λB) s = -g`` relative to
        ``‖g‖ + λ‖s‖``. The default is 1e-8, or the level of the rounding errors in H if they
        make that unreachable.
    maxiter : int, optional
        A limit on `nit`. The default depends on the method.
    rng : int or numpy.random.Generator, optional
        The source of random start vectors. The default is a fixed seed, so that the same input
        gives the same result.

    Returns
    -------
    OptimizeResult
        It has these fields.

        x, fun
            The best point, which is within the term's radius, and its objective.
        multiplier
            The λ >= 0 with ``(H + λB) x = -g``.
        gap
            The duality gap: no point has an objective below ``fun - gap``. It is a proof after
            a factorization, holds with high probability after a random start, and is infinite
            for the approximate solvers. `message` says which.
        hard_case
            Whether λ is positive and ``H + λB`` is singular.
        success, status, message
            The status is 0 on success, 1 at `maxiter`, and 2 if rounding errors prevent progress.
        nit, nmatvec, nfactor
            The numbers of iterations, of products with H, and of factorizations.

    Raises
    ------
    ValueError
        If H is not square, finite and symmetric, a size is wrong, B is not positive definite,
        or the method does not fit the term or the form of H.

    See Also
    --------
    prepare : Minimize with several terms.

    Examples
    --------
    Here g is orthogonal to the direction of negative curvature, which is the hard case.

    >>> import numpy as np
    >>> from scipy_cubic.subproblem import Cubic, solve
    >>> result = solve(np.diag([-2.0, 1.0]), [0.0, 3.0], Cubic(1.0))
    >>> result.success, result.hard_case
    (True, True)
    >>> round(result.fun, 6), round(result.multiplier, 6)
    (-2.833333, 2.0)
    >>> np.abs(result.x).round(6).tolist()
    [1.732051, 1.0]
    """
    check_request(term, tol)
    prepared = prepare(
        H, g, method, metric=metric, preconditioner=preconditioner, maxiter=maxiter, rng=rng
    )
    return prepared.solve(term, tol=tol)
