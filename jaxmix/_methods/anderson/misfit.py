"""Tests of the two assumptions: the compound mixes the classes, and the log ratio is linear.

Each test adds up residuals that have mean zero under the model, and refers their squared length
to chi-square. Nothing is refitted.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxmix._engine.covariance import first_status
from jaxmix._engine.estimator import Estimate, is_solved
from jaxmix._methods.anderson.algebra import cholesky, invert_lower
from jaxmix._methods.anderson.likelihood import scores
from jaxmix._methods.anderson.loops import add, scan, sum_rows
from jaxmix._methods.anderson.standardised import Design
from jaxmix._model.arrays import Array, diagonal, namespace, softmax
from jaxmix._model.numerics import epsilon
from jaxmix._model.status import Status

_LEVEL = 0.0025  # of each of the four tests, so that false alarms stay under 1% in all
# A misfit below this much chi-square a row, such as a shift of 0.03 sd, passes in any sample.
_TRIVIAL = 0.001
# A variance is part observed and part expected. With this share, the statistic of a count agrees
# with its likelihood ratio to third order, and no single outlier can raise an alarm.
_OBSERVED = 1 / 3
# The share of a penalty's own misfit that may pass for a bend or a tilt; about 0.1 is usual.
_SPILL = 0.25
_FEW_FEATURES = 10  # beyond this, their squares and cubes are too many to test with any power
_CERTAIN = 1e-12  # a smaller probability is as good as zero
_FAINT = 0.01  # a direction with less information than this, in rows, counts for little
_LEVELLED = 3.0  # standard deviations beyond which a curve levels off, so outliers cannot rule it
_ROUNDINGS = 1000  # a ridge of so many is above the rounding error of a long sum
_TRIED, _BENDS, _TILTS = 3, 2, 2  # directions of each kind in the score tests, for each class

_Sums = tuple[Array, Array]  # a score and its information


class ChiSquare(NamedTuple):
    """A statistic and its degrees of freedom, which need not be whole."""

    statistic: Array
    dof: Array

    def rejects(self, n_rows: Array) -> Array:
        """Whether the misfit is beyond chance, and more than trivial for so many rows."""
        xp = namespace(self.dof)
        dof = xp.maximum(self.dof, 1.0)
        spread = 2 / (9 * dof)  # Wilson and Hilferty: the cube root is nearly normal
        critical = dof * (1 - spread - float(ndtri(_LEVEL)) * xp.sqrt(spread)) ** 3
        return self.statistic > xp.maximum(critical, dof + _TRIVIAL * n_rows)


class Misfit(NamedTuple):
    """Which assumptions the data contradict."""

    mixture: Array
    log_ratio: Array


def find_misfit(design: Design, n_features: int, weight: Array, coef: Array) -> Misfit:
    """Test a fitted compound."""
    shrinkage, bend, tilt = _score_tests(design, weight, coef)
    bend, tilt = (ChiSquare(test.statistic - _SPILL * shrinkage, test.dof) for test in (bend, tilt))
    tilted = tilt.rejects(_effective_rows(design, weight)) & (design.n_compound > 0)
    mixture = tilted | means_disagree(design, n_features, weight, coef)
    return Misfit(mixture, bend.rejects(design.sizes.sum()))


def means_disagree(design: Design, n_features: int, weight: Array, coef: Array) -> Array:
    """Whether no proportions mix the classes' means into the compound's: Hansen's J test.

    It is made on the features, and again with their squares and cubes if they are few.
    It assumes no form of the log ratio; `weight` and `coef` serve only to pool the variances.
    """
    xp = namespace(design.gram)
    k, n_compound = len(weight), xp.maximum(design.n_compound, _CERTAIN)
    sizes = xp.append(design.sizes, n_compound)
    leverage = (xp.append(weight, 1.0) / sizes) ** 2  # of a row of each sample on the difference
    compound = weight * n_compound
    pooled = (design.sizes * leverage[:k] + compound * leverage[k]) / (design.sizes + compound)

    def totals(z: Array, labels: Array, weights: Array) -> tuple[Array, Array]:
        posterior = softmax(scores(coef, z) + xp.log(weight + _CERTAIN)[:, None], axis=0)
        members = _members(labels, k)
        expected = pooled @ (members[:k] + members[k] * posterior)
        variance = weights * (_OBSERVED * leverage @ members + (1 - _OBSERVED) * expected)
        z = z[:, : 1 + n_features]
        if n_features <= _FEW_FEATURES:
            z = xp.concatenate([z, *_curves(z[:, 1:])], 1)
        return (members * weights) @ z, (z.T * variance) @ z

    sums, cov = sum_rows(totals, design.rows)
    means = sums / sizes[:, None]
    whiten, dof = _whitener(cov, _FAINT * cov[0, 0] / design.n_obs)
    gaps, excess = (means[: k - 1] - means[k - 1]) @ whiten.T, means[k] - weight @ means[:k]

    def test(chosen: Array) -> ChiSquare:
        """What is left of the excess once the proportions are free; the constant is no test."""
        onto, used = _whitener((gaps * chosen) @ gaps.T, _FAINT)
        left = chosen * (whiten @ excess)
        statistic = (left**2).sum() - ((onto @ gaps @ left) ** 2).sum()
        return ChiSquare(statistic, (chosen * dof)[1:].sum() - used.sum())

    size, n_rows = len(cov), _effective_rows(design, weight)
    linear, curved = (test(np.arange(size) <= last).rejects(n_rows) for last in (n_features, size))
    return (linear | curved) & (design.n_compound > 0)


def flag(estimate: Estimate, contradicted: Array) -> Estimate:
    """The estimate, MISSPECIFIED if `contradicted`, with whatever errors it had.

    A wrong model often causes a boundary or separation, so it outranks them. It does not outrank
    a failure, or classes that cannot be told apart, which leave no estimate to doubt.
    """
    status = estimate.status
    applies = contradicted & is_solved(status) & (status != Status.NOT_IDENTIFIED.value)
    return estimate._replace(status=first_status((applies, Status.MISSPECIFIED), otherwise=status))


def _score_tests(design: Design, weight: Array, coef: Array) -> tuple[Array, ChiSquare, ChiSquare]:
    """Score tests in the model for which sample a row came from, given its features.

    The directions are, in turn: those that the fit has tried already, in which only a penalty
    leaves any misfit; a bend in each class's log odds; and a tilt of the compound along them.
    """
    xp, k, compound = namespace(design.gram), len(weight), weight * design.n_compound
    totals = design.sizes + compound
    in_compound = (compound / totals)[:, None]

    def classify(z: Array) -> tuple[Array, Array]:
        chance = softmax(scores(coef, z) + xp.log(totals)[:, None], axis=0)
        return chance, xp.log((chance + _CERTAIN) / ((1 - np.eye(k)) @ chance + _CERTAIN))

    def moments(z: Array, _: Array, weights: Array) -> Array:
        chance, odds = classify(z)
        return xp.stack([chance * (1 - chance) * odds**power @ weights for power in range(3)])

    # The log odds are standardised where the class is in doubt, since the evidence lies there.
    doubt, first, second = sum_rows(moments, design.rows)[:, :, None]
    centre = first / (doubt + _FAINT)
    spread = xp.sqrt((second + _FAINT) / (doubt + _FAINT) - centre**2)

    def sums(z: Array, labels: Array, weights: Array) -> _Sums:
        chance, odds = classify(z)
        odds = (odds - centre) / spread
        unlabelled = (chance * in_compound).sum(0)
        posterior = chance * in_compound / (unlabelled + _CERTAIN**2)
        expected = xp.vstack([chance * (1 - in_compound), unlabelled])
        members, curves = _members(labels, k), _curves(odds)

        def score(members: Array) -> Array:
            of_class = members[:k] + members[k] * posterior - chance
            of_compound = members[k] - unlabelled
            tried = [of_class, of_class * odds, of_compound * posterior]
            bends = [of_class * curve for curve in curves]
            return xp.concatenate([*tried, *bends, *(of_compound * curve for curve in curves)])

        def gather(total: _Sums, sample: Array) -> tuple[_Sums, None]:
            terms = score((np.arange(k + 1) == sample)[:, None])
            share = _OBSERVED * members[sample] + (1 - _OBSERVED) * expected[sample]
            more = terms @ (weights * members[sample]), (terms * weights * share) @ terms.T
            return add(total, more), None

        size = (_TRIED + _BENDS + _TILTS) * k
        return scan(xp, gather, (xp.zeros(size), xp.zeros((size, size))), np.arange(k + 1))[0]

    score, information = sum_rows(sums, design.rows)
    whiten, dof = _whitener(information, _FAINT)
    parts = xp.stack([(whiten @ score) ** 2, dof])
    kinds = xp.split(parts, [_TRIED * k, (_TRIED + _BENDS) * k], 1)
    tried, bend, tilt = (ChiSquare(*kind.sum(1)) for kind in kinds)
    return tried.statistic, bend, tilt


def _members(labels: Array, k: int) -> Array:
    """An indicator of each labelled sample, and last of the compound."""
    return (labels == np.append(np.arange(k), -1)[:, None]).astype(float)


def _curves(x: Array) -> list[Array]:
    """The square and cube of a standardised variable, levelled off in the tails."""
    bounded = x / namespace(x).sqrt(1 + (x / _LEVELLED) ** 2)
    return [bounded**2, bounded**2 * bounded]


def _whitener(cov: Array, floor: Array | float) -> tuple[Array, Array]:
    """A triangular matrix that makes variables independent, and the variance that each keeps.

    That is 1, or nearly 0 for a variable that the earlier ones determine.
    """
    ridge = floor + _ROUNDINGS * epsilon() * diagonal(cov)
    whiten = invert_lower(cholesky(cov + namespace(ridge).diag(ridge)))
    return whiten, 1 - whiten**2 @ ridge


def _effective_rows(design: Design, weight: Array) -> Array:
    """The size of a sample whose mean is as precise as the compound's less the classes'."""
    return 1 / ((weight**2 / design.sizes).sum() + 1 / design.n_compound)
