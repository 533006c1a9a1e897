"""The record of a run, and the file that keeps the finished ones."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

from benchmarks import truth
from benchmarks._chains import Mixing


@dataclass(frozen=True)
class Run:
    """One contender's run on one model. A figure that does not apply or is not known is NaN.

    Attributes
    ----------
    setting : str
        The cores, the versions and the commit.
    outcome : {"finished", "refused", "stopped", "failed"}
        A refusal is a ``NormalityError``, and a failure any other error. A run that is stopped
        has the limit as its ``seconds``.
    seconds, processor_seconds : float
        The time of the work by the clock, and summed over all threads and child processes.
    preparation_seconds : float
        The processor's time for the contender's preparation.
    route : str
        How ``pmn.sample`` made its draws.
    warned : bool
        Whether there was a ``NormalityWarning``.
    mixing : Mixing, optional
        That of the continuous free variables, if there are several chains.
    cdf_error, mean_error : float
        How far the draws are from the truth, by the functions of these names in ``truth``.
    """

    model: str
    contender: str
    seed: int
    setting: str
    outcome: Literal["finished", "refused", "stopped", "failed"]
    seconds: float = math.nan
    processor_seconds: float = math.nan
    preparation_seconds: float = math.nan
    route: str = ""
    warned: bool = False
    mixing: Mixing | None = None
    cdf_error: float = math.nan
    mean_error: float = math.nan

    @property
    def has_converged(self) -> bool:
        """Whether there are chains, and they pass the usual checks."""
        return self.mixing is not None and self.mixing.has_converged

    @property
    def is_wrong(self) -> bool:
        """Whether the truth is known, and the draws are further from it than noise explains."""
        return self.cdf_error > truth.RIGHT or self.mean_error > 1

    def to_json(self) -> str:
        """Return the record as one line."""
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, line: str) -> "Run":
        """Read a line that ``to_json`` made."""
        fields = json.loads(line)
        mixing = fields.pop("mixing")
        return cls(**fields, mixing=mixing and Mixing(**mixing))


class Results:
    """The latest run of each contender on each model at one seed.

    With a path, it starts from the runs in that file, and appends each new one as a line.
    """

    def __init__(self, path: Path | None, seed: int) -> None:
        self._path = path
        lines = path.read_text().splitlines() if path and path.exists() else []
        runs = map(Run.from_json, lines)
        self._runs = {(run.model, run.contender): run for run in runs if run.seed == seed}

    def get(self, model: str, contender: str) -> Run | None:
        """Return a run, or None if it has not been made."""
        return self._runs.get((model, contender))

    def add(self, run: Run) -> None:
        """Keep a run, in place of any earlier one of its contender on its model."""
        self._runs[run.model, run.contender] = run
        if self._path:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a") as file:
                print(run.to_json(), file=file)
