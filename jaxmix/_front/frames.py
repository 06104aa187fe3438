"""Long tables in, tidy tables out: pandas and polars frames, or dicts of columns."""

import contextlib
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np

from jaxmix._engine.boundary import slips_in
from jaxmix._engine.route import host
from jaxmix._front.mixture import fit_many
from jaxmix._front.models import Families, labelling_for
from jaxmix._front.result import Fit
from jaxmix._front.tidy import tidy
from jaxmix._model.arrays import take
from jaxmix._model.columns import (
    Frame,
    RowError,
    is_frame,
    is_missing,
    raise_first,
    to_array,
    to_numbers,
)
from jaxmix._model.covariates import Covariates, is_absent, read_covariates
from jaxmix._model.families.base import Family, check_member, support_faults
from jaxmix._model.families.mixed import groups_of, member_faults
from jaxmix._model.labels import Labelling
from jaxmix._model.notations import is_written
from jaxmix._model.notices import warn
from jaxmix._model.predictors import Given, sources_of
from jaxmix._model.sample import Sample, replace, settled
from jaxmix._model.sample_rules import gap_faults, warn_if_censored_rows_go
from jaxmix._model.spelling import case_note
from jaxmix._model.status import FitWarning, Status
from jaxmix._model.text_columns import Codes, read_events, to_values
from jaxmix._model.vectors import MultivariateNormal, Vectors, read_vectors

_KINDS = ({"column"}, {"column", "event"}, {"column", "censored"}, {"lower", "upper"})
_NAMED_IN_WARNING = 5


def fit_groups(
    family: Families | MultivariateNormal,
    table: Frame,
    n_components: int,
    *,
    by: Hashable | Sequence[Hashable],
    column: Hashable | list[Hashable] = None,
    event: Hashable = None,
    censored: Hashable = None,
    failure: Codes | None = None,
    lower: Hashable = None,
    upper: Hashable = None,
    ends: str | None = None,
    weights: Hashable = None,
    labels: Hashable = None,
    truncation: tuple[float | str | None, float | str | None] | None = None,
    dropna: bool = False,
    incomplete: bool = False,
    **options: Any,
) -> Frame:
    """Fit the same model to every group of a long table, as one batch.

    A bad value is an error that names its row. A group that cannot be fitted, such as one with
    too few rows, gets its own status and changes no other.

    Args:
        family: The components' family, or a list with one for each.
        table: A pandas or polars frame, or a dict of columns.
        n_components: How many components of the family to fit.
        by: The column, or the list of columns, that names each row's group.
        column: The column of values, or of times if `event` is given; or, for
            `MultivariateNormal`, a list of columns. Text may hold bounds such as "500+".
        event: The column that is true for a failure and false for a censored time.
        censored: In place of `event`, the column that is true for a censored time.
        failure: The status of a failure in either column, or a list of them.
        lower: In place of `column`, the column of lower ends of intervals.
        upper: The column of their upper ends.
        ends: Which of its ends an interval holds, as in `Sample`.
        weights: The column of frequencies.
        labels: The column of known components, missing where unknown.
        truncation: The window (lower, upper]; each end is None, a number or a column's name.
        dropna: Drop the rows with a missing value or group, where the default is an error.
        incomplete: Integrate out the missing cells of several columns.
        **options: Any option of `fit_many`; `predictors` name the table's own columns.

    Returns:
        The same kind of table, with a row per group and component, and the groups in order of
        first appearance. Its columns are those of `by`, "component", each parameter and its
        "_stderr", "n_obs", "loglik" and "status".

    Example:
        >>> table = {"site": ["a", "a", "b", "b"], "count": [1, 3, 8, 12]}
        >>> jm.fit_groups(jm.Poisson(), table, 1, by="site", column="count")["rate"].round(2)
        array([ 2., 10.])
    """
    by = list(by) if isinstance(by, list | tuple) else [by]
    roles: dict[str, Any] = {"column": column, "event": event, "lower": lower, "upper": upper}
    roles |= {"weights": weights, "labels": labels, "censored": censored}
    samples: Sequence[object]
    if isinstance(family, MultivariateNormal):
        roles |= {"truncation": truncation, "failure": failure, "ends": ends}
        firsts, samples = read_vector_groups(table, by, roles, dropna, incomplete)
    elif incomplete or isinstance(column, list):
        raise ValueError("a list of columns, and incomplete=True, are for MultivariateNormal()")
    else:
        labelling = labelling_for(family, n_components, options)
        covariates = covariates_for(labelling.family, options.get("predictors"), table)
        reading = truncation, dropna, labelling.has_point_mass, covariates, failure, ends
        firsts, samples = read_groups(labelling.family, table, by, roles, *reading)
    for name in by:
        if note := case_note(dict.fromkeys(to_array(table[name], "group")[firsts].tolist())):
            warn(f"In the column {name!r}, {note}.")
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        fits = list(fit_many(family, cast(Any, samples), n_components, **options))

    def name_of(i: int) -> str:
        return ", ".join(str(to_array(table[name], "group")[firsts[i]]) for name in by)

    slips: dict[str, int] = {}
    for i, sample in enumerate(samples):
        slips = dict.fromkeys(slips_in(fits[i]._estimator, sample), i) | slips
    for message, i in slips.items():
        warn(f"First seen in the group {name_of(i)}: {message}")
    if flagged := [i for i, fit in enumerate(fits) if fit.status]:
        named = flagged[:_NAMED_IN_WARNING]
        lines = [f"{name_of(i)}: {diagnosis(fits[i], samples[i])}" for i in named]
        warn("\n".join([f"{len(flagged)} of {len(fits)} groups are flagged.", *lines]))
    return tidy(fits, table, by, firsts)


def covariates_for(family: Family, predictors: Given | None, table: Frame) -> list[str]:
    """The columns of a table that a model reads as covariates."""
    known = table.columns if is_frame(table) else table if isinstance(table, Mapping) else ()
    settings = [column for member, _ in groups_of(family, 1) for _, column in member._by_row]
    return list(dict.fromkeys([*(sources_of(predictors, known) if predictors else ()), *settings]))


def read_groups(
    family: Family,
    table: Frame,
    by: Sequence[Hashable],
    roles: Mapping[str, Hashable],
    truncation: tuple[float | str | None, float | str | None] | None = None,
    dropna: bool = False,
    point_mass: bool = False,
    covariates: Iterable[Hashable] = (),
    failure: Codes | None = None,
    ends: str | None = None,
) -> tuple[np.ndarray, list[Sample]]:
    """Each group's first row and its sample. `roles` names columns as `fit_groups` does.

    Every sample carries the columns named in `covariates`, with the whole table's levels.
    """
    names = {role: name for role, name in roles.items() if name is not None}
    if set(names) - {"weights", "labels"} not in _KINDS:
        raise ValueError(
            "give column=, with event= or censored= for censored times, or lower= and upper="
        )
    has_status = "event" in names or "censored" in names
    if (ends is not None and has_status) or (failure is not None and not has_status):
        raise ValueError("failure= goes with event= or censored=, and ends= with neither")
    if truncation is not None and len(truncation) != 2:
        raise ValueError(f"truncation must be a pair (lower, upper), not {truncation!r}")
    window = dict(zip(("start", "stop"), truncation or (None, None), strict=True))
    names |= {side: end for side, end in window.items() if isinstance(end, str)}
    cells = _columns(table, [*names.values(), *by])
    columns = {role: _read(role, name, cells[name], failure) for role, name in names.items()}
    if "censored" in names:
        names["event"], columns["event"] = names.pop("censored"), columns.pop("censored")
    codes = [_codes(cells[name]) for name in by]
    gaps: list[tuple[Hashable, Any]]
    gaps = [(names[role], _gaps(a)) for role, a in columns.items() if role != "labels"]
    gaps += [(name, code < 0) for name, code in zip(by, codes, strict=True)]
    if carried := _covariates(table, list(covariates), beside=next(iter(cells))):
        gaps += [(name, is_absent(carried.column(name))) for name in carried.names]
    missing = np.any([gap for _, gap in gaps], axis=0)
    if missing.any() and (bounds := _ends(columns)):
        if dropna:
            warn_if_censored_rows_go(*bounds)
        else:
            raise_first(gap_faults(*bounds))
    rows = _complete_rows(table, gaps, dropna)
    with _positions_among(rows):
        sample = _sample(window | {role: a[rows] for role, a in columns.items()}, ends)
        sample = settled(sample, check_member(family).discrete)
        raise_first([*support_faults(family, sample), *member_faults(family, sample)])
        raise_first(Labelling(family, 0, point_mass).name_faults(sample))
    if "column" in names:
        sample = replace(sample, name=str(names["column"]))
    if carried:
        sample = replace(sample, covariates=take(carried.arrays, rows), coding=carried.coding)
    groups = _members([code[rows] for code in codes], rows.size)
    samples = [take(sample, group) for group in groups]
    return rows[[group[0] for group in groups]], samples


def read_vector_groups(
    table: Frame, by: Sequence[Hashable], roles: Mapping[str, Any], dropna: bool, incomplete: bool
) -> tuple[np.ndarray, list[Vectors]]:
    """The same for several columns of values."""
    names = {role: name for role, name in roles.items() if name is not None}
    wanted = names.pop("column", None)
    if not isinstance(wanted, list | tuple) or set(names) - {"weights", "labels"}:
        raise ValueError(
            "several columns take column=[...], and otherwise only weights= and labels="
        )
    if len(set(wanted)) < len(wanted):
        raise ValueError(f"the columns {list(wanted)} repeat a name; give each once")
    cells = _columns(table, [*wanted, *names.values(), *by])
    numeric = [*wanted, *[names.get("weights")] * ("weights" in names)]
    cells |= {name: np.asarray(to_numbers(cells[name], f"{name!r} value")) for name in numeric}
    codes = [_codes(cells[name]) for name in by]
    gaps = [(n, (cells[n] != cells[n]) & (not (incomplete and n in wanted))) for n in numeric]
    gaps += [(name, code < 0) for name, code in zip(by, codes, strict=True)]
    rows = _complete_rows(table, gaps, dropna, " or incomplete=True" * (not incomplete))
    with _positions_among(rows):
        given = {role: cells[name][rows] for role, name in names.items()}
        data = read_vectors({n: cells[n][rows] for n in wanted}, **given, incomplete=incomplete)
        raise_first(data.row_faults())
    groups = _members([code[rows] for code in codes], rows.size)
    return rows[[group[0] for group in groups]], [take(data, group) for group in groups]


def group_rows(columns: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The rows of each group that these columns name, in order of first appearance."""
    return _members(list(map(_codes, columns)), len(columns[0]))


def diagnosis(fit: Fit, data: object) -> str:
    """The status of one fit of a batch, with the cause if its data were refused."""
    reason = fit._estimator.advice(fit.status)
    if fit.status == Status.INVALID_DATA:
        try:
            with host():
                fit._estimator.prepare(fit._estimator.convert(data))
        except ValueError as error:
            reason = str(error)
    return f"{fit.status.name}: {reason}"


def _columns(table: Frame, names: Iterable[Hashable]) -> dict[Hashable, np.ndarray]:
    """The named columns as arrays of one length."""
    if hasattr(type(table), "collect") or not (is_frame(table) or isinstance(table, Mapping)):
        raise ValueError(
            f"the table is a {type(table).__name__}; give a pandas or polars DataFrame, or a "
            "dict of columns"
        )
    known = list(table.columns if is_frame(table) else table)
    columns = {}
    for name in names:
        if known.count(name) != 1:
            raise ValueError(f"the table needs one column named {name!r}; its columns are {known}")
        columns[name] = to_array(table[name], f"{name!r} value")
    shapes = {name: column.shape for name, column in columns.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise ValueError(f"the columns must have one entry per row, but their shapes are {shapes}")
    return columns


def _read(role: str, name: Hashable, cells: np.ndarray, failure: Codes | None) -> Any:
    """One column, as its role needs it."""
    if role in ("event", "censored"):
        events = read_events(cells, str(name), failure, censored=role == "censored")
        if events.doubt:
            raise ValueError(events.doubt)
        return events.flags
    if role == "column":
        return to_values(cells, f"{name!r} value", str(name))
    return cells if role == "labels" else to_numbers(cells, f"{name!r} value")


def _gaps(column: np.ndarray) -> np.ndarray:
    return np.isnan(column["lower"] if is_written(column) else column)


def _complete_rows(
    table: Frame, gaps: list[tuple[Any, Any]], dropna: bool, other_remedy: str = ""
) -> np.ndarray:
    """The rows with no gap in any named column; others are an error unless they may be dropped."""
    missing = np.any([gap for _, gap in gaps], axis=0)
    if missing.any() and not dropna:
        row = int(missing.argmax())
        name = next(name for name, gap in gaps if gap[row])
        index = f"(index {table.index[row]}) " if hasattr(table, "iloc") else ""
        remedy = f"{index}is missing; remove the row, or pass dropna=True{other_remedy}"
        raise RowError(f"the {name!r} value", row, remedy)
    return np.flatnonzero(~missing)


def _covariates(table: Frame, names: list[Hashable], beside: Hashable) -> Covariates | None:
    """The named columns, as long as the column `beside`. A name may be given as its text."""
    if not names:
        return None
    own = {str(name): name for name in (table.columns if is_frame(table) else table)}
    names = [own.get(str(name), name) for name in names]
    _columns(table, [beside, *names])
    return read_covariates({name: table[name] for name in names})


def _ends(columns: dict[str, Any]) -> tuple[str, np.ndarray, np.ndarray] | None:
    """The kind of sample and its rows' ends, if rows can be censored."""
    if "event" in columns:
        time = columns["column"]["lower"] if is_written(columns["column"]) else columns["column"]
        return "censored", time, np.where(columns["event"] == 0, np.inf, time)
    return ("intervals", columns["lower"], columns["upper"]) if "lower" in columns else None


def _sample(columns: dict[str, Any], ends: str | None) -> Sample:
    window = columns["start"], columns["stop"]
    options: dict[str, Any] = {name: columns.get(name) for name in ("weights", "labels")}
    options["truncation"] = window if any(end is not None for end in window) else None
    if "lower" in columns:
        return Sample.intervals(columns["lower"], columns["upper"], ends=ends, **options)
    if "event" in columns:
        return Sample.censored(columns["column"], columns["event"], **options)
    return Sample(columns["column"], ends=ends, **options)


@contextlib.contextmanager
def _positions_among(rows: np.ndarray) -> Iterator[None]:
    """Report an error in the kept rows by its position in the whole table."""
    try:
        yield
    except RowError as error:
        raise RowError(error.value, int(rows[error.position]), error.remedy) from None


def _codes(column: np.ndarray) -> np.ndarray:
    """A number for each distinct cell, and -1 for a missing one."""
    cells = column.tolist()
    code = {cell: -1 if is_missing(cell) else i for i, cell in enumerate(dict.fromkeys(cells))}
    return np.array([code[cell] for cell in cells], dtype=int)


def _members(codes: list[np.ndarray], size: int) -> list[np.ndarray]:
    """The rows of each group, in order of first appearance."""
    if not codes:
        return [np.arange(size)]
    order = np.lexsort(codes)
    changes = np.diff(np.stack(codes)[:, order], axis=1).any(0)
    return sorted(np.split(order, np.flatnonzero(changes) + 1), key=lambda rows: rows[0])
