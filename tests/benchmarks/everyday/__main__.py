"""Times each problem, and writes the tables."""

import sys
import warnings
from statistics import geometric_mean, median
from time import perf_counter

import numpy as np
from scipy.optimize import minimize

from scipy_cubic import arc

from ..report import publish
from ..table import Table
from .problems import BUILDERS

NAMES = sorted(BUILDERS)
SET_ASIDE = NAMES[2::3]
_REPEATS, _SECONDS = 5, 1.0
_QUICK = {"ftol": 1e-8, "check_curvature": False}


def fastest(method, fun, **arguments):
    """Return the fastest run's seconds and result, with the time and value of each call."""
    runs = []
    while len(runs) < _REPEATS and sum(each[0] for each in runs) < _SECONDS:
        trace, start = [], perf_counter()

        def traced(x, trace=trace, start=start):
            value = fun(x)
            trace.append((perf_counter() - start, value[0] if isinstance(value, tuple) else value))
            return value

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = minimize(traced, method=method, **arguments)
        runs.append((perf_counter() - start, result, trace))
    return min(runs, key=lambda run: run[0])


def compare(name):
    arguments = BUILDERS[name](np.random.default_rng(0))
    is_boxed = "bounds" in arguments
    default = "SLSQP" if "constraints" in arguments else "L-BFGS-B" if is_boxed else "BFGS"
    method = arguments.pop("peer", default)
    their_time, peer, their_calls = fastest(method, **arguments)
    time, result, calls = fastest(arc, **arguments)
    quick_time, quick, quick_calls = fastest(arc, options=_QUICK, **arguments)
    # With constraints a low value may be an infeasible one, so only the whole run counts.
    level = peer.fun + 1e-9 * abs(peer.fun)
    reach = time if "constraints" in arguments else next((t for t, f in calls if f <= level), None)
    return {
        "problem": name,
        "n": result.x.size,
        "peer": method,
        "peer's time (s)": their_time,
        "reach": reach and reach / their_time,
        "whole": time / their_time,
        "calls of fun": len(calls) / len(their_calls),
        "lower by": float((peer.fun - result.fun) / max(abs(peer.fun), 1e-300)),
        "success": bool(result.success),
        "peer's success": bool(peer.success),
        "quick": quick_time / their_time,
        "quick calls": len(quick_calls) / len(their_calls),
        "quick is higher by": float((quick.fun - result.fun) / max(abs(result.fun), 1.0)),
        "quick success": bool(quick.success),
    }


def summary(label, rows):
    means = {
        key: geometric_mean(row[key] for row in rows if row[key])
        for key in ("reach", "whole", "calls of fun", "quick", "quick calls")
    }
    means["never reached"] = sum(not row["reach"] for row in rows)
    for key in "whole", "quick":
        means[f"median {key}"] = median(row[key] for row in rows)
        means[f"worst {key}"] = max(row[key] for row in rows)
    return {"problems": label, **means} | {
        key: f"{sum(row[key] for row in rows)} of {len(rows)}"
        for key in ("success", "quick success", "peer's success")
    }


def main(names):
    rows = list(map(compare, names or NAMES))
    parts = {
        label: [row for row in rows if (row["problem"] in SET_ASIDE) == is_aside]
        for label, is_aside in (("set aside", True), ("used for tuning", False))
    }
    parts = {label: part for label, part in parts.items() if part}
    tables = [
        Table(
            "Geometric means of arc's cost over the peer's",
            [summary(*each) for each in parts.items()],
        )
    ]
    tables += [Table(f"Each problem {label}", part) for label, part in parts.items()]
    if names:
        print(*(table.as_text() for table in tables), sep="\n")
    else:
        publish("everyday", tables)


if __name__ == "__main__":
    main(sys.argv[1:])
