"""Why steps cease, and the status codes. Codes 0 to 3 and 99 are those of SciPy's trust regions."""

from enum import Enum, auto

SUCCESS = 0
LIMIT = 1
NO_PROGRESS = 2
LINEAR_ALGEBRA = 3
UNBOUNDED = 4
INFEASIBLE = 5
BAD_START = 6
CALLBACK = 99


class Halt(Enum):
    """Why the steps have paused or ceased."""

    # The stage could go on, once `review` has had a look.
    SMALL_GRADIENT = auto()  # The residuals meet gtol, or are exactly zero.
    SHORT_STEP = auto()  # The next step is below xtol, or would gain less than ftol.
    IDLE = auto()  # The last steps gained nothing, or the next one is within the errors.
    MISMATCH = auto()  # The change of f over a short step disagrees with the gradients.
    SLOW = auto()  # The steps gain so slowly that a kink or a wrong scale may be the cause.
    # The stage cannot go on, and `review` looks for the reason.
    STALLED = auto()  # No step was accepted, or too many in a row gained nothing.
    SINGULAR = auto()
    DIVERGES = auto()
    CYCLES = auto()
    LEAVES_DOMAIN = auto()
    # The stage makes way for another stage.
    FINISHED = auto()  # A penalty round, or the limited-memory stage, has done its part.
    HANDOVER = auto()  # Constrained steps have failed, or may not go on.
    ESCAPED = auto()  # `review` has found a lower point, as beside a saddle point.
    RAN_AWAY = auto()  # x or f has grown so far that the problem may be unbounded.
    BLOCKED = auto()  # The limits stop interior steps, or a wall or a kink stops wide stencils.
    FEASIBLE = auto()  # Restoration has reached its goal.
    LEAST_VIOLATION = auto()  # It has reached an infeasible local minimizer of the violation.
    # No stage can go on.
    BAD_START = auto()
    NOT_FINITE = auto()
    BREAKDOWN = auto()
    MAXITER = auto()
    MAXFUN = auto()
    MAXTIME = auto()
    CALLBACK = auto()


# The steps still gain after these, though perhaps slowly.
PAUSES = Halt.MISMATCH, Halt.SLOW
HANDOVERS = frozenset(
    {
        Halt.FINISHED,
        Halt.HANDOVER,
        Halt.ESCAPED,
        Halt.RAN_AWAY,
        Halt.BLOCKED,
        Halt.FEASIBLE,
        Halt.LEAST_VIOLATION,
    }
)


class Interruption(Exception):
    """Halts a run from any depth. `detail` names what was at fault.

    It names the `owner` whose run it halts, so that a nested run lets an outer one's pass.
    """

    def __init__(self, owner: object, halt: Halt, detail: str = "") -> None:
        super().__init__(halt, detail)
        self.owner = owner
        self.halt = halt
        self.detail = detail
