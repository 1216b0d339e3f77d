"""Surfaces over the unit square, with an unknown height at each of m x m interior nodes."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

from .caching import product_with_cached
from .problem import Problem


def minimal_surface(m=20):
    """The piecewise linear surface of least area that spans a wavy frame.

    It starts from a smooth surface through the frame. A flat start would put cliffs at the edge
    that grow steeper with m.
    """
    x, y = _nodes(m)
    start = 0.25 * (np.sin(2 * np.pi * x) * (1 - 2 * y) + np.sin(3 * np.pi * y) * (2 * x - 1) ** 2)
    spacing = 1 / (m + 1)
    assemble = _seven_point_assembler(m)

    def triangles(heights):
        """For each cell's lower and upper triangle: two slopes, and its area over its shadow's."""
        surface = start.astype(np.result_type(heights, float))
        surface[1:-1, 1:-1] = heights.reshape(m, m)
        along_x, along_y = np.diff(surface, axis=0) / spacing, np.diff(surface, axis=1) / spacing
        p = np.stack([along_x[:, :-1], along_x[:, 1:]])
        q = np.stack([along_y[:-1], along_y[1:]])
        return p, q, np.sqrt(1 + p * p + q * q)

    def fun(heights):
        return 0.5 * spacing**2 * triangles(heights)[2].sum()

    def jac(heights):
        p, q, area = triangles(heights)
        flux_x, flux_y = _sum_on_edges(0.5 * p / area, 0.5 * q / area)
        return -spacing * (np.diff(flux_x, axis=0) + np.diff(flux_y, axis=1)).ravel()

    def hess(heights):
        p, q, area = triangles(heights)
        scale = 0.5 / (area * area * area)
        mixed = -p * q * scale
        # A triangle's quadratic form is a sum of squared differences along its three edges.
        on_x, on_y = _sum_on_edges((1 + q * q) * scale + mixed, (1 + p * p) * scale + mixed)
        return assemble(on_x, on_y, -mixed.sum(axis=0))

    x0 = start[1:-1, 1:-1].flatten()
    return Problem("minimal-surface", x0, fun, jac, hess, product_with_cached(hess))


def obstacle(m=20):
    """An elastic membrane, fixed at its edge, that sags onto a floor with two bumps."""
    x, y = (coordinate[1:-1, 1:-1].ravel() for coordinate in _nodes(m))
    bumps = [np.exp(-40 * ((x - a) ** 2 + (y - b) ** 2)) for a, b in [(0.3, 0.35), (0.7, 0.6)]]
    floor = 0.5 * bumps[0] + 0.35 * bumps[1] - 0.2
    load = 8.0 / (m + 1) ** 2
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
    stiffness = sparse.csr_array(sparse.kronsum(line, line))
    return Problem(
        "obstacle",
        np.maximum(floor, 0.0),
        fun=lambda heights: 0.5 * heights @ (stiffness @ heights) + load * heights.sum(),
        jac=lambda heights: stiffness @ heights + load,
        hess=lambda heights: stiffness.copy(),
        hessp=lambda heights, v: stiffness @ v,
        bounds=Bounds(floor, np.full(m * m, np.inf)),
    )


def _nodes(m):
    ticks = np.linspace(0.0, 1.0, m + 2)
    return np.meshgrid(ticks, ticks, indexing="ij")


def _sum_on_edges(on_x, on_y):
    """Add the values of the two triangles beside each edge that touches an interior node."""
    return on_x[0, :, 1:] + on_x[1, :, :-1], on_y[0, 1:] + on_y[1, :-1]


def _seven_point_assembler(m):
    """A function from weights on the x, y and diagonal edges to their graph Laplacian in CSR."""
    index = np.pad(np.arange(m * m, dtype=np.int32).reshape(m, m), 1, constant_values=-1)
    shifts = [(-1, 0), (-1, 1), (0, -1), (0, 0), (0, 1), (1, -1), (1, 0)]
    neighbours = np.stack([index[1 + i : m + 1 + i, 1 + j : m + 1 + j] for i, j in shifts], axis=-1)
    inside = neighbours >= 0
    columns = neighbours[inside]
    row_starts = np.concatenate([[0], np.cumsum(inside.sum(axis=-1))]).astype(np.int32)

    def assemble(on_x, on_y, on_diagonal):
        before = [on_x[:-1], on_diagonal[:-1, 1:], on_y[:, :-1]]
        after = [on_y[:, 1:], on_diagonal[1:, :-1], on_x[1:]]
        stencil = np.stack([*before, -sum(before + after), *after], axis=-1)
        entries = (-stencil[inside], columns.copy(), row_starts.copy())
        return sparse.csr_array(entries, shape=(m * m, m * m))

    return assemble
