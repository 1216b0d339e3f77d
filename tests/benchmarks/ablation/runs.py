"""The suites of runs, and the record of one run."""

import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from scipy_cubic import arc
from tests import disguises, faults

from ..criteria import KarushKuhnTucker, NearlyStationary, SmallGradient
from ..meter import Interrupted, Meter

_SEEDS = 60
_ROLES = "fun", "jac", "hess", "hessp"


@dataclass
class Case:
    """The arguments of `minimize`, and a test of the point that it returns."""

    arguments: dict
    is_good: Callable
    max_calls: int = 20_000
    may_fail: bool = False


def nudged(x0, start):
    """Return `x0` for the start 0, and otherwise with each entry up to two last digits off."""
    x0 = np.asarray(x0, float)
    digits = np.random.default_rng(start).integers(-2, 3, x0.shape) * bool(start)
    return x0 * (1 + np.finfo(float).eps * digits)


def record(case, start):
    """Run `case` from a nudged `start`. The time is that outside the problem's functions."""
    meter, arguments = Meter(max_calls=case.max_calls), {"method": arc} | case.arguments
    arguments["x0"] = nudged(arguments["x0"], start)
    for role in _ROLES:
        if callable(arguments.get(role)):
            arguments[role] = meter.wrap(role, arguments[role])
    meter.start()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            result = minimize(**arguments)
        except (Interrupted, faults.Injected):
            result = None
        seconds = meter.elapsed() - meter.user_time
        is_good = result is not None and bool(case.is_good(result.x))
    success = result is not None and bool(result.success)
    return {
        "x": result and zlib.crc32(result.x.tobytes()),
        "fun": result and float(result.fun),
        "status": result and result.status,
        "nit": result and result.nit,
        "calls": dict(meter.calls),
        "solved": is_good and (success or case.may_fail),
        "false success": success and not is_good,
        "message": result and result.message,
        "seconds": seconds,
    }


def _cutest(set_name, variants, max_calls):
    """Each variant has a name, the derivatives given, the options and a criterion."""
    from .. import cutest

    for name in cutest.available_names(set_name):
        problem = _loaded(name)
        for variant, (roles, options, criterion) in variants.items():
            roles = [each if getattr(problem, each) else "hessp" for each in roles]
            arguments = {role: getattr(problem, role) for role in ["fun", *roles]}
            arguments["constraints"] = [
                NonlinearConstraint(c.fun, c.lb, c.ub, **{role: getattr(c, role) for role in roles})
                for c in problem.constraints
            ]
            arguments |= {"x0": problem.x0, "bounds": problem.bounds, "options": options}
            yield variant, name, Case(arguments, partial(_passes, criterion, problem), max_calls)


@cache
def _loaded(name):
    from .. import cutest

    return cutest.load_problem(name)


def _passes(criterion, problem, x):
    return criterion.accepts(criterion.measure(problem, x))


def _everyday():
    from ..everyday.problems import BUILDERS

    for name, build in BUILDERS.items():
        arguments = build(np.random.default_rng(0))
        arguments.pop("peer", None)
        # These have no known answers, so only `compare` can tell a higher value.
        yield "everyday", name, Case(arguments, lambda x: True)


def _disguises():
    for kind, make in disguises.KINDS.items():
        for seed in range(_SEEDS):
            trial = make(seed)
            yield kind, str(seed), Case(trial.arguments, trial.is_good, may_fail=trial.may_fail)


def _faults():
    for seed in range(10 * _SEEDS):
        trial = faults.draw(seed)
        is_good = partial(lambda trial, x: not faults.why_no_minimizer(trial, x), trial)
        yield "faults", str(seed), Case(trial.arguments | {"x0": trial.case.x0}, is_good)


_GTOL = {"gtol": 1e-5, "maxiter": 3000}
_BY_HESSIAN = ["jac", "hess"], _GTOL, SmallGradient()
_BY_GRADIENT = ["jac"], _GTOL, SmallGradient()

# Each yields the name of a variant, the name of a problem, and the case.
SUITES = {
    "small": partial(
        _cutest,
        "small",
        {
            "small": _BY_HESSIAN,
            "small, jac": _BY_GRADIENT,
            "small, no gtol": (["jac", "hess"], {}, NearlyStationary()),
            "small, jac, no gtol": (["jac"], {}, NearlyStationary()),
            "small, values": ([], {}, NearlyStationary()),
        },
        20_000,
    ),
    "hs": partial(
        _cutest,
        "hs",
        {
            "hs": (["jac", "hess"], {}, KarushKuhnTucker()),
            "hs, jac": (["jac"], {}, KarushKuhnTucker()),
            "hs, values": ([], {}, KarushKuhnTucker()),
        },
        3000,
    ),
    "bounds": partial(
        _cutest, "bounds", {"bounds": _BY_HESSIAN, "bounds, jac": _BY_GRADIENT}, 3000
    ),
    "large": partial(_cutest, "large", {"large": _BY_HESSIAN, "large, jac": _BY_GRADIENT}, 3000),
    "everyday": _everyday,
    "disguises": _disguises,
    "faults": _faults,
}
