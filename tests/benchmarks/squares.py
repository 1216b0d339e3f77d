"""Sums of squares beside `scipy.optimize.least_squares`. Running this module writes the tables."""

import warnings
from statistics import median
from time import perf_counter

import numpy as np
from scipy.optimize import least_squares, minimize

from scipy_cubic import SumOfSquares, arc

from ..problems import squares
from .report import publish
from .table import Table

_SEEDS, _REPEATS = range(100, 120), 2
_QUICK = {"ftol": 1e-8, "check_curvature": False}
LARGE = {
    "Broyden, n = 10,000": lambda: squares.broyden_tridiagonal(10_000),
    "bundle, n = 1,044": lambda: squares.bundle_adjustment(12, 320),
    "bundle, n = 10,320": lambda: squares.bundle_adjustment(60, 3300),
}


def ours(options, *, is_told=False):
    def solve(residuals, fit):
        fun = SumOfSquares(residuals, jac_sparsity=fit.pattern if is_told else None)
        return minimize(fun, fit.x0, method=arc, options=options)

    return solve


def as_a_plain_sum(residuals, fit):
    return minimize(SumOfSquares(residuals).__call__, fit.x0, method=arc)


def theirs(residuals, fit):
    return least_squares(residuals, fit.x0, jac_sparsity=fit.pattern, x_scale="jac")


def measured(solve, fit):
    """Return the sum at the answer, the calls, the least seconds and the solver's own verdict."""
    seconds = []
    for _ in range(_REPEATS):
        calls, start = [], perf_counter()
        result = solve(lambda x, calls=calls: calls.append(1) or fit.residuals(x), fit)
        seconds.append(perf_counter() - start)
    return np.sum(fit.residuals(result.x) ** 2), len(calls), min(seconds), result.success


def small_rows(name, fits):
    solvers = {"least_squares": theirs, "arc": ours({}), "arc, quick": ours(_QUICK)}
    solvers["arc, plain sum"] = as_a_plain_sum
    runs = np.array([[measured(solve, fit) for fit in fits] for solve in solvers.values()])
    values, calls, seconds, success = np.moveaxis(runs, 2, 0)
    is_solved = (values <= values.min(axis=0) * (1 + 1e-6)) * success
    for k, label in enumerate(solvers):
        ratios = seconds[k] / seconds[0]
        yield {
            "fit": name,
            "solver": label,
            "solved": f"{is_solved[k].sum():.0f} of {len(fits)}",
            "median calls": int(median(calls[k])),
            "most": int(calls[k].max()),
            "median time": float(median(ratios)),
            "worst": float(ratios.max()),
        }


def large_rows(name, fit):
    solvers = {
        "least_squares, told the pattern": theirs,
        "arc, quick, told the pattern": ours(_QUICK, is_told=True),
        "arc, quick": ours(_QUICK),
        "arc": ours({}),
    }
    runs = {label: measured(solve, fit) for label, solve in solvers.items()}
    lowest, peer = min(run[0] for run in runs.values()), next(iter(runs.values()))
    for label, (value, calls, seconds, success) in runs.items():
        yield {
            "fit": name,
            "solver": label,
            "success": bool(success),
            "above the lowest": float((value - lowest) / max(lowest, 1.0)),
            "calls": calls,
            "seconds": seconds,
            "time": seconds / peer[2],
        }


def main():
    warnings.simplefilter("ignore")
    small = {
        "four curves": [
            squares.curve(*each, k) for each in squares.CURVES.values() for k in _SEEDS
        ],
        "large residuals": [squares.brown_dennis()],
    }
    tables = [
        Table("Small fits", [row for each in small.items() for row in small_rows(*each)]),
        Table("Sparse fits", [row for name in LARGE for row in large_rows(name, LARGE[name]())]),
    ]
    publish("squares", tables)


if __name__ == "__main__":
    main()
