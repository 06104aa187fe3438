"""Samples that carry covariates, and everything that must ignore those it does not use."""

import datetime
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import B, qe
from numpy.testing import assert_array_equal

import jaxmix as jm
from jaxmix._front.frames import read_groups
from jaxmix._model.arrays import take
from jaxmix._model.table import stack
from jaxmix._model.terms import covariates_of

Y = [3.0, 1.0, 4.0, 2.0]
COLUMNS = {
    "age": [30, 40, None, 60],
    "ill": [True, False, True, True],
    "arm": ["b", None, "a", "b"],
}


@pytest.fixture(params=["dict", "pandas", "polars"])
def frame(request):
    return dict if request.param == "dict" else pytest.importorskip(request.param).DataFrame


def levels(sample):
    return dict(sample.coding.levels)


def clutter(n):
    """Columns that no model could use as they are."""
    return {
        "id": [f"unit {i}" for i in range(n)],
        "day": [datetime.date(2020, 1, 1 + i % 28) for i in range(n)],
        "notes": [[i] * (i % 3) for i in range(n)],
        "gaps": [None if i % 2 else 1.5 for i in range(n)],
    }


def test_numbers_stay_numbers_and_text_becomes_codes(frame):
    sample = jm.Sample(Y, covariates=frame(COLUMNS))
    assert_array_equal(sample.covariates["age"], [30, 40, np.nan, 60])
    assert_array_equal(sample.covariates["ill"], [1, 0, 1, 1])
    assert_array_equal(sample.covariates["arm"], [1, -1, 0, 1])
    assert levels(sample) == {"arm": ("a", "b")}
    assert jm.Sample(Y).covariates is None


def test_every_constructor_takes_them():
    table = {"x": [5, 6, 7, 8]}
    for sample in (
        jm.Sample.censored(Y, [1, 0, 1, 1], covariates=table),
        jm.Sample.intervals(Y, np.add(Y, 1), covariates=table),
        jm.Sample.grouped(np.arange(5), Y, covariates=table),
    ):
        assert_array_equal(sample.covariates["x"], table["x"])


def test_a_categorical_keeps_its_order():
    cells, order = ["low", "high", None, "low"], ["low", "mid", "high"]
    for ordered in (False, True):
        column = pd.Categorical(cells, order, ordered=ordered)
        for table in ({"dose": column}, pd.DataFrame({"dose": column})):
            sample = jm.Sample(Y, covariates=table)
            assert levels(sample) == {"dose": tuple(order)}
            assert_array_equal(sample.covariates["dose"], [0, 2, -1, 0])
    pl = pytest.importorskip("polars")
    table = pl.DataFrame({"a": cells, "b": cells}, {"a": pl.Enum(order), "b": pl.Categorical})
    assert levels(jm.Sample(Y, covariates=table)) == {"a": tuple(order), "b": ("high", "low")}


def test_a_column_that_cannot_serve_is_an_error_only_when_used(frame):
    sample = jm.Sample(np.arange(2500), covariates=frame(clutter(2500)), dropna=True)
    assert sample.lower.size == 2500 and sample.weights is None and levels(sample) == {}
    for name, reason in {"id": "more than 1000 levels", "day": "type", "notes": "type"}.items():
        with pytest.raises(ValueError, match=f"covariate '{name}' has .*{reason}"):
            covariates_of(sample).column(name)
    with pytest.raises(ValueError, match="'x' mixes text, as in 'n/a', with 1"):
        covariates_of(jm.Sample(Y, covariates={"x": [1, 2, "n/a", 4]})).column("x")


def test_rows_keep_their_covariates():
    sample = jm.Sample([3, None, 4, 2], covariates=COLUMNS, dropna=True)
    assert_array_equal(sample.covariates["age"], [30, np.nan, 60])
    batch = stack([sample, take(sample, np.array([2, 0]))])
    assert_array_equal(batch.covariates["arm"], [[1, 0, 1], [1, 1, 1]])
    shared = jm.Sample([Y, Y], covariates={"x": Y, "g": [list("abab"), list("ccca")]})
    assert_array_equal(shared.covariates["x"], [Y, Y])
    assert_array_equal(take(shared, 1).covariates["g"], [2, 2, 2, 0])
    assert_array_equal(jax.vmap(lambda s: s.covariates["g"].sum())(shared), [2, 6])


def test_concrete_and_traced_columns_mix():
    def total(y):
        assert type(jm.Sample(y, covariates=COLUMNS).covariates["age"]) is np.ndarray
        sample = jm.Sample([3, None, 4, 2], covariates={"x": y}, dropna=True)
        return sample.covariates["x"] @ sample.lower

    assert_array_equal(jax.jit(jax.grad(total))(np.ones(4)), [3, 0, 4, 2])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"x": [1, 2]}, r"covariate 'x' has shape \(2,\) but the data have shape \(4,\)"),
        ({"x": 1.0}, "one entry per row"),
        ({"x": np.ones((2, 4)), "z": np.ones((3, 4))}, "same number of data sets"),
        (np.ones((4, 2)), "ndarray; give a DataFrame or a dict"),
        (pd.Series(Y), "Series; give a DataFrame or a dict"),
        (pd.DataFrame(np.ones((4, 2)), columns=["x", "x"]), "2 covariates are named 'x'"),
        ({1: Y, "1": Y}, "2 covariates are named '1'"),
    ],
)
def test_malformed_tables(table, message):
    with pytest.raises(ValueError, match=message):
        jm.Sample(Y, covariates=table)


def test_pandas_indexes_must_agree():
    table = pd.DataFrame({"y": Y, "x": [1, 2, 3, 4]}, index=[7, 8, 9, 10])
    assert_array_equal(jm.Sample(table["y"], covariates=table).covariates["x"], [1, 2, 3, 4])
    values = table["y"].sort_values()
    with pytest.raises(ValueError, match="different pandas indexes"):
        jm.Sample(values, covariates=table)
    aligned = jm.Sample(values, covariates=table.loc[values.index])
    assert_array_equal(aligned.covariates["x"], [2, 4, 1, 3])


def test_fits_ignore_the_covariates_that_they_do_not_use(tmp_path):
    sets = [jm.Sample(B + i, covariates=clutter(100) | {"g": [f"g{i}"] * 100}) for i in range(2)]
    fit, plain = jm.fit(jm.Normal(), sets[0], 2), jm.fit(jm.Normal(), B, 2)
    assert fit.loglik == plain.loglik == pytest.approx(jm.loglik(jm.Normal(), fit.params, sets[0]))
    assert_array_equal(fit.predict_proba(sets[0]), plain.predict_proba(B))
    for parametric in (False, True):
        boots = [f.bootstrap(4, parametric=parametric, seed=0) for f in (fit, plain)]
        assert_array_equal(*(boot.stderr["mean"] for boot in boots))
    expected = jm.fit_many(jm.Normal(), [B, B + 1], 2).loglik
    for batch in (sets, jm.Sample([B, B + 1], covariates=clutter(100))):
        fits = jm.fit_many(jm.Normal(), batch, 2)
        fits.save(tmp_path / "fits")
        for opened in (jm.load(tmp_path / "fits"), pickle.loads(pickle.dumps(fits))):
            assert_array_equal(opened.loglik, expected)
            assert "Normal" in opened[1].summary()


def test_the_papers_methods_ignore_them_too():
    lives = np.append(qe(80, 1), qe(20, 20))
    counts = np.repeat([1, 2, 3, 9, 10, 12], [30, 20, 10, 15, 15, 10])
    methods = (
        jm.cohen.moments,
        jm.lifetest.rider_moments,
        lambda x: jm.mpsd.split(jm.Poisson(), x, 2),
    )
    for method, x in zip(methods, (B, lives, counts), strict=True):
        assert method(jm.Sample(x, covariates=clutter(100))).loglik == method(x).loglik


def test_groups_carry_covariates_with_common_levels(frame):
    table = frame(COLUMNS | {"y": Y, "site": ["n", "n", "s", "s"], "day": clutter(4)["day"]})

    def read(*names, dropna=False):
        roles = {"column": "y"}
        return read_groups(jm.Normal(), table, ["site"], roles, None, dropna, covariates=names)

    firsts, (north, south) = read("arm", "ill", dropna=True)
    assert list(firsts) == [0, 2] and levels(north) == levels(south) == {"arm": ("a", "b")}
    assert [list(s.covariates["arm"]) for s in (north, south)] == [[1], [0, 1]]
    assert set(north.covariates) == {"arm", "ill"} and read()[1][0].covariates is None
    for name, message in {"age": "'age' value at position 2", "day": "type", "x": "'x'"}.items():
        with pytest.raises(ValueError, match=message):
            read(name)


def test_plain_columns_import_no_library_of_frames_or_formulas():
    script = """
import sys
import jaxmix as jm
from jaxmix._model.predictors import Predictors
sample = jm.Sample([1, 2], covariates={"x": [3, 4], "g": ["a", "b"]})
Predictors.learn({"mean": ["x", "g"]}, [sample]).encode(sample)
print(sorted({"formulaic", "narwhals", "pandas"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
