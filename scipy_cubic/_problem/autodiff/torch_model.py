"""A function written in PyTorch.

The function runs once at each point, as ordinary Python, so it may branch on values. All its
derivatives there come from the graph of that call. With g(w) = w @ J from one backward pass, the
derivative of g in x is the Hessian of w @ c, and its derivative in w gives products J @ v.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice, product
from typing import Any

import numpy as np
import torch

from ..._linalg.convert import real_array
from ..._linalg.vectors import Array, generic_direction
from .model import Differentiable, Way, flattened, with_arrays

# The most choices of types for the integer arrays in `args` that are tried.
_MOST_CHOICES = 64


@contextmanager
def _recording() -> Iterator[None]:
    """Record a graph, even if the user has called `minimize` under ``no_grad`` or its like."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


class TorchModel(Differentiable):
    library = "PyTorch"
    pitfalls = (
        "Write it with torch in place of NumPy, SciPy and math, with torch.stack in place of "
        "torch.tensor, and without float(), item(), detach() or no_grad() on anything that "
        "depends on x."
    )

    _dtype = torch.float64
    _has_graph = _can_batch = True
    _is_converted = False
    # Why the function cannot run with a graph, if it cannot.
    _cause: Exception | None = None
    _x: Array | None = None
    _pulled: tuple[Array, torch.Tensor, torch.Tensor] | None = None

    def has_forward(self, x: Array) -> bool:
        """A hand-written backward pass may drop its graph, and `forward` then misses its terms."""
        if not super().has_forward(x):
            return False
        v = generic_direction(x.size)
        w = generic_direction(self.value(x).size, 1)
        ahead = w * self.forward(x, v[None])[0]
        back = v * self.reverse(x, w[None])[0]
        rounding = 1e3 * np.finfo(self.value(x).dtype).eps * np.abs(back).sum()
        return bool(abs(ahead.sum() - back.sum()) <= rounding)

    def _value(self, x: Array) -> Array:
        self._move_to(x)
        value = _to_numpy(self._output)
        return value.astype(np.float32) if self._dtype is torch.float32 else value

    def _value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value = self._value(x)
        return value, self._reverse(x, np.ones((1, value.size)))[0]

    def _forward(self, x: Array, batch: Array) -> Array:
        weights, gradient = self._pull_back(x, np.ones(self._value(x).size))
        return self._backward(gradient, weights, batch)

    def _reverse(self, x: Array, batch: Array) -> Array:
        self._move_to(x)
        return self._backward(self._output, self._input, batch)

    def _curvature(self, x: Array, weights: Array, batch: Array) -> Array:
        return self._backward(self._pull_back(x, weights)[1], self._input, batch)

    def _ways(self) -> Iterator[Way]:
        """PyTorch cannot mix NumPy arrays with tensors, nor float32 with float64 in a product.

        It also divides integers in float32, so they become floats unless the function needs them.
        """
        arrays: list[Array] = []
        with_arrays(self._args, arrays.append)
        count = sum(each.dtype.kind in "iu" for each in arrays)
        self._is_converted = bool(arrays)
        for dtype, has_graph in (
            (torch.float64, True),
            (torch.float32, True),
            (torch.float64, False),
        ):
            for is_deep in dict.fromkeys([False, self._is_converted]):
                for as_floats in islice(product((True, False), repeat=count), _MOST_CHOICES):
                    yield partial(self._try, dtype, has_graph, is_deep, iter(as_floats))

    def _try(
        self,
        dtype: torch.dtype,
        has_graph: bool,
        is_deep: bool,
        as_floats: Iterator[bool],
        x: Array,
    ) -> None:
        def tensor(array: Array) -> torch.Tensor:
            if np.ma.is_masked(array):
                raise self.failure(
                    "a masked array in args would lose its mask, so compress it first"
                )
            is_float = array.dtype.kind in "iu" and next(as_floats)
            return torch.from_numpy(np.array(array, float if is_float else None))

        with _recording():
            self._tensors = [
                with_arrays(each, tensor) if is_deep or isinstance(each, np.ndarray) else each
                for each in self._args
            ]
        self._dtype, self._has_graph, self._x = dtype, has_graph, None
        self._cause = None if has_graph else self._obstacle
        # Some functions refuse a precision only in their backward pass.
        with suppress(NotImplementedError):
            (self._value_and_gradient if has_graph else self._value)(x)

    def _own_value(self, x: Array) -> Array | None:
        """If no argument was converted, the model's call is the user's own."""
        if self._is_converted:
            with suppress(Exception):
                return flattened(self._function(x.copy(), *self._args), self.name)
        return None

    def _move_to(self, x: Array) -> None:
        if self._x is not None and np.array_equal(x, self._x):
            return
        self._x = self._pulled = None
        with _recording():
            self._input = torch.tensor(x, dtype=self._dtype, requires_grad=self._has_graph)
            # The function may write to a clone, but not to the graph's leaf.
            self._output = _flat(self._function(self._input.clone(), *self._tensors), self.name)
        self._x = x.copy()

    @_recording()
    def _pull_back(self, x: Array, weights: Array) -> tuple[torch.Tensor, torch.Tensor]:
        """Return w and ``w @ J``, with a graph that leads to both x and w."""
        self._move_to(x)
        if self._pulled is None or not np.array_equal(weights, self._pulled[0]):
            w = torch.tensor(weights).to(self._output).requires_grad_()
            gradient = None
            if self._output.requires_grad:
                (gradient,) = torch.autograd.grad(
                    self._output, self._input, w, create_graph=True, allow_unused=True
                )
            self._pulled = weights.copy(), w, torch.zeros(x.size) if gradient is None else gradient
        return self._pulled[1:]

    @_recording()
    def _backward(self, output: torch.Tensor, leaf: torch.Tensor, batch: Array) -> Array:
        """Return each vector of the batch times the derivative of `output` in `leaf`."""
        if self._cause is not None:
            raise self._cause
        if not output.requires_grad:
            return np.zeros((len(batch), leaf.numel()))

        def one(vector: torch.Tensor) -> torch.Tensor:
            (found,) = torch.autograd.grad(
                output, leaf, vector, retain_graph=True, allow_unused=True
            )
            return torch.zeros_like(leaf) if found is None else found

        vectors = torch.tensor(batch).to(output)
        if len(batch) == 1:
            return _to_numpy(one(vectors[0]))[None]
        if self._can_batch:
            try:
                return _to_numpy(torch.vmap(one)(vectors))
            except RuntimeError:  # Some operations, such as sparse ones, have no batched form.
                self._can_batch = False
        return np.array([_to_numpy(one(vector)) for vector in vectors])


def _flat(value: Any, name: str) -> torch.Tensor:
    """Return a scalar, a tensor or a list of those as one vector of floats."""
    if isinstance(value, list | tuple):
        return torch.cat([_flat(each, name) for each in value] or [torch.zeros(0)])
    if not (isinstance(value, torch.Tensor) and value.is_floating_point()):
        value = torch.tensor(real_array(value, f"The value of {name}"))
    return value.reshape(-1)


def _to_numpy(tensor: torch.Tensor) -> Array:
    return tensor.numpy(force=True)
