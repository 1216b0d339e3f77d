"""Calls of the user's functions: counted, limited, guarded, and in parallel where asked for."""

import contextvars
import inspect
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._linalg.vectors import Array
from . import checks
from .options import Options
from .status import Halt, Interruption
from .workers import Batch, Processes, Stopped, Task

# The most numbers in the points of one batch for the workers, to cap memory.
_BATCH_ENTRIES = 2**24
_ERRORS_ARE_IN_CONTEXT = np.lib.NumpyVersion(np.__version__) >= "2.0.0"
# Takes x and a function that makes the whole state, which only some callbacks want. It raises
# `Interruption` if the user asks for that.
Callback = Callable[[Array, Callable[[], OptimizeResult]], None]

# From Python 3.14, a signature evaluates the annotations unless it is told not to.
_UNEVALUATED: dict[str, Any] = {}
if sys.version_info >= (3, 14):
    from annotationlib import Format

    _UNEVALUATED = {"annotation_format": Format.FORWARDREF}


def _with_present_error_state() -> Callable[..., Any]:
    """Return a function that calls others under NumPy's floating-point settings of this moment."""
    if _ERRORS_ARE_IN_CONTEXT:
        return contextvars.copy_context().run  # A twentieth of the cost of `errstate`.
    settings: dict[str, Any] = dict(np.geterr())

    def call(function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        with np.errstate(**settings):
            return function(*args, **keywords)

    return call


class Caller:
    """What the user's functions in one run share: the clock, the limits and the workers."""

    def __init__(self, options: Options) -> None:
        self.maxfun = options.maxfun
        self.is_timed = options.maxtime < math.inf
        self._deadline = time.perf_counter() + options.maxtime
        # The run silences floating-point warnings for its own arithmetic only.
        self.as_user = _with_present_error_state()
        self._workers = options.workers
        self.is_parallel = callable(self._workers) or self._workers not in (None, 1)
        self.tasks: list[Task] = []
        is_count = self.is_parallel and not callable(self._workers)
        self._processes = Processes(self._workers, self.tasks) if is_count else None
        self.is_running = False

    def check_time(self) -> None:
        if time.perf_counter() > self._deadline:
            raise Interruption(self, Halt.MAXTIME)

    @contextmanager
    def forgiving(self) -> Iterator[None]:
        """Call the user's functions without floating-point warnings.

        An ArithmeticError, such as an overflow, silently ends the block.
        """
        usual = self.as_user
        self.as_user = lambda function, *args: function(*args)
        try:
            with suppress(ArithmeticError):
                yield
        finally:
            self.as_user = usual

    def map(self, task: Task, batch: Batch, seconds: float) -> list[Any]:
        """Return the values from the workers, or only the first ones if the workers fail.

        `seconds` is about the time of one call.
        """
        if self._processes is not None:
            return self.as_user(self._processes.map, task, batch, seconds, self._deadline)
        return self.as_user(lambda: list(self._workers(task, batch)))

    def __enter__(self) -> None:
        self.is_running = True

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._processes is not None:
            self._processes.close()
        if isinstance(error, Stopped) and error.args[1:] == (self,):
            raise error.args[0] from None


class UserFunction:
    """One of the user's functions, with its `args` bound. It is given copies of the arrays."""

    def __init__(
        self, function: Callable[..., Any], args: tuple, caller: Caller, *, is_limited: bool = True
    ) -> None:
        self.calls = 0
        self.is_parallel = caller.is_parallel
        self._function = function
        self._args = args
        self._caller = caller
        self._limit = caller.maxfun if is_limited else math.inf
        if self.is_parallel:
            self._task = Task(function, args)
            self._seconds = 0.0
            self._function = partial(self._timed, function)
            caller.tasks.append(self._task)

    def __call__(self, x: Array, *vectors: Array) -> Any:
        """Call the function with a copy of `x`. It gets the `vectors` as they are, to keep."""
        if self.calls >= self._limit or self._caller.is_timed:
            self._check_limits()
        self.calls += 1
        try:
            if vectors or self._args:
                return self._caller.as_user(self._function, x.copy(), *vectors, *self._args)
            return self._caller.as_user(self._function, x.copy())  # Unpacking nothing is slow.
        except StopIteration as error:
            if self._caller.is_running:
                raise Stopped(error, self._caller) from None
            raise

    def each(self, arguments: Iterable[tuple[Array, ...]], n: int) -> Iterator[Any]:
        """Call the function at many independent arguments of length `n`, lazily and in order."""
        if not self.is_parallel:
            yield from (self(*each) for each in arguments)
            return
        arguments = iter(arguments)
        # The first call is made here and timed, to know when a worker counts as stuck.
        if not self.calls:
            yield from (self(*each) for each in islice(arguments, 1))
        while True:
            size = min(max(_BATCH_ENTRIES // n, 16), max(self._limit - self.calls, 1))
            if not (batch := list(islice(arguments, int(size)))):
                return
            self._check_limits()
            try:
                values = self._caller.map(self._task, batch, self._seconds)
            except Stopped as stop:
                raise Stopped(stop.args[0], self._caller) from None
            self.calls += len(values)
            yield from values
            yield from (self(*each) for each in batch[len(values) :])

    def _timed(self, function: Callable[..., Any], *arguments: Any) -> Any:
        start = time.perf_counter()
        value = function(*arguments)
        self._seconds = max(time.perf_counter() - start, self._seconds / 2)
        return value

    def _check_limits(self) -> None:
        self._caller.check_time()
        if self.calls >= self._limit:
            raise Interruption(self._caller, Halt.MAXFUN)


class Joint:
    """A `function` that returns the value and the gradient. `calls` counts the gradients used."""

    def __init__(self, function: UserFunction) -> None:
        self.function = function
        self.calls = 0
        self._x: Array | None = None

    def value(self, x: Array) -> Any:
        self._x = None
        value, self._gradient = _as_pair(self.function(x))
        self._x = x.copy()
        return value

    def values(self, arguments: Iterable[tuple[Array, ...]], n: int) -> Iterator[Any]:
        for pair in self.function.each(arguments, n):
            self._x = None  # The user's buffer has been written to.
            yield _as_pair(pair)[0]

    def __call__(self, x: Array) -> Any:
        """Return the gradient, which is free at the point of the last value."""
        if self._x is None or np.count_nonzero(x != self._x):
            self.value(x)
        self.calls += 1
        return self._gradient

    def each(self, arguments: Iterable[tuple[Array, ...]], n: int) -> Iterator[Any]:
        for pair in self.function.each(arguments, n):
            self._x = None
            self.calls = self.calls + 1
            yield _as_pair(pair)[1]


def _as_pair(returned: Any) -> tuple[Any, Any]:
    try:
        return returned[0], returned[1]
    except (TypeError, IndexError):
        raise ValueError(
            f"fun returned a {type(returned).__name__}; with jac=True, the value and the gradient "
            "are needed."
        ) from None


def read_callback(callback: Any, caller: Caller) -> Callback | None:
    if callback is None:
        return None
    checks.function(callback, "callback")
    try:
        parameters = inspect.signature(callback, **_UNEVALUATED).parameters
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        parameters = inspect.Signature().parameters
    required = [
        each
        for each in parameters.values()
        if each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD
    ]

    def call(x: Array, state: Callable[[], OptimizeResult]) -> None:
        try:
            if set(parameters) == {"intermediate_result"}:
                caller.as_user(callback, intermediate_result=state())
            elif len(required) != 2:
                caller.as_user(callback, x.copy())
            elif caller.as_user(callback, x.copy(), state()):  # trust-constr's form
                raise StopIteration
        except StopIteration:
            raise Interruption(caller, Halt.CALLBACK) from None

    return call
