"""Benchmarks of scipy-cubic beside SciPy and GALAHAD. They need the ``bench`` extra.

::

    python -m tests.benchmarks --help                  # lists the suites
    python -m tests.benchmarks small                   # our methods and the main peers
    python -m tests.benchmarks small --solvers all     # every peer
    python -m tests.benchmarks small --solvers arc --problems BEALE,BOX3 --option power=4 --verbose
    python -m tests.benchmarks all                     # every suite with every peer
    python -m tests.benchmarks report                  # tables and profiles in docs/benchmarks

Calls are counted and timed by wrappers, and answers are checked outside the solvers. "Own time"
is the time outside the user's functions. A "false success" is ``success=True`` at a point that
fails the check. The "floor" is the time in the user's functions plus one factorization for each
Hessian. Records are saved in ``results/``.

To use the problems from Python, see `tests.benchmarks.cutest` and `tests.problems`.
"""
