"""Train a small neural network in JAX from Hessian-vector products, without forming the Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize

from scipy_cubic import arc

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
inputs, unseen = rng.uniform(-1, 1, (2, 300, 2))
shapes = {"hidden": (2, 16), "bias": (16,), "output": (16,)}
x0, unravel = ravel_pytree({name: rng.standard_normal(shape) for name, shape in shapes.items()})


def target(points):
    return np.sin(2 * points[:, 0]) * np.cos(points[:, 1])


def network(x, points):
    weights = unravel(x)
    return jnp.tanh(points @ weights["hidden"] + weights["bias"]) @ weights["output"]


def loss(x):
    return jnp.mean((network(x, inputs) - target(inputs)) ** 2) + 1e-5 * x @ x


@jax.jit
def hessp(x, v):
    return jax.jvp(jax.grad(loss), (x,), (v,))[1]


value_and_gradient = jax.jit(jax.value_and_grad(loss))
result = minimize(value_and_gradient, x0, jac=True, hessp=hessp, tol=1e-8, method=arc)
error = np.sqrt(np.mean((network(result.x, unseen) - target(unseen)) ** 2))
print(f"loss {result.fun:.3e} after {result.nit} iterations and {result.nhev} products")
print(f"error on unseen points {error:.4f}")

# The check: the network generalizes, and the weights are a minimizer, not a saddle point.
assert result.success and error < 0.02
assert np.linalg.eigvalsh(jax.jit(jax.hessian(loss))(result.x))[0] > -1e-7
