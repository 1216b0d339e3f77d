"""Maps the user's functions over a batch of arguments, by the user's `map` or in processes.

Pickle alone does not do: it cannot name a class that is defined inside a function, and it calls
``__init__`` with the exception's `args`, which are often not what that method takes.
"""

import copy
import multiprocessing
import pickle
import signal
import sys
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

from .._linalg.threads import usable_cores
from .._linalg.vectors import Array
from . import checks

# A forked process inherits the functions with all that they use, and does not run the script again.
_CAN_FORK = sys.platform == "linux"
# A process counts as stuck after `_GRACE` seconds plus `_SLOWDOWN` times as long as its calls would
# take in this process. Without a fork, a new interpreter must first do its imports.
_GRACE = 2.0 if _CAN_FORK else 60.0
_SLOWDOWN = 20.0
_CHUNKS_PER_PROCESS = 4

Batch = list[tuple[Array, ...]]


class RemoteError:
    """The parts of an exception, in a form that can always be pickled."""

    def __init__(self, error: BaseException) -> None:
        kind = type(error)
        self._name = _name(kind)
        self._address = id(kind)
        self._message = _message(error)
        self._traceback = "".join(traceback.format_exception(error))
        self._parts = b""
        with suppress(Exception):
            arguments = _builtin_base(kind).__reduce__(error)[1]
            self._parts = pickle.dumps((arguments, vars(error)))

    def raise_if_rebuilt(self) -> None:
        """Raise a copy, or return if no true one can be made in this process."""
        try:
            error = self._rebuilt()
        except Exception:
            return
        if _message(error) == self._message:
            raise error from RuntimeError(f"In a worker process:\n{self._traceback}")

    def _rebuilt(self) -> BaseException:
        namesakes = {each for each in _subclasses(BaseException) if _name(each) == self._name}
        # Each call of a function that defines a class makes a new one. A fork keeps its address.
        (kind,) = {each for each in namesakes if id(each) == self._address} or namesakes
        arguments, attributes = pickle.loads(self._parts)
        base = _builtin_base(kind)
        error = base.__new__(kind, *arguments)
        base.__init__(error, *arguments)
        vars(error).update(attributes)
        return error


def _name(kind: type) -> tuple[str, str]:
    # A new interpreter imports the user's script under another name.
    return kind.__module__.replace("__mp_main__", "__main__"), kind.__qualname__


def _message(error: BaseException) -> str:
    """Return ``str(error)``, or Python's usual placeholder if that fails."""
    return str(traceback.TracebackException(type(error), error, None))


def _builtin_base(kind: type[BaseException]) -> type[BaseException]:
    bases = (each for each in kind.__mro__ if issubclass(each, BaseException))
    return next(each for each in bases if each.__module__ == "builtins")


def _subclasses(kind: type[BaseException]) -> Iterator[type[BaseException]]:
    yield kind
    for each in kind.__subclasses__():
        yield from _subclasses(each)


class Stopped(Exception):
    """Carries a user's StopIteration past the iterators that would take it for their own end."""


class Task:
    """A call that can be pickled, and that shares nothing with the ones running beside it."""

    def __init__(self, function: Callable[..., Any], args: tuple) -> None:
        self._function = function
        self._args = args

    def __call__(self, arguments: tuple[Array, ...]) -> Any:
        try:
            value = self._function(*(array.copy() for array in arguments), *self._args)
        except StopIteration as error:
            raise Stopped(error) from None
        # The function may return the same buffers every time.
        return tuple(map(copy.copy, value)) if isinstance(value, tuple | list) else copy.copy(value)


def _serve(connection: Any, tasks: list[Task], parents_ends: list[Any]) -> None:
    """Answer each chunk with its values or its exception, until the parent is gone."""
    # The program's handlers are meant for its own process, which also sees to an interrupt.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # This process is a daemon so that it ends with its parent. Its function may still start others.
    multiprocessing.current_process().daemon = False
    # While a forked copy of the parent's end is open, nothing shows that the parent has died.
    for end in parents_ends:
        end.close()
    while True:
        try:
            task, chunk = connection.recv()
        except EOFError:
            return
        try:
            connection.send(list(map(tasks[task] if isinstance(task, int) else task, chunk)))
        except BaseException as error:
            connection.send(RemoteError(error))


class Processes:
    """Processes that start at their first use, and are given up if they stop answering.

    A fork copies the locks that other threads hold, and nothing in the copy ever releases them.
    `multiprocessing.Pool` is not used, because it ends its processes by a signal that they can
    ignore, and waits for ever for a process that has died or an answer that it cannot unpickle.
    """

    def __init__(self, count: int, tasks: list[Task]) -> None:
        self._count = usable_cores() if count < 0 else count
        self._tasks = tasks
        # Each process, by the connection to it.
        self._processes: dict[Any, Any] = {}
        self._is_given_up = False

    def map(self, task: Task, batch: Batch, seconds: float, deadline: float) -> list[Any]:
        """Return as many of the first values as can be had. A call takes about `seconds`."""
        if not (self._is_given_up or _CAN_FORK or _can_pickle(task)):
            self._give_up("A function cannot be pickled, which processes need on this system.")
        if not self._is_given_up and multiprocessing.current_process().daemon:
            self._give_up("This process is the worker of a pool, and may start no others.")
        if self._is_given_up:
            return []
        size = -(-len(batch) // (_CHUNKS_PER_PROCESS * self._count))
        name = self._tasks.index(task) if _CAN_FORK else task
        jobs = [(name, batch[i : i + size]) for i in range(0, len(batch), size)]
        values: list[Any] = []
        for answer in self._answers(jobs, _GRACE + _SLOWDOWN * size * seconds, deadline):
            if isinstance(answer, RemoteError):
                self.close()
                answer.raise_if_rebuilt()
                # The caller makes the remaining calls itself, and so meets the exception.
                break
            values += answer
        return values

    def close(self) -> None:
        for connection, process in self._processes.items():
            process.kill()
            process.join()
            connection.close()
        self._processes = {}

    def _answers(self, jobs: list[Any], patience: float, deadline: float) -> Iterator[Any]:
        """Yield the answers in order, until one takes longer than the `patience` or `deadline`."""
        self._start()
        waiting = deque(enumerate(jobs))
        running: dict[Any, int] = {}
        answers: dict[int, Any] = {}
        try:
            for index in range(len(jobs)):
                while index not in answers:
                    for connection in self._processes:
                        if waiting and connection not in running:
                            running[connection], job = waiting.popleft()
                            connection.send(job)
                    timeout = min(patience, deadline - time.perf_counter())
                    ready: list[Any] = wait(running, max(timeout, 0.0))
                    if not ready:
                        raise TimeoutError
                    for connection in ready:
                        answers[running.pop(connection)] = connection.recv()
                yield answers.pop(index)
        except TimeoutError:
            self.close()
            if time.perf_counter() < deadline:
                self._give_up(
                    "The worker processes do not answer, as happens when they are forked from a "
                    "program with threads, such as JAX's."
                )
        except (EOFError, OSError):
            self._give_up("A worker process has died.")

    def _start(self) -> None:
        context: Any = multiprocessing.get_context("fork" if _CAN_FORK else None)
        while len(self._processes) < self._count:
            ours, theirs = context.Pipe()
            inherited = (self._tasks, [*self._processes, ours]) if _CAN_FORK else ([], [])
            process = context.Process(target=_serve, args=(theirs, *inherited), daemon=True)
            process.start()
            theirs.close()
            self._processes[ours] = process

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
