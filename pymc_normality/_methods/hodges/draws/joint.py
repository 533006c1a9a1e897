"""What MCMC draws say of all the parameters together: 4R, the ellipsoids and Hodges' bounds."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_normality._core.chains import Chains
from pymc_normality._importance.evidence import LogEvidence, by_bridge
from pymc_normality._methods.hodges.bounds import ellipsoid_bounds, integrals_of
from pymc_normality._methods.hodges.draws.errors import ellipsoid_shares, four_r
from pymc_normality._methods.hodges.results import HodgesIntegrals
from pymc_normality._methods.hodges.subject import whitened_posterior
from pymc_normality._verdict.assessment import Assessment

ELLIPSOID_LEVELS = np.array(
    [0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99]
)  # of the ellipsoids in the table
QUOTED_LEVEL = 0.95  # the level that is printed, and the only one with a full search for its bounds
# Beyond so many parameters, or so much work for one point, Hodges' search takes longer than NUTS.
MAX_SEARCHED_SIZE = 30
MAX_SEARCHED_COST = 3e4


def _log_evidence(
    screening: Assessment, chains: Chains, converged: bool, rng: np.random.Generator
) -> tuple[str, LogEvidence]:
    """The ``normalization`` for Hodges' bounds, and the log evidence that it gave.

    That is bridge sampling from the draws. If they cannot be believed and the importance weights
    can, it is importance sampling.
    """
    density = screening.approximation.fit.mode_search.density
    proposals = [screening.proposal] if screening.proposal else []
    bridged = by_bridge(density, chains, proposals, rng)
    if converged and bridged.trusted:
        return "draws", bridged
    if screening.can_correct:
        return "evidence", screening.constant(rng)
    return "draws", replace(bridged, trusted=False)


def _fill_in_bounds(
    table: pd.DataFrame,
    screening: Assessment,
    chains: Chains,
    converged: bool,
    rng: np.random.Generator,
) -> HodgesIntegrals | None:
    """Write Hodges' bounds in the table of ellipsoids, and return those at ``QUOTED_LEVEL``."""
    normalization, log_evidence = _log_evidence(screening, chains, converged, rng)
    if not np.isfinite(log_evidence.log):
        return None
    subject = whitened_posterior(screening.approximation, normalization, log_evidence)
    integrals = integrals_of(subject, 0.0, QUOTED_LEVEL, rng)
    table.loc[QUOTED_LEVEL, ["lower", "upper"]] = integrals.lower, integrals.upper
    if log_evidence.trusted:
        for level in ELLIPSOID_LEVELS[ELLIPSOID_LEVELS != QUOTED_LEVEL]:
            table.loc[level, ["lower", "upper"]] = ellipsoid_bounds(subject, integrals, level)
    return integrals


def joint_fields(
    screening: Assessment, chains: Chains, converged: bool, internal: bool, rng: np.random.Generator
) -> dict[str, Any]:
    """The fields of a ``DrawsCheck`` that concern all parameters together.

    An ``internal`` check, which no user asked for, skips Hodges' search where that is expensive.
    """
    normal = screening.approximation.normal
    fit = screening.approximation.fit
    table = pd.DataFrame(np.nan, ELLIPSOID_LEVELS, ["actual", "mcse", "lower", "upper"])
    integrals = None
    distance = distance_mcse = np.nan
    if normal is not None:
        points = fit.posterior.convert(chains.points, "unconstrained", fit.scale)
        z = normal.whiten(points)
        z_for_distance = z
        if fit.judged_nested:  # 4R is set beside 4R*, which is then that of the outer parameters
            solver, _, mode = fit.judged_nested.parts
            z_for_distance = mode.normal.whiten(points[:, solver.hierarchy.outer])
        table["actual"], table["mcse"] = ellipsoid_shares(chains, z, ELLIPSOID_LEVELS)
        distance, distance_mcse = four_r(chains, z_for_distance)

        table[["lower", "upper"]] = (0.0, 1.0)
        density = fit.mode_search.density
        is_expensive = density.size > MAX_SEARCHED_SIZE or density.cost > MAX_SEARCHED_COST
        # With as many parameters as a structured normal has, the bounds would be vacuous.
        if not fit.structured_normal and not (internal and is_expensive):
            integrals = _fill_in_bounds(table, screening, chains, converged, rng)

    third_order = screening.results.third_order
    return {
        "four_r": distance,
        "four_r_mcse": distance_mcse,
        "four_r_star": third_order.four_r_star if third_order else np.nan,
        "ellipsoid_probability": float(table.loc[QUOTED_LEVEL, "actual"]),
        "ellipsoid_probability_mcse": float(table.loc[QUOTED_LEVEL, "mcse"]),
        "ellipsoids": table.dropna().reset_index(names="nominal"),
        "integrals": integrals,
    }
