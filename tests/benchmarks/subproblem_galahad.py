"""GALAHAD's Lanczos solvers, GLRT and GLTR, by reverse communication."""

import math

import numpy as np

_PRODUCT, _RESTARTS = 3, (4, 5)


def solve(H, g, term):
    """Solve for a `Power`, or return None if GALAHAD is not installed.

    GALAHAD has no solver for a power with a ball. GLRT's answer stands if it is inside the ball.
    Otherwise the constraint is active, and GLTR solves on the sphere.
    """
    try:
        from galahad import glrt, gltr
    except ImportError:
        return None
    # In version 5.5.3 the step comes back unusable, so the reported objective is compared.
    report, products = _run(glrt, H, g, term.p, term.sigma)
    fun = report["obj_regularized"]
    if term.radius < math.inf and report["xpo_norm"] > term.radius:
        report, more = _run(gltr, H, g, term.radius)
        fun, products = report["obj"] + term.value(term.radius), products + more
    return {
        "fun": fun,
        "success": report["status"] == 0,
        "nit": report["iter"],
        "nmatvec": products,
    }


def _run(package, H, g, *parameters):
    package.load_options(package.initialize())
    status, residual, vector, products = 1, g.copy(), np.zeros(g.size), 0
    while status > 0:
        status, _, residual, vector = package.solve_problem(
            status, g.size, *parameters, residual, vector
        )
        if status == _PRODUCT:
            vector, products = H @ vector, products + 1
        elif status in _RESTARTS:
            residual = g.copy()
    report = package.information()
    package.terminate()
    return report, products
