"""The three forms of callback that `minimize` knows."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from . import checks
from .calls import Caller
from .status import Halt, Interruption

# Takes a state whose arrays it may keep, and raises `Interruption` if the user asks for that.
Callback = Callable[[OptimizeResult], None]

# From Python 3.14, a signature evaluates the annotations unless it is told not to.
_UNEVALUATED: dict[str, Any] = {}
if sys.version_info >= (3, 14):
    from annotationlib import Format

    _UNEVALUATED = {"annotation_format": Format.FORWARDREF}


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

    def call(state: OptimizeResult) -> None:
        try:
            if set(parameters) == {"intermediate_result"}:
                caller.as_user(callback, intermediate_result=state)
            elif len(required) != 2:
                caller.as_user(callback, state.x)
            elif caller.as_user(callback, state.x.copy(), state):  # trust-constr's form
                raise StopIteration
        except StopIteration:
            raise Interruption(caller, Halt.CALLBACK) from None

    return call
