"""Hold each proposal to the heavy draws of those before it.

Weights cannot show mass that their proposal never reaches, and of many refits one will look good
by luck. But the other runs' draws give an unbiased estimate of the mass where this run would have
had a heavier draw than any that it made.
"""

from typing import cast

import numpy as np
from scipy.special import logsumexp

from pymc_normality._core.density import Array
from pymc_normality._sampling.importance import WeightedDraws
from pymc_normality._weighing.run import Run

HEAVIEST = 200  # draws of each run; a region that it reached more often is in the next proposal


class Missed:
    def __init__(self) -> None:
        self._runs: dict[Run, tuple[int, Array, Array, Array]] = {}

    def __len__(self) -> int:
        return len(self._runs)

    def note(self, run: Run) -> None:
        """Remember a run's heaviest draws, with their weights and their log densities."""
        kept = run.kept
        top = np.argsort(kept.log_weights)[-HEAVIEST:]
        points, logs = kept.points[top], kept.log_weights[top]
        if (log_proposal := run.rung.log_proposal(points)) is not None:
            logp = np.column_stack([logs, kept.log_laplace[top]]) + log_proposal[:, None]
            self._runs = self._runs | {run: (len(kept), points, logs, logp)}  # copies stay apart

    def by(self, run: Run) -> WeightedDraws | None:
        """The others' draws that this run misses, weighted as if they were among its ``kept``."""
        others = [x for other, x in self._runs.items() if other is not run]
        if not others:
            return None
        counts, *arrays = zip(*others, strict=True)
        points, logs, logp = map(np.concatenate, arrays)
        # A nested weight can be heavy by the luck of its effects, and Laplace's cannot.
        heaviest = [np.nanmax(x) for x in (run.draws.log_weights, run.draws.log_laplace)]
        here = logp - cast(Array, run.rung.log_proposal(points))[:, None]
        beyond = ~(here <= heaviest).any(axis=1)
        # The run's own draws found nothing there, and they count too.
        logs = logs[beyond] + np.log(len(run.kept) / (sum(counts) + len(run.draws)))
        return WeightedDraws.of(points[beyond], logs) if beyond.any() else None

    def share(self, run: Run) -> float:
        """Their mass, over that which the run found."""
        if (missed := self.by(run)) is None:
            return 0.0
        return float(np.exp(logsumexp(missed.log_weights) - run.draws.log_mass) / len(run.kept))
