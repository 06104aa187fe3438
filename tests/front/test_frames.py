"""Data frames in, and tidy tables out."""

import pickle

import jax
import numpy as np
import pytest
from helpers import B

import jaxmix as jm

OTHER = 10 + 2 * B[::-1][:90]
LONG = {"site": ["west"] * 100 + ["east"] * 90, "length": [*B, *OTHER]}


@pytest.fixture(params=["dict", "pandas", "polars"])
def frame(request):
    return dict if request.param == "dict" else pytest.importorskip(request.param).DataFrame


@pytest.fixture(params=["pandas", "polars"])
def library(request):
    return pytest.importorskip(request.param)


def test_each_group_equals_its_own_fit(frame):
    order = np.append(0, 1 + np.random.default_rng(0).permutation(189))
    table = frame({name: [column[i] for i in order] for name, column in LONG.items()})
    tidy = jm.fit_groups(jm.Normal(), table, 2, by="site", column="length")
    assert type(tidy) is type(table)
    assert list(tidy["site"]) == ["west", "west", "east", "east"]
    assert list(tidy["component"]) == [0, 1, 0, 1] and set(tidy["status"]) == {"OK"}
    assert list(tidy["n_obs"]) == [100, 100, 90, 90]
    fits = [jm.fit(jm.Normal(), x, 2) for x in (B, OTHER)]
    for name in ("weight", "mean", "sd"):
        np.testing.assert_allclose(tidy[name], np.ravel([f.params[name] for f in fits]), 1e-8)
        errors = np.ravel([f.stderr[name] for f in fits])
        np.testing.assert_allclose(tidy[f"{name}_stderr"], errors, 1e-7)


def test_several_keys_weights_and_a_bad_group(frame):
    table = {
        "year": [2020] * 100 + [2021] * 101,
        "weight": ["a"] * 200 + ["b"],
        "x": [*B, *B, 1.0],
        "n": [1] * 100 + [4] * 101,
    }
    with pytest.warns(jm.FitWarning, match="1 of 3 groups.*\n2021, b: INVALID_DATA: there are too"):
        tidy = jm.fit_groups(
            jm.Normal(), frame(table), 2, by=["year", "weight"], column="x", weights="n"
        )
    assert list(tidy["year"])[::2] == [2020, 2021, 2021]
    assert list(tidy["weight_group"])[::2] == ["a", "a", "b"]
    errors = np.asarray(tidy["mean_stderr"])
    np.testing.assert_allclose(errors[2:4], errors[:2] / 2, 1e-6)
    assert np.isnan(errors[4:]).all()


@pytest.mark.parametrize("name", ["site", "length"])
def test_a_missing_cell_is_named_or_dropped(frame, name):
    table = {key: [*column[:7], column[0], *column[7:]] for key, column in LONG.items()}
    table[name][7] = None
    options = {"by": "site", "column": "length"}
    with pytest.raises(ValueError, match=f"'{name}' value at position 7 .*dropna=True"):
        jm.fit_groups(jm.Normal(), frame(table), 2, **options)
    dropped = jm.fit_groups(jm.Normal(), frame(table), 2, dropna=True, **options)
    whole = jm.fit_groups(jm.Normal(), LONG, 2, **options)
    np.testing.assert_array_equal(dropped["mean"], whole["mean"])


def test_errors_give_the_position_in_the_whole_table(frame):
    table = frame({"g": ["a", "b", "a", "b"], "x": [1.0, None, 2.0, -1.0]})
    with pytest.raises(ValueError, match="value -1 at position 3 is outside") as caught:
        jm.fit_groups(jm.Poisson(), table, 1, by="g", column="x", dropna=True)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (LONG, {"column": "size"}, r"named 'size'; its columns are \['site', 'length'\]"),
        (LONG, {}, "give column="),
        (LONG, {"column": "length", "lower": "length"}, "give column="),
        (LONG, {"column": "site"}, "'west' at position 0 is not a number"),
        (LONG, {"column": "length", "event": "site"}, "'west' at position 0 is not 1 or 0"),
        (LONG, {"column": "length", "truncation": (0,)}, "must be a pair"),
        ({"site": [1, 2], "x": [1]}, {"column": "x"}, "one entry per row"),
        ({"site": [], "x": []}, {"column": "x"}, "empty"),
        (np.ones((3, 2)), {"column": "x"}, "dict of columns"),
    ],
)
def test_bad_requests(table, options, message):
    with pytest.raises(ValueError, match=message):
        jm.fit_groups(jm.Normal(), table, 2, by="site", **options)


def test_named_labels_mean_the_same_in_every_group():
    labels = [None] * 190
    labels[0], labels[99], labels[100] = "small", "large", "large"
    options = {"by": "site", "column": "length", "labels": "kind"}
    tidy = jm.fit_groups(jm.Normal(), LONG | {"kind": labels}, 2, **options)
    assert list(tidy["component"]) == ["large", "small"] * 2
    assert (tidy["mean"][::2] > tidy["mean"][1::2]).all()


def test_pandas_indexes_and_types():
    pd = pytest.importorskip("pandas")
    table = pd.DataFrame(LONG, index=range(500, 690)).astype({"site": "category"})
    table["day"] = pd.Timestamp("2020-01-05")
    tidy = jm.fit_groups(jm.Normal(), table, 2, by=["site", "day"], column="length")
    assert tidy.dtypes[:2].equals(table.dtypes[["site", "day"]]) and list(tidy.index) == [
        0,
        1,
        2,
        3,
    ]
    table.loc[503, "day"] = pd.NaT
    with pytest.raises(ValueError, match=r"position 3 \(index 503\) is missing"):
        jm.fit_groups(jm.Normal(), table, 2, by="day", column="length")
    for dtype in ("Int64", "Float64", object):
        with pytest.raises(ValueError, match="position 1 is missing"):
            jm.Sample(pd.Series([1, pd.NA, 3], dtype=dtype))
    events = pd.Series([True, pd.NA, False], dtype="boolean")
    labels = pd.Series(["b", "a", None], dtype="category")
    sample = jm.Sample.censored([1, 2, 3], events, labels=labels, dropna=True)
    assert (sample.upper.tolist(), sample.labels.tolist()) == ([1, np.inf], [0, -1])
    assert sample.classes == ("b",)
    assert jm.Sample(pd.Series([1, 2], index=["columns", "name"], name="x")).name == "x"


def test_columns_and_frames_carry_their_names(library):
    table = library.DataFrame({"fin length": B})
    for data in (table, table["fin length"]):
        fit = jm.fit(jm.Normal(), data, 2)
        assert "of fin length" in fit.summary()
        assert fit.loglik == jm.fit(jm.Normal(), B, 2).loglik
    with pytest.raises(ValueError, match="one column"):
        jm.fit(jm.Normal(), library.DataFrame({"a": B, "b": B}), 2)
    gappy = library.DataFrame({"x": [1, None, 3]})["x"]
    with pytest.raises(ValueError, match="position 1 is missing.*dropna=True"):
        jm.fit(jm.Normal(), gappy, 2)
    assert jm.Sample(gappy, dropna=True).lower.tolist() == [1, 3]


@pytest.mark.parametrize("kind", ["dict", "Int64", "UInt64", "category", "polars"])
def test_long_ids_stay_apart_beside_a_missing_one(kind):
    first = 2**62 + 1
    ids, x = [first] * 100 + [first + 1] * 90 + [None], [*LONG["length"], 0.0]
    if kind == "dict":
        table = {"id": [*ids[:-1], np.nan], "x": x}
    elif kind == "polars":
        table = pytest.importorskip("polars").DataFrame({"id": ids, "x": x})
    else:
        pandas = pytest.importorskip("pandas")
        table = pandas.DataFrame({"id": pandas.Series(ids, dtype="Int64").astype(kind), "x": x})
    tidy = jm.fit_groups(jm.Normal(), table, 2, by="id", column="x", dropna=True)
    assert [int(key) - first for key in tidy["id"]] == [0, 0, 1, 1]
    assert list(tidy["n_obs"]) == [100, 100, 90, 90]


def test_masks_inside_lists_are_missing_values():
    row = np.ma.masked_equal([4, -999, 6], -999)
    for rows in ([row, row], (list(row), [4, None, 6]), [row, row.astype(float).filled(np.nan)]):
        assert jm.Sample(rows, dropna=True).weights.tolist() == [[1, 0, 1]] * 2
    for cells in (list(row), np.array(list(row), dtype=object)):
        with pytest.raises(ValueError, match="position 1 is missing"):
            jm.Sample(cells)
    names = np.ma.masked_equal(["a", "?", "b"], "?")
    assert jm.Sample([[1, 2, 3]], labels=[names]).labels.tolist() == [[0, -1, 1]]


def test_a_result_held_in_jax_arrays_has_a_table():
    fits = jm.fit_many(jm.Normal(), [B, B + 1], 2)
    table = jax.tree.map(jax.numpy.asarray, fits).to_frame()
    assert table["status"].tolist() == ["OK"] * 4
    assert table["mean"].tolist() == pytest.approx(fits.params["mean"].ravel(), abs=1e-5)
