"""What the driver asks of a stage. It only moves: it returns the next point, or why it has none."""

import math
from abc import ABC, abstractmethod
from enum import Enum
from typing import NamedTuple

from .._derivatives.point import Point
from .._problem.status import Halt
from .progress import Progress


class Kind(Enum):
    """The kinds of stage, by which `plan` says what follows what."""

    LBFGS = "limited-memory BFGS steps"
    SMOOTH = "steps on a smooth model"
    NONSMOOTH = "BFGS steps across kinks"
    FILTERING = "steps on wide stencils"
    SQP = "SQP steps"
    INTERIOR = "interior steps"
    PENALTY = "a penalty round"
    RESTORATION = "restoration"


class HaltAt(NamedTuple):
    """A halt with a better `point` to rest at, such as the same x with new multipliers."""

    halt: Halt
    point: Point


Outcome = Point | Halt | HaltAt


class Stage(ABC):
    """One way to get from a point to the next. It reads the run's state, and never writes it.

    Attributes
    ----------
    origin
        The point that it starts from.
    label
        Its name in the result's ``method``, if it has one there.
    weight
        Its own parameter, for the history: a weight, a radius or a step length.
    leaves_saddles
        Whether its method goes on from a saddle point, or reports it.
    may_move
        Without it, the stage only has its first point judged.
    """

    kind: Kind
    origin: Point
    label = ""
    weight = math.nan
    leaves_saddles = may_move = True
    progress: Progress

    @abstractmethod
    def advance(self, point: Point) -> Outcome:
        """Return the next point, with finite derivatives, or say why not."""

    def observe(self, old: Point, new: Point) -> Halt | None:
        """Learn from an accepted step, and halt if `review` should look at the new point."""
        return None

    def restart(self, *, is_recalibrated: bool) -> None:
        """Forget what was learnt from steps whose derivatives have since been improved."""
        return

    def sharpen_hessian(self, point: Point) -> bool:
        """Replace a Hessian that is only an estimate, or a wrong one. Return whether it was."""
        return False

    def escape(self, point: Point) -> Point | None:
        """Return a step of its own from a saddle point, if its theory demands one."""
        return None

    def polished(self, point: Point) -> Point:
        """Return the point to report for a success at `point`."""
        return point
