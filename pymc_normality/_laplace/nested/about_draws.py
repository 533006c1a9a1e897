"""Prepare to draw a hierarchy's effects about given outer values, with no search for modes."""

from functools import cache

import numpy as np
from scipy.sparse.linalg import spsolve

from pymc_normality._core.density import Array
from pymc_normality._laplace.nested.blocks import Blocks
from pymc_normality._laplace.nested.fit import NestedFit
from pymc_normality._laplace.nested.hierarchy import Hierarchy
from pymc_normality._laplace.nested.inner_mode import COLD, is_regular
from pymc_normality._laplace.nested.marginal import InnerSolver
from pymc_normality._laplace.nested.second_modes import second_modes
from pymc_normality._optimize.newton import newton


def fit_about_draws(
    hierarchy: Hierarchy, draws: Array, transformed: Array, rng: np.random.Generator
) -> NestedFit | None:
    """A fit whose solver starts at the draws' mean; None if the effects have no mode there.

    Parameters
    ----------
    hierarchy : Hierarchy
    draws : array of shape (draws, size)
        Rough draws of the posterior, in the model's coordinates.
    transformed : boolean array of shape (size,)
        The coordinates that are logs or logits.
    rng : Generator
    """
    hierarchy = hierarchy.precise()
    outer = draws[:, hierarchy.outer]
    centre = outer.mean(axis=0)
    effects = hierarchy.effects(draws.mean(axis=0))
    if hierarchy.basis is not None:
        effects = spsolve(hierarchy.basis, effects)
    first = newton(hierarchy, centre[None], effects[None], COLD)
    if not is_regular(hierarchy, first):
        return None
    solver = InnerSolver.for_search(hierarchy, first, transformed[hierarchy.outer])
    warm_start, solution = solver.warm_start_at(centre, outer.std(axis=0))
    solver = solver.with_warm_starts(warm_start)
    blocks = cache(lambda: Blocks.of(hierarchy))
    distances, _ = second_modes(solver, solution, blocks, rng)
    return NestedFit(solver, None, None, distances, blocks)
