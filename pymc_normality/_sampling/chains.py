"""ArviZ's diagnostics of Markov chains, on plain arrays of shape (chains, draws, scalars)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pymc_normality._core.density import Array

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
