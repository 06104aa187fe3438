"""Derivatives in closed form, against automatic differentiation and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import B, qe, qn
from numpy.testing import assert_allclose

import jaxmix as jm
from jaxmix import Sample, cohen, lifetest
from jaxmix._engine.newton import by_autodiff
from jaxmix._engine.route import host
from jaxmix._methods.cohen import likelihood
from jaxmix._methods.cohen.conditional import Conditional
from jaxmix._methods.cohen.standard import standardize
from jaxmix._methods.lifetest import equations
from jaxmix._methods.lifetest.likelihood import local, loglik
from jaxmix._methods.lifetest.tally import Tally
from jaxmix._model.constraints import flatten

TABLE = jm.datasets.cohen_example()
PART_ROUNDED = Sample.intervals(np.where(B > 4, np.floor(B), B), np.where(B > 4, np.ceil(B), B))
PAIR = np.array([0.3, -0.9, 0.4, 0.8, 0.3])  # a weight, two means and two variances


def as_params(pair, xp):
    return {"weight": xp.array([pair[0], 1 - pair[0]]), "mean": pair[1:3], "sd": pair[3:] ** 0.5}


def standard(sample):
    return standardize(Conditional(True, False).prepare(sample).table, True)


def test_the_log_likelihood_is_that_of_the_normal_family():
    with host():
        for sample in (TABLE, PART_ROUNDED):
            data, params = standard(sample), as_params(PAIR, np)
            for sd in (params["sd"], params["sd"] / 50):  # the second leaves bins in far tails
                own = params | {"sd": sd}
                expected = jm.loglik(jm.Normal(), data.restore(own), sample)
                assert likelihood.loglik(own, data) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("by_chi2", [False, True])
def test_the_slopes_of_cohens_criteria(by_chi2):
    def criterion(pair, weights):
        parts = jnp.split(weights, [data.table.observed[0].weights.size])
        rows = [r._replace(weights=w) for r, w in zip(data.table.observed, parts, strict=False)]
        table = data.table._replace(exact=None if by_chi2 else rows[0], ranges=rows[-1])
        params, live = as_params(pair, jnp), data._replace(table=table, weights=weights)
        if by_chi2:
            return -likelihood.chi_square(likelihood.expected_counts(params, live), weights) / 2
        return likelihood.loglik(params, live)

    with host():
        data = standard(TABLE if by_chi2 else PART_ROUNDED)
        closed = likelihood.chi_square_slopes if by_chi2 else likelihood.loglik_slopes
        slopes, gradient = closed(as_params(PAIR, np), data), jax.grad(criterion)
        both = jax.jit(lambda *at: (gradient(*at), *jax.jacfwd(gradient, (0, 1))(*at)))
        for found, expected in zip(slopes, both(PAIR, data.weights), strict=True):
            assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (cohen.conditional_ml, {}),
        (cohen.moments, {}),
        (cohen.moments, {"r": 1.0}),
        (cohen.moments, {"case": "equal_sd"}),
        (cohen.moments, {"case": "symmetric"}),
        (cohen.moments, {"case": "equal_mean"}),
    ],
)
def test_every_sandwich_is_the_infinitesimal_jackknife(estimator, options):
    peaked = options.get("case") == "equal_mean"
    x = np.r_[qn(16, 2, 1), -4, 7] if peaked else np.r_[qn(10, 0, 1), qn(6, 5, 1.3)]

    def refit(weights):
        return estimator(Sample(x, weights=weights), **options)

    weights, step = np.full(x.size, 40.0), 1e-3
    above, below = (
        np.array([flatten(refit(weights + shift).params) for shift in s * np.eye(x.size)])
        for s in (step, -step)
    )
    influence = (above - below) / (2 * step)
    assert_allclose(refit(weights).cov, influence.T * weights @ influence, rtol=1e-5, atol=1e-10)


def test_the_information_of_a_life_test():
    def value(x):
        return loglik(jax.nn.sigmoid(jnp.array([x[0], -x[0]])), jnp.exp(-x[1:]), test)

    test = Tally(np.array([21.0, 9]), np.array([6.0, 5]), np.array(14.0), np.array(1.3), True)
    with host():
        x = np.array([0.4, -0.7, 0.9])
        for found, expected in zip(local(x, test), jax.jit(by_autodiff(value))(x), strict=True):
            assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("weight", [None, 0.6])
def test_riders_covariance_is_the_delta_method(weight):
    x = np.r_[qe(70, 1), qe(50, 8)]
    fit = lifetest.rider_moments(x, weight=weight, ordered=True)
    # Gauss-Laguerre quadrature is exact for these powers of an exponential.
    nodes, masses = np.polynomial.laguerre.laggauss(5)
    t, chances = np.outer(fit.params["mean"], nodes), np.outer(fit.params["weight"], masses)
    powers = np.stack([t, t**2 / 2, t**3 / 6]).reshape(3, -1)
    of_moments = np.cov(powers, aweights=chances.ravel(), ddof=0) / x.size
    with host():
        slopes = jax.jit(jax.jacfwd(lambda moments: flatten(equations.dissect(moments, weight))))
        jacobian = np.asarray(slopes(powers @ chances.ravel()))
    assert_allclose(fit.cov, jacobian @ of_moments @ jacobian.T, rtol=1e-9, atol=1e-15)
