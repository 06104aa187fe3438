"""The exact profile for intervals and the curvature check, in NumPy."""

from collections.abc import Callable

import numpy as np

from jaxmix._engine.lanes import side_by_side
from jaxmix._engine.newton import Local
from jaxmix._engine.route import Route
from jaxmix._methods.anderson.algebra import against_last, bordered, combine, log_share_bend
from jaxmix._methods.anderson.exact import Profile, model_share_derivatives, model_shares
from jaxmix._methods.anderson.standardised import Design, shift_intercepts
from jaxmix._model.arrays import Array, Result, join, softmax, take
from jaxmix._model.constraints import Params, Space
from jaxmix._model.numerics import LOG_ZERO


class ProfileSurface:
    """The `Surface` of several fits' profiles."""

    def __init__(self, space: Space, profiles: list[Profile], peaks: np.ndarray) -> None:
        self._space, self._profiles, self.peaks = space, profiles, peaks
        self.evaluations = profiles[0].chart.design.evaluations

    def value(self, x: Array, owner: Array) -> Array:
        return self._each(Profile.value, owner, x)

    def local(self, x: Array, owner: Array) -> Local:
        return self._each(Profile.local, owner, x)

    def params(self, x: Array, owner: Array) -> Params:
        return self._each(Profile.params, owner, x)

    def slopes(self, x: Array, owner: Array) -> Array:
        return self._each(_slopes, owner, x)

    def link(self, x: Array, owner: Array, index: Array) -> Local:
        return self._each(self._link, owner, x, index)

    def curve(self, x: Array, owner: Array, curve: object, at: Array) -> Local:
        raise NotImplementedError("a logistic compound has no fitted curves")

    def _each(self, task: Callable[..., Result], owner: Array, *points: Array) -> Result:
        """`task(profile, *points)` for each run of points that have one owner."""

        def of_run(run: np.ndarray) -> Result:
            profile, jobs = self._profiles[owner[run[0]]], take((owner, *points), run)
            return side_by_side(
                lambda _, *points: task(profile, *points), None, jobs, Route(), self.evaluations
            )

        runs = np.split(np.arange(len(owner)), np.flatnonzero(np.diff(owner)) + 1)
        return join([of_run(run) for run in runs])

    def _link(self, profile: Profile, x: Array, index: Array) -> Local:
        space, chart, design = self._space, profile.chart, profile.chart.design
        flat = 1.0 * (index[:, None] == np.arange(space.varies.size))
        chosen, (log_weight, coef) = space.unflatten(flat), chart.unpack(x)
        log_share = model_shares(design, coef)
        # An intercept is the model's own, less its class's log share, plus the last class's.
        factors = np.column_stack([-chosen["intercept"], chosen["intercept"].sum(-1)])
        share_slopes, share_bend = model_share_derivatives(design, coef, log_share, factors)
        weight_bends = log_share_bend(_among_others(log_weight)) * (design.n_compound > 0)
        weight_bend = (chosen["weight"][..., None, None] * weight_bends).sum(-3)
        information = bordered(weight_bend, np.zeros_like(share_slopes[:, 1:]), -share_bend)
        gradient = combine(flat, _natural_slopes(design, log_weight, share_slopes))
        params = design.params(log_weight, shift_intercepts(coef, -log_share))
        value = space.flatten(space.link(params))[np.arange(len(x)), index]
        return chart.pull_back(x, value, gradient, information)


def _slopes(profile: Profile, x: Array) -> Array:
    design, (log_weight, coef) = profile.chart.design, profile.chart.unpack(x)
    log_share = model_shares(design, coef)
    share_slopes, _ = model_share_derivatives(design, coef, log_share, 0 * log_share)
    return profile.chart.carry(x, _natural_slopes(design, log_weight, share_slopes))


def _natural_slopes(design: Design, log_weight: Array, share_slopes: Array) -> Array:
    """The Jacobian of the flattened parameters' links, in the natural coordinates."""
    logits = np.eye(len(design.sizes)) - _among_others(log_weight)
    return design.slopes(logits[..., :-1] * (design.n_compound > 0), -against_last(share_slopes))


def _among_others(log_weight: Array) -> Array:
    """A row for each class, of how the other classes share what it leaves."""
    is_own = np.eye(log_weight.shape[-1], dtype=bool)
    return softmax(np.where(is_own, LOG_ZERO, log_weight[..., None, :]))
