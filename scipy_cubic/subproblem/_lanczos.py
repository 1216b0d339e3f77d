"""Two Lanczos runs: one from g for the step, and one from a random start for the hard case.

The first is the method of Gould, Lucidi, Roma and Toint (1999). Alone, it never sees an
eigenvector to which g is orthogonal. The second run's Ritz value is a floor for the multiplier,
its Ritz vector completes the step, and its bound on the eigenvalues is the certificate.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._linalg.lanczos import Lanczos
from .._linalg.vectors import EPS, Array, norm
from ._certificate import Candidate, by_spectrum, gap_bound
from ._preconditioned import preconditioned_candidates
from ._probe import Probe, batch
from ._problem import EXACT, Problem
from ._regularizers import Regularizer
from ._secular import Tridiagonal
from ._solver import GlobalSolver, Iterations

# Closer to the pole than this fraction of ‖H‖, rounding errors in the step lie along the lowest
# eigenvectors, which are then needed to remove them.
_NEAR_POLE = 1e-4


class _Projection(NamedTuple):
    """The solution on the two bases, as the recurrences predict it."""

    coordinates: Array
    multiplier: float
    norm: float
    fun: float
    # The parts of the residual that come from each run.
    krylov_error: float
    probe_error: float


class TwoLanczos(GlobalSolver):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._krylov = Lanczos(problem.hessian.dot, problem.g, problem.metric)

    @property
    def default_maxiter(self) -> int:
        return 40 * self.problem.g.size + 1000

    @cached_property
    def _probe(self) -> Probe:
        return Probe(self.problem, 1)

    def candidates(
        self, term: Regularizer, tol: float, iterations: Iterations
    ) -> Iterator[Candidate]:
        if self.problem.preconditioner is not None:
            yield from preconditioned_candidates(self.problem, term, tol, iterations)
            if iterations.left <= 0:
                return
        if not self._krylov.size:
            self._krylov.advance(1)
        goal, multiplier = 0.9 * tol, 0.0
        while True:
            projection = self._project(term, multiplier)
            multiplier = projection.multiplier
            run = self._run_to_advance(term, projection, goal) if iterations.left > 0 else None
            if run is not None:
                lanczos = run.lanczos if isinstance(run, Probe) else run
                size = lanczos.size
                run.advance(int(min(batch(size), iterations.left)))
                iterations.count += lanczos.size - size
                continue
            yield self._candidate(term, projection)
            # The recurrences promised more than the true residual shows, so ask them for more.
            goal = min(goal, 1e-4) / 100
            if goal < self.problem.hessian.precision / 100 or iterations.left <= 0:
                return

    def _project(self, term: Regularizer, guess: float) -> _Projection:
        krylov, floor = self._krylov, max(-self._probe.spectrum.estimate, 0.0)
        y, length, multiplier, slope, error = np.zeros(0), 0.0, 0.0, 0.0, 0.0
        if krylov.size:
            system = self._tridiagonal()
            y, length, multiplier, _ = system.minimize(term, EXACT, guess)
            if multiplier < floor and (solution := system.at(floor, 0.0)):
                y, length, _ = solution
            slope, error = krylov.start_norm * float(y[0]), krylov.off_diagonal[-1] * float(y[-1])
        filling = 0.0
        if multiplier < floor:
            multiplier, target = floor, term.norm_at(floor)
            filling = math.sqrt(max(target - length, 0.0)) * math.sqrt(target + length)
            length = target
        length = min(length, term.radius)
        fun = (slope - multiplier * length * length) / 2 + term.value(length)
        return _Projection(y, multiplier, length, fun, abs(error), filling * self._probe.residual)

    def _tridiagonal(self) -> Tridiagonal:
        krylov = self._krylov
        couplings = np.array(krylov.off_diagonal[:-1])
        return Tridiagonal(np.array(krylov.diagonal), couplings, krylov.start_norm)

    def _run_to_advance(
        self, term: Regularizer, projection: _Projection, goal: float
    ) -> Lanczos | Probe | None:
        """Return the run that keeps the prediction from `goal`, or None if neither can help."""
        krylov, probe = self._krylov, self._probe
        _, multiplier, length, fun, krylov_error, probe_error = projection
        size = krylov.start_norm + multiplier * length

        def is_enough(residual: float, lowest: float, share: float = 1.0) -> bool:
            gap = gap_bound(term, length, multiplier, residual, lowest)
            return residual <= share * goal * size and gap <= -share * goal * fun

        if is_enough(math.hypot(krylov_error, probe_error), probe.spectrum.bound):
            return None
        if krylov.exhausted or krylov_error <= EPS * size:
            is_probe_done = probe.is_sharp or is_enough(probe_error, probe.spectrum.bound, 0.4)
            return None if is_probe_done else probe
        if probe.is_sharp or is_enough(probe_error, probe.spectrum.bound, 0.4):
            return krylov
        # The probe leads, since a floor that is too low sends the other run after a wrong point.
        is_krylov_done = is_enough(krylov_error, probe.spectrum.estimate, 0.6)
        return probe if is_krylov_done or probe.lanczos.size < 2 * krylov.size else krylov

    def _candidate(self, term: Regularizer, projection: _Projection) -> Candidate:
        krylov, probe = self._krylov, self._probe
        near = _NEAR_POLE * probe.lanczos.scale - projection.multiplier
        vectors = [probe.vector()] if probe.spectrum.estimate < min(near, 0.0) else []
        if krylov.size:
            value, coordinates = krylov.lowest_ritz_pair()
            share = abs(float(coordinates @ projection.coordinates))
            if value < near and share > _NEAR_POLE * norm(projection.coordinates):
                vectors.append(krylov.expand(coordinates))
            vectors.append(krylov.expand(projection.coordinates))
        return by_spectrum(term, self.problem.best_in(term, vectors), probe.spectrum)
