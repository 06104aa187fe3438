"""Samples of very many units are drawn as short tables, with the model's own distribution."""

import itertools

import numpy as np
import pytest
from scipy import stats

import jaxmix as jm
from jaxmix import lifetest, mpsd
from jaxmix._engine.estimator import Estimate
from jaxmix._engine.route import host
from jaxmix._methods import bulk, design

N = 10**9  # far too many to list
LIVES = {"weight": np.array([0.3, 0.7]), "mean": np.array([1.0, 10.0])}


def take(samples, count=200):
    with host():
        samples = list(itertools.islice(samples, count))
    assert max(sample.lower.size for sample in samples) < 20_000
    return samples


def draws(family, params, sample, count=200):
    return take(design.simulate(family, params, sample, np.random.default_rng(0)), count)


def assert_averages(samples, statistic, mean, variance, n=N):
    """The average of a statistic over n units has the right centre and spread."""
    assert {sample.weights.sum() for sample in samples} == {n}
    z = np.array([(s.weights @ statistic(s) / n - mean) / np.sqrt(variance / n) for s in samples])
    assert stats.kstest(z, "norm").pvalue > 0.001


def assert_share(samples, statistic, p):
    assert_averages(samples, statistic, p, p * (1 - p))


def surviving(t):
    return LIVES["weight"] @ stats.expon.sf(t, scale=LIVES["mean"])


def test_a_table_of_counts():
    params = {"weight": np.array([0.5, 0.3, 0.2]), "rate": np.array([1.0, 4.0])}
    x = np.arange(60)
    pmf = stats.poisson.pmf(np.c_[x], [1, 4]) @ [0.5, 0.3] + 0.2 * (x == 0)
    weights = [N - 6] + [1] * 6
    samples = draws(jm.Poisson(), params, jm.Sample(x[:7], weights=weights))
    assert_averages(samples, lambda s: s.lower, pmf @ x, pmf @ x**2 - (pmf @ x) ** 2)
    assert_share(samples, lambda s: s.lower == 0, pmf[0])
    ends = [1, 2, 3, 4, 5, 6, 6], [1, 2, 3, 4, 5, 6, np.inf]
    capped = jm.Sample.intervals(*ends, weights=weights, truncation=(0, None))
    samples = draws(jm.Poisson(), params, capped)
    assert_share(samples, lambda s: s.upper == np.inf, pmf[7:].sum() / pmf[1:].sum())
    assert_share(samples, lambda s: s.upper == 6, pmf[6] / pmf[1:].sum())


def test_measurements():
    samples = draws(jm.Exponential(), LIVES, jm.Sample([1.0, 2.0], weights=[N - 1, 1]))
    assert_averages(samples, lambda s: s.lower, 7.3, 2 * 70.3 - 7.3**2)


def test_a_labelled_life_test():
    test = jm.Sample.censored(
        [1, 2, 8], [1, 1, 0], weights=[N // 4] * 2 + [N // 2], labels=[0, -1, -1]
    )
    samples = draws(jm.Exponential(), LIVES, test)
    assert_share(samples, lambda s: (s.lower == 8) & (s.upper == np.inf), surviving(8))
    assert_share(samples, lambda s: s.labels == 1, 0.5 * 0.7 * stats.expon.cdf(8, scale=10))


def test_staggered_censoring_and_entry_agree_with_drawing_each_unit(monkeypatch):
    time, event, entry = [1, 2, 3, 5, 7, 9], [1, 0, 1, 0, 1, 0], [0, 0, 2, 0, 2, 2]
    test = jm.Sample.censored(time, event, weights=[2000] * 6, truncation=(entry, None))
    tables = draws(jm.Exponential(), LIVES, test, 100)
    monkeypatch.setattr(bulk, "_FEW_UNITS", np.inf)
    lists = draws(jm.Exponential(), LIVES, test, 100)
    assert tables[0].weights.sum() == lists[0].lower.size == 12_000
    for statistic in (
        lambda s: s.lower,
        lambda s: s.lower * s.truncation[0],
        *(lambda s, t=t: (s.lower == t) & (s.upper == np.inf) for t in (2, 5, 9)),
    ):
        both = ([np.average(statistic(s), weights=s.weights) for s in k] for k in (tables, lists))
        assert stats.ks_2samp(*both).pvalue > 0.001


@pytest.mark.parametrize("stop", ["time", "failures"])
def test_mendenhall_and_hader(stop):
    weights = [N // 4, N // 4, N // 2]
    test = jm.Sample.censored([1, 2, 8], [1, 1, 0], weights=weights, labels=[0, 1, -1])
    estimate, rng = Estimate(LIVES, *[None] * 6), np.random.default_rng(0)
    samples = take(lifetest._life_test(False, stop).simulate(estimate, test, rng))
    if stop == "time":
        assert_share(samples, lambda s: s.labels == 0, 0.3 * stats.expon.cdf(8))
    else:
        assert {s.weights @ (s.labels >= 0) for s in samples} == {N // 2}
        z = [(surviving(s.lower.max()) - 0.5) / np.sqrt(0.25 / N) for s in samples]
        assert stats.kstest(z, "norm").pvalue > 0.001
    for j, mean in enumerate(LIVES["mean"]):
        time, own = samples[0].lower, samples[0].weights * (samples[0].labels == j)
        expected = stats.truncexpon.mean(time.max() / mean, scale=mean)
        assert np.average(time, weights=own) == pytest.approx(expected, 3e-4)


def test_a_split_of_known_sizes():
    estimator = mpsd._configure(jm.Poisson(), 2, [N // 4, 3 * N // 4], 0)
    estimate = Estimate({"rate": np.array([1.0, 9.0])}, *[None] * 6)
    data = jm.Sample([1, 9], weights=estimator.sizes)
    samples = take(estimator.simulate(estimate, data, np.random.default_rng(0)))
    assert_averages(samples, lambda s: s.lower, 7, 7)


def test_the_bootstrap_of_a_huge_table():
    x = np.arange(7)
    fit = jm.fit(jm.Poisson(), jm.Sample(x, weights=np.rint(N * stats.poisson.pmf(x, 0.5))), 1)
    spread = fit.bootstrap(200, parametric=True).stderr["rate"]
    assert spread == pytest.approx(np.sqrt(0.5 / N), 0.15)
