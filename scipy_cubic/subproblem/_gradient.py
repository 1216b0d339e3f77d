"""The first-order solvers: the Cauchy point, and proximal gradient descent from it.

The quadratic takes a gradient step and the term is kept exact, so a radius is a projection.
"""

from functools import cached_property

from .._linalg.vectors import EPS, Array, dot
from ._certificate import Candidate
from ._models.subspace import Subspace
from ._quadratic import Quadratic
from ._regularizers import Regularizer
from ._solver import (
    DEFAULT_TOL,
    ApproximateSolver,
    Iterations,
    Outcome,
    Status,
    refuse_preconditioner,
)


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


class Gradient(ApproximateSolver):
    def __init__(self, problem: Quadratic) -> None:
        super().__init__(problem)
        refuse_preconditioner(problem, "gradient")

    @property
    def default_maxiter(self) -> int:
        return 10_000

    def minimize(self, term: Regularizer, tol: float | None, maxiter: int | None) -> Outcome:
        problem = self.problem
        metric = self.problem.metric
        point = problem.best_of(term, line(problem, metric.solve(problem.g)))
        s = point.step.s
        multiplier = point.step.multiplier
        product = point.residual - problem.g - multiplier * metric.dot(s)
        # An estimate of the curvature, whose reciprocal is the step length.
        stiffness = problem.g_norm / point.step.norm if point.step.norm else 1.0
        iterations = Iterations(maxiter or self.default_maxiter)
        while Candidate(point).relative_residual(problem.g_norm) > (tol or DEFAULT_TOL):
            if not iterations.take():
                return Outcome(Candidate(point), Status.MAXITER, iterations.count)
            target = stiffness * s - metric.solve(product + problem.g)
            trial, multiplier = self._proximal(term, target, stiffness)
            move = trial - s
            length = metric.norm(move)
            if not length > EPS * point.step.norm:
                return Outcome(Candidate(point), Status.STALLED, iterations.count)
            change = problem.hessian.dot(move)
            curvature = dot(move, change) / length / length
            if curvature < 1.9 * stiffness:  # Below 2, the objective is sure to fall.
                s = trial
                product = product + change
                point = problem.point(term, s, multiplier, product)
            stiffness = max(curvature, stiffness / 2)
        return Outcome(Candidate(point), Status.SOLVED, iterations.count)

    def _proximal(self, term: Regularizer, target: Array, stiffness: float) -> tuple[Array, float]:
        """Return the s and λ with ``(stiffness + λ) s = target`` that suit the term."""
        size = self.problem.metric.norm(target)
        multiplier = term._intersect(0.0, stiffness / size, 1 / size) if size else 0.0
        return target / (stiffness + multiplier), multiplier
