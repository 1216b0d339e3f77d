"""Errors for bounds and constraints that a method cannot honour. They are never ignored."""

from collections.abc import Collection

from .problem import Problem, read_problem


def refuse_constraints(problem: Problem, method: str) -> None:
    if problem.constraints is not None:
        raise ValueError(f"{method} cannot honour constraints; use arc or augmented_lagrangian.")


def refuse_keep_feasible(problem: Problem, method: str) -> None:
    if problem.kept is not None:
        raise ValueError(
            f"{method} cannot honour keep_feasible=True, since a penalty needs violations; "
            "use arc, trust_region or interior_point."
        )


def read_newton_problem(method: str, arguments: tuple, unused_options: Collection[str]) -> Problem:
    """Read the `arguments` of `read_problem` for a classical form of Newton's method.

    Its theory allows no bounds, no constraints and no estimated Hessian.
    """
    problem = read_problem(*arguments, unused=unused_options, quasi_newton=False)
    refuse_constraints(problem, method)
    if problem.box is not None:
        raise ValueError(f"{method} cannot honour bounds; use arc or trust_region.")
    return problem
