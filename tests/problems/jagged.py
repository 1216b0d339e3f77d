"""Fits whose chi-square is a parabola at the scale of an error bar, and jagged far below it."""

from typing import NamedTuple

import numpy as np
from scipy import integrate, stats
from scipy.optimize import least_squares


class Fit(NamedTuple):
    """A `rough` model, and the `smooth` one that it stands for."""

    rough: object
    smooth: object
    truth: list
    x0: list
    sigma: float

    def posed(self, seed):
        """Return the rough chi-square, and the smooth model's estimates and standard errors."""
        data = self.smooth(self.truth)
        data = data + self.sigma * np.random.default_rng(seed).normal(size=data.size)
        best = least_squares(lambda p: (self.smooth(p) - data) / self.sigma, self.truth)
        errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
        return lambda p: np.sum(((self.rough(p) - data) / self.sigma) ** 2), best.x, errors

    @property
    def bounds(self):
        return [(each / 10, 10 * each) for each in self.truth]


def heater():
    """A tank that is heated for three hours, through `solve_ivp` at its default tolerances."""
    t = np.linspace(0.4, 10, 25)

    def rough(p):
        def rate(time, y):
            return p[0] * (time < 3) - p[1] * y

        return integrate.solve_ivp(rate, (0, 10), [0.0], t_eval=t).y[0]

    def smooth(p):
        return p[0] / p[1] * (np.exp(-p[1] * np.maximum(t - 3, 0)) - np.exp(-p[1] * t))

    return Fit(rough, smooth, [4.0, 0.5], [3.0, 0.7], 0.6)


def table():
    """A saturation curve that is read from a table with `np.interp`."""
    grid, dose = np.linspace(0, 12, 121), np.random.default_rng(1).uniform(0.1, 3, 300)

    def curve(shape):
        return lambda p: p[0] * shape(p[1] * dose)

    rough = curve(lambda u: np.interp(u, grid, np.tanh(grid)))
    return Fit(rough, curve(np.tanh), [5.0, 0.8], [3.0, 1.2], 0.2)


def counts(size=50_000):
    """The bins of a fixed simulated sample, which make a staircase."""
    sample, edges = stats.logistic.ppf((np.arange(size) + 0.5) / size), np.linspace(0, 8, 17)
    return Fit(
        lambda p: p[0] / size * np.diff(np.searchsorted(sample, (edges - p[1]) / p[2])),
        lambda p: p[0] * np.diff(stats.logistic.cdf(edges, p[1], p[2])),
        [800.0, 4.0, 0.7],
        [600.0, 3.5, 0.9],
        6.0,
    )


FITS = {"heater": heater, "table": table, "counts": counts}
