"""The empirical rules of the iteration, each with the way to switch it off.

A rule is switched off by replacing one name in the package for as long as the suites run.
"""

import math
from unittest import mock

_FREE, _DERIVATIVES = "scipy_cubic._iteration.free", "scipy_cubic._derivatives"
_SQP = "scipy_cubic._iteration.constrained.sqp"


def _never(*arguments):
    return False


# Each has the name to replace, its replacement, and the suites on which the rule acts.
RULES = {
    "doubling": (f"{_FREE}.regularized._MAX_DOUBLINGS", 0, "small"),
    "resting variables": (f"{_FREE}.regularized._RESTING", 0.0, "large"),
    "new Hessian after rejections": (
        f"{_FREE}.regularized.RegularizedSteps.usual_rejections",
        -1,
        "small",
    ),
    "half the last ball": (f"{_FREE}.control._KEPT", 0.0, "small"),
    "slow steps": (
        "scipy_cubic._iteration.progress.SlownessWatch.is_slow",
        _never,
        "small,disguises",
    ),
    "polishing step": (f"{_FREE}.descending.Descending._wants_polish", _never, "small"),
    "lifetime of an estimate": (f"{_DERIVATIVES}.quasi_newton._DENSE_LIFETIMES", math.inf, "small"),
    "uneven start": (f"{_DERIVATIVES}.scale._UNEVEN", math.inf, "small"),
    "conjugate lines": (f"{_DERIVATIVES}.sampled.conjugated", lambda *_: None, "small"),
    "shortening by a shift": (f"{_SQP}._MAX_SHORTENINGS", 0, "hs"),
    "second-order correction": (
        f"{_SQP}.Proposal.corrected",
        lambda *_: None,
        "hs",
    ),
    "contracting steps": (f"{_SQP}.Sqp._contracts", _never, "hs"),
}


def switched_off(rule):
    """Return a context in which `rule` does not act. It raises if the name no longer exists."""
    name, replacement, _ = RULES[rule]
    return mock.patch(name, replacement)
