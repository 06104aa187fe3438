"""What a fit tells of the search that found it."""

from jaxmix._front.result import Fit
from jaxmix._model.arrays import Array


class SearchedFit(Fit):
    """A fit that is the best of several starts."""

    @property
    def n_starts(self) -> Array:
        """How many starts the search tried."""
        return self._extras.n_starts

    @property
    def n_best(self) -> Array:
        """How many of the starts reached the best value. One alone suggests a longer search."""
        return self._extras.n_best

    @property
    def margin(self) -> Array:
        """How far the log-likelihood exceeds the next best peak found; infinite if none was."""
        return self._extras.margin
