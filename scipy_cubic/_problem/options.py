"""The options that all methods share, and SciPy's own names for them."""

import math
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg.convert import real_array
from .._linalg.curvature import Effort
from ..subproblem._registry import SOLVER_NAMES
from . import checks
from .memory import NOTHING, Memory, WarmStart

# The covariance is dense. It costs about 3n gradients, or else n² values.
_MOST_WITH_JAC = 2000
_MOST_WITHOUT_JAC = 500
# The default xtol, where the derivatives allow it.
XTOL = 1e-10
_LIBRARIES = "jax", "torch"
SCHEMES = ("2-point", "3-point", "cs")
# What `for_shgo` passes for initial_trust_radius, since methods without a radius ignore this name.
SUGGESTED_RADIUS = "suggested_trust_radius"
_CURVATURE_EFFORT = Effort(usual=60, most=480, is_default=True)


@dataclass(frozen=True)
class Statistic:
    """`fun` is `factor` times a negative log-likelihood.

    If `observations` is set, it is a sum of that many squares, whose variance is to be estimated.
    Zero stands for the number of residuals in a `SumOfSquares`.
    """

    factor: float
    observations: int | None = None

    def variance_scale(self, f: float, parameters: int) -> float:
        """Return the number that turns the inverse Hessian of `fun` into the covariance."""
        if self.observations is None:
            return self.factor
        freedom = self.observations - parameters
        return self.factor * f / freedom if freedom > 0 and f >= 0 else np.nan


def read_statistic(value: Any, name: str) -> Statistic | None:
    match value:
        case bool() | np.bool_() | int() | np.integer() if value in (0, 1):
            return Statistic(1.0) if value else None
        case str() if value.lower() == "chi2":
            return Statistic(2.0)
        case str() if value.lower() == "rss":
            return Statistic(2.0, 0)
        case (str() as kind, count) if kind.lower() == "rss":
            return Statistic(2.0, checks.positive_integer(count, f"The count in {name}"))
    raise ValueError(
        f"{name} is {value!r}; True (for a negative log-likelihood), 'chi2', 'rss', "
        "('rss', number of observations) or False is needed."
    )


def refuse_large_covariance(n: int, has_jac: bool) -> None:
    if n > (_MOST_WITH_JAC if has_jac else _MOST_WITHOUT_JAC):
        raise ValueError(
            f"covariance is asked for, and x0 has {n:,} elements; at most {_MOST_WITH_JAC:,} are "
            f"possible with jac, and {_MOST_WITHOUT_JAC:,} without."
        )


class Options:
    """Checked options. The class attributes are the defaults; the manual gives the meanings."""

    gtol: float | None = None
    xtol: float | None = None
    ftol: float | None = None
    norm: float = 2.0
    maxiter: float | None = None
    maxfun: float = math.inf
    maxtime: float = math.inf
    disp: bool = False
    return_all: bool = False
    history: bool = False
    covariance: Statistic | None = None
    check_curvature: Effort | None = _CURVATURE_EFFORT
    subproblem: str | None = None
    subproblem_maxiter: int | None = None
    inexact: bool = True
    metric: Any = None
    preconditioner: Any = None
    discover: bool = True
    hess_sparsity: Any = None
    hess_inv0: Any = None
    maxcor: int | None = None
    autodiff: str | None = None
    jac_scheme: str | None = None
    eps: Any = None
    finite_diff_rel_step: Any = None
    noise: float | None = None
    workers: Any = None
    rng: Any = 0
    initial_trust_radius: float | None = None
    initial_weight: float | None = None
    initial_multipliers: Any = None
    warm_start: Any = None
    max_trust_radius: float = math.inf
    eta: float = 0.01
    # Not the user's: whether the method's theory allows an estimated Hessian, and whether the
    # run may choose the norm of its steps.
    quasi_newton: bool = True
    may_rescale: bool = True
    memory: Memory = NOTHING

    def forgone(self, f: float) -> float:
        """Return the gain from the value `f` that the user has said not to care about."""
        return self.ftol * max(1.0, abs(f)) if self.ftol and self.gtol is None else 0.0

    @property
    def is_quick(self) -> bool:
        """Whether a success may do without any measured Hessian."""
        return bool(self.forgone(0.0)) and not self.check_curvature


def _unchanged(value: Any, name: str) -> Any:
    """For options whose check needs the problem's size, and so is made where they are used."""
    return value


def _steps(value: Any, name: str) -> Any:
    steps = np.abs(real_array(value, name))
    if not (np.isfinite(steps).all() and steps.all()):
        raise ValueError(f"{name} is {value!r}; finite steps other than zero are needed.")
    return steps


def _curvature_effort(value: Any, name: str) -> Effort | None:
    if isinstance(value, bool | np.bool_):
        return _CURVATURE_EFFORT if value else None
    if value == 0:
        return None
    products = checks.positive_integer(value, name)
    return Effort(products, products)


def _library(value: Any, name: str) -> str | None:
    if value is False:
        return None
    spelling = value.lower().removeprefix("py") if isinstance(value, str) else value
    return checks.choice(spelling if spelling in _LIBRARIES else value, name, _LIBRARIES)


def _workers(value: Any, name: str) -> Any:
    if callable(value) or (isinstance(value, int | np.integer) and (value > 0 or value == -1)):
        return value
    raise ValueError(f"{name} is {value!r}; a positive count, -1 or a map-like callable is needed.")


def _seed(value: Any, name: str) -> Any:
    try:
        np.random.default_rng(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} is {value!r}; a seed or a Generator is needed.") from None
    return value


def _limit(value: Any, name: str) -> float:
    """Read a limit as SciPy does, which takes any number and stops once a count has reached it."""
    limit = max(checks.number(value, name, -math.inf, closed=True), 0.0)
    return math.ceil(limit) if limit < math.inf else limit


def _inner_limit(value: Any, name: str) -> int:
    return sys.maxsize if value == math.inf else checks.positive_integer(value, name)


def _radius(value: Any, name: str) -> float:
    return math.inf if value == math.inf else checks.positive(value, name)


_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    **dict.fromkeys(("gtol", "xtol", "ftol", "maxtime", "noise"), checks.nonnegative),
    **dict.fromkeys(("maxiter", "maxfun"), _limit),
    **dict.fromkeys(("disp", "return_all", "history", "inexact", "discover"), checks.flag),
    **dict.fromkeys(("metric", "preconditioner", "hess_sparsity", "hess_inv0"), _unchanged),
    **dict.fromkeys(("initial_multipliers", "warm_start"), _unchanged),
    **dict.fromkeys(("eps", "finite_diff_rel_step"), _steps),
    "norm": lambda value, name: checks.number(value, name, -math.inf, closed=True),
    "maxcor": checks.positive_integer,
    "subproblem_maxiter": _inner_limit,
    "check_curvature": _curvature_effort,
    "subproblem": lambda value, name: checks.choice(value, name, SOLVER_NAMES),
    "jac_scheme": lambda value, name: checks.choice(value, name, SCHEMES),
    "covariance": read_statistic,
    "autodiff": _library,
    "workers": _workers,
    "rng": _seed,
    "initial_trust_radius": checks.positive,
    "initial_weight": checks.positive,
    "max_trust_radius": _radius,
    "eta": lambda value, name: checks.number(value, name, 0.0, 0.25, closed=True),
}

# SciPy's other names. The option's own name wins when both are given.
_ALIASES = {
    "tol": "gtol",
    "xrtol": "xtol",
    "maxfev": "maxfun",
    "verbose": "disp",
    "initial_tr_radius": "initial_trust_radius",
    SUGGESTED_RADIUS: "initial_trust_radius",
}

# Settings of parts that these methods do not have: line searches, barriers, Fortran printing.
_WITHOUT_EFFECT = frozenset(
    {
        "c1",
        "c2",
        "maxls",
        "iprint",
        "barrier_tol",
        "initial_barrier_parameter",
        "initial_barrier_tolerance",
        "initial_constr_penalty",
        "factorization_method",
        "sparse_jacobian",
        SUGGESTED_RADIUS,
    }
)


def read_options(given: dict[str, Any], n: int, unused: Collection[str] = ()) -> Options:
    """Check `given`. A value of None means the default. Names in `unused` count as unknown."""
    options = Options()
    unknown = []
    for name, value in given.items():
        ours = _ALIASES.get(name, name)
        if ours not in _CHECKS or ours in unused:
            if name not in _WITHOUT_EFFECT:
                unknown.append(name)
        elif value is not None and (ours == name or given.get(ours) is None):
            setattr(options, ours, _CHECKS[ours](value, name))
    options.disp |= "disp" not in unused and checks.flag(given.get("verbose") or False, "verbose")
    if unknown:
        checks.warn(f"Unknown solver options: {', '.join(unknown)}")
    if options.autodiff is not None:
        # The libraries use the cores themselves, and neither survives a fork.
        options.workers = None
    for name in "eps", "finite_diff_rel_step":
        if (steps := getattr(options, name)) is not None and steps.shape not in ((), (1,), (n,)):
            raise ValueError(f"{name} has shape {steps.shape}; a scalar or ({n},) is needed.")
    if options.warm_start is not None:
        _take_hints(options, WarmStart(options.warm_start, n))
    # These options refer to the user's own norm, so the run must not rescale the steps.
    in_norm = options.metric, options.preconditioner, options.initial_trust_radius
    options.may_rescale = options.max_trust_radius == math.inf and all(
        each is None for each in in_norm
    )
    if (options.initial_trust_radius or 0.0) > options.max_trust_radius:
        raise ValueError(
            f"initial_trust_radius is {options.initial_trust_radius:g}; it must not exceed "
            f"max_trust_radius, which is {options.max_trust_radius:g}."
        )
    return options


def _take_hints(options: Options, warm: WarmStart) -> None:
    """Fill in the options that a warm start stands for, unless the user has given them."""
    options.warm_start, options.memory = warm, warm.memory
    options.initial_weight = options.initial_weight or warm.weight
    if options.initial_multipliers is None:
        options.initial_multipliers = warm.multipliers
