"""Where the exported CUTEst functions are kept, and how one is read back."""

import jax
import numpy as np

from ..cache import DIRECTORY

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
# Handing each call to another thread would cost more than a small function does.
jax.config.update("jax_cpu_enable_async_dispatch", False)
jax.config.update("jax_compilation_cache_dir", str(DIRECTORY / "compiled"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def write_problem(name, exported_functions, arrays):
    folder = DIRECTORY / name
    folder.mkdir(parents=True, exist_ok=True)
    for role, exported in exported_functions.items():
        (folder / f"{role}.exported").write_bytes(exported.serialize())
    np.savez(folder / "arrays.npz", **arrays)


def read_arrays(name):
    with np.load(DIRECTORY / name / "arrays.npz") as arrays:
        return dict(arrays)


def read_functions(name):
    """The problem's functions by role: compiled, warmed up, NumPy in and NumPy out."""
    x0 = read_arrays(name)["x0"]
    return {path.stem: _read_function(path, x0) for path in (DIRECTORY / name).glob("*.exported")}


def _read_function(path, x0):
    exported = jax.export.deserialize(bytearray(path.read_bytes()))
    compiled = jax.jit(exported.call)

    def function(*arrays):
        # The copy is writable, as the result of a user's NumPy function would be.
        return np.array(compiled(*[np.asarray(array, dtype=float) for array in arrays]))[()]

    function(x0, *[np.ones(argument.shape) for argument in exported.in_avals[1:]])
    return function
