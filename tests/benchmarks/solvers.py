"""Our methods and their peers, each with the settings that serve it best."""

import importlib
from dataclasses import dataclass, field, replace

_UNLIMITED = 10**9


@dataclass(frozen=True)
class Solver:
    """A `method` for `minimize`, the derivatives that it is given, and its options.

    `method` is one of SciPy's names, or ``"module:function"``. Each entry of `derivatives` is a
    role, or roles joined by ``|`` of which the first that the problem has is given.

    A `supervised` peer has no test for what the suite asks. It runs with its own tests turned
    off, and is stopped, at no cost in time or calls, at the first iterate that passes the suite's.
    """

    method: str
    derivatives: tuple[str, ...]
    options: dict = field(default_factory=dict)
    supervised: bool = False
    differences: str | None = None

    @property
    def is_ours(self):
        return self.method.startswith("scipy_cubic:")

    @property
    def is_galahad(self):
        return self.method.startswith(f"{__package__}.galahad_methods:")

    def with_options(self, **options):
        return replace(self, options=self.options | options)

    def load_method(self):
        module, _, function = self.method.partition(":")
        return getattr(importlib.import_module(module), function) if function else self.method

    def roles_for(self, problem):
        return [
            next(role for role in choices.split("|") if getattr(problem, role) is not None)
            for choices in self.derivatives
        ]


def ours(name, *derivatives, **options):
    return Solver(f"scipy_cubic:{name}", derivatives, options)


def scipy_trust_region(name, second_derivative, gtol, maxiter):
    return Solver(name, ("jac", second_derivative), {"gtol": gtol, "maxiter": maxiter})


def newton_cg(second_derivative, maxiter):
    options = {"xtol": 0.0, "maxiter": maxiter}
    return Solver("Newton-CG", ("jac", second_derivative), options, supervised=True)


def bfgs(gtol, maxiter):
    return Solver("BFGS", ("jac",), {"gtol": gtol, "norm": 2, "maxiter": maxiter})


def differenced_bfgs(scheme, maxiter):
    return Solver("BFGS", (), {"gtol": 1e-10, "maxiter": maxiter}, differences=scheme)


def lbfgsb(maxiter):
    options = {"gtol": 0.0, "ftol": 0.0, "maxiter": maxiter, "maxfun": _UNLIMITED, "maxls": 50}
    return Solver("L-BFGS-B", ("jac",), options, supervised=True)


def slsqp():
    return Solver("SLSQP", ("jac",), {"ftol": 1e-16, "maxiter": 3000}, supervised=True)


def trust_constr(*derivatives, maxiter=_UNLIMITED):
    options = {"gtol": 0.0, "xtol": 1e-16, "barrier_tol": 1e-14, "maxiter": maxiter}
    return Solver("trust-constr", derivatives, options, supervised=True)


def galahad_solvers(gtol, maxiter):
    """TRU and ARC, with their default iterative subproblem solvers and with factorizations."""
    return {
        f"GALAHAD-{package.upper()}{suffix}": Solver(
            f"{__package__}.galahad_methods:{package}",
            ("jac", "hess"),
            {"gtol": gtol, "maxiter": maxiter, "direct": direct},
        )
        for package in ["tru", "arc"]
        for suffix, direct in [("", False), ("-direct", True)]
    }
