"""The numbers in the pictures of a mixture, against SciPy."""

import io
import sys

import numpy as np
import pytest
from helpers import B, qe, qn, qw
from scipy import stats

import jaxmix as jm
from jaxmix._front.plots.estimates import turnbull
from jaxmix._model.sample import replace


def drawn(fit):
    """The axes, each line's points by label, and the bars' left ends, widths and heights."""
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = figure.subplots()
    assert fit.plot(ax) is ax
    figure.savefig(io.BytesIO(), dpi=20)
    lines = {line.get_label().split(" (")[0]: line.get_xydata().T for line in ax.lines}
    return ax, lines, np.array([[b.get_x(), b.get_width(), b.get_height()] for b in ax.patches]).T


def normal_parts(fit, method, x):
    weight, mean, sd = (fit.params[name][:, None] for name in ("weight", "mean", "sd"))
    return weight * getattr(stats.norm, method)(x, mean, sd)


def test_histogram_with_components():
    weights = 1 + np.arange(100) % 3
    fit = jm.fit(jm.Normal(), replace(jm.Sample(B, weights=weights), name="$a^$"), 2)
    _, lines, (left, width, height) = drawn(fit)
    edges = np.append(left, B.max())
    np.testing.assert_allclose(height, np.histogram(B, edges, weights=weights, density=True)[0])
    parts = normal_parts(fit, "pdf", lines["mixture"][0])
    np.testing.assert_allclose(lines["mixture"][1], parts.sum(0))
    np.testing.assert_allclose(lines["component 1"][1], parts[1])


def test_rounded_values_fill_every_bar_alike():
    x = np.round(np.append(qn(600, 0, 1), qn(400, 5, 1)), 1)
    _, _, (left, width, height) = drawn(jm.fit(jm.Normal(), x, 2))
    np.testing.assert_allclose([(left * 10) % 1, (width * 10 + 0.5) % 1], 0.5)
    assert height @ width == pytest.approx(1)


def test_a_failed_fit_is_drawn_with_its_status_and_a_batch_is_refused():
    with pytest.warns(jm.FitWarning):
        fit = jm.fit(jm.Normal(), np.append(qn(40, 0, 1), [4] * 5), 2)
    assert "UNBOUNDED" in drawn(fit)[0].get_title()
    with pytest.raises(ValueError, match=r"fits\[i\]"):
        jm.fit_many(jm.Normal(), [B, B], 2).plot()


def test_grouped_and_truncated_data():
    counts = np.array([20, 9, 0, 6, 14, 14, 6])
    sample = jm.Sample.grouped([0, 1, 2, 3, 4, 5, 7, np.inf], counts, truncation=(0, None))
    fit = jm.fit(jm.Normal(), sample, 1, fixed={"mean": 2.0})
    ax, lines, (_, width, height) = drawn(fit)
    np.testing.assert_allclose(height * width, counts[:-1] / counts.sum())
    x, density = lines["mixture"]
    expected = normal_parts(fit, "pdf", x)[0] / normal_parts(fit, "sf", 0).sum() * (x > 0)
    np.testing.assert_allclose(density, expected)
    assert "data (6 more beyond the bars)" in ax.get_legend_handles_labels()[1]


@pytest.mark.parametrize("open_end", [False, True])
def test_observed_against_expected_counts(open_end):
    x, counts = np.arange(7), np.array([40, 9, 14, 13, 0, 5, 3])
    upper = np.append(x[:-1], np.inf if open_end else 6)
    sample = jm.Sample.intervals(x - (upper == np.inf), upper, weights=counts)
    fit = jm.fit(jm.Poisson(), sample, 1, zero_inflated=True)
    _, lines, (_, _, height) = drawn(fit)
    (share, zeros), [rate] = fit.params["weight"], fit.params["rate"]
    expected = share * np.diff(stats.poisson.cdf(np.append(-1, upper), rate)) + zeros * (x == 0)
    np.testing.assert_allclose(height, counts)
    np.testing.assert_allclose(lines["expected"][1], counts.sum() * expected)


def test_survival_over_kaplan_meier():
    life, cutoff = qe(30, 10), np.random.default_rng(0).uniform(0, 30, 30)
    time, failed = np.minimum(life, cutoff), life <= cutoff
    fit = jm.fit(jm.Exponential(), jm.Sample.censored(time, failed), 1)
    ax, lines, _ = drawn(fit)
    reference = stats.ecdf(stats.CensoredData.right_censored(time, ~failed)).sf
    steps, (x, survival) = lines["Kaplan-Meier"], lines["mixture"]
    np.testing.assert_allclose(steps[1], reference.evaluate(steps[0]), atol=1e-12)
    np.testing.assert_allclose(survival, np.exp(-x * failed.sum() / time.sum()), 1e-6)
    assert ax.collections[0].get_label() == "95% band"
    overlapping = jm.Sample.intervals(time, np.where(failed, time + 3 * (time > 4), np.inf))
    assert "Turnbull" in drawn(jm.fit(jm.Exponential(), overlapping, 1))[1]


@pytest.mark.parametrize("seed", range(5))
def test_turnbull_reduces_to_the_product_limit_with_delayed_entry(seed):
    rng = np.random.default_rng(seed)
    entry = rng.uniform(0, 1, 40) * (np.arange(40) > 9)
    time, failed = entry + rng.exponential(2, 40), rng.random(40) < 0.7
    edges, alive = turnbull(jm.Sample.censored(time, failed, truncation=(entry, None)))
    times = np.sort(time[failed])
    expected = np.cumprod([1 - 1 / ((entry < t) & (time >= t)).sum() for t in times])
    np.testing.assert_allclose(alive[np.searchsorted(edges, times)], expected, atol=1e-4)


def test_turnbull_shares_overlapping_intervals():
    # Masses p and 1 - p in (0, 1] and (2, 3] have the likelihood p^3 (1 - p).
    edges, alive = turnbull(jm.Sample.intervals([0, 2, 0], [1, 3, 3], weights=[3, 1, 5]))
    np.testing.assert_allclose(np.interp([0, 1, 2, 3], edges, alive), [1, 0.25, 0.25, 0], atol=1e-6)


def test_a_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        jm.fit(jm.Normal(), B, 2).plot()


def new_axes():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def test_weibull_paper_makes_a_weibull_straight_and_its_hazard_is_scipys():
    fit = jm.fit(jm.Weibull(), qw(200, 50, 2), 1)
    ax = fit.plot(new_axes(), kind="probability")
    points, line = (ax.transScale.transform(line.get_xydata()) for line in ax.lines)
    np.testing.assert_allclose(points[:, 1], 2 * np.log(10 ** points[:, 0] / 50), atol=1e-9)
    np.testing.assert_allclose(
        np.diff(line[:, 1]) / np.diff(line[:, 0]), fit.params["shape"][0] * np.log(10)
    )
    ax, law = fit.plot(new_axes(), kind="hazard"), stats.weibull_min(2, scale=50)
    rates, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(rates[:-1], (np.diff(-law.logsf(edges)) / np.diff(edges))[:-1], 0.06)
    x, hazard = ax.lines[0].get_data()
    np.testing.assert_allclose(hazard, law.pdf(x) / law.sf(x), 0.03)


def test_values_that_span_decades_get_a_log_axis_and_those_under_a_limit_a_cdf():
    x = np.exp(2 * B)
    fit = jm.fit(jm.LogNormal(), x, 2)
    ax, lines, (left, width, height) = drawn(fit)
    assert ax.get_xscale() == "log" and height @ np.log10(1 + width / left) == pytest.approx(1)
    assert np.trapezoid(lines["mixture"][1], np.log10(lines["mixture"][0])) == pytest.approx(
        1, 0.01
    )
    assert len(fit.plot(new_axes(), log=False, bins=7).patches) == 7
    fit = jm.fit(jm.LogNormal(), jm.Sample.intervals(x * (x > 0.5), np.maximum(x, 0.5)), 2)
    lines = drawn(fit)[1]
    np.testing.assert_allclose(lines["mixture"][1], fit.cdf(lines["mixture"][0]), atol=1e-12)
    np.testing.assert_allclose(lines["under this limit"][:, 0], [0.5, np.mean(x <= 0.5)], 1e-4)


def test_fits_on_one_axes_differ_and_the_legend_hides_nothing():
    time = np.minimum(np.append(qw(70, 1, 2), np.full(30, 9.0)), 4)
    lives, ax = jm.Sample.censored(time, time < 4), new_axes()
    jm.fit(jm.Weibull(), lives, 1, cure=True).plot(ax)
    assert ax.get_title() == "Weibull distribution with a cured fraction"
    assert {"censored", "cured (30%)"} <= set(ax.get_legend_handles_labels()[1])
    jm.fit(jm.Weibull(), lives, 1).plot(ax, label="no cure")
    colours = {line.get_label(): line.get_color() for line in ax.lines}
    assert {"no cure", "Weibull distribution with a cured fraction"} <= set(colours)
    assert list(colours.values()).count(colours["no cure"]) == 1
    box = ax.get_legend().get_window_extent()
    assert not any(
        box.count_contains(ax.transData.transform(line.get_xydata())) for line in ax.lines
    )


def test_a_selection_draws_its_criteria():
    found = jm.select(jm.Normal(), B, 2)
    lines = {line.get_label(): line.get_ydata() for line in found.plot(new_axes()).lines}
    np.testing.assert_array_equal(lines["BIC"], found.table["bic"])
    assert lines["chosen"] == found.best.bic
