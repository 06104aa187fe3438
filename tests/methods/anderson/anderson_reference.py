"""Anderson's formulas in plain NumPy and SciPy, and data for the tests."""

import numpy as np
from scipy import optimize, special


def samples(*parts):
    """Rows and labels from labelled samples, followed by the compound sample."""
    codes = [*range(len(parts) - 1), -1]
    return np.concatenate(parts), np.repeat(codes, [len(part) for part in parts])


def three_classes(seed=0, sizes=(22, 26, 20, 50)):
    """Two features; the sizes fit one padded shape, which most tests share."""
    rng = np.random.default_rng(seed)
    centres = np.array([[1.6, 0.0], [0.0, 1.8], [-0.3, -0.2]])
    classes = [*(np.full(n, s) for s, n in enumerate(sizes[:3])), rng.choice(3, sizes[3])]
    return samples(*(centres[c] + rng.normal(size=(len(c), 2)) for c in classes))


def loglik(weight, coef, x, labels, totals=None):
    """Log L*, or its form with other `totals` for n*. `coef` has the intercepts first."""
    z = np.column_stack([np.ones(len(x)), x]) @ np.vstack([coef, 0 * coef[0]]).T
    known = labels >= 0
    if totals is None:
        totals = np.bincount(labels[known]) + weight * np.sum(~known)
    compound = special.logsumexp(z[~known], 1, weight).sum() if not known.all() else 0.0
    return z[known, labels[known]].sum() + compound - special.logsumexp(z, 1, totals).sum()


def profile(weight, coef, x, labels):
    """The exact profile: the minimum over the totals, which sum to the number of rows."""

    def value(u):
        return loglik(weight, coef, x, labels, len(x) * special.softmax(np.append(u, 0)))

    return optimize.minimize(value, np.zeros(len(coef)), method="BFGS", jac="3-point").fun


def unpack(vector, k):
    """Proportions and coefficients from logits followed by coefficients."""
    return special.softmax(np.append(vector[: k - 1], 0)), vector[k - 1 :].reshape(k - 1, -1)


def coefficients(params):
    return np.column_stack([params["intercept"], params["coef"]])


def maximise(function, *starts):
    """The best of SciPy's ascents: its position and value."""
    runs = [
        optimize.minimize(lambda v: -function(v), s, method="BFGS", jac="3-point", tol=1e-8)
        for s in starts
    ]
    best = min(runs, key=lambda run: run.fun)
    return best.x, -best.fun


def hessian(function, at, step=1e-3):
    """By central differences."""
    moves = step * np.eye(len(at))
    result = np.zeros((len(at), len(at)))
    for i, j in zip(*np.triu_indices(len(at)), strict=True):
        corners = [
            a * b * function(at + a * moves[i] + b * moves[j]) for a in (1, -1) for b in (1, -1)
        ]
        result[i, j] = result[j, i] = sum(corners) / (4 * step**2)
    return result
