"""The classical methods in NumPy: what they compile, and that JAX gives the same answers."""

import helpers
import jax
import numpy as np
import pytest
from helpers import qe, qn
from numpy.testing import assert_allclose

import jaxmix as jm
from jaxmix import Sample, cohen, lifetest, mpsd
from jaxmix._model.table import Rows, merge, merge_traced, pad

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


def values(n):
    return np.r_[qn(3 * n, 0, 1), qn(2 * n, 4, 1.5)]


def bins(n):
    counts, edges = np.histogram(values(10 * n), n)
    return Sample.grouped(edges, counts)


def times(n):
    return np.r_[qe(3 * n, 1), qe(2 * n, 8)]


def lives(n):
    t, kind = times(n), np.repeat([0, 1], [3 * n, 2 * n])
    return Sample.censored(np.minimum(t, 9), t < 9, labels=np.where(t < 9, kind, -1))


def counts(n):
    return np.round(times(n) * n / 10)


METHODS = {
    "moments": (cohen.moments, cohen.moments_many, values),
    "conditional_ml": (cohen.conditional_ml, cohen.conditional_ml_many, values),
    "min_chi2": (cohen.min_chi2, cohen.min_chi2_many, bins),
    "mendenhall_hader": (lifetest.mendenhall_hader, lifetest.mendenhall_hader_many, lives),
    "rider": (lifetest.rider_moments, lifetest.rider_moments_many, times),
    "split": (
        lambda x: mpsd.split(jm.Poisson(), x, 3),
        lambda xs, **options: mpsd.split_many(jm.Poisson(), xs, 3, **options),
        counts,
    ),
}


@pytest.fixture
def compilations():
    """The programs compiled during a test."""
    with helpers.compilations() as names:
        yield names


@pytest.mark.parametrize("name", METHODS)
def test_a_small_fit_of_another_size_compiles_nothing(name, compilations):
    fit, _, data = METHODS[name]
    assert fit(data(15)).summary()
    assert len(compilations) <= {"conditional_ml": 1, "split": 3}.get(name, 0)
    compilations.clear()
    assert fit(data(200)).summary() and not compilations
    jax.jit(lambda x: x + 1)(0.0)
    assert compilations  # the listener does hear them


@pytest.mark.parametrize("name", METHODS)
def test_the_compiled_route_agrees_with_numpy(name, compilations):
    fit, fit_many, data = METHODS[name]
    datasets = [data(15), data(20)]
    for each, compiled in zip(datasets, fit_many(datasets, devices=jax.devices()), strict=True):
        single = fit(each)
        assert single.status == compiled.status
        for a, b in zip(*map(jax.tree.leaves, (single, compiled)), strict=True):
            assert_allclose(a, b, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("labelled", [False, True])
def test_traced_rows_merge_as_concrete_ones_do(labelled, x64):
    rng = np.random.default_rng(0)
    x, weights = rng.integers(0, 12, 40) / 2, rng.integers(0, 3, 40) / 2
    x[weights == 0] = rng.choice([np.nan, -np.inf, 1.0, 99.0], (weights == 0).sum())
    rows = Rows(x, None, weights, rng.integers(-1, 2, 40) if labelled else None)
    expected = pad(merge(jax.tree.map(lambda a: a[None], rows))[0], x.size)
    for a, b in zip(*map(jax.tree.leaves, (jax.jit(merge_traced)(rows), expected)), strict=True):
        assert_allclose(a, b[0])


def test_a_batch_of_bad_data_has_every_field():
    bad = [[np.nan], [3] * 9]
    fits = cohen.moments_many(bad)
    assert list(fits.case) == ["", ""] and np.isnan([fits.r, fits.pvalue]).all()
    assert not hasattr(fits, "roots") and fits.summary() and fits[0].summary()
    assert np.isnan(lifetest.mendenhall_hader_many(bad).k).all()
    splits = mpsd.split_many(jm.Poisson(), bad)
    assert splits.labels.shape == (2, 0) and np.isnan(splits.threshold).all()
