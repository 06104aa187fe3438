"""`MixtureModel` as a scikit-learn estimator."""

import numpy as np
import pytest
from helpers import B

import jaxmix as jm

pytest.importorskip("sklearn")

from sklearn.mixture import GaussianMixture  # noqa: E402
from sklearn.model_selection import GridSearchCV, KFold  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402
from sklearn.preprocessing import StandardScaler  # noqa: E402
from sklearn.utils.estimator_checks import parametrize_with_checks  # noqa: E402

from jaxmix.sklearn import AndersonClassifier, MixtureModel  # noqa: E402

X = B[:, None]


# The checks feed several columns of a few random rows, which hold no mixture to find.
@pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
@parametrize_with_checks([MixtureModel(column=0)])
def test_the_estimator_checks(estimator, check):
    check(estimator)


def test_it_agrees_with_gaussian_mixture():
    ours = MixtureModel().fit(X)
    theirs = GaussianMixture(2, tol=1e-14, reg_covar=0, means_init=[[0], [5]], random_state=0).fit(
        X
    )
    np.testing.assert_allclose(ours.weights_, theirs.weights_, 1e-6)
    for method in ("score", "score_samples", "predict", "predict_proba", "aic", "bic"):
        np.testing.assert_allclose(*(getattr(m, method)(X[::3]) for m in (ours, theirs)), atol=1e-5)


def test_a_grid_search_finds_two_components():
    pipeline = make_pipeline(StandardScaler(), MixtureModel())
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline, {"mixturemodel__n_components": [1, 2]}, cv=folds).fit(X)
    assert search.best_params_ == {"mixturemodel__n_components": 2}


def test_samples_come_with_their_components():
    model = MixtureModel(random_state=0).fit(X)
    values, labels = model.sample(4000)
    assert values.shape == (4000, 1) and (values == model.sample(4000)[0]).all()
    assert labels.mean() == pytest.approx(model.weights_[1], abs=0.03)
    for j in range(2):
        assert values[labels == j].mean() == pytest.approx(model.params_["mean"][j], abs=0.1)
        assert values[labels == j].std() == pytest.approx(model.params_["sd"][j], abs=0.06)


def test_the_column_must_be_chosen():
    with pytest.raises(ValueError, match="2 columns.*column="):
        MixtureModel().fit(np.hstack([X, X]))
    with pytest.raises(ValueError, match="column is 1"):
        MixtureModel(column=1).fit(X)
    table = pytest.importorskip("pandas").DataFrame({"other": -B, "length": B})
    model = MixtureModel(column="length").fit(table)
    assert model.result_.loglik == jm.fit(jm.Normal(), B, 2).loglik
    assert "of length" in model.result_.summary()
    with pytest.raises(ValueError, match="named columns"):
        MixtureModel(column="size").fit(table)


def test_other_columns_are_ignored_whatever_they_hold():
    pandas = pytest.importorskip("pandas")
    others = {"gaps": np.nan, "far": np.inf, "name": "pike", "day": pandas.Timestamp(0)}
    tables = [pandas.DataFrame({"length": B, name: cell}) for name, cell in others.items()]
    expected = GaussianMixture(1, reg_covar=0).fit(X).score_samples(X)
    for table in (*tables, tables[0].to_numpy(), tables[2].to_numpy().tolist()):
        model = MixtureModel(n_components=1, column=0).fit(table)
        np.testing.assert_allclose(model.score_samples(table), expected, 1e-6)
    masked = np.ma.masked_greater(X, 6)
    for table in (masked, list(masked), masked.filled(np.nan)):
        with pytest.raises(ValueError, match="NaN"):
            MixtureModel().fit(table)


def test_the_classifier_refuses_masked_cells():
    masked = np.ma.masked_greater(X, 6)
    for table in (masked, list(masked)):
        with pytest.raises(ValueError, match="NaN|nan"):
            AndersonClassifier().fit(table, np.arange(100) % 3 - 1)
