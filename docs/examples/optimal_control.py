"""Bring a pendulum to rest with a weak motor. Give a file name to save the plot.

The unknowns are the angle, the speed and the torque at each of 1,000 times. The implicit Euler
rule for angle'' = torque - sin(angle) ties each time to the last.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from scipy_cubic import arc

steps, duration, most_torque = 1000, 10.0, 0.4
h, eye = duration / steps, sparse.eye_array(steps)
change = eye - sparse.eye_array(steps, k=-1)
linear = sparse.block_array([[change, -h * eye, None], [None, change, -h * eye]], format="csr")
weights = np.repeat([h, h, h / 10], steps)
limits = np.repeat([np.inf, np.inf, most_torque], steps)


def by_angle(entries, first_row, rows):
    places = np.arange(steps)
    return sparse.csr_array((entries, (first_row + places, places)), shape=(rows, 3 * steps))


def solve(first_angle, x0, **options):
    start = first_angle * np.eye(1, 2 * steps)[0]
    motion = NonlinearConstraint(
        lambda x: linear @ x + np.append(np.zeros(steps), h * np.sin(x[:steps])),
        start,
        start,
        jac=lambda x: linear + by_angle(h * np.cos(x[:steps]), steps, 2 * steps),
        hess=lambda x, v: by_angle(-h * v[steps:] * np.sin(x[:steps]), 0, 3 * steps),
    )
    result = minimize(
        lambda x: weights @ x**2 / 2,
        x0,
        jac=lambda x: weights * x,
        hess=lambda x: sparse.diags_array(weights),
        bounds=Bounds(-limits, limits),
        constraints=motion,
        method=arc,
        options=options,
    )
    print(f"from {first_angle}: cost {result.fun:.6f} after {result.nit} steps ({result.method})")
    return result


cold = solve(2.0, np.zeros(3 * steps))
# A nearby problem, as in model-predictive control, starts from the last answer.
warm = solve(2.02, cold.x, warm_start=cold)

angle, speed, torque = cold.x.reshape(3, steps)
figure = Figure(figsize=(6.4, 3.2), layout="constrained")
axes = figure.subplots()
axes.plot(
    h * np.arange(1, steps + 1), np.c_[angle, speed, torque], label=["angle", "speed", "torque"]
)
axes.set(xlabel="time")
axes.grid(alpha=0.3)
axes.legend()
if sys.argv[1:]:
    figure.savefig(sys.argv[1], dpi=110)

# The check: the motion obeys the equation, the motor is used to its limit, and all comes to rest.
assert cold.success and warm.success and warm.nit < cold.nit
assert np.abs(np.diff(speed, prepend=0) / h + np.sin(angle) - torque).max() < 1e-8
assert np.abs(torque).max() == most_torque and abs(angle[-1]) + abs(speed[-1]) < 0.1
