"""Standard errors beside those of iminuit's HESSE. Running this module writes the summary.

Both work at the estimate that `arc` finds, and are compared with the exact Hessian there.
"""

import warnings
from statistics import median

import numpy as np
from iminuit import Minuit
from iminuit import __version__ as iminuit_version
from scipy.optimize import minimize

from scipy_cubic import arc

from ..problems import likelihoods as models
from . import results
from .report import DIRECTORY
from .table import Table

_SEEDS = range(3)
_STRATEGIES = 1, 2


def _regression(family, n, correlation=0.6):
    return lambda rng: family(rng, models.design(rng, n, max(500, 10 * n), correlation))


MODELS = {
    "parabola in the calendar year": models.calendar_trend,
    "logit in raw units": models.raw_units,
    "two exponentials": lambda rng: models.decays(rng, 2),
    "three exponentials": lambda rng: models.decays(rng, 3),
    "Cauchy regression": _regression(models.cauchy, 8),
    "spectrum of 3 peaks": lambda rng: models.peaks(rng, 3),
    "linear regression": _regression(models.gaussian, 12),
    "censored Weibull": _regression(models.weibull, 19),
    "collinear probit": _regression(models.probit, 30, 0.999),
    "spectrum of 13 peaks": lambda rng: models.peaks(rng, 13),
    "Poisson regression": _regression(models.poisson, 60),
    "logit": _regression(models.logit, 100),
}


def _deviation(errors, exact):
    return float(np.nan_to_num(np.abs(errors / exact - 1), nan=np.inf).max())


def hesse(model, has_jac, x, exact, strategy):
    """Return the deviation and the calls. HESSE starts from the exact errors, as step sizes."""
    fit = Minuit(model.fun, x, grad=model.jac if has_jac else None)
    fit.errordef, fit.strategy, fit.errors = Minuit.LIKELIHOOD, strategy, exact
    fit.hesse(ncall=10**7)
    errors = np.nan if fit.covariance is None else np.sqrt(np.diag(fit.covariance))
    return _deviation(errors, exact), fit.nfcn + fit.ngrad


def compare(model, has_jac):
    plain, result = (
        minimize(
            model.fun,
            model.x0,
            jac=model.jac if has_jac else None,
            method=arc,
            options={"covariance": is_wanted},
        )
        for is_wanted in (False, True)
    )
    exact = model.errors(result.x)
    # HESSE is credited with the better error and the fewer calls of its strategies.
    errors, calls = zip(
        *(hesse(model, has_jac, result.x, exact, each) for each in _STRATEGIES), strict=True
    )
    return {
        "n": result.x.size,
        "error": _deviation(result.covariance.errors, exact),
        "HESSE's error": min(errors),
        "values": result.nfev - plain.nfev,
        "gradients": result.njev - plain.njev if has_jac else None,
        "4n + 20": 4 * result.x.size + 20 if has_jac else None,
        "HESSE's calls": min(calls),
        "reliable": result.covariance.is_reliable,
    }


def _worst(name, runs):
    row = {key: runs[0][key] and max(run[key] for run in runs) for key in runs[0]}
    return {"likelihood": name, **row, "reliable": all(run["reliable"] for run in runs)}


def _summary(label, runs):
    wins = sum(run["error"] <= run["HESSE's error"] for run in runs)
    calls = [(run["values"] + (run["gradients"] or 0)) / run["HESSE's calls"] for run in runs]
    return {
        "given": label,
        "at least as accurate": f"{wins} of {len(runs)}",
        "median error": median(run["error"] for run in runs),
        "HESSE's": median(run["HESSE's error"] for run in runs),
        "calls over HESSE's, median": median(calls),
        "worst": max(calls),
    }


def main():
    warnings.simplefilter("ignore")
    summaries, tables = [], []
    for label, has_jac in ("fun", False), ("fun and jac", True):
        runs = {
            name: [compare(build(np.random.default_rng(seed)), has_jac) for seed in _SEEDS]
            for name, build in MODELS.items()
        }
        summaries.append(_summary(label, [run for each in runs.values() for run in each]))
        title = f"Given {label}: the worst of {len(_SEEDS)} data sets"
        tables.append(Table(title, [_worst(*each) for each in runs.items()]))
    tables.insert(0, Table("All fits", summaries))
    print(*(table.as_text() for table in tables), sep="\n")
    command = results.command("python -m tests.benchmarks.error_bars")
    heading = f"Measured by ``{command}`` on {results.machine()}, iminuit {iminuit_version}.\n"
    text = f"{heading}\n{tables[0].as_rst()}"
    (DIRECTORY / "error-bars.rst").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
