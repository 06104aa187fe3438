"""New values for the rows of a regression, each from its own mixture."""

import numpy as np

from jaxmix._methods.design import Drawer, draw_inside
from jaxmix._methods.regression.inputs import design_of
from jaxmix._methods.regression.layout import Layout
from jaxmix._methods.regression.likelihood import log_terms, log_weights, row_params
from jaxmix._model.arrays import Array, take
from jaxmix._model.draws import quantiles
from jaxmix._model.families.base import has_mass_at_zero
from jaxmix._model.families.tails import find_reach
from jaxmix._model.sample import Sample
from jaxmix._model.table import Rows


def drawer(layout: Layout, coefficients: Array, units: Sample) -> Drawer:
    """Draws for the covariates and the windows of `units`."""
    flat, design, n = coefficients[None], design_of(layout, units)[None], units.lower.size
    weight = np.exp(log_weights(layout, flat, design)[0])
    below, mass = 0 * weight, 1 + 0 * weight
    if units.truncation is not None:
        start, stop = (end.astype(float)[None] for end in units.truncation)
        reach = find_reach(layout.family, (start, stop))
        below, mass = (
            np.exp(log_terms(layout, flat, Rows(low, high, None, None, design), reach)[0])
            for low, high in ((np.full((1, n), -np.inf), start), (start, stop))
        )
    components = []
    for member, places in layout.groups:
        own = row_params(layout, member, places, flat, design)
        own = {name: np.broadcast_to(value[0], (len(places), n)) for name, value in own.items()}
        components += [(j, member, take(own, i)) for i, j in enumerate(places)]

    def values(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        source, p = draw_inside(weight, below, mass, n, rng)
        x = np.full(n, 0.0 if has_mass_at_zero(layout.family) else np.inf)
        for j, member, params in components:
            if (chosen := source == j).any():
                x[chosen] = quantiles(member, take(params, chosen), p[chosen])
        return source, x

    return values
