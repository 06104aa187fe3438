"""Cohen's equations in plain NumPy and SciPy, as an oracle."""

import numpy as np
from scipy import special, stats


def central_moments(x, weights=None):
    """The mean, then the central moments from the second to the sixth."""
    mean = np.average(x, weights=weights)
    return [mean, *(np.average((x - mean) ** k, weights=weights) for k in range(2, 7))]


def model_moments(params):
    """The same for a mixture of normals, by Gauss-Hermite quadrature."""
    nodes, weights = special.roots_hermitenorm(8)
    x = params["mean"][:, None] + params["sd"][:, None] * nodes
    return central_moments(x.ravel(), np.outer(params["weight"], weights).ravel())


def from_r_and_v(r, v, moments):
    """Equations (25) to (28); a deviation is NaN where its variance is negative."""
    mean, nu2, nu3 = moments[:3]
    m = (r + np.array([[-1], [1]]) * np.sqrt(r**2 - 4 * v)) / 2
    variance = m * (2 * r - nu3 / v) / 3 + nu2 - m**2
    weight = np.abs(m[::-1]) / (m[1] - m[0])
    return weight, mean + m, np.sqrt(np.where(variance > 0, variance, np.nan))


def from_r(r, moments):
    """The mixture at each r, by the eigenvalues of the cubic (29)."""
    _, nu2, nu3, nu4 = moments[:4]
    r = np.atleast_1d(r)
    companion = np.tile(np.eye(3, k=-1), (r.size, 1, 1))
    companion[:, 0] = np.stack(
        [2 * r**2, 4 * r * nu3 - 3 * (nu4 - 3 * nu2**2), -(nu3**2) + 0 * r], 1
    )
    companion[:, 0] /= 6
    roots = np.linalg.eigvals(companion)
    return from_r_and_v(r, np.where(roots.imag == 0, roots.real, np.inf).min(1), moments)


def conditional_loglik(r, x):
    weight, mean, sd = (a[..., None] for a in from_r(r, central_moments(x)))
    values = special.logsumexp(np.log(weight) + stats.norm.logpdf(x, mean, sd), axis=0).sum(-1)
    return np.where(np.isnan(values), -np.inf, values)


def nonic_roots(moments):
    """r at each admissible root, from squaring (20) into (19) by polynomial arithmetic."""
    _, nu2, nu3, nu4, nu5, _ = moments
    k4, k5, v = nu4 - 3 * nu2**2, nu5 - 10 * nu2 * nu3, np.polynomial.Polynomial([0, 1])
    top = -6 * nu3 * v**3 + 3 * k5 * v**2 + 9 * nu3 * k4 * v + 6 * nu3**3
    bottom = 2 * v**3 + 3 * k4 * v + 4 * nu3**2
    roots = (2 * top**2 - bottom**2 * (6 * v**3 + 3 * k4 * v + 3 * nu3**2)).roots()
    roots = roots.real[(roots.imag == 0) & (roots.real < 0)]
    r = (top(roots) / bottom(roots) - nu3) / roots
    return np.sort(r[np.isfinite(from_r_and_v(r, roots, moments)[2]).all(0)])


def random_mixtures(count, seed, sizes=(60, 128)):
    """Samples of two normals, from coincident to far apart."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        n, gap = rng.integers(*sizes), rng.choice([0, 1, 2, 3, 5, 30]) * rng.choice([-1, 1])
        second = rng.random(n) < rng.uniform(0.1, 0.9)
        yield rng.normal(gap * second, np.where(second, np.exp(rng.uniform(-1.5, 1.5)), 1))
