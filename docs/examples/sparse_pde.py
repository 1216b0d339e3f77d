"""Solve the Allen-Cahn equation on a 200 by 200 grid by minimizing its energy.

The energy is the integral of |grad u|^2 / 2 + (1 - u^2)^2 / (4 width^2) over the unit square.
The start is close to u = 0, which solves the equation too but is a saddle point of the energy.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import eigsh

from scipy_cubic import arc

points, width = 200, 0.1
well = (1 / (points + 1) / width) ** 2
line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(points, points))
laplacian = sparse.kronsum(line, line, format="csr")  # With u = 0 on the boundary.


def energy(u):
    return u @ (laplacian @ u) / 2 + well * ((1 - u**2) ** 2).sum() / 4


def gradient(u):
    return laplacian @ u + well * (u**3 - u)


def hessian(u):
    return laplacian + sparse.diags(well * (3 * u**2 - 1))


start = np.full(points**2, 0.01)
result = minimize(energy, start, jac=gradient, hess=hessian, tol=1e-9, method=arc)
print(f"{start.size} unknowns: the energy fell from {energy(start):.4f} to {result.fun:.4f}")
print(f"{result.nit} iterations, {result.nfactor} factorizations ({result.hessian_path})")

# The check: the equation holds, and the solution is the stable one, which has a single phase.
assert result.success and np.linalg.norm(gradient(result.x)) <= 1e-9
assert abs(np.sign(result.x).sum()) == start.size
assert eigsh(hessian(result.x), k=1, sigma=-well, return_eigenvectors=False)[0] > 0
