"""The solvers by name."""

from collections.abc import Callable

import numpy as np

from .._linalg.cholesky import Factorizer
from .._linalg.forms import Hessian
from .._linalg.metric import Metric
from .._linalg.vectors import Array, LinearMap
from ._auto import Auto
from ._cholesky import Cholesky
from ._dual_newton import DualNewton
from ._eigh import Eigh
from ._gep import Gep
from ._gradient import Cauchy, Gradient
from ._lanczos import TwoLanczos
from ._quadratic import Quadratic
from ._rw import RendlWolkowicz
from ._solver import Solver
from ._truncated_cg import TruncatedCG

__all__ = ["GLOBAL_NAMES", "SOLVER_NAMES", "Solver", "make_solver"]

_GLOBAL: dict[str, Callable[[Quadratic], Solver]] = {
    "auto": Auto,
    "eigh": Eigh,
    "cholesky": Cholesky,
    "lanczos": TwoLanczos,
    "rw": RendlWolkowicz,
    "dual-newton": DualNewton,
    "gep": Gep,
}
_APPROXIMATE: dict[str, Callable[[Quadratic], Solver]] = {
    "truncated-cg": TruncatedCG,
    "cauchy": Cauchy,
    "gradient": Gradient,
}
_SOLVERS = _GLOBAL | _APPROXIMATE

GLOBAL_NAMES = tuple(_GLOBAL)
SOLVER_NAMES = tuple(_SOLVERS)


def make_solver(
    name: str,
    hessian: Hessian,
    g: Array,
    metric: Metric,
    preconditioner: LinearMap | None,
    rng: np.random.Generator,
    factorizer: Factorizer | None = None,
) -> Solver:
    """Return the named solver, or raise ValueError if it does not fit the forms given.

    A `factorizer` that is passed in keeps its analysis of the pattern and counts factorizations.
    """
    problem = Quadratic(hessian, g, metric, preconditioner, rng, factorizer or Factorizer())
    return _SOLVERS[name](problem)
