"""A function written in JAX.

Each run traces the function once, so that it sees the present values of whatever the function
reads. A function that cannot be traced, because it branches on a value, runs uncompiled. It runs in
JAX's 64-bit mode, unless it fails there or would be another function.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from ..._linalg.convert import real_array
from ..._linalg.vectors import Array
from .model import Differentiable, NotDifferentiableError, Way, flattened, with_arrays

# A function of the data and x.
_Pure = Callable[[Any, Any], Any]

# The compiled programs that were used last, by a hash of their text.
_PROGRAMS: dict[bytes, Callable[..., Any]] = {}
_PROGRAMS_KEPT = 32

# What a trace raises when the function needs the numbers in an array.
_NEEDS_NUMBERS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def _value(function: _Pure, data: Any, x: Any) -> Any:
    return function(data, x)


def _value_and_gradient(function: _Pure, data: Any, x: Any) -> Any:
    value, pull_back = jax.vjp(partial(function, data), x)
    return value, pull_back(jnp.ones_like(value))[0]


def _forward(function: _Pure, data: Any, x: Any, batch: Any) -> Any:
    return jax.vmap(lambda v: jax.jvp(partial(function, data), (x,), (v,))[1])(batch)


def _reverse(function: _Pure, data: Any, x: Any, batch: Any) -> Any:
    value, pull_back = jax.vjp(partial(function, data), x)
    return jax.vmap(pull_back)(batch.astype(value.dtype))[0]


def _product(function: _Pure, data: Any, x: Any, weights: Any, v: Any) -> Any:
    gradient = jax.grad(lambda x: jnp.sum(weights * function(data, x)))
    try:
        return jax.jvp(gradient, (x,), (v,))[1]
    except TypeError:  # Some operations, such as `odeint`, have the reverse mode only.
        return jax.vjp(gradient, x)[1](v)[0]


def _curvature(function: _Pure, data: Any, x: Any, weights: Any, batch: Any) -> Any:
    return jax.vmap(partial(_product, function, data, x, weights))(batch)


class JaxModel(Differentiable):
    library = "JAX"
    pitfalls = (
        "Write it with jax.numpy in place of NumPy, SciPy and math, and without float(), "
        "stop_gradient or while_loop on anything that depends on x."
    )

    _pure: _Pure | None = None
    _data: Any = None
    _operations: dict[Callable[..., Any], Callable[..., Any]]
    _is_double = _is_compiled = _has_left_traces = False

    def close(self) -> None:
        self._pure, self._data, self._operations = None, None, {}
        if self._has_left_traces:
            jax.clear_caches()

    @staticmethod
    def in_double_precision(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            with jax.enable_x64(True):
                return function(*arguments)

        return call

    def _value(self, x: Array) -> Array:
        return np.asarray(self._run(_value, x))

    def _value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, gradient = self._run(_value_and_gradient, x)
        return np.asarray(value), np.asarray(gradient)

    def _forward(self, x: Array, batch: Array) -> Array:
        return self._run_batch(_forward, x, batch=batch)

    def _reverse(self, x: Array, batch: Array) -> Array:
        return self._run_batch(_reverse, x, batch=batch)

    def _curvature(self, x: Array, weights: Array, batch: Array) -> Array:
        if len(batch) == 1:
            return np.asarray(self._run(_product, x, weights, batch[0]))[None]
        return self._run_batch(_curvature, x, weights, batch=batch)

    def _run_batch(self, operation: Callable[..., Any], *arrays: Array, batch: Array) -> Array:
        """Fill the batch up to its full width, since each new shape would be compiled anew."""
        full = np.zeros((self.width, batch.shape[1]))
        full[: len(batch)] = batch
        return np.asarray(self._run(operation, *arrays, full))[: len(batch)]

    def _run(self, operation: Callable[..., Any], *arrays: Array) -> Any:
        with jax.enable_x64(self._is_double):
            if not self._is_compiled:
                return operation(self._pure, self._data, *map(jnp.asarray, arrays))
            if operation not in self._operations:
                self._operations[operation] = self._code(partial(operation, self._pure), *arrays)
            return self._operations[operation](self._data, *arrays)

    def _code(self, function: Callable[..., Any], *arrays: Array) -> Callable[..., Any]:
        """Compile, unless an earlier run gave the compiler the very same program.

        Its text holds all constants and derivative rules, but not what a custom call runs.
        """
        lowered = jax.jit(function, keep_unused=True).lower(self._data, *arrays)
        if self._has_left_traces or "custom_call" in (text := lowered.as_text()):
            return lowered.compile()
        key = hashlib.sha256(text.encode()).digest()
        _PROGRAMS[key] = code = _PROGRAMS.pop(key, None) or lowered.compile()
        for oldest in list(_PROGRAMS)[:-_PROGRAMS_KEPT]:
            _PROGRAMS.pop(oldest, None)
        return code

    def _ways(self) -> Iterator[Way]:
        """A loop or a convolution that holds float32 arrays refuses to mix them with float64."""
        for set_up in self._compile, self._leave_uncompiled:
            for is_double in dict.fromkeys([True, jax.enable_x64.value, False]):
                for args in self._args, with_arrays(self._args, lambda array: array):
                    yield partial(self._try, set_up, is_double, args)

    def _try(self, set_up: Callable[..., None], is_double: bool, args: tuple, x: Array) -> None:
        """Set the model up, and clear JAX's caches if they may be in the way.

        For as long as a trace holds a NumPy array, JAX gives that array the same type in all
        others, even in the other mode. The caches of jitted functions hold such traces.
        """
        self._is_double, self._operations = is_double, {}

        def call(x: Any) -> Any:
            return _flat(self._function(x, *args), self.name)

        try:
            return set_up(call, x)
        except (NotDifferentiableError, *_NEEDS_NUMBERS):
            raise
        except (TypeError, ValueError):  # The error holds the trace too, so it must go first.
            self._pure, self._data, self._operations = None, None, {}
        jax.clear_caches()
        set_up(lambda x: call(x), x)

    def _compile(self, call: Callable[[Any], Any], x: Array) -> None:
        is_switched = self._is_double != jax.enable_x64.value
        with jax.enable_x64(self._is_double):
            trace = jax.make_jaxpr(call)(x)
            # The data are arguments of the code, since large constants are slow to compile.
            self._data = [
                each if isinstance(each, jax.Array) else jnp.array(np.array(each))
                for each in trace.consts
            ]
        jaxpr, inner = trace.jaxpr, list(_inner_traces(trace.jaxpr))
        self._has_left_traces |= is_switched and any(getattr(each, "consts", ()) for each in inner)
        if is_switched and any(
            e.primitive.name == "random_bits" for each in [jaxpr, *inner] for e in each.eqns
        ):
            raise self.failure("its random numbers depend on the precision")
        self._pure = lambda data, x: jax.core.eval_jaxpr(jaxpr, data, x)[0]
        self._is_compiled = True
        self._value(x)

    def _leave_uncompiled(self, call: Callable[[Any], Any], x: Array) -> None:
        self._pure, self._data, self._is_compiled = lambda data, x: call(x), None, False
        if self._is_double != jax.enable_x64.value:
            self._has_left_traces = True
            # Without a trace, only the values can show what the mode has changed.
            own = partial(self._own_value, is_double=not self._is_double)
            self._require_agreement(x, self._value(x).astype(np.float32), own)

    def _own_value(self, x: Array, is_double: bool | None = None) -> Array | None:
        with jax.enable_x64(self._is_double if is_double is None else is_double):
            for argument in x.copy(), jnp.asarray(x):
                with suppress(Exception):
                    return flattened(self._function(argument, *self._args), self.name)
        return None


def _inner_traces(trace: Jaxpr | ClosedJaxpr) -> Iterator[Jaxpr | ClosedJaxpr]:
    for equation in trace.eqns:
        for inner in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield inner
                yield from _inner_traces(inner)


def _flat(value: Any, name: str) -> Any:
    """Return a scalar, an array or a list of those as one vector of floats."""
    if isinstance(value, list | tuple):
        return jnp.concatenate([_flat(each, name) for each in value] or [jnp.zeros(0)])
    if not isinstance(value, jax.Array):
        value = real_array(value, f"The value of {name}")
    return jnp.ravel(value) * 1.0
