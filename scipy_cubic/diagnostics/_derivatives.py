"""The Taylor test of `jac`, `hess` and `hessp`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._derivatives.rays import HessianAt, Ray, product
from .._linalg.convert import NotFiniteError, as_hessian, asymmetry, checked_product
from .._linalg.forms import Hessian, Products
from .._linalg.taylor import Claim, Comparison, compare
from .._linalg.vectors import EPS, Array, dot, norm
from .._problem import checks
from .._problem.calls import UserFunction
from ._report import DerivativeReport, Finding
from ._start import probe_scale, read_start

# Products that are themselves differences are asymmetric by about this much.
_TOLERATED = 1e-4
_RANDOM_RAYS = 3
# Up to this many variables, each is also tested alone, so that the wrong entry can be named.
_ENTRYWISE_LIMIT = 30
# The error of an entry is taken relative to at least this fraction of the whole vector's norm,
# since a tiny entry may carry the rounding errors of the large ones.
_FLOOR = 1e-3
# The largest disagreement that still counts as agreement, where no better can be measured.
_COARSEST = 1e-2
_NOT_FINITE = Finding("wrong", "it holds NaN or infinity at x")


def symmetry_fault(hessian: Hessian, u: Array, v: Array) -> str | None:
    """Say how `hessian` is not symmetric, if its entries or two random vectors show that."""
    if fault := asymmetry(hessian):
        return fault
    hu = product(hessian, u)
    hv = product(hessian, v)
    if abs(dot(v, hu) - dot(u, hv)) <= _TOLERATED * (norm(v * hu) + norm(u * hv)):
        return None
    is_early = np.arange(u.size) < u.size // 2
    lower, upper = (product(hessian, u * half)[~half].any() for half in (is_early, ~is_early))
    if lower != upper:
        return "seems to have only one triangle filled; the whole symmetric matrix is needed"
    return "is not symmetric: uᵀHv differs from vᵀHu for random u and v"


def check_derivatives(
    fun: Callable[..., Any],
    x: ArrayLike,
    args: tuple = (),
    jac: Any = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    *,
    rtol: float = 1e-5,
    rng: Any = 0,
) -> DerivativeReport:
    """Test `jac`, `hess` and `hessp` at a point, and name the wrong ones.

    Along random directions, the remainder of Taylor's formula must fall with the square of the
    step; with a wrong derivative it falls with the step itself. Second derivatives must also be
    symmetric. They are compared with `jac`, or with `fun` if `jac` is missing or wrong. With up to
    30 variables, each entry is also tested alone.

    Parameters
    ----------
    fun, args, jac, hess, hessp
        As in `scipy.optimize.minimize`. At least one derivative is needed.
    x : array_like
        The point. Choose one without zeros or symmetries, at which a wrong term could vanish.
    bounds : sequence or scipy.optimize.Bounds, optional
        No function is called outside them. A domain that `fun` marks by NaN, infinity or a
        ValueError needs no bounds.
    rtol : float, optional
        The relative error to tolerate. It is at least 4e-4 for functions that compute in float32.
    rng : int or numpy.random.Generator, optional
        The source of the directions.

    Returns
    -------
    DerivativeReport
        It prints a line for each derivative, and is true if none was found to be wrong.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der, rosen_hess
    >>> from scipy_cubic.diagnostics import check_derivatives
    >>> report = check_derivatives(rosen, [-1.2, 0.7], jac=rosen_der,
    ...                            hess=lambda x: rosen_hess(x) / 2)
    >>> report.wrong
    ['hess']
    """
    rtol = checks.number(rtol, "rtol", 0.0, 1.0)
    if jac is not None and jac is not True:
        checks.function(jac, "jac")
    given = {"hess": hess, "hessp": hessp}
    second = {name: checks.function(f, name) for name, f in given.items() if f is not None}
    if jac is None and not second:
        raise ValueError("jac, hess and hessp are all None; at least one of them is needed.")
    # The probes may leave the domain, and the warnings of that are no news to the user.
    with np.errstate(all="ignore"):
        checker = _Checker(fun, x, args, jac, bounds, rtol, rng)
        findings = {} if jac is None else {"jac": checker.gradient()}
        trusts_jac = jac is not None and findings["jac"].verdict != "wrong"
        for name, function in second.items():
            try:
                findings[name] = checker.hessian(name, function, trusts_jac)
            except NotFiniteError:
                findings[name] = _NOT_FINITE
    return DerivativeReport(findings)


class _Checker:
    """The rays from one point: the random ones first, and then one for each variable."""

    def __init__(
        self, fun: Any, x: ArrayLike, args: Any, jac: Any, bounds: Any, rtol: float, rng: Any
    ) -> None:
        problem, self._objective, self._point = read_start(fun, x, args, jac, bounds, {"rng": rng})
        self._caller = problem.caller
        self._rtol = rtol
        self._args = args if isinstance(args, tuple) else (args,)
        x = self._point.x
        generator = np.random.default_rng(problem.options.rng)
        self._scale = scale = probe_scale(self._objective, x)
        shape = (2 * _RANDOM_RAYS, x.size)
        random = scale * generator.uniform(0.5, 1, shape) * generator.choice([-1, 1], shape)
        directions = random[:_RANDOM_RAYS]
        self._weights = random[_RANDOM_RAYS:]
        directions[0] = np.abs(directions[0])  # This one stays in a domain such as x >= 0.
        self._is_entrywise = x.size <= _ENTRYWISE_LIMIT
        if self._is_entrywise:
            directions = np.vstack([directions, np.diag(scale)])
        self._rays = [Ray(self._objective, self._point, each) for each in directions]

    def gradient(self) -> Finding:
        if not self._objective.differentiate(self._point):
            return _NOT_FINITE
        floor = _FLOOR * norm(self._point.g * self._scale)
        outcomes = [self._compare(ray.gradient_claim(), floor) for ray in self._rays]
        return self._finding(outcomes, "fun", 1, lambda j, _, length: (f"{j}", length))

    def hessian(self, name: str, function: Callable[..., Any], trusts_jac: bool) -> Finding:
        hessian_at = self._source(name, function)
        scale = self._scale
        hessian = hessian_at(self._point.x)
        if fault := symmetry_fault(hessian, *self._weights[:2]):
            return Finding("wrong", f"it {fault}")
        rows = np.diag(scale) if self._is_entrywise else self._weights
        outcomes = [
            self._compare(
                ray.product_claim(hessian_at, rows)
                if trusts_jac
                else ray.curvature_claim(hessian_at),
                _FLOOR * norm(scale * product(hessian, ray.direction)),
            )
            for ray in self._rays
        ]
        if trusts_jac:
            return self._finding(
                outcomes, "jac", 1, lambda j, i, length: (f"({i}, {j})", length * scale[i])
            )
        return self._finding(outcomes, "fun", 2, lambda j, _, length: (f"({j}, {j})", length**2))

    def _source(self, name: str, function: Callable[..., Any]) -> HessianAt:
        call = UserFunction(function, self._args, self._caller)
        n = self._scale.size

        def evaluate(x: Array) -> Hessian:
            if name == "hess":
                return as_hessian(call(x), n, "the value of hess", copy=True)
            return Products(checked_product(partial(call, x), n, "the value of hessp"), n)

        here = evaluate(self._point.x)
        return lambda x: here if x is self._point.x else evaluate(x)

    def _compare(self, claim: Claim, floor: float) -> Comparison:
        return compare(claim, floor, self._rtol, lambda: self._objective.precision)

    def _finding(
        self,
        outcomes: list[Comparison],
        source: str,
        order: int,
        locate: Callable[[int, int, float], tuple[str, float]],
    ) -> Finding:
        """Sum up the rays. `locate` gives an entry's name and units from its column and row."""
        faults = [k for k, each in enumerate(outcomes) if each.is_wrong]
        if not faults:
            best = min(outcomes[:_RANDOM_RAYS], key=lambda each: each.error)
            if best.error > _COARSEST:
                causes = "rounding, noise, a kink or the edge of the domain"
                return Finding("undecided", f"{causes} spoils the differences of {source} here")
            message = f"it agrees with differences of {source} to {max(best.error, EPS):.0e}"
            return Finding("correct", message, best.error, best.slope)
        k = max(faults, key=lambda k: (k >= _RANDOM_RAYS, outcomes[k].error))
        worst = outcomes[k]
        if (variable := k - _RANDOM_RAYS) < 0:
            message = f"it is off by {worst.error:.1g}, relatively, from differences of {source}"
        else:
            entry, units = locate(variable, worst.entry, self._rays[k].direction[variable])
            message = (
                f"entry {entry} is {worst.claimed / units + 0.0:.6g}, "
                f"but differences of {source} give {worst.measured / units + 0.0:.6g}"
            )
        if math.isfinite(worst.slope):
            message += f" (Taylor slope {worst.slope:.1f} instead of {order + 1})"
        return Finding("wrong", message, worst.error, worst.slope)
