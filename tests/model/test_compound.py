"""Compound distributions against their closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmix as jm
from jaxmix._model.families import tails

pytestmark = pytest.mark.usefixtures("x64")

POLYA = jm.Compound(jm.Poisson(), jm.Gamma())
NEYMAN = jm.Compound(jm.Poisson(), jm.Poisson())


class Beta(jm.Family):
    constraints = {"a": (0, np.inf), "b": (0, np.inf)}
    support = (0, 1)

    def log_prob(self, params, x):
        a, b, lgamma = params["a"], params["b"], jax.lax.lgamma
        return (
            (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) + lgamma(a + b) - lgamma(a) - lgamma(b)
        )


def columns(**params):
    return {name: np.array(value, float)[:, None] for name, value in params.items()}


def density_and_moments(family, params, x):
    compute = jax.jit(lambda p: (family.log_prob(p, x), family.mean(p), family.variance(p)))
    return jax.device_get(compute(params))


def test_poisson_over_gamma_is_polya_eggenberger():
    n = np.array([0, 1, 2, 7, 40, 5000, 1e6])
    params = columns(mixing_shape=[2.5, 0.1, 1, 1e5, 30], mixing_scale=[2, 40, 1e-3, 1e-4, 3e4])
    t, k = params["mixing_shape"], 1 / params["mixing_scale"]
    ways = special.gammaln(n + t) - special.gammaln(t) - special.gammaln(n + 1)
    equation_13 = ways + t * np.log(k) - (n + t) * np.log1p(k)
    logs, mean, variance = density_and_moments(POLYA, params, n)
    assert logs == pytest.approx(equation_13, rel=1e-9, abs=1e-7)
    assert mean == pytest.approx(t / k, rel=1e-8)
    assert variance == pytest.approx(t / k + t / k**2, rel=1e-8)


def test_poisson_over_poisson_is_neyman_type_a():
    n, b = np.array([0.0, 1, 2, 7, 40, 300]), np.arange(12_000)[:, None, None]
    params = columns(mixing_rate=[2, 0.05, 9000, 1], step=[3, 20, 0.004, 900])
    rate, c = params["mixing_rate"], params["step"]
    terms = special.xlogy(n, b) - special.gammaln(b + 1) + b * (np.log(rate) - c)
    equation_15 = n * np.log(c) - special.gammaln(n + 1) - rate + special.logsumexp(terms, 0)
    logs, mean, variance = density_and_moments(NEYMAN, params, n)
    assert logs == pytest.approx(equation_15, abs=1e-9)
    named = jax.jit(jm.NeymanA().log_prob)({"clusters": rate, "cluster_size": c}, n)
    assert np.array(named) == pytest.approx(equation_15, abs=1e-9)
    assert mean == pytest.approx(rate * c)
    assert variance == pytest.approx(rate * c * (1 + c))


def test_binomial_over_a_users_beta():
    x, params = np.arange(21.0), columns(mixing_a=[2, 0.3, 400], mixing_b=[5, 0.8, 90])
    logs = jax.jit(jm.Compound(jm.Binomial(20), Beta()).log_prob)(params, x)
    assert np.array(logs) == pytest.approx(
        stats.betabinom.logpmf(x, 20, *params.values()), abs=1e-7
    )


def test_normal_over_normal_with_its_tails():
    family, x = jm.Compound(jm.Normal(), jm.Normal()), np.array([-40, -1, 2, 2.5, 9])
    params = columns(sd=[1, 0.05, 3], mixing_mean=[2, 0, -1e3], mixing_sd=[2, 4, 1e-3])
    law = stats.norm(params["mixing_mean"], np.hypot(params["sd"], params["mixing_sd"]))
    found = jax.jit(lambda p: (family.log_prob(p, x), *tails.log_tails(family, p, x, 0)))(params)
    exact = np.array([law.logpdf(x), law.logcdf(x), law.logsf(x)])
    assert np.array(found) == pytest.approx(exact, rel=1e-9, abs=1e-7)


def test_an_unresolved_integral_is_nan():
    family = jm.Compound(jm.Poisson(), jm.NegativeBinomial(1))
    params = {"mixing_mean": np.float64(100), "step": np.float64(0.01)}
    assert np.isnan(jax.jit(family.log_prob)(params, 0.0))
    finer = jm.Compound(jm.Poisson(), jm.NegativeBinomial(1), nodes=2048)
    assert jax.jit(finer.log_prob)(params, 0.0) == pytest.approx(-np.log1p(-100 * np.expm1(-0.01)))


def test_a_fitted_compound_equals_the_fitted_closed_form():
    counts = np.array([447, 132, 42, 21, 3, 2])
    fit = jm.fit(POLYA, jm.Sample(np.arange(6), weights=counts), 1, n_init=1)
    [shape], [scale] = fit.params["mixing_shape"], fit.params["mixing_scale"]

    def loglik(shape, scale):
        return counts @ stats.nbinom.logpmf(np.arange(6), shape, 1 / (1 + scale))

    steps, at = 1e-4 * np.eye(2), np.array([shape, scale])
    slopes = [(loglik(*at + h) - loglik(*at - h)) / 2e-4 for h in steps]
    hessian = [
        [
            loglik(*at + h + g) - loglik(*at + h - g) - loglik(*at - h + g) + loglik(*at - h - g)
            for g in steps
        ]
        for h in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-8)))
    assert fit.loglik == pytest.approx(loglik(shape, scale))
    assert slopes == pytest.approx([0, 0], abs=1e-4)
    assert [*fit.stderr["mixing_shape"], *fit.stderr["mixing_scale"]] == pytest.approx(
        errors, rel=1e-4
    )


@pytest.mark.parametrize(
    ("family", "mixing", "options", "message"),
    [
        (jm.Poisson(), jm.Normal(), {}, "outside its range"),
        (jm.Binomial(5), jm.Poisson(), {}, "outside its range"),
        (jm.Exponential(), jm.Poisson(), {}, "use ZeroTruncated"),
        (jm.Poisson(), jm.Gamma(), {"over": "mean"}, "over is 'mean'"),
        (POLYA, jm.Gamma(), {}, "already has a parameter"),
    ],
)
def test_bad_settings(family, mixing, options, message):
    with pytest.raises(ValueError, match=message):
        jm.Compound(family, mixing, **options)
