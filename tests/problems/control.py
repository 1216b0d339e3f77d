"""Optimal control, transcribed by Euler's rule."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint

from .problem import Problem


def pendulum(steps=10, angle=2.0):
    """Bring a pendulum to rest from `angle`, with limits on its torque and its speed.

    The variables are the angles and the speeds after each step, and then the torques.
    """
    h, eye = 8 / steps, sparse.eye_array(steps, format="csr")
    earlier = sparse.eye_array(steps, k=-1, format="csr")
    linear = sparse.block_array([[eye - earlier, -h * eye, None], [None, eye - earlier, -h * eye]])
    weights, first = np.repeat([h, h, h / 10], steps), angle * np.eye(1, 2 * steps)[0]

    def diagonal(entries, offset, shape):
        places = np.arange(steps)
        return sparse.csr_array((entries, (places + offset, places)), shape=shape)

    rows = NonlinearConstraint(
        lambda x: linear @ x + np.append(np.zeros(steps), h * np.sin(x[:steps])) - first,
        np.zeros(2 * steps),
        np.zeros(2 * steps),
        lambda x: linear + diagonal(h * np.cos(x[:steps]), steps, linear.shape),
        lambda x, y: diagonal(-h * y[steps:] * np.sin(x[:steps]), 0, (x.size, x.size)),
    )
    limits = np.repeat([np.inf, 0.8, 0.7], steps)
    return Problem(
        f"pendulum-{steps}",
        np.zeros(3 * steps),
        lambda x: weights @ x**2 / 2,
        lambda x: weights * x,
        lambda x: sparse.diags_array(weights, format="csr"),
        lambda x, v: weights * v,
        Bounds(-limits, limits),
        (rows,),
    )
