"""Many data sets: chunks, threads, executors, and a status for each set that is bad."""

import collections
import contextlib
import functools
import itertools
import math
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxmix._engine import route
from jaxmix._engine.boundary import kind_of, run
from jaxmix._engine.estimator import Estimate, Estimator
from jaxmix._engine.progress import obey, progress
from jaxmix._engine.route import Demand, Device, host
from jaxmix._engine.tasks import Runner
from jaxmix._model.arrays import Index, is_traced, take
from jaxmix._model.modes import in_numpy
from jaxmix._model.notices import warn
from jaxmix._model.sharding import explicit_mesh
from jaxmix._model.status import Status

_IN_FLIGHT = 2  # calls on one accelerator: one runs while the host prepares the next
_LEAST_CHUNK = 128  # among more than two threads, smaller ones would queue for the interpreter
_QUEUED = 64  # chunks that an executor is given ahead, since its size is unknown

Part = tuple[np.ndarray, Estimate]


class Stacked(Sequence[Any]):
    """Data sets held as one pytree of arrays whose first axis counts them."""

    def __init__(self, tree: Any) -> None:
        self.tree = tree

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.tree)[0])

    def __getitem__(self, index: Index) -> Any:
        part = take(self.tree, index)
        return part if isinstance(index, int | np.integer) else Stacked(part)

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))


def some_of(datasets: Sequence[object], places: np.ndarray) -> Sequence[object]:
    """The data sets at some places of a batch."""
    return datasets[places] if isinstance(datasets, Stacked) else [datasets[i] for i in places]


def run_many(
    estimator: Estimator,
    datasets: Iterable[object],
    *,
    devices: Sequence[Device] | None = None,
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
    if isinstance(datasets, Stacked):
        datasets = Stacked(jax.tree.map(in_numpy, datasets.tree))
    if devices is not None and executor is not None:
        raise ValueError("give devices= or executor=, not both; each worker uses its own devices")
    is_list = isinstance(devices, Sequence) and devices
    if devices is not None and not (is_list and all(isinstance(d, jax.Device) for d in devices)):
        raise ValueError(f"devices must be a list such as jax.devices(), not {devices!r}")
    total = len(datasets) if isinstance(datasets, Sized) else total
    places = _places(devices)
    limits = route.limits_of(places[0])
    # Every worker gets a chunk, and an executor's unknown number of workers a few more.
    shares = len(places) * (1 if executor is None else 2)
    if executor is None and not devices:
        shares = min(shares, max(2, (total or 0) // _LEAST_CHUNK))
    most = limits.sets if total is None else _even_share(total, shares, limits.sets)
    chunks = _chunks(datasets, most, limits.numbers)
    if not quiet:
        chunks = _warning_of_slips(estimator, chunks)
    ahead = list(itertools.islice(chunks, 2))
    if not ahead:
        raise ValueError("there are no data sets to fit")
    sets = total or (math.inf if ahead[1:] else len(ahead[0]))
    demand = route.demand(kind_of(estimator, _size(ahead[0][0]).bit_length()), sets)
    demand = demand._replace(chunk=min(most, sets), insists=bool(devices))
    task = functools.partial(solve_chunk, estimator, demand)
    with _threads(len(places)) as threads:
        if executor is None:
            task = functools.partial(_on_a_free_place, _queue_of(places), task)
        window = 2 * len(places) if executor is None else max(_QUEUED, 2 * len(places))
        solved = _stream(executor or threads, window, task, itertools.chain(ahead, chunks))
        parts = list(progress(solved, total, "fitting"))
    estimate = _assemble(estimator, parts)
    if not quiet:
        _warn_flagged(estimator, np.asarray(estimate.status), datasets)
    return estimate


def solve_chunk(estimator: Estimator, demand: Demand, chunk: Sequence[object]) -> list[Part]:
    """The work of one task: estimates, with their positions, for the good sets of a chunk."""
    with host():
        groups = estimator.prepare_many(chunk)
        return [(group.members, estimator.solve_many(group.inputs, demand)) for group in groups]


def _places(devices: Sequence[Device] | None) -> list[Device]:
    """A device for each worker thread."""
    devices = [device for device in devices or () if route.has_float64(device)]
    devices = devices or [route.chosen_device()]
    each = _IN_FLIGHT if route.is_accelerator(devices[0]) else -(-_cores() // len(devices))
    return devices * each


def _even_share(total: int, workers: int, most: int) -> int:
    """The size of equal chunks, no larger than `most`, that keep the workers equally busy."""
    rounds = max(1, -(-total // (workers * most)))
    return max(1, -(-total // (workers * rounds)))


def _queue_of(places: list[Device]) -> queue.SimpleQueue[Device]:
    free: queue.SimpleQueue[Device] = queue.SimpleQueue()
    for place in places:
        free.put(place)
    return free


def _on_a_free_place(
    free: queue.SimpleQueue[Device],
    task: Callable[[Sequence[object]], list[Part]],
    chunk: Sequence[object],
) -> list[Part]:
    device = free.get()
    try:
        with host(device):
            return task(chunk)
    finally:
        free.put(device)


@contextlib.contextmanager
def _threads(count: int) -> Iterator[Executor]:
    """Threads that are told to give up, and are not waited for, if the caller is interrupted."""
    stop = threading.Event()
    threads = ThreadPoolExecutor(count, initializer=obey, initargs=(stop,))
    try:
        yield threads
    finally:
        stop.set()
        threads.shutdown(wait=False, cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _first(contents: object) -> object:
    """Enough of the data to tell whether it is traced, without walking a long list of lists."""
    if isinstance(contents, Iterator):
        return None
    if isinstance(contents, list):
        return [item for item in contents if not isinstance(item, list)]
    return contents


def _run_traced(estimator: Estimator, datasets: Iterable[object]) -> Estimate:
    def fit(data: object) -> Estimate:
        return run(estimator, estimator.convert(data))

    if isinstance(datasets, Stacked):
        # A loop spares a CPU from waiting for the slowest search, but would use one device only.
        is_wide = explicit_mesh(datasets.tree) or route.is_accelerator(route.chosen_device())
        return jax.vmap(fit)(datasets.tree) if is_wide else jax.lax.map(fit, datasets.tree)
    return jax.tree.map(lambda *a: jax.numpy.stack(a), *map(fit, datasets))


def _chunks(datasets: Iterable[Any], most: int, room: int) -> Iterator[Sequence[object]]:
    if isinstance(datasets, Stacked):
        size = max(1, min(most, room // max(_size(datasets[:1].tree), 1)))
        yield from (datasets[start : start + size] for start in range(0, len(datasets), size))
        return
    chunk: list[object] = []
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
    estimator: Estimator, chunks: Iterator[Sequence[object]]
) -> Iterator[Sequence[object]]:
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


def _size(data: object) -> int:
    if isinstance(data, list):
        return len(data)
    return sum(int(np.prod(getattr(leaf, "shape", 1))) for leaf in jax.tree.leaves(data))


def _stream(
    executor: Executor,
    window: int,
    task: Callable[[Sequence[object]], list[Part]],
    chunks: Iterator[Sequence[object]],
) -> Iterator[tuple[int, tuple[int, list[Part]]]]:
    """Each chunk's size and results, in order. No finished chunk is lost to a failure."""
    pending: collections.deque[tuple[Sequence[object], Future[list[Part]]]] = collections.deque()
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
        params, params, np.zeros((0, size, size)), none, none.astype(np.int32), none, None
    )


def _warn_flagged(estimator: Estimator, status: np.ndarray, datasets: Iterable[object]) -> None:
    codes, first, counts = np.unique(status, return_index=True, return_counts=True)
    lines = []
    for code, index, count in zip(map(Status, codes.tolist()), first.tolist(), counts, strict=True):
        if code == Status.OK:
            continue
        reason = estimator.advice(code)
        if code == Status.INVALID_DATA and isinstance(datasets, Sequence):
            try:
                with host():
                    estimator.prepare(estimator.convert(datasets[index]))
            except ValueError as error:
                reason = str(error)
        lines.append(f"{count} {code.name}, the first at index {index}: {reason}")
    if lines:
        warn("\n".join([f"{np.count_nonzero(status)} of {status.size} fits are flagged.", *lines]))
