"""The option `covariance`: what kind of function `fun` is, and the sizes that can be served."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import checks

# The covariance is dense. It costs about 3n gradients, or else n² values.
_MOST_WITH_JAC = 2000
_MOST_WITHOUT_JAC = 500


@dataclass(frozen=True)
class Statistic:
    """`fun` is `factor` times a negative log-likelihood.

    If `observations` is set, it is a sum of that many squares, whose variance is to be estimated.
    """

    factor: float
    observations: int | None = None

    def variance_scale(self, f: float, parameters: int) -> float:
        """Return the number that turns the inverse Hessian of `fun` into the covariance."""
        if self.observations is None:
            return self.factor
        freedom = self.observations - parameters
        return self.factor * f / freedom if freedom > 0 and f >= 0 else np.nan


def read_statistic(value: Any, name: str) -> Statistic | None:
    match value:
        case bool() | np.bool_() | int() | np.integer() if value in (0, 1):
            return Statistic(1.0) if value else None
        case str() if value.lower() == "chi2":
            return Statistic(2.0)
        case (str() as kind, count) if kind.lower() == "rss":
            return Statistic(2.0, checks.positive_integer(count, f"The count in {name}"))
    raise ValueError(
        f"{name} is {value!r}; True (for a negative log-likelihood), 'chi2', "
        "('rss', number of observations) or False is needed."
    )


def refuse_large_covariance(n: int, has_jac: bool) -> None:
    if n > (_MOST_WITH_JAC if has_jac else _MOST_WITHOUT_JAC):
        raise ValueError(
            f"covariance is asked for, and x0 has {n:,} elements; at most {_MOST_WITH_JAC:,} are "
            f"possible with jac, and {_MOST_WITHOUT_JAC:,} without."
        )
