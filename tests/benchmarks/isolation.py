"""Call functions in a child process, so that a crash, a hang or a leak costs only one call."""

import multiprocessing
import os
import sys
import threading
import time
import traceback
from pathlib import Path
from unittest import mock

_OUT_OF_MEMORY = 86


class WorkerError(RuntimeError):
    """The call raised, ran out of time, or ended its process."""


class Worker:
    """A child process that is kept between calls and replaced when it dies or hangs."""

    def __init__(self, environment=None, max_bytes=8e9):
        self._environment = environment or {}
        self._max_bytes = max_bytes
        self._process = None

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()

    def call(self, function, *args, timeout):
        """Return ``function(*args)``. The function, arguments and result must be picklable."""
        if self._process is None:
            self._start()
        self._pipe.send((function, args))
        if not self._pipe.poll(timeout):
            self.close()
            raise WorkerError(f"no answer within {timeout:g} s")
        try:
            error, value = self._pipe.recv()
        except (EOFError, ConnectionError):
            self._process.join(timeout)
            code = self._process.exitcode
            self.close()
            if code == _OUT_OF_MEMORY:
                raise WorkerError(f"more than {self._max_bytes / 1e9:g} GB of memory") from None
            raise WorkerError(f"the process ended with code {code}") from None
        if error:
            raise WorkerError(error)
        return value

    def close(self):
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._process = None

    def _start(self):
        # A forked child would inherit JAX's and BLAS's locks without their threads.
        context = multiprocessing.get_context("spawn")
        self._pipe, child_pipe = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(child_pipe, self._max_bytes), daemon=True
        )
        with mock.patch.dict(os.environ, self._environment):
            self._process.start()
        child_pipe.close()


def peak_bytes():
    """The largest resident size that this process has had."""
    # On Linux, ru_maxrss starts from the parent's peak, even in a spawned child.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _serve(pipe, max_bytes):
    threading.Thread(target=_exit_when_larger_than, args=(max_bytes,), daemon=True).start()
    while True:
        try:
            function, args = pipe.recv()
        except EOFError:
            return
        try:
            pipe.send((None, function(*args)))
        except Exception:
            pipe.send((traceback.format_exc(limit=-1), None))


def _exit_when_larger_than(max_bytes):
    while peak_bytes() <= max_bytes:
        time.sleep(0.5)
    os._exit(_OUT_OF_MEMORY)
