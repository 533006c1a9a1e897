"""Hold a refitted proposal to what other draws have found.

Weights cannot show mass that their proposal never reaches, and of many refits one will look good
by luck. But the draws of other runs, and short Markov chains that set out from this one's heavy
draws, estimate the mass where it would have had a heavier draw than any that it made.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.special import logsumexp

from pymc_normality._core.density import Array
from pymc_normality._importance.psis import MIN_ESS
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.weighted_draws import WeightedDraws

HEAVIEST = 200  # draws of each run; a region that it reached more often is in the next proposal
# The effective size that a promise takes, by the number of fair runs that have proved unsound.
PROOF = (0, 0, 2000, 3000)
# Chains that start at the few heaviest of many draws overstate the mass beyond them.
MANY_DRAWS, OVERSTATED = 3000, 1.5


@dataclass(frozen=True, eq=False)
class _Found:
    """Some of ``count`` draws. ``logp`` has a column for the true density and one for Laplace's."""

    count: int
    points: Array
    log_weights: Array
    logp: Array

    def beyond(self, run: ImportanceRun) -> Array:
        # A nested weight can be heavy by the luck of its effects, and Laplace's cannot.
        heaviest = [np.nanmax(x) for x in (run.draws.log_weights, run.draws.log_laplace)]
        here = self.logp - cast(Array, run.sampler.log_proposal(self.points))[:, None]
        return np.sum(here <= heaviest, axis=1) == 0


def _joined(parts: list[_Found]) -> _Found:
    arrays = zip(*((x.points, x.log_weights, x.logp) for x in parts), strict=True)
    return _Found(sum(x.count for x in parts), *map(np.concatenate, arrays))


class UncoveredMass:
    """A shallow copy goes its own way."""

    def __init__(self) -> None:
        self._runs: dict[ImportanceRun, _Found] = {}
        self._chains: dict[ImportanceRun, _Found | None] = {}
        self._fair: frozenset[ImportanceRun] = frozenset()

    def __len__(self) -> int:
        return len(self._runs)

    def note(self, run: ImportanceRun) -> None:
        """Remember a run's heaviest draws."""
        kept = run.kept
        self._fair |= {run} if run.weights.ess >= MIN_ESS else set()
        top = np.argsort(kept.log_weights)[-HEAVIEST:]
        points, logs = kept.points[top], kept.log_weights[top]
        if (log_proposal := run.sampler.log_proposal(points)) is not None:
            logp = np.column_stack([logs, kept.log_laplace[top]]) + log_proposal[:, None]
            self._runs = self._runs | {run: _Found(len(kept), points, logs, logp)}

    @property
    def runs(self) -> list[ImportanceRun]:
        """Those that were noted, in order."""
        return list(self._runs)

    @property
    def proof(self) -> float:
        """The effective size from which a run is believed, after so many false dawns."""
        return PROOF[min(sum(not run.is_sound for run in self._fair), len(PROOF) - 1)]

    def explore(self, run: ImportanceRun, rng: np.random.Generator) -> None:
        """Send out chains from this run, once."""
        if run not in self._chains:
            found = None
            if chains := run.sampler.chains(run.kept, rng):
                points, logp = chains
                found = _Found(len(points), points, 0 * logp, np.column_stack([logp, logp]))
            self._chains = self._chains | {run: found}

    def _beyond(self, run: ImportanceRun) -> list[WeightedDraws]:
        """By other runs and by chains, weighted as if they were among the run's ``kept``."""
        runs = [x for other, x in self._runs.items() if other is not run]
        chains, found = list(filter(None, self._chains.values())), []
        log_mass = run.draws.log_mass - np.log(OVERSTATED) * (run.weights.ess > MANY_DRAWS)
        # One heavy draw may be luck, so the run's own draws, which found nothing there, count too.
        for parts, own, log_unit in ((runs, len(run.draws), 0), (chains, 0, log_mass)):
            if parts and (at := (others := _joined(parts)).beyond(run)).any():
                logs = others.log_weights[at] + np.log(len(run.kept) / (others.count + own))
                found.append(WeightedDraws.of(others.points[at], logs + log_unit))
        return found

    def by(self, run: ImportanceRun) -> WeightedDraws | None:
        """The draws that this run misses."""
        return WeightedDraws.joined(found) if (found := self._beyond(run)) else None

    def share(self, run: ImportanceRun) -> float:
        """Their mass, over that which the run found."""
        logs = [logsumexp(x.log_weights) - run.draws.log_mass for x in self._beyond(run)]
        return float(np.exp(max(logs, default=-np.inf)) / len(run.kept))
