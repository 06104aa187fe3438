"""`GaussianMixture`, against scikit-learn's own."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("sklearn")

from sklearn import mixture
from sklearn.utils.estimator_checks import check_estimator

import jaxmix as jm
from jaxmix.sklearn import GaussianMixture

X = np.random.default_rng(0).normal(np.arange(160)[:, None] % 2 * [5, 0, 2])
ATTRIBUTES = [
    "weights_",
    "means_",
    "covariances_",
    "precisions_",
    "precisions_cholesky_",
    "lower_bound_",
]


@pytest.mark.filterwarnings("ignore")
def test_it_passes_the_estimator_checks():
    results = check_estimator(GaussianMixture(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_it_gives_scikit_learns_answers_in_its_shapes(kind):
    options = {"covariance_type": kind, "means_init": [[5, 0, 2], [0, 0, 0]], "reg_covar": 0}
    theirs = mixture.GaussianMixture(2, tol=1e-14, random_state=0, **options).fit(X)
    ours = GaussianMixture(2, **options).fit(X)
    for name in ATTRIBUTES:
        np.testing.assert_allclose(
            getattr(ours, name), getattr(theirs, name), atol=1e-6, strict=True
        )
    for name in ("predict", "predict_proba", "score_samples", "score", "aic", "bic"):
        np.testing.assert_allclose(getattr(ours, name)(X), getattr(theirs, name)(X), atol=1e-5)
    again = GaussianMixture(2, precisions_init=ours.precisions_, **options).fit(X)
    np.testing.assert_allclose(again.means_, ours.means_, atol=1e-6)
    rows, source = ours.sample(2000)
    np.testing.assert_allclose(rows[source == 0].mean(0), ours.means_[0], atol=0.2)


def test_a_constant_column_falls_back_on_reg_covar():
    x = np.c_[X, np.ones(len(X))]
    with pytest.warns(jm.FitWarning, match="reg_covar is used.*column 3 is constant"):
        model = GaussianMixture(2).fit(x)
    np.testing.assert_allclose(model.means_[:, :3], GaussianMixture(2).fit(X).means_, atol=1e-4)
    with pytest.raises(ValueError, match="column 3 is constant"):
        GaussianMixture(2, reg_covar=0).fit(x)


def test_a_chosen_reg_covar_and_edited_attributes_act_as_in_scikit_learn():
    x = (X - X.mean(0)) / X.std(0)
    ours = GaussianMixture(2, reg_covar=0.1).fit(x)
    theirs = mixture.GaussianMixture(2, reg_covar=0.1, tol=1e-12, random_state=0).fit(x)
    assert ours.score(x) == pytest.approx(theirs.score(x), abs=1e-4)
    before = ours.predict(x)
    for name in ("weights_", "means_", "covariances_"):
        setattr(ours, name, getattr(ours, name)[::-1])
    assert (ours.predict(x) == 1 - before).all()


def test_more_columns_than_rows():
    x = np.random.default_rng(0).normal(np.repeat([[0], [5]], 10, 0), size=(20, 50))
    with pytest.warns(jm.FitWarning, match="reg_covar is used"):
        assert GaussianMixture(2).fit_predict(x).tolist() == [0] * 10 + [1] * 10


@pytest.mark.parametrize("seed", range(3))
def test_agreeing_starts_do_not_end_the_search_of_a_wrong_model(seed):
    x = pd.read_csv(Path(__file__).parents[2] / "examples/data/penguins.csv")
    x = x.filter(regex="_mm|_g").dropna().to_numpy()  # correlated within each species
    peer = mixture.GaussianMixture(3, covariance_type="diag", tol=1e-8, n_init=20, random_state=0)
    best = len(x) * peer.set_params(init_params="random_from_data").fit(x / x.std(0)).lower_bound_
    fit = jm.fit(jm.MultivariateNormal("diag"), x, 3, seed=seed)
    assert fit.loglik + len(x) * np.log(x.std(0)).sum() > best - 0.01


@pytest.mark.parametrize("seed", range(6))
def test_a_cluster_that_is_constant_in_a_column_is_found(seed):
    source = np.arange(300) % 2
    x = np.random.default_rng(seed).normal(size=(300, 2)) + 8 * source[:, None]
    x[source == 0, 1] = 0
    with pytest.warns(jm.FitWarning, match="reg_covar is used"):
        model = GaussianMixture(2).fit(x)
    assert (model.predict(x) == source).all() and "reg_covar" in model.result_.summary()
