"""Errors for bounds and constraints that a method cannot honour. They are never ignored."""

from collections.abc import Sized
from typing import Any

from .problem import Problem


def has_constraints(constraints: Any) -> bool:
    if isinstance(constraints, Sized) and not isinstance(constraints, dict):
        return len(constraints) > 0
    return constraints is not None


def refuse_constraints(constraints: Any, method: str) -> None:
    if has_constraints(constraints):
        raise ValueError(f"{method} cannot honour constraints; use arc or augmented_lagrangian.")


def refuse_bounds(problem: Problem, method: str) -> None:
    if problem.objective.box is not None:
        raise ValueError(f"{method} cannot honour bounds; use arc or trust_region.")
