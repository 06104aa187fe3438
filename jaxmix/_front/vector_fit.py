"""`VectorFit`: a fitted mixture of multivariate normals, which is also a distribution."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Self

import jax
import numpy as np

from jaxmix._engine.boundary import evaluate
from jaxmix._engine.estimator import Estimate
from jaxmix._engine.route import host
from jaxmix._front.likelihood_fit import LikelihoodFit
from jaxmix._front.plots import Axes
from jaxmix._front.plots.vectors import Picture, plot_pairs
from jaxmix._inference import delta
from jaxmix._inference.bootstrap import Bootstrap
from jaxmix._methods.vectors import rows
from jaxmix._methods.vectors.estimator import Multivariate
from jaxmix._methods.vectors.layout import PUBLIC, Layout
from jaxmix._model.arrays import Array, Result, diagonal, join, namespace, take
from jaxmix._model.columns import Column, Frame, is_frame
from jaxmix._model.constraints import Params
from jaxmix._model.digits import with_error
from jaxmix._model.naming import component_names
from jaxmix._model.vectors import MultivariateNormal, Vectors, as_vectors

_LARGEST_COV = 2**13  # entries of `params`, whose covariance then takes half a GiB
_SHOWN_COLUMNS, _SHOWN_PAIRS = 12, 10  # in a summary


@dataclasses.dataclass(frozen=True, repr=False)
class VectorBootstrap:
    """Bootstrap replicates of a multivariate fit, with the members of a `Bootstrap`."""

    _packed: Bootstrap
    _layout: Layout

    @property
    def params(self) -> Params:
        """Like the fit's, with a leading axis over the replicates that converged."""
        return self._layout.public(self._packed.params)

    @property
    def n_failed(self) -> int:
        """How many replicates did not converge, and were left out."""
        return self._packed.n_failed

    @property
    def stderr(self) -> Params:
        """The standard deviation of the replicates."""
        return self._layout.public(self._packed.stderr)

    def confint(self, level: float = 0.95) -> Params:
        """Intervals with a last axis (lower, upper)."""
        return _public_limits(self._layout, self._packed.confint(level))

    def __repr__(self) -> str:
        return repr(self._packed)


class VectorFit(LikelihoodFit):
    """A mixture of multivariate normals. Its estimate holds each matrix's distinct entries."""

    _estimator: Multivariate  # type: ignore[assignment]

    @property
    def family(self) -> MultivariateNormal:  # type: ignore[override]
        """The family of the components."""
        return self._estimator.family

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns; "x0", "x1" and so on if they had none."""
        return self._estimator.columns or tuple(f"x{a}" for a in range(self._layout.d))

    @property
    def params(self) -> Params:
        """The estimates: "weight" (k), "mean" (k, d) and "covariance" (k, d, d)."""
        return self._layout.public(self._estimate.params)

    @property
    def stderr(self) -> Params:
        """Standard errors, like `params`: NaN where there is none and zero where fixed."""
        return self._layout.public(self._estimate.stderr)

    @property
    def cov(self) -> Array:
        """The covariance of all the entries of `params`, with the keys in sorted order."""
        space, packed = self._layout.space, self._estimate.cov
        named = self._layout.public(space.unflatten(1 + np.arange(space.varies.size)))
        places = np.concatenate([named[name].ravel() for name in sorted(named)])
        if not packed.shape[-1]:
            return np.broadcast_to(np.nan, (*packed.shape[:-2], places.size, places.size))
        if places.size > _LARGEST_COV:
            raise ValueError(
                f"params has {places.size} entries, and cov is built for up to {_LARGEST_COV}; "
                "use stderr or delta"
            )
        packed = namespace(packed).pad(packed, [(0, 0)] * (packed.ndim - 2) + [(1, 0)] * 2)
        return packed[..., places[:, None], places]

    @property
    def n_params(self) -> int:
        """The number of parameters estimated."""
        return self._layout.n_params

    def confint(self, level: float = 0.95, method: str = "auto", **options: Any) -> Params:
        """Confidence intervals: a dict like `params`, with a last axis (lower, upper).

        `method` is "wald", which "auto" means here, or "bootstrap" with its options. Wald limits
        of a variance are symmetric in its log.
        """
        if method == "profile":
            raise ValueError("a multivariate fit has no profile; use method='bootstrap'")
        limits = super().confint(level, method, **options)
        return limits if method == "bootstrap" else _public_limits(self._layout, limits)

    def bootstrap(self, n_boot: int = 1000, **options: Any) -> VectorBootstrap:  # type: ignore[override]
        """Refit resampled rows, or with `parametric` rows from the model, as one batch."""
        return VectorBootstrap(super().bootstrap(n_boot, **options), self._layout)

    def sandwich(self) -> Self:
        """This fit with sandwich errors, which hold even if the model is wrong."""
        self._require_errors("a sandwich")
        names = dict(self._names, sandwich=True)
        return type(self)(self._each(VectorFit._robust), self._estimator, self._data, **names)

    def delta(self, function: Callable[[Params], Column], level: float = 0.95) -> delta.Interval:
        """Any JAX function of `params`, with its standard error by the delta method."""
        self._require_errors("the delta method")
        return super().delta(lambda packed: function(self._layout.public(packed)), level)

    def logpdf(self, x: Frame) -> Array:
        """The log density of each row; of the cells that it has, in an incomplete sample."""
        return self._by_row(rows.log_density, x)

    def pdf(self, x: Frame) -> Array:
        """The density of each row."""
        log_density = self.logpdf(x)
        return namespace(log_density).exp(log_density)

    def predict_proba(self, x: Frame) -> Array:
        """The probability of each component, on the last axis, for each row."""
        return self._by_row(rows.shares, x)

    def impute(self, x: Frame) -> Array:
        """The rows as an array, with each missing cell at its mean given the row's other cells."""
        return self._by_row(rows.filled, x, incomplete=True)

    def mean(self) -> Array:
        """The mean vector of the mixture."""
        return self._of_points(lambda point: rows.mean_and_covariance(self._layout, point)[0])

    def variance(self) -> Array:
        """The covariance matrix of the mixture."""
        return self._of_points(lambda point: rows.mean_and_covariance(self._layout, point)[1])

    def draw(
        self, size: int | tuple[int, ...], *, seed: int | np.random.Generator | None = None
    ) -> np.ndarray:
        """Random rows from the mixture, with the columns on a last axis."""
        rng, shape = np.random.default_rng(seed), np.atleast_1d(size).tolist()
        if self._is_batch:
            return self._each(lambda fit: fit.draw(size, seed=rng))
        if np.isnan(self.params["weight"]).any():
            raise ValueError("this fit has no estimates to draw from")
        return rows.draw(self.params, int(np.prod(shape)), rng)[0].reshape(*shape, self._layout.d)

    def plot(self, ax: Axes | None = None, *, columns: Sequence[str | int] | None = None) -> Axes:  # type: ignore[override]
        """Draw each pair of `columns`, by default of the first five; return the axes.

        Each component has an ellipse that holds 95% of it, and each row the colour of its
        likeliest component. Several pairs share the space of `ax`.
        """
        data = self._problem("a plot", False)[2]
        data = take(data, np.flatnonzero(data.frequencies))
        names = [f"component {n}" if n == str(j) else n for j, n in enumerate(self._row_names())]
        picture = Picture(self.params, self.columns, names, self._caption())
        return plot_pairs(picture, data, self.predict_proba(data).argmax(-1), columns, ax)

    def _points(self, *args: Any, **options: Any) -> NoReturn:
        raise ValueError("this is for mixtures of one column; a multivariate fit has pdf and draw")

    goodness_of_fit = cutoffs = component_moments = unseen = _points

    @property
    def _layout(self) -> Layout:
        return self._estimator.layout

    def _require_errors(self, purpose: str) -> None:
        if not self._estimate.cov.shape[-1]:
            raise ValueError(f"{purpose} needs a Hessian, and this fit has none; use the bootstrap")

    def _robust(self) -> Estimate:
        estimator, estimate, data = self._problem("a sandwich", False)
        if not self.converged:
            return estimate
        with host():
            cov = np.where(np.isnan(estimate.cov), np.nan, estimator.sandwich(estimate, data))
            return estimate._replace(
                cov=cov, stderr=estimator.space.unflatten(diagonal(cov) ** 0.5)
            )

    def _of_points(self, function: Callable[..., Result], *args: object) -> Result:
        """`function(points, *args)`, which keeps a first axis of fits, for one fit or a batch."""
        point = self._layout.point(self._estimate.params)
        found = evaluate(function, point.reshape(-1, *point.shape[-2:]), *args)
        return jax.tree.map(lambda a: a.reshape((*point.shape[:-2], *a.shape[1:]))[()], found)

    def _by_row(self, function: Callable[..., Array], x: Frame, incomplete: bool = False) -> Array:
        """An answer for each row of x, or for x itself if it is a single row."""
        if isinstance(x, dict):
            is_single = is_named = not any(map(np.ndim, x.values()))
        else:
            is_single = not isinstance(x, Vectors) and not is_frame(x) and np.ndim(x) == 1
            is_named = is_single and any(isinstance(n, str) for n in getattr(x, "keys", list)())
        if is_named:  # a dict, or a row of a pandas frame
            x = {name: [cell] for name, cell in x.items()}
        elif is_single:
            x = [x]
        data = as_vectors(x, self._estimator.columns, incomplete)
        data = rows.checked(self._layout, data.recoded(self._name("classes") or ()))
        found = self._of_points(functools.partial(function, self._layout), data)
        return found.take(0, np.ndim(self.status)) if is_single else found

    def _by_block(self, params: Params) -> Params:
        return self._layout.named(self._layout.pack(*(params[key] for key in PUBLIC)))

    def _entry_name(self, key: str, index: tuple[int, ...]) -> str:
        if key != "pair":
            return "_".join([key, *(self.columns[a] for a in index)])
        a, b = self._layout.pairs[:, self._layout.d + index[0]]
        return f"covariance_{self.columns[a]}_{self.columns[b]}"

    def _label(self, key: str, index: tuple[int, ...]) -> str:
        return f"{self._entry_name(key, index[1:])}[{index[0]}]"

    def _owners(self, key: str) -> Sequence[int]:
        return range(self._layout.k)

    def _row_names(self) -> list[str]:
        classes = self._name("classes") or ()
        return component_names(classes, self._layout.k)

    def _in_words(self) -> str:
        kind = self._layout.covariance.replace("diag", "diagonal")
        return f"Mixture of {self._layout.k} normal components, {kind} covariance"

    def _title(self) -> str:
        return f"{self._layout.k}-component {self.family!r} mixture"

    def _table(self) -> list[list[str]]:
        """A row for each entry, and a column for each component."""
        params, stderr = self._estimate.params, self._estimate.stderr
        table = [["component", *self._row_names()]]
        for key, indices in self._shown().items():
            for index in indices:
                cells = (a[key][:, *index] for a in (params, stderr))
                name = self._entry_name(key, index).replace("_", " ", 1)
                if key == "pair":
                    a, b = self._layout.pairs[:, self._layout.d + index[0]]
                    name = f"covariance {self.columns[a]}, {self.columns[b]}"
                table.append([name, *map(with_error, *cells)])
        return table

    def _shown(self) -> dict[str, list[tuple[int, ...]]]:
        """The entries of each block that a summary has room for."""
        count, pairs = min(self._layout.d, _SHOWN_COLUMNS), self._layout.space["pair"].shape[1]
        columns = list(np.ndindex(count))
        shown = {"weight": [()], "mean": columns, "variance": columns}
        return shown | {"pair": list(np.ndindex(pairs * (pairs <= _SHOWN_PAIRS)))}

    def _facts(self) -> list[str]:
        lines, shown = [], sum(map(len, self._shown().values()))
        if shown < self._layout.width:
            lines.append(f"{self._layout.width - shown} more rows of this table are in params")
        if (
            self._data is not None
            and (gaps := self._data.frequencies @ np.isnan(self._data.values)).any()
        ):
            lines.append(f"{gaps.sum():.10g} missing cells are integrated out")
        if self.converged and self._extras.needle:
            lines.append("a flat component fits best; is a column rounded, or constant in a group?")
        return [*lines, self._criteria(), self._starts()]


def _public_limits(layout: Layout, limits: Params) -> Params:
    ends = [layout.public(take(limits, np.s_[..., end])) for end in (0, 1)]
    return join(take(ends, np.s_[..., None]), -1)
