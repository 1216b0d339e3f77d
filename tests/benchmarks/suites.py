"""The suites, by name."""

from functools import partial

from . import summaries
from .best_known import judge_by_value
from .criteria import KarushKuhnTucker, NearlyStationary
from .solvers import (
    bfgs,
    differenced_bfgs,
    galahad_solvers,
    lbfgsb,
    newton_cg,
    ours,
    scipy_trust_region,
    slsqp,
    trust_constr,
)
from .suite import Loader, Suite
from .trial import Rules

GTOL = 1e-5
# For the suites that are limited by time alone.
MANY = 10**7


def _cutest(set_name):
    # Imported here to keep JAX out of the other suites, some of which measure memory.
    from . import cutest

    names = cutest.available_names(set_name)
    return {name: Loader(cutest.load_problem, (name,)) for name in names}


def _our(name, *derivatives, maxiter=MANY):
    return ours(name, *derivatives, gtol=GTOL, maxiter=maxiter)


def _scipy_trust_regions(*names, given, maxiter=MANY):
    return {name: scipy_trust_region(name, given, GTOL, maxiter) for name in names}


_SET_TABLES = (summaries.outcomes, summaries.ratios, summaries.losses)
_TIMED_SET_TABLES = (*_SET_TABLES, partial(summaries.shifted_times, failure_seconds=8.0))
_KRYLOV_PEERS = _scipy_trust_regions("trust-ncg", "trust-krylov", given="hessp")

SUITES = {
    "small": Suite(
        "CUTEst, n <= 200: dense Hessian, 1000 iterations",
        partial(_cutest, "small"),
        Rules(seconds=20),
        {
            "arc": _our("arc", "jac", "hess", maxiter=1000),
            "trust_region": _our("trust_region", "jac", "hess", maxiter=1000),
            **_scipy_trust_regions("trust-exact", given="hess", maxiter=1000),
        },
        _SET_TABLES,
        more_solvers={
            **_scipy_trust_regions("trust-ncg", "trust-krylov", given="hess", maxiter=1000),
            "Newton-CG": newton_cg("hess", maxiter=1000),
            **galahad_solvers(GTOL, maxiter=1000),
        },
        profiles=("own time", "hess"),
    ),
    "large": Suite(
        "CUTEst, 200 < n <= 10,000: Hessian products only, 4 s each",
        partial(_cutest, "large"),
        Rules(seconds=4),
        {"arc": _our("arc", "jac", "hessp"), **_KRYLOV_PEERS},
        _TIMED_SET_TABLES,
        more_solvers={
            "trust_region": _our("trust_region", "jac", "hessp"),
            "Newton-CG": newton_cg("hessp", MANY),
            "L-BFGS-B": lbfgsb(MANY),
        },
        profiles=("time",),
    ),
    "gradient-small": Suite(
        "CUTEst, n <= 200: gradient only, 3000 iterations",
        partial(_cutest, "small"),
        Rules(seconds=20),
        {"arc": _our("arc", "jac", maxiter=3000), "BFGS": bfgs(GTOL, maxiter=3000)},
        _SET_TABLES,
        more_solvers={"L-BFGS-B": lbfgsb(maxiter=3000)},
        profiles=("jac",),
    ),
    "gradient-large": Suite(
        "CUTEst, 200 < n <= 10,000: gradient only, 4 s each",
        partial(_cutest, "large"),
        Rules(seconds=4),
        {"arc": _our("arc", "jac"), "L-BFGS-B": lbfgsb(MANY)},
        _TIMED_SET_TABLES,
        profiles=("time",),
    ),
    "no-derivatives": Suite(
        "CUTEst, n <= 200: no derivatives, best known value to 1e-6, 3000 iterations",
        partial(_cutest, "small"),
        Rules(seconds=20, criterion=NearlyStationary()),
        {"arc": ours("arc", maxiter=3000), "BFGS": differenced_bfgs(None, maxiter=3000)},
        _SET_TABLES,
        more_solvers={"BFGS-central": differenced_bfgs("3-point", maxiter=3000)},
        profiles=("fun",),
        judge_together=judge_by_value,
    ),
    "bounds": Suite(
        "CUTEst with bounds, n <= 10,000: 4 s each",
        partial(_cutest, "bounds"),
        Rules(seconds=4),
        {
            "arc": _our("arc", "jac", "hess|hessp"),
            "L-BFGS-B": lbfgsb(MANY),
            "trust-constr": trust_constr("jac", "hess|hessp"),
        },
        _TIMED_SET_TABLES,
        more_solvers={
            "trust_region": _our("trust_region", "jac", "hess|hessp"),
            "arc-gradient": _our("arc", "jac"),
        },
        profiles=("time",),
    ),
    "hs": Suite(
        "Hock-Schittkowski: 1500 calls of each function; -hess marks second derivatives",
        partial(_cutest, "hs"),
        Rules(seconds=30, criterion=KarushKuhnTucker(), max_calls=1500),
        {
            "arc": ours("arc", "jac"),
            "arc-hess": ours("arc", "jac", "hess"),
            "SLSQP": slsqp(),
            "trust-constr": trust_constr("jac"),
            "trust-constr-hess": trust_constr("jac", "hess"),
        },
        _SET_TABLES,
        profiles=("fun",),
    ),
}
