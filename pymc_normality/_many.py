"""One model, many data sets."""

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
from pymc_normality._model.graphs.datasets import containers, read_dataset, shared_values
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.output.selection import selected_names
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.threads import blas_for
from pymc_normality._verdict.assessment import assess
from pymc_normality._verdict.diagnosis import ModelOrReport, assessment_of
from pymc_normality._verdict.results import worst_first
from pymc_normality._verdict.rule import Verdict, check_tolerance

if TYPE_CHECKING:
    from distributed import Client

_NUMBERS = ("cdf_error", "coverage_error", "four_r_star", "khat")
_QUEUED = 4  # data sets in flight for each worker: enough to keep it busy, few enough to be lazy

DataSet: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame
_Row = dict[str, Any]
_Task = tuple[int, dict[str, Array]]


@dataclass(frozen=True)
class _Job:
    """Everything but the data."""

    graphs: ModelGraphs
    data: dict[Any, Any]
    names: list[str]
    requested: ApproximationOptions
    tolerance: float
    entropy: int

    def row(self, position: int, arrays: dict[str, Array]) -> _Row:
        # The seed follows the data set, so it does not matter which worker takes it.
        rng = np.random.default_rng([self.entropy, position])
        try:
            posterior = Posterior(self.graphs, self.data | shared_values(self.graphs.model, arrays))
            with blas_for(posterior.density()):
                approximation = approximate(posterior, self.requested, rng)
                results = assess(approximation, self.names, self.tolerance, rng, brief=True).results
        except Exception as error:
            return _failed(error)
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


def _failed(error: BaseException) -> _Row:
    message = (
        str(error) if isinstance(error, NormalityError) else f"{type(error).__name__}: {error}"
    )
    return {"verdict": str(Verdict.INCONCLUSIVE), "error": message}


_worker = threading.local()


def _remote_row(token: str, job: bytes, position: int, arrays: dict[str, Array]) -> _Row:
    """Each worker thread unpacks a job once, and keeps its graphs until another job comes."""
    if getattr(_worker, "token", None) != token:
        with BUILDING:
            _worker.job, _worker.token = cloudpickle.loads(job), token
    return _worker.job.row(position, arrays)


class _Table:
    """The keys of the data sets that have been read, and the rows of those that are finished."""

    def __init__(self, bar: Progress) -> None:
        self.keys: list[Hashable] = []
        self.rows: dict[int, _Row] = {}
        self.lost: list[BaseException] = []
        self._bar = bar

    def lose(self, position: int, error: BaseException) -> None:
        """The executor dropped this data set."""
        self.lost.append(error)
        self.add(position, _failed(NormalityError(f"Not diagnosed: the executor gave {error!r}.")))

    def add(self, position: int, row: _Row) -> None:
        self.rows[position] = row
        self._bar.advance()

    def tasks(self, datasets: Any, model: Any) -> Iterator[_Task]:
        """Read the data sets one by one. One that cannot be read gets its row at once."""
        is_mapping = isinstance(datasets, Mapping)
        for position, item in enumerate(datasets):
            if is_mapping:
                key, dataset = item, None
            else:
                key, dataset = (
                    item if isinstance(item, tuple) and len(item) == 2 else (position, item)
                )
            self.keys.append(key)
            try:  # a mapping may read a file for each key, and fail on one
                arrays = read_dataset(model, datasets[key] if is_mapping else dataset)
            except Exception as error:
                self.add(position, _failed(error))
            else:
                yield position, arrays

    def frame(self, nested: bool) -> pd.DataFrame:
        numbers = _NUMBERS + ("integration_error",) * nested
        columns = ["verdict", "advice", "worst", *numbers, "reason", "error"]
        order = sorted(self.rows)
        index = pd.Index([self.keys[i] for i in order])
        frame = pd.DataFrame([self.rows[i] for i in order], index, columns)
        return frame.astype({name: float if name in numbers else object for name in columns})


def _run_on(executor: Any, job: _Job, tasks: Iterator[_Task], table: _Table) -> None:
    token, packed = uuid.uuid4().hex, cloudpickle.dumps(job)
    workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
    if hasattr(executor, "get_executor"):  # a Dask client, whose workers can share one copy
        workers = max(sum(executor.nthreads().values()), 1)
        packed = executor.submit(bytes, packed, pure=False)
        executor = executor.get_executor(pure=False)
    running: dict[Future[_Row], int] = {}

    def collect(leave: int) -> None:
        while (finished := [f for f in running if f.done()]) or len(running) > leave:
            if not finished:  # with a timeout, since a cancelled future wakes nobody
                wait(running, timeout=0.2, return_when=FIRST_COMPLETED)
            for future in finished:
                position = running.pop(future)
                error = CancelledError() if future.cancelled() else future.exception()
                if isinstance(error, KeyboardInterrupt):
                    raise error
                if error is None:
                    table.add(position, future.result())
                else:  # a data set's own faults are caught in the worker, so this is the executor's
                    table.lose(position, error)

    try:
        try:
            for task in tasks:
                try:
                    running[executor.submit(_remote_row, token, packed, *task)] = task[0]
                except Exception as error:
                    table.lose(task[0], error)
                    raise
                collect(leave=_QUEUED * workers - 1)
        except Exception:
            collect(leave=0)
            raise
        collect(leave=0)
    except KeyboardInterrupt:
        for future, position in running.items():
            if future.done() and not future.cancelled() and not future.exception():
                table.add(position, future.result())
            future.cancel()
        raise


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
    if not (
        executor is None or isinstance(executor, Executor) or hasattr(executor, "get_executor")
    ):
        raise TypeError("executor must be a concurrent.futures.Executor or a Dask Client.")
    lent = assessment_of(model)
    earlier = lent.approximation.fit.posterior if lent else None
    inner, client = (earlier.model, earlier.graphs.client) if earlier else resolve_model(model)
    graphs = ModelGraphs(inner, backend, client)
    containers(graphs.model)  # a model with none is refused at once
    if not isinstance(datasets, Iterable) or isinstance(datasets, str | pd.DataFrame):
        raise TypeError("datasets must be a mapping or an iterable of data sets, or a groupby.")
    data = earlier.data if earlier else {}
    names, entropy = (
        selected_names(graphs, var_names),
        random_generator(random_seed).integers(2**63),
    )
    if marginalize is not None:
        effects_named(Posterior(graphs, data), marginalize)
    job = _Job(graphs, data, names, requested, tolerance, int(entropy))

    stopped: BaseException | None = None
    total = len(datasets) if isinstance(datasets, Sized) else None
    with progress("Diagnosing data sets", total, progressbar) as bar:
        table = _Table(bar)
        try:
            if executor is None:
                for task in table.tasks(datasets, graphs.model):
                    table.add(task[0], job.row(*task))
            else:
                _run_on(executor, job, table.tasks(datasets, graphs.model), table)
        except (KeyboardInterrupt, Exception) as error:
            if not table.rows and isinstance(error, Exception):
                raise
            stopped = error
    frame, stopped = table.frame(marginalize is not None), stopped or next(iter(table.lost), None)
    frame.attrs["complete"] = stopped is None
    if stopped is not None:
        warnings.warn(
            f"diagnose_many was stopped by {stopped!r}; the table has the "
            f"{len(frame) - len(table.lost):,} data sets that were finished"
            + f", and {len(table.lost):,} that the executor dropped" * bool(table.lost)
            + ".",
            stacklevel=2,
        )
    return frame
