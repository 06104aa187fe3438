"""The name under which each class is stored, so that the class itself may move.

A stored name, and the names of its class's fields, are fixed by the format.
"""

import importlib

FAMILIES = {
    **dict.fromkeys(["Normal", "LogNormal", "Exponential", "Weibull", "Gamma"], "continuous"),
    **dict.fromkeys(["Poisson", "Binomial", "NegativeBinomial", "LogSeries", "NeymanA"], "counts"),
    **dict.fromkeys(["GeneralizedNegativeBinomial", "GeneralizedPoisson", "BorelTanner"], "counts"),
    **dict.fromkeys(["StudentT", "LogLogistic"], "heavy"),
    "Beta": "beta",
    "ZeroTruncated": "series",
    "Compound": "compound",
    "RowBinomial": "counts",
    "Uniform": "uniform",
    "Mixed": "mixed",
}

_PLACES = {
    "mixture fit": "_front.likelihood_fit.LikelihoodFit",
    "regression fit": "_front.regression_fit.RegressionFit",
    "row fit": "_front.regression_fit.RowFit",
    "vector fit": "_front.vector_fit.VectorFit",
    "split fit": "_front.mpsd_fit.SplitFit",
    "life test fit": "_front.lifetest_fit.LifeTestFit",
    "Rider fit": "_front.lifetest_fit.RiderFit",
    "Cohen fit": "_front.cohen_fit.CohenFit",
    "Anderson fit": "_front.anderson_fit.AndersonFit",
    "proportions fit": "_front.anderson_fit.ProportionFit",
    "custom fit": "_front.custom_fit.CustomFit",
    "mixture": "_methods.mixture.estimator.Mixture",
    "regression": "_methods.regression.estimator.Regression",
    "regression at a row": "_methods.regression.row.AtRow",
    "layout": "_methods.regression.layout.Layout",
    "multivariate normals": "_methods.vectors.estimator.Multivariate",
    "vector layout": "_methods.vectors.layout.Layout",
    "split": "_methods.mpsd.estimator.Split",
    "Mendenhall and Hader": "_methods.lifetest.hader.MendenhallHader",
    "Rider": "_methods.lifetest.rider.Rider",
    "Cohen's moments": "_methods.cohen.matching.Matching",
    "Cohen's conditional": "_methods.cohen.conditional.Conditional",
    "Anderson's likelihood": "_methods.anderson.estimator.Logistic",
    "Anderson's moments": "_methods.anderson.moments.Moments",
    "custom likelihood": "_methods.custom.estimator.Custom",
    "space": "_model.constraints.Space",
    "block": "_model.constraints.Block",
    "sample": "_model.sample.Sample",
    "vectors": "_model.vectors.Vectors",
    "covariate coding": "_model.covariates.Coding",
    "predictors": "_model.predictors.Predictors",
    "linear predictor": "_model.terms.Design",
    "term": "_model.terms.Term",
    "factor": "_model.terms.Factor",
    "stack": "_engine.batch.Stacked",
    "classified data": "_methods.anderson.data.Data",
    "classified rows": "_methods.anderson.data.Rows",
    "custom rows": "_methods.custom.rows.Rows",
    "encoding": "_methods.anderson.features.Encoding",
    "terms": "_methods.anderson.features.Terms",
    **{name: f"_model.families.{module}.{name}" for name, module in FAMILIES.items()},
}
_NAMES = {f"jaxmix.{place}": name for name, place in _PLACES.items()}


def name_of(value: object) -> str | None:
    """The stored name of a value's class, if it has one."""
    return _NAMES.get(f"{type(value).__module__}.{type(value).__qualname__}")


def class_named(name: str) -> type:
    """The class with a stored name. Nothing outside this table can be reached."""
    module, _, kind = _PLACES[name].rpartition(".")
    return getattr(importlib.import_module(f"jaxmix.{module}"), kind)
