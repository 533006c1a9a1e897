"""The joint mode of a hierarchy, found in its outer parameters with the effects maximised out."""

from dataclasses import replace

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._core.ranking import ranked
from pymc_normality._laplace.nested.fit import NestedFit, conditional_normal, in_model_coordinates
from pymc_normality._laplace.nested.marginal import InnerSolver
from pymc_normality._laplace.nested.sparse_normal import SparseNormal
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.mode import FailedAscent
from pymc_normality._optimize.profile import profile
from pymc_normality._optimize.refine import LOOSE, refine_mode
from pymc_normality._optimize.regularity import Cause, Irregularity, explain
from pymc_normality._optimize.runaway import AHEAD, FAR

ASCENT_ITERATIONS = 200  # of L-BFGS
ASCENT_TOLERANCE = 1e-5
SUSPECT_TRAVEL = FAR / 2  # a move in a log or logit after which a funnel is looked for


def joint_mode(fit: NestedFit, transformed: Array) -> SparseNormal | Irregularity:
    """The normal at the joint mode that lies uphill of the nested one, or why there is none.

    The marginal has little mass far from its mode, so a joint density that stays high there has a
    funnel. ``transformed``, of shape ``(size,)``, marks the coordinates that are logs or logits.
    """
    fitted, _, marginal_mode = fit.parts
    hierarchy = fitted.hierarchy
    is_scale = transformed[hierarchy.outer]
    solver = InnerSolver(
        hierarchy, fitted.units, fitted.quadratic, fitted.warm_start, remembers=True
    )
    heights = solver.profile()
    start = marginal_mode.point
    factor = marginal_mode.normal.factor

    def has_run_off(points: Array, logp: Array | None = None) -> Array:
        return np.abs((points - start) * is_scale).max(axis=-1) > FAR

    (end,), (logp,) = lbfgs(
        heights,
        start[None],
        factor,
        iterations=ASCENT_ITERATIONS,
        tolerance=ASCENT_TOLERANCE,
        arrived=has_run_off,
    )
    travel = (end - start) * is_scale
    if np.abs(travel).max() > SUSPECT_TRAVEL:
        scale = _rising_scale(heights, Normal(end, factor), travel)
        if scale is not None:
            return in_model_coordinates(Irregularity(Cause.FUNNEL, [scale], end, logp), solver)

    mode = refine_mode(heights, end, factor, tolerances=LOOSE)
    if isinstance(mode, FailedAscent):
        why = explain(heights, replace(mode, start=start), is_scale)
        if why.cause.is_runaway:  # the heights lack the effects' volume, which would show a funnel
            why = Irregularity(Cause.FUNNEL, why.coordinates[:1], why.point, why.logp)
        return in_model_coordinates(why, solver)
    warm_start, _ = solver.warm_start_at(mode.point, mode.normal.sd)
    return conditional_normal(hierarchy, warm_start, mode.normal)


def _rising_scale(heights: Density, end: Normal, travel: Array) -> int | None:
    """The index of a scale that has run off, and along which alone the height stays up; or None.

    ``end`` is centred where the ascent ended. ``travel``, of shape ``(outer,)``, is how far the
    ascent moved each scale, and is zero for the other parameters.
    """
    moved_far = np.sum(np.abs(travel) > AHEAD)
    for axis in ranked(np.abs(travel))[:moved_far].tolist():
        sign = np.sign(travel[axis])
        # The profile starts part of the way out, since the ascent may have gone on into rounding.
        origin = end.mean.copy()
        origin[axis] += sign * SUSPECT_TRAVEL - travel[axis]
        line = profile(
            heights,
            Normal(origin, end.factor),
            axis,
            sign,
            is_log=True,
            min_place=SUSPECT_TRAVEL,
            max_place=SUSPECT_TRAVEL,
            held=np.delete(np.arange(travel.size), axis).tolist(),
        )
        if line.stays_up:
            return axis
    return None
