"""Run with ``python -m compat_tests.scipy_suite``. Further arguments go to pytest."""

import sys
from pathlib import Path

import pytest
import scipy.optimize

from .plugin import SwapInArc

# The modules that call `minimize` with one of the methods, relative to `scipy.optimize`.
MODULES = (
    "tests/test_optimize.py",
    "tests/test_trustregion.py",
    "tests/test_minimize_constrained.py",
    "tests/test_constraint_conversion.py",
    "tests/test_slsqp.py",
    "tests/test_lbfgsb_hessinv.py",
    "tests/test_lbfgsb_setulb.py",
    "tests/test__basinhopping.py",
    "tests/test__dual_annealing.py",
    "tests/test__shgo.py",
    "_trustregion_constr/tests/test_nested_minimize.py",
    "_trustregion_constr/tests/test_report.py",
)

if __name__ == "__main__":
    root = Path(scipy.optimize.__file__).parent
    settings = ["-c", str(Path(__file__).with_name("pytest.ini")), f"--rootdir={root}"]
    # SciPy's conftest.py lies above the root, and defines its marks and fixtures.
    settings.append(f"--confcutdir={root.parent}")
    paths = [str(root / module) for module in MODULES]
    sys.exit(pytest.main([*settings, *paths, *sys.argv[1:]], plugins=[SwapInArc()]))
