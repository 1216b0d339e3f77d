"""Runs a JAX program on CasADi symbols, which gives sparse derivatives and a model for Ipopt."""

import operator
from typing import NamedTuple

import casadi
import jax
import numpy as np
from jax.extend.core import Literal
from jax.flatten_util import ravel_pytree
from scipy import sparse

from .symbolic import Model

_ELEMENTWISE = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
    "square": lambda x: x * x,
    "abs": casadi.fabs,
    **{name: getattr(casadi, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan")},
}
# These only move entries about, so running them on the entries' numbers shows what they do.
_MOVES = """broadcast_in_dim concatenate convert_element_type copy dynamic_slice gather pad rev
dynamic_update_slice reshape scatter select_n slice split squeeze stack tile transpose unstack"""


class Symbols(NamedTuple):
    """An array, as a column of its entries in C order."""

    entries: casadi.SX
    shape: tuple


def translate(problem):
    """Return a sif2jax problem as a `Model`, checked against the original at one point."""
    x0, unravel = ravel_pytree(problem.y0)
    x0, arguments = np.array(x0, float), problem.args

    def values(x):
        rows = [ravel_pytree(each)[0].astype(float) for each in problem.constraint(unravel(x))]
        return problem.objective(unravel(x), arguments).reshape(()), *rows

    x, program = casadi.SX.sym("x", x0.size), jax.make_jaxpr(values)(x0)
    f, equalities, inequalities = map(_column, _run(program, Symbols(x, x0.shape)))
    function = casadi.Function("model", [x], [f, casadi.vertcat(equalities, inequalities)])
    probe = x0 + 0.01 * np.random.default_rng(0).random(x0.size)
    np.testing.assert_allclose(
        casadi.vertcat(*function(probe)).full().ravel(),
        np.hstack(jax.jit(values)(probe)),
        rtol=1e-8,
        atol=1e-8,
    )
    upper = np.repeat([0.0, np.inf], [equalities.numel(), inequalities.numel()])
    sides = problem.bounds or (np.full(x0.size, -np.inf), np.full(x0.size, np.inf))
    bounds = tuple(np.array(ravel_pytree(side)[0], float) for side in sides)
    return Model(function, x0, bounds, (np.zeros(upper.size), upper))


def _run(program, *arguments):
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.constvars + jaxpr.invars, [*program.consts, *arguments], strict=True))

    def read(variable):
        if isinstance(variable, Literal):
            return np.asarray(variable.val, variable.aval.dtype)
        return known[variable]

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation, inputs):
    name, parameters = equation.primitive.name, equation.params
    shape = equation.outvars[0].aval.shape
    if name in ("jit", "pjit", "custom_jvp_call"):
        return _run(parameters.get("jaxpr") or parameters["call_jaxpr"], *inputs)
    if not any(isinstance(each, Symbols) for each in inputs):
        return _bind(equation, inputs)
    if name in _MOVES.split():
        return _moved(equation, inputs)
    if name in _ELEMENTWISE:
        entries = _ELEMENTWISE[name](*(_take(each, _numbers(each), shape) for each in inputs))
    elif name == "integer_pow":
        entries = inputs[0].entries ** parameters["y"]
    elif name == "reduce_sum":
        targets = np.expand_dims(
            np.arange(np.prod(shape, dtype=int)).reshape(shape), parameters["axes"]
        )
        entries = _summed(inputs[0].entries, np.broadcast_to(targets, inputs[0].shape), shape)
    elif name == "scatter-add":
        entries = _scattered(equation, *inputs)
    elif name == "dot_general":
        entries = _product(*inputs, parameters["dimension_numbers"], shape)
    else:
        raise NotImplementedError(name)
    return [Symbols(entries, shape)]


def _bind(equation, inputs):
    results = equation.primitive.bind(*inputs, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _column(value):
    if isinstance(value, Symbols):
        return value.entries
    return casadi.SX(casadi.DM(np.array(value, float).reshape(-1, 1)))


def _numbers(value):
    return np.arange(np.prod(value.shape, dtype=int)).reshape(value.shape)


def _take(value, numbers, shape):
    numbers = np.broadcast_to(numbers, shape).ravel().astype(int).tolist()
    return _column(value)[numbers, 0] if numbers else casadi.SX(0, 1)


def _moved(equation, inputs):
    pool, numbered = casadi.SX(0, 1), []
    for each, variable in zip(inputs, equation.invars, strict=True):
        if variable.aval.dtype.kind == "f":
            each, pool = _numbers(each) + float(pool.numel()), casadi.vertcat(pool, _column(each))
        numbered.append(each)
    return [
        Symbols(_take(Symbols(pool, ()), numbers, numbers.shape), numbers.shape)
        for numbers in _bind(equation, numbered)
    ]


def _summed(terms, targets, shape):
    """Add each of `terms` to the entry that `targets` names."""
    size = (np.prod(shape, dtype=int), targets.size)
    adder = sparse.csc_matrix((np.ones(targets.size), (targets.ravel(), range(targets.size))), size)
    return casadi.densify(casadi.mtimes(casadi.DM(adder), terms))


def _scattered(equation, base, indices, updates):
    def scatter(values):
        return _bind(equation, [np.zeros(base.shape), indices, values])[0]

    # The transpose gathers each update's target, and gives zero for one that is dropped.
    (places,) = jax.vjp(scatter, np.zeros(updates.shape))[1](_numbers(base) + 1.0)
    size = _numbers(base).size
    return _column(base) + _summed(_column(updates), np.array(places, int), [size + 1])[1:]


def _product(left, right, dimensions, shape):
    grids = []
    for value, summed, batch in zip([left, right], *dimensions, strict=True):
        others = [axis for axis in range(len(value.shape)) if axis not in (*summed, *batch)]
        sizes = [
            np.prod([value.shape[a] for a in axes], dtype=int) for axes in (batch, others, summed)
        ]
        grids.append(_numbers(value).transpose(*batch, *others, *summed).reshape(sizes))
    first, second = np.broadcast_arrays(grids[0][:, :, None], grids[1][:, None])
    is_term = np.ones(first.shape, bool)
    for value, numbers in (left, first), (right, second):
        if not isinstance(value, Symbols):
            is_term &= np.ravel(value)[numbers] != 0
    targets = np.flatnonzero(is_term) // first.shape[-1]
    terms = _take(left, first[is_term], targets.shape) * _take(
        right, second[is_term], targets.shape
    )
    return _summed(terms, targets, shape)
