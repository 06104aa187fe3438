"""Where work runs: at once in NumPy, or compiled, on a CPU or an accelerator.

The choice rests on the size of the work and on how often the same work has been asked for, and
never on the clock. Every route takes the same steps, so results differ only by rounding.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxmix._model.arrays import Tree
from jaxmix._model.modes import usual_arithmetic

Device: TypeAlias = Any  # jax.Device, which type checkers cannot see as a class

# Work is counted in evaluations of one component at one row. NumPy does this many in about a
# second. Compiling takes a few, but whoever asks for so much once will usually ask again.
WORTH_COMPILING = 2e7
_FREQUENT = 40  # calls, after which even small work has lost that much to NumPy's overhead
MEMORY_BUDGET = 2**30  # bytes of temporaries in one call on an accelerator
# Evaluations in one pass by NumPy, whose operations are dear to start, and dearer among threads.
_IN_NUMPY = 2**17
_CACHE_LINE = 64  # bytes


class Limits(NamedTuple):
    """How much a device takes on at once."""

    sets: int  # data sets in a chunk of a batch
    numbers: int  # numbers in that chunk
    lanes: int  # ascents side by side
    evaluations: int  # in one pass of all the lanes
    narrowest: int  # the fewest lanes to which a program narrows as its ascents finish


# On a CPU a pass should stay in cache, yet be long enough to share out the cost of dispatching
# each operation. Idle lanes cost it less than another program would.
_CPU = Limits(sets=1024, numbers=2**20, lanes=64, evaluations=2**15, narrowest=64)
_ACCELERATOR = Limits(sets=4096, numbers=2**24, lanes=4096, evaluations=2**22, narrowest=16)

_chosen: contextvars.ContextVar[Device] = contextvars.ContextVar("device", default=None)


class Route(NamedTuple):
    """The device of compiled work, or None to run in the arrays' own library."""

    device: Device = None
    sets: int = 1  # stacks of data sets are padded to this, so that chunks share a program

    @property
    def is_wide(self) -> bool:
        """Whether the work goes to an accelerator."""
        return self.device is not None and is_accelerator(self.device)

    def lanes(self, evaluations: int) -> int:
        """How many ascents run side by side, if a pass of one takes so many evaluations."""
        if self.device is None:
            return max(1, _IN_NUMPY // evaluations)
        limits = limits_of(self.device)
        most = min(limits.lanes, max(4, self.sets), limits.evaluations // evaluations)
        return 1 << max(most.bit_length() - 1, 0)

    def place(self, stack: Tree) -> Tree:
        """A stack of data sets, ready for this route's programs."""
        if self.device is None or (self.sets == 1 and not self.is_wide):
            return stack  # one set costs less to send with each call than to place
        count = len(jax.tree.leaves(stack)[0])
        size = max(self.sets, _power_above(count))
        return jax.device_put(jax.tree.map(lambda leaf: pad_stack(leaf, size), stack), self.device)


class Demand(NamedTuple):
    """How much of one kind of work a call asks for, and how much earlier calls did."""

    sets: float = 1
    earlier_sets: float = 0
    earlier_calls: int = 0
    chunk: float = 1  # the most data sets in one stack
    insists: bool = False  # the user named the devices

    def route(self, evaluations: float) -> Route:
        """The route for a stage that takes about so many evaluations for each data set."""
        is_large = self.insists or evaluations * self.sets >= WORTH_COMPILING
        so_far = evaluations * (self.sets + self.earlier_sets) / WORTH_COMPILING
        if not is_large and so_far + self.earlier_calls / _FREQUENT < 1:
            return Route()
        device = chosen_device() if is_large else cpu()
        return Route(device, _power_above(min(self.chunk, limits_of(device).sets)))


def demand(kind: Hashable, sets: float) -> Demand:
    """Count a call for so many data sets of one `kind`: one model, and about one size."""
    history = _history(kind, sets > 1)
    found = Demand(sets, history[0], int(history[1]))
    history += sets, 1
    return found


@contextlib.contextmanager
def host(device: Device = None) -> Iterator[None]:
    """Compute at once, in float64 and on the CPU, whatever the caller's mode; local to the thread.

    Large work still goes to `device`, or to the caller's default one.
    """
    _keep_the_heap()
    token = _chosen.set(device or chosen_device())
    try:
        with (
            jax.core.eval_context(),
            jax.enable_x64(True),
            jax.default_device(cpu()),
            usual_arithmetic(),
            np.errstate(all="ignore"),
        ):
            yield
    finally:
        _chosen.reset(token)


def chosen_device() -> Device:
    """The device for large work: the caller's default one, if it has float64."""
    device = _chosen.get() or jax.default_device.value
    if device is None or isinstance(device, str):  # the name of a platform
        device = jax.local_devices(backend=device)[0]
    return device if has_float64(device) else jax.local_devices(backend="cpu")[0]


def has_float64(device: Device) -> bool:
    """TPUs and Apple's GPUs have none, and a concrete fit needs it."""
    return device.platform.lower() in ("cpu", "gpu", "cuda", "rocm")


def is_accelerator(device: Device) -> bool:
    """Whether the device wants wide programs."""
    return device.platform != "cpu"


def limits_of(device: Device) -> Limits:
    """The limits that suit a device."""
    return _ACCELERATOR if is_accelerator(device) else _CPU


def pad_stack(leaf: np.ndarray, size: int) -> np.ndarray:
    """A stack made `size` long with copies of its first entry."""
    if len(leaf) == size:
        return leaf
    # A CPU reads an array in place, with no second copy, if it starts on a cache line.
    raw = np.empty(size * leaf[0].nbytes + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    padded = raw[start : start - _CACHE_LINE].view(leaf.dtype).reshape(size, *leaf.shape[1:])
    padded[: len(leaf)], padded[len(leaf) :] = leaf, leaf[0]
    return padded


def cpu() -> Device:
    """The device for small work."""
    device = chosen_device()
    with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may have left the CPU out
        return device if device.platform == "cpu" else jax.local_devices(backend="cpu")[0]
    return device


@functools.cache
def _keep_the_heap() -> None:
    """Free one large block, untouched, as any program that has held a large array does.

    Until then, glibc hands each pass's temporaries back to the system, and faulting them in
    again takes twice as long as the pass. It keeps up to twice the largest block it has freed.
    """
    np.empty(30 * 2**20, np.uint8)  # it ignores blocks beyond 32 MiB


def _power_above(count: float) -> int:
    return 1 << math.ceil(math.log2(count))


@functools.lru_cache(maxsize=512)
def _history(kind: Hashable, is_batch: bool) -> np.ndarray:
    """The data sets and the calls so far."""
    return np.zeros(2)
