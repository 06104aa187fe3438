"""Remaining life, moments, cut-offs and the unseen, against SciPy and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import B, qe, qn, qw
from scipy import integrate, optimize, stats

import jaxmix as jm

LIVES = np.append(qw(60, 1, 1.5), qw(90, 10, 30))


@pytest.fixture(scope="module")
def weibulls():
    return jm.fit(jm.Weibull(), LIVES, 2)


def test_lifetimes_against_quadrature(weibulls):
    laws = stats.weibull_min(weibulls.params["shape"], scale=weibulls.params["scale"])

    def sf(t):
        return weibulls.params["weight"] @ laws.sf(t)

    def area(low, high):
        return integrate.quad(sf, low, high, points=[9.5, 10.5], epsabs=0, epsrel=1e-11)[0]

    ages = [0, 2, 10.2]
    remaining = weibulls.band("remaining_life", ages, method="wald").value
    assert remaining == pytest.approx([area(age, 40) / sf(age) for age in ages], rel=1e-8)
    assert weibulls.band("restricted_mean", 10, method="wald").value == pytest.approx(area(0, 10))
    assert weibulls.band("sf", [1, 9], given=2, method="wald").value == pytest.approx(
        [1, sf(9) / sf(2)]
    )
    moments = weibulls.component_moments(method="wald")
    np.testing.assert_allclose(
        [moments["mean"].value, moments["sd"].value], [laws.mean(), laws.std()]
    )
    assert f"component 1 has mean {laws.mean()[1]:.3f} ± " in weibulls.summary()


@pytest.mark.parametrize("method", ["wald", "profile", "bootstrap"])
def test_an_exponentials_remaining_life_has_the_limits_of_its_mean(method):
    fit = jm.fit(jm.Exponential(), qe(200, 5e6), 1)
    found = fit.band("remaining_life", 2e7, method=method, n_boot=400)
    assert found.stderr == pytest.approx(
        fit.stderr["mean"][0], rel=0.1 if method == "bootstrap" else 1e-6
    )
    expected = fit.confint(method="wald" if method == "wald" else "profile")["mean"][0]
    np.testing.assert_allclose(found[2:], expected, rtol=0.03 if method == "bootstrap" else 1e-4)


def test_tails_that_are_heavy_or_reach_below_zero():
    fit = jm.fit(jm.LogLogistic(), stats.fisk.ppf((np.arange(200) + 0.5) / 200, 1.1), 1)
    assert fit.band("remaining_life", 0, method="wald").value == pytest.approx(fit.mean(), rel=1e-6)
    fit = jm.fit(jm.Normal(), qn(50, -3, 2), 1)
    expected = fit.mean() - fit.params["sd"][0] * stats.norm.pdf(0)
    assert fit.band("restricted_mean", fit.mean(), method="wald").value == pytest.approx(expected)


def test_an_infinite_answer_says_why():
    time = np.append(qw(140, 1, 2), np.full(60, 9.0))
    fit = jm.fit(jm.Weibull(), jm.Sample.censored(time, time < 9), 1, cure=True)
    for curve, x in (("remaining_life", 1), ("quantile", 0.9)):
        with pytest.warns(jm.FitWarning, match="infinite, since 30.0% of the units is cured"):
            assert fit.band(curve, x, method="wald").value == np.inf
    assert fit.band("restricted_mean", 9, method="wald").value == pytest.approx(time.mean(), 1e-3)
    heavy = jm.fit(jm.LogLogistic(), stats.fisk.ppf((np.arange(50) + 0.5) / 50, 0.7), 1)
    with pytest.warns(jm.FitWarning, match="too heavy"):
        assert heavy.band("remaining_life", 1, method="wald").value == np.inf


def test_cutoffs_between_normals():
    fit = jm.fit(jm.Normal(), B, 2, shared="sd")
    found, mean, sd = fit.cutoffs(method="wald"), fit.params["mean"], fit.params["sd"]

    def closed_form(p):

        shift = p["sd"][0] ** 2 * jnp.log(p["weight"][0] / p["weight"][1]) / jnp.diff(p["mean"])
        return p["mean"].mean() + shift

    np.testing.assert_allclose(found.at[:2], fit.delta(closed_form)[:2], rtol=1e-6)
    [cut] = found.at.value
    errors = stats.norm.sf(cut, mean[0], sd[0]), stats.norm.cdf(cut, mean[1], sd[1])
    np.testing.assert_allclose(found.misclassified.value, errors)
    assert fit.predict([cut - 1e-6, cut + 1e-6]).tolist() == found.components.tolist() == [0, 1]
    np.testing.assert_allclose(fit.cutoffs(method="profile").at[2:], found.at[2:], atol=0.03)
    assert "cut-off from 0 to 1" in repr(found)


def test_a_nested_component_has_two_cutoffs_and_counts_one_between_integers():
    fit = jm.fit(jm.Normal(), np.append(qn(400, 0, 0.3), qn(400, 0.5, 3)), 2)
    weight, mean, sd = map(fit.params.get, ("weight", "mean", "sd"))
    roots = [
        optimize.brentq(lambda x: np.diff(weight * stats.norm.pdf(x, mean, sd))[0], 0, end)
        for end in (-3, 3)
    ]
    found = fit.cutoffs(method="wald")
    assert found.at.value == pytest.approx(roots) and found.components.tolist() == [1, 0, 1]
    fit = jm.fit(jm.Poisson(), np.random.default_rng(0).poisson(np.resize([2, 12], 200)), 2)
    (weight, rate), found = map(fit.params.get, ("weight", "rate")), fit.cutoffs(method="wald")
    [cut] = (np.diff(rate) - np.diff(np.log(weight))) / np.diff(np.log(rate))
    assert found.at.value == pytest.approx([cut])
    assert found.misclassified.value[0] == pytest.approx(stats.poisson.sf(cut, rate[0]))


def test_the_number_unseen_has_the_closed_form_of_a_poisson():
    counts = np.repeat([1, 2, 3, 4, 5, 6], [1645, 183, 37, 13, 1, 1])
    fit = jm.fit(jm.ZeroTruncated(jm.Poisson()), counts, 1)
    [rate], [error], n = fit.params["rate"], fit.stderr["rate"], counts.size
    missed = np.exp(-rate)
    variance = n * missed / (1 - missed) ** 2 + (n * missed / (1 - missed) ** 2 * error) ** 2
    for each in (fit, jm.fit(jm.Poisson(), jm.Sample(counts, truncation=(0, None)), 1)):
        found = each.unseen()
        assert found[:2] == pytest.approx([n * missed / (1 - missed), np.sqrt(variance)], rel=1e-5)
        assert found.upper - found.lower == pytest.approx(2 * 1.96 * found.stderr, rel=0.01)
    with pytest.raises(ValueError, match="nothing is unseen"):
        jm.fit(jm.Poisson(), counts, 1).unseen()


def test_a_batch_answers_for_each_fit(weibulls):
    fits = jm.fit_many(jm.Weibull(), [LIVES, 2 * LIVES], 2)
    found, one = (fit.band("restricted_mean", [30.0], method="wald") for fit in (fits, weibulls))
    np.testing.assert_allclose(found, np.array(one)[:, None] * [[1], [2]], rtol=1e-5)
    table = fits.to_frame("wald")
    assert table["fit"].tolist() == [0, 0, 1, 1]
    np.testing.assert_allclose(table["scale_upper"][:2], weibulls.to_frame("wald")["scale_upper"])


def test_results_print_readably(weibulls):
    fit = jm.fit(jm.Normal(), qn(100, 50, 10), 1)
    assert repr(fit.band("quantile", 0.5, method="wald")) == "50.00 ± 0.99 (48.05 to 51.95)"
    assert repr(fit.goodness_of_fit()).startswith("chi-square ")
    with pytest.raises(ValueError, match="shared='shape'"):
        jm.fit(jm.Normal(), B, 2, shared="cv")


@pytest.mark.parametrize(("low", "high", "unknown"), [(1, 2, -1), ("young", "adult", None)])
def test_answers_name_components_as_the_labels_did(low, high, unknown):
    fit = jm.fit(jm.Normal(), jm.Sample(B, labels=[low] + [unknown] * 98 + [high]), 2)
    assert fit.predict(B[[0, -1]]).tolist() == fit.cutoffs().components.tolist() == [low, high]
    assert f"cut-off from {low} to {high}" in repr(fit.cutoffs())
    assert f"share of {high} misclassified" in repr(fit.cutoffs())


def test_predictions_read_text_as_fits_do(weibulls):
    assert weibulls.predict(["0.5", "<1", "10", "9-11"]).tolist() == [0, 0, 1, 1]


def test_no_values_get_no_predictions(weibulls):
    assert weibulls.predict_proba([]).shape == (0, 2) and weibulls.predict([]).shape == (0,)


def test_an_age_that_no_unit_reaches_is_explained(weibulls):
    for curve, given in (("sf", 500), ("remaining_life", None)):
        with pytest.warns(jm.FitWarning, match="reaching that age"):
            assert np.isnan(weibulls.band(curve, 501, given=given, method="wald").value)


@pytest.mark.parametrize("shape", [0.6, 1.0, 1.05, 3.0])
@pytest.mark.parametrize(
    ("family", "law"),
    [(jm.Weibull(), stats.weibull_min), (jm.Gamma(), stats.gamma), (jm.LogLogistic(), stats.fisk)],
)
def test_a_density_at_zero_is_its_limit(family, law, shape):
    fit = jm.fit(family, qw(40, 7, 1), 1, fixed={"shape": shape})
    right = [np.inf, 1 / fit.params["scale"][0], 0][int(np.sign(shape - 1)) + 1]
    assert fit.pdf([-1, 0]) == pytest.approx([0, right]) and fit.hazard(0) == pytest.approx(right)
    assert fit.pdf(2) == pytest.approx(law.pdf(2, shape, scale=fit.params["scale"][0]))
    for method in ("wald", "profile") if shape == 1 else ():
        at_zero, nearby = (fit.band("hazard", x, method=method) for x in (0, 1e-9))
        assert at_zero == pytest.approx(nearby, rel=1e-4)


def test_limits_of_densities_at_either_end_and_beside_another_family():
    fit = jm.fit(jm.Beta(), stats.beta.ppf(np.linspace(0.01, 0.99, 60), 2, 0.5), 1)
    assert fit.pdf([0, 1]).tolist() == [0, np.inf]
    x = np.append(qn(80, -3, 1), qw(80, 9, 1.02))
    fit = jm.fit([jm.Normal(), jm.Weibull()], x, 2, fixed={"shape": 1.02})
    normal = stats.norm.pdf(0, fit.params["mean"][0], fit.params["sd"][0])
    assert fit.pdf(0) == pytest.approx(fit.params["weight"][0] * normal)


def test_an_answer_that_no_parameter_touches_has_no_width():
    x = np.append(qn(100, 3, 1), np.linspace(-39, 39, 50))
    found = jm.fit([jm.Normal(), jm.Uniform(-40, 40)], x, 2).cutoffs(method="profile")
    share = np.ptp(found.at.value) / 80
    assert [end[1] for end in found.misclassified[2:]] == pytest.approx([share, share])


def test_moments_print_beside_their_components(weibulls):
    rows = repr(weibulls.component_moments(method="wald")).splitlines()[1:]
    assert [row.split()[0] for row in rows] == ["component", "0", "1"]
    assert repr(weibulls.band("sf", [[1, 2], [3, 4]], method="wald")).count("[1, 0]") == 1
