"""The user's `fun` and `jac`, with checked values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from .._linalg.convert import as_vector, is_ready, is_single, real_values
from .._linalg.vectors import EPS, Array
from . import checks
from .calls import Caller, Joint, UserFunction
from .options import SCHEMES, Options

SINGLE_EPS = float(np.finfo(np.float32).eps)


class Values(ABC):
    """A function of x, with one value or several.

    Attributes
    ----------
    precision
        The machine epsilon of the arithmetic that it declares, or that it was measured to use.
    rows
        Its places among the constraints' values, or None for an objective.
    scheme, absolute_step, relative_step, pattern
        How the user wants it differenced. `scheme` is None if its derivative is given.
    may_discover
        Whether a `pattern` that the user did not give may be sought.
    may_start_central
        Whether its calls count for so little that forward differences need not come first.
    negligible_entry
        The share of a row's slope that a found pattern may miss without a new search.
    """

    precision = EPS
    rows: slice | None = None
    scheme: str | None = None
    absolute_step: Array | None = None
    relative_step: Array | None = None
    pattern: Any = None
    may_discover = False
    may_start_central = True
    negligible_entry = 0.0

    @abstractmethod
    def at_each(self, points: Iterable[Array]) -> Iterator[Any]:
        """Return the values at independent points."""

    @property
    def limit_sizes(self) -> Array | float:
        """The size of each value's finite limits."""
        return 0.0

    def at_each_complex(self, points: Iterable[Array]) -> Iterator[Any]:
        raise NotImplementedError

    def pooled(self, sizes: Array) -> Array:
        """Return the sizes that count, given one for each value along the last axis."""
        return sizes

    def far_afield(self) -> AbstractContextManager:
        """Return a context for probes so far away that an overflow is no fault of the user's."""
        return nullcontext()

    def note_type(self, value: Any) -> None:
        """Take float32 precision from a value of that type, which saves the calls to measure it."""
        if is_single(value):
            self.precision = SINGLE_EPS

    def difference_with(self, scheme: str, options: Options) -> None:
        self.scheme = scheme
        self.may_discover = options.discover
        self.absolute_step = options.eps
        self.relative_step = options.finite_diff_rel_step


class UserObjective(Values):
    """With `is_joint`, a call of `fun` computes the gradient too, which is free until the next."""

    def __init__(
        self, fun: Any, jac: Any, args: tuple, n: int, caller: Caller, options: Options
    ) -> None:
        checks.function(fun, "fun")
        self.fun = UserFunction(fun, args, caller)
        self.is_joint = jac is True
        self.jac: UserFunction | Joint | None = None
        self._value: Callable[[Array], Any] = self.fun
        self._values = self.fun.each
        if self.is_joint:
            self.jac = joint = Joint(self.fun)
            self._value = joint.value
            self._values = joint.values
        elif callable(jac):
            self.jac = UserFunction(jac, args, caller)
        self._n = n
        self._caller = caller
        if self.jac is None:
            scheme = None if jac is None or jac is False else checks.choice(jac, "jac", SCHEMES)
            self.difference_with(options.jac_scheme or scheme or "2-point", options)

    def value(self, x: Array) -> float:
        return self._scalar(self._value(x))

    def at_each(self, points: Iterable[Array]) -> Iterator[float]:
        if not self.fun.is_parallel:
            return map(self.value, points)
        return map(self._scalar, self._values(((x,) for x in points), self._n))

    def at_each_complex(self, points: Iterable[Array]) -> Iterator[Any]:
        return map(np.ravel, self._values(((x,) for x in points), self._n))

    def far_afield(self) -> AbstractContextManager:
        return self._caller.forgiving()

    def gradient(self, x: Array) -> Array:
        assert self.jac is not None
        return self._vector(self.jac(x))

    def gradients(self, points: Iterable[Array]) -> Iterator[Array]:
        """Return the gradients at independent points, which may be complex."""
        assert self.jac is not None
        for value in self.jac.each(((x,) for x in points), self._n):
            yield np.array(value).ravel() if np.iscomplexobj(value) else self._vector(value)

    def _scalar(self, value: Any) -> float:
        if isinstance(value, float):
            return float(value)
        array = real_values(value, "the value of fun")
        if array.size != 1:
            raise ValueError(f"fun returned shape {array.shape}; it must return a scalar value.")
        self.note_type(value)
        return array.item()

    def _vector(self, value: Any) -> Array:
        if is_ready(value, (self._n,)):
            return value.copy()
        self.note_type(value)
        return as_vector(value, self._n, "the value of jac")
