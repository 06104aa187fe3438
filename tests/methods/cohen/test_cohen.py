import pickle

import cohen_reference as reference
import numpy as np
import pytest
from helpers import B, qn
from numpy.testing import assert_allclose
from scipy import stats

import jaxmix as jm
from jaxmix import Sample, Status, cohen

TABLE = jm.datasets.cohen_example()
EDGES, COUNTS = np.arange(27.5, 72, 4), TABLE.weights
RANDOM = list(reference.random_mixtures(60, seed=0))
# Estimators that share their compiled programs across these tests.
RAW = [cohen.moments, cohen.conditional_ml]


def row(params):
    """The order of Cohen's tables: alpha, theta1, sigma1, theta2, sigma2."""
    mean, sd = params["mean"], params["sd"]
    return [params["weight"][0], mean[0], sd[0], mean[1], sd[1]]


def flagged(status, estimator, *args, **options):
    with pytest.warns(jm.FitWarning, match=status.name):
        fit = estimator(*args, **options)
    assert fit.status == status and not fit.stderr_valid
    return fit


def test_five_moments_reproduce_table_2():
    fit = cohen.moments(TABLE)
    assert_allclose(row(fit.params), [0.276258, 46.46671, 5.35641, 57.32189, 3.21685], atol=6e-6)
    assert_allclose(row(fit.params), [0.2759, 46.456, 5.352, 57.320, 3.218], atol=0.011)
    assert_allclose([fit.r, fit.chi2], [-4.85753, 3.1703], atol=5e-5)
    assert fit.dof == 3 and fit.pvalue == pytest.approx(stats.chi2.sf(fit.chi2, 3))
    assert fit.pvalue == pytest.approx(0.362, abs=0.005)
    printed = [0.7, 4.9, 21.2, 53.7, 80.5, 94.1, 217.9, 349.5, 163.3, 19.5, 0.6]
    assert_allclose(fit.expected, printed, atol=0.11)
    corrected = [54.323062, 38.975320, -233.87635, 5365.1286, -67820.89]
    assert_allclose(reference.model_moments(fit.params)[:5], corrected, rtol=1e-7)
    assert fit.goodness_of_fit(np.arange(27.5, 72, 4)).statistic == pytest.approx(fit.chi2)


def test_both_roots_of_the_nonic_are_reported():
    roots = cohen.moments(TABLE).roots
    assert_allclose(roots["r"], [-4.85753, 0.15286], atol=6e-6)
    assert_allclose(roots["sixth_moment"], [1300400, 1413251], atol=1)
    other = row({name: value[1] for name, value in roots.items()})
    assert_allclose(other, [0.510079, 50.60793, 6.70443, 58.19106, 1.85040], atol=6e-6)


def test_min_chi2_reproduces_table_2():
    fit = cohen.min_chi2(TABLE)
    assert_allclose(row(fit.params), [0.358850, 48.30348, 6.04279, 57.69221, 2.95299], atol=6e-6)
    assert_allclose(row(fit.params), [0.3589, 48.304, 6.042, 57.692, 2.951], atol=0.002)
    assert_allclose([fit.r, fit.chi2, fit.dof], [-2.65044, 0.72236, 3], atol=6e-6)
    assert fit.pvalue == pytest.approx(0.868, abs=5e-4)
    printed = [0.9, 5.2, 20.1, 50.8, 84.6, 103.3, 201.6, 353.8, 167.8, 17.5, 0.5]
    assert_allclose(fit.expected, printed, atol=0.2)


def test_conditional_and_unrestricted_likelihood_on_table_2():
    fit = cohen.conditional_ml(TABLE)
    assert_allclose(row(fit.params), [0.398545, 49.02718, 6.28111, 57.83229, 2.78570], atol=6e-6)
    assert_allclose([fit.r, fit.loglik], [-1.78665, -1773.253941], atol=6e-6)
    assert cohen.conditional_loglik(fit.r, TABLE) == pytest.approx(fit.loglik, abs=1e-9)
    free = jm.fit(jm.Normal(), TABLE, 2)
    assert_allclose(row(free.params), [0.406823, 49.35489, 6.57935, 57.73061, 2.73444], atol=1e-5)
    assert_allclose(row(free.stderr), [0.045745, 0.865908, 0.377778, 0.173822, 0.183711], atol=2e-6)
    assert free.loglik == pytest.approx(-1772.750321, abs=1e-6)


@pytest.mark.parametrize(
    ("r", "printed", "chi2"),
    [
        (-4.87, [0.2759, 46.456, 5.352, 57.320, 3.218], 3.20),
        (-4.82, [0.2775, 46.497, 5.368, 57.329, 3.212], 3.06),
        (-4.0, [0.3057, 47.177, 5.635, 57.469, 3.127], 1.58),
        (-3.0, [0.3441, 48.011, 5.941, 57.635, 3.006], 0.80),
        (-2.5, [0.3654, 48.429, 6.086, 57.717, 2.928], 0.74),
        (-2.0, [0.3883, 48.848, 6.224, 57.798, 2.833], 0.98),
    ],
)
def test_a_known_r_reproduces_table_1(r, printed, chi2):
    fit = cohen.moments(TABLE, r=r)
    assert_allclose(row(fit.params), printed, atol=0.002)
    assert fit.chi2 == pytest.approx(chi2, abs=0.03) and fit.n_params == 4


def test_the_cubic_route_and_its_first_approximation():
    assert cohen.moments(TABLE, route="cubic").r == pytest.approx(cohen.moments(TABLE).r, rel=1e-10)
    first = cohen.moments(TABLE, case="equal_sd")
    assert_allclose([first.r, first.params["weight"][0]], [-9.10, 0.166], atol=2e-3)
    assert_allclose(first.params["sd"] ** 2, 13.278, atol=1e-3)
    assert first.dof == 4


def test_without_sheppard_bins_are_their_midpoints():
    plain = cohen.moments(TABLE, sheppard=False)
    midpoints = reference.central_moments(EDGES[1:] - 2, COUNTS)
    assert_allclose(reference.model_moments(plain.params)[:5], midpoints[:5], rtol=1e-9)


def test_every_admissible_root_is_found_and_the_sixth_moment_chooses():
    with pytest.warns(jm.FitWarning):
        fits = cohen.moments_many(RANDOM)
    counts = set()
    for x, fit in zip(RANDOM, fits, strict=True):
        moments = reference.central_moments(x)
        expected = reference.nonic_roots(moments)
        counts.add(expected.size)
        assert_allclose(np.sort(fit.roots["r"]), expected, rtol=1e-6)
        if not expected.size:
            assert fit.status == Status.NO_SOLUTION and np.isnan(fit.params["sd"]).all()
            continue
        own = reference.model_moments(fit.params)
        assert_allclose(own[:5], moments[:5], rtol=1e-7)
        assert (
            abs(own[5] - moments[5]) < np.abs(fit.roots["sixth_moment"] - moments[5]).min() * 1.001
        )
    assert counts == {0, 1, 2}


@pytest.mark.parametrize(
    ("case", "x", "matched"),
    [
        ("equal_sd", B, [0, 1, 2, 3]),
        ("symmetric", B + 1, [0, 1, 3]),
        ("equal_mean", np.r_[qn(110, 2, 1), qn(15, 2.1, 4)], [0, 1, 3, 5]),
    ],
)
def test_special_cases_match_their_moments(case, x, matched):
    fit = cohen.moments(x, case=case)
    own, sample = reference.model_moments(fit.params), reference.central_moments(x)
    assert_allclose(np.take(own, matched), np.take(sample, matched), rtol=1e-10)
    common = "mean" if case == "equal_mean" else "sd"
    assert np.ptp(fit.params[common]) == 0 and fit.n_params == len(matched)
    if case == "symmetric":
        assert (fit.params["weight"] == 0.5).all() and (fit.stderr["weight"] == 0).all()


def test_a_kurtosis_of_the_wrong_sign_has_no_solution():
    peaked = np.r_[qn(70, 0, 1), qn(30, 0, 3)]
    for case, x in [("symmetric", peaked), ("equal_mean", B), ("equal_sd", peaked)]:
        fit = flagged(Status.NO_SOLUTION, cohen.moments, x, case=case)
        assert np.isnan(row(fit.params)).all() and not fit.converged


def test_auto_tells_the_four_hypotheses_apart():
    samples = {
        "general": np.r_[qn(90, 0, 1), qn(30, 5, 1)],
        "symmetric": np.r_[qn(60, 0, 1), qn(60, 4, 1)],
        "equal_mean": np.r_[qn(110, 2, 1), qn(15, 2, 4)],
        "normal": qn(120, 3, 2),
    }
    with pytest.warns(jm.FitWarning, match="1 MERGED"):
        fits = cohen.moments_many(list(samples.values()), case="auto")
    assert list(fits.case) == list(samples) and list(fits.n_params) == [5, 3, 4, 2]
    for i, (case, x) in enumerate(list(samples.items())[:3]):
        direct = cohen.moments(x, case=case)
        assert_allclose(row(fits[i].params), row(direct.params), atol=1e-10)
        assert_allclose(fits[i].cov, direct.cov, atol=1e-10)
    assert_allclose(fits[3].params["sd"], samples["normal"].std())


def test_bimodality_agrees_with_the_density():
    with pytest.warns(jm.FitWarning):
        fits = cohen.moments_many(RANDOM)
    fits = fits[fits.converged]
    weight, mean, sd = (fits.params[name][..., None] for name in ("weight", "mean", "sd"))
    x = np.linspace(mean[:, 0] - 1, mean[:, 1] + 1, 4001, axis=-1)
    density = np.logaddexp.reduce(np.log(weight) + stats.norm.logpdf(x, mean, sd), axis=1)
    modes = (np.diff(np.sign(np.diff(density))) < 0).sum(1)
    assert list(fits.bimodal) == list(modes == 2) and set(modes) == {1, 2}


def test_conditional_loglik_is_the_likelihood_on_the_curve():
    r = np.linspace(-2, 4, 30).reshape(5, 6)
    expected = reference.conditional_loglik(r.ravel(), B).reshape(r.shape)
    assert np.isinf(expected).any() and np.isfinite(expected).any()
    assert_allclose(cohen.conditional_loglik(r, B), expected, rtol=1e-9)
    with pytest.raises(ValueError, match="r nan at position 1"):
        cohen.conditional_loglik([0, np.nan], B)


def test_conditional_ml_is_the_global_maximum_short_of_spikes():
    with pytest.warns(jm.FitWarning):
        fits = cohen.conditional_ml_many(RANDOM)
    for x, r, loglik in zip(RANDOM, fits.r, fits.loglik, strict=True):
        grid = np.append(r, 0.01 * x.std() * np.sinh(np.linspace(-8, 8, 600)))
        weight, _, sd = reference.from_r(grid, reference.central_moments(x))
        few = np.where(sd[0] < sd[1], *weight) * x.size < 3
        values = reference.conditional_loglik(grid, x)
        assert values[0] == pytest.approx(loglik, abs=1e-6)
        inner = values[2:-1]
        peaks = (np.minimum(values[1:-2], values[3:]) > -np.inf) & ~few[2:-1]
        peaks &= inner > np.maximum(values[1:-2], values[3:])
        assert inner[peaks].max(initial=-np.inf) < loglik + 1e-6


def test_min_chi2_is_the_global_minimum():
    edges = np.linspace(-4, 7, 23)
    rng = np.random.default_rng(1)
    for gap in (2, 2.5, 3, 3.5):
        counts = np.histogram(np.r_[rng.normal(0, 1, 900), rng.normal(gap, 0.8, 300)], edges)[0]
        fit = cohen.min_chi2(Sample.grouped(edges, counts), sheppard=False)
        moments = reference.central_moments(edges[1:] - 0.25, counts)
        mixtures = reference.from_r(np.append(fit.r, np.linspace(-6, 6, 1201)), moments)
        weight, mean, sd = (a[..., None] for a in mixtures)
        expected = counts.sum() * np.diff((weight * stats.norm.cdf(edges, mean, sd)).sum(0))
        first, last = np.argmax(counts.cumsum() >= 5), 21 - np.argmax(counts[::-1].cumsum() >= 5)
        cells = np.r_[0, first + 1 : last + 1]
        observed, expected = (np.add.reduceat(a, cells, -1) for a in (counts, expected))
        chi2 = ((observed - expected) ** 2 / expected).sum(1)
        assert fit.chi2 == pytest.approx(chi2[0]) and fit.chi2 < np.nanmin(chi2) + 1e-8
        assert fit.dof == cells.size - 6


@pytest.mark.parametrize("estimator", [cohen.conditional_ml, cohen.min_chi2])
def test_an_optimum_at_the_edge_is_flagged(estimator):
    counts = np.round(1000 * np.diff(stats.norm.cdf(np.arange(-4, 4.1, 0.5))))
    counts[10] += 400  # a component that lies within one bin
    data = Sample.grouped(np.arange(-4, 4.1, 0.5), counts)
    fit = flagged(Status.BOUNDARY, estimator, data, sheppard=False)
    assert fit.converged and fit.params["sd"].min() < 0.1 and np.isnan(fit.stderr["sd"]).all()


@pytest.mark.parametrize("estimator", [cohen.moments, cohen.conditional_ml, cohen.min_chi2])
def test_sandwich_errors_are_the_infinitesimal_jackknife(estimator):
    def refit(counts):
        return np.array(row(estimator(Sample.grouped(EDGES, counts)).params))

    steps = 1e-3 * np.eye(11)
    influence = np.array([refit(COUNTS + step) - refit(COUNTS - step) for step in steps]) / 2e-3
    assert_allclose(row(estimator(TABLE).stderr), np.sqrt(COUNTS @ influence**2), rtol=1e-4)


def test_the_bootstrap_agrees_with_the_sandwich():
    fit = cohen.conditional_ml(B)
    assert_allclose(row(fit.bootstrap(200).stderr), row(fit.stderr), rtol=0.25)
    large = cohen.moments(Sample.grouped(EDGES, np.round(50 * cohen.moments(TABLE).expected)))
    assert_allclose(row(large.bootstrap(100, parametric=True).stderr), row(large.stderr), rtol=0.3)


@pytest.mark.parametrize("estimator", RAW)
def test_units_order_and_weights(estimator):
    fit = estimator(B)
    for scale, shift in [(1e-6, 0), (1e6, 0), (1, 1e4), (1e100, 0)]:
        moved = estimator(B[::-1] * scale + shift)
        assert_allclose(moved.params["weight"], fit.params["weight"], rtol=1e-7)
        assert_allclose((moved.params["mean"] - shift) / scale, fit.params["mean"], atol=1e-7)
        assert_allclose(moved.stderr["sd"] / scale, fit.stderr["sd"], rtol=1e-6)
        assert moved.loglik == pytest.approx(fit.loglik - 100 * np.log(scale))
    single = estimator((B + 1e4).astype(np.float32))
    assert_allclose(single.params["sd"], fit.params["sd"], rtol=1e-3)
    weights = np.arange(100) % 3 + 1
    weighted = estimator(Sample(np.append(B, 1e200), weights=np.append(weights, 0)))
    repeated = estimator(np.repeat(B, weights))
    assert_allclose(weighted.cov, repeated.cov, rtol=1e-9)
    assert_allclose(row(weighted.params), row(repeated.params), rtol=1e-9)


@pytest.mark.parametrize("estimator", RAW)
def test_far_apart_components_and_none_at_all(estimator):
    far = estimator(np.r_[qn(60, 0, 1), qn(40, 1e3, 2)])
    assert_allclose(
        row(far.params), [0.6, 0, qn(60, 0, 1).std(), 1e3, qn(40, 0, 2).std()], atol=1e-3
    )
    flagged(Status.WEAKLY_IDENTIFIED, estimator, qn(100, 0, 1))


def test_a_spike_is_flagged():
    flagged(Status.UNBOUNDED, cohen.conditional_ml, np.r_[qn(60, 0, 1), [4] * 10])


def test_open_bins_are_refused_only_if_occupied():
    edges = np.r_[-np.inf, EDGES, np.inf]
    fit = cohen.min_chi2(Sample.grouped(edges, np.r_[0, COUNTS, 0]))
    assert fit.expected.sum() == pytest.approx(1006) and fit.stderr_valid
    empty = cohen.conditional_ml(Sample.grouped(edges, np.r_[0, COUNTS, 0]))
    assert_allclose(empty.cov, cohen.conditional_ml(TABLE).cov, rtol=1e-6)
    for estimator in (*RAW, cohen.min_chi2):
        with pytest.raises(ValueError, match="71.5 at position 12 .* open bin"):
            estimator(Sample.grouped(edges, np.r_[0, COUNTS, 3]))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([3] * 20, {}, "constant"),
        ([1, 2], {}, "two distinct"),
        ([1, 2, 4], {}, "too few"),
        ([], {}, "empty"),
        ([1, 2, np.nan], {}, "position 2"),
        (Sample.censored(B, B < 6), {}, "censored"),
        (Sample(B[B > 0], truncation=(0, np.inf)), {}, "truncation 0"),
        (Sample(B, labels=np.where(B > 6, 1, -1)), {}, "label 1"),
        (B, {"case": "equal"}, "case is 'equal'"),
        (B, {"route": "newton"}, "route is"),
        (B, {"r": np.nan}, "r is nan"),
        (B, {"r": 1, "case": "auto"}, "r cannot"),
        (B, {"significance": 5}, "significance is 5"),
        (B, {"sheppard": "no"}, "sheppard is"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        cohen.moments(data, **options)


def test_min_chi2_needs_enough_bins():
    with pytest.raises(ValueError, match="needs bins"):
        cohen.min_chi2(B)
    with pytest.raises(ValueError, match="fewer than 6 cells"):
        cohen.min_chi2(Sample.grouped(range(8), [1, 2, 20, 9, 30, 3, 1]))


@pytest.mark.parametrize("name", ["moments", "conditional_ml", "min_chi2"])
def test_a_batch_equals_its_single_fits(name):
    other = Sample.grouped(np.arange(-3, 9), np.histogram(B, np.arange(-3, 9))[0])
    datasets = [TABLE, [3] * 20, [1, np.nan], other if name == "min_chi2" else B]
    with pytest.warns(jm.FitWarning, match="2 INVALID_DATA"):
        fits = getattr(cohen, f"{name}_many")(datasets)
    assert list(fits.status) == [0, 1, 1, 0] and "4 fits" in fits.summary()
    for i in (0, 3):
        single, again = getattr(cohen, name)(datasets[i]), pickle.loads(pickle.dumps(fits[i]))
        assert again.summary() == single.summary()
        assert_allclose(again.cov, single.cov, rtol=1e-12)
        assert_allclose(again.expected, single.expected, rtol=1e-12)


def test_the_plot_marks_the_optimum():
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    fit = cohen.min_chi2(TABLE)
    curve, mark = fit.plot(Figure().subplots()).lines
    assert_allclose(mark.get_xydata()[0], [fit.r, fit.chi2])
    assert np.nanmin(curve.get_ydata()) == pytest.approx(fit.chi2, abs=0.01)
