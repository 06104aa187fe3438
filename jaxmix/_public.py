"""The top-level names of the package."""

from jaxmix._front.custom import maximize, maximize_many
from jaxmix._front.frames import fit_groups
from jaxmix._front.loglik import loglik
from jaxmix._front.mixture import fit, fit_many
from jaxmix._front.mixture_fit import MixtureFit
from jaxmix._front.result import Fit
from jaxmix._front.selection import lr_test, select
from jaxmix._model.families.base import Family
from jaxmix._model.families.beta import Beta
from jaxmix._model.families.compound import Compound
from jaxmix._model.families.continuous import Exponential, Gamma, LogNormal, Normal, Weibull
from jaxmix._model.families.counts import (
    Binomial,
    BorelTanner,
    GeneralizedNegativeBinomial,
    GeneralizedPoisson,
    LogSeries,
    NegativeBinomial,
    NeymanA,
    Poisson,
)
from jaxmix._model.families.heavy import LogLogistic, StudentT
from jaxmix._model.families.series import PowerSeries, ZeroTruncated
from jaxmix._model.families.uniform import Uniform
from jaxmix._model.sample import Sample
from jaxmix._model.status import FitWarning, Status
from jaxmix._model.vectors import MultivariateNormal
from jaxmix._storage.files import load

__all__ = [
    "Beta",
    "Binomial",
    "BorelTanner",
    "Compound",
    "Exponential",
    "Family",
    "Fit",
    "FitWarning",
    "Gamma",
    "GeneralizedNegativeBinomial",
    "GeneralizedPoisson",
    "LogLogistic",
    "LogNormal",
    "LogSeries",
    "MixtureFit",
    "MultivariateNormal",
    "NegativeBinomial",
    "NeymanA",
    "Normal",
    "Poisson",
    "PowerSeries",
    "Sample",
    "Status",
    "StudentT",
    "Uniform",
    "Weibull",
    "ZeroTruncated",
    "fit",
    "fit_groups",
    "fit_many",
    "load",
    "loglik",
    "lr_test",
    "maximize",
    "maximize_many",
    "select",
]
