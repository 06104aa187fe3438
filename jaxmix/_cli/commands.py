"""Each command as a call to the library."""

import functools
import inspect
import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

import jaxmix as jm
from jaxmix import cohen, lifetest, mpsd
from jaxmix._cli.arguments import FAMILIES
from jaxmix._cli.output import in_options, tell
from jaxmix._cli.proportions import resolve
from jaxmix._cli.reader import Table
from jaxmix._cli.report import Outcome, check_panels, report
from jaxmix._engine.boundary import warn_of_slips
from jaxmix._front.frames import read_groups, read_vector_groups
from jaxmix._front.models import as_one
from jaxmix._front.result import Fit
from jaxmix._front.selection import select
from jaxmix._model.bins import GAPS
from jaxmix._model.columns import ClassName, RowError
from jaxmix._model.families.base import Family
from jaxmix._model.families.continuous import Exponential, Normal
from jaxmix._model.families.series import ZeroTruncated
from jaxmix._model.sample import Sample, frequencies
from jaxmix._model.slips import SHARES
from jaxmix._model.status import FitWarning
from jaxmix._model.vectors import MultivariateNormal

_ABOUT_THE_MODEL = "One component has no|.* (is left out|competes without)"
_ROLES = ("lower", "upper", "weights", "labels")
_EVENTS = 0  # a key that is no title, since the reader has already weighed the name


def run(args: Namespace, table: Table) -> int:
    """Fit and report; returns the exit status."""
    command = {"fit": _fit, "split": _split, "proportions": _proportions, "moments": _moments}
    try:
        with warnings.catch_warnings(action="ignore", record=True) as early:
            # Each fit's status is in the report, but warnings about the model are not.
            warnings.filterwarnings("always", _ABOUT_THE_MODEL, FitWarning)
            outcomes = command[args.command](args, table)
        with warnings.catch_warnings(action="ignore", record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            for outcome in outcomes:
                data = outcome.fit._data if outcome.data is None else outcome.data
                warn_of_slips(outcome.fit._estimator, data)
            report(args, outcomes)
    except RowError as error:
        row = table.rows[error.position]
        raise ValueError(f"row {row}: {error.value} {in_options(error.remedy)}") from None
    except ValueError as error:
        message = re.sub(
            r"at position (\d+)", lambda m: f"in row {table.rows[int(m[1])]}", str(error)
        )
        raise ValueError(in_options(message)) from None
    for message in dict.fromkeys(str(warning.message) for warning in [*early, *caught]):
        if not (message == GAPS and args.ends):
            tell("warning", in_options(message))
    return 0 if all(outcome.fit.converged for outcome in outcomes) else 3


def _fit(args: Namespace, table: Table) -> list[Outcome]:
    candidates = _candidates(args)
    model = candidates[0]
    k = len(model) if isinstance(model, list) else 1
    family = model if args.covariance else as_one(model, k, args.zero_inflated)  # checks the rows
    if args.labels:
        table.columns[args.labels] = _codes(
            table.columns[args.labels], args.k, _has_point_mass(args)
        )
    options = {name: getattr(args, name) for name in ("cure", "zero_inflated", "n_init", "seed")}
    options["penalty"] = args.penalty
    options["shared"] = [name.strip() for names in args.shared for name in names.split(",")]
    options |= {"fixed": dict(args.fixed), "predictors": dict(args.predictors)}
    if args.k != "auto":
        single, many = (
            functools.partial(f, model, n_components=args.k, **options)
            for f in (jm.fit, jm.fit_many)
        )
        return _each_group(args, table, family, single, many)
    outcomes = []
    for group, sample in zip(*_groups(args, table, family), strict=True):
        try:
            models = candidates if candidates[1:] else model
            found = select(models, sample, args.max_k, criterion=args.criterion, **options)
            outcomes.append(Outcome(found.best, group, sample, found))
        except ValueError as error:
            if not group or SHARES in str(error):
                raise
            outcomes.append(Outcome(jm.fit_many(model, [sample], k, **options)[0], group, sample))
    return outcomes


def _split(args: Namespace, table: Table) -> list[Outcome]:
    [family] = _candidates(args)
    single, many = (
        functools.partial(f, family, n_components=args.k, sizes=args.sizes, seed=args.seed)
        for f in (mpsd.split, mpsd.split_many)
    )
    return _each_group(args, table, family, single, many)


def _proportions(args: Namespace, table: Table) -> list[Outcome]:
    return resolve(args, table, _codes(table.columns[args.labels], "auto"))


def _moments(args: Namespace, table: Table) -> list[Outcome]:
    module: Any = cohen
    family: Family = Normal()
    options = {"case": args.case} if args.case else {}
    name = {None: "moments", "ml": "conditional_ml", "chi2": "min_chi2"}[args.refine]
    if args.family == "exponential":
        module, family, name = lifetest, Exponential(), "rider_moments"
        options = {"weight": args.known_weight}
    single, many = (functools.partial(getattr(module, name + s), **options) for s in ("", "_many"))
    return _each_group(
        args, table, family, lambda s: single(_binned(s)), lambda b: many(list(map(_binned, b)))
    )


def _codes(labels: np.ndarray, k: int | str, point_mass: bool = False) -> np.ndarray:
    """Labels that number the components from 0 as those numbers; any others stay names."""
    names = set(labels.tolist()) - {None}
    count = k if isinstance(k, int) else len(names)
    if point_mass and names == set(map(str, range(count + 1))):  # so they do not count from 1
        count += 1
    if all(name.isdecimal() and int(name) < count for name in names):
        return np.array([int(label or -1) for label in labels])
    return np.array([label and ClassName(label) for label in labels], dtype=object)


def _has_point_mass(args: Namespace) -> bool:
    return args.command == "fit" and bool(args.cure or args.zero_inflated)


def _binned(sample: Sample) -> Sample:
    """Intervals as the bins of a histogram."""
    if sample.upper is None or _is_censored(sample):
        return sample  # the library says why censored values have no moments
    for i in np.flatnonzero(sample.lower[1:] != sample.upper[:-1])[:1]:
        raise ValueError(
            f"the bin from {sample.lower[i + 1]:g} does not start where the one above it ends, at "
            f"{sample.upper[i]:g}; list adjoining bins in order, empty ones too, or add "
            "--ends both if each holds both its ends"
        )
    return Sample.grouped(np.append(sample.lower[0], sample.upper), frequencies(sample))


def _is_censored(sample: Sample) -> bool:
    """Whether exact values stand beside open-ended ones."""
    widths = sample.upper - sample.lower
    return bool((widths == 0).any() and (widths == np.inf).any())


def _each_group(
    args: Namespace,
    table: Table,
    family: Family | MultivariateNormal,
    single: Callable[[Any], Fit],
    many: Callable[[list[Any]], Iterable[Fit]],
) -> list[Outcome]:
    """One fit, which raises an error for bad data; or a batch, which gives them a status."""
    groups, samples = _groups(args, table, family)
    fits = many(samples) if args.by else [single(samples[0])]
    return [Outcome(*parts) for parts in zip(fits, groups, samples, strict=True)]


def _groups(
    args: Namespace, table: Table, family: Family | MultivariateNormal
) -> tuple[list[dict[str, str]], list[Any]]:
    """The name and the sample of each group; one nameless group without --by."""
    columns: dict[Any, Any] = {table.titles[name]: column for name, column in table.columns.items()}
    by = [table.titles[name] for name in args.by or ()]
    roles: dict[str, Any] = {role: table.titles.get(getattr(args, role)) for role in _ROLES}
    samples: list[Any]
    if isinstance(family, MultivariateNormal):
        roles["column"] = [table.titles[name] for name in args.column]
        firsts, samples = read_vector_groups(columns, by, roles, False, args.incomplete)
    else:
        roles["column"] = table.titles.get(args.column)
        if status := args.event or args.censored:
            roles["event"], columns[_EVENTS] = _EVENTS, table.columns[status]
        below, above = (table.titles.get(e, e) for e in (args.truncate_below, args.truncate_above))
        columns |= {name: table.columns[name] for name in args.covariates}  # as the user spelt them
        reading = (below, above), False, _has_point_mass(args), dict.fromkeys(args.covariates)
        firsts, samples = read_groups(family, columns, by, roles, *reading, ends=args.ends)
    check_panels(args, len(samples))
    return [{name: columns[name][row] for name in by} for row in firsts], samples


def _candidates(args: Namespace) -> list[Any]:
    """Each model named in --family: a family, or a list with one for each component."""
    if kinds_given := getattr(args, "covariance", None):
        return list(map(MultivariateNormal, kinds_given))
    names, settings = re.split("[+,]", args.family), dict(args.set)
    kinds = {name: getattr(jm, FAMILIES[name]) for name in names}
    known = {name: inspect.signature(kind).parameters for name, kind in kinds.items()}
    choices = [setting for own in known.values() for setting in own]
    for setting, value in settings.items():
        if setting not in choices:
            raise ValueError(f"--set {setting}: the settings of {args.family} are {choices}")
        if not (isinstance(value, float) or (isinstance(value, str) and "binomial" in names)):
            raise ValueError(f"--set {setting} takes one number")

    def build(name: str) -> Family:
        for setting, about in known[name].items():
            if about.default is about.empty and setting not in settings:
                raise ValueError(f"--family {name} needs --set {setting}=NUMBER")
        family = kinds[name](**{key: settings[key] for key in known[name] if key in settings})
        return ZeroTruncated(family) if args.zero_truncated else family

    models = [list(map(build, model.split("+"))) for model in args.family.split(",")]
    return [model if model[1:] else model[0] for model in models]
