"""Two runs towards a saddle point. Give a file name to save the picture."""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize

from scipy_cubic import arc


def fun(p):
    x, y = p
    return np.cosh(x) - 1 - y**2 / 2 + y**4 / 4


def jac(p):
    return np.array([np.sinh(p[0]), p[1] ** 3 - p[1]])


def hess(p):
    return np.diag([np.cosh(p[0]), 3 * p[1] ** 2 - 1])


figure = Figure(figsize=(6.4, 3.8), layout="constrained")
axes = figure.subplots()
grid = np.meshgrid(np.linspace(-0.8, 2.2, 200), np.linspace(-2, 2, 200))
axes.contour(
    *grid, fun(grid), np.linspace(0.1, 2, 16) ** 2 - 0.25, colors="0.8", linestyles="solid"
)
values = {}
for name, method in ("Newton-CG", "Newton-CG"), ("arc", arc):
    path = [np.array([2.0, 0.0])]
    result = minimize(
        fun,
        path[0],
        jac=jac,
        hess=hess,
        method=method,
        callback=lambda x, path=path: path.append(x.copy()),
    )
    values[name] = float(result.fun)
    axes.plot(*np.transpose(path), "o-", label=f"{name}: success, f = {result.fun:.2f}")
    assert result.success
axes.annotate("saddle point", (0, 0), (-0.48, -0.05))
axes.set(xlabel="x", ylabel="y")
axes.legend(loc="center right", bbox_to_anchor=(1, 0.5 - 0.35 * np.sign(result.x[1])))
if sys.argv[1:]:
    figure.savefig(sys.argv[1], dpi=110)

# The check: f is 0 at the saddle point, and -1/4 at the minimizers (0, ±1).
print(values)
assert abs(values["Newton-CG"]) < 1e-9 and abs(values["arc"] + 0.25) < 1e-12
