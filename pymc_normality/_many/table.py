"""Read the data sets one by one, and collect their rows."""

import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from pymc_normality._core.errors import NormalityError, NormalityWarning
from pymc_normality._core.progress import Progress
from pymc_normality._many.job import Row, Task, failed_row
from pymc_normality._model.graphs.datasets import containers, read_dataset

DataSet: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame
DataSets: TypeAlias = Mapping[Hashable, DataSet] | Iterable[DataSet | tuple[Hashable, DataSet]]


def check_datasets(model: Any, datasets: DataSets) -> None:
    """Refuse a model that has no ``pm.Data``, and anything that is no collection of data sets."""
    containers(model)
    if not isinstance(datasets, Iterable) or isinstance(datasets, str | pd.DataFrame):
        raise TypeError("datasets must be a mapping or an iterable of data sets, or a groupby.")


class Table:
    """The result while it is filled in.

    Attributes
    ----------
    keys : list
        The key of each data set that has been read, by position.
    rows : dict
        The row of each data set that is finished, by position.
    stopped_by : BaseException or None
        What kept some data set from being fitted, if anything did.
    is_suspect : bool
        Whether a tape that had given rows then differed from the model.
    """

    def __init__(self, bar: Progress) -> None:
        self.keys: list[Hashable] = []
        self.rows: dict[int, Row] = {}
        self.stopped_by: BaseException | None = None
        self.is_suspect = False
        self._dropped = 0
        self._bar = bar

    def read(self, datasets: Any, model: Any) -> Iterator[Task]:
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
                self.add(position, failed_row(error))
            else:
                yield Task(position, arrays)

    def add(self, position: int, row: Row) -> None:
        self.rows[position] = row
        self._bar.advance()

    def add_dropped(self, tasks: Iterable[Task], error: BaseException) -> None:
        """Add the rows of data sets that the executor dropped with this error."""
        self.stopped_by = self.stopped_by or error
        for task in tasks:
            self._dropped += 1
            self.add(
                task.position,
                failed_row(NormalityError(f"Not fitted: the executor gave {error!r}.")),
            )

    def to_dataframe(self, columns: Sequence[Hashable], texts: Sequence[str]) -> pd.DataFrame:
        """Return the finished rows in order. All ``columns`` but the ``texts`` are floats."""
        positions = sorted(self.rows)
        index = pd.Index([self.keys[i] for i in positions])
        rows = [[self.rows[i].get(name, float("nan")) for name in columns] for i in positions]
        table = pd.DataFrame(rows, index, pd.Index(columns, tupleize_cols=False), dtype=object)
        table = table.astype({name: float for name in columns if name not in texts})
        table.attrs["complete"] = self.stopped_by is None
        return table

    def warn(self, function: str) -> None:
        """Warn if the table is incomplete or suspect. The public function must call this itself."""
        if self.stopped_by is not None:
            finished = len(self.rows) - self._dropped
            message = (
                f"{function} was stopped by {self.stopped_by!r}; the table has the {finished:,} "
                "data sets that were finished"
            )
            if self._dropped:
                message += f", and {self._dropped:,} that the executor dropped"
            warnings.warn(f"{message}.", stacklevel=3)
        if self.is_suspect:
            message = (
                f"Some rows of {function} may be wrong: the density that the data sets share "
                "differed from model.logp() on one of those that were checked, and others were "
                "finished by then. Fit them one by one, with pmn.diagnose or pmn.sample."
            )
            warnings.warn(message, NormalityWarning, stacklevel=3)
