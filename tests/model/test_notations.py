"""Bounds, units and statuses written as text, and labels numbered from 1."""

import pickle

import numpy as np
import pytest
from helpers import B
from scipy import stats

import jaxmix as jm
from jaxmix._model.bins import has_gaps
from jaxmix._model.sample import settled
from jaxmix._model.text_columns import read_events

INF = np.inf
POISSON, NORMAL = jm.Poisson(), jm.Normal()
ACCIDENTS, TIMES = ["0", "1", "2", "3-4", "5+"], [447, 132, 42, 24, 2]


def ends_of(cells, discrete, **options):
    sample = settled(jm.Sample(cells, **options), discrete)
    return list(zip(sample.lower.tolist(), sample.upper.tolist(), strict=True))


@pytest.mark.parametrize(
    ("cells", "measured", "counted"),
    [
        (["5+", "5 +", ">=5", "≥ 5", "5 or more"], (5, INF), (4, INF)),
        ([">5", "Over 5", "＞5"], (5, INF), (5, INF)),
        (["<5", "less than 5"], (-INF, 5), (-INF, 4)),
        (["<=5", "≤5", "up to 5"], (-INF, 5), (-INF, 5)),
        (["3-5", "3 – 5", "3 to 5", "3-5 cm", "$3-$5"], (3, 5), (2, 5)),
        (["-5--2"], (-5, -2), (-6, -2)),
        (["1e-2-1e1"], (0.01, 10), (0, 10)),
    ],
)
def test_each_bound_as_a_measurement_and_as_a_count(cells, measured, counted):
    for cell in cells:
        assert (ends_of([cell], False), ends_of([cell], True)) == ([measured], [counted])


@pytest.mark.parametrize(
    ("ends", "measured", "counted"),
    [
        ("upper", [(10, 19), (20, INF)], [(10, 19), (20, INF)]),
        ("lower", [(10, 19), (20, INF)], [(9, 18), (19, INF)]),
        ("both", [(9.5, 19.5), (19.5, INF)], [(9, 19), (19, INF)]),
        ("floored", [(10, 20), (20, INF)], [(9, 19), (19, INF)]),
    ],
)
def test_ends(ends, measured, counted):
    assert ends_of(["10-19", "20+"], False, ends=ends) == measured
    assert ends_of(["10-19", "20+"], True, ends=ends) == counted


def test_rounded_bins_adjoin_exactly():
    bins = jm.Sample.intervals([0.1, 0.3], [0.2, 0.4], ends="both")
    assert (bins.lower.tolist(), bins.upper.tolist()) == ([0.05, 0.25], [0.25, 0.45])
    with pytest.raises(ValueError, match="two bins would hold 20"):
        jm.Sample.intervals([10, 20], [20, 30], ends="both")


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.5", 2, "1e-3"], [1.5, 2, 0.001]),
        (["1 day", "2.5 days"], [1, 2.5]),
        (["1:30", "26:45"], [1.5, 26.75]),
        (["0:30:00", "1 day, 2:00:36"], [0.5, 26.01]),
    ],
)
def test_units_and_durations(cells, values):
    assert jm.Sample(cells).lower == pytest.approx(values)


@pytest.mark.parametrize(
    ("cells", "family", "message"),
    [
        (["10-19", "20-29"], NORMAL, "from 20 at position 1 .*ends='both'"),
        (["10-20", "20-30"], POISSON, "from 20 at position 1 .*ends='lower'"),
        (["7", "5+"], POISSON, "count 5 at position 1 .*ends='upper'"),
        (["18 cm", "200 mm"], NORMAL, "position 1 .*same unit"),
        (["18 cm", 20], NORMAL, "position 1 .*same unit"),
        (["1:30", "1:30:00"], NORMAL, "same unit"),
        (["1:10", "1:20"], NORMAL, "ratio"),
        (["20-10"], NORMAL, "range that rises"),
        (["2020-01-05"], NORMAL, "date"),
        (["Oct-20"], NORMAL, "date"),
        (["1", "ND"], NORMAL, "non-detect"),
        (["1,234"], NORMAL, "not a number"),
        (["~5"], NORMAL, "not a number"),
        (["3 pm", "4 pm"], NORMAL, "not a number"),
    ],
)
def test_doubtful_text_is_refused(cells, family, message):
    with pytest.raises(ValueError, match=message):
        jm.fit(family, cells, 1)


def test_every_entry_point_reads_counts_as_counts():
    sample, law = jm.Sample(ACCIDENTS, weights=TIMES), stats.poisson(0.5)
    chances = [*law.pmf([0, 1, 2]), law.pmf([3, 4]).sum(), law.sf(4)]
    loglik = jm.loglik(POISSON, {"weight": [1.0], "rate": [0.5]}, sample)
    assert loglik == pytest.approx(np.log(chances) @ TIMES)
    table = {"g": ["a"] * 5, "x": ACCIDENTS, "n": TIMES}
    fit = jm.fit(POISSON, sample, 1)
    rates = [
        fit.params["rate"],
        pickle.loads(pickle.dumps(fit)).params["rate"],
        jm.select(POISSON, sample, 1).best.params["rate"],
        *jm.fit_many(POISSON, [sample, np.repeat(ACCIDENTS, TIMES)], 1).params["rate"],
        jm.fit_groups(POISSON, table, 1, by="g", column="x", weights="n")["rate"],
    ]
    assert np.ravel(rates) == pytest.approx(0.465, abs=5e-4)


@pytest.mark.parametrize(
    ("lower", "upper", "measured", "counted"),
    [
        ([10, 20, 40], [19, 29, 49], False, False),
        ([10, 20, 30, 50], [19, 29, 39, 59], True, True),
        ([1, 2, 2], [1.9, 2.9, 2.9], True, True),
        ([10, 20], [20, 30], False, False),
        ([0, 1, 2, 3], [0, 1, 2, INF], False, True),
        ([0, 1, 2, 2], [0, 1, 2, INF], False, False),
    ],
)
def test_gaps_between_bins(lower, upper, measured, counted):
    found = [has_gaps(np.array(lower), np.array(upper), d)[0] for d in (False, True)]
    assert found == [measured, counted]


def test_categorical_counts_in_a_batch():
    polars = pytest.importorskip("polars")
    column = polars.Series(np.repeat(ACCIDENTS, TIMES)).cast(polars.Categorical)
    assert jm.fit_many(POISSON, [column], 1)[0].params["rate"] == pytest.approx(0.465, abs=5e-4)


def test_a_plus_must_agree_with_the_status():
    assert jm.Sample.censored(["3", "5+"], ["F", "S"]).upper.tolist() == [3, INF]
    with pytest.raises(ValueError, match="time 5 at position 1 is written as censored"):
        jm.Sample.censored(["3", "5+"], [1, 1])


@pytest.mark.parametrize(
    "pair",
    ["F S", "f Censored", "DEAD alive", "Failed Suspended", "D A", "T F", "1 F", "1 censored"],
)
def test_statuses(pair):
    assert read_events([*pair.split(), None]).flags[:2].tolist() == [1, 0]


@pytest.mark.parametrize("cells", ["F", "F M", "C S", "F 0", "F failed", "0 censored", "D F S"])
def test_unclear_statuses(cells):
    with pytest.raises(ValueError, match="failure=CODE"):
        read_events(cells.split())


def test_failure_codes():
    assert jm.Sample.censored([1, 2], [2, 1], failure=2).upper.tolist() == [1, INF]
    assert read_events(["a", "B", "c"], failure=["A", "b"]).flags.tolist() == [1, 1, 0]
    assert read_events(["dead", "alive"], censored=True).flags.tolist() == [1, 0]
    with pytest.raises(ValueError, match="no row has the status 3"):
        read_events([1, 2], failure=3)
    with pytest.raises(ValueError, match="'Failed' at position 1"):
        read_events(["F", "Failed", "S"], failure="F")
    with pytest.raises(ValueError, match="'F' at position 0.*another spelling"):
        read_events(["F", "Failed", "S"], failure="failed")
    assert read_events(["F", "Failed", "S"], failure=["f", "failed"]).flags.tolist() == [1, 1, 0]
    assert np.isnan(read_events(["F", "S", "NA", "?"], failure="F").flags[2:]).all()


def test_names_that_suggest_the_opposite():
    for name in ("censored", "CNSR", "isCensored", "passed", "not_failed", "status (1=censored)"):
        assert read_events([0, 1], name).doubt and not read_events([0, 1], name, None, True).doubt
    for name in ("failed", "uncensored", "not_censored", "status (0=censored, 1=dead)"):
        assert read_events([0, 1], name, None, True).doubt and not read_events([0, 1], name).doubt
    assert not any(read_events([0, 1], name).doubt for name in ("census", "survival_status"))
    table = {"g": [0] * 3, "t": [1, 2, 6], "censored": [0, 0, 1]}
    options = {"by": "g", "column": "t"}
    with pytest.raises(ValueError, match="censored=NAME"):
        jm.fit_groups(jm.Exponential(), table, 1, event="censored", **options)
    tidy = jm.fit_groups(jm.Exponential(), table, 1, censored="censored", **options)
    assert tidy["mean"] == pytest.approx([4.5])
    with pytest.warns(jm.FitWarning, match="failure=0"):
        jm.Sample.censored([1, 2], pytest.importorskip("pandas").Series([0, 1], name="censored"))


def test_labels_from_one():
    labels = np.array([2] + [-1] * 98 + [1])
    right = jm.fit(NORMAL, jm.Sample(B, labels=labels - (labels > 0)), 2)
    sample, partial = jm.Sample(B, labels=labels), jm.Sample(B, labels=np.where(labels == 1, 1, -1))
    fit = jm.fit(NORMAL, sample, 2)
    assert fit.params["mean"] == pytest.approx(right.params["mean"])
    assert fit.predict_proba(partial)[-1].tolist() == [1, 0]
    assert jm.loglik(NORMAL, fit.params, sample) == pytest.approx(fit.loglik)
    assert jm.select(NORMAL, sample, 2).best.loglik == pytest.approx(fit.loglik)
    for means in jm.fit_many(NORMAL, [sample, partial], 2).params["mean"]:
        assert means == pytest.approx(right.params["mean"], abs=0.01)
    x, codes = jm.datasets.anderson_example()
    numbered = jm.anderson.fit(x, codes + (codes >= 0))
    assert numbered.classes == ("1", "2")
    assert numbered.params["weight"] == pytest.approx(jm.anderson.fit(x, codes).params["weight"])


@pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
def test_the_ratio_test_reads_labels_from_one():
    tests = [
        jm.lr_test(
            NORMAL, jm.Sample(B, labels=[low + 1] + [-1] * 98 + [low]), 2, n_boot=2, n_init=3
        )
        for low in (0, 1)
    ]
    assert tests[1].statistic == tests[0].statistic and tests[0].replicates.any()
    np.testing.assert_array_equal(tests[1].replicates, tests[0].replicates)


def test_groups_that_differ_in_letter_case():
    table = {"g": np.repeat(["North", "north"], 50), "x": B}
    with pytest.warns(jm.FitWarning, match="'North' and 'north' differ only in letter case"):
        assert len(jm.fit_groups(NORMAL, table, 1, by="g", column="x")["g"]) == 2


@pytest.mark.parametrize("ends", ["floored", "both"])
@pytest.mark.parametrize("width", [0.5, 2, 5])
def test_classes_wider_than_a_last_digit_are_not_narrowed(width, ends):
    with pytest.raises(ValueError, match=f"are {width} apart"):
        jm.Sample(width * np.floor(3 * B), ends=ends)
    assert jm.Sample([10, 20, 40], ends="floored").upper.tolist() == [11, 21, 41]


def test_minus_one_beside_missing_labels_gets_a_warning():
    with pytest.warns(jm.FitWarning, match="if -1 is a class"):
        assert jm.Sample([1, 2, 3], labels=[-1, 1, None]).labels.tolist() == [-1, 1, -1]


def test_held_out_rows_that_lack_a_class_keep_their_component():
    names = np.where(np.arange(100) < 50, "p", "q")
    fit = jm.fit(NORMAL, jm.Sample(B, labels=names), 2)
    weight, mean, sd = (fit.params[name][1] for name in ("weight", "mean", "sd"))
    right = np.sum(np.log(weight) + stats.norm.logpdf(B[50:], mean, sd))
    assert jm.loglik(NORMAL, fit, jm.Sample(B[50:], labels=names[50:])) == pytest.approx(right)
    with pytest.warns(jm.FitWarning, match=r"name only \['q'\] of 2"):
        jm.loglik(NORMAL, fit.params, jm.Sample(B[50:], labels=names[50:]))


@pytest.mark.parametrize("option", ["zero_inflated", "cure"])
def test_a_fit_with_a_point_mass_scores_its_own_rows(option):
    x = np.exp(B[:50])
    data = jm.Sample.censored(np.append(x, [99] * 20), np.arange(70) < 50)
    data = data if option == "cure" else np.append(x, [0] * 20)
    fit = jm.fit(jm.LogNormal(), data, 1, **{option: True})
    assert jm.loglik(jm.LogNormal(), fit, data) == pytest.approx(fit.loglik)
