"""Each way in which a run ends, from a state that is built by hand."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from scipy_cubic._derivatives.point import Point
from scipy_cubic._iteration.judge.case import Objection, Stationary
from scipy_cubic._iteration.state import Evidence, Shape, Slope, State
from scipy_cubic._iteration.verdict import verdict
from scipy_cubic._problem.options import read_options
from scipy_cubic._problem.status import Halt

# All has been looked at, and nothing is amiss.
CLEAN = Evidence(slope=Slope.AGREES, shape=Shape.SMOOTH)
MET = {"stationary": Stationary.GTOL}
SHORT = {"stationary": Stationary.XTOL}
FLOOR = {"stationary": Stationary.WITHIN_ERRORS}


def point(x=1.0, f=1.0, g=1e-3, violation=None):
    result = Point(np.array([x, x]), f)
    result.g = result.residual = np.array([g, 0.0])
    result.optimality = g
    if violation is not None:
        result.c, result.y = np.array([violation]), np.ones(1)
        result.violation = result.gap = violation
        result.is_feasible = not violation
    return result


def state(halt=None, found=None, options=None, at=None, start=None, **fields):
    at = at or point()
    start = start or point(2.0, 5.0, 4.0, 0.0 if at.c.size else None)
    fields = {"nit": 7, "evidence": replace(CLEAN, **found or {})} | fields
    best = min(at, start, key=lambda each: each.f)
    return State(read_options(options or {}, 2), start, start, at, start, best, halt=halt, **fields)


SMALL, STALLED, SHORT_STEP = Halt.SMALL_GRADIENT, Halt.STALLED, Halt.SHORT_STEP
ENDINGS = [
    (0, "gradient norm is at most gtol=0.01", state(SMALL, MET, {"gtol": 0.01})),
    (0, "KKT residuals are at most", state(SMALL, MET, {"gtol": 0.01}, point(violation=0.0))),
    (0, "below xtol", state(SHORT_STEP, SHORT)),
    (0, "less than ftol", state(SHORT_STEP, {"stationary": Stationary.FTOL}, {"ftol": 1e-4})),
    (0, "gradient is at rounding level", state(SMALL, FLOOR, at=point(g=0.0))),
    (0, "gradient is at rounding level", state(STALLED, FLOOR)),
    (0, "KKT residuals are at rounding level", state(STALLED, FLOOR, at=point(violation=0.0))),
    (0, "noise level of fun is about 1.0e-04", state(Halt.IDLE, FLOOR, noise_level=1e-4)),
    (
        0,
        "not attained: it is approached without end along x[1]",
        state(STALLED, FLOOR | {"runaway": (1,)}),
    ),
    (1, "maxiter=7", state(Halt.MAXITER, options={"maxiter": 7})),
    (1, "jac does not match", state(Halt.MAXITER, {"slope": Slope.CONTRADICTS})),
    (1, "maxfun=30", state(Halt.MAXFUN, options={"maxfun": 30})),
    (1, "maxtime=2", state(Halt.MAXTIME, options={"maxtime": 2})),
    (2, "keep that from gtol=1e-20", state(STALLED, FLOOR, {"gtol": 1e-20})),
    (2, "a product holds NaN", state(Halt.NOT_FINITE, detail="a product")),
    (2, "may be infeasible", state(Halt.HANDOVER, at=point(violation=0.5), was_feasible=False)),
    (2, "saddle point", state(SHORT_STEP, SHORT | {"objection": Objection.SADDLE})),
    (2, "not finite beside x", state(SHORT_STEP, SHORT | {"objection": Objection.BLOCKED})),
    (2, "not finite beside x", state(STALLED, {"shape": Shape.NOT_FINITE})),
    (2, "singular", state(Halt.SINGULAR)),
    (2, "x grows", state(Halt.DIVERGES)),
    (2, "cycles", state(Halt.CYCLES)),
    (2, "not finite at the next point", state(Halt.LEAVES_DOMAIN)),
    (2, "higher than at an earlier point", state(SMALL, FLOOR, at=point(f=1e10, g=0.0))),
    (2, "Try another start", state(SMALL, FLOOR, at=point(f=6.0, g=0.0, violation=0.0))),
    (2, "so it is wrong", state(SHORT_STEP, SHORT | {"slope": Slope.CONTRADICTS})),
    (
        2,
        "constant near x0",
        state(SMALL, FLOOR | {"shape": Shape.CONSTANT}, at=point(g=0.0), nit=0),
    ),
    (2, "a jump", state(STALLED, {"shape": Shape.JUMP})),
    (2, "a kink", state(SHORT_STEP, SHORT | {"shape": Shape.KINK})),
    (2, "too noisy", state(STALLED, FLOOR | {"is_reliable": False})),
    (2, "jac may be wrong", state(STALLED)),
    (2, "may have no multipliers", state(Halt.HANDOVER, at=point(violation=0.0))),
    (3, "no convergence", state(Halt.BREAKDOWN, detail="no convergence")),
    (4, "unbounded", state(Halt.RAN_AWAY, has_run_away=True)),
    (4, "unbounded", state(STALLED, at=point(x=1e12, f=-30.0))),
    (5, "least violation found is 0.5", state(Halt.LEAST_VIOLATION, at=point(violation=0.5))),
    (6, "fun is nan at x0", state(Halt.BAD_START, detail="fun is nan")),
    (99, "StopIteration", state(Halt.CALLBACK, has_run_away=True)),
]


@pytest.mark.parametrize(("status", "words", "given"), ENDINGS)
def test_each_ending(status, words, given):
    before = pickle.dumps(given)
    stop = verdict(given)
    assert stop.status == status
    assert words in stop.message
    assert pickle.dumps(given) == before


@pytest.mark.parametrize("halt", Halt)
def test_no_halt_is_a_success_without_a_stationary_point(halt):
    assert verdict(state(halt, options={"maxtime": 1, "maxfun": 1})).status != 0
