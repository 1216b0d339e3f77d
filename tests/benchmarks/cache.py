"""Where problems that are slow to build are kept."""

import os
from importlib.metadata import version
from pathlib import Path

_USER_CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
_ROOT = Path(os.environ.get("SCIPY_CUBIC_BENCH_CACHE", _USER_CACHE / "scipy-cubic"))
DIRECTORY = _ROOT / f"sif2jax-{version('sif2jax')}-jax-{version('jax')}"
