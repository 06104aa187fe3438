"""Default intervals and bands: Wald where it holds, and a calibrated profile elsewhere."""

import numpy as np
import pytest
from helpers import B, qe, qn, qw
from scipy import optimize, special, stats

import jaxmix as jm
from jaxmix import Status

NORMAL = jm.Normal()
OVERLAPPING = np.append(qn(50, 0, 1), qn(50, 2, 1))
Z = stats.norm.ppf(0.975)
FAILURES = qw(40, 10, 1.5).round(2)[:24]
quiet = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


def assert_default_is(fit, *args):
    for name, limits in fit.confint(*args).items():
        np.testing.assert_allclose(fit.confint()[name], limits, rtol=1e-9)


def cure_fit(end):
    data = jm.Sample.censored(np.append(FAILURES, [end] * 16), np.arange(40) < 24)
    with pytest.warns(jm.FitWarning):
        return jm.fit(jm.Weibull(), data, 1, cure=True)


def test_a_regular_fit_keeps_wald():
    assert_default_is(jm.fit(NORMAL, B, 2), 0.95, "wald")


def test_an_unresolved_fit_keeps_its_numbers_and_gets_a_wider_profile():
    with pytest.warns(jm.FitWarning, match="UNRESOLVED.*tie the spreads"):
        fit = jm.fit(NORMAL, OVERLAPPING, 2)
    assert fit.status == Status.UNRESOLVED == 12
    assert fit.converged and not fit.stderr_valid
    assert np.isfinite(fit.cov).all() and (fit.stderr["weight"] > 0).all()
    assert_default_is(fit, 0.99, "profile")
    for ask in (
        lambda: fit.confint(method="wald")["mean"],
        lambda: fit.band("sf", 1.0, method="wald"),
        lambda: fit.delta(lambda p: p["mean"][0]),
    ):
        with pytest.warns(jm.FitWarning, match="too narrow"):
            assert np.isfinite(ask()).all()


@quiet
def test_default_intervals_cover_overlapping_normals():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 100)) + 2 * (rng.random((30, 100)) < 0.5)
    truth = {"weight": [0.5, 0.5], "mean": [0, 2], "sd": [1, 1]}
    limits = [fit.confint() for fit in jm.fit_many(NORMAL, x, 2)]
    hits = [(one[k][:, 0] <= t) & (t <= one[k][:, 1]) for one in limits for k, t in truth.items()]
    assert np.mean(hits) >= 0.9


def test_a_batch_counts_its_doubtful_intervals():
    skewed = np.append(qn(94, 0, 1), qn(6, 20, 1))  # the likelihood of an sd from six rows
    with pytest.warns(jm.FitWarning):
        fits = jm.fit_many(NORMAL, [B, OVERLAPPING, skewed, 2 * B], 2)
    assert fits.stderr_valid.tolist() == [True, False, True, True]
    with pytest.warns(jm.FitWarning, match="2 of 4 .* 1 are flagged, and 1 more"):
        limits = fits.confint()
    np.testing.assert_array_equal(limits["sd"], fits.confint(method="wald")["sd"])
    assert_default_is(fits[2], 0.99, "profile")
    assert np.isfinite(fits[[0, 3]].confint()["sd"]).all()


def test_a_sandwich_is_not_replaced_by_a_profile():
    fit = jm.fit(jm.Poisson(), [0, 0, 0, 3], 1)
    assert_default_is(fit, 0.99, "profile")
    assert_default_is(fit.sandwich(), 0.95, "wald")


def test_a_rare_class_in_andersons_compound():
    x, labels = [0.0, 1, 0, 1, 0, 1], [0, 0, 1, 1, -1, -1]
    fit = jm.anderson.fit(x, labels, weights=[396, 4, 20, 100, 3260, 40])
    np.testing.assert_allclose(fit.confint(method="profile")["weight"][1], [0, 0.01264], atol=1e-5)
    assert_default_is(fit, 0.99, "profile")


def test_a_small_life_test():
    life = np.append(qe(8, 100), qe(16, 400))
    labels = np.where(life < 200, np.arange(24) >= 8, -1)
    data = jm.Sample.censored(np.minimum(life, 200), life < 200, labels=labels)
    with pytest.warns(jm.FitWarning, match="UNRESOLVED"):
        fit = jm.lifetest.mendenhall_hader(data)
    assert_default_is(fit, 0.99, "profile")


def test_a_cure_fraction_after_a_short_follow_up():
    fit = cure_fit(9.5)
    assert fit.confint(method="profile")["weight"][0, 0] == pytest.approx(0.518, abs=5e-4)
    assert_default_is(fit, 0.99, "profile")
    assert "24 failures, 16 survivors" in fit.summary()


def test_a_profile_band_ends_where_the_ratio_test_rejects():
    fit = cure_fit(9.3)

    def deviance(free, survival):
        """With the scale solved from the survival at 5."""
        failing, shape = 1 - survival * special.expit(free[0]), np.exp(free[1])
        law = stats.weibull_min(
            shape, scale=5 / (-np.log1p((survival - 1) / failing)) ** (1 / shape)
        )
        failures = np.log(failing * law.pdf(FAILURES)).sum()
        return 2 * (fit.loglik - failures - 16 * np.log1p(-failing * law.cdf(9.3)))

    band = fit.band("sf", 5.0, method="profile")
    for end in (band.lower, band.upper):
        best = optimize.minimize(deviance, [0, 0.4], (end,), "Nelder-Mead")
        assert best.fun == pytest.approx(Z**2, abs=5e-3)
    default = fit.band("sf", [0.0, 5.0])
    assert default.lower[0] == default.upper[0] == 1
    assert default.lower[1] < band.lower < band.value < band.upper < default.upper[1]
    with pytest.warns(jm.FitWarning, match="NaN.*profile"):
        assert np.isnan(fit.band("sf", 5.0, method="wald").lower)


def test_a_quantile_that_may_lie_among_the_cured_has_no_upper_limit():
    fit = cure_fit(9.5)
    band = fit.band("quantile", [0.1, 0.7], method="profile")
    assert band.upper[1] == np.inf
    crossings = fit.band("cdf", [*band.lower, band.upper[0]], method="profile")
    np.testing.assert_allclose([*crossings.upper[:2], crossings.lower[2]], [0.1, 0.7, 0.1], 1e-3)


def test_the_default_leaves_wald_for_quantiles_near_the_cured_share():
    data = jm.Sample.censored(np.append(qw(30, 10, 2.5), [60] * 30), np.arange(60) < 30)
    fit, p = jm.fit(jm.Weibull(), data, 1, cure=True), [0.1, 0.45, 0.55]
    with pytest.warns(jm.FitWarning, match="infinite, since 50.0% of the units is cured"):
        default, wald = fit.band("quantile", p), fit.band("quantile", p, method="wald")
        alone = fit.band("quantile", 0.55)
    assert (default.lower[0], default.upper[0]) == (wald.lower[0], wald.upper[0])
    assert np.isfinite(default.lower).all() and (default.upper[1:] == np.inf).all()
    assert alone.lower == default.lower[2]


@pytest.mark.parametrize("curve", ["hazard", "quantile"])
def test_profile_bands_of_an_exponential_follow_those_of_its_mean(curve):
    fit = jm.fit(jm.Exponential(), qe(12, 50), 1)
    mean = fit.params["mean"][0]
    ratios = [
        optimize.brentq(lambda r: 24 * (np.log(r) + 1 / r - 1) - Z**2, *bracket)
        for bracket in ((0.1, 1), (1, 10))
    ]
    expected = mean * np.array(ratios)
    expected = 1 / expected[::-1] if curve == "hazard" else -expected * np.log(0.9)
    np.testing.assert_allclose(fit.band(curve, 0.1, method="profile")[2:], expected, rtol=1e-3)


def test_a_summary_counts_each_kind_of_row():
    lower, upper = [1, 2, 3, -np.inf, 4, 6], [1, 2, 3, 2, 5, np.inf]
    fit = jm.fit(jm.Exponential(), jm.Sample.intervals(lower, upper, weights=[1, 2, 3, 4, 5, 6]), 1)
    assert "6 exact, 4 left-censored, 5 interval-censored, 6 right-censored" in fit.summary()
