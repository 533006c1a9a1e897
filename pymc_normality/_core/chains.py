"""ArviZ's diagnostics of Markov chains, on plain arrays of shape (chains, draws, scalars)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtri

from pymc_normality._core.density import Array
from pymc_normality._core.ranking import ranked
from pymc_normality._core.text import listed

MIN_DRAWS = 16  # in a chain: ArviZ needs four in each part, and we halve a chain up to twice


def _each(diagnostic: str, values: Array, **options: Any) -> Array:
    import arviz as az  # it loads matplotlib, so only when it is needed

    with np.errstate(all="ignore"):
        data = xr.Dataset({"x": (("chain", "draw", "scalar"), values.astype(float))})
        return np.asarray(getattr(az, diagnostic)(data, **options)["x"])


def convergence(values: Array) -> dict[str, Array]:
    """Vehtari et al.'s (2021) three diagnostics. A lone chain's R-hat compares its halves."""
    chains, draws, scalars = values.shape
    several = values if chains > 1 else values[0, : draws // 2 * 2].reshape(2, -1, scalars)
    return {
        "ess_bulk": _each("ess", values, method="bulk"),
        "ess_tail": _each("ess", values, method="tail", prob=(0.05, 0.95)),
        "r_hat": _each("rhat", several),
    }


@dataclass(frozen=True, eq=False)
class Chains:
    """Unconstrained draws, of shape (chains, draws, parameters)."""

    by_chain: Array

    @cached_property
    def points(self) -> Array:
        """One chain after another."""
        return self.by_chain.reshape(-1, self.by_chain.shape[-1])

    @cached_property
    def distinct_share(self) -> float:
        """What repeats leave of the sample. ArviZ cannot see them once they are shuffled."""
        repeats = np.unique(self.points, axis=0, return_counts=True)[1]
        return float(repeats.sum() / np.sum(repeats**2))

    def halves(self) -> tuple["Chains", "Chains"]:
        """The earlier and the later half of each chain."""
        middle = self.by_chain.shape[1] // 2
        return Chains(self.by_chain[:, :middle]), Chains(self.by_chain[:, middle:])

    def thinned(self, count: int) -> "Chains":
        """About this many draws, if there are more."""
        longest = max(self.by_chain.shape[1] // (MIN_DRAWS // 2), 1)
        return Chains(self.by_chain[:, :: int(np.clip(len(self.points) // count, 1, longest))])

    def mcse(self, values: Array) -> Array:
        """The standard error of the mean of each column, whose rows follow ``points``."""
        sd = values.std(axis=0)
        # ArviZ takes a column that varies by under 1e-15 for a constant.
        scaled = values / np.where(sd > 0, sd, 1.0)
        ess = _each("ess", scaled.reshape(*self.by_chain.shape[:2], -1), method="mean")
        if self.distinct_share < 0.9:
            ess = np.minimum(ess, len(values) * self.distinct_share)
        return sd / np.sqrt(ess)


R_HAT_LIMIT, ESS_PER_CHAIN = 1.01, 100  # Vehtari et al. (2021), for four chains
R_HAT_CEILING = 1.02
FALSE_ALARM = 0.05  # the chance that noise alone takes the largest of many figures over its limit


def _r_hat_limit(table: pd.DataFrame, chains: int) -> pd.Series:
    """1.01, or a little more where the largest of so many R-hats reaches that by chance."""
    parts = 2 * max(chains, 2)
    by_chance = 1 + chdtri(parts - 1, FALSE_ALARM / len(table)) / (2 * table["ess_bulk"])
    return by_chance.clip(R_HAT_LIMIT, R_HAT_CEILING)


def mixing_reasons(table: pd.DataFrame, chains: int, stuck: Sequence[str]) -> list[str]:
    """What R-hat and the effective sample sizes have against the chains."""
    if stuck:
        return [f"A chain never moved in {listed(stuck)}. Sample again, from other initvals."]
    found = []
    high = table["r_hat"][table["r_hat"] > _r_hat_limit(table, chains)]
    if len(high):
        names = listed(list(high.index[ranked(high - 1)]))
        found.append(
            f"The chains disagree on {names} (R-hat up to {high.max():.3f}). Run them for longer; "
            "if that does not help, look for several modes or reparameterise."
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    needed = ESS_PER_CHAIN * int(np.clip(chains, 2, 4))
    if len(low := ess[ess < needed]):
        names = listed(list(low.index[ranked(-low)]))
        found.append(
            f"The effective sample size of {names} is too small (down to "
            f"{low.min():,.0f}; at least {needed} is needed). Take more draws."
        )
    return found
