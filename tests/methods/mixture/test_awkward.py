"""Inputs that have broken other mixture libraries, through the general fit."""

import numpy as np
import pytest
from helpers import B, qe, qn
from scipy import optimize, stats

import jaxmix as jm
from jaxmix import Status

NORMAL, EXPONENTIAL, POISSON = jm.Normal(), jm.Exponential(), jm.Poisson()


def flagged(*args, **options):
    with pytest.warns(jm.FitWarning):
        fit = jm.fit(*args, **options)
    assert not fit.stderr_valid
    assert fit.summary().startswith(f"! {fit.status.name}")
    return fit


def assert_same(a, b, rtol=1e-6):
    for name in a.params:
        np.testing.assert_allclose(a.params[name], b.params[name], rtol=rtol, atol=1e-9)
        np.testing.assert_allclose(a.stderr[name], b.stderr[name], rtol=rtol)


@pytest.mark.parametrize("clump", [[4.0] * 5, [0.3, 0.31], [50.0], [0.3] * 6])
def test_a_spike_never_wins(clump):
    fit = flagged(NORMAL, np.append(qn(30, 0, 1), clump), 2)
    if fit.converged:
        assert fit.params["sd"].min() > 0.05 * fit.params["sd"].max()
    else:
        assert fit.status == Status.UNBOUNDED
        assert "Sample.grouped" in fit.status.message


def test_three_close_values_far_from_the_rest_are_kept_but_flagged():
    fit = flagged(NORMAL, np.append(qn(30, 0, 1), [4.0, 4.0001, 4.0002]), 2)
    assert fit.status == Status.UNRESOLVED
    assert fit.params["mean"][1] == pytest.approx(4.0001)


def test_a_narrow_component_on_many_points_is_no_spike():
    fit = jm.fit(NORMAL, np.append(qn(80, 0, 1), qn(20, 0.5, 1e-3)), 2)
    np.testing.assert_allclose(fit.params["sd"], [1, 1e-3], rtol=0.05)


@pytest.mark.parametrize("data", [[3] * 20, [1, 2], [1] * 10 + [2] * 10])
def test_constant_or_too_few_points(data):
    with pytest.raises(ValueError, match="too few"):
        jm.fit(NORMAL, data, 2)
    with pytest.warns(jm.FitWarning, match="too few"):
        assert jm.fit_many(NORMAL, [data], 2).status == [Status.INVALID_DATA]


@pytest.mark.parametrize("unit", [1e-6, 1e6, 1e-60, 1e60])
def test_units(unit):
    plain, scaled = jm.fit(NORMAL, B, 2), jm.fit(NORMAL, B * unit, 2)
    for name, factor in {"weight": 1, "mean": unit, "sd": unit}.items():
        np.testing.assert_allclose(scaled.params[name] / factor, plain.params[name], rtol=1e-8)
        np.testing.assert_allclose(scaled.stderr[name] / factor, plain.stderr[name], rtol=1e-6)


def test_offset_in_float32():
    shifted = (B + 1e4).astype(np.float32)
    fit, plain = jm.fit(NORMAL, shifted, 2), jm.fit(NORMAL, shifted.astype(float) - 1e4, 2)
    np.testing.assert_allclose(fit.params["mean"] - 1e4, plain.params["mean"], atol=1e-8)
    np.testing.assert_allclose(fit.stderr["sd"], plain.stderr["sd"], rtol=1e-6)


def test_lifetimes_in_hours_and_milliseconds():
    life = np.append(qe(40, 5), qe(60, 200))
    hours, ms = (
        jm.fit(EXPONENTIAL, jm.Sample.censored(np.minimum(life, 400) * unit, life < 400), 2)
        for unit in (1, 3.6e6)
    )
    np.testing.assert_allclose(ms.params["weight"], hours.params["weight"], rtol=1e-8)
    np.testing.assert_allclose(ms.stderr["mean"], 3.6e6 * hours.stderr["mean"], rtol=1e-6)


def test_no_false_convergence():
    x = np.append(qn(300, 0, 1), qn(100, 2, 1))

    def deviance(p):
        first, second = stats.norm.pdf(x, p[1], p[3]), stats.norm.pdf(x, p[2], p[4])
        return -np.log(p[0] * first + (1 - p[0]) * second).sum()

    tight = {"xatol": 1e-7, "fatol": 1e-12, "maxfev": 5000, "maxiter": 5000}
    best = optimize.minimize(deviance, [0.75, 0, 2, 1, 1], method="Nelder-Mead", options=tight)
    fit = flagged(NORMAL, x, 2)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-8)
    assert fit.params["weight"][0] == pytest.approx(0.75, abs=0.02)


def test_local_optimum_is_escaped_for_any_seed():
    x = np.concatenate([qn(30, 0, 0.3), qn(70, 3, 1), [9, 11, 14]])
    fits = [flagged(NORMAL, x, 2, seed=seed) for seed in range(6)]
    longest = flagged(NORMAL, x, 2, n_init=500)
    for fit in fits:
        assert fit.loglik == pytest.approx(longest.loglik, abs=1e-8)
        assert 1 <= fit.n_best < fit.n_starts


def test_label_switching():
    x = np.append(qn(70, 0, 1), qn(30, 0, 3))
    rng = np.random.default_rng(0)
    fits = [flagged(NORMAL, rng.permutation(x) * unit, 2) for unit in (1, -1, 3, 1e-3)]
    for fit in fits:
        assert fit.params["sd"][0] < fit.params["sd"][1]
    sd = fits[0].bootstrap(150).params["sd"]
    assert (sd[:, 0] < sd[:, 1]).mean() > 0.9


def test_one_bad_set_in_a_batch():
    batch = np.stack([B, np.full(100, 3.0), np.append(B[1:], np.nan), 2 * B])
    for datasets in (batch, list(batch), iter(batch), batch.tolist()):
        with pytest.warns(jm.FitWarning, match="2 of 4"):
            fits = jm.fit_many(NORMAL, datasets, 2)
        assert fits.status.tolist() == [0, Status.INVALID_DATA, Status.INVALID_DATA, 0]
        assert np.isnan(fits.params["mean"][1:3]).all()
        assert_same(fits[3], jm.fit(NORMAL, 2 * B, 2), 1e-12)


@pytest.mark.parametrize("n", [40, 100, 400])
def test_no_mixture_there(n):
    flagged(NORMAL, qn(n, 0, 1), 2)


def test_merged_components():
    fit = flagged(POISSON, [2, 3, 3, 3, 4] * 6, 2)
    assert fit.status in (Status.MERGED, Status.BOUNDARY)
    assert fit.loglik == pytest.approx(stats.poisson.logpmf([2, 3, 3, 3, 4] * 6, 3).sum())


@pytest.mark.parametrize("options", [{}, {"predictors": {"mean": ["z"]}}], ids=["plain", "lines"])
def test_components_that_meet_on_a_boundary_are_merged(options):
    """Counts tighter than a Poisson's send both sizes to infinity, each by its own path."""
    counts = np.tile(np.random.default_rng(0).poisson(4, 200), 2)
    data = jm.Sample(counts, covariates={"z": np.repeat([0.0, 1.0], 200)})
    fit = flagged(jm.NegativeBinomial(), data, 2, **options)
    assert fit.status == Status.MERGED and np.isnan(fit.cov).all()
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(counts, counts.mean()).sum())
    apart = jm.Sample([*counts, *(counts + 30)], covariates={"z": np.arange(800.0) % 2})
    assert flagged(jm.NegativeBinomial(), apart, 2, **options).status == Status.BOUNDARY


def test_weights_are_repeats():
    values, weights = [0, 1, 2, 8, 9, 999], [5, 9, 4, 2, 3, 0]
    fit = jm.fit(POISSON, jm.Sample(values, weights=weights), 2)
    assert_same(fit, jm.fit(POISSON, np.repeat(values, weights), 2), 1e-12)
    with pytest.raises(ValueError, match="one entry per row"):
        jm.Sample(values, weights=weights[1:])


def test_fixed_parameters():
    fit = jm.fit(NORMAL, B, 2, fixed={"mean": [-0.5, 5.5]})
    assert fit.params["mean"].tolist() == [-0.5, 5.5]
    assert not fit.stderr["mean"].any()
    assert not fit.cov[:2].any()
    assert fit.aic == 6 - 2 * fit.loglik
    assert fit.confint()["mean"].tolist() == [[-0.5, -0.5], [5.5, 5.5]]


def test_open_and_empty_bins():
    edges, counts = [-np.inf, -1, 0, 1, 2, 3, 4, 5, 6, np.inf], [9, 20, 20, 9, 0, 6, 14, 14, 6]
    fit = jm.fit(NORMAL, jm.Sample.grouped(edges, counts), 2)
    p = fit.params
    cdf = stats.norm.cdf(np.c_[edges], p["mean"], p["sd"]) @ p["weight"]
    assert fit.loglik == pytest.approx(counts @ np.log(np.diff(cdf)), abs=1e-9)
    np.testing.assert_allclose(p["mean"], [0, 5], atol=0.05)


def test_truncation():
    x = B[B > 0]
    fit = flagged(NORMAL, jm.Sample(x, truncation=(0, np.inf)), 2)
    p = fit.params
    density = stats.norm.pdf(np.c_[x], p["mean"], p["sd"]) @ p["weight"]
    mass = stats.norm.sf(0, p["mean"], p["sd"]) @ p["weight"]
    assert fit.loglik == pytest.approx(np.log(density / mass).sum(), abs=1e-9)
    assert p["weight"][0] == pytest.approx(0.6, abs=0.1)
    with pytest.raises(ValueError, match="position 0 is outside the truncation"):
        jm.Sample(B, truncation=(0, np.inf))


def test_empty_component_recovers():
    assert_same(jm.fit(NORMAL, B, 2, init={"mean": [0, 500]}), jm.fit(NORMAL, B, 2))


@pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
def test_ties_at_the_cut_off():
    data = jm.Sample.censored([1, 3, 12, 12], [1, 1, 1, 0], weights=[6, 4, 8, 60])
    fit = jm.fit(EXPONENTIAL, data, 2)
    mean, weight = fit.params["mean"], fit.params["weight"]
    failures = [6, 4, 8] @ np.log(stats.expon.pdf(np.c_[[1, 3, 12]], scale=mean) @ weight)
    assert fit.converged
    assert fit.loglik == pytest.approx(failures + 60 * np.log(np.exp(-12 / mean) @ weight))


def test_heavy_censoring():
    time, labels = [1, 2, 4, 7, 9, 10], ["A", "A", "A", "B", "B", None]
    data = jm.Sample.censored(time, [1] * 5 + [0], weights=[1] * 5 + [95], labels=labels)
    fit = flagged(EXPONENTIAL, data, 2)
    assert fit.status == Status.WEAKLY_IDENTIFIED
    assert fit.converged
    assert np.isfinite(fit.params["mean"]).all()
    limits = fit.confint()  # either type may be the one that the survivors belong to
    assert limits["weight"][0, 1] > 0.9
    assert limits["mean"][0, 1] > 300
    assert limits["mean"][1, 0] < 30


def test_no_failures():
    with pytest.raises(ValueError, match="no failures"):
        jm.fit(EXPONENTIAL, jm.Sample.censored([10] * 20, [0] * 20), 2)
    data = jm.Sample.censored(
        [1, 2, 4, 10], [1, 1, 1, 0], weights=[1, 1, 1, 20], labels=[0, 0, 0, -1]
    )
    fit = flagged(EXPONENTIAL, data, 2)
    assert fit.status == Status.BOUNDARY
    assert fit.params["mean"][1] > 1e8
    assert fit.confint()["mean"][1, 1] == np.inf


def test_zero_times():
    times = np.append([0, 0], qe(30, 5))
    fit = flagged(EXPONENTIAL, times, 2)
    assert fit.status == Status.UNBOUNDED
    assert "intervals" in fit.status.message
    for family in (jm.Weibull(), jm.Gamma(), jm.LogNormal()):
        with pytest.raises(ValueError, match="position 0 .* unbounded.*Sample.intervals"):
            jm.fit(family, times, 2)


def test_huge_counts():
    fit = flagged(POISSON, [0, 1, 1, 2, 2, 3, 8, 9, 10, 5000], 2)
    np.testing.assert_allclose(fit.params["rate"], [4, 5000], rtol=1e-9)
    for level in (10**7, 2**33):
        counts = level + np.round(np.append(qn(12, 0, 1), qn(8, 12, 1)) * level**0.5).astype(int)
        fit = jm.fit(POISSON, counts, 2)
        np.testing.assert_allclose(
            fit.params["rate"], [counts[:12].mean(), counts[12:].mean()], 1e-12
        )
        np.testing.assert_allclose(fit.stderr["rate"] ** 2, fit.params["rate"] / [12, 8], 1e-5)


@pytest.mark.parametrize("family", [jm.GeneralizedPoisson(), jm.NegativeBinomial()])
def test_underdispersion(family):
    counts = [2, 3, 3, 3, 4] * 6 + [11, 12, 12, 13] * 5
    fit = flagged(family, counts, 2)
    assert fit.status == Status.BOUNDARY
    assert fit.loglik == pytest.approx(jm.fit(POISSON, counts, 2).loglik, abs=1e-7)


@pytest.mark.parametrize("family, least", [(POISSON, 0), (jm.ZeroTruncated(POISSON), 1)])
def test_rate_at_zero(family, least):
    fit = flagged(family, [least] * 20 + [6, 7, 9], 2)
    assert fit.status == Status.BOUNDARY
    assert fit.converged
    assert np.isfinite(fit.loglik)
    assert fit.params["rate"][0] < 1e-9
    assert np.isnan(fit.stderr["rate"][0])
    assert np.isfinite(fit.stderr["rate"][1])


@pytest.mark.parametrize(
    "family, data, message",
    [
        (POISSON, [1, 2, -3, 4.5], "-3 at position 2"),
        (POISSON, [1, 2.5, -3], "2.5 at position 1"),
        (jm.ZeroTruncated(POISSON), [1, 0, 3], "0 at position 1"),
        (jm.Binomial(n=4), [1, 5, 3], "5 at position 1"),
        (EXPONENTIAL, [1, 2, -1], "-1 at position 2"),
        (NORMAL, [1, np.nan, 3], "nan at position 1"),
        (NORMAL, [1, 2, np.inf], "inf at position 2"),
        (NORMAL, [1, "two", 3], "'two' at position 1"),
        (NORMAL, [], "empty"),
        (NORMAL, np.ones((5, 3)), "shape"),
    ],
)
def test_outside_the_support(family, data, message):
    with pytest.raises(ValueError, match=message):
        jm.fit(family, data, 2)


def test_a_hazard_too_far_out_to_compute_is_nan():
    fit = jm.fit(jm.Normal(), B, 1)
    x, mean, sd = np.array([1e5, 1e9, 1e200, np.inf]), fit.params["mean"], fit.params["sd"]
    np.testing.assert_allclose(fit.hazard(x), [((x[:1] - mean) / sd**2)[0], *[np.nan] * 3], 1e-4)
