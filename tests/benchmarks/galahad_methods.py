"""GALAHAD's TRU and ARC as ``method=`` callables. They can end the process: use a `Worker`."""

import importlib
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

# GALAHAD's own sparse factorization refuses to run without these.
ENVIRONMENT = {"OMP_CANCELLATION": "TRUE", "OMP_PROC_BIND": "TRUE"}


def _minimize(package_name, fun, x0, *, jac, hess, gtol, maxiter, direct, **unused):
    package = importlib.import_module(f"galahad.{package_name}")
    # The pattern must be declared first. That Hessian is then used for GALAHAD's first request.
    first_hessian = hess(x0)
    rows, columns, lower_triangle = _lower_triangle(first_hessian)
    pending = [first_hessian]

    def hessian_values(x):
        return lower_triangle(pending.pop() if pending and np.array_equal(x, x0) else hess(x))

    options = package.initialize() | {
        "maxit": maxiter,
        "stop_g_absolute": gtol,
        "stop_g_relative": 0.0,
    }
    if direct:
        _use_factorizations(options, dense=not sparse.issparse(first_hessian))
    package.load(x0.size, "coordinate", rows.size, rows, columns, None, options)
    x, _ = package.solve(x0.size, rows.size, x0.copy(), fun, jac, hessian_values)
    information = package.information()
    package.terminate()
    status = information["status"]
    return OptimizeResult(x=x, status=status, success=status == 0, nit=information["iter"])


def _use_factorizations(options, dense):
    # In trials, the Euclidean norm took fewer iterations than the default diagonal one, and
    # LAPACK was several times faster on dense Hessians than the default sparse solver.
    options.update(subproblem_direct=True, norm=-1)
    if dense:
        subproblem = options["trs_options" if "trs_options" in options else "rqs_options"]
        subproblem.update(definite_linear_solver="potr ", symmetric_linear_solver="sytr ")


def _lower_triangle(hessian):
    """Its rows and columns, and a function that takes its values from a Hessian of this pattern."""
    if not sparse.issparse(hessian):
        rows, columns = np.tril_indices_from(hessian)
        return rows, columns, lambda matrix: matrix[rows, columns]
    entries = hessian.tocsr().tocoo()
    kept = np.flatnonzero(entries.row >= entries.col)
    rows, columns = entries.row[kept].astype(int), entries.col[kept].astype(int)
    return rows, columns, lambda matrix: matrix.tocsr().data[kept]


tru = partial(_minimize, "tru")
arc = partial(_minimize, "arc")
