"""One step of Newton's method on the secular equation, in any metric."""

import math

from .._linalg.metric import Metric
from .._linalg.vectors import Array, LinearMap, dot
from ._regularizers import Regularizer


def newton_step(
    term: Regularizer, metric: Metric, shift: float, s: Array, solve: LinearMap
) -> tuple[float, Array]:
    """Return the change of the multiplier, and the direction of ``ds/dλ``, at ``s(shift)``.

    `solve` inverts ``H + shift * B``. Since ``1 / ‖s(λ)‖`` is concave, the new multiplier is
    never beyond the root, whichever side of it `shift` is on.
    """
    length = metric.norm(s)
    if not 0 < length < math.inf:
        return -shift, s
    image = metric.dot(s / length)
    tangent = solve(image)
    slope = dot(image, tangent) / length
    return (term._intersect(shift, 1 / length, slope) if 0 < slope < math.inf else -shift), tangent
