"""A progress bar that appears only on a terminal, and only once work has taken a while."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
_DELAY = 2.0
_WIDTH = 30


def progress(steps: Iterable[tuple[int, T]], total: int | None, label: str) -> Iterator[T]:
    """Pass on the item of each (amount of work, item) pair, drawing the work done so far."""
    started, done, drawn = time.monotonic(), 0, False
    terminal = sys.stderr is not None and sys.stderr.isatty()
    try:
        for amount, item in steps:
            done += amount
            if terminal and time.monotonic() - started > _DELAY:
                bar = f"[{'#' * (_WIDTH * done // total):<{_WIDTH}}] " if total else ""
                count = f"{done}/{total}" if total else str(done)
                print(f"\r{label} {bar}{count}", end="", file=sys.stderr, flush=True)
                drawn = True
            yield item
    finally:
        if drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
