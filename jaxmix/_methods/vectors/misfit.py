"""How well a peak describes the rows. One that does so badly has rivals that starts may miss."""

import numpy as np

from jaxmix._methods.vectors.em import Model
from jaxmix._methods.vectors.likelihood import log_joint, marginals, posterior, whitened
from jaxmix._methods.vectors.table import Table, summed
from jaxmix._model.arrays import Array, diagonal, dot, namespace

# Misfits that a true model exceeds less than one time in ten, and about one time in a hundred.
_SUSPECT, _WRONG = 3.0, 7.0


def wrongness(misfit: Array) -> Array:
    """From 0 for a misfit that chance explains, to 1 for one that it hardly could."""
    return ((misfit - _SUSPECT) / (_WRONG - _SUSPECT)).clip(0, 1)


def overlap_and_misfit(model: Model, point: Array) -> tuple[Array, Array]:
    """For the worst component: how far its rows are shared, and how far they are from normal.

    The misfit is a score test of the second moments, the skewness and the kurtosis of the
    component's whitened rows, in standard deviations of its chi-square.
    """
    layout, xp = model.layout, namespace(point)
    d, identity = layout.d, np.eye(layout.d, dtype=point.dtype)

    def sums(part: Table) -> tuple[Array, ...]:
        own = marginals(layout, point, part.seen)
        z = whitened(own, part)
        shares = posterior(log_joint(own, z), part)[1]
        counts = shares * part.weights[:, :, None]
        count, weighted = counts.sum(-1), z * counts[..., None, :]
        cubed = weighted * (z * z).sum(-2, keepdims=True)
        # Hermite's polynomials, whose means are zero in however many cells a strip has.
        seen = identity if part.seen is None else identity * part.seen[:, :, None, None]
        cells = seen.sum((-2, -1), keepdims=True)
        second = weighted @ z.mT - count[..., None, None] * seen
        third = cubed.sum(-1) - (cells[..., 0] + 2) * weighted.sum(-1)
        level = diagonal(second).sum(-1)[..., None, None] + (cells + 2) * count[..., None, None]
        fourth = cubed @ z.mT - (cells + 4) * second - level * seen
        return tuple(a.sum(1) for a in (dot(counts, shares), count, second, third, fourth))

    own, count, second, third, fourth = summed(sums, model.table, point, d)
    score = (second**2 / 2 + fourth**2 / (4 * d + 16)).sum((2, 3)) + dot(third, third) / (2 * d + 4)
    count += 1e-30
    # The fit itself meets some second moments, or all.
    degrees = d * (d + 3) / 2 + (layout.covariance != "full") * d * (d - 1) / 2
    misfit = (score / count - degrees) / (2 * degrees) ** 0.5
    return (1 - own / count).max(-1), xp.nan_to_num(misfit, nan=np.inf).max(-1)
