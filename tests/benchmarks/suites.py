"""The suites, by name."""

from functools import partial

from tests import problems

from . import summaries
from .best_known import judge_by_value
from .criteria import Certified, KarushKuhnTucker, NearlyStationary
from .solvers import (
    Solver,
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


def _programs(*, is_set_aside):
    from . import programs

    names = (name for name in programs.names() if (name in programs.set_aside()) == is_set_aside)
    return {name: Loader(programs.load, (name,)) for name in names}


def _programs_suite(title, *, is_set_aside):
    return Suite(
        f"Sparse programs {title}, 500 <= n <= 50,000: exact Hessians, default options, 6 s each",
        partial(_programs, is_set_aside=is_set_aside),
        Rules(seconds=6, criterion=Certified()),
        {"arc": ours("arc", "jac", "hess"), "Ipopt": Solver("Ipopt", ())},
        (summaries.outcomes, partial(summaries.ratios, costs=["time"]), summaries.losses),
        more_solvers={
            "interior_point": ours("interior_point", "jac", "hess"),
            "trust-constr": Solver("trust-constr", ("jac", "hess"), {"maxiter": MANY}),
        },
    )


def _nonlinear_programs(*, is_set_aside):
    from . import programs
    from .programs import translated

    listed = translated.NONLINEAR_ASIDE if is_set_aside else translated.NONLINEAR
    return {name: Loader(programs.load, (name,)) for name in translated.available_names(listed)}


def _nonlinear_suite(title, *, is_set_aside):
    return Suite(
        f"Hard nonlinear programs of CUTEst, {title}: exact Hessians, 10 s each",
        partial(_nonlinear_programs, is_set_aside=is_set_aside),
        Rules(seconds=10, criterion=Certified()),
        {
            "arc": ours("arc", "jac", "hess"),
            "Ipopt": Solver("Ipopt", ()),
            "Ipopt-adaptive": Solver("Ipopt", (), {"mu_strategy": "adaptive"}),
        },
        (summaries.outcomes, partial(summaries.ratios, costs=["time"]), summaries.losses),
    )


def _control_problems():
    from . import programs

    loaders = _sized(problems.pendulum, 333, 3333)
    for name, steps in ("oscillator", 500), ("obstacle-course", 200):
        for size in steps, 10 * steps:
            loaders[f"{name}-{size}"] = Loader(programs.load_on_grid, (name, size))
    return loaders


def _sized(build, *sizes):
    name = build.__name__.replace("_", "-")
    return {f"{name}-{size}": Loader(build, (size,)) for size in sizes}


def _outside_cutest():
    return {
        **_sized(problems.logistic_regression, 100, 500),
        **_sized(problems.robust_regression, 100, 500),
        **_sized(problems.phase_retrieval, 100, 500),
        **_sized(problems.lennard_jones, 38, 150),
        "matrix-factorization-40": Loader(problems.matrix_factorization, (40, 3)),
        "matrix-factorization-120": Loader(problems.matrix_factorization, (120, 5)),
    }


def _our(name, *derivatives, maxiter=MANY):
    return ours(name, *derivatives, gtol=GTOL, maxiter=maxiter)


def _scipy_trust_regions(*names, given, maxiter=MANY):
    return {name: scipy_trust_region(name, given, GTOL, maxiter) for name in names}


_SET_TABLES = (summaries.outcomes, summaries.ratios, summaries.losses)
_TIMED_SET_TABLES = (*_SET_TABLES, partial(summaries.shifted_times, failure_seconds=8.0))
_KRYLOV_PEERS = _scipy_trust_regions("trust-ncg", "trust-krylov", given="hessp")
_ARC_BOTH_WAYS = {"arc": _our("arc", "jac", "hess"), "arc-hessp": _our("arc", "jac", "hessp")}

SUITES = {
    "small": Suite(
        "CUTEst, n <= 200: dense Hessian, 1000 iterations, 6 s each",
        partial(_cutest, "small"),
        Rules(seconds=6),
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
        {
            "arc": _our("arc", "jac", "hessp"),
            **_KRYLOV_PEERS,
            "Newton-CG": newton_cg("hessp", MANY),
        },
        _TIMED_SET_TABLES,
        more_solvers={
            "trust_region": _our("trust_region", "jac", "hessp"),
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
            # Twice the calls allowed: only a run that no longer moves gets that far.
            "trust-constr": trust_constr("jac", maxiter=3000),
            "trust-constr-hess": trust_constr("jac", "hess", maxiter=3000),
        },
        _SET_TABLES,
        profiles=("fun",),
    ),
    "million": Suite(
        "A non-convex chain with a tridiagonal Hessian, n = 1,000,000",
        partial(_sized, problems.tridiagonal, 10**6),
        Rules(seconds=120, measures_floor=True, measures_memory=True),
        _ARC_BOTH_WAYS,
        (summaries.each_run,),
        more_solvers={**_KRYLOV_PEERS, "L-BFGS-B": lbfgsb(MANY)},
    ),
    "scaling": Suite(
        "A non-convex chain with a banded Hessian, from n = 100,000 to 1,000,000",
        partial(_sized, problems.banded, 10**5, 10**6),
        Rules(seconds=180, measures_floor=True, measures_memory=True),
        _ARC_BOTH_WAYS,
        (summaries.each_run, summaries.growth),
        more_solvers=_scipy_trust_regions("trust-ncg", given="hessp"),
    ),
    "minimal-surface": Suite(
        "Minimal surface, 400 x 400 grid: sparse Hessian, or products with it, 40 s each",
        partial(_sized, problems.minimal_surface, 400),
        Rules(seconds=40, measures_floor=True),
        {"arc": _our("arc", "jac", "hess"), **_KRYLOV_PEERS},
        (summaries.each_run, summaries.ratios),
        more_solvers={
            "Newton-CG": newton_cg("hessp", MANY),
            "L-BFGS-B": lbfgsb(MANY),
            **galahad_solvers(GTOL, MANY),
        },
    ),
    "robust-regression": Suite(
        "Regression with the Cauchy loss, n = 1500: dense Hessian",
        partial(_sized, problems.robust_regression, 1500),
        Rules(seconds=300, measures_floor=True),
        {"arc": _our("arc", "jac", "hess"), **_scipy_trust_regions("trust-exact", given="hess")},
        (summaries.each_run, summaries.ratios),
    ),
    "obstacle": Suite(
        "A membrane over an obstacle, 317 x 317 grid: bounds and a sparse Hessian",
        partial(_sized, problems.obstacle, 317),
        Rules(seconds=180, measures_floor=True),
        {"arc": _our("arc", "jac", "hess"), "L-BFGS-B": lbfgsb(MANY)},
        (summaries.each_run,),
    ),
    "sparse-constraints": Suite(
        "10,000 variables and 5,000 nonlinear equalities: sparse Jacobian and Hessians",
        partial(_sized, problems.constrained_chain, 10**4),
        Rules(seconds=120, criterion=KarushKuhnTucker(), measures_memory=True),
        {"arc": ours("arc", "jac", "hess"), "trust-constr": trust_constr("jac", "hess")},
        (summaries.each_run,),
    ),
    "programs": _programs_suite("used for tuning", is_set_aside=False),
    "programs-aside": _programs_suite("set aside from tuning", is_set_aside=True),
    "nonlinear": _nonlinear_suite("used for tuning", is_set_aside=False),
    "nonlinear-aside": _nonlinear_suite("set aside from tuning", is_set_aside=True),
    "allocation": Suite(
        "A portfolio with bounds and one row, from n = 10,000 to 100,000: gradient only",
        partial(_sized, problems.allocation, 10**4, 10**5),
        Rules(seconds=120, criterion=Certified(), measures_memory=True),
        {"arc": ours("arc", "jac")},
        (summaries.each_run, summaries.growth),
    ),
    "control": Suite(
        "Optimal control of a pendulum, from n = 10,000 to 100,000: sparse derivatives",
        partial(_sized, problems.pendulum, 3333, 33333),
        Rules(seconds=60, criterion=Certified(), measures_memory=True),
        {"arc": ours("arc", "jac", "hess")},
        (summaries.each_run, summaries.growth),
    ),
    "grids": Suite(
        "The control problems, each on a grid and on one ten times as fine: sparse derivatives",
        _control_problems,
        Rules(seconds=20, criterion=Certified()),
        {"arc": ours("arc", "jac", "hess")},
        (summaries.each_run,),
    ),
    "outside": Suite(
        "Problems from outside CUTEst, kept for checking and never used for tuning",
        _outside_cutest,
        Rules(seconds=30),
        {
            **_ARC_BOTH_WAYS,
            **_scipy_trust_regions("trust-exact", given="hess"),
            **_KRYLOV_PEERS,
            "L-BFGS-B": lbfgsb(MANY),
        },
        _SET_TABLES,
        more_solvers={
            "arc-gradient": _our("arc", "jac"),
            "Newton-CG": newton_cg("hessp", MANY),
            "BFGS": bfgs(GTOL, MANY),
        },
        profiles=("time",),
    ),
}
