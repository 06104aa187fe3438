"""Data with known models, and a check of a fit against a likelihood written with SciPy."""

import numpy as np
from scipy import special

import jaxmix as jm


def two_lines(n=200, seed=0):
    """Crossing lines, with a second covariate that does nothing."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(0, 4, n), rng.normal(size=n)
    y = np.where(rng.random(n) < 0.4, rng.normal(1 + 2 * x, 0.4), rng.normal(7 - x / 2, 0.7))
    return y, {"x": x, "z": z}


def visits(n=300, seed=0):
    """Poisson counts with an exposure, whose components depend on income."""
    rng = np.random.default_rng(seed)
    age, income, years = rng.uniform(20, 80, n), rng.normal(5e4, 1e4, n), rng.uniform(0.5, 3, n)
    is_high = rng.random(n) < special.expit((income - 5e4) / 1e4)
    y = rng.poisson(years * np.exp(0.01 * age + np.where(is_high, 1.8, 0.0)))
    return y, {"age": age, "income": income, "log_years": np.log(years)}


def fit_lines(y, columns, **options):
    options = {"predictors": {"mean": ["x"]}} | options
    return jm.fit(jm.Normal(), jm.Sample(y, covariates=columns), 2, **options)


def linear(params, name, columns):
    """A linear predictor, as (components, rows)."""
    terms = {"intercept": np.ones(len(next(iter(columns.values())))), **columns}
    keys = [key for key in params if key.startswith(f"{name}:")]
    return sum(np.outer(params[key], terms[key.partition(":")[2]]) for key in keys)


def directions(fit, shared=()):
    """A change of the parameters for each free one, as long as its standard error."""
    found = []
    for key, stderr in fit.stderr.items():
        unit = np.eye(stderr.size)[stderr > 0]
        if key == "weight":
            unit = unit[:-1] - unit[-1:]
        found += [
            (key, u * stderr[u != 0].min()) for u in ([unit.sum(0)] if key in shared else unit)
        ]
    return found


def assert_is_the_maximum(fit, each_row, shared=(), weights=1.0):
    """The height, the zero gradient and the errors of a fit, by differences of `each_row`."""
    steps = directions(fit, shared)
    assert len(steps) == fit.n_params

    def moved(u):
        params = {key: np.array(value) for key, value in fit.params.items()}
        for (key, step), size in zip(steps, u, strict=True):
            params[key] += size * step
        return params

    def value(u):
        return np.sum(weights * each_row(moved(u)))

    unit = 1e-3 * np.eye(len(steps))
    np.testing.assert_allclose(fit.loglik, value(0 * unit[0]), atol=1e-8)
    np.testing.assert_allclose([(value(a) - value(-a)) / 2e-3 for a in unit], 0, atol=1e-4)
    bends = [
        [value(a + b) + value(-a - b) - value(a - b) - value(b - a) for a in unit] for b in unit
    ]
    flat = [np.concatenate([moved(u)[key] for key in sorted(fit.params)]) for u in 1e3 * unit]
    jacobian = np.transpose(flat - np.concatenate([fit.params[key] for key in sorted(fit.params)]))
    inverse = np.linalg.inv(-np.array(bends) / 4e-6)
    assert_same_covariance(fit.cov, jacobian @ inverse @ jacobian.T)
    scores = np.array([(each_row(moved(a)) - each_row(moved(-a))) / 2e-3 for a in unit])
    influence = jacobian @ inverse @ scores
    assert_same_covariance(fit.sandwich().cov, (influence * weights) @ influence.T)


def assert_same_covariance(found, expected):
    unit = np.sqrt(np.diag(expected)) + (np.diag(expected) == 0)
    np.testing.assert_allclose((found - expected) / np.outer(unit, unit), 0, atol=1e-3)
