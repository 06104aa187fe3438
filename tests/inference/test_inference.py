"""Intervals, the bootstrap, curves, choosing k and goodness of fit."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import B, qe, qn
from scipy import integrate, optimize, stats

import jaxmix as jm
from jaxmix._engine.route import host
from jaxmix._methods import design

NORMAL, POISSON = jm.Normal(), jm.Poisson()
X = np.append(qn(60, 0, 1), qn(40, 3.2, 0.8))
Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def fit():
    return jm.fit(NORMAL, X, 2)


def test_wald_is_symmetric_on_the_unconstrained_scale(fit):
    limits, p, se = fit.confint(method="wald"), fit.params, fit.stderr
    np.testing.assert_allclose(limits["mean"].T, p["mean"] + np.c_[[-Z, Z]] * se["mean"])
    np.testing.assert_allclose(
        limits["sd"].T, p["sd"] * np.exp(np.c_[[-Z, Z]] * se["sd"] / p["sd"])
    )
    np.testing.assert_allclose(limits["weight"][0], 1 - limits["weight"][1, ::-1])
    with pytest.raises(ValueError, match="level"):
        fit.confint(95)


def test_profile_ends_are_where_the_ratio_test_rejects(fit):
    limits = fit.confint(method="profile")
    start = np.array([fit.params["weight"][0], *fit.params["mean"], *fit.params["sd"]])

    def deviance(free, index, value):
        p = np.insert(free, index, value)
        return -2 * np.log(stats.norm.pdf(np.c_[X], p[1:3], p[3:]) @ [p[0], 1 - p[0]]).sum()

    for index, ends in {0: limits["weight"][0], 2: limits["mean"][1], 3: limits["sd"][0]}.items():
        for end in ends:
            best = optimize.minimize(deviance, np.delete(start, index), (index, end), "Nelder-Mead")
            assert best.fun + 2 * fit.loglik == pytest.approx(Z**2, abs=2e-3)


def test_profile_is_one_sided_on_a_boundary():
    with pytest.warns(jm.FitWarning):
        fit = jm.fit(POISSON, [0] * 20 + [26, 27, 29], 2)
    for method, z in {"profile": Z, "auto": stats.norm.ppf(0.995)}.items():
        np.testing.assert_allclose(fit.confint(method=method)["rate"][0], [0, z**2 / 40], rtol=1e-3)
    with pytest.warns(jm.FitWarning, match="NaN"):
        assert np.isnan(fit.confint(method="wald")["rate"][0]).all()


@pytest.mark.parametrize("parametric", [False, True])
def test_bootstrap_agrees_with_the_hessian_when_regular(parametric):
    fit = jm.fit(NORMAL, B, 2)
    replicates = fit.bootstrap(600, parametric=parametric)
    assert replicates.n_failed == 0
    for name, stderr in fit.stderr.items():
        np.testing.assert_allclose(replicates.stderr[name], stderr, rtol=0.15)
    limits = fit.confint(method="bootstrap", n_boot=600, parametric=parametric)
    np.testing.assert_array_equal(limits["mean"], replicates.confint()["mean"])
    np.testing.assert_allclose(limits["mean"], fit.confint()["mean"], atol=0.06)


def test_sandwich_of_a_wrong_model():
    counts = np.repeat([0, 1, 2, 9, 20], [10, 8, 5, 4, 2])
    fit = jm.fit(POISSON, counts, 1)
    assert fit.stderr["rate"] == pytest.approx(np.sqrt(counts.mean() / counts.size))
    assert fit.sandwich().stderr["rate"] == pytest.approx(counts.std() / np.sqrt(counts.size))


def test_delta_method(fit):
    gap = fit.delta(lambda p: jnp.diff(p["mean"])[0])
    assert gap.stderr**2 == pytest.approx(fit.cov[0, 0] + fit.cov[1, 1] - 2 * fit.cov[0, 1])
    assert gap.upper == pytest.approx(gap.value + Z * gap.stderr)


def test_curves(fit):
    each, weight = stats.norm(fit.params["mean"], fit.params["sd"]), fit.params["weight"]
    x = np.array([-9.0, 0.5, 3.0, 14.0])
    for name in ("pdf", "cdf", "sf"):
        np.testing.assert_allclose(
            getattr(fit, name)(x), getattr(each, name)(np.c_[x]) @ weight, 1e-9
        )
    np.testing.assert_allclose(fit.hazard(x), fit.pdf(x) / fit.sf(x))
    p = np.array([1e-9, 0.1, 0.5, 0.999])
    np.testing.assert_allclose(fit.cdf(fit.quantile(p)), p, rtol=1e-9)
    np.testing.assert_allclose(
        fit.predict_proba(x), each.pdf(np.c_[x]) * weight / np.c_[fit.pdf(x)]
    )
    square = integrate.quad(lambda t: t * t * each.pdf(t) @ weight, -12, 12)[0]
    assert fit.variance() + fit.mean() ** 2 == pytest.approx(square)
    assert stats.kstest(fit.draw(4000, seed=0), fit.cdf).pvalue > 0.01


def test_curves_of_zero_inflated_counts():
    counts = np.append(np.zeros(40), np.random.default_rng(0).negative_binomial(3, 0.3, 80))
    fit = jm.fit(jm.NegativeBinomial(size=3), counts, 1, zero_inflated=True)
    (kept, zero), law = fit.params["weight"], stats.nbinom(3, 3 / (3 + fit.params["mean"][0]))
    x = np.arange(200)
    cdf = zero + kept * law.cdf(x)
    np.testing.assert_allclose(fit.pdf(x), kept * law.pmf(x) + zero * (x == 0), rtol=1e-9)
    np.testing.assert_allclose(fit.cdf(x), cdf, rtol=1e-9)
    p = np.array([0.1, 0.5, 0.9, 1 - 1e-9])
    assert fit.quantile(p).tolist() == np.searchsorted(cdf, p).tolist()
    assert fit.mean() == pytest.approx(counts.mean())


def test_band_of_the_b10_life():
    fit = jm.fit(jm.Exponential(), qe(100, 50), 1)
    life = -fit.params["mean"][0] * np.log(0.9)
    band = fit.band("quantile", 0.1)
    np.testing.assert_allclose(
        band, life * np.array([1, 0.1, np.exp(-Z / 10), np.exp(Z / 10)]), 1e-6
    )
    resampled = fit.band("quantile", 0.1, method="bootstrap", n_boot=190)
    np.testing.assert_allclose(resampled, band, rtol=0.15)
    survival = fit.band("sf", [0, 1, 1e3])
    assert (
        np.diff([0 * survival.value, survival.lower, survival.upper, [1] * 3], axis=0) >= 0
    ).all()


def test_intervals_of_a_batch(fit):
    with pytest.warns(jm.FitWarning):
        fits = jm.fit_many(NORMAL, [B, [1.0], X], 2)
    for method in ("wald", "profile"):
        limits = fits.confint(method=method)["sd"]
        assert np.isnan(limits[1]).all()
        np.testing.assert_allclose(limits[2], fit.confint(method=method)["sd"])


def draws(sample, count=60):
    params = {"weight": np.array([0.5, 0.5]), "mean": np.array([1.0, 10.0])}
    with host():
        samples = design.simulate(jm.Exponential(), params, sample, np.random.default_rng(0))
        return list(itertools.islice(samples, count))


def test_simulation_keeps_the_design():
    life = qe(200, 6)
    labels = np.where(life < 8, 0, -1)
    tests = draws(jm.Sample.censored(np.minimum(life, 8), life < 8, labels=labels))
    assert all(((s.labels < 0) == (s.upper == np.inf)).all() and s.lower.max() == 8 for s in tests)
    survivors = np.mean([s.upper == np.inf for s in tests])
    assert survivors == pytest.approx(np.exp([-8, -0.8]).mean(), abs=0.015)

    edges = [0, 1, 2, 5, np.inf]
    counts = np.mean([s.weights for s in draws(jm.Sample.grouped(edges, [100, 0, 50, 50]))], 0)
    np.testing.assert_allclose(counts, -100 * np.diff(np.exp(-np.c_[edges] / [1, 10]).sum(1)), 0.08)

    seen = np.concatenate([s.lower for s in draws(jm.Sample(life + 2, truncation=(2, None)))])
    share = np.exp([-2, -0.2]) / np.exp([-2, -0.2]).sum()
    assert stats.kstest(seen - 2, lambda t: -np.expm1(-np.c_[t] / [1, 10]) @ share).pvalue > 0.01

    rng = np.random.default_rng(1)
    life, end = rng.exponential(rng.choice([1, 10], 2000)), rng.uniform(0, 10, 2000)
    staggered = draws(jm.Sample.censored(np.minimum(life, end), life < end), 10)
    assert np.mean([s.upper == np.inf for s in staggered]) == pytest.approx(
        (life > end).mean(), 0.08
    )
    with pytest.raises(ValueError, match="nonparametric"):
        draws(jm.Sample.intervals([0, 1], [2, 3]))


def test_selection_and_the_ratio_test():
    selection = jm.select(NORMAL, B, 3)
    table = selection.table
    assert selection.best is selection.fits[1]
    assert table["n_params"].tolist() == [2, 5, 8]
    np.testing.assert_allclose(table["bic"], np.log(100) * table["n_params"] - 2 * table["loglik"])
    assert table["icl"][0] == table["bic"][0]
    assert table["icl"][2] > table["bic"][2]
    assert "2 *" in selection.summary()
    assert jm.lr_test(NORMAL, B, 1, n_boot=19).pvalue == 1 / 20
    assert jm.lr_test(NORMAL, B, 2, n_boot=19).pvalue > 0.5


def test_chi_square_of_counts_and_bins():
    counts = np.array([109, 65, 22, 3, 1])  # Bortkiewicz's deaths by horse kick
    test = jm.fit(POISSON, jm.Sample(np.arange(5), weights=counts), 1).goodness_of_fit(
        min_expected=4
    )
    expected = 200 * np.append(stats.poisson.pmf([0, 1, 2], 0.61), stats.poisson.sf(2, 0.61))
    reference = stats.chisquare([109, 65, 22, 4], expected, ddof=1)
    np.testing.assert_allclose(test.expected, expected)
    assert (test.statistic, test.pvalue) == pytest.approx(reference)
    assert test.dof == 2
    assert jm.fit(NORMAL, B, 1).goodness_of_fit().pvalue < 1e-6
    assert jm.fit(NORMAL, B, 2).goodness_of_fit().pvalue > 0.9


def test_chi_square_holds_its_level_under_staggered_censoring():
    rng = np.random.default_rng(0)
    life, end = rng.exponential(size=(150, 200)), rng.uniform(0, 3, (150, 200))
    fits = jm.fit_many(jm.Exponential(), jm.Sample.censored(np.minimum(life, end), life < end), 1)
    pvalues = [fit.goodness_of_fit([0, 0.2, 0.5, 1, np.inf]).pvalue for fit in fits]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_histograms_with_closed_ends_and_any_number_of_bins():
    bins = [jm.Sample.grouped(np.arange(n + 1.0), [5 * 10**6] * n) for n in (20, 21)]
    fits = jm.fit_many(NORMAL, bins * 4, 1)
    test, sd = fits[0].goodness_of_fit(), fits.params["sd"][0]
    assert test.expected.sum() == pytest.approx(test.observed.sum())
    lower, upper = fits[0].confint(method="bootstrap", n_boot=39, parametric=True)["sd"][0]
    assert sd - 0.01 < lower < sd < upper < sd + 0.01


def test_rounded_values_as_intervals_are_cells():
    x = np.round(B, 1)
    fit = jm.fit(NORMAL, jm.Sample.intervals(x - 0.05, x + 0.05), 1)
    assert fit.goodness_of_fit().observed.sum() == 100
    assert fit.bootstrap(10, parametric=True).n_failed == 0


def test_chi_square_refuses_what_it_would_miscount():
    rng = np.random.default_rng(0)
    x, end = rng.poisson(2, 200), rng.integers(1, 6, 200)
    with pytest.raises(ValueError, match="must cover"):
        jm.fit(POISSON, x, 1).goodness_of_fit([0, 1, 2, 3, 20])
    with pytest.raises(ValueError, match="cells"):
        jm.fit(POISSON, jm.Sample.censored(np.minimum(x, end), x <= end), 1).goodness_of_fit()


def test_a_mixtures_influence_is_the_derivative_of_a_refit():
    rng = np.random.default_rng(5)
    life, entry = 0.2 + rng.weibull(3, 60) * np.resize([9, 1], 60), rng.uniform(0, 0.2, 60)
    labels = np.where(np.arange(60) < 6, np.arange(60) % 2, -1)

    def fit(weights):
        options = {"weights": weights, "labels": labels, "truncation": (entry, None)}
        data = jm.Sample.censored(np.minimum(life, 10), life < 10, **options)
        return jm.fit(jm.Weibull(), data, 2, shared="shape", penalty=0.2)

    weights = 2.0 + np.arange(60) % 3
    estimator, estimate, data = fit(weights)._problem("this test")
    with host():
        influence = estimator.influence(estimate, data)
    for row in (0, 31, int(np.argmax(life))):
        up, down = (fit(weights + step * (np.arange(60) == row)).params for step in (1e-3, -1e-3))
        change = np.concatenate([up[name] - down[name] for name in sorted(up)]) / 2e-3
        np.testing.assert_allclose(influence[:, row], change, rtol=1e-4, atol=1e-7)
