"""Likely mistakes in data: shares as weights, NumPy's edges, and NaN for an open end."""

import numpy as np
import pytest
from helpers import B, qe
from scipy import stats

import jaxmix as jm
from jaxmix._model.slips import are_shares, slips

NORMAL, POISSON = jm.Normal(), jm.Poisson()
VALUES = np.arange(12)
COUNTS = np.rint(1234 * stats.poisson.pmf(VALUES, 4))
SHARES = COUNTS / COUNTS.sum()
UNEVEN = np.random.default_rng(0).uniform(0.5, 1.5, 100)


def found(family, sample):
    return [bool(np.any(where)) for where, _ in slips(family, sample)]


@pytest.mark.parametrize(
    "weights",
    [SHARES, SHARES.round(2), SHARES[:7], 100 * SHARES, (100 * SHARES).round(1)]
    + [100 * SHARES.astype("f4"), np.full(100, 0.01)],
)
def test_shares(weights):
    assert are_shares(weights.astype(float))


@pytest.mark.parametrize(
    "weights",
    [COUNTS, 0.37 * COUNTS, 100.3 * SHARES, UNEVEN / UNEVEN.mean(), np.full(200, 0.5)]
    + [np.array([20.0, 30, 50]), np.array([1.0]), UNEVEN[:5]],
)
def test_frequencies(weights):
    assert not are_shares(weights)


def test_densities():
    density, edges = np.histogram(B / 100, density=True)
    assert found(NORMAL, jm.Sample.grouped(edges, density)) == [True]


@pytest.mark.parametrize("total", [1, 100])
def test_shares_are_fitted_with_a_warning_but_not_tested(total):
    sample = jm.Sample(VALUES, weights=total * SHARES)
    with pytest.warns(jm.FitWarning, match="weights are frequencies"):
        fit = jm.fit(POISSON, sample, 1)
    assert fit.params["rate"] == pytest.approx(VALUES @ SHARES)
    for refused in (
        fit.bootstrap,
        lambda: fit.bootstrap(parametric=True),
        lambda: jm.select(POISSON, sample),
        lambda: jm.lr_test(POISSON, sample, 1),
    ):
        with pytest.raises(ValueError, match="needs the number of observations"):
            refused()


def test_fractional_frequencies_still_serve():
    selection = jm.select(POISSON, jm.Sample(VALUES, weights=0.37 * COUNTS), 1)
    spread = selection.best.bootstrap(200).stderr["rate"]
    assert spread == pytest.approx(np.sqrt(4 / 0.37 / COUNTS.sum()), 0.15)


def test_batches_and_groups_name_the_first_set_of_shares():
    weights = np.stack([COUNTS, SHARES, SHARES])
    for datasets in (
        jm.Sample(VALUES, weights=weights),
        (jm.Sample(VALUES, weights=w) for w in weights),
    ):
        with pytest.warns(jm.FitWarning, match="index 1: The weights") as caught:
            jm.fit_many(POISSON, datasets, 1)
        assert len(caught) == 1
    table = {"x": np.tile(VALUES, 3), "n": weights.ravel(), "g": np.repeat(["a", "b", "c"], 12)}
    with pytest.warns(jm.FitWarning, match="group b: The weights"):
        jm.fit_groups(POISSON, table, 1, by="g", column="x", weights="n")


@pytest.mark.parametrize(
    "method",
    [
        lambda x, w: jm.cohen.moments(jm.Sample(x, weights=w)),
        lambda x, w: jm.lifetest.rider_moments(jm.Sample(x, weights=w)),
        lambda x, w: jm.mpsd.split(POISSON, jm.Sample(x, weights=w)),
        lambda x, w: jm.anderson.fit(x, x % 3 - 1, weights=w),
        lambda x, w: jm.anderson.fit(x, x % 3 - 1, weights=np.where(x % 3, COUNTS, 0.25)),
        lambda x, w: jm.anderson.fit_many([(x, x % 3 - 1, w)]),
    ],
)
def test_every_method_warns_of_shares(method):
    with pytest.raises(jm.FitWarning, match="weights are frequencies"):  # before any compiling
        method(VALUES, SHARES)


def test_numpys_edges_for_counts():
    x = np.repeat(VALUES, COUNTS.astype(int))

    def binned(bins, shift=0, **options):
        counts, edges = np.histogram(x + shift, bins)
        return jm.Sample.grouped(edges, counts, **options)

    with pytest.warns(jm.FitWarning, match="np.histogram"):
        fit = jm.fit(POISSON, binned(np.arange(13)), 1)
    assert fit.params["rate"] == pytest.approx(x.mean() + 1)  # the convention stands
    assert jm.fit(POISSON, binned(np.arange(13) - 0.5), 1).params["rate"] == pytest.approx(x.mean())
    positive, zero = jm.ZeroTruncated(POISSON), np.append(0, VALUES)
    for family, sample, expected in [
        (POISSON, binned([0, 3, 6, 12]), True),
        (POISSON, binned(10, 20), True),
        (positive, binned(np.arange(1, 14), 1), True),
        (POISSON, jm.Sample.intervals(VALUES, VALUES + 1, weights=COUNTS), True),
        (POISSON, binned(np.arange(-1, 12)), False),
        (POISSON, binned(np.arange(13), truncation=(0, None)), False),
        (positive, binned(np.arange(13)), False),
        (POISSON, jm.Sample.intervals(zero, np.arange(13)), False),
        (jm.Exponential(), binned(np.arange(13)), False),
    ]:
        assert any(found(family, sample)) == expected


def test_a_missing_end_is_not_to_be_dropped():
    lower, upper, time = [np.nan, 12, 22], [12, 22, np.nan], [*qe(2, 1), np.nan]
    table = {"from": lower, "to": upper, "g": [1] * 3}
    for build, message in [
        (lambda **o: jm.Sample.intervals(lower, upper, **o), "open end is -?inf"),
        (lambda **o: jm.Sample.intervals([0, 12, 22], upper, **o), "open end is inf"),
        (lambda **o: jm.Sample.censored(time, [1, 1, 0], **o), "last seen"),
        (lambda **o: jm.fit_groups(NORMAL, table, 1, by="g", lower="from", upper="to", **o), "inf"),
    ]:
        with pytest.raises(ValueError, match=message) as error:
            build()
        assert "dropna" not in str(error.value)
        with pytest.raises(jm.FitWarning, match=f"may be censored.*{message}"):
            build(dropna=True)
    with pytest.raises(ValueError, match="edge nan .*open end is inf"):
        jm.Sample.grouped([0, 1, np.nan], [3, 4])
    with pytest.raises(ValueError, match="truncation nan .*open end is inf"):
        jm.Sample([1, 2], truncation=(0, np.nan))
    assert jm.Sample.intervals([np.nan, 1], [np.nan, 2], dropna=True).lower.tolist() == [1]
