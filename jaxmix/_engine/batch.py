"""Many data sets: chunks, threads, executors, and a status for each set that is bad."""

import collections
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxmix._engine.boundary import host, run, warn
from jaxmix._engine.estimator import Estimate, Estimator
from jaxmix._engine.lanes import solve_group, strategy_for
from jaxmix._engine.progress import progress
from jaxmix._engine.tasks import Runner
from jaxmix._model.modes import in_numpy
from jaxmix._model.numerics import is_traced
from jaxmix._model.status import Status

# A chunk holds this many data sets or this many numbers, whichever comes first.
_CHUNK = {"loop": (128, 2**20), "wide": (4096, 2**24)}
_MANY = 200  # data sets that justify a slower compilation for a faster program

Part = tuple[np.ndarray, Estimate]


class Stacked(Sequence[Any]):
    """Data sets held as one pytree of arrays whose first axis counts them."""

    def __init__(self, tree: Any) -> None:
        self.tree = tree

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.tree)[0])

    def __getitem__(self, index: Any) -> Any:
        part = jax.tree.map(lambda a: a[index], self.tree)
        return part if isinstance(index, int | np.integer) else Stacked(part)

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))


def run_many(
    estimator: Estimator,
    datasets: Iterable[Any],
    *,
    devices: Sequence[Any] | None = None,
    executor: Executor | None = None,
    total: int | None = None,
    quiet: bool = False,
) -> Estimate:
    """Fit each data set; every field of the result has a leading axis, in the same order.

    Only a few chunks are alive at once, so `datasets` may be an iterator of any length;
    `total` is its length, if known, for the progress bar. Unless `quiet`, one warning counts
    the flagged fits.
    """
    contents = datasets.tree if isinstance(datasets, Stacked) else datasets
    if is_traced(estimator) or is_traced(_first(contents)):
        return _run_traced(estimator, datasets)
    if devices is not None and executor is not None:
        raise ValueError("give devices= or executor=, not both; each worker uses its own devices")
    if devices is not None and not (isinstance(devices, Sequence) and devices):
        raise ValueError(f"devices must be a list such as jax.devices(), not {devices!r}")
    total = len(datasets) if isinstance(datasets, Sized) else total
    workers = 1 if devices else _cores()
    most, room = _CHUNK[strategy_for(devices)]
    if total is not None and strategy_for(devices) == "loop":
        most = min(most, max(1, -(-total // (2 * workers))))
    chunks = _chunks(datasets, most * len(devices or [None]), room)
    if not quiet:
        chunks = _warning_of_slips(estimator, chunks)
    with ThreadPoolExecutor(workers) as threads:
        window = 2 * workers if executor is None else max(64, 2 * workers)
        task = functools.partial(solve_chunk, estimator, devices, total is None or total >= _MANY)
        solved = _stream(executor or threads, window, task, chunks)
        parts = list(progress(solved, total, "fitting"))
    if not parts:
        raise ValueError("there are no data sets to fit")
    estimate = _assemble(estimator, parts)
    if not quiet:
        _warn_flagged(estimator, estimate.status, datasets)
    return estimate


def solve_chunk(estimator: Estimator, devices: Any, many: bool, chunk: Sequence[Any]) -> list[Part]:
    """The work of one task: estimates, with their positions, for the good sets of a chunk."""
    with host():
        groups = estimator.prepare_many(chunk)
        return [(g.members, solve_group(estimator, g.inputs, devices, many)) for g in groups]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _first(contents: Any) -> Any:
    """Enough of the data to tell whether it is traced, without walking a long list of lists."""
    if isinstance(contents, Iterator):
        return None
    if isinstance(contents, list):
        return [item for item in contents if not isinstance(item, list)]
    return contents


def _run_traced(estimator: Estimator, datasets: Iterable[Any]) -> Estimate:
    def fit(data: Any) -> Estimate:
        return run(estimator, estimator.convert(data))

    if isinstance(datasets, Stacked):
        return jax.lax.map(fit, datasets.tree)
    return jax.tree.map(lambda *a: jax.numpy.stack(a), *map(fit, datasets))


def _chunks(datasets: Iterable[Any], most: int, room: int) -> Iterator[Sequence[Any]]:
    if isinstance(datasets, Stacked):
        size = max(1, min(most, room // max(_size(datasets[:1].tree), 1)))
        yield from (datasets[start : start + size] for start in range(0, len(datasets), size))
        return
    chunk: list[Any] = []
    held = 0
    for data in datasets:
        # An iterator may reuse its buffer before the chunk is solved.
        lazy = isinstance(data, np.ndarray) and not isinstance(datasets, Sequence)
        chunk.append(data.copy() if lazy else in_numpy(data))
        held += _size(data)
        if len(chunk) == most or held >= room:
            yield chunk
            chunk, held = [], 0
    if chunk:
        yield chunk


def _warning_of_slips(
    estimator: Estimator, chunks: Iterator[Sequence[Any]]
) -> Iterator[Sequence[Any]]:
    """The same chunks, with one warning for each kind of slip, at the first set that shows it."""
    offset, given = 0, set()
    for chunk in chunks:
        for index, data in enumerate([chunk.tree] if isinstance(chunk, Stacked) else chunk):
            for found, message in estimator.slips(data):
                if message not in given and np.any(found):
                    given.add(message)
                    warn(f"First seen at index {offset + index + np.argmax(found)}: {message}")
        offset += len(chunk)
        yield chunk


def _size(data: Any) -> int:
    if isinstance(data, list):
        return len(data)
    return sum(int(np.prod(getattr(leaf, "shape", 1))) for leaf in jax.tree.leaves(data))


def _stream(
    executor: Executor,
    window: int,
    task: Callable[[Sequence[Any]], list[Part]],
    chunks: Iterator[Sequence[Any]],
) -> Iterator[tuple[int, tuple[int, list[Part]]]]:
    """Each chunk's size and results, in order. No finished chunk is lost to a failure."""
    pending: collections.deque[tuple[Sequence[Any], Future[list[Part]]]] = collections.deque()
    runner = Runner(executor, task, _cores())

    def collect() -> tuple[int, tuple[int, list[Part]]]:
        chunk, future = pending.popleft()
        return len(chunk), (len(chunk), runner.result(chunk, future))

    try:
        for chunk in chunks:
            pending.append((chunk, runner.submit(chunk)))
            if len(pending) >= window:
                yield collect()
        while pending:
            yield collect()
    finally:
        for _, future in pending:
            future.cancel()
        runner.close()
    if runner.breakdown is not None:
        message = "The executor broke down, so the rest of the batch was fitted in this process"
        warn(f"{message}. Make a new one for the next batch. {runner.breakdown!r}", UserWarning)


def _assemble(estimator: Estimator, chunks: list[tuple[int, list[Part]]]) -> Estimate:
    """One estimate for the whole batch. Positions that no part fills hold bad data."""
    offsets = np.cumsum([0] + [size for size, _ in chunks])
    parts = [
        (members + offset, estimate)
        for offset, (_, chunk) in zip(offsets, chunks, strict=False)
        for members, estimate in chunk
    ] or [(np.zeros(0, dtype=int), _no_estimates(estimator))]

    def gather(*columns: np.ndarray) -> np.ndarray:
        shape = np.max([column.shape[1:] for column in columns], axis=0).astype(int)
        fill = {"f": np.nan, "b": False}.get(columns[0].dtype.kind, -1)
        whole = np.full((offsets[-1], *shape), fill, columns[0].dtype)
        for (members, _), column in zip(parts, columns, strict=True):
            whole[(members, *map(slice, column.shape[1:]))] = column
        return whole

    estimate = jax.tree.map(gather, *(estimate for _, estimate in parts))
    estimate.status[estimate.status < 0] = Status.INVALID_DATA
    return estimate


def _no_estimates(estimator: Estimator) -> Estimate:
    params = {block.name: np.zeros((0, *block.shape)) for block in estimator.space.sorted_blocks}
    size = sum(int(np.prod(block.shape)) for block in estimator.space.blocks)
    none = np.zeros(0)
    return Estimate(
        params, params, np.zeros((0, size, size)), none, none.astype(np.int32), none, {}
    )


def _warn_flagged(estimator: Estimator, status: np.ndarray, datasets: Iterable[Any]) -> None:
    codes, first, counts = np.unique(status, return_index=True, return_counts=True)
    lines = []
    for code, index, count in zip(map(Status, codes.tolist()), first.tolist(), counts, strict=True):
        if code == Status.OK:
            continue
        reason = code.message
        if code == Status.INVALID_DATA and isinstance(datasets, Sequence):
            try:
                with host():
                    estimator.prepare(estimator.convert(datasets[index]))
            except ValueError as error:
                reason = str(error)
        lines.append(f"{count} {code.name}, the first at index {index}: {reason}")
    if lines:
        warn("\n".join([f"{np.count_nonzero(status)} of {status.size} fits are flagged.", *lines]))
