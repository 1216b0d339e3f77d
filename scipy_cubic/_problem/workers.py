"""Maps the user's functions over a batch of arguments, by the user's `map` or in processes."""

import copy
import multiprocessing
import pickle
import sys
import time
from collections.abc import Callable
from typing import Any

from .._linalg.threads import usable_cores
from .._linalg.vectors import Array
from . import checks

# A forked process inherits the functions with all that they use, and does not run the script again.
_CAN_FORK = sys.platform == "linux"
# A process counts as stuck after these seconds, and this multiple of the time that its calls took
# here. A new interpreter must first do its imports.
_GRACE, _SLOWDOWN = 2.0 if _CAN_FORK else 60.0, 20.0
_CHUNKS_PER_PROCESS = 4

Batch = list[tuple[Array, ...]]


class Stopped(Exception):
    """Carries a user's StopIteration past the iterators that would take it for their own end."""


class Task:
    """A call that can be pickled, and that shares nothing with the ones running beside it."""

    def __init__(self, function: Callable[..., Any], args: tuple) -> None:
        self._function, self._args = function, args

    def __call__(self, arguments: tuple[Array, ...]) -> Any:
        try:
            value = self._function(*(array.copy() for array in arguments), *self._args)
        except StopIteration as error:
            raise Stopped(error) from None
        # The function may return the same buffers every time.
        return tuple(map(copy.copy, value)) if isinstance(value, tuple | list) else copy.copy(value)


# Filled in the worker processes only.
_inherited: list[Task] = []


def _inherit(tasks: list[Task]) -> None:
    _inherited[:] = tasks


def _run(job: tuple[Task | int, Batch]) -> list[Any]:
    task, chunk = job
    return list(map(_inherited[task] if isinstance(task, int) else task, chunk))


class Processes:
    """A pool that starts at its first use, and is given up if it stops answering.

    A fork copies the locks that other threads hold, and nothing in the copy ever releases them.
    """

    def __init__(self, count: int, tasks: list[Task]) -> None:
        self._count, self._tasks = usable_cores() if count < 0 else count, tasks
        self._pool: Any = None
        self._is_given_up = False

    def map(self, task: Task, batch: Batch, seconds: float, deadline: float) -> list[Any]:
        """Return as many of the first values as can be had. A call takes about `seconds`."""
        values: list[Any] = []
        if not (self._is_given_up or _CAN_FORK or _can_pickle(task)):
            self._give_up("A function cannot be pickled, which processes need on this system.")
        if self._is_given_up:
            return values
        if self._pool is None:
            context: Any = multiprocessing.get_context("fork" if _CAN_FORK else None)
            self._pool = context.Pool(self._count, _inherit, [self._tasks * _CAN_FORK])
        size = -(-len(batch) // (_CHUNKS_PER_PROCESS * self._count))
        name = self._tasks.index(task) if _CAN_FORK else task
        chunks = self._pool.imap(
            _run, [(name, batch[i : i + size]) for i in range(0, len(batch), size)]
        )
        patience = _GRACE + _SLOWDOWN * size * seconds
        try:
            while len(values) < len(batch):
                values += chunks.next(max(min(patience, deadline - time.perf_counter()), 0.0))
        except multiprocessing.TimeoutError:
            if time.perf_counter() < deadline:
                self._give_up(
                    "The worker processes do not answer, as happens when they are forked from a "
                    "program with threads, such as JAX's."
                )
        return values

    def close(self) -> None:
        if self._pool is not None:
            self._pool.terminate()
            self._pool.join()
            self._pool = None

    def _give_up(self, reason: str) -> None:
        self.close()
        self._is_given_up = True
        checks.warn(
            f"{reason} The run goes on without workers. Give workers the map of a pool that suits "
            "the program, such as loky's or a ThreadPoolExecutor's."
        )


def _can_pickle(task: Task) -> bool:
    try:
        pickle.dumps(task)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
