"""The settings of a run of NUTS, and its record."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from pymc_normality._core.density import Array

MAX_DEPTH = 10  # of a trajectory's tree, as in PyMC and nutpie
FALSE_DRIFT = 0.005  # the chance that chains which are warm seem to drift


@dataclass(frozen=True)
class Settings:
    """The settings of one run by nutpie or PyMC.

    Attributes
    ----------
    tune, draws : int
        The transitions of each chain that are discarded, and those that are kept.
    target_accept : float
    max_depth : int
        The greatest depth of a trajectory's tree.
    low_rank : bool
        Whether nutpie is to learn the strongest correlations, besides each coordinate's scale.
    advance : callable
        It is called after each transition, to move the progress bar.
    """

    tune: int
    draws: int
    target_accept: float
    max_depth: int = MAX_DEPTH
    low_rank: bool = False
    advance: Callable[[], None] = lambda: None


@dataclass(frozen=True, eq=False)
class NutsRun:
    """The draws of some chains, with the sampler's statistics.

    Attributes
    ----------
    points : array of shape (chains, draws, size)
    stats : dict of arrays of shape (chains, draws)
        The statistics under ArviZ's names, and ``logp``, the log density that was sampled.
    """

    points: Array
    stats: dict[str, Array]

    @classmethod
    def joined(cls, runs: Sequence["NutsRun"], axis: int = 0) -> "NutsRun":
        """Several runs as further chains (``axis=0``), or as further draws (``axis=1``)."""
        stats = {
            name: np.concatenate([run.stats[name] for run in runs], axis) for name in runs[0].stats
        }
        return cls(np.concatenate([run.points for run in runs], axis), stats)

    def thinned(self, draws: int) -> "NutsRun":
        """So many evenly spaced draws. Each is marked as diverging if any that it stands for is."""
        kept = np.arange(draws) * self.points.shape[1] // draws
        stats = {name: values[:, kept] for name, values in self.stats.items()}
        stats["diverging"] = np.logical_or.reduceat(self.stats["diverging"], kept, axis=1)
        return NutsRun(self.points[:, kept], stats)

    def regrouped(self, chains: int, draws: int) -> "NutsRun":
        """So many chains, each made of an equal number of these laid end to end.

        They have ``draws`` each, after thinning, or all that there are if those are fewer. R-hat
        then compares groups of chains (Margossian et al. 2024), and a chain that has not mixed
        with its group shows as autocorrelation.
        """
        group = len(self.points) // chains
        length = min(-(-draws // group), self.points.shape[1])
        run = self.thinned(length) if length < self.points.shape[1] else self
        stats = {name: x.reshape(chains, -1)[:, :draws] for name, x in run.stats.items()}
        return NutsRun(run.points.reshape(chains, group * length, -1)[:, :draws], stats)

    def divided(self, chains: int) -> "NutsRun":
        """One chain cut into so many of equal length, without the draws that are left over."""
        length = self.points.shape[1] // chains
        used = slice(chains * length)
        stats = {name: x[0, used].reshape(chains, length) for name, x in self.stats.items()}
        return NutsRun(self.points[0, used].reshape(chains, length, self.points.shape[2]), stats)

    @property
    def has_drifted(self) -> bool:
        """Whether the chains moved the same way from their first halves to their second.

        Short chains that have not forgotten their starts would agree with each other, so R-hat
        would not show it. This is a paired t-test of each coordinate and of the log density.
        """
        chains, draws, size = self.points.shape
        if draws < 2:
            return False
        shifts = np.column_stack(
            [
                x[:, draws // 2 :].mean(axis=1) - x[:, : draws // 2].mean(axis=1)
                for x in (self.points, self.stats["logp"])
            ]
        )
        critical = -stdtrit(chains - 1, FALSE_DRIFT / 2 / (size + 1))
        errors = shifts.std(axis=0, ddof=1) / np.sqrt(chains)
        return bool((np.abs(shifts.mean(axis=0)) > critical * errors).any())

    @property
    def divergent_share(self) -> float:
        """The share of the transitions that diverged."""
        return float(self.stats["diverging"].mean())
