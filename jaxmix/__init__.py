"""Resolve mixtures of distributions with JAX."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line can answer --help without importing JAX.
_HOMES = {
    "_front.frames": ("fit_groups",),
    "_front.mixture": ("fit", "fit_many", "loglik"),
    "_front.mixture_fit": ("MixtureFit",),
    "_front.result": ("Fit",),
    "_front.selection": ("lr_test", "select"),
    "_model.families.base": ("Family",),
    "_model.families.compound": ("Compound",),
    "_model.families.continuous": ("Exponential", "Gamma", "LogNormal", "Normal", "Weibull"),
    "_model.families.counts": (
        "Binomial",
        "BorelTanner",
        "GeneralizedNegativeBinomial",
        "GeneralizedPoisson",
        "LogSeries",
        "NegativeBinomial",
        "NeymanA",
        "Poisson",
    ),
    "_model.families.series": ("PowerSeries", "ZeroTruncated"),
    "_model.sample": ("Sample",),
    "_model.status": ("FitWarning", "Status"),
}
_MODULES = ("anderson", "cohen", "datasets", "lifetest", "mpsd")

__all__ = [*(name for names in _HOMES.values() for name in names), *_MODULES]

if TYPE_CHECKING:
    from jaxmix._front.mixture import fit as fit
    from jaxmix._front.mixture import fit_many as fit_many
    from jaxmix._front.mixture import loglik as loglik
else:

    def __getattr__(name: str) -> Any:
        if name in _MODULES or name == "sklearn":
            return importlib.import_module(f"jaxmix.{name}")
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"jaxmix.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module 'jaxmix' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
