"""Find the lowest-energy cluster of 13 Lennard-Jones atoms by basin hopping.

The energy has many saddle points, and its Hessian is singular along the six rigid motions.
"""

import numpy as np
from scipy.optimize import basinhopping

from scipy_cubic import arc

ATOMS = 13


def pairs(x):
    """Return the vector between each two atoms, and its inverse squared length."""
    positions = x.reshape(ATOMS, 3)
    vectors = positions[:, None] - positions
    squares = (vectors**2).sum(axis=2)
    np.fill_diagonal(squares, np.inf)
    return vectors, 1 / squares


def energy(x):
    _, q = pairs(x)
    return 2 * (q**6 - q**3).sum()


def gradient(x):
    vectors, q = pairs(x)
    return np.einsum("ij,ijk->ik", 24 * q**4 - 48 * q**7, vectors).ravel()


def hessian(x):
    vectors, q = pairs(x)
    blocks = np.einsum("ij,ijk,ijl->ikjl", 192 * q**5 - 672 * q**8, vectors, vectors)
    blocks -= np.einsum("ij,kl->ikjl", 24 * q**4 - 48 * q**7, np.eye(3))
    blocks[range(ATOMS), :, range(ATOMS)] = -blocks.sum(axis=2)
    return blocks.reshape(x.size, x.size)


rng = np.random.default_rng(0)
local = {"method": arc, "jac": gradient, "hess": hessian, "tol": 1e-6}
result = basinhopping(energy, rng.uniform(-1, 1, 3 * ATOMS), 100, minimizer_kwargs=local, seed=rng)
curvatures = np.linalg.eigvalsh(hessian(result.x))
print(f"energy {result.fun:.6f}, failed local searches {result.minimization_failures}")
print(f"lowest vibration frequency {np.sqrt(curvatures[6]):.3f}")

# The check: the known global minimum, an icosahedron, where only the rigid motions cost nothing.
assert abs(result.fun + 44.326801) < 1e-6
assert np.abs(curvatures[:6]).max() < 1e-4 < curvatures[6]
