"""Running batches on local cores or on a Dask cluster, with results in the order of the batches."""

import itertools
import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import require

Result = TypeVar("Result")
_shared_in_process: Any = None


def core_count() -> int:
    """The cores that this process may use, which in a container can be fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Cores:
    """Where the user wants batches run: on local `workers`, one a core if it is None, or on a Dask `cluster`."""

    workers: int | None = None
    cluster: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.cluster:
            raise InputError("--workers counts local processes, and a --cluster has its own; give one of the two")
        if self.workers is not None and self.workers < 1:
            raise InputError(f"--workers must be at least 1, not {self.workers}")

    def processes(self, shared: Any, *, is_small: bool = False) -> "Workers":
        """A job that `is_small` ends before processes have started, so it gets none that nobody asked for."""
        count = self.workers or (1 if is_small else None)
        return Workers(shared, processes=True, count=count, cluster=self.cluster)

    def results_of(self, jobs: Sequence[Callable[[], Any]], *, is_small: bool = False) -> Iterator[Any]:
        """In the jobs' order. What they have in common travels to each worker once."""
        with self.processes(jobs, is_small=is_small) as pool:
            # All at once, or a worker would stand idle behind a long job.
            yield from pool.map(_run_job, range(len(jobs)), ahead=len(jobs))


class Workers:
    """Calls `function(shared, batch)`. `shared` travels to each worker once.

    Threads suit functions that release the interpreter's lock; others need `processes`.
    """

    def __init__(self, shared: Any, *, processes: bool, count: int | None = None, cluster: str | None = None) -> None:
        self._shared, self.count = shared, count or core_count()
        self._client: Any = None
        self._pool: Executor | None = None
        if cluster:
            self._connect(cluster)
        elif processes and self.count > 1:
            # Forking after TensorFlow or DDS has started can deadlock, and spawning would run the user's script again.
            self._pool = require("loky").ProcessPoolExecutor(
                self.count, initializer=_adopt, initargs=(shared,), env={"OPENBLAS_NUM_THREADS": "1"}
            )
        else:
            self._pool = ThreadPoolExecutor(self.count)

    def _connect(self, address: str) -> None:
        """To a Dask scheduler, which must have a worker within a minute."""
        distributed = require("distributed")
        try:
            self._client = distributed.Client(address, timeout=10, set_as_default=False)
            self._client.wait_for_workers(1, timeout=60)
        except (OSError, ValueError) as error:
            raise InputError(f"--cluster {address}: no Dask scheduler with a worker answers there ({error})") from None
        self.count = sum(self._client.nthreads().values())
        # A task, unlike scattered data, is computed again when the worker that held it dies.
        self._shared = self._client.submit(_Box(self._shared).open, pure=False)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown()
        else:
            self._client.close()

    def map(
        self, function: Callable[[Any, Any], Result], batches: Iterable[Any], *, ahead: int = 0
    ) -> Iterator[Result]:
        """Batches are taken only a little `ahead` of the results, by default two a worker, so memory stays flat."""
        futures = (self._submit(function, batch) for batch in batches)
        running = deque(itertools.islice(futures, ahead or 2 * self.count))
        try:
            while running:
                yield running.popleft().result()
                running.extend(itertools.islice(futures, 1))
        finally:
            for future in running:
                future.cancel()

    def _submit(self, function: Callable[[Any, Any], Any], batch: Any) -> Any:
        if self._pool is None:
            return self._client.submit(function, self._shared, batch, pure=False)
        if isinstance(self._pool, ThreadPoolExecutor):
            return self._pool.submit(function, self._shared, batch)
        return self._pool.submit(_call_with_shared, function, batch)


class _Box:
    """Keeps Dask from looking inside the shared value for tasks."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def open(self) -> Any:
        return self._value


def _run_job(jobs: Sequence[Callable[[], Result]], number: int) -> Result:
    return jobs[number]()


def _adopt(shared: Any) -> None:
    """Runs once in each worker process, as it starts."""
    global _shared_in_process
    _shared_in_process = shared
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle


def _call_with_shared(function: Callable[[Any, Any], Any], batch: Any) -> Any:
    return function(_shared_in_process, batch)
