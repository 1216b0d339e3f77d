"""Fit a logistic regression to data that stays split over the workers of a Dask cluster.

Each call sends one or two short vectors to the workers, and adds up what they return.
"""

import numpy as np
from dask.distributed import Client, LocalCluster
from scipy.optimize import minimize
from scipy.special import expit

from scipy_cubic import arc

TRUTH = np.linspace(-1, 1, 8)


def load(seed):
    """Stands for reading one file. It runs on a worker, which keeps the data."""
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((50_000, TRUTH.size))
    return features, rng.random(len(features)) < expit(features @ TRUTH)


def loss(shard, x):
    features, labels = shard
    z = features @ x
    return (np.logaddexp(0, z) - labels * z).sum()


def gradient(shard, x):
    features, labels = shard
    return (expit(features @ x) - labels) @ features


def hessian_product(shard, x, v):
    features, _ = shard
    p = expit(features @ x)
    return (p * (1 - p) * (features @ v)) @ features


def fit(client):
    shards = client.map(load, range(4))

    def summed(term):
        def total(*vectors):
            parts = [client.submit(term, shard, *vectors, pure=False) for shard in shards]
            return sum(client.gather(parts))

        return total

    fun, jac, hessp = map(summed, (loss, gradient, hessian_product))
    result = minimize(fun, np.zeros(TRUTH.size), jac=jac, hessp=hessp, tol=1e-4, method=arc)
    print(f"estimates {result.x.round(2)}")
    print(f"{result.nfev} values, {result.njev} gradients, {result.nhev} products")

    # The check: the gradient vanishes, and the estimates are within sampling error of the truth.
    assert result.success and np.linalg.norm(jac(result.x)) <= 1e-4
    assert np.abs(result.x - TRUTH).max() < 0.03


if __name__ == "__main__":
    # For a real cluster, use Client(address_of_the_scheduler) instead.
    cluster = LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        fit(client)
