"""The log-likelihood's gradient and Hessian, for Newton's method and the standard errors.

The chart is linear in the means and the covariances, and measures each component in its own
standard units at the origin. So the Hessian is well scaled, however thin a component is.
"""

import dataclasses
import itertools
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxmix._engine.estimator import static
from jaxmix._engine.newton import Local
from jaxmix._methods.vectors.layout import Layout, with_zero
from jaxmix._methods.vectors.likelihood import log_joint, marginals, posterior, whitened
from jaxmix._methods.vectors.table import Table, end_to_end, summed
from jaxmix._model.arrays import Array, diagonal, dot, join, namespace, softmax

# In a large model, rows whose two shares multiply to less than this are left out of that pair's
# hidden information. That moves an error in its fifth digit.
_CERTAIN, _LARGE = 1e-7, 200


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chart:
    """Coordinates about stacked points."""

    origin: Array
    root: Array  # of each covariance
    basis: Array  # (fits, components, entries, entries)
    layout: Layout = static()

    @classmethod
    def about(cls, layout: Layout, origin: Array) -> Self:
        """The charts with these origins. Each covariance must be positive definite."""
        xp, (a, b), d = namespace(origin), layout.pairs, layout.d
        root = layout.unpack(origin)[2] @ marginals(layout, origin, None).whitener[:, 0].mT
        crossed = root[..., a[:, None], a] * root[..., b[:, None], b]
        crossed += root[..., a[:, None], b] * root[..., b[:, None], a]
        edges = (0, 0), (0, 0)
        basis = xp.pad(root, (*edges, *[(1, a.size)] * 2))
        basis += xp.pad(crossed * layout.repeats / 2, (*edges, *[(1 + d, 0)] * 2))
        return cls(origin, root, basis, layout)

    def point(self, x: Array) -> Array:
        """The point with the coordinates x."""
        moves = (x @ self.layout.design).reshape(self.origin.shape)
        weight = softmax(namespace(x).log(self.origin[..., 0]) + moves[..., 0])
        point = self.origin + (self.basis @ moves[..., None])[..., 0]
        return join([weight[..., None], point[..., 1:]], -1)

    def jacobian(self, weight: Array) -> Array:
        """That of a point with these weights, as (fits, coordinates, components, entries)."""
        xp, moves = namespace(weight), self.layout.design.reshape(-1, *self.origin.shape[1:])
        rest = xp.swapaxes(moves.swapaxes(0, 1) @ self.basis.mT, 1, 2)
        slopes = moves[..., 0] @ _softmax_slopes(weight)
        return join([slopes[..., None], rest[..., 1:]], -1)


class _Terms(NamedTuple):
    """What the rows of some strips say, in the units of a chart."""

    each: Array
    shares: Array
    slope: Array  # of each component's log density in its mean
    precision: Array  # packed


def local(chart: Chart, table: Table, x: Array) -> Local:
    """The log-likelihood at x with its derivatives, by Louis's (1982) identity."""
    layout, point, xp = chart.layout, chart.point(x), namespace(x)

    def sums(part: Table) -> tuple[Array, ...]:
        terms = _terms(chart, point, part)
        counts = terms.shares * part.weights[:, :, None]
        weighted, count = terms.slope * counts[..., None, :], counts.sum(-1, keepdims=True)
        first, second = weighted.sum(-1), layout.packed(weighted @ terms.slope.mT)
        spread = count * terms.precision
        gradient = join([count, first, (second - spread) * layout.repeats / 2], -1).sum(1)
        left = with_zero(terms.precision) + 0 * count
        right = join([count, first, with_zero(second - spread / 2)], -1)
        products = xp.moveaxis(left, 1, -1) @ xp.swapaxes(right, 1, 2)
        value = dot(terms.each, part.weights).sum(1)
        return value, gradient, products, _hidden(layout, terms, part.weights)

    value, gradient, products, hidden = summed(sums, table, point, layout.d)
    n, weight, is_logit = table.n_obs[:, None], point[..., 0], np.arange(layout.width) == 0
    gradient = (gradient - (n * weight)[..., None] * is_logit).reshape(len(x), -1)
    logits = np.kron(np.eye(layout.k, dtype=x.dtype), is_logit)
    labelled = _on_the_diagonal(_own_information(layout, products))
    labelled += logits.T @ (n[..., None] * _softmax_slopes(weight)) @ logits
    design = layout.design.astype(x.dtype)
    scale = xp.abs(diagonal(labelled)) @ design.T
    return Local(value, gradient @ design.T, design @ (labelled - hidden) @ design.T, scale)


def score_products(chart: Chart, table: Table, x: Array) -> Array:
    """The sum of each row's gradient times itself, which is the middle of a sandwich."""
    layout, point = chart.layout, chart.point(x)

    def sums(part: Table) -> Array:
        terms = _terms(chart, point, part)
        scores = (
            _scores(layout, terms.slope, terms.precision[..., None]) * terms.shares[..., None, :]
        )
        scores[..., 0, :] -= point[:, None, :, :1]
        flat = end_to_end(scores).reshape(len(x), layout.k * layout.width, -1)
        return (flat * end_to_end(part.weights)[:, None]) @ flat.mT

    return layout.design @ summed(sums, table, point, layout.width) @ layout.design.T


def _terms(chart: Chart, point: Array, table: Table) -> _Terms:
    own = marginals(chart.layout, point, table.seen)
    white, turn = whitened(own, table), own.whitener @ chart.root[:, None]
    each, shares = posterior(log_joint(own, white), table)
    return _Terms(each, shares, turn.mT @ white, chart.layout.packed(turn.mT @ turn))


def _scores(layout: Layout, slope: Array, precision: Array) -> Array:
    """The gradient of each row's log joint in its own component's entries."""
    features, first = layout.features(slope), 1 + layout.d
    spread = (features[..., first:, :] - precision) * (layout.repeats[:, None] / 2)
    return join([features[..., :first, :], spread], -2)


def _hidden(layout: Layout, terms: _Terms, weights: Array) -> Array:
    """The information that is lost for want of labels: the variance of each row's score."""
    xp, (lanes, strips, k, length) = namespace(terms.shares), terms.shares.shape
    shares, slope, weights = map(end_to_end, (terms.shares, terms.slope, weights))
    precision = xp.moveaxis(terms.precision, 1, -1)
    precision = precision if precision.shape[-1] == 1 else xp.repeat(precision, length, -1)
    if xp is np and k * layout.width > _LARGE:
        each = zip(shares, slope, precision, weights + 0 * shares[:, 0], strict=True)
        return np.array([_hidden_by_pairs(layout, *lane) for lane in each])
    scores = _scores(layout, slope, precision)
    weighted = scores * (shares * weights[:, None])[:, :, None]
    shape = lanes, k * layout.width, strips * length
    between = weighted.reshape(shape) @ (scores * shares[:, :, None]).reshape(shape).mT
    return _on_the_diagonal(weighted @ scores.mT) - between


def _hidden_by_pairs(
    layout: Layout, shares: Array, slope: Array, precision: Array, weights: Array
) -> np.ndarray:
    """The same for one lane, from the few rows that lie between each two components."""
    hidden = np.zeros((layout.k, layout.width) * 2)
    for j, l in itertools.combinations(range(layout.k), 2):  # noqa: E741
        doubt, pair = shares[j] * shares[l], np.s_[j : l + 1 : l - j]
        if (rows := np.flatnonzero(doubt > _CERTAIN)).size:
            own = precision[pair] if precision.shape[-1] == 1 else precision[pair][..., rows]
            scores = _scores(layout, np.take(slope[pair], rows, -1), own)
            scores *= np.sqrt(doubt[rows] * weights[rows]) * np.array([[[1]], [[-1]]])
            flat = scores.reshape(-1, rows.size)
            hidden[pair, :, pair] += (flat @ flat.T).reshape((2, layout.width) * 2)
    return hidden.reshape(layout.k * layout.width, -1)


def _own_information(layout: Layout, products: Array) -> Array:
    """That of each component, were its rows labelled.

    `products` pairs each entry of the precision K with the count, with the sum of the slopes z,
    and with the sum of z z' - K / 2.
    """
    xp, (a, b), at, d = namespace(products), layout.pairs, layout.places, layout.d
    half = layout.repeats / 2
    means = products[..., at, 0]
    mixed = (products[..., at[:, a], 1 + b] + products[..., at[:, b], 1 + a]) * half
    spreads = sum(
        products[..., at[p[:, None], r], 1 + d + at[q[:, None], s]]
        for p, q in ((a, b), (b, a))
        for r, s in ((a, b), (b, a))
    )
    rows = join([means, mixed], -1), join([mixed.mT, spreads * half * half[:, None]], -1)
    return xp.pad(join(list(rows), -2), ((0, 0), (0, 0), (1, 0), (1, 0)))


def _on_the_diagonal(blocks: Array) -> Array:
    lanes, k, width, _ = blocks.shape
    spread = blocks[:, :, :, None] * np.eye(k, dtype=blocks.dtype)[:, None, :, None]
    return spread.reshape(lanes, k * width, k * width)


def _softmax_slopes(weight: Array) -> Array:
    return weight[:, None] * (np.eye(weight.shape[-1], dtype=weight.dtype) - weight[..., None])
