"""Sequences of nearby problems, with and without `warm_start`. Running this writes the table."""

import warnings
from time import perf_counter

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize
from scipy.special import expit

from scipy_cubic import arc

from .report import publish
from .table import Table

_QUICK = {"ftol": 1e-8, "check_curvature": False}


def cart(solve, horizon):
    """Model-predictive control of a cart with drag and a limited force. No derivatives."""

    def advanced(state, force):
        place, speed = state
        return place + 0.2 * speed, speed + 0.2 * (force - 0.5 * speed * abs(speed))

    def cost(plan, state):
        total = 0.0
        for force in plan:
            state = advanced(state, force)
            total += state[0] ** 2 + 0.3 * state[1] ** 2 + 0.05 * force**2
        return total

    state, plan = (3.0, 0.0), np.zeros(horizon)
    for _ in range(20):
        plan = solve(cost, plan, args=(state,), bounds=[(-1, 1)] * horizon)
        state, plan = advanced(state, plan[0]), np.append(plan[1:], plan[-1])


def bootstrap(solve, n):
    """A logistic regression on correlated features, refitted to resampled data. With a gradient."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(40 * n, n)).cumsum(axis=1) / np.sqrt(n)
    labels = rng.random(40 * n) < expit(features @ rng.normal(size=n) / np.sqrt(n))

    def loss(w, counts):
        return counts @ (np.logaddexp(0, features @ w) - labels * (features @ w))

    def gradient(w, counts):
        return counts * (expit(features @ w) - labels) @ features

    w = np.zeros(n)
    for _ in range(20):
        w = solve(loss, w, args=(rng.poisson(size=40 * n),), jac=gradient)


def frontier(solve, n):
    """The best return for a growing limit on the risk. With gradients."""
    rng = np.random.default_rng(0)
    factors, returns = rng.normal(size=(n, 3)), rng.uniform(0.5, 1.5, n)
    risks = factors @ factors.T + np.diag(rng.uniform(1, 3, n))
    budget = NonlinearConstraint(np.sum, 1, 1, np.ones_like)
    w = np.full(n, 1 / n)
    for limit in np.linspace(4, 8, 20) / n:
        risk = NonlinearConstraint(lambda w: w @ risks @ w, -np.inf, limit, lambda w: 2 * risks @ w)
        given = {"jac": lambda w: -returns, "bounds": [(0, 1)] * n, "constraints": [budget, risk]}
        w = solve(lambda w: -returns @ w, w, **given)


def row(loop, n):
    """All solvers get the same problems and starts, which follow the warm run's answers."""
    totals, last, gaps = np.zeros((3, 2)), None, []

    def solve(fun, x0, **given):
        nonlocal last
        ways = (
            ("SLSQP", {"ftol": 1e-8, "maxiter": 1000}),
            (arc, _QUICK),
            (arc, _QUICK | {"warm_start": last}),
        )
        results = []
        for total, (method, options) in zip(totals, ways, strict=True):
            start = perf_counter()
            results.append(last := minimize(fun, x0, method=method, options=options, **given))
            total += last.nfev + last.njev * ("jac" in given), perf_counter() - start
        gap = (last.fun - results[0].fun) / max(1.0, abs(last.fun))
        gaps.append(not last.success or gap > 1e-6)
        return last.x

    loop(solve, n)
    (cold_calls, cold_time), (calls, time) = (totals[1:] / totals[0]).tolist()
    return {
        "loop": loop.__name__,
        "n": n,
        "SLSQP's calls": int(totals[0, 0]),
        "cold calls": cold_calls,
        "warm calls": calls,
        "cold time": cold_time,
        "warm time": time,
        "failed or higher": sum(gaps),
    }


def main():
    warnings.simplefilter("ignore")
    sizes = {cart: (6, 60), bootstrap: (8, 80), frontier: (10, 100)}
    rows = [row(loop, n) for loop in sizes for n in sizes[loop]]
    publish("loops", [Table("Totals of 20 solves, over SLSQP's", rows)])


if __name__ == "__main__":
    main()
