"""What certifying may spend on the Hessian, in proportion to what the run has cost."""

from .._derivatives.sampled import ALWAYS_AFFORDABLE
from .run import Run

# Empirical: the values that even the shortest run without `jac` may spend. They pay for the whole
# Hessian of a problem with up to 24 variables.
_LEAST_VALUES = 1200


def affordable_products(run: Run) -> int:
    """Return how many products with the Hessian one check may take: half the run's cost, or a few.

    A product costs one call of `jac` or `hessp`, or else a difference gradient of 2n values.
    """
    objective, hessp = run.problem.objective, run.problem.hessp
    if objective.jac is not None:
        return ALWAYS_AFFORDABLE + (objective.jac.calls + (hessp.calls if hessp else 0)) // 2
    return max(max(objective.fun.calls // 2, _LEAST_VALUES) // (2 * run.objective.n), 3)
