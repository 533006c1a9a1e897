"""Move the mode of a search to that of the very marginal whose normal is to be judged.

The search may have had a rough gradient, and it always has the Jacobian of the outer parameters.
"""

from dataclasses import replace

from pymc_normality._core.density import Array
from pymc_normality._laplace.nested.blocks import Blocks
from pymc_normality._laplace.nested.by_quadrature import marginal_by_quadrature
from pymc_normality._laplace.nested.fit import NestedFit, in_model_coordinates
from pymc_normality._laplace.nested.hierarchy import Hierarchy
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.mode import FailedAscent
from pymc_normality._optimize.refine import LOOSE, refine_mode
from pymc_normality._optimize.regularity import explain

ITERATIONS = 5  # of L-BFGS, from the mode by the rough gradient towards that by the exact one


def refit_nested(fit: NestedFit, hierarchy: Hierarchy, transformed: Array) -> NestedFit:
    """The fit with its highest mode refined by the exact gradient of a hierarchy's marginal.

    Parameters
    ----------
    fit : NestedFit
        A fit that has no irregularity.
    hierarchy : Hierarchy
        That of ``fit``, or the same without the Jacobian of the outer parameters.
    transformed : boolean array of shape (size,)
        The model's coordinates that are logs or logits.
    """
    old_solver, mode_search, old_mode = fit.parts
    old = old_solver.hierarchy
    is_same = hierarchy is old
    if is_same and not fit.has_rough_mode:
        return fit
    is_scale = transformed[hierarchy.outer]
    solver = old_solver.with_warm_starts(
        old_solver.warm_start, hierarchy=old if is_same else hierarchy.factorised_as(old)
    )
    by_quadrature = (
        marginal_by_quadrature(solver, Blocks.of(hierarchy)) if fit.by_quadrature else None
    )
    marginal = by_quadrature or solver.marginal()
    point = old_mode.point
    factor = old_mode.normal.factor
    if is_same:  # the rough Hessian will do to steer by, and an exact one is expensive
        least_gain = LOOSE.tolerance**2 / 4
        [point], _ = lbfgs(
            marginal, point[None], factor, iterations=ITERATIONS, tolerance=least_gain
        )
    mode = refine_mode(marginal, point, factor, near=is_same, tolerances=LOOSE)
    if isinstance(mode, FailedAscent):
        irregularity = explain(marginal, mode, is_scale)
        return replace(fit, irregularity=in_model_coordinates(irregularity, solver))
    warm_start, _ = solver.warm_start_at(mode.point, mode.normal.sd)
    return replace(
        fit,
        solver=solver.with_warm_starts(warm_start),
        has_rough_mode=False,
        by_quadrature=bool(by_quadrature),
        mode_search=replace(mode_search, modes=[mode, *mode_search.modes[1:]], density=marginal),
    )
