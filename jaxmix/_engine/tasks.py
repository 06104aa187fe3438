"""Tasks on an executor that may fail, cancel them or break down."""

import dataclasses
import functools
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_ATTEMPTS = 3  # enough to outlast a lost worker; a task that fails more often is itself at fault


@dataclasses.dataclass
class Runner(Generic[Item, Result]):
    """Runs `task` on `executor`, or on `cores` threads of this process once that has broken."""

    executor: Executor
    task: Callable[[Item], Result]
    cores: int
    breakdown: BrokenExecutor | None = None

    def submit(self, item: Item) -> Future[Result]:
        """Start the task for one item."""
        # Dask names a task after its contents, and answers a repeat with the first outcome.
        attempt = functools.partial(_attempt, uuid.uuid4().hex, self.task)
        try:
            return self.executor.submit(attempt, item)
        except BrokenExecutor as error:
            self._fall_back(error)
            return self.executor.submit(attempt, item)

    def result(self, item: Item, future: Future[Result], attempts: int = _ATTEMPTS) -> Result:
        """Wait for an item's result, submitting it again if it fails or is cancelled."""
        try:
            return future.result()
        except (Exception, CancelledError) as error:
            if isinstance(error, BrokenExecutor) and self.breakdown is None:
                self._fall_back(error)
            elif attempts > 1:
                attempts -= 1
            else:
                raise
        return self.result(item, self.submit(item), attempts)

    def close(self) -> None:
        """End any threads of this process. The user's executor is theirs to shut down."""
        if self.breakdown is not None:
            self.executor.shutdown(cancel_futures=True)

    def _fall_back(self, error: BrokenExecutor) -> None:
        self.executor, self.breakdown = ThreadPoolExecutor(self.cores), error


def _attempt(_name: str, task: Callable[[Item], Result], item: Item) -> Result:
    return task(item)
