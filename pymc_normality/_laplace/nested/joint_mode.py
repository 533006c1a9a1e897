"""The joint mode of a hierarchy, found in its outer parameters with the effects maximised out."""

from dataclasses import replace

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._core.ranking import ranked
from pymc_normality._laplace.nested.fit import (
    NestedFit,
    _in_whole,
    conditional_normal,
)
from pymc_normality._laplace.nested.marginal import InnerSolver
from pymc_normality._laplace.nested.sparse_normal import SparseNormal
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.mode import FailedAscent
from pymc_normality._optimize.profile import profile
from pymc_normality._optimize.refine import LOOSE, refine_mode
from pymc_normality._optimize.regularity import Cause, Irregularity, explain
from pymc_normality._optimize.runaway import AHEAD, FAR


def _rising_scale(heights: Density, end: Normal, travel: Array) -> int | None:
    """Of the scales that have begun to run off, one along which alone the height goes on rising."""
    for axis in ranked(np.abs(travel))[: np.sum(np.abs(travel) > AHEAD)].tolist():
        others = np.delete(np.arange(travel.size), axis).tolist()
        sign, point = np.sign(travel[axis]), end.mean.copy()
        point[axis] += sign * FAR / 2 - travel[axis]  # the climb may have gone on into rounding
        origin, far = Normal(point, end.factor), FAR / 2
        line = profile(heights, origin, axis, sign, is_log=True, reach=far, limit=far, held=others)
        if line.stays_up:
            return axis
    return None


def joint_mode(fit: NestedFit, transformed: Array) -> SparseNormal | Irregularity:
    """The normal at the joint mode that lies uphill of the nested one, or why there is none.

    The marginal has little mass far from its mode, so a density that stays high there is a funnel.
    """
    old, _, mode = fit.regular
    hierarchy, scales = old.hierarchy, transformed[old.hierarchy.outer]
    solver = InnerSolver(hierarchy, old.units, old.quadratic, old.warm_start, learn=True)
    heights = solver.profile()

    def has_run_off(points: Array, logp: Array | None = None) -> Array:
        return np.abs((points - mode.point) * scales).max(axis=-1) > FAR

    frame = mode.normal
    (end,), (logp,) = lbfgs(
        heights, frame.mean[None], frame.factor, iterations=200, tolerance=1e-5, arrived=has_run_off
    )
    if np.abs(travel := (end - mode.point) * scales).max() > FAR / 2 and (
        (scale := _rising_scale(heights, Normal(end, frame.factor), travel)) is not None
    ):
        return _in_whole(Irregularity(Cause.FUNNEL, [scale], end, logp), solver)
    found = refine_mode(heights, end, mode.normal.factor, precision=LOOSE)
    if isinstance(found, FailedAscent):
        why = explain(heights, replace(found, start=mode.point), scales)
        if why.cause.is_runaway:  # the effects' volume is not in these heights
            why = Irregularity(Cause.FUNNEL, why.coordinates[:1], why.point, why.logp)
        return _in_whole(why, solver)
    warm_start, _ = solver.warm_start_at(found.point, found.normal.sd)
    return conditional_normal(hierarchy, warm_start, found.normal)
