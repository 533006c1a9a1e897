"""Solve the inner problem for the first time, and say why if the effects have no regular mode.

Every solution here is for one value of the outer parameters: its batch has one row.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._laplace.nested.hierarchy import Hierarchy, InnerNormal
from pymc_normality._laplace.nested.marginal import NEAR
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.newton import evaluate, newton
from pymc_normality._optimize.noise import noise_at
from pymc_normality._optimize.regularity import NOISY, Cause, Irregularity

COLD = replace(NEAR, max_steps=100)  # for effects that have no earlier solution to start from
# Steps of L-BFGS on the joint density: enough to leave a wild start, and too few to enter a funnel.
JOINT_STEPS = 30
JITTERS = (0.3, 1, 1)  # the half-widths of the uniform noise that makes each further start
MAX_SCALE_CHANGE = 0.1  # in the log of an effect's standard deviation, over Newton's last step
MIN_CURVATURE = 1e-8  # at or below which an effect counts as flat
FLAT_BLAME = 1e30  # far more than the length of any step
CULPRIT_SHARE = 0.1  # of the greatest blame, from which an effect is named


def first_solutions(
    hierarchy: Hierarchy, start: Array, rng: np.random.Generator
) -> Iterator[InnerNormal]:
    """Attempts at the inner problem: at ``start``, uphill of it, and then at random about it.

    ``start`` has the shape ``(size,)``. An attempt may not have converged.
    """

    def solve_from(point: Array) -> InnerNormal:
        return newton(hierarchy, point[:, hierarchy.outer], hierarchy.effects(point), COLD)

    yield solve_from(start[None])
    uphill, _ = lbfgs(hierarchy.density, start[None], np.ones(start.size), iterations=JOINT_STEPS)
    yield solve_from(uphill)
    for jitter in JITTERS:
        yield solve_from(start + jitter * rng.uniform(-1, 1, (1, start.size)))


def is_regular(hierarchy: Hierarchy, solution: InnerNormal) -> bool:
    """Whether Newton's method has converged, at a point where the Hessian is stable."""
    return bool(solution.converged[0]) and not _unstable_effects(hierarchy, solution).any()


def _unstable_effects(hierarchy: Hierarchy, solution: InnerNormal) -> Array:
    """A mask of the effects whose curvature the last step changes, as where a rise levels off."""
    after = evaluate(hierarchy, solution.fixed, solution.mode)
    change = np.log(after.factors.scales / solution.factors.scales)[0]
    return ~(np.abs(change) < MAX_SCALE_CHANGE)


def explain_failure(hierarchy: Hierarchy, solution: InnerNormal) -> Irregularity:
    """Why the effects have no regular mode, in the coordinates of the whole model.

    If Newton's method converged, this names the effects whose curvature is unstable. Otherwise it
    names those that have no curvature, or else those that were still moving most.
    """
    point = hierarchy.join(solution.fixed, solution.free)
    curvature = hierarchy.hessian_diagonal(point)[0]
    if solution.converged[0]:
        blame = _unstable_effects(hierarchy, solution)
    else:
        movement = np.nan_to_num(np.abs(solution.step[0]))
        blame = np.where(curvature > MIN_CURVATURE, movement, FLAT_BLAME)
    culprits = hierarchy.inner[blame >= CULPRIT_SHARE * blame.max()].tolist()

    widths = hierarchy.join(0 * solution.fixed[0], np.fmin(np.abs(curvature) ** -0.5, 1.0))
    if noise_at(hierarchy.density, point[0], widths).value > NOISY:
        cause = Cause.ROUNDING
    elif np.isfinite(curvature).all():
        cause = Cause.EFFECTS
    else:
        cause = Cause.UNKNOWN
    in_model = hierarchy.in_model(solution.fixed, solution.free)[0]
    return Irregularity(cause, culprits, in_model, np.nan)
