"""Jagged fits beside iminuit's MIGRAD and HESSE. Running this module writes the table."""

import warnings
from statistics import median

import numpy as np
from iminuit import Minuit
from iminuit import __version__ as iminuit_version
from scipy.optimize import minimize

from scipy_cubic import arc

from ..problems.jagged import FITS
from .report import publish
from .table import Table

_SEEDS = range(100, 120)


def ours(chi2, fit):
    result = minimize(chi2, fit.x0, method=arc, bounds=fit.bounds, options={"covariance": "chi2"})
    report = result.covariance
    return result.x, result.success, report.errors, report.is_reliable, result.nfev


def migrad(chi2, fit):
    run = Minuit(chi2, fit.x0)
    run.limits = fit.bounds
    run.migrad().hesse()
    is_reliable = run.valid and run.accurate
    return np.array(run.values), run.valid, np.array(run.errors), is_reliable, run.nfcn


def outcome(solve, fit, seed):
    chi2, best, errors = fit.posed(seed)
    x, success, found, is_reliable, calls = solve(chi2, fit)
    excess, off = chi2(x) - chi2(best), np.abs(found / errors - 1).max()
    is_misleading = (success and excess >= 4) or (is_reliable and not off <= 0.5)
    return excess <= 1 and success, excess <= 1 and off <= 0.25, is_misleading, calls


def row(name, label, solve):
    *counts, calls = zip(*(outcome(solve, FITS[name](), seed) for seed in _SEEDS), strict=True)
    columns = dict(zip(("solved", "good errors", "misleading"), map(sum, counts), strict=True))
    return {
        "fit": name,
        "solver": label,
        **columns,
        "median calls": median(calls),
        "most": max(calls),
    }


def main():
    warnings.simplefilter("ignore")
    solvers = {"arc": ours, "MIGRAD": migrad}
    rows = [row(name, *solver) for name in FITS for solver in solvers.items()]
    table = Table(f"Of {len(_SEEDS)} data sets each", rows)
    publish("jagged", [table], f", iminuit {iminuit_version}")


if __name__ == "__main__":
    main()
