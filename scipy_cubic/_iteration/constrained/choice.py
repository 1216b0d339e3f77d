"""Which kind of step a constrained run starts with."""

import math
from dataclasses import dataclass

import numpy as np

from ..._derivatives.program import Program
from ..._derivatives.sampled import DENSE_LIMIT
from ..._linalg.convert import NotFiniteError
from ..._linalg.forms import Explicit
from ..._linalg.vectors import dot
from .workspace import Workspace

# Empirical: up to this many variables and rows, a search for the active limits is quick.
_FEW_LIMITS = 60


@dataclass(frozen=True)
class Variant:
    """Which method runs.

    Attributes
    ----------
    has_multipliers
        The merit function is the augmented Lagrangian, and not the quadratic penalty.
    newton_from
        The scaled KKT error from which on SQP steps are taken.
    is_interior
        It takes interior steps whatever the problem's size.
    """

    has_multipliers: bool = True
    newton_from: float = math.inf
    is_interior: bool = False


def starts_inside(shared: Workspace, variant: Variant) -> bool:
    """Tell whether interior steps are likely to cost less than SQP's.

    SQP takes fewer steps, but a factorization for each change of the active limits. An interior
    step takes one factorization, however many limits there are.
    """
    program, m = shared.program, shared.program.constraints.lower.size
    if program.problem.options.initial_multipliers is not None or not _has_inequalities(program):
        return False
    if variant.is_interior or program.kept is not None:
        return True
    if shared.hessians.has_estimates and not shared.scaling.has_linear_objective:
        # Quasi-Newton steps are many, so they cost calls. Their active limits change little.
        return m > DENSE_LIMIT or not (program.is_dense or program.has_dense_rows)
    return program.n + m > _FEW_LIMITS and not _is_projection(shared)


def _has_inequalities(program: Program) -> bool:
    limits = [each for each in (program.constraints, program.box) if each is not None]
    return any(
        ((each.lower < each.upper) & (np.isfinite(each.lower) | np.isfinite(each.upper))).any()
        for each in limits
    )


def _is_projection(shared: Workspace) -> bool:
    """Tell whether the rows are linear, and f is a sum of convex parabolas in single variables.

    A few changes of many rows at once then find the active ones.
    """
    program, hessians, scaling = shared.program, shared.hessians, shared.scaling
    start = shared.run.state.point
    try:
        hessian = hessians.at(start)
    except NotFiniteError:
        return False
    if not isinstance(hessian, Explicit) or hessians.has_estimates or not scaling.has_linear_rows:
        return False
    diagonal, s = hessian.matrix.diagonal(), scaling.probe.x - start.x
    if not ((diagonal > 0).all() and np.array_equal(hessian.dot(s), diagonal * s)):
        return False
    bend = dot(s, diagonal * s) / 2
    misfit = scaling.probe.f - start.f - dot(start.g, s) - bend
    return abs(misfit) <= program.precision**0.5 * bend + program.objective.noise(start.f)
