"""The minimizer along the steepest descent direction of the metric."""

from functools import cached_property

from .._linalg.vectors import Array
from ._certificate import Candidate
from ._models.subspace import Subspace
from ._quadratic import Quadratic
from ._regularizers import Regularizer
from ._solver import ApproximateSolver, Outcome, Status, refuse_preconditioner


def line(problem: Quadratic, direction: Array) -> Subspace:
    """Return the subspace of one direction, on which every term costs no further product."""
    subspace = Subspace(problem.hessian, problem.g, problem.metric)
    subspace.add(direction / (problem.g_norm or 1.0))
    return subspace


class Cauchy(ApproximateSolver):
    def __init__(self, problem: Quadratic) -> None:
        super().__init__(problem)
        refuse_preconditioner(problem, "cauchy")

    @cached_property
    def _line(self) -> Subspace:
        return line(self.problem, self.problem.metric.solve(self.problem.g))

    def minimize(self, term: Regularizer, tol: float | None, maxiter: int | None) -> Outcome:
        return Outcome(Candidate(self.problem.best_of(term, self._line)), Status.SOLVED, 1)
