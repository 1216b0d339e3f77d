"""Calls of the user's functions: counted, limited, guarded, and in parallel where asked for."""

import contextvars
import copy
import math
import multiprocessing
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

import numpy as np

from .._linalg.threads import usable_cores
from .._linalg.vectors import Array
from .options import Options
from .status import Halt, Interruption

_BATCH_ENTRIES = 2**24
_ERRORS_ARE_IN_CONTEXT = np.lib.NumpyVersion(np.__version__) >= "2.0.0"


def _with_present_error_state() -> Callable[..., Any]:
    """Return a function that calls others under NumPy's floating-point settings of this moment."""
    if _ERRORS_ARE_IN_CONTEXT:
        return contextvars.copy_context().run  # A twentieth of the cost of `errstate`.
    settings: dict[str, Any] = dict(np.geterr())

    def call(function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        with np.errstate(**settings):
            return function(*args, **keywords)

    return call


class _Carried(Exception):
    """Carries a user's StopIteration past the iterators that would take it for their own end."""


class Caller:
    """What the user's functions in one run share: the clock, the limits and the workers."""

    def __init__(self, options: Options) -> None:
        self.maxfun, self.is_timed = options.maxfun, options.maxtime < math.inf
        self._deadline = time.perf_counter() + options.maxtime
        # The run silences floating-point warnings for its own arithmetic only.
        self.as_user = _with_present_error_state()
        self._workers = options.workers
        self.is_parallel = callable(self._workers) or self._workers not in (None, 1)
        self._pool: Any = None
        self.is_running = False

    def check_time(self) -> None:
        if time.perf_counter() > self._deadline:
            raise Interruption(self, Halt.MAXTIME)

    @contextmanager
    def forgiving(self) -> Iterator[None]:
        """Call the user's functions without floating-point warnings, up to any overflow."""
        usual, self.as_user = self.as_user, lambda function, *args: function(*args)
        try:
            with suppress(ArithmeticError):
                yield
        finally:
            self.as_user = usual

    def map(self, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        if callable(self._workers):
            return self.as_user(lambda: list(self._workers(function, items)))
        if self._pool is None:
            self._pool = multiprocessing.Pool(
                usable_cores() if self._workers < 0 else self._workers
            )
        return self._pool.map(function, items)

    def __enter__(self) -> None:
        self.is_running = True

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close()
        if isinstance(error, _Carried) and error.args == (self,) and error.__cause__:
            raise error.__cause__ from None

    def close(self) -> None:
        if self._pool is not None:
            self._pool.terminate()
            self._pool.join()
            self._pool = None


class UserFunction:
    """One of the user's functions, with its `args` bound. It is given copies of the arrays."""

    def __init__(
        self, function: Callable[..., Any], args: tuple, caller: Caller, *, is_limited: bool = True
    ) -> None:
        self.calls, self.is_parallel = 0, caller.is_parallel
        self._function, self._args, self._caller = function, args, caller
        self._limit = caller.maxfun if is_limited else math.inf

    def __call__(self, x: Array, *vectors: Array) -> Any:
        """Call the function. `x` is copied here; `vectors` must be the caller's to give away."""
        if self.calls >= self._limit or self._caller.is_timed:
            self._check_limits()
        self.calls += 1
        try:
            if vectors or self._args:
                return self._caller.as_user(self._function, x.copy(), *vectors, *self._args)
            return self._caller.as_user(self._function, x.copy())  # Unpacking nothing is slow.
        except StopIteration as error:
            if self._caller.is_running:
                raise _Carried(self._caller) from error
            raise

    def each(self, arguments: Iterable[tuple[Array, ...]], n: int) -> Iterator[Any]:
        """Call the function at many independent arguments of length `n`, lazily and in order."""
        if not self.is_parallel:
            yield from (self(*each) for each in arguments)
            return
        arguments = iter(arguments)
        while True:
            size = min(max(_BATCH_ENTRIES // n, 16), max(self._limit - self.calls, 1))
            if not (batch := list(islice(arguments, int(size)))):
                return
            self._check_limits()
            self.calls += len(batch)
            yield from self._caller.map(_Task(self._function, self._args), batch)

    def _check_limits(self) -> None:
        self._caller.check_time()
        if self.calls >= self._limit:
            raise Interruption(self._caller, Halt.MAXFUN)


class _Task:
    """A call that can be pickled, and that shares nothing with the ones running beside it."""

    def __init__(self, function: Callable[..., Any], args: tuple) -> None:
        self._function, self._args = function, args

    def __call__(self, arguments: tuple[Array, ...]) -> Any:
        function = self._function
        # For jac=True, `minimize` passes a method of a one-point cache, which threads would share.
        if type(cache := getattr(function, "__self__", None)).__name__ == "MemoizeJac":
            function = getattr(copy.copy(cache), function.__name__)
        # The function may return the same buffer every time.
        return copy.copy(function(*(array.copy() for array in arguments), *self._args))
