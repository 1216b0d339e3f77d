"""Replaces the user's functions with NumPy ones, and adds each derivative that was not given."""

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from ..._linalg.vectors import Array, all_finite
from .. import checks
from ..box import Box
from ..calls import Caller
from ..constraints import read_dict
from .matrices import MOST_PRODUCTS, Hessians, Jacobians
from .model import Differentiable
from .probes import differenced, generic_point, require_whole_graph, short_move

_ONE = np.ones(1)


class Adapter:
    """Adapts the functions of one run. None of them is called before the run does so.

    Attributes
    ----------
    may_probe_objective
        Tells whether `fun` may be called anywhere in the box, as the constraints always may.
    differenced
        The names of the functions with a derivative that the library could not give.
    """

    def __init__(
        self, library: str, n: int, box: Box | None, caller: Caller, *, may_discover: bool
    ) -> None:
        self._model_type = _model_type(library)
        self._n = n
        self.box = box
        self.caller = caller
        self.may_discover = may_discover
        self.may_probe_objective: Callable[[], bool] = lambda: True
        self.differenced: dict[str, None] = {}
        self._models: list[Differentiable] = []

    def verify(self, x: Array) -> None:
        """Raise an error unless the functions that were differentiated are still the user's."""
        for model in self._models:
            model.verify(x)

    def close(self) -> None:
        for model in self._models:
            model.close()

    def _model(self, function: Any, args: tuple, name: str) -> Differentiable:
        self._models.append(self._model_type(function, args, name, self._n, self.box))
        return self._models[-1]

    def objective(
        self, fun: Any, args: tuple, jac: Any, hess: Any, hessp: Any, *, has_constraints: bool
    ) -> tuple[Any, ...]:
        """Return `fun`, `jac`, `hess` and `hessp`, which no longer take `args`."""
        whole = model = self._model(checks.function(fun, "fun"), args, "fun")
        if jac is True:
            model = self._model(lambda *given: fun(*given)[0], args, "fun")
        function = _Function(self, model, lambda: self.may_probe_objective())
        first: tuple[Any, Any]
        if jac is True:
            first = lambda x: np.split(whole.value(x), [1]), True
        elif callable(jac):
            first = model.value, self._given(jac, args)
        else:
            first = function.value_and_gradient, True
        if hess is not None or hessp is not None:
            return *first, self._given(hess, args), self._given(hessp, args)
        # A large problem without constraints gets products. The run then decides for itself whether
        # recovering the entries pays.
        if has_constraints or self._n <= MOST_PRODUCTS:
            return *first, function.hessian, None
        return *first, None, function.product

    def constraints(self, given: Any) -> Any:
        if given is None:
            return None
        if isinstance(given, Mapping) or not isinstance(given, Iterable):
            return self._constraint(given, "constraints")
        return [self._constraint(each, f"constraints[{i}]") for i, each in enumerate(given)]

    def _constraint(self, given: Any, name: str) -> Any:
        args: tuple = ()
        if isinstance(given, Mapping):
            given, args = read_dict(given, name)
        if not (isinstance(given, NonlinearConstraint) and callable(given.fun)):
            return given
        return self._rows(given, args, name, lambda: True)

    def residuals(self, given: NonlinearConstraint, args: tuple) -> NonlinearConstraint:
        """Return the rows of a sum of squares, whose functions take `args` and ignore them."""
        rows = self._rows(given, args, "residuals", lambda: self.may_probe_objective())
        fun, jac, hess = rows.fun, rows.jac, rows.hess
        rows.fun, rows.jac = lambda x, *_: fun(x), lambda x, *_: jac(x)
        rows.hess = lambda x, weights, *_: hess(x, weights)
        return rows

    def _rows(
        self, given: NonlinearConstraint, args: tuple, name: str, may_probe: Callable[[], bool]
    ) -> NonlinearConstraint:
        model = self._model(given.fun, args, name)
        function = _Function(self, model, may_probe)
        adapted = copy.copy(given)
        adapted.fun = model.value
        adapted.jac = self._given(given.jac, args) if callable(given.jac) else function.jacobian
        # SciPy puts a `BFGS` object in place of a missing `hess`, so such an object does not show
        # that the user chose it.
        is_chosen = callable(given.hess) or isinstance(given.hess, str)
        adapted.hess = self._given(given.hess, args) if is_chosen else function.hessian
        return adapted

    def _given(self, derivative: Any, args: tuple) -> Any:
        if not callable(derivative) or isinstance(derivative, type):
            return derivative
        return self._model_type.in_double_precision(lambda *arrays: derivative(*arrays, *args))


def _quietly(method: Callable[..., Any]) -> Callable[..., Any]:
    """Silence NumPy's warnings, which the run turns on for what it takes to be the user's code."""

    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return method(*arguments)

    return call


class _Function:
    """The derivatives of one model. The first that is asked for checks the graph."""

    def __init__(
        self, adapter: Adapter, model: Differentiable, may_probe: Callable[[], bool]
    ) -> None:
        self._adapter = adapter
        self._model = model
        self._may_probe = may_probe
        self._generic: Array | None = None
        self._is_checked = False
        self._jacobians: Jacobians | None = None
        self._hessians: Hessians | None = None

    @_quietly
    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        try:
            value, gradient = self._model.value_and_gradient(x)
        except NotImplementedError:
            value, gradient = self._model.value(x), np.full(x.size, np.nan)
        if value.size != 1:  # The run has its own error for that.
            return value, gradient
        if not self._is_checked:
            self._check(x, lambda x: self.value_and_gradient(x)[1][None])
        return value, self._mended(x, gradient[None])[0] if all_finite(value) else gradient

    @_quietly
    def jacobian(self, x: Array) -> Any:
        try:
            if self._jacobians is None:
                adapter = self._adapter
                self._jacobians = Jacobians(
                    self._model, self._near(x), adapter.caller, may_discover=adapter.may_discover
                )
                self._check(x, self._jacobians.at)
            return self._mended(x, self._jacobians.at(x))
        except NotImplementedError:
            return self._mended(x, np.full((self._model.value(x).size, x.size), np.nan))

    @_quietly
    def hessian(self, x: Array, weights: Array = _ONE) -> Any:
        if self._hessians is None:
            adapter = self._adapter
            self._hessians = Hessians(
                self._model, self._near(x), adapter.caller, may_discover=adapter.may_discover
            )
        return self._hessians.at(x, weights)

    def product(self, x: Array, v: Array) -> Array:
        return self._model.curvature(x, _ONE, v[None])[0]

    def _mended(self, x: Array, jacobian: Any) -> Any:
        """Difference the columns with a NaN, as of a norm at zero or of data with gaps."""
        is_sparse = sparse.issparse(jacobian)
        if not np.isnan(jacobian.data if is_sparse else jacobian).any():
            return jacobian
        adapter, axes = self._adapter, np.flatnonzero(np.isnan(abs(jacobian).sum(axis=0)))
        adapter.differenced[self._model.name] = None
        jacobian = jacobian.tolil() if is_sparse else jacobian.copy()
        jacobian[:, axes] = differenced(self._model, x, axes, adapter.box, adapter.caller)
        return jacobian.tocsr() if is_sparse else jacobian

    def _near(self, x: Array) -> Array:
        """Return a generic point near the first `x`, or `x` itself if no other will do."""
        if self._generic is None:
            self._generic = x
            if self._may_probe():
                point = generic_point(x, self._adapter.box)
                self._generic = point if all_finite(self._model.value(point)) else x
        return self._generic

    @_quietly
    def _check(self, x0: Array, jacobian_at: Callable[[Array], Any]) -> None:
        """Raise an error if the derivative misses a part of the function, as after ``detach()``."""
        self._is_checked = True
        if not self._may_probe():
            return
        x = self._near(x0)
        jacobian = jacobian_at(x)
        move = short_move(x0, x, self._adapter.box)
        require_whole_graph(self._model, x, move, jacobian)
        # If only a few of many variables are cut off, the test above misses them. So those whose
        # derivatives are all zero are moved again by themselves.
        move = move * (abs(jacobian).sum(axis=0) == 0)
        if move.any():
            require_whole_graph(self._model, x, move, jacobian)


def _model_type(library: str) -> type[Differentiable]:
    try:
        if library == "jax":
            from .jax_model import JaxModel

            return JaxModel
        from .torch_model import TorchModel

        return TorchModel
    except ImportError as error:
        raise ImportError(
            f"autodiff is {library!r}, which cannot be imported. Install it with "
            f"`pip install {library}`."
        ) from error
