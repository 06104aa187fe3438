"""Encoding covariates, against design matrices built by hand and by formulaic itself."""

import json
import pickle

import formulaic
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmix import Sample
from jaxmix._model.arrays import take
from jaxmix._model.columns import any_fault, raise_first
from jaxmix._model.predictors import Predictors, sources_of
from jaxmix._model.sample import replace
from jaxmix._model.table import stack
from jaxmix._storage import content

N = 24
Y = np.arange(N, dtype=float)
X, Z = np.random.default_rng(0).uniform(0.5, 3, (2, N))
G, H, YEAR = np.resize(["b", "a", "c"], N), np.resize(["u", "v"], N), np.repeat([2019, 2020], 12)
TABLE = {"x": X, "z": Z, "g": G, "h": H, "year": YEAR, "body mass": X + Z}
DATA = Sample(Y, covariates=TABLE)


def learn(request, *samples):
    return Predictors.learn({"mean": request}, samples or [DATA])


def matrix(predictors, columns):
    return np.stack([columns[term] for term in predictors.terms("mean")], -1)


def changed(name, row, cell, **options):
    column = TABLE[name].tolist()
    column[row] = cell
    return Sample(Y, covariates=TABLE | {name: column}, **options)


def check(predictors, sample):
    raise_first(predictors.faults(predictors.encode(sample)))


def stored(predictors, edit=lambda text: text):
    text = json.dumps(content._Writer(pytest.fail).node(predictors, ""), allow_nan=False)
    return content._Reader({}, pytest.fail).value(json.loads(edit(text)))


def test_a_list_names_columns():
    given = {"weight": ["z", "x"], "sd": [], "shape": "~ 1", "mean": ["x", "g"], "rate": "0 + x"}
    predictors = Predictors.learn(given, [DATA], settings=["year"])
    assert predictors.names == ("weight", "mean", "rate")
    assert predictors.terms("mean") == ("x", "g[T.b]", "g[T.c]") and predictors.terms("sd") == ()
    assert [predictors.has_intercept(name) for name in given] == [True] * 4 + [False]
    assert predictors.columns == ("z", "x", "g[T.b]", "g[T.c]", "year")
    assert predictors.sources == ("z", "x", "g", "year")
    encoded = predictors.encode(DATA)
    assert set(encoded.covariates) == {*predictors.columns, "g"}
    assert_array_equal(matrix(predictors, encoded.covariates), np.c_[X, G == "b", G == "c"])
    assert np.shares_memory(encoded.covariates["x"], DATA.covariates["x"])
    assert_array_equal(predictors.decode(encoded, "g"), G)
    assert_array_equal(predictors.decode(encoded, "year"), YEAR)
    assert sources_of(given, TABLE) == ("z", "x", "g")


@pytest.mark.parametrize(
    "formula",
    [
        "x + np.log(z) + x:z + I(x**2) + {x / (1 + z)} + np.maximum(x, 2) + exp(-z)",
        "g * h + g:x",
        "0 + g + h",
        "g:h - 1",
        "g:h + h/x",
        "(x + z + h)**2",
        "C(year) * x + C(x > 1.5)",
        "C(g, Treatment('b')) + C(h, contr.sum):x",
        "0 + C(g, contr.poly) + C(h, levels=['v', 'u'])",
        "I(g == 'a') + I((x > 1) & (h != 'u')) + np.where(x > 2, z, 0)",
        "`body mass` + np.log(`body mass`) + Q('x')",
        "center(x) + scale(z):h + I(center(np.log(x)) ** 2) + standardize(year)",
        "poly(x, 3) + poly(z, 2, raw=True):h",
        "bs(x, df=5) + bs(z, df=4, include_intercept=True)",
        "cr(x, df=4, constraints='center') + cc(z, df=3)",
    ],
)
def test_formulas_agree_with_formulaic_on_fitted_and_new_rows(formula):
    frame = pd.DataFrame(TABLE)
    oracle = formulaic.model_matrix(formula, frame, context={})
    predictors = learn(formula)
    terms = [name for name in oracle.columns if name != "Intercept"]
    assert list(predictors.terms("mean")) == terms
    assert predictors.has_intercept("mean") == ("Intercept" in oracle.columns)
    expected = oracle[terms].to_numpy(float)
    assert_allclose(matrix(predictors, predictors.encode(DATA).covariates), expected, atol=1e-13)
    for copy in (stored(predictors), pickle.loads(pickle.dumps(predictors)), learn(formula)):
        assert copy == predictors and hash(copy) == hash(predictors)
        assert_allclose(matrix(copy, copy.encode_rows(frame[3:5])), expected[3:5], atol=1e-13)
        assert_allclose(matrix(copy, copy.encode_rows(frame.iloc[7])), expected[7], atol=1e-13)


def test_learning_pools_the_rows_of_positive_weight():
    first = Sample([1, 2, 3], weights=[1, 0, 2], covariates={"x": [1, 99, 2], "g": list("dzb")})
    second = Sample([[1, 2]] * 2, covariates={"x": [[3, 4], [5, 6]], "g": ["c", "b"]})
    predictors = learn("center(x) + g", first, second)
    assert predictors.terms("mean") == ("center(x)", "g[T.c]", "g[T.d]")
    encoded = [predictors.encode(sample) for sample in (first, take(second, 1))]
    expected = [[[-2.5, 0, 1], [95.5, np.nan, np.nan], [-1.5, 0, 0]], [[1.5, 1, 0], [2.5, 0, 0]]]
    for sample, rows in zip(encoded, expected, strict=True):
        assert_array_equal(matrix(predictors, sample.covariates), rows)
    assert not any_fault(predictors.faults(stack(encoded))).any()


def test_categories_keep_their_order_and_may_be_of_any_type():
    bands = pd.cut(X, [0, 1, 2, 3, 4])
    table = pd.DataFrame({"band": bands, "year": pd.Categorical(YEAR, [2020, 1999, 2019])})
    predictors = stored(learn(["band", "year"], Sample(Y, covariates=table)))
    assert predictors.columns == ("band[T.(1, 2]]", "band[T.(2, 3]]", "year[T.2019]")
    row = predictors.encode_rows({"band": pd.Interval(2, 3), "year": 2019})
    assert list(row.values()) == [0, 1, 1]


def test_encoding_twice_does_nothing_but_other_predictors_encode_afresh():
    predictors = learn("center(x) + g")
    encoded = predictors.encode(DATA)
    for sample in (encoded, take(encoded, np.array([3, 3, 0])), replace(encoded, weights=Y)):
        assert stored(predictors).encode(sample) is sample
    other = learn("center(x) + g", take(DATA, slice(6)))
    assert_allclose(other.encode(encoded).covariates["center(x)"], X - X[:6].mean())


@pytest.mark.parametrize(
    ("formula", "name", "cell", "message"),
    [
        ("x", "x", None, "'x' value nan at position 5 is missing.*dropna=True"),
        ("x", "x", np.inf, "'x' value nan at position 5 is missing or infinite"),
        ("I(x > 1)", "x", None, "'x' value nan at position 5 is missing"),
        ("g", "g", None, "'g' value nan at position 5 is missing"),
        ("g", "g", "q", r"'g' value .* at position 5 is not one of .* \['a', 'b', 'c'\]"),
        ("np.log(z)", "z", 0, r"'z' value 0 at position 5 gives the term 'np.log\(z\)' no finite"),
        ("C(year)", "year", 1999, r"'year' value 1999 at position 5 .* \[2019, 2020\]"),
        ("bs(x, df=4)", "x", 9, "'x' value 9 at position 5 .*extrapolation='extend'"),
    ],
)
def test_a_bad_cell_is_named_unless_its_row_has_no_weight(formula, name, cell, message):
    predictors, bad = learn(formula), changed(name, 5, cell)
    with pytest.raises(ValueError, match=message):
        check(predictors, bad)
    check(predictors, changed(name, 5, cell, weights=Y != 5))
    batch = predictors.encode(stack([replace(bad, weights=Y + 1), replace(bad, weights=Y != 5)]))
    assert np.isnan(matrix(predictors, batch.covariates)[:, 5]).all()
    assert list(any_fault(predictors.faults(batch))) == [True, False]


def test_an_unseen_level_is_named():
    with pytest.raises(ValueError, match="'g' value 'q' at position 5"):
        check(learn(["g"]), changed("g", 5, "q"))


def test_dropna_drops_only_for_the_columns_in_use():
    x, g = np.where(Y == 2, np.nan, X), np.where(Y == 2, "rare", G)
    sample = Sample(Y, covariates=TABLE | {"x": x, "g": g}, dropna=True)
    assert learn(["z"], sample).encode(sample).weights is None
    predictors = learn("x + center(z) + g", sample)
    encoded = predictors.encode(sample)
    assert_array_equal(encoded.weights, Y != 2)
    assert "g[T.rare]" not in predictors.columns and not any_fault(predictors.faults(encoded))
    assert_allclose(encoded.covariates["center(z)"], Z - Z[Y != 2].mean())
    assert_array_equal(jax.jit(lambda s: predictors.encode(s).weights)(sample), Y != 2)
    with pytest.raises(ValueError, match="position 2"):
        check(predictors, changed("x", 2, np.inf, dropna=True))


def test_traced_covariates_have_derivatives(x64):
    weights, z = np.where(Y == 0, 0.0, 1.0), np.where(Y == 0, 0.0, Z)

    def total(x, z):
        sample = Sample(Y, weights=weights, covariates={"x": x, "z": z, "g": G})
        predictors = learn("x + np.log(z) + x:z + I(x**2) + g:x", sample)
        columns = predictors.encode(sample).covariates
        return sum(columns[name][1:].sum() for name in predictors.columns)

    by_x, by_z = jax.jit(jax.grad(total, (0, 1)))(X, z)
    assert_allclose(by_x, weights * (1 + Z + 2 * X + (G != "a")))
    assert_allclose(by_z, weights * (1 / Z + X))


def test_whole_samples_pass_through_jit_and_vmap(x64):
    batch = Sample([Y, Y], covariates=TABLE | {"z": [Z, -Z]})
    predictors = learn("g * scale(x) + C(year) + np.log(z)", batch)

    def encode(sample):
        encoded = predictors.encode(sample)
        return encoded.covariates, any_fault(predictors.faults(encoded))

    columns, faulty = jax.jit(jax.vmap(encode))(batch)
    assert_allclose(matrix(predictors, columns), matrix(predictors, encode(batch)[0]))
    assert list(faulty) == [False, True]
    assert jax.jit(lambda s: learn(["g", "x"], s).encode(s))(DATA).coding == (
        learn(["g", "x"]).encode(DATA).coding
    )


def test_what_cannot_be_traced_says_so():
    with pytest.raises(ValueError, match=r"center\(x\) learns from .*'x', which are traced"):
        jax.eval_shape(lambda sample: learn("center(x)", sample), DATA)
    spline = learn("bs(x, df=4)")
    with pytest.raises(ValueError, match=r"bs\(\) needs a concrete column"):
        jax.eval_shape(spline.encode, DATA)
    assert jax.eval_shape(spline.encode, spline.encode(DATA)).lower.shape == (N,)


def test_new_rows():
    predictors = learn("x + g + np.log(z)")
    row = predictors.encode_rows({"x": 2, "g": "c", "z": 1, "extra": object()})
    assert row == {"x": 2, "g[T.b]": 0, "g[T.c]": 1, "np.log(z)": 0}
    assert all(value.shape == () and value.dtype == float for value in row.values())
    rows = predictors.encode_rows({"x": [1, 2], "g": "b", "z": np.e})
    assert_allclose(matrix(predictors, rows), [[1, 1, 0, 1], [2, 1, 0, 1]])
    slope = jax.grad(lambda z: predictors.encode_rows({"x": 1, "g": "a", "z": z})["np.log(z)"])
    assert slope(4.0) == 0.25
    polars = pytest.importorskip("polars").DataFrame({"z": [np.e] * 2, "g": ["b"] * 2, "x": [1, 2]})
    assert_array_equal(matrix(predictors, predictors.encode_rows(polars)), matrix(predictors, rows))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"g": "a"}, "no covariate 'x'"),
        ({"x": [1, None], "g": "a"}, "'x' value nan at position 1 is missing"),
        ({"x": 1, "g": None}, "'g' value nan at position 0 is missing"),
        ({"x": 1, "g": "q"}, "'g' value 'q' .* not one of the fitted levels"),
        ({"x": 1, "g": 1}, "'g' value 1.0 .* not one of the fitted levels"),
        ({"x": "old", "g": "a"}, "'x' is text here"),
        ({"x": [1, 2], "g": ["a"] * 3}, "one length"),
        ([1, "a"], "a DataFrame or a dict"),
    ],
)
def test_bad_new_rows(rows, message):
    with pytest.raises(ValueError, match=message):
        learn(["x", "g"]).encode_rows(rows)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["Yaer"], r"no covariate 'Yaer' \(did you mean 'year'\?\); the columns are .*'body mass'"),
        ("np.log(zz)", r"no covariate 'zz' \(did you mean 'z'"),
        ("year ~ x", "has a response"),
        ("x + (z", "cannot be read"),
        (".", "Name each column"),
        ("0", "no terms"),
        ("2:x", "scales a term"),
        (["x", "x"], "twice"),
        (3, "a list of columns or a formula"),
        (["intercept"], "cannot be called 'intercept'"),
        ("x:z + `x:z`", "two different columns are called 'x:z'"),
        (["one"], "'one' has only the level 'k'"),
        ("center(np.log(-x))", "no row has a finite value"),
        ("np.log(g)", "text can only be compared"),
        ("C(g, Treatment('q'))", "not among the provided levels"),
    ],
)
def test_bad_requests(given, message):
    sample = Sample(Y, covariates=TABLE | {"intercept": X, "x:z": X, "one": ["k"] * N})
    with pytest.raises(ValueError, match=message):
        learn(given, sample)


def test_predictors_need_covariates_and_settings_need_numbers():
    for use in (lambda s: learn(["x"], s), learn(["x"]).encode):
        with pytest.raises(ValueError, match="the data have none.*covariates="):
            use(Sample(Y))
    with pytest.raises(ValueError, match="'g' is text"):
        Predictors.learn({}, [DATA], ["g"])
    assert Predictors.learn({"mean": []}, [Sample(Y)]) == Predictors()


@pytest.mark.parametrize(
    "factor",
    [
        "print(x)",
        "np.save('out', x)",
        "x.sum()",
        "np.add(x, z, x)",
        "np.log(x, out=z)",
        "I([v for v in x])",
        "I(x[0])",
        "poly(x, len(z))",
        "scale(x, _state={})",
        "C(g, print)",
        "C(g, contr.mro())",
        "lag(x)",
    ],
)
def test_a_formula_is_not_python_even_when_it_comes_from_a_file(factor):
    with pytest.raises(ValueError, match="a formula cannot hold"):
        learn(factor)
    with pytest.raises(ValueError, match="a formula cannot hold"):
        stored(learn("np.log(x)"), lambda text: text.replace("np.log(x)", factor))


@pytest.mark.parametrize(
    "given", [["x", "g", "body mass"], "0 + g + g:x", "g * h + x:np.log(z) + I(x**2) + C(year)"]
)
def test_keys_recover_the_predictors_even_from_a_sample_that_lacks_levels(given):
    fitted = learn(given)
    terms = ["intercept"] * fitted.has_intercept("mean") + list(fitted.terms("mean"))
    keys = ["weight", *(f"mean:{term}" for term in terms), "sd"]
    expected = matrix(fitted, fitted.encode(DATA).covariates)
    for rows in (Y >= 0, G != "a", (G == "a") & (YEAR == 2019)):
        sample = Sample(Y[rows], covariates={name: a[rows] for name, a in TABLE.items()})
        found = Predictors.from_keys(keys, sample)
        assert (found.names, found.columns) == (fitted.names, fitted.columns)
        assert found.has_intercept("mean") == fitted.has_intercept("mean")
        assert_array_equal(matrix(found, found.encode(sample).covariates), expected[rows])


def test_keys_that_do_not_tell_enough():
    for term in ("center(x)", "bs(x, df=4)[1]", "C(g, Sum)[S.a]", "g", "age"):
        with pytest.raises(ValueError, match="as predictors="):
            Predictors.from_keys([f"mean:{term}"], DATA)
    with pytest.raises(ValueError, match=r"levels \['a', 'c'\] of 'g'"):
        Predictors.from_keys(["mean:intercept", "mean:g[T.b]"], DATA)
    times = Sample([1, 2], covariates={"at": ["09:00", "10:30"]})
    found = Predictors.from_keys(["mean:at[T.10:30]"], times)
    assert_array_equal(found.encode(times).covariates["at[T.10:30]"], [0, 1])
