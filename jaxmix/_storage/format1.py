"""Opening format 1: pickles of the package's own objects. All that they need is here.

Such a pickle imports each class from the place listed below, and fills in its fields by name.
So each must stay importable from there, with those fields; a test holds the package to it.
"""

from typing import Any

import numpy as np

from jaxmix._engine.estimator import Estimate, Estimator
from jaxmix._storage.content import check_format, with_extras

PLACES = {
    "_engine.batch": "Stacked",
    "_engine.estimator": "Estimate",
    "_front.anderson_fit": "AndersonFit ProportionFit ProportionTest",
    "_front.mixture": "LikelihoodFit",
    "_front.selection": "Selection",
    "_inference.bootstrap": "Bootstrap",
    "_inference.delta": "Interval",
    "_inference.goodness": "ChiSquare",
    "_inference.selection": "RatioTest",
    "_methods.anderson.base": "Unread",
    "_methods.anderson.data": "Data Rows",
    "_methods.anderson.estimator": "Logistic",
    "_methods.anderson.features": "Encoding Terms",
    "_methods.anderson.moments": "Moments",
    "_methods.cohen.conditional": "Conditional",
    "_methods.cohen.matching": "Matching",
    "_methods.lifetest.hader": "MendenhallHader",
    "_methods.lifetest.rider": "Rider",
    "_methods.mixture.estimator": "Mixture",
    "_methods.mpsd.estimator": "Split",
    "_model.constraints": "Block Space",
    "_model.families.compound": "Compound",
    "_model.families.continuous": "Exponential Gamma LogNormal Normal Weibull",
    "_model.families.counts": "Binomial BorelTanner GeneralizedNegativeBinomial "
    "GeneralizedPoisson LogSeries NegativeBinomial NeymanA Poisson",
    "_model.families.series": "PowerSeries ZeroTruncated",
    "_model.sample": "Sample",
    "_model.status": "Status",
    "cohen": "CohenFit",
    "lifetest": "LifeTestFit RiderFit",
    "mpsd": "SizeMoments SplitFit",
}

# Extras that a stored fit may lack, with the value that says "nothing was seen".
_ABSENT = {"needle": False, "spike_lead": -np.inf, "no_mixture": False, "overfitted": False}


def migrate(state: dict[str, Any]) -> tuple[Estimate, Estimator, Any, dict[str, Any]]:
    """A fit's estimate, estimator, data and names, from its pickled state."""
    check_format(state["format"])
    estimate, estimator = state["_estimate"], state["_estimator"]
    if estimate.extras:
        absent = {name: np.full(np.shape(estimate.status), v)[()] for name, v in _ABSENT.items()}
        estimate = estimate._replace(extras=absent | estimate.extras)
    return with_extras(estimate, estimator), estimator, state["_data"], dict(state["_names"])
