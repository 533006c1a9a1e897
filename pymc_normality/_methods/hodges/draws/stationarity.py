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
STRETCH = 1.5
STANDARD_ERRORS = 5.0  # six tests then raise a false alarm a few times in a million runs
# For a normal, a shift of 0.1 sd moves a probability by 0.04; less cannot overturn a verdict.
SLIGHT, GROSS = 0.1, 0.5


@dataclass(frozen=True)
class Imbalance:
    """The parameter that fits worst, and by how much: roughly a shift in standard deviations."""

    coordinate: int
    size: float
    stretched: bool


def acceptance(old: Array, new: Array) -> Array:
    """The probability of a Metropolis move between two log densities, both in the support."""
    return np.where(np.isfinite(old) & np.isfinite(new), np.exp(np.minimum(new - old, 0)), 0.0)


def imbalance(density: Density, chains: Chains) -> Imbalance | None:
    """The clearest sign that these are not draws of the density, if there is any."""
    earlier, later = chains.halves()
    x, later = earlier.thinned(1000).points, later.thinned(4000)
    centre, sd = x.mean(axis=0), x.std(axis=0)
    z = (x - centre) / sd
    correlation = z.T @ z / len(z)  # a move in one parameter takes the others along with it
    pull = np.nan_to_num(density.gradient(x) * sd) @ correlation
    logp, suspects, gaps = density.logp(later.points), [], []

    def accepted(steps: Array, log_jacobian: float) -> Array:
        return acceptance(logp, density.logp(later.points + steps) + log_jacobian)

    for stretched, scores in ((False, pull), (True, z * pull + 1)):  # Stein: both have mean zero
        suspicion = np.nan_to_num(np.abs(scores.mean(axis=0)) / scores.std(axis=0))
        for j in ranked(suspicion)[:SUSPECTS]:
            step = sd * correlation[j]
            if stretched:
                offsets = np.outer((later.points[:, j] - centre[j]) / sd[j], step)
                out, back = (accepted((s - 1) * offsets, np.log(s)) for s in (STRETCH, 1 / STRETCH))
            else:
                out, back = accepted(step, 0.0), accepted(-step, 0.0)
            suspects.append((int(j), stretched))
            gaps.append(out - back)

    table = np.column_stack(gaps)
    mean = np.abs(table.mean(axis=0))
    # The floor covers rare large terms, which a sample may lack and which restore the balance.
    clear = mean > STANDARD_ERRORS * np.hypot(later.mcse(table), 3 / len(table))
    sizes = np.where(clear, mean / np.maximum(table.std(axis=0), 1e-3), 0)
    worst = largest(sizes)
    coordinate, stretched = suspects[worst]
    return Imbalance(coordinate, float(sizes[worst]), stretched) if sizes[worst] > SLIGHT else None


def missed_mass(modes: Sequence[Mode], shares: Array, points: Array) -> float:
    """The total share of the modes that have under a tenth of the draws they should have."""
    if len(modes) < 2:
        return 0.0
    nearest = np.argmax([mode.log_mass + mode.normal.logpdf(points) for mode in modes], axis=0)
    visits = np.bincount(nearest, minlength=len(modes)) / len(points)
    return float(shares[visits < shares / 10].sum())
