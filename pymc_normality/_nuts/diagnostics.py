"""What is wrong with a run of NUTS, in sentences that name the variables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_normality._core.chains import ESS_PER_CHAIN, MIN_DRAWS, convergence, mixing_reasons
from pymc_normality._core.density import Array
from pymc_normality._core.ranking import ranked
from pymc_normality._core.text import listed
from pymc_normality._laplace.fit import Fit
from pymc_normality._laplace.messages import unscanned_effects
from pymc_normality._model.posterior import Posterior
from pymc_normality._nuts.backends import NutsRun
from pymc_normality._optimize.regularity import Cause

SUSPECTS = 12  # scalars on each of three counts, for which ArviZ's diagnostics are computed
# Shares of divergences: too few for a second run, enough to move a probability, and more than
# shorter steps will cure.
STRAY, GRAVE, HOPELESS = 1e-3, 0.05, 0.25
LITTLE, MUCH = 1.5e9, 1e10  # array elements for a second run, at about a nanosecond each


def _slowest(values: Array) -> Array:
    """The scalars most likely to mix badly: in the mean, in the spread, or between chains."""
    z = (values - values.mean(axis=(0, 1))) / values.std(axis=(0, 1))
    spread = np.abs(z) - np.abs(z).mean(axis=(0, 1))
    length = max(z.shape[1] // 25, 1)

    def scatter(x: Array, length: int) -> Array:
        batches = x[:, : x.shape[1] // length * length].reshape(-1, length, x.shape[2])
        return np.nan_to_num(batches.mean(axis=1).var(axis=0) / x.var(axis=(0, 1)))

    counts = scatter(z, length), scatter(spread, length), scatter(z, z.shape[1] // 2)
    return np.unique([ranked(count)[:SUSPECTS] for count in counts])


def _divergence_reason(values: Array, diverging: Array, labels: Sequence[str]) -> str:
    """Blames the scalars in whose tails the divergent transitions began."""
    flat, diverging = values.reshape(diverging.size, -1), diverging.ravel()
    below = (flat < np.median(flat[diverging], axis=0)).mean(axis=0)
    extremity = np.abs(below - 0.5) * (np.ptp(flat, axis=0) > 0)
    order = ranked(extremity)[:3]
    names = [labels[i] for i in order if extremity[i] >= 0.9 * extremity.max()]
    return (
        f"{diverging.sum():,} of {diverging.size:,} transitions diverged, at values of "
        f"{listed(names)} that the draws may therefore under-represent. Raise target_accept, or "
        "use tighter priors."
    )


def of_draws(values: Array, labels: Sequence[str], diverging: Array) -> list[str]:
    """For values of shape (chains, draws, scalars)."""
    found = [_divergence_reason(values, diverging, labels)] if diverging.any() else []
    if values.shape[1] < MIN_DRAWS:
        return [*found, f"The chains are too short to tell whether {listed(labels)} mixed."]
    moving = np.flatnonzero(np.ptp(values, axis=(0, 1)) > 1e-13 * np.abs(values[0, 0]))
    if not moving.size or (np.ptp(values, axis=1) == 0).all(axis=1).any():
        return found + mixing_reasons(pd.DataFrame(), len(values), labels)
    slow = moving[_slowest(values[..., moving])]
    values = values[..., slow]
    table = pd.DataFrame(convergence(values), [labels[i] for i in slow])
    # R-hat also compares spreads. On a normal NUTS mixes those three times more slowly than means,
    # so it is their effective size that says how high R-hat gets by chance.
    spreads = convergence(np.abs(values - np.median(values, axis=(0, 1))))["ess_bulk"]
    table["ess_bulk"] = np.minimum(table["ess_bulk"], np.fmax(spreads, 4 * ESS_PER_CHAIN))
    # The limit on R-hat allows for how many scalars the worst were picked from.
    table = pd.concat([table, pd.DataFrame(np.nan, range(moving.size - slow.size), table.columns)])
    return found + mixing_reasons(table, len(values), [])


def of_chains(posterior: Posterior, run: NutsRun, basins: Array | None = None) -> list[str]:
    """Divergences, R-hat and the effective sizes of the free variables.

    Jumps between ``basins`` would hide slow mixing within them, so each has its mean taken off.
    """
    layout, values = posterior.variables(posterior.free_names)
    flat = values(run.points.reshape(-1, run.points.shape[-1]))
    if basins is not None:
        flat = flat - pd.DataFrame(flat).groupby(basins.ravel()).transform("mean").to_numpy()
    return of_draws(flat.reshape(*run.points.shape[:2], -1), layout.labels, run.stats["diverging"])


def largest_error(run: NutsRun) -> float:
    """The Monte Carlo error of the slowest parameter's mean, in its standard deviations."""
    found = convergence(run.points[..., _slowest(run.points)])
    return float(np.min([found["ess_bulk"], found["ess_tail"]]) ** -0.5)


def worth_of_another(run: NutsRun) -> float:
    """The work that a doubted run is worth going on for; none if it was merely short."""
    if run.divergent > HOPELESS:
        return LITTLE
    if run.divergent > GRAVE or (not run.divergent and run.stats["diverging"].size >= 2000):
        return MUCH
    return LITTLE * (run.divergent > STRAY)


def of_walls(fit: Fit, run: NutsRun) -> list[str]:
    """The cause of divergences that no step size cures."""
    why = fit.mode_search.irregularity
    if not (run.divergent and why and why.cause in (Cause.BOUNDARY, Cause.JUMP)):
        return []
    names = listed([fit.posterior.names[i] for i in why.coordinates])
    return [
        f"The density has a wall or a jump in {names}, at which NUTS diverges however short its "
        "steps. If that is a bound, put it in the prior itself, as pm.Truncated does."
    ]


def of_second_modes(fit: Fit, run: NutsRun) -> list[str]:
    """The effects that have another mode, which some chain never came near."""
    nested = fit.nested
    if nested is None or nested.irregularity or not nested.second_modes.any():
        return []
    inner, normal = nested.regular[0].hierarchy.inner, nested.normal
    if nested.unscanned.size:
        return [unscanned_effects(fit.posterior.traits.of(nested.unscanned).names).reason]
    reach = np.abs(run.points[..., inner] - normal.mean[inner]).max(axis=1).min(axis=0)
    missed = inner[reach < 0.8 * nested.second_modes * np.sqrt(normal.conditional_variance)]
    if not missed.size:
        return []
    return [
        f"{listed([fit.posterior.names[i] for i in missed])}: there is a second mode that some "
        "chain never reached, so the draws may lack its mass. Use a likelihood with lighter tails, "
        "or try pm.sample_smc."
    ]
