"""scikit-learn estimators, for pipelines and model selection."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ImportError(
        'jaxmix.sklearn needs scikit-learn; run pip install ".[sklearn]" in the jaxmix clone'
    )

from jaxmix.sklearn._classifier import AndersonClassifier
from jaxmix.sklearn._gaussian import GaussianMixture
from jaxmix.sklearn._mixture import MixtureModel

__all__ = ["AndersonClassifier", "GaussianMixture", "MixtureModel"]
