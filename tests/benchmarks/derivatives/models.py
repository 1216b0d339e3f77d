"""Models in JAX or PyTorch: the time to come within 1e-8 of the lowest value that anyone finds."""

import importlib
import math
from contextlib import nullcontext, suppress
from time import perf_counter

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from scipy_cubic import arc

from . import black_box
from .problems import MODELS, PROGRAMS

_ACCURACY, _SECONDS, _REPEATS = 1e-8, 1.5, 3
_SCIPY = {
    "L-BFGS-B": {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6},
    "BFGS": {"gtol": 0, "maxiter": 10**6},
    "trust-ncg": {"gtol": 1e-12, "maxiter": 10**6},
}
_LARGEST_DENSE = 200


class _Ended(Exception):
    pass


def _namespace(library):
    return importlib.import_module("jax.numpy" if library == "jax" else library)


def _double_precision(library):
    return importlib.import_module("jax").enable_x64(True) if library == "jax" else nullcontext()


def _reach(solve, level):
    """Return the fastest time at which ``solve(see)`` shows a value at `level`, or infinity."""

    def see(value):
        if value <= level:
            times.append(perf_counter() - start)
        if value <= level or perf_counter() > start + _SECONDS:
            raise _Ended

    times = []
    while len(times) < _REPEATS and sum(times) < _SECONDS:
        count, start = len(times), perf_counter()
        with suppress(_Ended):
            solve(see)
        if len(times) == count:
            break
    return min(times, default=math.inf)


def _derivatives(library, loss):
    """Return the value with its gradient, and Hessian products, as a SciPy user writes them."""
    if library == "jax":
        import jax

        both = jax.jit(jax.value_and_grad(loss))
        product = jax.jit(lambda x, v: jax.jvp(jax.grad(loss), (x,), (v,))[1])
        return lambda x: tuple(map(np.asarray, both(x))), lambda x, v: np.asarray(product(x, v))
    import torch

    def both(x):
        value = loss(x := torch.tensor(x, requires_grad=True))
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    def product(x, v):
        return torch.autograd.functional.vhp(loss, torch.tensor(x), torch.tensor(v))[1].numpy()

    return both, product


def _scipy_times(both, product, x0, level):
    def solver(method):
        def solve(see):
            def fun(x):
                value, gradient = both(x)
                see(value)
                return value, gradient

            hessp = product if method == "trust-ncg" else None
            minimize(fun, x0, jac=True, hessp=hessp, method=method, options=_SCIPY[method])

        return solve

    product(x0, x0)
    methods = [each for each in _SCIPY if each != "BFGS" or x0.size <= _LARGEST_DENSE]
    return {method: _reach(solver(method), level) for method in methods}


def _torch_time(loss, x0, level):
    import torch

    def solver(memory):
        def solve(see):
            x = torch.tensor(x0, requires_grad=True)
            optimizer = torch.optim.LBFGS(
                [x],
                max_iter=10**6,
                tolerance_grad=0,
                tolerance_change=0,
                history_size=memory,
                line_search_fn="strong_wolfe",
            )

            def closure():
                optimizer.zero_grad()
                (value := loss(x)).backward()
                see(value.item())
                return value

            optimizer.step(closure)

        return solve

    return min(_reach(solver(memory), level) for memory in (10, 100))


def _optimistix_time(loss, x0, level):
    """Its compiled loop cannot be watched, so it gets the loosest tolerance that is enough."""
    import jax
    import optimistix

    best, first = math.inf, math.inf
    for kind in [optimistix.LBFGS, *[optimistix.BFGS] * (x0.size <= _LARGEST_DENSE)]:

        @jax.jit
        def solve(x, tolerance, kind=kind):
            solver = kind(rtol=tolerance, atol=tolerance)
            found = optimistix.minimise(
                lambda x, _: loss(x), solver, x, max_steps=20_000, throw=False
            )
            return loss(found.value)

        def timed(tolerance, solve=solve):
            start = perf_counter()
            return float(solve(x0, tolerance)), perf_counter() - start

        compilation = timed(1.0)[1]
        for tolerance in np.logspace(-2, -12, 21).tolist():
            value, seconds = timed(tolerance)
            if value <= level:
                seconds = min(seconds, *(timed(tolerance)[1] for _ in range(_REPEATS - 1)))
                best, first = min((best, first), (seconds, compilation + seconds))
            if value <= level or seconds > _SECONDS / 2:
                break
    return best, first


def compare(library, name):
    with _double_precision(library):
        loss, x0 = MODELS[name](_namespace(library))

        def ours(see=None):
            watch = see and (lambda intermediate_result: see(intermediate_result.fun))
            start = perf_counter()
            result = minimize(loss, x0, method=arc, callback=watch, options={"autodiff": library})
            return perf_counter() - start, result

        first, result = ours()
        both, product = _derivatives(library, loss)
        other = minimize(both, x0, jac=True, method="L-BFGS-B").fun
        lowest = min(float(both(result.x)[0]), other)
        level = lowest + _ACCURACY * abs(lowest)
        row = {"problem": name, "n": x0.size, "arc": _reach(ours, level)}
        row |= {"arc, whole": ours()[0], "arc, compiling": first if library == "jax" else None}
        scipy = _scipy_times(both, product, x0, level)
        method = min(scipy, key=scipy.get)
        row |= {"SciPy": scipy[method], "SciPy's best": method}
        if library == "jax":
            peer, row["Optimistix, compiling"] = _optimistix_time(loss, x0, level)
            row["Optimistix"] = peer
        else:
            peer = row["torch.optim.LBFGS"] = _torch_time(loss, x0, level)
    is_solved = result.success and row["arc"] < math.inf
    row["ratio"] = row["arc"] / min(peer, scipy[method], _SECONDS) if is_solved else None
    return {key: None if value == math.inf else value for key, value in row.items()}


def solve_program(library, name):
    """Neither Optimistix nor torch.optim takes constraints, so the black box stands beside it."""
    program, plain = PROGRAMS[name](_namespace(library)), PROGRAMS[name](np)

    def loss(x, weights, target):
        return weights @ (x - target) ** 2

    row = {"problem": name, "n": program.x0.size}
    start = perf_counter()
    result = minimize(
        loss,
        program.x0,
        args=(program.weights, program.target),
        bounds=Bounds(*program.bounds),
        constraints=NonlinearConstraint(program.rows, *program.limits),
        method=arc,
        options={"autodiff": library},
    )
    row["with autodiff"] = perf_counter() - start
    row["as a black box"], x, _ = black_box.run(plain, arc, {})
    is_low = result.fun <= black_box.objective(plain, x) * (1 + 1e-5)
    return row | {
        "solved": bool(result.success and is_low and black_box.is_feasible(plain, result.x))
    }
