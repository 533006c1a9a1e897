"""``diagnose_many``: diagnose one model on many data sets, here or on an executor.

A ``_Job`` holds all that the data sets share, and makes the row of one. A ``_Table`` reads the data
sets and collects their rows. ``_run_on_executor`` stands between the two if there are workers.
"""

import os
import threading
import uuid
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence, Sized
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import cloudpickle
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_normality._core.arguments import TOLERANCE, Names, Seed
from pymc_normality._core.compat import BUILDING, random_generator
from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.progress import Progress, progress
from pymc_normality._core.text import name_list
from pymc_normality._laplace.approximation import ApproximationOptions, approximate, effects_named
from pymc_normality._model.clients.resolving import resolve_model
from pymc_normality._model.discrete.posterior import posterior_for
from pymc_normality._model.graphs.datasets import containers, read_dataset, shared_values
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.output.selection import selected_names
from pymc_normality._tape.threads import blas_for
from pymc_normality._verdict.assessment import assess
from pymc_normality._verdict.diagnosis import ModelOrReport, assessment_of
from pymc_normality._verdict.results import worst_first
from pymc_normality._verdict.rule import Verdict, check_tolerance

if TYPE_CHECKING:
    from distributed import Client

_NUMERIC_COLUMNS = ("cdf_error", "coverage_error", "four_r_star", "khat")
_QUEUED = 4  # data sets in flight for each worker: enough to keep it busy, few enough to be lazy
_POLL_SECONDS = 0.2  # a cancelled future wakes nobody, so waiting needs a timeout

DataSet: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame
_Row = dict[str, Any]
_Task = tuple[int, dict[str, Array]]  # a data set's position, and its arrays by name


def diagnose_many(
    model: ModelOrReport | None,
    datasets: Mapping[Hashable, DataSet] | Iterable[DataSet | tuple[Hashable, DataSet]],
    *,
    executor: "Executor | Client | None" = None,
    var_names: str | Sequence[str] | None = None,
    marginalize: Names = None,
    jacobian: bool = True,
    scale: str = "unconstrained",
    tolerance: float = TOLERANCE,
    backend: str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Diagnose one model on many data sets, building its graphs once for each worker.

    Parameters
    ----------
    model : Model, Report or None
        Its data must be in ``pm.Data``. It is not changed.
    datasets : mapping or iterable
        Each data set maps ``pm.Data`` names to values, as for ``pm.set_data``, or is a DataFrame
        with such columns. Lengths may differ, and names left out keep the model's values. An
        iterable may also yield ``(key, data set)`` pairs, as ``groupby`` does. They are read
        only as they are needed.
    executor : concurrent.futures.Executor or distributed.Client, optional
        By default the work is done in this process. The results are the same either way.
    var_names, marginalize, jacobian, scale, tolerance, backend, random_seed, progressbar
        As in ``diagnose``.

    Returns
    -------
    DataFrame
        A row for each data set, in order, indexed by its key or position: ``verdict``,
        ``advice``, the ``worst`` scalar, ``cdf_error``, ``coverage_error``, ``four_r_star``,
        ``khat`` and ``reason``; with ``marginalize`` also ``integration_error``. A data set that
        fails is ``inconclusive``, and ``error`` says why.
        After an interrupt, or if the iterable breaks, work is cancelled or a worker dies, the
        rows so far are returned with a warning, and ``attrs["complete"]`` is False.

    Examples
    --------
    >>> import pymc as pm, pymc_normality as pmn
    >>> with pm.Model() as model:
    ...     y = pm.Poisson("y", pm.Gamma("rate", 1, 0.1), observed=pm.Data("counts", [1, 2]))
    >>> shops = {"busy": {"counts": [30, 41, 35]}, "quiet": {"counts": [0, 0]}}
    >>> pmn.diagnose_many(model, shops, random_seed=1)["verdict"].to_dict()
    {'busy': 'adequate', 'quiet': 'inadequate'}
    """
    if not (marginalize is None or isinstance(marginalize, str)):
        marginalize = name_list(marginalize, "marginalize")
    requested = ApproximationOptions(marginalize, jacobian, scale)
    check_tolerance(tolerance)
    if not (executor is None or isinstance(executor, Executor) or _is_dask_client(executor)):
        raise TypeError("executor must be a concurrent.futures.Executor or a Dask Client.")
    graphs, data = _graphs_and_data(model, backend)
    containers(graphs.model)  # refuses a model that has no pm.Data
    if not isinstance(datasets, Iterable) or isinstance(datasets, str | pd.DataFrame):
        raise TypeError("datasets must be a mapping or an iterable of data sets, or a groupby.")
    names = selected_names(graphs, var_names)
    entropy = int(random_generator(random_seed).integers(2**63))
    if marginalize is not None:
        effects_named(posterior_for(graphs, data), marginalize)  # refuses a name that it cannot use
    job = _Job(graphs, data, names, requested, tolerance, entropy)

    stopped_by: BaseException | None = None
    total = len(datasets) if isinstance(datasets, Sized) else None
    with progress("Diagnosing data sets", total, progressbar) as bar:
        table = _Table(bar)
        tasks = table.read(datasets, graphs.model)
        try:
            if executor is None:
                for position, arrays in tasks:
                    table.add(position, job.row(position, arrays))
            else:
                _run_on_executor(executor, job, tasks, table)
        except (KeyboardInterrupt, Exception) as error:
            if not table.rows and isinstance(error, Exception):
                raise
            stopped_by = error
    if stopped_by is None and table.executor_errors:
        stopped_by = table.executor_errors[0]

    result = table.to_dataframe(nested=marginalize is not None)
    result.attrs["complete"] = stopped_by is None
    if stopped_by is not None:
        warnings.warn(table.stop_message(stopped_by), stacklevel=2)
    return result


def _graphs_and_data(
    model: ModelOrReport | None, backend: str
) -> tuple[ModelGraphs, dict[Any, Any]]:
    """Return the model's graphs, and a report's data as they were; for a model, no data."""
    if assessment := assessment_of(model):
        earlier = assessment.approximation.fit.posterior
        return ModelGraphs(earlier.model, backend, earlier.graphs.client), earlier.data
    pymc_model, client = resolve_model(model)
    return ModelGraphs(pymc_model, backend, client), {}


@dataclass(frozen=True)
class _Job:
    """All that the diagnoses share, which is sent to each worker.

    Attributes
    ----------
    data : dict
        The values of shared variables that apply unless a data set replaces them.
    names : list of str
        The variables to judge.
    entropy : int
        With a data set's position it gives the seed, so it does not matter which worker takes it.
    """

    graphs: ModelGraphs
    data: dict[Any, Any]
    names: list[str]
    requested: ApproximationOptions
    tolerance: float
    entropy: int

    def row(self, position: int, arrays: dict[str, Array]) -> _Row:
        """Diagnose one data set, and return its row. An error becomes a row too."""
        rng = np.random.default_rng([self.entropy, position])
        try:
            posterior = posterior_for(
                self.graphs, self.data | shared_values(self.graphs.model, arrays)
            )
            with blas_for(posterior.density()):
                approximation = approximate(posterior, self.requested, rng)
                assessment = assess(approximation, self.names, self.tolerance, rng, worst_only=True)
        except Exception as error:
            return _failed_row(error)
        results = assessment.results
        has_errors = results._marginals is not None
        return {
            "verdict": str(results.verdict),
            "advice": str(results.advice),
            "worst": results._layout.labels[worst_first(results)[0]] if has_errors else None,
            "cdf_error": results.cdf_error,
            "coverage_error": results.coverage_error,
            "four_r_star": results.third_order.four_r_star if results.third_order else np.nan,
            "khat": results.khat,
            "integration_error": results.integration_error,
            "reason": " ".join(results.reasons),
        }


def _failed_row(error: BaseException) -> _Row:
    """Return the row of a data set that could not be diagnosed, which is inconclusive."""
    is_ours = isinstance(error, NormalityError)
    message = str(error) if is_ours else f"{type(error).__name__}: {error}"
    return {"verdict": str(Verdict.INCONCLUSIVE), "error": message}


class _Table:
    """The result while it is filled in.

    Attributes
    ----------
    keys : list
        The key of each data set that has been read, by position.
    rows : dict
        The row of each data set that is finished, by position.
    executor_errors : list of exceptions
        One for each data set that the executor dropped.
    """

    def __init__(self, bar: Progress) -> None:
        self.keys: list[Hashable] = []
        self.rows: dict[int, _Row] = {}
        self.executor_errors: list[BaseException] = []
        self._bar = bar

    def read(self, datasets: Any, model: Any) -> Iterator[_Task]:
        """Yield the data sets one by one. One that cannot be read gets its row at once."""
        is_mapping = isinstance(datasets, Mapping)
        for position, item in enumerate(datasets):
            if is_mapping:
                key = item
            elif isinstance(item, tuple) and len(item) == 2:
                key, dataset = item
            else:
                key = position
                dataset = item
            self.keys.append(key)
            try:  # a mapping may read a file for each key, and fail on one
                arrays = read_dataset(model, datasets[key] if is_mapping else dataset)
            except Exception as error:
                self.add(position, _failed_row(error))
            else:
                yield position, arrays

    def add(self, position: int, row: _Row) -> None:
        self.rows[position] = row
        self._bar.advance()

    def add_dropped(self, position: int, error: BaseException) -> None:
        """Add the row of a data set that the executor dropped with this error."""
        self.executor_errors.append(error)
        dropped = NormalityError(f"Not diagnosed: the executor gave {error!r}.")
        self.add(position, _failed_row(dropped))

    def to_dataframe(self, nested: bool) -> pd.DataFrame:
        """Return the finished rows in order. A ``nested`` normal also has ``integration_error``."""
        numeric = list(_NUMERIC_COLUMNS)
        if nested:
            numeric.append("integration_error")
        columns = ["verdict", "advice", "worst", *numeric, "reason", "error"]
        positions = sorted(self.rows)
        index = pd.Index([self.keys[i] for i in positions])
        table = pd.DataFrame([self.rows[i] for i in positions], index, columns)
        return table.astype({name: float if name in numeric else object for name in columns})

    def stop_message(self, stopped_by: BaseException) -> str:
        """Return the warning for a table that is incomplete."""
        dropped = len(self.executor_errors)
        message = (
            f"diagnose_many was stopped by {stopped_by!r}; the table has the "
            f"{len(self.rows) - dropped:,} data sets that were finished"
        )
        if dropped:
            message += f", and {dropped:,} that the executor dropped"
        return f"{message}."


def _is_dask_client(executor: Any) -> bool:
    return hasattr(executor, "get_executor")


def _run_on_executor(executor: Any, job: _Job, tasks: Iterator[_Task], table: _Table) -> None:
    """Fill the table from an executor, and read a data set only when a worker will soon be free.

    After an error it waits for the data sets in flight. After an interrupt it cancels them.
    """
    job_id = uuid.uuid4().hex
    pickled_job = cloudpickle.dumps(job)
    if _is_dask_client(executor):
        workers = max(sum(executor.nthreads().values()), 1)
        pickled_job = executor.submit(bytes, pickled_job, pure=False)  # its workers share one copy
        executor = executor.get_executor(pure=False)
    else:
        workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1

    running: dict[Future[_Row], int] = {}
    try:
        try:
            for position, arrays in tasks:
                try:
                    future = executor.submit(_row_on_worker, job_id, pickled_job, position, arrays)
                except Exception as error:
                    table.add_dropped(position, error)
                    raise
                running[future] = position
                _collect(running, table, max_running=_QUEUED * workers - 1)
        except Exception:
            _collect(running, table, max_running=0)
            raise
        _collect(running, table, max_running=0)
    except KeyboardInterrupt:
        for future, position in running.items():
            if future.done() and not future.cancelled() and not future.exception():
                table.add(position, future.result())
            future.cancel()
        raise


def _collect(running: dict[Future[_Row], int], table: _Table, max_running: int) -> None:
    """Move finished futures from ``running`` to the table, and wait until few enough are left."""
    while True:
        finished = [future for future in running if future.done()]
        if not finished:
            if len(running) <= max_running:
                return
            wait(running, timeout=_POLL_SECONDS, return_when=FIRST_COMPLETED)
        for future in finished:
            position = running.pop(future)
            error = CancelledError() if future.cancelled() else future.exception()
            if isinstance(error, KeyboardInterrupt):
                raise error
            if error is None:
                table.add(position, future.result())
            else:  # a data set's faults are caught in the worker, so this is the executor's
                table.add_dropped(position, error)


_worker = threading.local()


def _row_on_worker(
    job_id: str, pickled_job: bytes, position: int, arrays: dict[str, Array]
) -> _Row:
    """Return a data set's row. Each thread unpickles a job once, and keeps it until the next."""
    if getattr(_worker, "job_id", None) != job_id:
        with BUILDING:
            _worker.job = cloudpickle.loads(pickled_job)
            _worker.job_id = job_id
    return _worker.job.row(position, arrays)
