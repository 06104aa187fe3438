"""`Fit`: the immutable result that every estimator returns."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, Self, TypeAlias, cast

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxmix import _storage
from jaxmix._engine.batch import Stacked, run_many, some_of
from jaxmix._engine.boundary import evaluate, run
from jaxmix._engine.estimator import Estimate, Estimator, Profiled, is_solved
from jaxmix._engine.progress import progress
from jaxmix._engine.route import Device, host
from jaxmix._front.summary import Summary
from jaxmix._front.tidy import tidy
from jaxmix._inference import bootstrap, delta, profile, quadratic, sandwich
from jaxmix._model.arrays import Array, Index, Result, is_traced, take
from jaxmix._model.columns import Column
from jaxmix._model.constraints import Params
from jaxmix._model.digits import with_error
from jaxmix._model.naming import as_labels, component_names
from jaxmix._model.notices import warn
from jaxmix._model.status import Status
from jaxmix._storage import files, format1

_Static: TypeAlias = tuple[PyTreeDef, tuple[tuple[str, Hashable], ...]]  # a fit, less its arrays


class Fit:
    """The result of one fit, or of a batch, which has a leading axis on every field.

    A result is an immutable pytree. `fits[i]` is one fit of a batch. A result keeps its data,
    for profiles, the bootstrap and plots, until it passes through a JAX transformation.
    """

    _estimate: Estimate
    _estimator: Estimator
    _data: Any  # one data set, a sequence of them for a batch, or None
    _names: tuple[tuple[str, Hashable], ...]

    def __init__(
        self, estimate: Estimate, estimator: Estimator, data: object = None, **names: Hashable
    ) -> None:
        for leaf in jax.tree.leaves(estimate):
            if isinstance(leaf, np.ndarray):
                leaf.flags.writeable = False
        fields = {"_estimate": estimate, "_estimator": estimator, "_data": data}
        vars(self).update(fields, _names=tuple(sorted(names.items())))

    @classmethod
    def _of(cls, estimator: Estimator, data: object) -> Self:
        """Fit one data set."""
        data = estimator.convert(data)
        kept = None if is_traced((estimator, data)) else data
        return cls(run(estimator, data), estimator, kept, **cls._names_in(data))

    @classmethod
    def _of_many(
        cls,
        estimator: Estimator,
        datasets: Iterable[object],
        devices: Sequence[Device] | None = None,
        executor: Executor | None = None,
    ) -> Self:
        """Fit a batch. The data of an iterator are not kept."""
        estimate = run_many(estimator, datasets, devices=devices, executor=executor)
        if not isinstance(datasets, Sequence):
            return cls(estimate, estimator)
        names = cls._names_in(datasets.tree if isinstance(datasets, Stacked) else datasets[0])
        if not isinstance(datasets, Stacked):
            names["name"] = None  # each set has its own
        return cls(estimate, estimator, None if is_traced(estimate) else datasets, **names)

    @staticmethod
    def _names_in(data: object) -> dict[str, Hashable]:
        """The hashable names that the data carry."""
        return {key: getattr(data, key, None) for key in ("classes", "name")}

    @property
    def params(self) -> Params:
        """The estimates: a dict of arrays."""
        return dict(self._estimate.params)

    @property
    def stderr(self) -> Params:
        """Standard errors, like `params`: NaN where there is none and zero where fixed."""
        return dict(self._estimate.stderr)

    @property
    def cov(self) -> Array:
        """The covariance of all the entries of `params`, with the keys in sorted order."""
        return self._estimate.cov

    @property
    def loglik(self) -> Array:
        """The log-likelihood at the estimates, with every constant of the density."""
        return self._estimate.loglik

    @property
    def status(self) -> Status | Any:
        """A `Status`; integers in a batch or under a transformation."""
        status = self._estimate.status
        return Status(int(status)) if isinstance(status, np.integer) else status

    @property
    def converged(self) -> Array:
        """Whether the estimates solve the estimator's problem."""
        return is_solved(self._estimate.status)

    @property
    def stderr_valid(self) -> Array:
        """Whether every standard error can be trusted."""
        return self._estimate.status == Status.OK.value

    @property
    def n_obs(self) -> Array:
        """The number of observations: the sum of the frequency weights."""
        return self._estimate.n_obs

    @property
    def n_params(self) -> int:
        """The number of parameters estimated."""
        return self._estimator.space.size

    def confint(
        self,
        level: float = 0.95,
        method: str = "auto",
        *,
        n_boot: int = 1000,
        parametric: bool = False,
        seed: int = 0,
    ) -> Params:
        """Confidence intervals: a dict like `params`, with a last axis (lower, upper).

        Args:
            level: The confidence level.
            method: "wald" is symmetric on the unconstrained scale, so weights stay in [0, 1].
                "profile" inverts the likelihood-ratio test; an end that the data do not bound
                is the end of the parameter's range. "bootstrap" uses `bootstrap`, with the
                last three arguments. "auto" is Wald if the status is OK and the log-likelihood
                is nearly quadratic, and otherwise a profile calibrated for such fits. A batch
                keeps Wald, with a warning that counts the fits for which it is doubtful.
        """
        delta.check_level(level)
        if method == "auto" and self._needs_profile():
            return self._profile(profile.CALIBRATION * delta.critical_value(level))
        if method in ("auto", "wald"):
            self._warn_of_wald(method)
            return delta.wald(self._estimator.space, self._estimate, level)
        if method == "profile":
            return self._each(lambda fit: fit._profile(delta.critical_value(level)))
        if method == "bootstrap":
            options: dict[str, Any] = {"parametric": parametric, "seed": seed}
            return self._each(lambda fit: fit.bootstrap(n_boot, **options).confint(level))
        raise ValueError(f"method is {method!r}; use 'wald', 'profile', 'bootstrap' or 'auto'")

    def bootstrap(
        self, n_boot: int = 1000, *, parametric: bool = False, seed: int = 0
    ) -> bootstrap.Bootstrap:
        """Refit resampled data as one batch, with the components aligned to this fit's.

        The default resamples the rows, within each separately drawn sample. `parametric` draws
        from the fitted model, with the same censoring, bins and truncation.
        """
        return bootstrap.resample(*self._problem("the bootstrap"), n_boot, parametric, seed)

    def sandwich(self) -> Self:
        """This fit with sandwich errors, which hold even if the model is wrong."""
        estimate = self._each(lambda fit: sandwich.robust(*fit._problem("a sandwich", False)))
        names = dict(self._names, sandwich=True)
        return type(self)(estimate, self._estimator, self._data, **names)

    def delta(self, function: Callable[[Params], Column], level: float = 0.95) -> delta.Interval:
        """Any JAX function of `params`, with its standard error by the delta method."""
        delta.check_level(level)
        found = self._apply(lambda params, cov: delta.propagate(function, params, cov, level))
        # Errors that survive beside NaN ones, as on a boundary, are sound.
        if not is_traced(found) and (np.isnan(found.stderr).any() or self._has_every_error):
            self._warn_if_flagged()
        return found

    def summary(self) -> str:
        """A compact account of the fit, with any trouble first."""
        return self._summary().text()

    def to_frame(self, confint: str | None = None, level: float = 0.95) -> Any:
        """A pandas frame with a row for each component, as from `fit_groups`.

        A batch has a first column "fit". `confint` names a method of `confint`, and adds limits.
        """
        import pandas as pd

        limits = None if confint is None else self.confint(level, confint)
        if not self._is_batch:
            return pd.DataFrame(tidy([self], intervals=[limits]))
        places, each = np.arange(len(self)), [take(limits, i) for i in range(len(self))]
        return pd.DataFrame(tidy(list(self), {"fit": places}, ["fit"], places, each))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this fit and its data to a file, whole or not at all; `jaxmix.load` opens it.

        The file is a zip archive of JSON and NumPy arrays, and holds no code.
        """
        if is_traced(self._estimate):
            raise ValueError("a fit cannot be saved inside a JAX transformation; return it first")
        files.save(self, path)

    def __len__(self) -> int:
        if not self._is_batch:
            raise TypeError("a single fit has no length")
        return len(self._estimate.status)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Index) -> Self:
        if not self._is_batch:
            raise TypeError("only a batch of fits can be indexed; estimates are in .params")
        estimate, data = jax.tree.map(lambda a: a[index], self._estimate), None
        names = dict(self._names)
        if self._data is not None:
            chosen = np.arange(len(self))[index]
            if chosen.ndim:
                data = some_of(self._data, chosen)
            elif estimate.status != Status.INVALID_DATA:
                with host():
                    data = self._estimator.convert(self._data[int(chosen)])
                    estimate = self._estimator.finish(estimate, data)
                names.update(self._names_in(data))
        return type(self)(estimate, self._estimator, data, **names)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a fit cannot be changed")

    def __repr__(self) -> str:
        concrete = isinstance(self._estimate.status, np.generic | np.ndarray | jax.Array)
        if not concrete or is_traced(self._estimate):
            return f"{type(self).__name__}(params={self._estimate.params})"
        return self.summary()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def __reduce__(self) -> tuple[object, ...]:
        return _storage.reduce(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        estimate, estimator, data, names = format1.migrate(state)
        Fit.__init__(self, estimate, estimator, data, **names)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[tuple[Estimate], _Static]:
        return (self._estimate,), (jax.tree.structure(self._estimator), self._names)

    @classmethod
    def _unflatten(cls, static: _Static, children: Sequence[Estimate]) -> Self:
        structure, names = static
        fit = object.__new__(cls)
        estimator = structure.unflatten([0] * structure.num_leaves)  # only its statics are read
        vars(fit).update(_estimate=children[0], _estimator=estimator, _data=None, _names=names)
        return fit

    @property
    def _is_batch(self) -> bool:
        return np.ndim(self._estimate.status) > 0

    def _name(self, key: str) -> Any:
        return dict(self._names).get(key)

    @property
    def _extras(self) -> Any:
        """The estimator's own results; NaN for a batch in which every set was bad."""
        if self._estimate.extras is not None:
            return self._estimate.extras
        kind = self._estimator.Extras
        return kind(*(np.full(np.shape(self._estimate.status), np.nan) for _ in kind._fields))

    def _problem(self, purpose: str, solved: bool = True) -> tuple[Any, Estimate, Any]:
        """The estimator, the estimate and the data of a single fit."""
        if self._is_batch:
            raise ValueError(f"{purpose} needs a single fit; choose one with fits[i]")
        if self._data is None:
            raise ValueError(
                f"{purpose} needs the data, which a fit does not keep if they were invalid, "
                "came from an iterator or passed through a JAX transformation"
            )
        if solved and not self.converged:
            advice = self._estimator.advice(self.status)
            raise ValueError(f"{purpose} needs a converged fit. {advice}")
        return self._estimator, self._estimate, self._data

    def _needs_profile(self) -> bool:
        """Whether this fit's default intervals come from the profile."""
        if not self._may_profile:
            return False
        return not (self.stderr_valid and quadratic.holds(*self._problem("the curvature check")))

    @property
    def _may_profile(self) -> bool:
        """Whether this is a single fit whose default limits can come from the profile."""
        if self._is_batch or not (self._has_profile and self.converged):
            return False
        # A profile would trust the model again, so a sandwich keeps whatever errors it has.
        return not (self._name("sandwich") and self._has_every_error)

    @property
    def _has_every_error(self) -> bool:
        return bool(np.isfinite(self._estimate.cov).all())

    @property
    def _has_profile(self) -> bool:
        return self._data is not None and isinstance(self._estimator, Profiled)

    def _warn_of_wald(self, method: str) -> None:
        """Warn if Wald limits are doubtful. A batch does so only if the user chose no method."""
        self._warn_if_flagged()
        if not self._is_batch or method != "auto" or is_traced(self._estimate):
            return
        doubtful = np.count_nonzero(self.status)
        causes = f"{doubtful} are flagged"
        if self._has_profile and not self._name("sandwich"):
            lopsided = quadratic.count_failures(
                cast(Profiled, self._estimator), self._estimate, self._data
            )
            doubtful += lopsided
            causes += f", and {lopsided} more fail the curvature check; use fits[i] for those"
        if doubtful:
            warn(f"{doubtful} of {np.size(self.status)} fits have doubtful intervals: {causes}.")

    def _warn_if_flagged(self) -> None:
        if not (self._is_batch or is_traced(self._estimate) or self.stderr_valid):
            remedy = "method='profile'" if self._has_profile else "method='bootstrap'"
            remedy = "fitting this data set by itself" if self._data is None else remedy
            warn(
                f"This fit is {Status(int(self.status)).name}, so limits from its standard errors "
                f"are NaN or may be far too narrow; try {remedy}."
            )

    def _profile(self, z: float) -> Params:
        """Profile intervals of a single fit, which end where the log-likelihood falls by z²/2."""
        return profile.intervals(*self._problem("a profile"), z)

    def _each(self, work: Callable[[Self], Any]) -> Any:
        """`work` for one fit, or stacked over a batch with NaN for fits that did not converge."""
        if not self._is_batch:
            return work(self)
        solved = np.flatnonzero(self.converged)
        if not solved.size:
            raise ValueError("no fit in the batch converged")
        results = list(progress(((1, work(self[i])) for i in solved), solved.size, "working"))
        if isinstance(results[0], Estimate):
            base = jax.tree.map(np.array, self._estimate._replace(extras=None))
            results = [result._replace(extras=None) for result in results]
        else:
            base = jax.tree.map(lambda a: np.full((len(self), *np.shape(a)), np.nan), results[0])
        for whole, *parts in zip(*map(jax.tree.leaves, [base, *results]), strict=True):
            whole[solved] = parts
        return base._replace(extras=self._estimate.extras) if isinstance(base, Estimate) else base

    def _apply(self, function: Callable[..., Result], *args: object) -> Result:
        """`function(params, cov, *args)` across the host boundary, for each fit of a batch."""
        for _ in range(np.ndim(self._estimate.status)):
            function = jax.vmap(function, (0, 0, *[None] * len(args)))
        return evaluate(function, self._estimate.params, self._estimate.cov, *args)

    def _title(self) -> str:
        """The method and the model, in a line."""
        raise NotImplementedError

    def _in_words(self) -> str:
        """The same with no Python in it."""
        return self._title()

    def _caption(self) -> str:
        """The title of a single fit's picture, with any flag."""
        return self._in_words() + (f"\n{self.status.name}" if self.status else "")

    def _row_names(self) -> list[str]:
        """A name for each component or class."""
        classes = self._name("classes") or ()
        count = max(block.shape[0] for block in self._estimator.space.blocks)
        return component_names(classes, count)

    def _as_labels(self, places: Array) -> Array:
        return as_labels(places, self._name("classes") or (), self._row_names())

    def _owners(self, key: str) -> Sequence[int]:
        """The component of each entry of a parameter."""
        return range(self._estimator.space[key].shape[0])

    def _by_block(self, params: Params) -> Params:
        """A dict like `params`, with the blocks of the estimator's space."""
        return params

    def _entry_name(self, key: str, index: tuple[int, ...]) -> str:
        """The tidy table's name for one of the entries that a block has for each component."""
        return "_".join([key, *map(str, index)])

    def _label(self, key: str, index: tuple[int, ...]) -> str:
        """The name of one entry of a block in a batch's summary."""
        return f"{key}{list(index) or ''}"

    def _facts(self) -> list[str]:
        """The closing lines of a single fit's summary."""
        return [f"log-likelihood {self.loglik:.4f}"]

    def _table(self) -> list[list[str]]:
        """The table of a single fit's summary: a row per component."""
        names = [block.name for block in self._estimator.space.blocks]
        params, stderr = self.params, self.stderr

        def cell(name: str, j: int) -> str:
            cells = map(with_error, params[name], stderr[name])
            return dict(zip(self._owners(name), cells, strict=True)).get(j, "")

        rows = [[row, *(cell(n, j) for n in names)] for j, row in enumerate(self._row_names())]
        return [["component", *names], *rows]

    def _summary(self) -> Summary:
        codes, counts = np.unique(self._estimate.status, return_counts=True)
        statuses = [Status(int(code)) for code in codes]
        trouble = [f"{s.name}: {self._estimator.advice(s)}" for s in statuses if s]
        title = self._title() + (f" of {self._name('name')}" if self._name("name") else "")
        if not self._is_batch:
            return Summary(f"{title}, n = {self.n_obs:.10g}", trouble, self._table(), self._facts())
        table = [["parameter", "5%", "median", "95%"]]
        for block in self._estimator.space.blocks if np.any(self.converged) else ():
            values = self._estimate.params[block.name][self.converged]  # some may be infinite
            spread = np.quantile(values, [0.05, 0.5, 0.95], axis=0, method="nearest")
            for index in np.ndindex(block.shape):
                cells = [f"{value:.4g}" for value in spread[(slice(None), *index)]]
                table.append([self._label(block.name, index), *cells])
        tally = ", ".join(f"{n} {status.name}" for n, status in zip(counts, statuses, strict=True))
        return Summary(f"{title}: {counts.sum()} fits", trouble, table, [f"status: {tally}"])
