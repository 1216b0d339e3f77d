"""Chooses the barrier parameter μ, and the direction that keeps the iterate near the central path.

On that path, every side's distance d and multiplier z have the product μ. All the directions that
are tried here share one factorization, so each costs only a solve.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._linalg.vectors import Array, dot
from .linearization import Direction, Linearization, longest_fraction

# One step cuts μ by at most this factor, and never below that value.
_MOST_CUT, _LEAST_MU = 1e-4, 1e-32
# A product within this factor of μ is central enough (Gondzio, 1996).
_SPREAD = 10.0
# Empirical: this many centrality correctors are tried, until this share of the step can be taken.
_MAX_CORRECTORS, _LONG_ENOUGH = 2, 0.9
# Below this error the active sides are mostly known.
_LATE = 1e-6


class Aim(NamedTuple):
    """The Newton `direction` to ``d * z = products``, for the barrier parameter `mu`.

    `primal` and `dual` are the fractions of it that would take a d, or a z, to zero.
    """

    mu: float
    products: Array | float
    direction: Direction
    primal: float
    dual: float


def central(here: Linearization, mu: float) -> Aim | None:
    """Aim at the central path's point for `mu`. This direction lowers the barrier function."""
    return _aim(here, mu, mu, here.tolerance)


def predictor_corrector(here: Linearization, least: float) -> Aim | None:
    """Choose a μ of at least `least` by how far the step to μ = 0 gets (Mehrotra, 1992)."""
    d, z, mean = here.iterate.d, here.iterate.z, here.mean
    is_late = here.error < _LATE
    if (
        probe := _aim(
            here, 0.0, 0.0, here.tolerance if is_late and here.is_factorized else math.inf
        )
    ) is None:
        return None
    affine = probe.direction
    reached = dot(d + probe.primal * affine.d, z + probe.dual * affine.z) / d.size
    cut = min(max((reached / mean) ** 3, _MOST_CUT), 1.0)
    mu = max(cut * mean, least, _LEAST_MU)
    if is_late and min(probe.primal, probe.dual) > 0.5:
        # Where d and z both tend to zero, Newton's step only halves each. It is lengthened, side
        # by side, to nine tenths of the way to where the first would vanish (Mizuno, 1996).
        rates = np.clip(np.maximum(-affine.d / d, -affine.z / z), 0.5, 1.0)
        correction = 0.9 * d * z * (1 / rates - 1)
    else:
        # This is the term that Newton's method leaves out, for the part of the probe that fits.
        second_order = probe.primal * probe.dual * affine.d * affine.z
        correction = np.clip(second_order, -_SPREAD * mean, _SPREAD * mean)
    aim = _aim(here, mu, mu - correction, here.tolerance)
    # Without a factor of the Hessian, each further solve would cost as much as a whole step.
    return _lengthened(here, aim) if aim and here.is_factorized else aim


def _lengthened(here: Linearization, aim: Aim) -> Aim:
    """Correct the products that would be far from μ after a longer step (Gondzio, 1996)."""
    d, z, mu = here.iterate.d, here.iterate.z, aim.mu
    for _ in range(_MAX_CORRECTORS):
        if min(aim.primal, aim.dual) > _LONG_ENOUGH:
            break
        primal, dual = (min(1.5 * each + 0.1, 1.0) for each in (aim.primal, aim.dual))
        products = (d + primal * aim.direction.d) * (z + dual * aim.direction.z)
        changes = np.clip(products, mu / _SPREAD, mu * _SPREAD) - products
        corrected = _aim(
            here, mu, aim.products + np.maximum(changes, -_SPREAD * mu), here.tolerance
        )
        if corrected is None or corrected.primal * corrected.dual < 1.01 * aim.primal * aim.dual:
            break
        aim = corrected
    return aim


def _aim(here: Linearization, mu: float, products: Array | float, tolerance: float) -> Aim | None:
    if (direction := here.direction(mu, products, tolerance)) is None:
        return None
    primal = longest_fraction(here.iterate.d, direction.d)
    dual = longest_fraction(here.iterate.z, direction.z)
    return Aim(mu, products, direction, primal, dual)
