"""Seeded problems for every kind of stage, and ways to make their inputs inexact.

``python -m tests.inexact`` runs each problem with each error, and lists the runs that fall short.
"""

import argparse
import warnings
import zlib
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeWarning, approx_fprime, minimize

import scipy_cubic

SINGLE = float(np.finfo(np.float32).eps)


@dataclass
class Posed:
    """A strongly convex objective, perhaps with convex rows ``rows(x) <= limits``."""

    fun: object
    jac: object
    x0: np.ndarray
    rows: object = None
    rows_jac: object = None
    limits: np.ndarray | None = None
    more: dict = field(default_factory=dict)

    def solve(self, **options):
        """Return the result, and the calls of `fun` and `jac`."""
        arguments = {"method": scipy_cubic.arc} | self.more
        if self.rows:
            jac = self.rows_jac or "2-point"
            arguments["constraints"] = NonlinearConstraint(self.rows, -np.inf, self.limits, jac)
        result = minimize(self.fun, self.x0, jac=self.jac, options=options, **arguments)
        return result, result.nfev + result.njev * bool(self.jac)


def _objective(rng, n):
    weights, target = rng.uniform(1, 4, n), rng.uniform(0.5, 2, n) * rng.choice([-1, 1], n)
    coupling = sparse.csr_array(
        sparse.eye(n - 1, n) - rng.uniform(0.5, 1) * sparse.eye(n - 1, n, 1)
    )

    def fun(x):
        return weights @ np.cosh(x - target) + np.sum((coupling @ x) ** 2)

    def jac(x):
        return weights * np.sinh(x - target) + 2 * (coupling @ x) @ coupling

    def hess(x):
        return sparse.diags_array(weights * np.cosh(x - target)) + 2 * coupling.T @ coupling

    return Posed(fun, jac, rng.uniform(-0.3, 0.3, n)), hess


def free(seed, n, method="arc", form=None, **more):
    posed, hess = _objective(np.random.default_rng([1, seed]), n)
    given = {"hess": hess, "hessp": lambda x, v: hess(x) @ v}
    more |= {form: given[form]} if form else {}
    return replace(posed, more=more | {"method": getattr(scipy_cubic, method)})


def fenced(seed, n, method="arc", **more):
    """Each pair of neighbours lies in a disc, and about half of the discs' edges are active."""
    rng = np.random.default_rng([2, seed])
    pairs = sparse.csr_array(sparse.eye(n, n, 0) + sparse.eye(n, n, 1))[::2]
    return replace(
        _objective(rng, n)[0],
        rows=lambda x: pairs @ (x * x),
        rows_jac=lambda x: (pairs * (2 * x)).toarray(),
        limits=rng.uniform(0.3, 1.5, pairs.shape[0]),
        more=more | {"method": getattr(scipy_cubic, method)},
    )


STAGES = {
    "dense updates": lambda seed: free(seed, 4),
    "limited memory": lambda seed: free(seed, 30),
    "limited memory, large": lambda seed: free(seed, 300),
    "bounds": lambda seed: free(seed, 12, bounds=Bounds(-0.7, 0.7)),
    "hess": lambda seed: free(seed, 10, form="hess"),
    "hessp": lambda seed: free(seed, 40, "trust_region", "hessp"),
    "cubic_newton": lambda seed: free(seed, 5, "cubic_newton", "hess"),
    "newton": lambda seed: free(seed, 5, "newton", "hess"),
    "gradient_descent": lambda seed: free(seed, 5, "gradient_descent"),
    "sqp": lambda seed: fenced(seed, 8),
    "sqp, bounds": lambda seed: fenced(seed, 20, bounds=Bounds(-0.7, 0.7)),
    "interior": lambda seed: fenced(seed, 12, "interior_point"),
    "interior, large": lambda seed: fenced(seed, 220, bounds=Bounds(-0.7, 0.7)),
    "penalty": lambda seed: fenced(seed, 6, "augmented_lagrangian"),
}


def _single(function):
    """Round the argument and the value, and hide that behind a little float64 arithmetic."""
    return lambda x: (
        0.99 * np.float32(function(x.astype(np.float32).astype(float))).astype(float)
        + 0.01 * function(x)
    )


def scatter(x, shape):
    return np.random.default_rng(zlib.crc32(x.tobytes())).uniform(-1, 1, shape)


def shifted_jac(posed, size):
    shift = size * np.abs(posed.jac(posed.x0)) * scatter(posed.x0, posed.x0.size)
    return replace(posed, jac=lambda x: posed.jac(x) + shift)


def other_model(posed, size):
    """The gradient is exact, but for slightly different variables."""
    stretch = 1 + size * scatter(posed.x0, posed.x0.size)
    return replace(posed, jac=lambda x: posed.jac(stretch * x))


def scattered_jac(posed, size):
    level = size * np.abs(posed.jac(posed.x0))
    return replace(posed, jac=lambda x: posed.jac(x) + level * scatter(x, x.size))


def scaled_rows_jac(posed, size):
    factors = 1 + size * scatter(posed.x0, posed.x0.size)
    return posed.rows and replace(posed, rows_jac=lambda x: posed.rows_jac(x) * factors)


def own_differences(posed, size):
    return posed.x0.size <= 40 and replace(posed, jac=lambda x: approx_fprime(x, posed.fun))


def single(*roles, without=()):
    def spoil(posed, size):
        if all(getattr(posed, role) for role in roles) and not (without and posed.x0.size > 40):
            rounded = {role: _single(getattr(posed, role)) for role in roles}
            return replace(posed, **rounded, **dict.fromkeys(without))

    return spoil


# Each has the way to spoil a problem, the size of the error, and that of x to expect.
ERRORS = {
    f"{spoil.__name__} {size:g}": (spoil, size, size)
    for spoil in (shifted_jac, other_model, scattered_jac, scaled_rows_jac)
    for size in (1e-8, 1e-6, 1e-4)
} | {
    "own differences": (own_differences, None, 1e-6),
    "float32 fun": (single("fun"), None, SINGLE),
    "float32 jac": (single("jac"), None, SINGLE),
    "float32 fun and jac": (single("fun", "jac"), None, SINGLE),
    "float32 rows": (single("rows"), None, SINGLE),
    "float32 rows_jac": (single("rows_jac"), None, SINGLE),
    "float32 rows and rows_jac": (single("rows", "rows_jac"), None, SINGLE),
    # Central differences keep two thirds of the digits.
    "float32 fun, no jac": (single("fun", without=["jac"]), None, SINGLE ** (2 / 3)),
    "float32 rows, no jac": (single("rows", without=["rows_jac"]), None, SINGLE ** (2 / 3)),
}
# A run is within its errors at ten standard deviations, and the Hessians' condition is about ten.
ACCURACY, TIMES, MORE_CALLS = 100, 3, 100


@cache
def _exact(stage, seed, has_jac, has_rows_jac):
    posed = STAGES[stage](seed)
    jac, rows_jac = posed.jac if has_jac else None, posed.rows_jac if has_rows_jac else None
    return replace(posed, jac=jac, rows_jac=rows_jac).solve()


def shortfall(stage, error, seed):
    """Say how a run with the error falls short of the exact run, or return "" if it does not.

    Return None if the error does not apply to the stage's problem.
    """
    spoil, size, accuracy = ERRORS[error]
    if not (posed := spoil(STAGES[stage](seed), size)):
        return None
    exact, exact_calls = _exact(stage, seed, bool(posed.jac), bool(posed.rows_jac))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", OptimizeWarning)
        result, calls = posed.solve(maxfun=10 * exact_calls + 1000)
    if alarms := [each.message for each in caught if each.category is OptimizeWarning]:
        return f"warning: {alarms[0]}"
    distance = np.abs(result.x - exact.x).max()
    if not (exact.success and result.success):
        return f"failure after {calls} calls, {distance:.0e} away: {result.message}"
    if distance > ACCURACY * accuracy:
        return f"inaccurate: {distance:.0e} away"
    if calls > TIMES * exact_calls + MORE_CALLS:
        return f"slow: {calls} calls against {exact_calls}"
    return ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10, help="seeds for each stage and error")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given, counts = parser.parse_args(), Counter()
    for seed in range(given.first, given.first + given.runs):
        for stage in STAGES:
            for error in ERRORS:
                if (fault := shortfall(stage, error, seed)) is not None:
                    counts[fault.split(" ")[0].rstrip(":") or "held"] += 1
                if fault:
                    print(f"seed {seed}; {stage}; {error}; {fault}", flush=True)
    print(dict(counts))


if __name__ == "__main__":
    main()
