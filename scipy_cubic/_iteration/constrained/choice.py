"""Which kind of step a constrained run starts with, and which it may turn to."""

import math
from dataclasses import dataclass

import numpy as np

from ..._derivatives.lagrangian_hessian import LagrangianHessian
from ..._derivatives.point import Point
from ..._derivatives.program import Program
from ..._derivatives.sampled import DENSE_LIMIT
from ..._linalg.convert import NotFiniteError
from ..._linalg.forms import Explicit
from ..._linalg.vectors import dot
from .scaling import Scaling

# Empirical: a quadratic model that takes more changes of its active rows than this costs SQP more
# than a whole run of interior steps does.
MOST_CHANGES = 60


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


def may_use_interior(program: Program, variant: Variant) -> bool:
    """The penalty methods keep to their rounds, and so do small problems without inequalities."""
    is_apt = variant.is_interior or _has_inequalities(program) or not _is_small(program)
    return is_apt and variant.newton_from == math.inf


def starts_inside(
    program: Program, hessians: LagrangianHessian, scaling: Scaling, start: Point, variant: Variant
) -> bool:
    """Tell whether to prefer interior steps to SQP, whose cost grows with each wrong guess."""
    if not _has_inequalities(program) or program.problem.options.initial_multipliers is not None:
        return False
    if variant.is_interior or program.kept is not None:
        return True
    # On a small problem, active sets are cheap to search, and save calls.
    return not (_is_small(program) or _is_projection(program, hessians, scaling, start))


def _is_small(program: Program) -> bool:
    return program.is_dense and program.constraints.lower.size <= DENSE_LIMIT


def _has_inequalities(program: Program) -> bool:
    constraints, box = program.constraints, program.box
    if (constraints.lower < constraints.upper).any():
        return True
    return (
        box is not None and not (box.is_fixed | (np.isinf(box.lower) & np.isinf(box.upper))).all()
    )


def _is_projection(
    program: Program, hessians: LagrangianHessian, scaling: Scaling, start: Point
) -> bool:
    """Tell whether the rows are linear, and f is a sum of convex parabolas in single variables.

    A few changes of many rows at once then find the active ones.
    """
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
