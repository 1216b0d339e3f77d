"""Run the chosen solvers on the chosen problems of a suite."""

import functools

import numpy as np
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

from tests.problems import Problem

from .galahad_methods import ENVIRONMENT
from .isolation import Worker, WorkerError
from .trial import Record, Rules, run_trial

_LOADING_SECONDS = 120
_GRACE_SECONDS = 1
_WARM_UP = Problem("warm-up", np.array([-1.2, 1.0]), rosen, rosen_der, rosen_hess, rosen_hess_prod)


def run_suite(suite, loaders, solvers, repeats=1):
    """Yield the records of each problem in turn. Of repeated runs, the fastest is kept."""
    with Worker(ENVIRONMENT) as galahad_worker:

        def run(name, load, label, solver):
            trial = (load, label, solver, suite.rules)
            if suite.rules.measures_memory:
                # A process's peak never falls, so each run needs a new one.
                with Worker() as worker:
                    return _run_in(worker, name, *trial)
            if solver.is_galahad:
                return _run_in(galahad_worker, name, *trial)
            _prepare(*trial)
            return _run_prepared(*trial)

        def fastest(*arguments):
            runs = [run(*arguments)]
            while len(runs) < repeats and runs[0].solved:
                runs.append(run(*arguments))
            return min(runs, key=_unsolved_then_time)

        for name, load in loaders.items():
            records = [fastest(name, load, *entry) for entry in solvers.items()]
            for record in records:
                record.problem = name
            if suite.judge_together:
                suite.judge_together(_load(load), records)
            yield records


def _unsolved_then_time(record):
    return not record.solved, record.time


def _run_in(worker, name, load, label, solver, rules):
    trial = (load, label, solver, rules)
    worker.call(_prepare, *trial, timeout=_LOADING_SECONDS)
    # Supervision stops the run's clock, but not this one.
    seconds = rules.seconds * (3 if solver.supervised else 1) + _GRACE_SECONDS
    try:
        record = worker.call(_run_prepared, *trial, timeout=seconds)
    except WorkerError as error:
        record = Record(name, label, solver.is_ours, message=str(error))
    if record.ending != "returned":
        # Compiled code that was interrupted may have kept its state.
        worker.close()
    return record


_warm_methods = set()


def _prepare(load, label, solver, rules):
    """Load the problem, and keep a method's lazy imports out of its first timed run."""
    _load(load)
    if solver.method not in _warm_methods | {"Ipopt"}:
        _warm_methods.add(solver.method)
        run_trial(_WARM_UP, label, solver, Rules(rules.seconds))


def _run_prepared(load, label, solver, rules):
    return run_trial(_load(load), label, solver, rules)


@functools.lru_cache(maxsize=1)
def _load(loader):
    return loader()
