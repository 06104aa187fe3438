"""Each command as a call to the library."""

import functools
import inspect
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxmix as jm
from jaxmix._cli.output import in_options, tell
from jaxmix._cli.parser import FAMILIES
from jaxmix._cli.reader import Table
from jaxmix._cli.report import MAX_PANELS, Outcome, report
from jaxmix._front.frames import read_groups
from jaxmix._model.columns import RowError
from jaxmix._model.families.base import Family
from jaxmix._model.sample import Sample
from jaxmix._model.status import FitWarning

_ROLES = ("column", "event", "lower", "upper", "weights", "labels")


def run(args: Namespace, table: Table) -> int:
    """Fit and report; returns the exit status."""
    command = {"fit": _fit, "split": _split, "proportions": _proportions, "moments": _moments}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            outcomes = command[args.command](args, table)
        except RowError as error:
            row = table.rows[np.ravel(error.position)[0]]
            raise ValueError(f"row {row}: {error.value} {in_options(error.remedy)}") from None
        except ValueError as error:
            raise ValueError(in_options(str(error))) from None
        # Statuses are in the report; only what the later steps find doubtful is passed on.
        warnings.simplefilter("once", FitWarning)
        warnings.showwarning = lambda message, *_, **__: tell("warning", in_options(str(message)))
        report(args, outcomes)
    return 0 if all(outcome.fit.converged for outcome in outcomes) else 3


def _fit(args: Namespace, table: Table) -> list[Outcome]:
    family = _family(args)
    options = {name: getattr(args, name) for name in ("cure", "zero_inflated", "n_init", "seed")}
    options["shared"] = [name.strip() for names in args.shared for name in names.split(",")]
    options["fixed"] = dict(args.fixed)
    if args.k != "auto":
        single, many = (
            functools.partial(f, family, n_components=args.k, **options)
            for f in (jm.fit, jm.fit_many)
        )
        return _each_group(args, table, family, single, many)
    outcomes = []
    for group, sample in zip(*_groups(args, table, family), strict=True):
        try:
            found = jm.select(family, sample, args.max_k, criterion=args.criterion, **options)
            outcomes.append(Outcome(found.best, group, sample, found))
        except ValueError:
            if not group:
                raise
            outcomes.append(Outcome(jm.fit_many(family, [sample], 1, **options)[0], group, sample))
    return outcomes


def _split(args: Namespace, table: Table) -> list[Outcome]:
    family = _family(args)
    single, many = (
        functools.partial(f, family, n_components=args.k, sizes=args.sizes, seed=args.seed)
        for f in (jm.mpsd.split, jm.mpsd.split_many)
    )
    return _each_group(args, table, family, single, many)


def _proportions(args: Namespace, table: Table) -> list[Outcome]:
    raise NotImplementedError


def _moments(args: Namespace, table: Table) -> list[Outcome]:
    raise NotImplementedError


def _each_group(
    args: Namespace,
    table: Table,
    family: Family,
    single: Callable[[Sample], Any],
    many: Callable[[list[Sample]], Any],
) -> list[Outcome]:
    """One fit, which raises an error for bad data; or a batch, which gives them a status."""
    groups, samples = _groups(args, table, family)
    fits = many(samples) if args.by else [single(samples[0])]
    return [Outcome(*parts) for parts in zip(fits, groups, samples, strict=True)]


def _groups(
    args: Namespace, table: Table, family: Family
) -> tuple[list[dict[str, str]], list[Sample]]:
    """The name and the sample of each group; one nameless group without --by."""
    columns = {table.titles[name]: column for name, column in table.columns.items()}
    by = [table.titles[name] for name in args.by or ()]
    roles = {role: table.titles.get(getattr(args, role)) for role in _ROLES}
    below, above = (table.titles.get(e, e) for e in (args.truncate_below, args.truncate_above))
    firsts, samples = read_groups(family, columns, by, roles, (below, above))
    if args.plot and len(samples) > MAX_PANELS:
        raise ValueError(f"--plot draws up to {MAX_PANELS} groups, but there are {len(samples)}")
    return [{name: columns[name][row] for name in by} for row in firsts], samples


def _family(args: Namespace) -> Family:
    kind, settings = getattr(jm, FAMILIES[args.family]), dict(args.set)
    known = inspect.signature(kind).parameters
    for name, value in settings.items():
        if name not in known:
            raise ValueError(f"--set {name}: the settings of {args.family} are {list(known)}")
        if not isinstance(value, float):
            raise ValueError(f"--set {name} takes one number")
    for name, setting in known.items():
        if setting.default is setting.empty and name not in settings:
            raise ValueError(f"--family {args.family} needs --set {name}=NUMBER")
    return jm.ZeroTruncated(kind(**settings)) if args.zero_truncated else kind(**settings)
