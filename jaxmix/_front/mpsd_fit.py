"""`SplitFit`: counts divided among power series populations."""

import functools
from typing import Any

import numpy as np

from jaxmix._front.mixture_fit import MixtureFit
from jaxmix._front.plots import Axes
from jaxmix._front.plots.canvas import in_words
from jaxmix._front.plots.mpsd import draw_split
from jaxmix._methods.mpsd.estimator import Extras, Split
from jaxmix._model.arrays import Array


class SplitFit(MixtureFit):
    """A split of counts among populations, which are ordered by mean.

    `loglik` is the classification log-likelihood, so it, `aic` and `bic` cannot be compared with
    a mixture fit's. `params["weight"]` is `sizes / n_obs`. Standard errors and profile intervals
    take the split as given; the bootstrap splits each replicate anew.
    """

    _estimator: Split
    _extras: Extras

    @property
    def means(self) -> Array:
        """The mean count of each group."""
        return self._extras.means

    @property
    def sizes(self) -> Array:
        """The number of observations in each group."""
        return self._extras.sizes

    @property
    def threshold(self) -> Array:
        """The count b above which the upper population is the likelier; k - 1 of them if k > 2."""
        return self._extras.threshold

    @property
    def overlap(self) -> Array:
        """The largest share of a population that is misassigned, or by which its size is biased."""
        return self._extras.overlap

    @property
    def candidates(self) -> Array:
        """The counts after which the last cut could fall; padded with NaN in a batch or trace."""
        return self._extras.candidates

    @property
    def profile(self) -> Array:
        """The highest log-likelihood with the last cut after each of `candidates`."""
        return self._extras.profile

    @functools.cached_property
    def labels(self) -> Array:
        """Each row's population, in input order; -1 pads a batch and marks invalid data."""
        if self._estimate.extras is not None and self._extras.labels is not None:
            return self._extras.labels
        if self._is_batch:
            each = [fit.labels if fit.converged else np.zeros(0, dtype=int) for fit in self]
            labels = np.full((len(each), max(map(len, each))), -1)
            for row, own in zip(labels, each, strict=True):
                row[: own.size] = own
        else:
            estimator, _, sample = self._problem("labelling")
            labels = estimator.labels(sample, self._extras.cuts)
        labels.flags.writeable = False
        return labels

    def plot(self, ax: Axes | None = None, *, kind: str = "auto", **options: Any) -> Axes:
        """Draw the likelihood over the candidate splits, above the counts; returns the axes.

        Any other `kind` is drawn as for any mixture.
        """
        if kind != "auto":
            return super().plot(ax, kind=kind, **options)
        estimator, _, sample = self._problem("a plot")
        rows, known = estimator.prepare(sample).rows, estimator.sizes is not None
        names = self._caption(), self._name("name") or "count"
        return draw_split(rows, self._extras, known, *names, ax)

    def _in_words(self) -> str:
        return f"Split into {self._estimator.n_components} {in_words(self._family)} populations"

    def _title(self) -> str:
        return f"{self._estimator.n_components}-population {self.family!r} split"

    def _table(self) -> list[list[str]]:
        sizes = ["size", *(f"{size:.10g}" for size in np.atleast_1d(self.sizes))]
        means = ["average", *(f"{mean:.6g}" for mean in np.atleast_1d(self.means))]
        return [[*row, *cells] for row, *cells in zip(super()._table(), sizes, means, strict=False)]

    def _facts(self) -> list[str]:
        between = ", ".join(f"{b:.7g}" for b in np.atleast_1d(self.threshold)) or "none"
        return [
            f"classification log-likelihood {self.loglik:.4f}",
            f"threshold {between}; overlap {self.overlap:.1%}",
        ]
