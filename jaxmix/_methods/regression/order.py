"""The order in which a fit lists its components. Arrays have a first axis of fits."""

import numpy as np

from jaxmix._methods.mixture.order import by_mean
from jaxmix._methods.regression.layout import Layout, estimated
from jaxmix._methods.regression.likelihood import row_params
from jaxmix._model.arrays import Array, join, namespace
from jaxmix._model.constraints import Params
from jaxmix._model.table import Table


def movable(layout: Layout, held: Params, table: Table) -> Array:
    """The components that neither labels nor held values tie to their place."""
    first, places = table.observed[0].lower, np.arange(layout.k)
    free = namespace(first).ones((len(first), layout.k), dtype=bool)
    for parameter in layout.parameters.values():
        spread = np.array(parameter.owners) == places[:, None]
        for block in (layout.space[key] for key in parameter.keys):
            is_tied = ~block.is_free
            if parameter.is_predicted and parameter.name == "weight":
                # The reference is held at zero in any order, unless others are tied to it.
                is_tied[0] = len(block.held) > 1 or (block.shared and layout.n_weights > 2)
            if is_tied.all():  # one value held for all leaves them interchangeable
                is_tied = is_tied & (held[block.name] != held[block.name][0]).any()
            free = free & ~(spread & is_tied).any(-1)
    for rows in table.observed if table.is_labelled else ():
        named = rows.labels[:, None] == places[:, None]
        free &= ~(named & (rows.weights[:, None] > 0)).any(-1)
    return free


def at_the_centre(layout: Layout, inner: Array, free: Array) -> Array:
    """Positions by mean at the mean covariates, among the `free` components of each family."""
    xp, size = namespace(inner), len(layout.columns)
    row = np.append(np.eye(1, size), np.ones(len(layout.settings))).astype(inner.dtype)
    design, parts = xp.broadcast_to(row[:, None], (len(inner), row.size, 1)), []
    for member, places in layout.groups:
        order = xp.broadcast_to(np.arange(len(places)), (len(inner), len(places)))
        if places[1:] and estimated(member):
            own = {
                n: a[..., 0] for n, a in row_params(layout, member, places, inner, design).items()
            }
            order = by_mean(member, own | {"weight": inner}, free[:, np.array(places)])[:, :-1]
        parts.append(xp.asarray(places)[order])
    order = join(parts, -1)[:, np.argsort([j for _, places in layout.groups for j in places])]
    return xp.concatenate([order, xp.full((len(inner), 1), layout.k)], -1)[:, : layout.n_weights]
