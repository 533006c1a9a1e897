"""What is wrong with a run of NUTS, in sentences that name the variables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_normality._core.chains import ESS_PER_CHAIN, MIN_DRAWS, mixing_reasons
from pymc_normality._core.density import Array
from pymc_normality._core.mixing import convergence
from pymc_normality._core.ranking import ranked
from pymc_normality._core.text import listed
from pymc_normality._laplace.fit import Fit
from pymc_normality._laplace.messages import unscanned_effects
from pymc_normality._model.posterior import Posterior
from pymc_normality._nuts.run import NutsRun
from pymc_normality._optimize.regularity import Cause

# R-hat and effective sizes are computed only for the worst so many scalars by each of three cheap
# measures. Two of those compare the means of so many batches of each chain.
SLOWEST_SCALARS = 12
BATCHES_PER_CHAIN = 25
CONSTANT_RANGE = 1e-13  # a scalar whose relative range is smaller is a constant

# Divergences are blamed on up to so many scalars, which must be nearly as extreme as the worst.
MAX_BLAMED = 3
BLAMED_EXTREMITY = 0.9
# Shares of the transitions that diverge.
NEGLIGIBLE_DIVERGENCES = 1e-3  # too few for a second run
SERIOUS_DIVERGENCES = 0.005  # enough to move a tail's probability
# The work that may go into improving a run, as a share of that of a first run of nutpie.
LITTLE_WORK = 0.15
MUCH_WORK = 1.0
SHORT_RUN = 2000  # with fewer draws in all, poor diagnostics may merely show that the run is short

NEAR_SECOND_MODE = 0.8  # a chain has come near a mode if it went this share of the distance


def draws_warnings(values: Array, labels: Sequence[str], diverging: Array) -> list[str]:
    """The warnings about divergences, R-hat and effective sizes, for the draws of any sampler.

    Parameters
    ----------
    values : array of shape (chains, draws, scalars)
    labels : sequence of str
        The name of each scalar.
    diverging : boolean array of shape (chains, draws)
    """
    warnings = [_divergence_warning(values, diverging, labels)] if diverging.any() else []
    if values.shape[1] < MIN_DRAWS:
        return [*warnings, f"The chains are too short to tell whether {listed(labels)} mixed."]
    chains = len(values)
    moving = np.flatnonzero(np.ptp(values, axis=(0, 1)) > CONSTANT_RANGE * np.abs(values[0, 0]))
    if not moving.size or _has_stuck_chain(values):
        return warnings + mixing_reasons(pd.DataFrame(), chains, labels)

    slow = moving[_slowest_scalars(values[..., moving])]
    values = values[..., slow]
    table = pd.DataFrame(convergence(values), [labels[i] for i in slow])
    # R-hat also compares spreads. On a normal NUTS mixes those three times more slowly than means,
    # so it is their effective size that says how high R-hat gets by chance.
    spread_ess = convergence(np.abs(values - np.median(values, axis=(0, 1))))["ess_bulk"]
    table["ess_bulk"] = np.minimum(table["ess_bulk"], np.fmax(spread_ess, 4 * ESS_PER_CHAIN))
    # The limit on R-hat allows for how many scalars the worst were picked from.
    padding = pd.DataFrame(np.nan, range(moving.size - slow.size), table.columns)
    return warnings + mixing_reasons(pd.concat([table, padding]), chains, [])


def run_warnings(
    posterior: Posterior, run: NutsRun, part_of_draw: Array | None = None
) -> list[str]:
    """The ``draws_warnings`` for the free variables of a run, on their constrained scales.

    ``part_of_draw``, of shape ``(chains, draws)``, gives the mode of each draw of a pooled run.
    Jumps between modes would hide slow mixing within them, so each mode has its mean taken off.
    """
    layout, evaluate = posterior.variables(posterior.free_names)
    values = evaluate(run.points.reshape(-1, run.points.shape[-1]))
    if part_of_draw is not None:
        means = pd.DataFrame(values).groupby(part_of_draw.ravel()).transform("mean")
        values = values - means.to_numpy()
    values = values.reshape(*run.points.shape[:2], -1)
    return draws_warnings(values, layout.labels, run.stats["diverging"])


def discontinuity_warnings(fit: Fit, run: NutsRun) -> list[str]:
    """A warning if the run diverged and the density has a wall or a jump, which explains that."""
    irregularity = fit.mode_search.irregularity
    if not (run.divergent_share and irregularity):
        return []
    if irregularity.cause not in (Cause.BOUNDARY, Cause.JUMP):
        return []
    names = listed([fit.posterior.names[i] for i in irregularity.coordinates])
    return [
        f"The density has a wall or a jump in {names}, at which NUTS diverges however short its "
        "steps. If that is a bound, put it in the prior itself, as pm.Truncated does."
    ]


def second_mode_warnings(fit: Fit, run: NutsRun) -> list[str]:
    """A warning about effects with a second mode that some chain never came near.

    If some effects could not be scanned for a second mode, the warning is about those instead.
    """
    nested = fit.nested
    if nested is None or nested.irregularity or not nested.second_modes.any():
        return []
    effects = nested.hierarchy.inner
    normal = nested.normal
    if nested.unscanned.size:
        return [unscanned_effects(fit.posterior.traits.of(nested.unscanned).names).reason]
    # How far from its mean every chain has taken each effect.
    travelled = np.abs(run.points[..., effects] - normal.mean[effects]).max(axis=1).min(axis=0)
    needed = NEAR_SECOND_MODE * nested.second_modes * np.sqrt(normal.conditional_variance)
    missed = effects[travelled < needed]
    if not missed.size:
        return []
    return [
        f"{listed([fit.posterior.names[i] for i in missed])}: there is a second mode that some "
        "chain never reached, so the draws may lack its mass. Use a likelihood with lighter tails, "
        "or try pm.sample_smc."
    ]


def largest_error(run: NutsRun) -> float:
    """The Monte Carlo error of the slowest parameter, in its standard deviations.

    It is one over the root of the least effective size, in the bulk or in the tails.
    """
    table = convergence(run.points[..., _slowest_scalars(run.points)])
    return float(np.min([table["ess_bulk"], table["ess_tail"]]) ** -0.5)


def worth_of_shorter_steps(run: NutsRun, warnings: Sequence[str]) -> float:
    """What a second run with them is worth, as a share of the work of a first run of nutpie.

    ``warnings`` are the run's ``run_warnings``. If it must go on anyway, a few divergences count.
    """
    share = run.divergent_share
    if share <= NEGLIGIBLE_DIVERGENCES:
        return 0.0
    return MUCH_WORK if share > SERIOUS_DIVERGENCES or mixes_badly(warnings, run) else LITTLE_WORK


def worth_of_more_draws(run: NutsRun) -> float:
    """The same for more draws: nothing if the user asked for few, or if divergences remain."""
    is_short = run.stats["diverging"].size < SHORT_RUN
    return 0.0 if is_short or run.divergent_share > SERIOUS_DIVERGENCES else MUCH_WORK


def mixes_badly(warnings: Sequence[str], run: NutsRun) -> bool:
    """Whether a run's ``run_warnings`` tell of more than its divergences."""
    return len(warnings) > int(run.divergent_share > 0)


def _has_stuck_chain(values: Array) -> bool:
    """Whether some chain of the values ``(chains, draws, scalars)`` never moved in any scalar."""
    return bool((np.ptp(values, axis=1) == 0).all(axis=1).any())


def _variance_between_batches(values: Array, length: int) -> Array:
    """The variance of the means of batches of this length, as a share of that of single draws.

    ``values`` has the shape ``(chains, draws, scalars)``, and the result ``(scalars,)``.
    """
    used = values.shape[1] // length * length
    batches = values[:, :used].reshape(-1, length, values.shape[2])
    return np.nan_to_num(batches.mean(axis=1).var(axis=0) / values.var(axis=(0, 1)))


def _slowest_scalars(values: Array) -> Array:
    """The indices of the scalars most likely to mix badly, in values ``(chains, draws, scalars)``.

    They are the worst in the mean, in the spread, and between the halves of the chains.
    """
    z = (values - values.mean(axis=(0, 1))) / values.std(axis=(0, 1))
    spread = np.abs(z) - np.abs(z).mean(axis=(0, 1))
    length = max(z.shape[1] // BATCHES_PER_CHAIN, 1)
    measures = (
        _variance_between_batches(z, length),
        _variance_between_batches(spread, length),
        _variance_between_batches(z, z.shape[1] // 2),
    )
    return np.unique([ranked(measure)[:SLOWEST_SCALARS] for measure in measures])


def _divergence_warning(values: Array, diverging: Array, labels: Sequence[str]) -> str:
    """A sentence that names the scalars in whose tails the divergent transitions began."""
    values = values.reshape(diverging.size, -1)
    diverging = diverging.ravel()
    quantile = (values < np.median(values[diverging], axis=0)).mean(axis=0)
    extremity = np.where(np.ptp(values, axis=0) > 0, np.abs(quantile - 0.5), 0.0)
    worst = ranked(extremity)[:MAX_BLAMED]
    names = [labels[i] for i in worst if extremity[i] >= BLAMED_EXTREMITY * extremity.max()]
    return (
        f"{diverging.sum():,} of {diverging.size:,} transitions diverged, at values of "
        f"{listed(names)} that the draws may therefore under-represent. Raise target_accept, or "
        "use tighter priors."
    )
