"""The search for the peak of a life test's likelihood. Equation numbers are Miller's.

k is the share of the first type among the survivors. Given k the estimates have closed forms,
(49) to (51), and they imply a k of their own, (52); the solution is a fixed point.
"""

from typing import NamedTuple

import numpy as np

from jaxmix._methods.lifetest.likelihood import both, loglik
from jaxmix._methods.lifetest.tally import Tally
from jaxmix._model.arrays import Array, namespace, sigmoid
from jaxmix._model.constraints import UNIT, unconstrain
from jaxmix._model.numerics import find_root

FARTHEST = 36.0  # a logit of k at which k, or 1 - k, no longer matters
_NO_WEIGHT = 1e-30  # stands for a weight of zero, whose log is then far beyond that
_MOST_PEAKS = 3  # that a scan follows up
_SLOWEST = 1e-2  # rate at which (53) is solved, in failures per length of the test
# The scan's logits are a seventh apart within this of zero, and spread out beyond it.
_SCAN_POINTS, _SCAN_CORE = 161, 4.0
_SCAN = _SCAN_CORE * np.sinh(np.linspace(-1, 1, _SCAN_POINTS) * np.arcsinh(FARTHEST / _SCAN_CORE))


class Root(NamedTuple):
    """The best fixed point."""

    logit: Array  # of k
    is_beaten: Array  # by equal means, where the means must be in order
    start: Array  # the first approximation to k


def given(logit: Array, test: Tally) -> tuple[Array, Array]:
    """The weights and the failure rates for a given k: (49) to (51)."""
    living = test.survivors * sigmoid(both(logit))
    units, exposure = test.failures + living, test.times + living * test.cutoff
    rate = test.failures / namespace(exposure).where(exposure > 0, exposure, 1.0)
    return units / units.sum(-1, keepdims=True), rate


def pooled(test: Tally) -> tuple[Array, Array]:
    """The best weights and rates when the two means are equal."""
    total = test.failures.sum()
    return test.failures / total, namespace(total).full(2, total / test.exposure)


def excess(logit: Array, test: Tally) -> Array:
    """The logit of the k that (52) gives back, kept within the range that matters, less `logit`."""
    xp, (weight, rate) = namespace(logit), given(logit, test)
    each = xp.log(xp.where(weight > 0, weight, _NO_WEIGHT)) - rate * test.cutoff
    return xp.clip(each[..., 0] - each[..., 1], -FARTHEST - 1, FARTHEST + 1) - logit


def best_root(test: Tally, ordered: bool) -> Root:
    """The fixed point with the highest likelihood.

    The likelihood peaks wherever (52) less k falls through zero. The start brackets one such
    root, and a scan around it brackets any others.
    """
    xp, start = namespace(test.cutoff), _truncated_start(test)
    start_logit = xp.clip(unconstrain(start, UNIT), -FARTHEST, FARTHEST)
    nodes = xp.sort(xp.append(np.r_[-FARTHEST - 2, _SCAN, FARTHEST + 2], start_logit))
    rising = excess(nodes, test) > 0
    falls = xp.cumsum(rising[:-1] & ~rising[1:])
    cells = xp.argmax(falls >= xp.minimum(np.arange(1, _MOST_PEAKS + 1)[:, None], falls[-1]), -1)
    roots = find_root(lambda logit: excess(logit, test), nodes[cells], nodes[cells + 1])
    weights, rates = given(roots, test)
    values = loglik(weights, rates, test)
    if not ordered:
        return Root(roots[xp.argmax(values)], xp.array(False), start)
    values = xp.where(rates[:, 0] >= rates[:, 1], values, -np.inf)
    return Root(roots[xp.argmax(values)], values.max() < loglik(*pooled(test), test), start)


def _truncated_start(test: Tally) -> Array:
    """k from (53) and (54), for the type that fails sooner; k = 1/2 if (53) has no root."""
    xp = namespace(test.cutoff)
    means = xp.where(test.failures > 0, test.times / test.failures / test.cutoff, np.inf)
    first = xp.argmin(means)
    mean = means[first]
    rate = find_root(lambda rate: 1 / rate - 1 / xp.expm1(rate) - mean, _SLOWEST, 1 / mean)
    share = xp.clip(test.failures[first] / xp.expm1(rate) / test.survivors, 0, 1)
    share = xp.where((mean < 0.5) & ~xp.isnan(share), share, 0.5)
    return xp.where(first == 0, share, 1 - share)
