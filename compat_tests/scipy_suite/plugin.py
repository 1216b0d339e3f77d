"""A pytest plugin that makes `minimize` run `arc` wherever a test names a method it replaces."""

import functools
import inspect
import sys
from collections import Counter

import pytest
import scipy.optimize

from scipy_cubic import arc, for_shgo

from .expected_failures import listed

NEWTON_TYPE = {"newton-cg", "dogleg", "trust-ncg", "trust-krylov", "trust-exact"}
# Without a name, `minimize` chooses one of the last three.
REPLACED = NEWTON_TYPE | {"trust-constr", "bfgs", "l-bfgs-b", "slsqp", None}


class SwapInArc:
    """Only a run shows whether a test reaches a replaced method, so outcomes are set after it."""

    def __init__(self):
        self._patch = pytest.MonkeyPatch()
        self._names_used = set()
        self._newton_type, self._all = Counter(), Counter()

    def pytest_configure(self):
        original = scipy.optimize.minimize
        # The global optimizers hold references of their own.
        for name, module in list(sys.modules.items()):
            if name.startswith("scipy.optimize") and vars(module).get("minimize") is original:
                method = for_shgo(arc) if name == "scipy.optimize._shgo" else arc
                self._patch.setattr(module, "minimize", self._swapping(original, method))

    def pytest_unconfigure(self):
        self._patch.undo()

    def pytest_runtest_logstart(self):
        self._names_used.clear()

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self, item, call):
        report = yield
        if report.when != "call" or report.skipped:
            return report
        expected = listed(item.nodeid)
        if not (self._names_used or expected):
            report.outcome = "skipped"
            report.longrepr = (str(item.path), 0, "does not reach a method that arc replaces")
            return report
        self._all[report.passed] += 1
        if self._names_used & NEWTON_TYPE:
            self._newton_type[report.passed] += 1
        if expected and report.passed:
            report.outcome, report.longrepr = "failed", f"Passed, but is listed: {expected.reason}"
        elif expected and expected.explains(call.excinfo):
            report.outcome, report.wasxfail = "skipped", expected.reason
        return report

    def pytest_sessionfinish(self, session):
        if not self._all:
            session.exitstatus = session.exitstatus or pytest.ExitCode.NO_TESTS_COLLECTED

    def pytest_terminal_summary(self, terminalreporter):
        for title, passed in ("Newton-type cases", self._newton_type), ("All cases", self._all):
            terminalreporter.write_line(
                f"{title} on SciPy {scipy.__version__}: {passed[True]} of {passed.total()} pass"
            )

    def _swapping(self, original, ours):
        signature = inspect.signature(original)

        @functools.wraps(original)
        def minimize(*args, **kwargs):
            call = signature.bind(*args, **kwargs)
            method = call.arguments.get("method")
            name = method.lower() if isinstance(method, str) else method
            if not callable(name) and name in REPLACED:
                self._names_used.add(name)
                call.arguments["method"] = ours
            return original(*call.args, **call.kwargs)

        return minimize
