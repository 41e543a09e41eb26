"""Run independent searches side by side: on this machine's cores, or on a Dask cluster."""

import os
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from kinewave.base.errors import KinewaveError, import_extra

Progress = Callable[[str], None]
"""Is called with a line for each step."""

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 16
_DRIVERS = 6
_CONNECT_TIMEOUT_S = 5
_NO_WORKER_TIMEOUT_S = 30
_thread = threading.local()


def checkpoint() -> None:
    """End a search whose result is not wanted any more, as after Ctrl-C."""
    abandoned: threading.Event | None = getattr(_thread, "abandoned", None)
    if abandoned and abandoned.is_set():
        raise KeyboardInterrupt


class Workers:
    """Threads. The kernels and BLAS release the GIL, so they run in parallel and share the data."""

    def __init__(self, threads: Executor, drivers: Executor) -> None:
        self.threads, self._drivers = threads, drivers

    def each(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Yield `task(item)` for each item, in order. Only a few items are made, and held, at a time."""
        waiting: deque[Any] = deque()
        for item in items:
            waiting.append(self._submit(task, item))
            while len(waiting) > self._width():
                yield self._result(waiting.popleft())
        while waiting:
            yield self._result(waiting.popleft())

    def _submit(self, task: Callable[[Item], Result], item: Item) -> Any:
        return self.threads.submit(task, item)

    def _width(self) -> int:
        return cores()

    def _result(self, future: Any) -> Any:
        return future.result()

    def together(self, jobs: Sequence[Callable[[], Result]]) -> Iterator[Result]:
        """Run jobs that each call `map`, a few at a time, so that one's serial part overlaps another's searches."""
        return self._drivers.map(lambda job: job(), jobs)

    def map(self, search: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]) -> Iterator[Result]:
        """Yield `search(shared, item)` for each item, in order."""
        return self.threads.map(lambda item: search(shared, item), items)


class _Opaque:
    """Keeps Dask from walking through, and rebuilding, the dataclasses inside."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _hold(shared: _Opaque) -> _Opaque:
    return shared


def _on_worker(search: Callable[[Any, Any], Result], shared: _Opaque, item: _Opaque, wanted: str) -> Result:
    if version("kinewave") != wanted:
        raise KinewaveError(f"a Dask worker has Kinewave {version('kinewave')}, but this is {wanted}")
    threadpool_limits(1)  # Not restored: another task may be running in this process.
    return search(shared.value, item.value)


def _call(item: Item, task: Callable[[Item], Result]) -> Result:
    return task(item)


class _DaskWorkers(Workers):
    def __init__(self, threads: Executor, drivers: Executor, client: Any) -> None:
        super().__init__(threads, drivers)
        self._client = client

    def map(self, search: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]) -> Iterator[Result]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task, not scattered: the scheduler can then make it again if its worker dies.
            held = self._client.submit(_hold, _Opaque(shared), pure=False)
        wanted = version("kinewave")
        futures = [self._client.submit(_on_worker, search, held, _Opaque(item), wanted, pure=False) for item in items]
        return (self._result(future) for future in futures)

    def _submit(self, task: Callable[[Item], Result], item: Item) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(_on_worker, _call, _Opaque(item), _Opaque(task), version("kinewave"), pure=False)

    def _width(self) -> int:
        return int(sum(self._client.nthreads().values()))

    def _result(self, future: Any) -> Any:
        try:
            while True:
                try:
                    return future.result(timeout=2)
                except TimeoutError:
                    self._client.wait_for_workers(1, timeout=_NO_WORKER_TIMEOUT_S)
        except KinewaveError:
            raise
        except Exception as error:
            raise KinewaveError(f"the Dask cluster failed ({type(error).__name__}: {error})") from error


def cores() -> int:
    """Count the cores that this process may use."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(count, _MOST_THREADS)


@contextmanager
def open_workers(scheduler: str | None = None) -> Iterator[Workers]:
    """Yield local threads, or the cluster of the Dask scheduler at this address.

    BLAS is held to one thread, so that its sums, and with them the model, are the same on any number of cores.
    """
    abandoned = threading.Event()
    threads, drivers = (
        ThreadPoolExecutor(count, initializer=setattr, initargs=(_thread, "abandoned", abandoned))
        for count in (cores(), _DRIVERS if scheduler else 2)
    )
    try:
        with threadpool_limits(1):
            if scheduler is None:
                yield Workers(threads, drivers)
                return
            distributed = import_extra("distributed", "dask", "--scheduler")
            try:
                client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
            except (OSError, ValueError) as error:
                raise KinewaveError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
            with client:
                yield _DaskWorkers(threads, drivers, client)
    finally:
        abandoned.set()
        threads.shutdown(cancel_futures=True)
        drivers.shutdown(cancel_futures=True)
