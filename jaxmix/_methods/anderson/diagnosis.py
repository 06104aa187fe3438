"""What a peak of L* says: classes not told apart, separation, a proportion on its boundary."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxmix._engine.covariance import first_status
from jaxmix._engine.newton import tolerance
from jaxmix._methods.anderson.algebra import rounding, solve
from jaxmix._methods.anderson.likelihood import scores
from jaxmix._methods.anderson.loops import sum_rows
from jaxmix._methods.anderson.standardised import Design
from jaxmix._model.arrays import Array, diagonal, namespace, softmax
from jaxmix._model.status import Status

_LEVEL = 0.05  # of the test that two classes differ
_UNDETERMINED = 10.0  # a standard error of a proportion that is ten times its range
# An ascent towards infinity ends where the curvature is about as small as its tolerance. So a
# slope is infinite if its relative variance passes this, or this share of 1 / tolerance.
_INFINITE_VARIANCE, _INFINITE_SHARE = 1e4, 1e-4
_VAGUE_LOGIT = 4.0  # the standard error of a proportion's logit
_EDGE = 0.05  # a vague proportion this near to 0 or 1 is on its boundary
_WEAK_SLOPE = 8.0  # a slope's standard error, over the length of all the slopes
# A boundary with p terms that is placed by n labelled rows leaves about p / n of the compound on
# either side at will. These many standard errors of it are too many; simulation chose them.
_SLACK_IF_SEPARATED, _SLACK = 1.0, 2.5
_OVERLAP = 1.0  # expected mistakes among the labelled rows, for each slope, that pin a boundary


class Verdict(NamedTuple):
    """A status, and which estimates it concerns."""

    status: Array
    doubtful: Array  # the flattened parameters that have no usable standard error
    confused: Array  # the classes whose proportions are not identified
    infinite: Array  # the slopes that have no finite estimate
    overfitted: Array  # whether the slopes are so free that the proportions' errors fail


def diagnose(
    design: Design,
    weight: Array,
    coef: Array,
    weight_variance: Array,
    coef_variance: Array,
    misspecified: Array,
) -> Verdict:
    """Judge an optimum from the variances of its proportions and standardised coefficients."""
    xp, length = namespace(coef), 1 + (coef**2 * design.variances).sum()
    relative = (xp.abs(coef_variance) * design.variances / length)[:, 1:]
    infinite = ~(relative < min(_INFINITE_VARIANCE, _INFINITE_SHARE / tolerance()))
    weak = ~(relative < _WEAK_SLOPE**2)

    estimated = design.n_compound > 0
    stderr = xp.sqrt(abs(weight_variance))
    vague = estimated & ~(stderr < _VAGUE_LOGIT * weight * (1 - weight))
    edge = xp.minimum(weight, 1 - weight) < _EDGE
    alike, mistakes = _classify_labelled(design, coef)
    confused = estimated & (alike | ~(stderr < _UNDETERMINED))
    overfitted = (mistakes < _OVERLAP * infinite.size) & (
        _slack(design, stderr) > xp.where(infinite.any(), _SLACK_IF_SEPARATED, _SLACK)
    )
    # With finite slopes, a fit that will be flagged as misspecified keeps its errors.
    unsure = overfitted & (infinite.any() | ~misspecified)
    status = first_status(
        (confused.any(), Status.NOT_IDENTIFIED),
        (infinite.any() | unsure, Status.SEPARATED),
        ((vague & edge).any(), Status.BOUNDARY),
        (vague.any() | weak.any(), Status.WEAKLY_IDENTIFIED),
    )
    slopes = xp.full(weak.size + len(coef), weak.any() | infinite.any())
    doubtful = xp.concatenate([slopes, vague | unsure]) | confused.any()
    return Verdict(status, doubtful, confused, infinite, overfitted)


def separations(design: Design) -> Array:
    """Hotelling's statistic for each pair of labelled samples."""
    cov = (design.within + namespace(design.gram).diag(rounding() * design.variances))[1:, 1:]
    means = design.means[:, 1:]
    products = means @ solve(cov, means.T)
    distances = diagonal(products) + diagonal(products)[:, None] - 2 * products
    return abs(distances) / (1 / design.sizes + 1 / design.sizes[:, None])


def are_alike(design: Design, statistics: Array) -> Array:
    """The classes that do not differ from some other one significantly."""
    others = ~np.eye(len(statistics), dtype=bool)
    return ((statistics < chdtri(len(design.gram) - 1, _LEVEL)) & others).any(1)


def _slack(design: Design, stderr: Array) -> Array:
    """The share of the compound that the boundary could move, in errors of a proportion."""
    xp = namespace(stderr)
    share = (len(design.gram) - 1) * (1 / design.sizes).mean() / len(design.sizes)
    # On a boundary the fit's own errors vanish, so a binomial's greatest is the least allowed.
    return share / xp.fmax(stderr.max(), 0.5 / xp.sqrt(design.n_compound))


def _classify_labelled(design: Design, coef: Array) -> tuple[Array, Array]:
    """The classes that are not told apart, and the mistakes that the fit expects to make.

    Only the labelled rows can tell classes apart: by their means, or by the fitted ratio.
    """
    xp = namespace(coef)
    log_sizes = xp.log(design.sizes)

    def losses(z: Array, labels: Array, weights: Array) -> tuple[Array, Array]:
        logits = scores(coef, z) + log_sizes[:, None]
        members = labels == np.arange(len(logits))[:, None]
        loss = (members * weights) @ xp.logaddexp(0.0, logits - (members * logits).sum(0)).T
        return loss, (1 - (softmax(logits, axis=0) ** 2).sum(0)) @ (weights * (labels >= 0))

    blind = design.sizes[:, None] * xp.logaddexp(0.0, log_sizes - log_sizes[:, None])
    loss, mistakes = sum_rows(losses, design.rows)
    gain = blind - loss
    return are_alike(design, xp.fmax(separations(design), 2 * (gain + gain.T))), mistakes
