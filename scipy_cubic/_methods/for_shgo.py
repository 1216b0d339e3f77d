from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from .._problem import checks

Method = Callable[..., OptimizeResult]


def for_shgo(method: Method, **options: Any) -> Method:
    """Adapt a method for `scipy.optimize.shgo`, which takes only methods that it knows by name.

    Parameters
    ----------
    method : callable
        One of this package's methods.
    **options
        Options for `method`. Give them here, since `shgo` drops most of those that it is given.

    Returns
    -------
    callable
        The value for ``minimizer_kwargs["method"]``. Use it with `shgo` only.

    Examples
    --------
    >>> from scipy.optimize import rosen, shgo
    >>> from scipy_cubic import arc, for_shgo
    >>> result = shgo(rosen, [(0, 2)] * 2, minimizer_kwargs={"method": for_shgo(arc)})
    >>> result.x.round(5).tolist()
    [1.0, 1.0]
    """
    return _ShgoMethod(checks.function(method, "method"), options)


class _ShgoMethod:
    """`shgo` calls ``method.lower()``. The methods themselves must not have that attribute,
    since lmfit would then take them for a name and silently run Nelder-Mead."""

    def __init__(self, method: Method, options: dict[str, Any]) -> None:
        self._method, self._options = method, options

    def __call__(self, *args: Any, **arguments: Any) -> OptimizeResult:
        return self._method(*args, **(arguments | self._options))

    def lower(self) -> str:
        return "_custom"
