"""The public `SumOfSquares`, and its losses. Pickles name this module, so it must stay here."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._linalg.convert import real_values
from .._linalg.vectors import Array
from . import checks
from .options import SCHEMES

# A loss maps z to ρ(z) and its first two derivatives.
_Rho = tuple[Array, Array, Array]


def _soft_l1(z: Array) -> _Rho:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


def _huber(z: Array) -> _Rho:
    root, is_outlier = np.sqrt(np.maximum(z, 1.0)), z > 1
    return np.where(is_outlier, 2 * root - 1, z), 1 / root, -0.5 * is_outlier / root**3


def _cauchy(z: Array) -> _Rho:
    return np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(z: Array) -> _Rho:
    slope = 1 / (1 + z * z)
    return np.arctan(z), slope, -2 * z * slope * slope


_LOSSES = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}


class SumOfSquares:
    """An objective that is the sum of the squares of some residuals.

    Calling it with ``(x, *args)`` gives that sum, so every method of `scipy.optimize.minimize`
    takes it. This package's methods also use the residuals, and so need far fewer calls.

    Parameters
    ----------
    residuals : callable
        ``residuals(x, *args)`` returns real numbers in an array of any shape, or a list of arrays.
        Masked entries are left out.
    jac : callable or {"2-point", "3-point", "cs"}, optional
        ``jac(x, *args)`` returns the Jacobian, with a row for each residual: an array, a sparse
        matrix or a `~scipy.sparse.linalg.LinearOperator`. By default it comes from the option
        ``autodiff``, or else from differences.
    jac_sparsity : array_like or sparse matrix, optional
        Nonzero wherever the Jacobian can be. By default the run finds that from the values.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"} or callable, optional
        The ρ of `scipy.optimize.least_squares`. The objective is the sum of ``f_scale² ρ(z)`` for
        ``z = (residual / f_scale)²``, which is twice that function's ``cost``. A callable maps z to
        an array with three rows: ρ and its first two derivatives.
    f_scale : float, optional
        The size of residual from which on a robust loss takes it for an outlier.

    See Also
    --------
    arc : The method to minimize it with. :doc:`/fitting` describes the standard errors.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.optimize import minimize
    >>> from scipy_cubic import SumOfSquares, arc
    >>> t, y = np.arange(4.0), np.array([5.1, 2.9, 1.9, 1.1])
    >>> misfit = SumOfSquares(lambda p: p[0] * np.exp(-p[1] * t) - y)
    >>> minimize(misfit, [1, 1], method=arc).x.round(3).tolist()
    [5.06, 0.514]
    """

    def __init__(
        self,
        residuals: Callable[..., Any],
        jac: Any = None,
        jac_sparsity: Any = None,
        loss: str | Callable[[Array], Any] = "linear",
        f_scale: float = 1.0,
    ) -> None:
        self.residuals = checks.function(residuals, "residuals")
        self.jac = jac if jac is None or callable(jac) else checks.choice(jac, "jac", SCHEMES)
        self.jac_sparsity = jac_sparsity
        self.loss = loss if callable(loss) else checks.choice(loss, "loss", ("linear", *_LOSSES))
        self.f_scale = checks.positive(f_scale, "f_scale")

    def __call__(self, x: ArrayLike, *args: Any) -> float:
        return total(self, as_residuals(self.residuals(np.asarray(x), *args)))


def as_residuals(value: Any) -> Array:
    """Return a float64 copy of what the user's function gave, as one vector."""
    if isinstance(value, list | tuple) and any(map(np.ndim, value)):
        return np.concatenate([as_residuals(each) for each in value])
    if isinstance(value, np.ma.MaskedArray):
        value = value.compressed()
    return real_values(value, "The value of residuals").ravel()


def total(squares: SumOfSquares, residuals: Array) -> float:
    with np.errstate(all="ignore"):
        if squares.loss == "linear":
            return float(residuals.dot(residuals))
        # A bounded loss would hide an overflow in the model.
        if not np.isfinite(residuals).all():
            return np.nan
        return float(squares.f_scale**2 * _rho(squares, residuals)[0].sum())


def weights(squares: SumOfSquares, residuals: Array) -> tuple[Array, Array]:
    """Return half of the loss's slope over each residual, and half of its curvature there."""
    if squares.loss == "linear":
        return (ones := np.ones(residuals.size)), ones
    _, first, second = _rho(squares, residuals)
    return first, first + 2 * (residuals / squares.f_scale) ** 2 * second


def _rho(squares: SumOfSquares, residuals: Array) -> Any:
    z = (residuals / squares.f_scale) ** 2
    if not callable(squares.loss):
        return _LOSSES[squares.loss](z)
    if (rho := real_values(squares.loss(z), "The value of loss")).shape != (3, z.size):
        raise ValueError(f"loss returned shape {rho.shape}; (3, {z.size}) is needed.")
    return rho
