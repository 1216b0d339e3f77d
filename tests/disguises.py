"""Random models in disguise: other units or origins, fences, walls, kinks and noise.

``python -m tests.disguises`` counts the verdicts. Each seed gives the same trial on every machine.
"""

import argparse
import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

import scipy_cubic

from .problems.models import random_model

RIGHT, FALSE_SUCCESS = "right", "false success"


@dataclass
class Trial:
    """The arguments of `minimize`, and an independent test of the point that it returns."""

    arguments: dict
    is_good: Callable
    may_fail: bool = False

    def solve(self, method, **options):
        with np.errstate(all="ignore"):
            return minimize(method=method, options=options, **self.arguments)

    def verdict(self, result):
        if self.is_good(result.x):
            return RIGHT if result.success or self.may_fail else "right point, but a failure"
        return FALSE_SUCCESS if result.success else "failure"


@cache
def solved_model(seed):
    model = random_model(seed)
    options = {"jac": model.jac, "hess": model.hess, "method": "trust-exact", "tol": 1e-9}
    return model, minimize(model.fun, model.x0, **options).x


def in_units(seed, units=1.0, origin=0.0, given=0, fence=None):
    """Pose a model in ``origin + units * z``, with `given` derivatives and an inactive fence."""
    model, best = solved_model(seed)
    units, origin = (np.broadcast_to(each, best.shape) for each in (units, origin))

    def back(x):
        return (x - origin) / units

    derivatives = [
        ("jac", lambda x: model.jac(back(x)) / units),
        ("hess", lambda x: model.hess(back(x)) / units / units[:, None]),
    ]
    fences = {
        None: {},
        "bounds": {"bounds": Bounds(origin - 40 * units, origin + 40 * units)},
        "constraint": {"constraints": LinearConstraint(1 / units, ub=100 + sum(origin / units))},
    }
    arguments = {"fun": lambda x: model.fun(back(x)), "x0": origin + units * model.x0}

    def is_good(x):
        z = back(x)
        is_another = abs(model.jac(z)).max() < 1e-6 and np.linalg.eigvalsh(model.hess(z))[0] > -1e-6
        return is_another or _is_within(model, z, best, 1e-7)

    return Trial(arguments | dict(derivatives[:given]) | fences[fence], is_good)


def _is_within(model, x, best, share):
    lowest = model.fun(best)
    return model.fun(x) - lowest <= share * (model.fun(model.x0) - lowest)


def units_trial(seed):
    rng, n = np.random.default_rng([1, seed]), random_model(seed).x0.size
    decades = rng.choice([0, 0, 6, 15])
    origin = 10 ** rng.uniform(0, 6, n) * (decades == 0 and rng.random() < 0.7)
    fence = rng.choice([None, "bounds", "constraint"])
    return in_units(seed, 10 ** rng.uniform(-decades, decades, n), origin, rng.integers(3), fence)


def _edge(seed):
    """Return a model, a convex function that is positive at its minimizer, and the best on it."""
    model, best = solved_model(seed)
    way, bend = best - model.x0, seed % 2

    def excess(x):
        z = x - model.x0
        return (1 - bend) * (z @ way / (way @ way) - 0.6) + bend * (z @ z / (way @ way) - 0.36)

    constraint = {"type": "ineq", "fun": lambda x: -excess(x)}
    with np.errstate(all="ignore"):
        peer = minimize(model.fun, model.x0, jac=model.jac, constraints=constraint, tol=1e-13)
    return model, excess, peer.x


def constrained_trial(seed):
    """An active constraint, beyond which the objective may be a huge constant or NaN."""
    (model, excess, best), rng = _edge(seed), np.random.default_rng([2, seed])
    wall = rng.choice([None, None, 1e10, np.nan])
    arguments = {
        "fun": lambda x: model.fun(x) if wall is None or excess(x) <= 1e-3 else wall,
        "x0": model.x0,
        "jac": rng.choice([None, model.jac]),
        "constraints": NonlinearConstraint(excess, -np.inf, 0),
    }
    return Trial(arguments, lambda x: excess(x) < 1e-8 and _is_within(model, x, best, 1e-6))


def wall_trial(seed):
    """A wall that no constraint declares. The run may fail, but must not end above its start."""
    (model, excess, best), rng = _edge(seed), np.random.default_rng([3, seed])
    wall = rng.choice([1e6, 1e10, 1e100, np.inf])

    def fun(x):
        return model.fun(x) if excess(x) <= 0 else wall

    class Walled(Trial):
        def verdict(self, result):
            if result.success:
                return super().verdict(result)
            return RIGHT if fun(result.x) <= fun(model.x0) else "failure"

    arguments = {"fun": fun, "x0": model.x0, "jac": rng.choice([None, model.jac])}
    return Walled(arguments, lambda x: excess(x) <= 0 and _is_within(model, x, best, 1e-6))


def kink_trial(seed):
    """Least absolute deviations or a minimax fit, whose answer is the planted one."""
    rng = np.random.default_rng([4, seed])
    n = rng.integers(2, 9)
    design, best = rng.standard_normal((12 * n, n)), rng.standard_normal(n)
    order = rng.choice([1, np.inf])

    def fun(w):
        return 1 + np.linalg.norm(design @ (w - best), order)

    def jac(w):
        misfits = design @ (w - best)
        return np.sign(misfits) * ((order == 1) | (abs(misfits) == abs(misfits).max())) @ design

    arguments = {"fun": fun, "x0": np.zeros(n), "jac": rng.choice([None, jac])}
    return Trial(arguments, lambda w: fun(w) - 1 <= 1e-5 * fun(0 * w), may_fail=True)


def noisy_trial(seed):
    """No derivatives. A point is good within ten times the noise of the least value."""
    (model, best), rng = solved_model(seed), np.random.default_rng([5, seed])
    level = 10 ** rng.uniform(-10, -4) * min(model.fun(model.x0) - model.fun(best), 10)
    kinds = [
        lambda x: model.fun(x) + level * rng.uniform(-1, 1),
        lambda x: model.fun(x) + level * (zlib.crc32(x.tobytes()) / 2**31 - 1),
        lambda x: np.round(model.fun(x) / level) * level,
    ]
    arguments = {"fun": rng.choice(kinds), "x0": model.x0}
    return Trial(arguments, lambda x: model.fun(x) - model.fun(best) <= 10 * level)


def nudged(trial):
    """Change the start at rounding level."""
    x0 = trial.arguments["x0"]
    return replace(trial, arguments=trial.arguments | {"x0": x0 + 2 * np.spacing(x0) * (x0 != 0)})


KINDS = {
    "units": units_trial,
    "constrained": constrained_trial,
    "wall": wall_trial,
    "kink": kink_trial,
    "noise": noisy_trial,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300, help="of each kind")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--method", default="arc", help="one of ours, or SciPy's name, or default")
    given = parser.parse_args()
    method = getattr(scipy_cubic, given.method, None if given.method == "default" else given.method)
    for kind, make in KINDS.items():
        verdicts, calls = Counter(), []
        for seed in range(given.first, given.first + given.runs):
            result = (trial := make(seed)).solve(method)
            verdicts[trial.verdict(result)] += 1
            calls.append(result.nfev / (result.x.size + 1))
        print(f"{kind}: {dict(verdicts)}; median {np.median(calls):.0f}(n + 1) values")


if __name__ == "__main__":
    main()
