"""One round of a search: propose starts, climb them, and weigh the peaks that matter.

Arrays have a row for each data set in the round, and a column for each of its starts.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxmix._engine.lbfgs import lbfgs
from jaxmix._engine.newton import CAUTIOUS, CONFIDENT, SAME_HEIGHT, Peak
from jaxmix._methods import evidence
from jaxmix._methods.evidence import Evidence
from jaxmix._methods.mixture.likelihood import COLLAPSED, Model
from jaxmix._methods.mixture.ranking import Standing
from jaxmix._methods.mixture.schedule import Options, bases
from jaxmix._methods.mixture.starts import make_starts, without_clumps
from jaxmix._methods.mixture.tables import Tables
from jaxmix._model.arrays import Array, compiled, join, namespace, select, take, update

# A start *warms up* on the thinned table, if it has one, before it climbs the whole.
_BROAD = 0.08  # the least weight of a component that has several thinned rows
_ROUGH_GAIN = 1e-2  # at which the predicted height is good enough to tell peaks apart
_ROUGH_PASSES = 16  # twice the usual number; a slower ascent goes on with all the rows
_ROUGH_REACH = 5.0  # farther from the origin lies a group that thinning may have lost
_SAME_PLACE = 0.1  # thinning moves a broad peak by less


class Round(NamedTuple):
    """The starts marked in `made`, for the data sets of `standing`."""

    tables: Tables
    options: Options
    standing: Standing
    owner: Array  # the place of each start's data set in `tables`
    made: Array

    def propose(self) -> Array:
        """The starts."""
        xp, standing, options = namespace(self.made), self.standing, self.options
        index = standing.n_starts[:, None] + np.arange(self.made.shape[1])
        base = bases(standing, index)
        number = index - (options.has_init & (index > 0))
        number = select(standing.is_smooth, without_clumps(number), number)
        jobs = self.owner, number, index == 0, options.seed + 0 * index, base
        init = {
            name: xp.broadcast_to(v, (len(self.tables.points.x), len(v)))
            for name, v in options.init.items()
        }

        def make(tables: Tables, wanted: Array, others: Array) -> Array:
            data = tables.model.chart, tables.points, init
            return tables.each_wanted(self.made & wanted, make_starts, data, jobs, others)

        # Cuts and broad moves need no detail.
        is_rough = (standing.is_smooth | ((standing.n_starts == 0) & ~options.has_init))[:, None]
        if not (self.tables.thin and is_rough.any()):
            return make(self.tables, self.made, base)
        return make(self.tables, ~is_rough, make(self.tables.thin, is_rough, base))

    def climb(self, starts: Array) -> Peak:
        """Their peaks, or the points where they proved futile."""
        standing, made = self.standing, self.made
        goals = standing.goals | {"owner": self.owner}
        if self.options.solver == "lbfgs":
            starts = update(made, self._by_lbfgs, (self.owner, starts), starts)
            return self.tables.climb(starts, CONFIDENT, done=~made, **goals)
        if not self.tables.thin or (self.options.has_init and not standing.n_starts.any()):
            return self.tables.climb(starts, CAUTIOUS, done=~made, **goals)
        starts, damping, twin = self._warm_up(self.tables.thin, starts)
        is_new = made & (twin == 1 + np.arange(made.shape[1]))
        peaks = self.tables.climb(starts, damping, done=~is_new, **goals)
        peaks = join([take(standing.best.peak, np.s_[:, None]), peaks], 1)
        return take(peaks, (np.arange(len(made))[:, None], twin))

    def weigh(self, peaks: Peak, wanted: Array) -> Evidence:
        """The evidence for the wanted peaks."""
        model = self.tables.model
        weight = take(model.chart, self.owner).constrain(peaks.x)["weight"]
        if model.penalty is None and not model.chart.space["weight"].held:
            is_ample = weight.min(-1) > evidence.ample_weight(model.table)[self.owner]
            wanted = wanted & ~(is_ample & peaks.converged)
        found = self.tables.each_wanted(
            wanted, _weigh, model, (self.owner, peaks.x), evidence.ample(weight)
        )
        has_collapsed = ((namespace(wanted).abs(peaks.x) > COLLAPSED) & model.spreads).any(-1)
        return found._replace(spike=found.spike | has_collapsed)

    def _warm_up(self, thin: Tables, starts: Array) -> tuple[Array, Array, Array]:
        """Better starts, their damping, and for each the first that leads to the same peak.

        The best peak so far goes with them, and is number 0.
        """
        standing, chart = self.standing, take(thin.model.chart, self.owner)
        is_broad = chart.constrain(starts)["weight"].min(-1) > _BROAD
        is_broad = self.made & (is_broad | (standing.is_smooth | (standing.n_starts == 0))[:, None])
        wanted = join([standing.is_sound[:, None] & is_broad.any(-1, keepdims=True), is_broad], 1)
        points, order = join([standing.best.peak.x[:, None], starts], 1), np.arange(wanted.shape[1])
        goals: dict[str, Array | float] = {"owner": self.owner[:, :1], "done": ~wanted}
        goals |= {"tolerance": _ROUGH_GAIN, "patience": _ROUGH_PASSES}
        limits = np.full(starts.shape[-1], _ROUGH_REACH)
        rough = thin.climb(points, np.where(order == 0, CONFIDENT, CAUTIOUS), limits, **goals)
        is_near = (np.abs(rough.x) < _ROUGH_REACH).all(-1)
        trusted = is_near & (rough.gain < _ROUGH_GAIN)
        # The best peak may rest on a detail, which the thinned rows do not have.
        trusted[:, 0] &= np.abs(rough.x[:, 0] - points[:, 0]).max(-1, initial=0) < _SAME_PLACE
        height = np.where(trusted, rough.local.value + rough.gain, np.nan)
        alike = np.abs(height[:, None] - height[..., None]) < SAME_HEIGHT
        alike |= order == order[:, None]
        starts, damping = select(is_near, rough.x, points), np.where(trusted, CONFIDENT, CAUTIOUS)
        return take((starts, damping, alike.argmax(-1)), np.s_[:, 1:])

    def _by_lbfgs(self, jobs: tuple[Array, Array]) -> Array:
        owner, x = jobs[0].ravel(), jobs[1].reshape(jobs[0].size, jobs[1].shape[-1])
        ends = [_lbfgs(take(self.tables.model, owner[i : i + 1]), x[i]) for i in range(owner.size)]
        return join(ends).reshape(jobs[1].shape)


def _weigh(model: Model, x: Array) -> Evidence:
    chart = model.chart
    return evidence.weigh(chart.family, chart.space, chart.constrain(x), model.table, model.reach)


@compiled()
def _lbfgs(model: Model, start: jax.Array) -> Array:
    return lbfgs(lambda x: model.value(x[None])[0], start)
