from .._iteration.control import Radius, Weight
from .._iteration.loop import solve
from .._iteration.regularized import RegularizedSteps
from .._problem.problem import read_problem


def arc(
    fun,
    x0,
    args=(),
    jac=None,
    hess=None,
    hessp=None,
    bounds=None,
    constraints=(),
    callback=None,
    **options,
):
    problem = read_problem(fun, x0, args, jac, hess, hessp, bounds, callback, options)
    return solve(problem, lambda run: RegularizedSteps(run, Weight(run.options, 3.0, None)))


def trust_region(
    fun,
    x0,
    args=(),
    jac=None,
    hess=None,
    hessp=None,
    bounds=None,
    constraints=(),
    callback=None,
    **options,
):
    problem = read_problem(fun, x0, args, jac, hess, hessp, bounds, callback, options)
    return solve(problem, lambda run: RegularizedSteps(run, Radius(run.options)))
