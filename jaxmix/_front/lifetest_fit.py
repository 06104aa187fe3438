"""`LifeTestFit` and `RiderFit`: fitted mixtures of two exponentials."""

import numpy as np

from jaxmix._front.mixture_fit import MixtureFit
from jaxmix._methods.lifetest.hader import Extras, MendenhallHader
from jaxmix._methods.lifetest.rider import Rider
from jaxmix._model.arrays import Array
from jaxmix._model.columns import Column, to_numbers
from jaxmix._model.sample import Sample


class LifeTestFit(MixtureFit):
    """Two tagged types of failure, in the order of their labels."""

    _estimator: MendenhallHader
    _extras: Extras

    @property
    def k(self) -> Array:
        """The share of the first type among the units that survive the test."""
        return self._extras.k

    @property
    def k_start(self) -> Array:
        """The first approximation to `k`, from a truncated exponential. It has no derivative."""
        return self._extras.k_start

    def survivor_weight(self, time: Column) -> Array:
        """The weights among the units alive at `time`, on the last axis; the first is p(t)."""
        time = to_numbers(time, "time")
        shares = self.predict_proba(Sample.censored(time.reshape(-1), np.zeros(time.size)))
        return shares.reshape(*shares.shape[:-2], *time.shape, 2)

    def _title(self) -> str:
        return "Mendenhall-Hader life test" + (", means in order" * self._estimator.ordered)

    def _facts(self) -> list[str]:
        return [*super()._facts(), f"share of the first type among the survivors, k = {self.k:.6g}"]


class RiderFit(MixtureFit):
    """Two exponentials by the method of moments, the shorter mean first."""

    _estimator: Rider

    def _title(self) -> str:
        return "Two exponentials by Rider's moments"
