"""Clusters of atoms: many local minima, and Hessians made singular by rigid motions."""

import numpy as np

from .caching import product_with_cached
from .problem import Problem


def lennard_jones(atoms=7, seed=0):
    """The energy sum(4 / r¹² − 4 / r⁶) over all pairs, from a shaken cubic lattice."""
    side = int(np.ceil(np.cbrt(atoms)))
    lattice = np.indices((side, side, side)).reshape(3, -1).T[:atoms]
    x0 = 1.2 * lattice + np.random.default_rng(seed).uniform(-0.15, 0.15, lattice.shape)
    each = np.arange(atoms)

    def pairs(x):
        """The offset between each pair of atoms, 1 / r² and 1 / r⁶; zero for an atom and itself."""
        positions = x.reshape(atoms, 3)
        offsets = positions[:, np.newaxis] - positions
        squares = np.einsum("ija,ija->ij", offsets, offsets)
        squares[each, each] = np.inf
        inverse2 = 1 / squares
        return offsets, inverse2, inverse2 * inverse2 * inverse2

    def tension(inverse2, inverse6):
        """The slope of a pair's energy, divided by r."""
        return 24 * inverse2 * inverse6 * (1 - 2 * inverse6)

    def fun(x):
        inverse6 = pairs(x)[2]
        return 2 * np.sum(inverse6 * (inverse6 - 1))

    def jac(x):
        offsets, inverse2, inverse6 = pairs(x)
        return np.einsum("ij,ija->ia", tension(inverse2, inverse6), offsets).ravel()

    def hess(x):
        offsets, inverse2, inverse6 = pairs(x)
        radial = 96 * inverse2**2 * inverse6 * (7 * inverse6 - 2)
        blocks = -np.einsum("ij,ija,ijb->iajb", radial, offsets, offsets)
        blocks -= np.einsum("ij,ab->iajb", tension(inverse2, inverse6), np.eye(3))
        blocks[each, :, each, :] = -blocks.sum(axis=2)
        return blocks.reshape(x.size, x.size)

    return Problem("lennard-jones", x0.ravel(), fun, jac, hess, product_with_cached(hess))
