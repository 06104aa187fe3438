"""Long work: showing its progress, and stopping it."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")
_DELAY = 2.0  # seconds before a bar appears; quicker work needs none

_thread = threading.local()


class Stopped(Exception):
    """Ends the work of a thread whose result is no longer awaited."""


def obey(stop: threading.Event) -> None:
    """Make this a worker thread, which draws no bar and gives up once `stop` is set."""
    _thread.stop = stop


def checkpoint() -> None:
    """A place where a worker may give up. Ctrl-C itself reaches only the main thread."""
    if hasattr(_thread, "stop") and _thread.stop.is_set():
        raise Stopped


@contextlib.contextmanager
def meter(label: str, unit: str) -> Iterator[Callable[[float, float | None], None]]:
    """A function that takes the work done and the total, and shows them once they take a while."""
    started, bar = time.monotonic(), None

    def show(done: float, total: float | None) -> None:
        nonlocal bar
        if bar is None and time.monotonic() - started > _DELAY and _is_watched():
            from tqdm.auto import tqdm  # slow to import, and seldom needed

            bar = tqdm(desc=label, unit=f" {unit}", initial=done, total=total, leave=False)
        if bar is not None:
            bar.total = total
            bar.update(done - bar.n)

    try:
        yield show
    finally:
        if bar is not None:
            bar.close()


def progress(
    steps: Iterable[tuple[int, T]], total: int | None, label: str, unit: str = "fits"
) -> Iterator[T]:
    """Pass on the item of each (amount of work, item) pair, showing the work done so far."""
    done = 0
    with meter(label, unit) as show:
        for amount, item in steps:
            done += amount
            show(done, total)
            yield item


def _is_watched() -> bool:
    """Whether this thread writes to a terminal or a notebook, and not to a log."""
    shell: Any = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    is_seen = hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    return is_seen and not hasattr(_thread, "stop")
