"""Estimate the mass that a run misses, from the draws of other runs and from short chains.

Weights cannot show mass where their proposal never goes, and of many refits one will look good by
luck. A point is *uncovered* by a run if, as a draw of that run, it would have been heavier than any
that the run made. The draws of other runs estimate the mass of such points, and so do short Markov
chains that set out from a run's heavy draws.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.special import logsumexp

from pymc_normality._core.density import Array
from pymc_normality._importance.psis import MIN_ESS
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.weighted_draws import WeightedDraws

# The heaviest draws that are recorded of each run. A region that it visited more often than that is
# in the next proposal.
RECORDED_DRAWS = 200
# The effective size that resampling requires after 0, 1, 2 or more runs have proved unsound.
REQUIRED_ESS = (0, 0, 2000, 3000)
# Chains that start at the few heaviest of many draws overstate the mass beyond them. Above this
# effective size, their estimate is divided by the factor.
LARGE_ESS = 3000
CHAIN_OVERSTATEMENT = 1.5


@dataclass(frozen=True, eq=False)
class _Sample:
    """Some points of a run or of chains, against which other runs are checked.

    Attributes
    ----------
    count : int
        The number of draws from which they were picked.
    points : array of shape (points, proposed)
    log_weights : array of shape (points,)
    logp : array of shape (points, 2)
        The true log density and Laplace's, which differ only in a hierarchy.
    """

    count: int
    points: Array
    log_weights: Array
    logp: Array

    @classmethod
    def joined(cls, parts: list["_Sample"]) -> "_Sample":
        return cls(
            sum(part.count for part in parts),
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.log_weights for part in parts]),
            np.concatenate([part.logp for part in parts]),
        )

    def uncovered_by(self, run: ImportanceRun) -> Array:
        """A mask ``(points,)`` of those that would have been the run's heaviest draw."""
        # Both weights must say so: a nested one can be heavy by the luck of its effects.
        heaviest = [np.nanmax(run.draws.log_weights), np.nanmax(run.draws.log_laplace)]
        log_weights = self.logp - cast(Array, run.sampler.log_proposal(self.points))[:, None]
        return np.sum(log_weights <= heaviest, axis=1) == 0


class UncoveredMass:
    """The heavy draws of a sampler's runs, and the points of chains that set out from them.

    Its length is the number of runs whose draws it has. Its containers are replaced and never
    changed in place, so a shallow copy can be added to without affecting the original.
    """

    def __init__(self) -> None:
        self._runs: dict[ImportanceRun, _Sample] = {}
        self._chains: dict[ImportanceRun, _Sample | None] = {}
        self._runs_with_enough_ess: frozenset[ImportanceRun] = frozenset()

    def __len__(self) -> int:
        return len(self._runs)

    def record(self, run: ImportanceRun) -> None:
        """Remember a run's heaviest draws, if the density of its proposal is known."""
        if run.weights.ess >= MIN_ESS:
            self._runs_with_enough_ess |= {run}
        kept = run.kept
        rows = np.argsort(kept.log_weights)[-RECORDED_DRAWS:]
        points = kept.points[rows]
        log_weights = kept.log_weights[rows]
        log_proposal = run.sampler.log_proposal(points)
        if log_proposal is not None:
            logp = np.column_stack([log_weights, kept.log_laplace[rows]]) + log_proposal[:, None]
            self._runs = self._runs | {run: _Sample(len(kept), points, log_weights, logp)}

    @property
    def runs(self) -> list[ImportanceRun]:
        """The runs that were recorded, in order."""
        return list(self._runs)

    @property
    def required_ess(self) -> float:
        """The effective size that a run now needs before it may be resampled.

        It grows with the number of runs that had a fair effective size and still proved unsound.
        """
        failures = sum(not run.is_sound for run in self._runs_with_enough_ess)
        return REQUIRED_ESS[min(failures, len(REQUIRED_ESS) - 1)]

    def run_chains(self, run: ImportanceRun, rng: np.random.Generator) -> None:
        """Run short chains from this run's draws and record their points, unless that was done."""
        if run in self._chains:
            return
        sample = None
        if chains := run.sampler.short_chains(run.kept, rng):
            points, logp = chains
            sample = _Sample(len(points), points, 0 * logp, np.column_stack([logp, logp]))
        self._chains = self._chains | {run: sample}

    def _missed(self, run: ImportanceRun) -> list[WeightedDraws]:
        """The uncovered draws of other runs, and those of chains, as up to two separate estimates.

        Each is weighted as if its draws were among ``run.kept``.
        """
        other_runs = [sample for other, sample in self._runs.items() if other is not run]
        chains = [sample for sample in self._chains.values() if sample]
        # A chain's points are unweighted draws, so each stands for the run's mean weight.
        log_chain_weight = run.draws.log_mass
        if run.weights.ess > LARGE_ESS:
            log_chain_weight -= np.log(CHAIN_OVERSTATEMENT)
        # One heavy draw may be luck, so this run's draws, which found nothing there, count too.
        sources = (other_runs, len(run.draws), 0), (chains, 0, log_chain_weight)
        missed = []
        for samples, extra_count, log_unit in sources:
            if not samples:
                continue
            sample = _Sample.joined(samples)
            uncovered = sample.uncovered_by(run)
            if uncovered.any():
                log_ratio = np.log(len(run.kept) / (sample.count + extra_count))
                log_weights = sample.log_weights[uncovered] + log_ratio + log_unit
                missed.append(WeightedDraws.of(sample.points[uncovered], log_weights))
        return missed

    def draws_missed_by(self, run: ImportanceRun) -> WeightedDraws | None:
        """The recorded draws that this run does not cover, for a refit; None if there are none."""
        missed = self._missed(run)
        return WeightedDraws.joined(missed) if missed else None

    def share_missed_by(self, run: ImportanceRun) -> float:
        """The uncovered mass over the mass that the run found, by the larger of the estimates."""
        logs = [logsumexp(draws.log_weights) - run.draws.log_mass for draws in self._missed(run)]
        return float(np.exp(max(logs, default=-np.inf)) / len(run.kept))
