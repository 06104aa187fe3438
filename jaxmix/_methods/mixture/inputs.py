"""From samples to the mixture estimator's inputs: checks, tables and sketches."""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmix._engine.batch import Stacked
from jaxmix._engine.estimator import Group, static
from jaxmix._methods.evidence import collapsible
from jaxmix._methods.mixture.likelihood import BLOCK
from jaxmix._methods.mixture.sketch import sketch
from jaxmix._model.arrays import Array, take
from jaxmix._model.columns import any_fault, raise_first
from jaxmix._model.constraints import Space
from jaxmix._model.families.base import Family, spread_of, support_faults
from jaxmix._model.families.tails import find_reach
from jaxmix._model.labels import Labelling
from jaxmix._model.sample import Observations, Sample, as_sample, replace, tail_ends, without_unused
from jaxmix._model.sample_rules import faults
from jaxmix._model.table import Rows, Table, merge_traced, stack, tabulate_many, trace_table


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inputs:
    """The search runs on `sketch`; `whole` is the full table, where the two differ."""

    sketch: Table
    whole: Table | None
    valid: Array
    reach: int = static()


def prepare(family: Family, space: Space, sample: Sample) -> Inputs:
    """Inputs for one checked sample, or an error that says why it cannot be fitted."""
    Labelling.of(family, space).check(sample)
    [(_, table)] = tabulate_many(take(sample, None))
    for lacking, message in _shortages(family, space, table):
        if lacking.any():
            raise ValueError(message)
    return take(_finish(family, table, np.ones(1, dtype=bool)), 0)


def prepare_many(family: Family, space: Space, datasets: Sequence[Observations]) -> Iterator[Group]:
    """Inputs for a chunk of data sets, checked and tabulated together."""
    for members, batch in batches(datasets):
        with np.errstate(invalid="ignore"):
            good = ~_is_faulty(family, space, batch) & np.ones(members.size, dtype=bool)
        if batch.weights is not None:
            good &= (batch.weights != 0).any(-1)
        if not (good.any() and batch.lower.size):
            continue
        if not good.all():
            members, batch = members[good], take(batch, good)
        for group, table in tabulate_many(batch):
            valid = ~np.any([lacking for lacking, _ in _shortages(family, space, table)], axis=0)
            yield from _groups(family, members[group], table, valid)


def trace(family: Family, space: Space, sample: Sample) -> Inputs:
    """Inputs for a traced sample. Its concrete parts are checked as usual."""
    rules = [*faults(sample), *support_faults(family, sample)]
    rules += Labelling.of(family, space).faults(sample)
    raise_first(rule for rule in rules if isinstance(rule.where, np.ndarray))
    whole = trace_table(sample, family.support)
    exact = None if whole.exact is None else merge_traced(lax.stop_gradient(whole.exact))
    merged = lax.stop_gradient(whole)._replace(exact=exact)
    valid = ~jnp.asarray(any_fault(rules))
    for lacking, _ in _shortages(family, space, merged):
        valid &= ~lacking
    reach = find_reach(family, tail_ends(sample))
    for end in jax.tree.leaves(interval_ends(whole)) if reach else []:
        valid &= ~(jnp.isfinite(end) & (jnp.minimum(end, family.support[1]) > reach)).any()
    return Inputs(merged, whole, valid, reach)


def batches(datasets: Sequence[Observations]) -> Iterator[tuple[np.ndarray, Sample]]:
    """The data sets as stacked samples of one structure and similar length, with positions."""
    if isinstance(datasets, Stacked):
        yield np.arange(len(datasets)), jax.tree.map(np.asarray, datasets.tree)
        return
    alike: dict[Hashable, dict[int, Sample]] = {}
    for index, data in enumerate(datasets):
        try:
            sample = replace(without_unused(as_sample(data)), name=None)
        except ValueError:
            continue
        key = jax.tree.structure(sample), sample.lower.size.bit_length()
        alike.setdefault(key, {})[index] = sample
    for samples in alike.values():
        yield np.array(list(samples)), stack(list(samples.values()))


def _groups(
    family: Family, members: np.ndarray, table: Table, valid: np.ndarray
) -> Iterator[Group]:
    """One group for the valid tables, unless the length of their tail sums is refused."""
    if not valid.all():
        members, table = members[valid], take(table, valid)
    try:
        if members.size:
            yield Group(members, _finish(family, table, np.ones(members.size, dtype=bool)))
    except ValueError:
        for alone in np.eye(members.size, dtype=bool) if members.size > 1 else []:
            yield from _groups(family, members, table, alone)


def _finish(family: Family, table: Table, valid: np.ndarray) -> Inputs:
    reach = find_reach(family, interval_ends(table))
    if all(rows is None or rows.weights.shape[1] <= BLOCK for rows in table):
        return Inputs(table, None, valid, reach)

    def shrink(rows: Rows) -> Rows:
        sketches = [sketch(family, one, BLOCK) for one in Stacked(rows)]
        return jax.tree.map(lambda *a: np.stack(a), *sketches)

    small = Table(*(rows and shrink(rows) for rows in table))
    return Inputs(small, table, valid, reach)


def interval_ends(table: Table) -> list[tuple[Array, Array]]:
    """The ends at which the likelihood needs a tail probability."""
    return [(rows.lower, rows.upper) for rows in (table.ranges, table.windows) if rows is not None]


def _is_faulty(family: Family, space: Space, batch: Sample) -> Array:
    return any_fault(
        [*faults(batch), *support_faults(family, batch), *Labelling.of(family, space).faults(batch)]
    )


def _shortages(family: Family, space: Space, table: Table) -> Iterator[tuple[Any, str]]:
    k = space[spread_of(family)].shape[0]
    return shortages(table, space, min(k, space.size) + bool(collapsible(family, space).all()))


def shortages(table: Table, space: Space, needed: int) -> Iterator[tuple[Any, str]]:
    """Ways in which a table holds too little for a model that needs so many distinct rows."""
    parts = table.observed
    distinct = sum((rows.weights > 0).sum(-1) for rows in parts)
    total = table.n_obs
    if table.ranges is not None:
        used = table.ranges.weights > 0
        closed = (used & (table.ranges.upper < np.inf)).sum(-1)
        message = "there are no failures: every unit is censored, so no lifetime can be estimated"
        yield distinct - used.sum(-1) + closed == 0, f"{message}; observe for longer"
    few = f"there are too few observations for {space.size} parameters; fit fewer components"
    yield (total < space.size) & (distinct < space.size), few
    message = (
        f"the data are constant or have too few distinct values: this model needs {needed}. "
        "Fit fewer components, or give rounded values as intervals or grouped data"
    )
    yield distinct < needed, message
