"""The answers that the options ask of a fit."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmix._front.summary import Summary
from jaxmix._inference.delta import Interval, lines_of
from jaxmix._model.arrays import take


class Answers(NamedTuple):
    """Each quantity under its name in words, and the likeliest component of some values."""

    intervals: dict[str, Interval]
    predictions: dict[str, str]

    def summary(self, level: float) -> Summary:
        """A line for each."""
        rows = [[name, *lines_of(found)] for name, found in self.intervals.items()]
        rows += [[f"likeliest component of {x}", name] for x, name in self.predictions.items()]
        return Summary(f"answers, with {100 * level:g}% limits", [], rows, [])

    def record(self) -> dict[str, object]:
        """The fields of the JSON object."""
        answers = {name: found._asdict() for name, found in self.intervals.items()}
        return {"answers": answers, "predictions": self.predictions}

    def cells(self) -> dict[str, Any]:
        """The columns that each of the fit's rows gains in a table."""
        cells = {f"likeliest component of {x}": name for x, name in self.predictions.items()}
        for name, found in self.intervals.items():
            cells |= {
                f"{name} {key}".removesuffix(" value"): v for key, v in found._asdict().items()
            }
        return cells


def answer(args: Namespace, fit: Any) -> Answers | None:
    """None if nothing was asked, or if the fit has no solution."""
    if not (args.has_questions and fit.converged):
        return None
    likeliest = fit._likeliest(args.predict) if args.predict else []
    names = {f"{x:g}": fit._row_names()[j] for x, j in zip(args.predict, likeliest, strict=True)}
    return Answers(dict(_intervals(args, fit)), names)


def _intervals(args: Namespace, fit: Any) -> Iterator[tuple[str, Interval]]:
    how, names = {"level": args.level, "method": args.confint or "auto"}, fit._row_names()
    how["seed"] = args.seed
    for p in args.quantile:  # a quantile of counts has no derivative
        method = "bootstrap" if fit.family.discrete else how["method"]
        yield f"quantile {p:g}", fit.band("quantile", p, **how | {"method": method})
    for time in args.reliability:
        yield f"reliability at {time:g}", fit.band("sf", time, **how)
        for age in args.age:
            yield (
                f"reliability at {time:g} from age {age:g}",
                fit.band("sf", time, given=age, **how),
            )
    for age in args.age:
        yield f"mean remaining life at {age:g}", fit.band("remaining_life", age, **how)
    for time in args.restricted_mean:
        yield f"mean life up to {time:g}", fit.band("restricted_mean", time, **how)
    for moment, found in fit.component_moments(**how).items() if args.moments else ():
        yield from (
            (f"{moment} of {names[j]}", take(found, j)) for j in range(np.size(found.value))
        )
    if args.cutoffs:
        at, sides, errors, _ = fit.cutoffs(**how)
        for i, (below, above) in enumerate(zip(sides, sides[1:], strict=False)):
            yield f"cut-off from {below} to {above}", take(at, i)
        for j in range(np.size(errors.value)):
            yield f"share of {names[j]} misclassified", take(errors, j)
    if args.unseen:
        found = fit.unseen(**how)
        yield "number unseen", found
        seen = Interval(fit.n_obs, 0 * fit.n_obs, fit.n_obs, fit.n_obs)
        yield "number seen or unseen", Interval(*np.add(found, seen))
