"""What the pictures of one mixture need to know of it, and of its data."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmix._engine.boundary import evaluate
from jaxmix._front.plots.canvas import plain
from jaxmix._inference.delta import Interval
from jaxmix._model import distribution
from jaxmix._model.arrays import Array
from jaxmix._model.columns import Column
from jaxmix._model.constraints import Params
from jaxmix._model.families.base import Family
from jaxmix._model.families.tails import find_reach
from jaxmix._model.sample import Sample
from jaxmix._model.status import Status
from jaxmix._model.table import Rows

POINTS = 512  # on a curve


class Fitted(NamedTuple):
    """A fit, and how it is to be drawn."""

    family: Family
    params: Params
    names: list[str]  # of the components
    title: str
    status: Status
    sf: Callable[[Column], Array]
    band: Callable[[str, np.ndarray], Interval]  # of a curve, by its name
    label: str = "mixture"
    first_colour: int = 0  # in the cycle; earlier fits on the same axes have those before it
    shows_data: bool = True  # false if an earlier fit has drawn the same data

    def labels(self, weights: Array | None = None) -> list[str]:
        """For each component in a legend, with its share if it has one."""
        pairs = zip(self.names, self.params["weight"] if weights is None else weights, strict=True)
        names = [name + f" ({100 * share:.3g}%)" * bool(share == share) for name, share in pairs]
        return [plain(name).lstrip("_") for name in names]

    def total(self) -> dict[str, Any]:
        """The style of the mixture's own line."""
        colour = f"C{self.first_colour}" if self.first_colour else "0.1"
        return {"color": colour, "linewidth": 1.7, "label": plain(self.label), "gid": "mixture"}

    def component(self, j: int) -> dict[str, Any]:
        """The style of a component's line. A later fit's are dashed, in its one colour."""
        if self.first_colour:
            return {"color": f"C{self.first_colour}", "linewidth": 1.0, "linestyle": "--"}
        return {"color": f"C{j}", "linewidth": 1.2, "label": self.labels()[j]}

    def parts(self, lower: np.ndarray, upper: np.ndarray | None) -> np.ndarray:
        """Each component's weighted density at values, or its weighted mass in cells."""
        rows = Rows(lower.astype(float), upper, None, None)
        reach = 0 if upper is None else find_reach(self.family, (lower, upper))
        terms = functools.partial(distribution.log_terms, self.family, reach=reach)
        return self.params["weight"][:, None] * np.exp(evaluate(terms, self.params, rows))


def window(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The ends between which each row could have been seen."""
    everywhere = np.full(sample.lower.shape, np.inf)
    return sample.truncation or (-everywhere, everywhere)
