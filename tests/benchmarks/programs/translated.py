"""CUTEst's large constrained problems, translated from sif2jax once and kept in the cache."""

import casadi
import numpy as np

from ..cache import DIRECTORY
from ..isolation import Worker
from .symbolic import Model

_LISTED = """DTOC1NA DTOC2 DTOC4 DTOC5 DTOC6 GOULDQP3 HAGER1 HAGER4 HYDROELL JUNKTURN LUKVLE1
LUKVLE3 LUKVLE7 LUKVLE10 LUKVLE13 LUKVLI1 LUKVLI3 LUKVLI5 LUKVLI10 LUKVLI13 OPTCDEG2 OPTMASS
ORTHREGD QPBAND QPNBAND READING1 READING2 TABLE1 TRAINF YAO"""
NAMES = _LISTED.split()
# Hard nonlinear programs, each with any size that is not its default. Nothing is tuned on the
# second group.
NONLINEAR = {
    "LUKVLE11": {"n": 998},
    "LUKVLE15": {"n": 997},
    "LUKVLE17": {"n": 997},
    "ORTHREGE": {"npts": 500},
    "ORTHRGDS": {},
    "TRO11X3": {},
}
NONLINEAR_ASIDE = {
    "LUKVLI7": {},
    "LUKVLE16": {"n": 997},
    "LUKVLI11": {"n": 998},
    "LUKVLI17": {"n": 997},
    "ORTHRDS2C": {},
    "TRO21X5": {},
}
_FOLDER = DIRECTORY / "programs"


def available_names(names=NAMES):
    if missing := [name for name in names if not (_FOLDER / f"{name}.npz").exists()]:
        with Worker() as worker:
            worker.call(_translate, missing, timeout=3600)
    return list(names)


def read(name):
    with np.load(_FOLDER / f"{name}.npz") as arrays:
        function = casadi.Function.load(str(_FOLDER / f"{name}.casadi"))
        return Model(function, arrays["x0"], tuple(arrays["bounds"]), tuple(arrays["limits"]))


def _translate(names):
    # Imported here, since JAX and sif2jax take over a minute.
    from ..cutest.export import find_problem
    from .from_jax import translate

    _FOLDER.mkdir(parents=True, exist_ok=True)
    for name in names:
        model = translate(type(find_problem(name))(**(NONLINEAR | NONLINEAR_ASIDE).get(name, {})))
        model.function.save(str(_FOLDER / f"{name}.casadi"))
        np.savez(_FOLDER / f"{name}.npz", x0=model.x0, bounds=model.bounds, limits=model.limits)
