"""Fits of proportions, and of families whose moments may not exist."""

import numpy as np
import pytest
from helpers import B, qn
from scipy import optimize, special, stats

import jaxmix as jm
from jaxmix import Status

BETA, T, LOG_LOGISTIC = jm.Beta(), jm.StudentT(), jm.LogLogistic()
LAWS = {
    BETA: lambda mean, precision: stats.beta(mean * precision, (1 - mean) * precision),
    T: lambda loc, df, scale: stats.t(df, loc, scale),
    LOG_LOGISTIC: lambda scale, shape: stats.fisk(shape, scale=scale),
}
quiet = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


def spaced(law, n):
    return law.ppf((np.arange(n) + 0.5) / n)


def log_mixture(family, weight, values, x):
    terms = LAWS[family](*values).logpdf(x[:, None])
    return special.logsumexp(terms, axis=1, b=weight).sum()


@pytest.mark.parametrize(
    ("family", "truth"),
    [
        (BETA, [(0.1, 6), (0.8, 30)]),
        (T, [(0, 0.7, 1), (12, 3, 2)]),
        (LOG_LOGISTIC, [(1, 0.8), (200, 6)]),
    ],
    ids=["beta", "t", "log-logistic"],
)
def test_a_fit_is_scipys_optimum_and_survives_saving(family, truth, tmp_path):
    x = np.concatenate([spaced(LAWS[family](*values), 100) for values in truth])
    fit = jm.fit(family, x, 2)
    start = np.append(0.5, np.transpose(truth))
    best = optimize.minimize(
        lambda p: -log_mixture(family, [p[0], 1 - p[0]], p[1:].reshape(-1, 2), x),
        start,
        method="SLSQP",
        bounds=[(v / 2, v * 1.2) if v else (-1, 1) for v in start],
        options={"ftol": 1e-12},
    )
    found = np.append(fit.params["weight"][0], [fit.params[name] for name in family.constraints])
    assert fit.status == Status.OK
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-7)
    assert found == pytest.approx(best.x, rel=1e-3, abs=1e-4)  # and so in the order of the medians
    fit.save(tmp_path / "fit.jaxmix")
    assert jm.load(tmp_path / "fit.jaxmix").pdf(x).tolist() == fit.pdf(x).tolist()


def test_normal_data_take_df_to_its_boundary():
    with pytest.warns(jm.FitWarning, match="boundary"):
        fit = jm.fit(T, B, 2)
    normal = jm.fit(jm.Normal(), B, 2)
    assert fit.status == Status.BOUNDARY
    assert (fit.params["df"] > 1e8).all()
    assert fit.loglik == pytest.approx(normal.loglik, abs=1e-9)
    assert fit.variance() == pytest.approx(normal.variance())
    for ours, theirs in [("loc", "mean"), ("scale", "sd")]:
        assert fit.params[ours] == pytest.approx(normal.params[theirs], abs=1e-6)
        assert fit.stderr[ours] == pytest.approx(normal.stderr[theirs], rel=1e-5)


@quiet
def test_wild_values_take_no_component():
    x = np.append(B, [-1e12, 3e7])
    fit = jm.fit(jm.StudentT(3), x, 2, shared="scale")
    assert set(fit.params) == {"weight", "loc", "scale"}
    assert fit.params["loc"] == pytest.approx([0, 5], abs=0.1)


@quiet
def test_a_scale_mixture_without_variances_is_ordered_by_scale():
    x = np.append(spaced(stats.t(1.5, 0, 30), 150), spaced(stats.t(1.5), 150))
    for scale in ([1, 30], [30, 1]):
        fit = jm.fit(T, x, 2, shared=["loc", "df"], init={"scale": scale})
        assert fit.params["scale"] == pytest.approx([1, 30], rel=0.1)
    assert fit.mean() == pytest.approx(0, abs=1e-6)
    assert fit.variance() == np.inf


def test_moments_that_do_not_exist(x64):
    params = {"loc": np.full(4, 3.0), "df": np.array([1, 1.5, 2, 4]), "scale": np.full(4, 2.0)}
    np.testing.assert_array_equal(T.mean(params), [np.nan, 3, 3, 3])
    np.testing.assert_array_equal(T.variance(params), [np.nan, np.inf, np.inf, 8])
    params, law = {"scale": 3.0, "shape": np.array([0.5, 1, 2, 5])}, stats.fisk(5, scale=3)
    assert LOG_LOGISTIC.mean(params) == pytest.approx([np.inf, np.inf, 1.5 * np.pi, law.mean()])
    assert LOG_LOGISTIC.variance(params) == pytest.approx([np.inf] * 3 + [law.var()])


def test_draws_follow_the_law_and_stay_inside_the_support():
    life = jm.fit(LOG_LOGISTIC, spaced(stats.fisk(0.7, scale=5), 50), 1)
    law = stats.fisk(life.params["shape"][0], scale=life.params["scale"][0])
    assert life.mean() == life.variance() == np.inf
    assert stats.kstest(life.draw(5000, seed=0), law.cdf).pvalue > 0.01
    ends = jm.fit(BETA, special.expit(qn(50, 0, 14)), 1).draw(5000, seed=0)
    assert ends.min() > 0 and 1 - 1e-15 < ends.max() < 1


@quiet
@pytest.mark.parametrize("seed", range(4))
def test_proportions_are_judged_alike_at_both_ends(seed):
    rng = np.random.default_rng(seed)
    x = np.append(rng.beta(3, 4, 60), rng.beta(2, 4000, 4))
    low, high = jm.fit(BETA, x, 2), jm.fit(BETA, 1 - x, 2)
    assert low.status == high.status
    assert low.params["mean"] == pytest.approx(1 - high.params["mean"][::-1], rel=1e-6)
