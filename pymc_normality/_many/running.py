"""Run a job on its data sets in batches, in this process or on an executor.

The batches follow from the data sets alone, so the results do not depend on who runs them.
"""

import os
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from typing import TYPE_CHECKING, Any, TypeAlias

import cloudpickle

from pymc_normality._core.compat import BUILDING
from pymc_normality._core.progress import progress
from pymc_normality._many.job import Job, Row, Task
from pymc_normality._many.table import Table

if TYPE_CHECKING:
    from distributed import Client

# Batches double in length from the first, so that a few data sets are shared among the workers too.
FIRST_BATCH = 2
MAX_BATCH = 64  # at which the Python calls of a batch are a small part of its time
MAX_BATCH_ELEMENTS = 2**20  # of its data, to bound the memory
QUEUED = (
    4  # pieces of work in flight for each worker: enough to keep it busy, few enough to be lazy
)
POLL_SECONDS = 0.2  # a cancelled future wakes nobody, so waiting needs a timeout

AnyExecutor: TypeAlias = "Executor | Client | None"
# A row or None for each data set, and whether a shared tape has misled the worker.
_Outcome: TypeAlias = tuple[list[Row | None], bool]


def _is_dask_client(executor: Any) -> bool:
    return hasattr(executor, "get_executor")


def check_executor(executor: Any) -> None:
    """Raise an error unless this is None, an executor or a Dask client."""
    if not (executor is None or isinstance(executor, Executor) or _is_dask_client(executor)):
        raise TypeError("executor must be a concurrent.futures.Executor or a Dask Client.")


def _batches(tasks: Iterator[Task], job: Job, table: Table) -> Iterator[list[Task]]:
    """Yield the data sets in batches. If reading stops short, those so far are yielded too."""
    longest = MAX_BATCH if job.suits_batches else 1
    length = min(FIRST_BATCH, longest)
    batch: list[Task] = []
    elements = 0
    while True:
        try:
            batch.append(next(tasks))
        except StopIteration:
            break
        except (KeyboardInterrupt, Exception) as error:
            table.stopped_by = error
            break
        elements += sum(x.size for x in batch[-1].arrays.values())
        if len(batch) == length or elements > MAX_BATCH_ELEMENTS:
            yield batch
            length = min(2 * length, longest)
            batch = []
            elements = 0
    if batch:
        yield batch


def run(
    job: Job,
    read: Callable[[Table], Iterator[Task]],
    executor: Any,
    title: str,
    total: int | None,
    progressbar: bool,
) -> Table:
    """Return the table of a job's rows, which is incomplete if the work was stopped.

    ``read`` gives the data sets, and enters their keys in the table. An error that leaves no row at
    all is raised.
    """
    with progress(title, total, progressbar) as bar:
        table = Table(bar)
        batches = _batches(read(table), job, table)
        try:
            if executor is None:
                _run_here(job, batches, table)
            else:
                _Dispatcher(executor, job, table).run(batches)
        except (KeyboardInterrupt, Exception) as error:
            table.stopped_by = error
    if not table.rows and isinstance(table.stopped_by, Exception):
        raise table.stopped_by
    return table


def _run_here(job: Job, batches: Iterator[list[Task]], table: Table) -> None:
    for batch in batches:
        for task, row in job.batch_rows(batch):
            table.add(task.position, row or job.row_alone(task))
        table.is_suspect = job.has_misled


class _Dispatcher:
    """Keeps an executor busy, and reads a batch only when a worker will soon be free.

    A data set that its batch has not settled is sent again by itself, as its fit may take long.
    """

    def __init__(self, executor: Any, job: Job, table: Table) -> None:
        self._table = table
        self._job_id = uuid.uuid4().hex
        self._pickled_job = cloudpickle.dumps(job)
        if _is_dask_client(executor):
            workers = max(sum(executor.nthreads().values()), 1)
            # Its workers share one copy.
            self._pickled_job = executor.submit(bytes, self._pickled_job, pure=False)
            executor = executor.get_executor(pure=False)
        else:
            workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
        self._executor = executor
        self._capacity = QUEUED * workers
        self._alone = not job.suits_batches
        self._running: dict[Future[_Outcome], Sequence[Task]] = {}
        self._unsettled: deque[Task] = deque()

    def run(self, batches: Iterator[list[Task]]) -> None:
        """Fill the table. The work in flight is awaited after an error, but not an interrupt."""
        try:
            try:
                for batch in batches:
                    self._submit(batch, self._alone)
                    self._wait(most=self._capacity - 1)
                self._wait(most=0)
            except Exception as error:
                while self._running:
                    self._collect()
                self._table.add_dropped(self._unsettled, error)
                raise
        except KeyboardInterrupt:
            for future, tasks in self._running.items():
                if future.done() and not future.cancelled() and not future.exception():
                    self._enter(tasks, future.result())
                future.cancel()
            raise

    def _submit(self, tasks: Sequence[Task], alone: bool) -> None:
        try:
            future = self._executor.submit(
                _on_worker, self._job_id, self._pickled_job, tasks, alone
            )
        except Exception as error:
            self._table.add_dropped(tasks, error)
            raise
        self._running[future] = tasks

    def _wait(self, most: int) -> None:
        """Return once no data set waits to be sent again, and at most so many futures are left."""
        while self._unsettled or len(self._running) > most:
            if self._unsettled and len(self._running) < self._capacity:
                self._submit([self._unsettled.popleft()], alone=True)
            else:
                self._collect()

    def _collect(self) -> None:
        """Wait a little for futures to finish, and move those that have to the table."""
        wait(self._running, timeout=POLL_SECONDS, return_when=FIRST_COMPLETED)
        for future in [x for x in self._running if x.done()]:
            tasks = self._running.pop(future)
            error = CancelledError() if future.cancelled() else future.exception()
            if isinstance(error, KeyboardInterrupt):
                raise error
            if error is None:
                self._enter(tasks, future.result())
            else:  # a data set's faults are caught in the worker, so this is the executor's
                self._table.add_dropped(tasks, error)

    def _enter(self, tasks: Sequence[Task], outcome: _Outcome) -> None:
        rows, has_misled = outcome
        self._table.is_suspect |= has_misled
        for task, row in zip(tasks, rows, strict=True):
            if row is None:
                self._unsettled.append(task)
            else:
                self._table.add(task.position, row)


_worker = threading.local()


def _on_worker(job_id: str, pickled_job: bytes, tasks: Sequence[Task], alone: bool) -> _Outcome:
    """Fit data sets. Each thread unpickles a job once, and keeps it until the next."""
    if getattr(_worker, "job_id", None) != job_id:
        with BUILDING:
            _worker.job = cloudpickle.loads(pickled_job)
            _worker.job_id = job_id
    job = _worker.job
    if alone:
        return list(map(job.row_alone, tasks)), False
    return [row for _, row in job.batch_rows(tasks)], job.has_misled
