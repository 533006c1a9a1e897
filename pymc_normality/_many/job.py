"""``Job``: what the data sets of one call share, and the two ways from a data set to its row."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from pymc_normality._core.arguments import Seed
from pymc_normality._core.compat import cached_without_lock, random_generator
from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.progress import bar_hidden
from pymc_normality._many.screen import Screen
from pymc_normality._many.screening import screen_batch
from pymc_normality._model.clients.resolving import resolve_model
from pymc_normality._model.graphs.datasets import shared_values
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.graphs.tensors import is_discrete
from pymc_normality._model.stack import Member
from pymc_normality._model.stacker import Stacker
from pymc_normality._tape.threads import blas_for
from pymc_normality._verdict.diagnosis import ModelOrReport, assessment_of
from pymc_normality._verdict.rule import Verdict

CHECK_PERIOD = 100  # one in so many data sets is held to ``model.logp()``, whatever its shape

Row: TypeAlias = dict[Any, Any]  # by column, which the user's summary may name in any way


@dataclass(frozen=True, eq=False)
class Task:
    """One data set.

    Attributes
    ----------
    position : int
        Its place among all. That gives its seed, so it does not matter which worker takes it.
    arrays : dict
        By the name of their ``pm.Data``.
    truth : dict
        The values of the variables from which it was simulated, if it was.
    """

    position: int
    arrays: dict[str, Array]
    truth: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Source:
    """A model's graphs, the data that apply unless a data set replaces them, and a seed."""

    graphs: ModelGraphs
    data: dict[Any, Any]
    entropy: int

    @classmethod
    def of(cls, model: ModelOrReport | None, seed: Seed, backend: str = "auto") -> "Source":
        """Read a model, or a report, whose data are taken as they were when it was made."""
        entropy = int(random_generator(seed).integers(2**63))
        if assessment := assessment_of(model):
            earlier = assessment.approximation.fit.posterior
            graphs = ModelGraphs(earlier.model, backend, earlier.graphs.client)
            return cls(graphs, earlier.data, entropy)
        pymc_model, client = resolve_model(model)
        return cls(ModelGraphs(pymc_model, backend, client), {}, entropy)


def error_text(error: BaseException) -> str:
    """Return an error's message, after its type unless it is one of ours."""
    return str(error) if isinstance(error, NormalityError) else f"{type(error).__name__}: {error}"


def failed_row(error: BaseException) -> Row:
    """Return the row of a data set that could not be fitted, which is inconclusive."""
    return {"verdict": str(Verdict.INCONCLUSIVE), "error": error_text(error)}


@dataclass(eq=False)
class Job(ABC):
    """What is to be done with each data set. It is sent to each worker before its first use."""

    source: Source

    @abstractmethod
    def _row_of_screen(self, task: Task, screen: Screen) -> Row:
        """Return the row of a data set that its batch has screened, or raise ``UnsettledError``."""

    @abstractmethod
    def _row_of_fit(self, task: Task, data: dict[Any, Any], rng: np.random.Generator) -> Row:
        """Fit a data set alone, with these values of the shared variables, and return its row."""

    @property
    def first_draws(self) -> int:
        """The fewest weighted draws with which a screen is to begin, for the sake of its row."""
        return 0

    @property
    def suits_batches(self) -> bool:
        """Whether any data set may be settled in a batch."""
        graphs = self.source.graphs
        return graphs.backend != "compiled" and not any(map(is_discrete, graphs.free))

    @cached_without_lock
    def _stacker(self) -> Stacker:
        return Stacker(self.source.graphs, self.source.data, self.source.entropy)

    @property
    def has_misled(self) -> bool:
        """Whether a shared tape has differed from the model, after it had given rows."""
        return "_stacker" in vars(self) and self._stacker.has_misled

    def _rng(self, task: Task) -> np.random.Generator:
        return np.random.default_rng([self.source.entropy, task.position])

    def _members(self, tasks: Iterable[Task]) -> dict[Task, Member]:
        members = {}
        for task in tasks if self.suits_batches else ():
            with suppress(Exception):
                values = shared_values(self.source.graphs.model, task.arrays)
                if member := self._stacker.member(values):
                    members[task] = member
        return members

    def _screens(self, members: dict[Task, Member]) -> dict[Task, Screen]:
        """Return the screens of those members that are settled, if their tapes match the model."""
        rngs = [self._rng(task) for task in members]
        found = screen_batch(list(members.values()), rngs, self.first_draws)
        screens = {task: x for task, x in zip(members, found, strict=True) if x}
        for task, screen in screens.items():
            is_sampled = task.position % CHECK_PERIOD == CHECK_PERIOD - 1
            self._stacker.check(screen.member, screen.run.sampler.bulk, always=is_sampled)
        return screens if self._stacker.accept_batch() else {}

    def batch_rows(self, tasks: Sequence[Task]) -> Iterator[tuple[Task, Row | None]]:
        """Yield each data set with its row, or with None if it must be fitted alone.

        That includes one on which any step breaks, since its fit alone says better what is wrong.
        """
        screens: dict[Task, Screen] = {}
        if members := self._members(tasks):
            first = next(iter(members.values()))
            with suppress(Exception), blas_for(first.density), np.errstate(all="ignore"):
                screens = self._screens(members)
        for task in tasks:
            row = None
            if screen := screens.pop(task, None):
                with suppress(Exception), blas_for(screen.member.density):
                    row = self._row_of_screen(task, screen)
            yield task, row

    def row_alone(self, task: Task) -> Row:
        """Fit one data set in the ordinary way, and return its row. An error becomes a row too."""
        try:
            values = shared_values(self.source.graphs.model, task.arrays)
            with bar_hidden():
                return self._row_of_fit(task, self.source.data | values, self._rng(task))
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in nutpie is no Exception
            return failed_row(error)
