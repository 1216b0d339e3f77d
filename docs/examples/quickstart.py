"""Phase retrieval: recover a signal from the squares of its measurements, which lose their signs.

The least-squares misfit is not convex. Every method gets the same start and the same tolerance.
"""

import numpy as np
from scipy.optimize import minimize

from scipy_cubic import arc

rng = np.random.default_rng(0)
signal = rng.standard_normal(100)
sensors = rng.standard_normal((600, 100))
measured = (sensors @ signal) ** 2
x0 = rng.standard_normal(100)


def misfit(x):
    return np.mean(((sensors @ x) ** 2 - measured) ** 2) / 4


def gradient(x):
    z = sensors @ x
    return sensors.T @ ((z**2 - measured) * z) / z.size


def hessian(x):
    z = sensors @ x
    return (sensors.T * (3 * z**2 - measured)) @ sensors / z.size


def error(x):
    """The distance from the signal, whose overall sign cannot be measured."""
    return min(np.linalg.norm(x - signal), np.linalg.norm(x + signal))


ours = minimize(misfit, x0, jac=gradient, hess=hessian, tol=1e-6, method=arc)
results = {"scipy_cubic.arc": ours}
for name in "trust-exact", "trust-krylov", "trust-ncg":
    results[name] = minimize(misfit, x0, jac=gradient, hess=hessian, tol=1e-6, method=name)

print(f"{'method':16}{'success':>8}{'error':>10}{'values':>8}{'gradients':>11}{'Hessians':>10}")
for name, r in results.items():
    print(f"{name:16}{r.success!s:>8}{error(r.x):10.1e}{r.nfev:8}{r.njev:11}{r.nhev:10}")

assert ours.success and error(ours.x) < 1e-6
