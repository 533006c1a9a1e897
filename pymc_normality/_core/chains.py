"""Markov chains as plain arrays, and the signs that they have not mixed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtri

from pymc_normality._core.density import Array
from pymc_normality._core.mixing import ess_of_mean
from pymc_normality._core.ranking import ranked
from pymc_normality._core.text import listed

MIN_DRAWS = 16  # in a chain: R-hat needs four in each part, and we halve a chain up to twice
# The thresholds of Vehtari et al. (2021), for four chains.
R_HAT_LIMIT = 1.01
ESS_PER_CHAIN = 100
R_HAT_CEILING = 1.02  # the most to which the limit is raised for a model with many scalars
FALSE_ALARM = 0.05  # the chance that noise alone takes the largest of many figures over its limit
MIN_DISTINCT_SHARE = 0.9  # below this, repeated draws limit the effective sample size


@dataclass(frozen=True, eq=False)
class Chains:
    """Unconstrained MCMC draws.

    Attributes
    ----------
    by_chain : array of shape (chains, draws, size)
    """

    by_chain: Array

    @cached_property
    def points(self) -> Array:
        """The draws of one chain after another, of shape ``(chains * draws, size)``."""
        return self.by_chain.reshape(-1, self.by_chain.shape[-1])

    @cached_property
    def distinct_share(self) -> float:
        """The effective share of the draws that is left, given that some are exact repeats.

        ArviZ cannot see repeats once they have been shuffled.
        """
        repeats = np.unique(self.points, axis=0, return_counts=True)[1]
        return float(repeats.sum() / np.sum(repeats**2))

    def halves(self) -> tuple["Chains", "Chains"]:
        """Return the earlier and the later half of each chain."""
        middle = self.by_chain.shape[1] // 2
        return Chains(self.by_chain[:, :middle]), Chains(self.by_chain[:, middle:])

    def thinned(self, count: int) -> "Chains":
        """Return the chains thinned to about ``count`` draws in all, if they have more."""
        longest_stride = max(self.by_chain.shape[1] // (MIN_DRAWS // 2), 1)
        stride = int(np.clip(len(self.points) // count, 1, longest_stride))
        return Chains(self.by_chain[:, ::stride])

    def mcse(self, values: Array) -> Array:
        """Return the Monte Carlo standard error of the mean of each column, ``(columns,)``.

        ``values`` has the shape ``(chains * draws, columns)``, with a row for each of ``points``.
        """
        sd = values.std(axis=0)
        ess = ess_of_mean(values.reshape(*self.by_chain.shape[:2], -1))
        if self.distinct_share < MIN_DISTINCT_SHARE:
            ess = np.minimum(ess, len(values) * self.distinct_share)
        return sd / np.sqrt(ess)


def _r_hat_limit(table: pd.DataFrame, chains: int) -> pd.Series:
    """Return each scalar's limit: 1.01, or more if one of so many would exceed that by chance."""
    half_chains = 2 * max(chains, 2)
    by_chance = 1 + chdtri(half_chains - 1, FALSE_ALARM / len(table)) / (2 * table["ess_bulk"])
    return by_chance.clip(R_HAT_LIMIT, R_HAT_CEILING)


def mixing_reasons(table: pd.DataFrame, chains: int, stuck: Sequence[str]) -> list[str]:
    """Return a message for each sign that the chains have not mixed.

    Parameters
    ----------
    table : DataFrame
        It has a row for each scalar, and the columns that ``mixing.convergence`` returns.
    chains : int
    stuck : sequence of str
        The scalars in which some chain never moved.
    """
    if stuck:
        return [f"A chain never moved in {listed(stuck)}. Sample again, from other initvals."]
    reasons = []
    high = table["r_hat"][table["r_hat"] > _r_hat_limit(table, chains)]
    if len(high):
        names = listed(list(high.index[ranked(high - 1)]))
        reasons.append(
            f"The chains disagree on {names} (R-hat up to {high.max():.3f}). Run them for longer; "
            "if that does not help, look for several modes or reparameterise."
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    needed = ESS_PER_CHAIN * int(np.clip(chains, 2, 4))
    low = ess[ess < needed]
    if len(low):
        names = listed(list(low.index[ranked(-low)]))
        reasons.append(
            f"The effective sample size of {names} is too small (down to "
            f"{low.min():,.0f}; at least {needed} is needed). Take more draws."
        )
    return reasons
