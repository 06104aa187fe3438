"""The caller's JAX modes change no result."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import B, qe
from scipy import stats

import jaxmix as jm


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
        assert jax.config.jax_numpy_rank_promotion == "raise"


def test_strict_promotion(strict):
    class Fresh(jm.Exponential):  # so that no other test has compiled it
        pass

    x = qe(30, 4)
    fit = jm.fit(Fresh(), x, 1)
    law = stats.expon(scale=x.mean())
    assert fit.loglik == pytest.approx(law.logpdf(x).sum())
    assert fit.band("sf", [1.0, 2.0]).value == pytest.approx(law.sf([1, 2]))
    assert fit.bootstrap(5, parametric=True).n_failed == 0
    geometric = jm.PowerSeries(jnp.zeros_like, jnp.log, lambda t: -jnp.log1p(-t), (0, 1))
    assert geometric.support == (0, np.inf)


def test_float64_survives_a_pickle():
    fit = jm.fit(jm.Normal(), B, 2)
    with jax.enable_x64(True):
        traced, sample = jax.jit(lambda *both: both)(fit, jm.Sample(B))
        fits = jm.fit_many(jm.Normal(), [jnp.asarray(B), sample], 2)
    traced, fits = pickle.loads(pickle.dumps((traced, fits)))
    assert traced.loglik == fit.loglik and traced.status == fit.status
    np.testing.assert_array_equal(traced.cov, fit.cov)
    for one in fits:
        np.testing.assert_array_equal(one._problem("this test")[2].lower, B)
