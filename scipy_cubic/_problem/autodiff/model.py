"""What the adapter asks of a library: values, and batches of products with the derivatives.

A library can follow a function only after a change, such as to its precision or to the types of
its arguments. A model tries the *ways* that it knows, the mildest first, and keeps the first one
whose values are those of the user's own function.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._linalg.convert import NoHessianError, is_single, real_array
from ..._linalg.vectors import Array, generic_direction
from ..box import Box

# Empirical: the most vectors in one batch, and the most entries. The library holds each of the
# function's intermediate arrays once for every vector.
_WIDEST_BATCH = 16
_BATCH_ENTRIES = 2**20
# The relative difference that rounding may explain, in float64 and in float32. It is generous,
# since a changed function differs in its first digits.
_ROUNDING = {False: 1e-5, True: 1e-3}

Way = Callable[[Array], None]


class NotDifferentiableError(TypeError):
    """The library cannot follow one of the user's functions."""


class Differentiable(ABC):
    """One of the user's functions c, with its values flattened to a vector.

    All arguments and results are NumPy arrays. A batch has one vector in each row. Values are
    float32 if the function computes in that precision. A first derivative that the library does
    not implement raises NotImplementedError, and a second one that fails raises NoHessianError.

    Attributes
    ----------
    name
        What messages call the function.
    width
        The most vectors that a batch may have.
    """

    library: str
    # The usual reasons why the library cannot follow a function.
    pitfalls: str

    def __init__(
        self, function: Callable[..., Any], args: tuple, name: str, n: int, box: Box | None
    ) -> None:
        self._function, self._args, self._box = function, args, box
        self.name = name
        self.width = max(min(n, _WIDEST_BATCH, _BATCH_ENTRIES // n), 1)
        self._is_chosen = self._is_plain = False
        # Why the function has values and no derivatives, if that is so.
        self._obstacle: Exception | None = None
        self._first_size = 0.0

    def value(self, x: Array) -> Array:
        self._choose(x)
        return (
            flattened(self._function(x.copy(), *self._args), self.name)
            if self._is_plain
            else self._value(x)
        )

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """Return c, and the gradient of its sum."""
        with self._differentiating(x):
            return self._value_and_gradient(x)

    def forward(self, x: Array, batch: Array) -> Array:
        """Return ``J @ v`` for each v, where J is the Jacobian."""
        with self._differentiating(x):
            return self._forward(x, batch)

    def reverse(self, x: Array, batch: Array) -> Array:
        """Return ``w @ J`` for each w."""
        with self._differentiating(x):
            return self._reverse(x, batch)

    def curvature(self, x: Array, weights: Array, batch: Array) -> Array:
        """Return ``H @ v`` for each v, where H is the Hessian of ``weights @ c``."""
        try:
            with self._differentiating(x):
                products = self._curvature(x, weights, batch)
        except (NotDifferentiableError, NotImplementedError) as error:
            raise NoHessianError(self.name) from error
        if np.isnan(products).any():
            raise NoHessianError(self.name)
        return products

    def has_forward(self, x: Array) -> bool:
        """Tell whether `forward` works. An operation with a hand-written derivative may lack it."""
        try:
            self.forward(x, np.ones((1, x.size)))
        except (NotDifferentiableError, NotImplementedError):
            return False
        return True

    def verify(self, x: Array) -> None:
        """Raise an error unless the values at `x` are those of the user's own function."""
        if self._is_chosen and not self._is_plain:
            self._require_agreement(x, self._value(x), self._own_value)

    def close(self) -> None:
        """Leave the library as it was found."""
        return

    @staticmethod
    def in_double_precision(function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a derivative that the user gave, such that the library does not round in it."""
        return function

    def failure(self, reason: str) -> NotDifferentiableError:
        return NotDifferentiableError(
            f"{self.library} cannot differentiate {self.name}: {reason}. {self.pitfalls} Or give "
            "its jac."
        )

    @abstractmethod
    def _ways(self) -> Iterator[Way]:
        """Yield functions that each set the model up at the first x, or raise an error."""

    @abstractmethod
    def _own_value(self, x: Array) -> Array | None:
        """Return the value of the user's function as it is, if there is such a call to compare."""

    @abstractmethod
    def _value(self, x: Array) -> Array: ...

    @abstractmethod
    def _value_and_gradient(self, x: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def _forward(self, x: Array, batch: Array) -> Array: ...

    @abstractmethod
    def _reverse(self, x: Array, batch: Array) -> Array: ...

    @abstractmethod
    def _curvature(self, x: Array, weights: Array, batch: Array) -> Array: ...

    def _choose(self, x: Array) -> None:
        """If no way works, the function is called as it is. That raises any error of its own."""
        if self._is_chosen:
            return
        self._is_chosen = True
        for way in self._ways():
            try:
                way(x)
                self.verify(x)
            except Exception as error:
                self._obstacle = self._obstacle or error
            else:
                self._obstacle = None
                return
        self._is_plain = True

    def _require_agreement(
        self, x: Array, ours: Array, own_at: Callable[[Array], Array | None]
    ) -> None:
        if (own := own_at(x)) is None:
            return
        share = _ROUNDING[np.float32 in (own.dtype, ours.dtype)]
        self._first_size = self._first_size or np.abs(own).max(initial=0.0, where=np.isfinite(own))
        slack: Any = share * self._first_size
        for is_last in False, True:
            if own.shape == ours.shape and np.allclose(ours, own, share, slack, equal_nan=True):
                return
            # A value may be a small difference of large terms, or have noise of its own.
            beside = x + share * np.abs(x) * generic_direction(x.size)
            if (
                not is_last
                and (other := own_at(self._box.clip(beside) if self._box else beside)) is not None
            ):
                slack = slack + np.abs(other - own).max(initial=0.0) * 10
        raise self.failure(
            f"it gives {ours[:3]} where the function itself gives {own[:3]}. The function may "
            "depend on the types of x or of its args, or on a state that changes"
        )

    @contextmanager
    def _differentiating(self, x: Array) -> Iterator[None]:
        """Name the function in an error that the library raises for one of its derivatives."""
        self._choose(x)
        try:
            if self._obstacle is not None:
                raise self._obstacle
            yield
        except (NotDifferentiableError, NotImplementedError):
            raise
        except (TypeError, ValueError, LookupError, RuntimeError, AttributeError) as error:
            # If the value alone fails too, the error is the user's own, and is raised as it is.
            self.value(x)
            raise self.failure(f"it raised the {type(error).__name__} above") from error


def flattened(value: Any, name: str) -> Array:
    """Return a scalar, an array or a list of those as one vector, which stays float32 if it is."""
    if isinstance(value, list | tuple):
        return np.concatenate([flattened(each, name) for each in value] or [np.zeros(0)])
    array = real_array(value, f"The value of {name}").ravel()
    return array.astype(np.float32) if is_single(value) else array


def with_arrays(value: Any, convert: Callable[[Array], Any]) -> Any:
    """Convert each array or pandas object in `value`, also within dicts, lists and tuples."""
    if type(value) is dict:
        return {key: with_arrays(each, convert) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(with_arrays(each, convert) for each in value)
    array = value.to_numpy() if hasattr(value, "to_numpy") else value
    return (
        convert(array) if isinstance(array, np.ndarray) and array.dtype.kind in "biufc" else value
    )
