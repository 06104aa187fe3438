"""The command `proportions`: Anderson's fit of a whole table, or of each of its groups."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxmix import anderson
from jaxmix._cli.output import tell
from jaxmix._cli.reader import Table, listed
from jaxmix._cli.report import Outcome, check_panels
from jaxmix._front.frames import group_rows
from jaxmix._methods.anderson.base import Unread
from jaxmix._methods.anderson.data import read


def resolve(args: Namespace, table: Table, labels: np.ndarray) -> list[Outcome]:
    """The fit of each group, given the labels as the library is to read them."""
    is_known = np.array([label is not None for label in table.columns[args.labels]])
    if is_known.all():
        raise ValueError(
            f"every row has a class in {table.titles[args.labels]!r}; leave it blank in the rows "
            "to be resolved, or name their label with --unlabelled"
        )

    def data(rows: np.ndarray | slice) -> tuple[Any, np.ndarray, np.ndarray | None]:
        names = [table.titles[name] for name in args.features]
        x = _Frame(names, [table.columns[name][rows] for name in args.features])
        return x, labels[rows], table.columns[args.weights][rows] if args.weights else None

    options: dict[str, Any] = {"penalty": args.penalty}
    options["quadratic"] = "full" if args.quadratic else None
    x, _, weights = whole = data(slice(None))
    if not args.by:
        return [Outcome(anderson.fit(x, labels, weights=weights, **options), {})]
    options["n_classes"] = read(*whole).n_classes  # which also names a bad row of the whole table
    keys = {table.titles[name]: table.columns[name] for name in args.by}
    groups, shared = _groups(list(keys.values()), is_known, table.rows, args.dropna)
    check_panels(args, len(groups))
    datasets = [data(np.union1d(rows, shared)) for rows in groups]
    fits = anderson.fit_many(datasets, **options)
    reading = (("n_classes", options["n_classes"]),)
    return [
        Outcome(fit, {name: key[rows[0]] for name, key in keys.items()}, Unread(item, reading))
        for fit, rows, item in zip(fits, groups, datasets, strict=True)
    ]


def _groups(
    keys: list[np.ndarray], is_known: np.ndarray, numbers: np.ndarray, dropna: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """The rows of each group that has some to resolve, and the labelled rows that serve all."""
    nameless = np.array([None in names for names in zip(*keys, strict=True)])
    if (lost := nameless & ~is_known).any():
        if not dropna or (lost | is_known).all():
            raise ValueError(
                f"row {numbers[lost][0]} has neither a class nor a group; fill one in, or add "
                "--dropna"
            )
        tell("note", f"dropped for a missing value: {listed(numbers[lost])}")
    named = [rows for rows in group_rows(keys) if not nameless[rows[0]]]
    groups = [rows for rows in named if not is_known[rows].all()]
    shared = is_known & nameless
    if not any(is_known[rows].any() for rows in groups):
        shared = is_known
    elif idle := [rows for rows in named if is_known[rows].all()]:
        left_out = listed(numbers[np.concatenate(idle)])
        tell("note", f"left out, as their groups have no row to resolve: {left_out}")
    if shared.any():
        tell("note", f"the labelled {listed(numbers[shared])} serve every group")
    return groups, np.flatnonzero(shared)


@dataclasses.dataclass
class _Frame:
    """Named columns, with as much of a data frame as the library reads."""

    names: list[str]
    arrays: list[np.ndarray]
    dtypes = ()

    @property
    def columns(self) -> list[str]:
        return self.names

    def items(self) -> Iterable[tuple[str, np.ndarray]]:
        return zip(self.names, self.arrays, strict=True)

    def __len__(self) -> int:
        return len(self.arrays[0])
