"""Errors for bounds and constraints that a method cannot honour. They are never ignored."""

from collections.abc import Collection, Sized
from typing import Any

from .problem import Problem, read_problem


def refuse_constraints(constraints: Any, method: str) -> None:
    is_list = isinstance(constraints, Sized) and not isinstance(constraints, dict)
    if len(constraints) if is_list else constraints is not None:
        raise ValueError(f"{method} cannot honour constraints; use arc or augmented_lagrangian.")


def read_newton_problem(
    method: str, arguments: tuple, constraints: Any, unused_options: Collection[str]
) -> Problem:
    """Read the `arguments` of `read_problem` for a classical form of Newton's method.

    Its theory allows no bounds, no constraints and no estimated Hessian.
    """
    refuse_constraints(constraints, method)
    problem = read_problem(*arguments, unused=unused_options, quasi_newton=False)
    if problem.objective.box is not None:
        raise ValueError(f"{method} cannot honour bounds; use arc or trust_region.")
    return problem
