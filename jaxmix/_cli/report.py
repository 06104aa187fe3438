"""Fits as a summary, a JSON object, a tidy table and a picture."""

import io
import math
from argparse import Namespace
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from jaxmix._cli import output, questions
from jaxmix._cli.questions import Answers
from jaxmix._front.frames import diagnosis
from jaxmix._front.result import Fit
from jaxmix._front.selection import Selection
from jaxmix._front.summary import Summary
from jaxmix._front.tidy import tidy
from jaxmix._model.constraints import Params
from jaxmix._model.status import Status

MAX_PANELS = 36
_MOST_PRINTED = 20  # groups beside --out: a few screens, beyond which the table is the report
_MOST_FLAGGED = 5  # of those many, named with their trouble
# What each command adds to the JSON object.
_EXTRAS = {
    "fit": ("aic", "bic", "n_starts", "n_best", "columns"),
    "split": ("sizes", "means", "threshold", "overlap"),
    "proportions": ("terms", "penalty"),
    "moments": ("case", "r", "chi2", "dof", "pvalue"),
}


class Outcome(NamedTuple):
    """One group's fit, with its name in each --by column, its data, and any choice of k."""

    fit: Any
    group: dict[str, str]
    data: object = None
    selection: Selection | None = None
    answers: Answers | None = None

    @property
    def name(self) -> str:
        """The group, in words."""
        return ", ".join(f"{column} = {value}" for column, value in self.group.items())

    @property
    def trouble(self) -> str:
        """The status, with its cause and remedy."""
        return output.in_options(diagnosis(self.fit, self.data))


def check_panels(args: Namespace, count: int) -> None:
    """Refuse, before any fit, a picture of too many groups."""
    if args.plot and count > MAX_PANELS:
        raise ValueError(f"--plot draws up to {MAX_PANELS} groups, but there are {count}")


def report(args: Namespace, outcomes: list[Outcome]) -> None:
    """Write what was asked for. Nothing is written until everything has been computed."""
    outcomes = [o._replace(answers=questions.answer(args, o.fit)) for o in outcomes]
    intervals = [_confint(args, outcome.fit) for outcome in outcomes]
    files, pairs = {}, list(zip(outcomes, intervals, strict=True))
    if args.out:
        keys = {name: [o.group[name] for o in outcomes] for name in outcomes[0].group}
        fits = [outcome.fit for outcome in outcomes]
        table = tidy(fits, keys, list(keys), np.arange(len(fits)), intervals)
        table |= _answer_columns(outcomes)
        delimiter = "\t" if args.out.lower().endswith(".tsv") else ","
        files[args.out] = output.to_csv(table, delimiter).encode()
    if args.plot and any(outcome.fit.converged for outcome in outcomes):
        files[args.plot] = _picture(outcomes, output.picture_format(args.plot), args.view)
    elif args.plot:
        output.tell("note", f"{args.plot} was not drawn, because no fit converged")
    for path, content in files.items():
        output.write(path, content)
    is_brief = bool(args.out) and len(outcomes) > _MOST_PRINTED
    if not (args.json or "-" in files):
        if is_brief:
            print(_overview(outcomes, table, args.out).text())
            return
        pairs.sort(key=lambda pair: not pair[0].fit.status)  # trouble first
        print("\n\n".join(_text(*pair, args) for pair in pairs))
        return
    for line in _troubles(outcomes, _MOST_FLAGGED if is_brief else None):
        output.tell("warning", line)
    if args.json:
        records = [_record(*pair, args.command) for pair in pairs]
        print(output.to_json(_stack(records) if args.by else records[0]))


def _answer_columns(outcomes: list[Outcome]) -> dict[str, np.ndarray]:
    """Each group's answers, in every one of its rows."""
    cells = [o.answers.cells() if o.answers else {} for o in outcomes]
    sizes, names = [len(o.fit._row_names()) for o in outcomes], [n for own in cells for n in own]
    columns = {
        name: [np.asarray(own.get(name, "")).item() for own in cells]
        for name in dict.fromkeys(names)
    }
    return {name: np.array(column, object).repeat(sizes) for name, column in columns.items()}


def _troubles(outcomes: list[Outcome], most: int | None) -> list[str]:
    """A line for each flagged fit, or for the first few."""
    flagged = [outcome for outcome in outcomes if outcome.fit.status]
    lines = [f"{o.name}: {o.trouble}".removeprefix(": ") for o in flagged[:most]]
    more = len(flagged) - len(lines)
    return lines + [f"{more} more groups are flagged; see the table's status"] * bool(more)


def _overview(outcomes: list[Outcome], table: dict[str, np.ndarray], path: str) -> Summary:
    """Many groups in a few lines: how their estimates spread, and how many have each status."""
    sizes = np.array([len(outcome.fit._row_names()) for outcome in outcomes])
    usual = Counter(sizes.tolist()).most_common(1)[0][0]  # -k auto may differ between groups
    chosen = np.array([bool(outcome.fit.converged) for outcome in outcomes]) & (sizes == usual)
    rows, components = [["parameter", "5%", "median", "95%"]], table["component"]
    shown = np.repeat(chosen, sizes)
    for name in (key for key in table if f"{key}_stderr" in table):
        for component in dict.fromkeys(components[shown].tolist()):
            values = table[name][shown & (components == component) & ~np.isnan(table[name])]
            if values.size:
                spread = np.quantile(values, [0.05, 0.5, 0.95], method="nearest")
                rows.append([f"{name}[{component}]", *(f"{value:.4g}" for value in spread)])
    statuses = Counter(outcome.fit.status.name for outcome in outcomes).most_common()
    facts = ["status: " + ", ".join(f"{count} {name}" for name, count in statuses)]
    if (sizes != usual).any():
        tally = ", ".join(f"{k} in {n} groups" for k, n in sorted(Counter(sizes.tolist()).items()))
        facts.append(f"components: {tally}; the estimates above are of those with {usual}")
    title = f"{len(outcomes)} groups, each in full in {path}"
    return Summary(title, _troubles(outcomes, _MOST_FLAGGED), rows, facts)


def _confint(args: Namespace, fit: Fit) -> Params | None:
    if not args.confint:
        return None
    if not fit.converged:
        return {name: np.full((*value.shape, 2), np.nan) for name, value in fit.params.items()}
    return fit.confint(args.level, args.confint, seed=args.seed)


def _text(outcome: Outcome, interval: Params | None, args: Namespace) -> str:
    fit, heading = outcome.fit, f"{outcome.name}: " * bool(outcome.group)
    if fit.status == Status.INVALID_DATA:
        return Summary(f"{heading}no fit", [outcome.trouble], [], []).text()
    summary = fit._summary()
    trouble = list(map(output.in_options, summary.trouble))
    parts = [summary._replace(title=heading + summary.title, trouble=trouble)]
    if interval is not None and fit.converged:
        rows = [["parameter", "lower", "upper"]]
        table = tidy([fit], intervals=[interval])
        for name in (key for key in table if f"{key}_lower" in table):
            for j in np.flatnonzero(~np.isnan(table[name])):
                ends = (f"{table[name + side][j]:.5g}" for side in ("_lower", "_upper"))
                rows.append([f"{name}[{table['component'][j]}]", *ends])
        parts.append(Summary(f"{100 * args.level:g}% {args.confint} intervals", [], rows, []))
    if outcome.answers is not None:
        parts.append(outcome.answers.summary(args.level))
    if outcome.selection is not None:
        parts.append(outcome.selection._summary()._replace(trouble=[]))
    return "\n".join(part.text() for part in parts)


def _record(outcome: Outcome, interval: Params | None, command: str) -> dict[str, object]:
    fit = outcome.fit
    record: dict[str, object] = {"group": outcome.group} if outcome.group else {}
    record |= {name: getattr(fit, name) for name in ("params", "stderr", "loglik")}
    record |= {"status": fit.status.name, "message": outcome.trouble.partition(": ")[2]}
    record |= {name: getattr(fit, name) for name in ("converged", "stderr_valid", "n_obs")}
    record |= {"components": fit._row_names()}
    record |= {name: getattr(fit, name) for name in _EXTRAS[command] if hasattr(fit, name)}
    if interval is not None:
        record["confint"] = interval
    if outcome.answers is not None:
        record |= outcome.answers.record()
    if outcome.selection is not None:
        record["selection"] = outcome.selection.table
    return record


def _stack(records: list[dict[str, Any]]) -> dict[str, object]:
    """Records as one, whose every field has an entry per group, as a batch of fits does."""
    stacked: dict[str, object] = {}
    for name in dict.fromkeys(name for record in records for name in record):
        values: list[Any] = [record.get(name) for record in records]
        nested = all(isinstance(value, dict) for value in values) and name != "selection"
        stacked[name] = _stack(values) if nested else values
    return stacked


def _picture(outcomes: list[Outcome], kind: str, view: dict[str, Any]) -> bytes:
    from matplotlib.figure import Figure  # needs no display, unlike pyplot

    columns = math.ceil(math.sqrt(len(outcomes)))
    rows = math.ceil(len(outcomes) / columns)
    width, height = (7, 4.2) if len(outcomes) == 1 else (5.5, 3.6)
    if len(getattr(outcomes[0].fit, "columns", ())) > 2:  # a panel for each pair
        width, height = 1.3 * width, 1.2 * width
    if hasattr(outcomes[0].fit, "bimodal"):  # Cohen's curve, beside the normals
        width *= 1.6
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    for place, outcome in enumerate(outcomes, 1):
        fit, ax = outcome.fit, figure.add_subplot(rows, columns, place)
        if fit.converged:
            fit.plot(ax, **view)
        else:
            ax.set_axis_off()
        if outcome.group:
            ax.set_title(outcome.name + f"\n{fit.status.name}" * bool(fit.status), parse_math=False)
    content = io.BytesIO()
    figure.savefig(content, format=kind, dpi=150 if len(outcomes) < 5 else 90)
    return content.getvalue()
