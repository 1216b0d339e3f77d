"""Judge runs that had no derivatives by the value that they reached."""

import math

from . import solvers
from .trial import Rules, run_trial

_RELATIVE_TOLERANCE = 1e-6
_REFERENCE_SOLVERS = [
    solvers.scipy_trust_region("trust-exact", "hess", gtol=1e-10, maxiter=1000),
    solvers.bfgs(gtol=1e-10, maxiter=3000),
]


def judge_by_value(problem, records):
    """Mark as solved the runs that ended at the lowest value that any run has reached.

    Published values are rounded, and some belong to other sizes, so SciPy's runs with exact
    derivatives stand in for them.
    """
    references = [run_trial(problem, "", solver, Rules(seconds=5)) for solver in _REFERENCE_SOLVERS]
    best = min((run.f for run in records + references if math.isfinite(run.f)), default=math.nan)
    for record in records:
        reached = record.f - best <= _RELATIVE_TOLERANCE * max(1.0, abs(best))
        record.solved = record.ending == "returned" and reached
        record.false_success = record.false_success and not reached
