"""The semi-supervised classifier."""

import os
import warnings

import numpy as np
import pytest
from anderson_reference import three_classes
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("sklearn")

from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxmix import FitWarning, anderson
from jaxmix.sklearn import AndersonClassifier

X, LABELS = three_classes()


@pytest.mark.parametrize("names", [[2, 5, 7, -1], ["cod", "hake", "ling", -1]])
@pytest.mark.parametrize("dtype", [None, object])
def test_it_is_the_compound_fit(names, dtype):
    y = np.array(names, dtype)[LABELS]
    model, fit = AndersonClassifier().fit(X, y), anderson.fit(X, LABELS, penalty=1)
    assert model.classes_.tolist() == names[:3]
    assert_allclose(model.proportions_, fit.params["weight"])
    assert_allclose(model.predict_proba(X), fit.predict_proba(X))
    right = fit.predict_proba(X).argmax(1) == LABELS
    assert_allclose(model.score(X, y), right[LABELS >= 0].mean())
    assert_array_equal(model.set_params(prior=[0, 1, 0]).predict(X), names[1])


def test_with_every_row_labelled_it_is_logistic_regression():
    x, y = StandardScaler().fit_transform(X[:68]), LABELS[:68]
    peer = LogisticRegression(C=1 / 6, tol=1e-10).fit(x, y)
    assert_allclose(
        AndersonClassifier(3).fit(x, y).predict_proba(x), peer.predict_proba(x), atol=1e-6
    )


def test_in_a_pipeline_and_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), AndersonClassifier())
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline, {"andersonclassifier__penalty": [1, 1e4]}, cv=folds)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        search.fit(X, LABELS)
    assert search.best_params_ == {"andersonclassifier__penalty": 1} and search.best_score_ > 0.6


# Each shape of data costs a compilation, so some checks run only if JAXMIX_ALL_CHECKS is set.
OWN_SHAPE = """
    classifiers_train dtype_object estimators_dtypes fit2d_1feature fit_idempotent
    fit_score_takes_y n_features_in_after_fitting pipeline_consistency positive_only_tag_during_fit
    sample_weight_equivalence_on_dense_data sample_weights_pandas_series
"""


@pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
@parametrize_with_checks([AndersonClassifier()])
def test_the_estimator_checks(estimator, check):
    name = check.func.__name__.removeprefix("check_")
    if name == "classifiers_classes":
        pytest.skip("it uses -1 as a class; scikit-learn exempts its own semi-supervised models")
    if name in OWN_SHAPE.split() and not os.environ.get("JAXMIX_ALL_CHECKS"):
        pytest.skip("slow; set JAXMIX_ALL_CHECKS=1")
    check(estimator)
