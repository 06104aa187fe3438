"""Data for the multivariate tests, and their likelihood by SciPy."""

import numpy as np
from scipy import special, stats

import jaxmix as jm

FULL = jm.MultivariateNormal()


def clusters(n=120, d=3, k=2, seed=0, gap=4.0, missing=0.0):
    """Rows from k slanted normals along the first column, and the component of each."""
    rng = np.random.default_rng(seed)
    source, roots = np.arange(n) % k, np.eye(d) + rng.normal(0, 0.3, (k, d, d))
    x = (roots[source] @ rng.normal(size=(n, d, 1)))[..., 0] + gap * source[:, None] * np.eye(1, d)
    x[:, 1:][rng.random((n, d - 1)) < missing] = np.nan
    return x, source


def log_joint(params, x):
    """The log of weight times density, as (rows, components), of the cells that each row has."""
    joint = np.zeros((len(x), len(params["weight"])))
    for seen in np.unique(x == x, axis=0):
        rows = ((x == x) == seen).all(1)
        for j, (mean, cov) in enumerate(zip(params["mean"], params["covariance"], strict=True)):
            law = stats.multivariate_normal(mean[seen], cov[seen][:, seen])
            joint[rows, j] = law.logpdf(x[rows][:, seen])
    return joint + np.log(params["weight"])


def each_loglik(params, x, labels=None):
    joint = log_joint(params, x)
    each = special.logsumexp(joint, 1)
    return each if labels is None else np.where(labels < 0, each, joint[np.arange(len(x)), labels])


def directions(k, d, covariance):
    """A change of `params` for each free parameter."""
    blank = {"weight": np.zeros(k), "mean": np.zeros((k, d)), "covariance": np.zeros((k, d, d))}
    found = [blank | {"weight": np.eye(k)[j] - np.eye(k)[-1]} for j in range(k - 1)]
    found += [blank | {"mean": unit.reshape(k, d)} for unit in np.eye(k * d)]
    units = [np.outer(np.eye(d)[a], np.eye(d)[b]) for a, b in zip(*np.triu_indices(d), strict=True)]
    units = {"diag": [u for u in units if u.trace()], "spherical": [np.eye(d)]}.get(
        covariance, units
    )
    for owners in [np.ones(k)] if covariance == "tied" else np.eye(k):
        found += [blank | {"covariance": owners[:, None, None] * np.maximum(u, u.T)} for u in units]
    return found


def flat(params):
    return np.concatenate([params[name].ravel() for name in sorted(params)])
