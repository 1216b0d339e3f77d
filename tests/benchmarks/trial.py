"""Run one solver on one problem, and record what it cost and what it found."""

import gc
import math
import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from .criteria import Certified, KarushKuhnTucker, Measurement, SmallGradient
from .floor import factorization_seconds
from .isolation import peak_bytes
from .meter import Interrupted, Meter


@dataclass(frozen=True)
class Rules:
    """How the runs of a suite are limited, judged and measured."""

    seconds: float
    criterion: SmallGradient | KarushKuhnTucker = field(default_factory=SmallGradient)
    max_calls: float = math.inf
    measures_floor: bool = False
    measures_memory: bool = False


@dataclass
class Record:
    """One run. Its `ending` is "returned", "stopped" by supervision, a limit, or "exception"."""

    problem: str
    solver: str
    ours: bool
    n: int = 0
    ending: str = "exception"
    message: str = ""
    status: int | None = None
    success: bool = False
    solved: bool = False
    nit: int | None = None
    nfactor: int | None = None
    hessian_path: str | None = None
    calls: dict = field(default_factory=dict)
    own_time: float = 0.0
    user_time: float = 0.0
    floor_time: float | None = None
    peak_bytes: int | None = None
    f: float = math.nan
    optimality: float = math.nan
    violation: float = math.nan
    false_success: bool = False

    @property
    def time(self):
        return self.own_time + self.user_time

    def count(self, role):
        return self.calls.get(role, 0)


def run_trial(problem, label, solver, rules):
    record = Record(problem.name, label, solver.is_ours, problem.x0.size)
    # Otherwise a full collection of JAX's objects could land in a run of a millisecond.
    gc.collect()
    gc.freeze()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if solver.is_ours:
            # A mistyped --option must not pass for a measurement.
            warnings.filterwarnings("error", "Unknown solver options")
        x, result = _solve(problem, solver, rules, record)
        if rules.measures_memory:
            record.peak_bytes = peak_bytes()
        _judge(problem, x, result, rules, record)
    if rules.measures_floor and record.ours and record.solved and record.count("hess"):
        factorizations = record.count("hess") * factorization_seconds(problem.hess(x))
        record.floor_time = record.user_time + factorizations
    return record


def _solve(problem, solver, rules, record):
    """Fill in the costs and the solver's own account, and return any last point and result."""
    meter = Meter(rules.seconds, rules.max_calls)
    arguments = _metered_arguments(problem, solver, meter)
    if solver.supervised:
        arguments["callback"] = _supervisor(problem, rules.criterion, meter, record)
    if solver.method == "Ipopt":
        solve = problem.ipopt(float(rules.seconds), **solver.options)
    else:
        solve = partial(
            minimize, method=solver.load_method(), options=dict(solver.options), **arguments
        )
    x = result = None
    meter.start()
    try:
        result = solve()
    except Interrupted as interruption:
        x, record.ending = interruption.x.real, interruption.reason
    except Exception as error:
        record.message = f"{type(error).__name__}: {error}"
    else:
        x, record.ending = result.x, "returned"
        record.success, record.message = bool(result.success), str(result.get("message", ""))
        for name in ["status", "nit", "nfactor", "hessian_path"]:
            setattr(record, name, result.get(name))
    record.own_time = meter.elapsed() - meter.user_time
    record.user_time, record.calls = meter.user_time, dict(meter.calls)
    return x, result


def _judge(problem, x, result, rules, record):
    multipliers = result.v[:1] if result and isinstance(rules.criterion, Certified) else []
    measurement = Measurement() if x is None else rules.criterion.measure(problem, x, *multipliers)
    vars(record).update(vars(measurement))
    passes = rules.criterion.accepts(measurement)
    record.false_success = record.success and not passes
    # A run may return late, and compiled code may turn the interruption into another error.
    if record.time > rules.seconds:
        record.ending = "time limit"
    record.solved = passes and record.ending in ("returned", "stopped")


def _metered_arguments(problem, solver, meter):
    roles = solver.roles_for(problem)

    def metered(owner, prefix, wanted):
        return {role: meter.wrap(prefix + role, getattr(owner, role)) for role in ["fun", *wanted]}

    constraint_roles = [role for role in roles if role != "hessp"]
    constraints = [
        NonlinearConstraint(lb=c.lb, ub=c.ub, **metered(c, f"constraint{i}.", constraint_roles))
        for i, c in enumerate(problem.constraints)
    ]
    return {
        "x0": problem.x0.copy(),
        "jac": solver.differences,
        "bounds": problem.bounds,
        "constraints": constraints,
    } | metered(problem, "", roles)


def _supervisor(problem, criterion, meter, record):
    record.nit = 0

    def stop_when_solved(x, state=None):
        # A solver that no longer moves calls no function, so the meter alone would not stop it.
        meter.check_time(x)
        with meter.paused():
            record.nit += 1
            if criterion.accepts(criterion.measure(problem, x)):
                raise Interrupted("stopped", x)

    return stop_when_solved
