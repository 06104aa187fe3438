"""The units that truncation hid, where each row has its own mixture."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxmix._methods.mixture.curvature import log_sum_and_shares
from jaxmix._methods.regression.inputs import design_of
from jaxmix._methods.regression.layout import Layout
from jaxmix._methods.regression.likelihood import log_joint, log_terms, log_weights
from jaxmix._model.arrays import take
from jaxmix._model.constraints import Params
from jaxmix._model.families.series import ZeroTruncated
from jaxmix._model.families.tails import find_reach
from jaxmix._model.sample import Sample, replace, tail_ends
from jaxmix._model.table import Rows, trace_table


def odds_unseen(layout: Layout, sample: Sample) -> Callable[[Params], np.ndarray]:
    """For each row, how many units with its covariates went unseen, on average."""
    family, design = layout.family, design_of(layout, sample, np)
    if sample.truncation is None:
        assert isinstance(family, ZeroTruncated)
        whole = dataclasses.replace(layout, family=family.family)
        zeros = take(Rows(np.zeros(sample.lower.shape), None, None, None, design), None)

        def by_component(params: Params) -> np.ndarray:
            flat = layout.coefficients(params)[None]
            weights = np.exp(log_weights(layout, flat, zeros.design))
            return (weights / np.expm1(-log_terms(whole, flat, zeros, 0))).sum(1)[0]

        return by_component
    table = trace_table(replace(sample, weights=None), family.support, np, design)
    assert table.windows is not None
    windows, reach = take(table.windows, None), find_reach(family, tail_ends(sample))

    def by_window(params: Params) -> np.ndarray:
        joint = log_joint(layout, layout.coefficients(params)[None], windows, reach)
        return np.expm1(-log_sum_and_shares(joint)[0][0])

    return by_window
