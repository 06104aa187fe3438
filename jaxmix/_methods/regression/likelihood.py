"""The log-likelihood of rows that each have their own mixture, with its derivatives.

Automatic differentiation gives each component's derivatives in its links, row by row. Louis's
(1982) identity joins them into derivatives in the slots, and one matrix product with the design
carries those to the coefficients. Arrays have a first axis of lanes.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxmix._engine.newton import Local
from jaxmix._methods.mixture.curvature import log_sum_and_shares
from jaxmix._methods.regression.layout import Layout, Parameter, estimated, inside
from jaxmix._model.arrays import Array, dot, join, namespace, remembered
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import terms_anywhere, with_mass_and_labels
from jaxmix._model.families.base import Family
from jaxmix._model.families.mixed import Mixed
from jaxmix._model.kernels import LogProbs, pairs, side_of, side_terms
from jaxmix._model.table import Rows, Table

_FEW_COLUMNS = 6  # XLA on a CPU sums so few several times faster if the sum is written out


class RowDerivatives(NamedTuple):
    """What each row says about the slots, as (lanes, entries, rows)."""

    each: Array  # the log-likelihood of the row, without the middle axis
    weight: Array  # the probability of each component before the row's value is seen
    scores: Array  # of the joint probability, and so without the pull of the other weights
    squares: Array  # for each pair in `_own_pairs`: the share times (f'' + f' f')
    scale: Array  # a positive curvature for each slot

    @property
    def gradient(self) -> Array:
        """That of each row's log-likelihood."""
        k = self.weight.shape[1]
        return join([self.scores[:, :k] - self.weight, self.scores[:, k:]], 1)


def table_loglik(layout: Layout, flat: Array, table: Table, reach: int) -> Array:
    """The log-likelihood; impossible data give a value below LOG_ZERO / 2."""
    first, *rest = (
        sign * dot(rows.weights, log_sum_and_shares(log_joint(layout, flat, rows, reach))[0])
        for rows, sign in table.signed
    )
    return sum(rest, first)


def log_joint(layout: Layout, flat: Array, rows: Rows, reach: int) -> Array:
    """The log of weight times probability, as (lanes, components, rows)."""
    return log_weights(layout, flat, rows.design) + log_terms(layout, flat, rows, reach)


def log_terms(layout: Layout, flat: Array, rows: Rows, reach: int) -> Array:
    """The log probability of each row given each component."""
    return _values(layout, _group_terms(layout, flat, rows, reach, 0), rows)


def log_weights(layout: Layout, flat: Array, design: Array) -> Array:
    """Those of each row, or of all on a last axis of one."""
    logits = links(layout.parameters["weight"], flat, design)
    return logits - log_sum_and_shares(logits)[0][:, None]


def links(parameter: Parameter, flat: Array, design: Array) -> Array:
    """A parameter's slots, as (lanes, owners, rows); one row serves if it has no predictors."""
    own, columns = parameter.part(flat), parameter.columns
    if not parameter.is_predicted:
        return own
    if namespace(own, design) is not np and len(columns) <= _FEW_COLUMNS:
        slopes = (own[..., i, None] * design[:, None, c] for i, c in enumerate(columns) if i)
        return sum(slopes, own[..., :1])
    return own @ some(design, columns)


def some(array: Array, places: tuple[int, ...]) -> Array:
    """Entries of the second axis, with no copy if they are its first."""
    are_first = places == tuple(range(len(places)))
    return array[:, : len(places)] if are_first else array[:, np.array(places)]


def row_params(
    layout: Layout, member: Family, places: tuple[int, ...], flat: Array, design: Array
) -> Params:
    """The parameters of some components of one family, as (lanes, components, rows or 1)."""
    params = {}
    for name in estimated(member):
        parameter = layout.parameters[name]
        link = links(parameter, flat, design)
        link = link if places == parameter.owners else link[:, parameter.entries(places)]
        params[name] = inside(link, member.constraints[name])
    for name, column in member._by_row:
        setting = design[:, None, len(layout.columns) + layout.settings.index(column)]
        params[name] = setting + np.zeros((len(places), 1), setting.dtype)
    return params


def row_derivatives(layout: Layout, flat: Array, rows: Rows, reach: int) -> RowDerivatives:
    """The derivatives of each row in the slots."""
    xp, groups = namespace(flat, rows.lower), _group_terms(layout, flat, rows, reach, 2)
    logits = links(layout.parameters["weight"], flat, rows.design)
    normaliser, weight = log_sum_and_shares(logits)
    each, share = log_sum_and_shares(logits + _values(layout, groups, rows))
    scores, scale, squares = [share], [weight * (1 - weight) + 0 * share], [share[:, :0]]
    for (member, places), terms in zip(layout.groups, groups, strict=True):
        own, count = some(share, places), len(estimated(member))
        first, second = terms.first, terms.second
        if xp is not np or not (own > 0).all():  # an impossible row may have no derivatives
            first, second = (tuple(xp.where(own > 0, a, 0.0) for a in d) for d in (first, second))
        for i in range(count):
            scores.append(own * first[i])
            scale.append(xp.where(second[i] < 0, -own * second[i], scores[-1] * first[i]))
        for (a, b), bend in zip(pairs(len(first)), second, strict=True):
            squares += [own * (bend + first[a] * first[b])] * (max(a, b) < count)
    order = tuple(np.argsort(_slots_by_group(layout)).tolist())
    by_slot = (some(join(parts, 1), order) for parts in (scores, scale))
    return RowDerivatives(each - normaliser, weight, next(by_slot), join(squares, 1), next(by_slot))


def rows_pass(layout: Layout, flat: Array, rows: Rows, reach: int) -> Local:
    """The log-likelihood of weighted rows, with derivatives in the coefficients."""
    found = row_derivatives(layout, flat, rows, reach)
    scores, weight, k = found.scores, found.weight, layout.n_weights
    products = []
    for s in range(scores.shape[1]):
        if s < k:
            products.append(
                scores[:, s, None] * scores[:, s:k] - weight[:, s, None] * weight[:, s:]
            )
        products.append(scores[:, s, None] * scores[:, max(s, k) :])
    entries = join([*products, found.gradient, found.squares, found.scale, found.each[:, None]], 1)
    design = rows.design[:, : len(layout.columns)]
    sums, column_pairs = _weighted_sums(entries, design, rows.weights)

    slot, column, _ = layout.places
    cross, own, scale = _entries(layout)[:, slot[:, None], slot]
    place, xp = column_pairs[column[:, None], column], namespace(sums)
    gradient = sums[:, cross.max() + 1 + slot, column_pairs[0, column]]
    information = sums[:, cross, place] - xp.where(own >= 0, sums[:, own.clip(0), place], 0.0)
    curvature = xp.where(scale >= 0, sums[:, scale.clip(0), place], 0.0)
    return Local(sums[:, -1, 0], gradient, information, curvature)


def _weighted_sums(entries: Array, design: Array, weights: Array) -> tuple[Array, np.ndarray]:
    """Each entry times each pair of columns, summed over the rows; and where each pair lies."""
    (lanes, count, n), size, weighted = entries.shape, design.shape[1], design * weights[:, None]
    if size > 2 * count:  # then the pairs of columns would be the larger array
        left = (entries[:, :, None] * weighted[:, None]).reshape(lanes, -1, n)
        return (left @ design.mT).reshape(lanes, count, -1), np.arange(size**2).reshape(size, size)
    right = join([weighted, *(weighted[:, c, None] * design[:, c:] for c in range(1, size))], 1)
    return entries @ right.mT, _pair_places(size)


def _group_terms(layout: Layout, flat: Array, rows: Rows, reach: int, order: int) -> list[LogProbs]:
    (side, ends), family, found = side_of(rows), layout.family, []
    for member, places in layout.groups:
        params = row_params(layout, member, places, flat, rows.design)
        if isinstance(family, Mixed):
            zeros = family._zero_mass
            terms = terms_anywhere(
                member, params, side, ends, reach, order, by_row=True, beside_zeros=zeros
            )
        else:
            terms = side_terms(member, params, side, ends, reach, order, True)
        shape = len(flat), len(places), ends[0].shape[-1]
        found.append(terms._replace(value=namespace(terms.value).broadcast_to(terms.value, shape)))
    return found


def _values(layout: Layout, groups: list[LogProbs], rows: Rows) -> Array:
    """The groups' values in the order of the components, with any point mass and labels."""
    order = np.argsort([j for _, places in layout.groups for j in places])
    terms = LogProbs(some(join([g.value for g in groups], 1), tuple(order.tolist())), (), ())
    return with_mass_and_labels(layout.family, terms, rows, layout.has_point_mass).value


def _slots_by_group(layout: Layout) -> list[int]:
    """The slots in the order in which `row_derivatives` makes them."""
    own = (layout.slots_of(name, at) for m, at in layout.groups for name in estimated(m))
    return [*range(layout.n_weights), *itertools.chain(*own)]


def _own_pairs(layout: Layout) -> list[tuple[int, int]]:
    """The pairs of links that belong to one component."""
    found: list[tuple[int, int]] = []
    for member, places in layout.groups:
        slots = [layout.slots_of(name, places) for name in estimated(member)]
        for a, b in pairs(len(member.constraints)):
            found += zip(slots[a], slots[b], strict=True) if max(a, b) < len(slots) else []
    return found


@remembered
def _entries(layout: Layout) -> np.ndarray:
    """For each pair of slots, the entries of `rows_pass` that it needs, or -1 for none.

    They are the product of its scores, its own component's term, and its scale.
    """
    slot, _, component = layout.places
    count, within = slot[-1] + 1, _own_pairs(layout)
    cross, own, scale = entries = np.full((3, count, count), -1)
    cross[:] = _pair_places(count)
    first = cross.max() + 1
    own[component, slot] = own[slot, component] = first + slot  # with its weight: its gradient
    for i, (a, b) in enumerate(within, first + count):
        own[a, b] = own[b, a] = i
    scale[slot, slot] = first + count + len(within) + slot
    return entries


@remembered
def _pair_places(size: int) -> np.ndarray:
    """The place of each unordered pair in a list that goes row by row."""
    places, (rows, columns) = np.zeros((size, size), dtype=int), np.triu_indices(size)
    places[rows, columns] = places[columns, rows] = np.arange(rows.size)
    return places
