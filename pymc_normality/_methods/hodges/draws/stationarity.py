"""Whether draws come from a given density at all.

Draws of a density accept a Metropolis move as often, on average, as they accept its inverse. That
holds with walls, jumps and any tails, and the statistic is bounded. Gradients on the earlier half
of the draws suggest which moves to try; the later half tries them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.chains import Chains
from pymc_normality._core.density import Array, Density
from pymc_normality._core.ranking import largest, ranked
from pymc_normality._optimize.mode import Mode

SUSPECTS = 3  # parameters tried for a shift, and as many for a stretch
STRETCH = 1.5  # the factor by which a stretch moves a parameter from its mean
STANDARD_ERRORS = 5.0  # six tests then raise a false alarm a few times in a million runs
# Each half of the chains is thinned, to bound the cost.
DRAWS_TO_SUGGEST = 1000
DRAWS_TO_TEST = 4000
# Sizes of an imbalance. For a normal, a shift of 0.1 sd moves a probability by 0.04, so one up to
# SLIGHT cannot overturn a verdict. Draws with one beyond GROSS are refused.
SLIGHT = 0.1
GROSS = 0.5
# A mode is missed if it has this many times too few draws.
SHORTFALL = 10


@dataclass(frozen=True)
class Imbalance:
    """A sign that draws are not of a density.

    Attributes
    ----------
    coordinate : int
        The parameter that fits worst.
    size : float
        By how much: roughly a shift in standard deviations.
    stretched : bool
        Whether its spread is wrong, and not its location.
    """

    coordinate: int
    size: float
    stretched: bool


def acceptance(old: Array, new: Array) -> Array:
    """The probability of a Metropolis move between log densities; zero unless both are finite."""
    return np.where(np.isfinite(old) & np.isfinite(new), np.exp(np.minimum(new - old, 0)), 0.0)


def _suspects(z: Array, slopes: Array) -> list[tuple[int, bool]]:
    """The coordinates to test, each with whether to test it by a stretch or else by a shift.

    They are those that most violate Stein's identities: for draws of the density, ``slopes`` and
    ``z * slopes + 1`` both have mean zero. ``z`` are the standardised draws, and ``slopes`` the
    derivatives of the log density along each coordinate's move, both ``(draws, size)``.
    """
    suspects = []
    for stretched, scores in ((False, slopes), (True, z * slopes + 1)):
        suspicion = np.nan_to_num(np.abs(scores.mean(axis=0)) / scores.std(axis=0))
        suspects += [(int(j), stretched) for j in ranked(suspicion)[:SUSPECTS]]
    return suspects


def _significant_sizes(gaps: Array, chains: Chains) -> Array:
    """The standardised mean of each column of ``(draws, tests)``; zero if it may be noise."""
    mean = np.abs(gaps.mean(axis=0))
    # The floor covers rare large terms, which a sample may lack and which restore the balance.
    significant = mean > STANDARD_ERRORS * np.hypot(chains.mcse(gaps), 3 / len(gaps))
    return np.where(significant, mean / np.maximum(gaps.std(axis=0), 1e-3), 0)


def imbalance(density: Density, chains: Chains) -> Imbalance | None:
    """The clearest sign that these are not draws of the density, if there is any."""
    earlier, later = chains.halves()
    x = earlier.thinned(DRAWS_TO_SUGGEST).points
    later = later.thinned(DRAWS_TO_TEST)
    centre = x.mean(axis=0)
    sd = x.std(axis=0)
    z = (x - centre) / sd
    correlation = z.T @ z / len(z)  # a move in one parameter takes the others along with it
    suspects = _suspects(z, np.nan_to_num(density.gradient(x) * sd) @ correlation)
    logp = density.logp(later.points)

    def accepted(steps: Array, log_jacobian: float) -> Array:
        return acceptance(logp, density.logp(later.points + steps) + log_jacobian)

    gaps = []
    for j, stretched in suspects:
        step = sd * correlation[j]
        if stretched:
            offsets = np.outer((later.points[:, j] - centre[j]) / sd[j], step)
            forward = accepted((STRETCH - 1) * offsets, np.log(STRETCH))
            backward = accepted((1 / STRETCH - 1) * offsets, np.log(1 / STRETCH))
        else:
            forward = accepted(step, 0.0)
            backward = accepted(-step, 0.0)
        gaps.append(forward - backward)

    sizes = _significant_sizes(np.column_stack(gaps), later)
    worst = largest(sizes)
    coordinate, stretched = suspects[worst]
    return Imbalance(coordinate, float(sizes[worst]), stretched) if sizes[worst] > SLIGHT else None


def missed_mass(modes: Sequence[Mode], shares: Array, points: Array) -> float:
    """The total share of the mass in the modes that the draws have hardly visited.

    ``shares`` has the shape ``(modes,)``, and ``points`` ``(draws, size)``.
    """
    if len(modes) < 2:
        return 0.0
    nearest = np.argmax([mode.log_mass + mode.normal.logpdf(points) for mode in modes], axis=0)
    visits = np.bincount(nearest, minlength=len(modes)) / len(points)
    return float(shares[visits < shares / SHORTFALL].sum())
