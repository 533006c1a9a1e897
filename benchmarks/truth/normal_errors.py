"""The true errors of the Laplace approximation, by PyMC's own derivatives and SciPy's optimiser.

Nothing here uses the package.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs
from scipy import optimize, stats

from benchmarks.truth import Arrays
from reference_models.exact import true_errors

NORMAL_DRAWS = 200_000
STARTS = 10  # reference draws from which to climb, so that each mode with much mass is found
TOLERANCE = 0.05


def label(cdf_error: float, coverage_error: float) -> str:
    """Return the verdict that the two errors give at the default tolerance."""
    size = max(cdf_error, 2 * coverage_error)
    if size <= TOLERANCE:
        return "adequate"
    return "borderline" if size < 2 * TOLERANCE else "inadequate"


def _unconstrained(model: pm.Model, draws: Arrays) -> np.ndarray:
    """Return draws of the free variables in PyMC's coordinates, of shape (draws, coordinates)."""
    parts = []
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        parts.append(pt.flatten(transform.forward(rv, *rv.owner.inputs) if transform else rv))
    forward = pytensor.function(model.free_RVs, pt.concatenate(parts))
    values = zip(*(draws[rv.name] for rv in model.free_RVs), strict=True)
    return np.array([forward(*draw) for draw in values])


def _flat_function(model: pm.Model, outputs: list[Any]) -> Any:
    """Compile graphs of the model's value variables, as a function of one vector of them all."""
    outputs, point = join_nonshared_inputs(model.initial_point(), outputs, model.value_vars)
    return pm.compile([point], outputs, on_unused_input="ignore")


def normal_errors(model: pm.Model, draws: Arrays, seed: int) -> dict[str, Any]:
    """Measure the normal at the highest mode against reference draws of shape (draws, *variable).

    The mode must be regular. The result has the largest errors of any scalar, their verdict, the
    share of the draws in the normal's 95% ellipsoid, and the log density at the mode.
    """
    # A stream of its own, since the reference draws may come from the same seed.
    rng = np.random.default_rng([seed, 1])
    points = _unconstrained(model, draws)
    descent = _flat_function(model, [-model.logp(), -model.dlogp()])
    curvature = _flat_function(model, [-model.d2logp(negate_output=False)])
    climbs = [
        optimize.minimize(
            descent, start, jac=True, hess=lambda x: curvature(x)[0], method="trust-exact", tol=1e-9
        )
        for start in rng.choice(points, STARTS)
    ]
    highest = min(climbs, key=lambda climb: climb.fun)
    mode = highest.x
    root = np.linalg.cholesky(curvature(mode)[0]).T

    normal = mode + np.linalg.solve(root, rng.normal(size=(mode.size, NORMAL_DRAWS))).T
    constrain = _flat_function(model, model.replace_rvs_by_values(model.free_RVs))
    values = zip(*map(constrain, normal), strict=True)
    one_chain = {rv.name: np.array([x]) for rv, x in zip(model.free_RVs, values, strict=True)}
    cdf_error, coverage_error = (float(x.max()) for x in true_errors(one_chain, draws))
    squared_radii = np.sum(((points - mode) @ root.T) ** 2, axis=1)
    return {
        "cdf_error": round(cdf_error, 4),
        "coverage_error": round(coverage_error, 4),
        "label": label(cdf_error, coverage_error),
        "joint_coverage": round(float(np.mean(squared_radii < stats.chi2(mode.size).ppf(0.95))), 4),
        "logp_at_mode": round(-float(highest.fun), 6),
    }
