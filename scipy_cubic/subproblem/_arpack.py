"""The lowest eigenpair from ARPACK, and conjugate gradients for shifts just beyond it."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import eig, eigh
from scipy.sparse.linalg import ArpackError, LinearOperator, cg, eigs, eigsh

from .._linalg.metric import EUCLIDEAN
from .._linalg.vectors import EPS, Array, LinearMap, dot, norm
from ._certificate import Spectrum
from ._probe import SpectrumProbe
from ._quadratic import Quadratic
from ._solver import EigensolverError

# Up to the size of ARPACK's basis, the whole matrix costs no more products.
_BASIS = 30
# The limit on restarts is chosen to allow about n products, which would give the whole matrix, and
# is kept within this range.
_LEAST_RESTARTS = 100
_MAX_RESTARTS = 1000
# Empirical: ARPACK's restarts multiply the rounding errors by no more than this.
_RESTART_NOISE = 30


def operator(product: LinearMap, n: int) -> LinearOperator:
    return LinearOperator((n, n), product, dtype=float)


def lowest_pair(
    product: LinearMap,
    metric: tuple[LinearMap, LinearMap] | None,
    scale: float,
    start: Array,
    tol: float,
) -> tuple[float, Array]:
    """Return the lowest eigenpair of a symmetric pencil, with a residual of ``tol * scale``.

    `metric` is the pair of products with B and its inverse, and `scale` is no less than the
    lowest eigenvalue's size.
    """
    n = start.size
    if n <= _BASIS:
        values, vectors = eigh(matrix_of(product, n), metric and matrix_of(metric[0], n))
        return float(values[0]), vectors[:, 0]

    # ARPACK's stopping test is relative to the eigenvalue, so it cannot be met near zero. ARPACK
    # also multiplies the start vector by the matrix, which removes any null vector. So the spectrum
    # is scaled and shifted to put the lowest eigenvalue near -2.
    def moved(v: Array) -> Array:
        return product(v) / scale - 2 * (metric[0](v) if metric else v)

    pencil = {"M": operator(metric[0], n), "Minv": operator(metric[1], n)} if metric else {}
    value, vector = _run(eigsh, moved, start, which="SA", tol=tol / 3, **pencil)
    return (float(value) + 2) * scale, vector


def rightmost_pair(product: LinearMap, start: Array, tol: float) -> tuple[float, Array]:
    """Return the real parts of the rightmost eigenpair of a matrix whose norm is about 1."""
    n = start.size
    if n <= _BASIS:
        values, vectors = eig(matrix_of(product, n))
        index = np.argmax(values.real)
        value = values[index]
        vector = vectors[:, index]
    else:
        value, vector = _run(eigs, lambda v: product(v) + v, start, which="LR", tol=tol)
        value -= 1
    # A double eigenvalue may split into a complex pair, whose vectors have any phase.
    return float(value.real), (vector / vector[np.argmax(np.abs(vector))]).real


def matrix_of(product: LinearMap, n: int) -> Array:
    return np.column_stack([product(np.eye(1, n, i)[0]) for i in range(n)])


def _run(
    solver: Callable[..., Any], product: LinearMap, start: Array, **options: Any
) -> tuple[Any, Array]:
    # When its Krylov space closes, ARPACK draws a random vector. SciPy 1.17 takes that from `rng`.
    # In 1.13 the generator keeps its state between calls, so fixed errors in the last bits of the
    # products keep the space from closing.
    rng = np.random.default_rng(0)
    if "rng" in inspect.signature(solver).parameters:
        options["rng"] = rng
    dither = 1 + 4 * EPS * rng.uniform(-1, 1, start.size)
    matrix = operator(lambda v: dither * product(v), start.size)
    restarts = min(max(2 * start.size // _BASIS, _LEAST_RESTARTS), _MAX_RESTARTS)
    try:
        values, vectors = solver(matrix, 1, v0=start, ncv=_BASIS, maxiter=restarts, **options)
    except ArpackError as error:
        raise EigensolverError from error
    return values[0], vectors[:, 0]


class Pole:
    """The lowest eigenpair of H in the metric.

    Attributes
    ----------
    shift
        The least multiplier at which ``H + shift * B`` is safely positive definite.
    scale
        An estimate of ‖H‖ in the metric.
    """

    def __init__(self, problem: Quadratic) -> None:
        self._problem = problem
        hessian = problem.hessian
        metric = problem.metric
        n = problem.g.size
        self.scale = max(SpectrumProbe(problem, 4).lanczos.scale, 1e-280)
        noise = problem.noise(self.scale)
        pencil = None if metric is EUCLIDEAN else (metric.dot, metric.solve)
        start = problem.rng.standard_normal(n)
        _, vector = lowest_pair(hessian.dot, pencil, self.scale, start, noise / self.scale)
        self.vector = vector / metric.norm(vector)
        self._image = metric.dot(self.vector)
        product = hessian.dot(self.vector)
        self.value = dot(self.vector, product)
        error = metric.dual_norm(product - self.value * self._image)
        # The residual bounds the distance to some eigenvalue, which is taken to be the lowest.
        # ARPACK could have missed one that is k residuals lower only if the random start had a
        # component about k times smaller along its eigenvector than along this one.
        error = max(error, noise)
        noise = min(error, _RESTART_NOISE * noise)
        self.spectrum = Spectrum(self.value - error, self.value, noise, is_proof=False)
        self.shift = max(2 * error - self.value, 0.0)

    def solver(self, shift: float, tol: float) -> LinearMap:
        """Return a solver for ``H + shift * B``, to a relative residual of about `tol`.

        The lowest eigenvector is solved for apart, which spares conjugate gradients the pole.
        """
        problem = self._problem
        n = self._problem.g.size
        shifted = problem.shifted(shift)
        unit = self.scale + shift

        def deflated(v: Array) -> Array:
            return shifted(v) / unit + dot(self._image, v) * self._image

        matrix = operator(deflated, n)
        inverse = operator(problem.preconditioner or problem.metric.solve, n)

        def solve(b: Array) -> Array:
            along = dot(self.vector, b)
            rest = b - along * self._image
            x = np.zeros(n)
            if size := norm(rest):
                x, _ = cg(matrix, rest / size, rtol=max(tol, EPS), maxiter=20 * n, M=inverse)
            return x * (size / unit) + along / (self.value + shift) * self.vector

        return solve
