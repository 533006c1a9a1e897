"""What the normal and the derivatives at its mode say, before any draw of the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout
from pymc_normality._core.normal import AnyNormal
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.fit import Fit
from pymc_normality._laplace.nested.sparse_normal import SparseNormal
from pymc_normality._laplace.sparse_third_order import sparse_third_order
from pymc_normality._laplace.third_order import B2_PROBES, FEWEST_B2_PROBES, ThirdOrder, third_order
from pymc_normality._optimize.dense_hessian import STEP
from pymc_normality._verdict.moments import scalar_moments
from pymc_normality._verdict.results import Laplace

# B² is Kass and Slate's (1994) sum of squared third derivatives. It decides no verdict, so the
# random directions that estimate it get little work.
B2_WORK = 2e7  # array elements
MIN_B2_PROBES = 4  # unless even those take three times that work


@dataclass(frozen=True, eq=False)
class Description:
    """The part of the results that needs no draws of the posterior.

    Attributes
    ----------
    layout : Layout
        The scalars that are judged.
    laplace : Laplace or None
        The normal, if there is one.
    third_order : ThirdOrder or None
        The measures of skewness, if there is a regular mode.
    columns : dict of arrays of shape (scalars,)
        The columns of the summary that ``scalar_moments`` gives; empty if there is no normal.
    """

    layout: Layout
    laplace: Laplace | None
    third_order: ThirdOrder | None
    columns: dict[str, Array]


def describe(
    approximation: Approximation, names: Sequence[str], skip_b2: bool, rng: np.random.Generator
) -> Description:
    """Describe the named variables under the normal. ``skip_b2`` saves the probes for B²."""
    fit = approximation.fit
    layout = fit.posterior.variables(names, fit.scale)[0]
    skewness = _third_order(fit, skip_b2, rng)
    if approximation.normal is None:
        return Description(layout, None, skewness, {})
    columns = _moments(approximation, names, skewness, rng)
    return Description(layout, _laplace(fit, approximation.normal), skewness, columns)


def _b2_probes(gradient_work: float, skip_b2: bool) -> int:
    """Return the number of random directions to spend on B², at this work for each gradient."""
    if skip_b2:
        return 0
    if MIN_B2_PROBES * gradient_work > 3 * B2_WORK:
        return FEWEST_B2_PROBES
    return int(np.clip(B2_WORK / (gradient_work + 1), MIN_B2_PROBES, B2_PROBES))


def _third_order(fit: Fit, skip_b2: bool, rng: np.random.Generator) -> ThirdOrder | None:
    """Return the measures of skewness at the mode, or None if there is no regular mode.

    For a nested normal they are those of Laplace's marginal of the outer parameters. If the mode
    was found without the Jacobian, the true density has a gradient there, which shifts the mean.
    """
    posterior = fit.posterior
    layouts = (posterior.named_layout, posterior.layout(fit.scale))
    true_gradient = None

    if fit.judged_nested and fit.nested and fit.structured_normal:  # a nested normal
        solver, mode_search, mode = fit.judged_nested.parts
        if not fit.jacobian:
            true_marginal = fit.nested.parts.mode_search.density
            true_gradient = true_marginal.gradient(mode.point[None])[0]
        is_outer = [name in fit.outer_names for name in posterior.free_names]
        outer_layouts = tuple(Layout(tuple(compress(x.variables, is_outer))) for x in layouts)
        probes = _b2_probes(solver.gradient_work(exact=True), skip_b2)
        return third_order(mode_search.density, mode, outer_layouts, rng, true_gradient, probes)

    if fit.nested and isinstance(fit.structured_normal, SparseNormal):  # a large joint normal
        hierarchy = fit.nested.hierarchy
        return sparse_third_order(fit.density, hierarchy, fit.structured_normal, layouts, rng)

    if fit.mode is None:
        return None
    if not fit.jacobian and fit.scale == "unconstrained":
        true_gradient = posterior.density().gradient(fit.mode.point[None])[0]
    probes = _b2_probes(fit.density.cost, skip_b2)
    return third_order(fit.density, fit.mode, layouts, rng, true_gradient, probes)


def _moments(
    approximation: Approximation,
    names: Sequence[str],
    skewness: ThirdOrder | None,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """Return the columns that ``scalar_moments`` gives for the named variables."""
    fit = approximation.fit
    normal = approximation.require_normal()
    layout, evaluate = fit.posterior.variables(names, fit.scale)
    posterior_mean = np.full(normal.mean.size, np.nan)
    if skewness and fit.judged_nested:  # a nested normal has no second-order mean of the effects
        posterior_mean[fit.judged_nested.hierarchy.outer] = skewness.posterior_mean
    elif skewness:
        posterior_mean[:] = skewness.posterior_mean
    step = fit.mode.step if fit.mode else STEP
    coordinates = fit.posterior.coordinates_of(layout)
    return scalar_moments(evaluate, coordinates, normal, posterior_mean, step, rng)


def _laplace(fit: Fit, normal: AnyNormal) -> Laplace:
    """Return the normal as users see it, with its approximation to the log evidence."""
    log_evidence = float(fit.target.logp(normal.mean[None])[0]) + normal.log_volume
    return Laplace(log_evidence, normal, fit.posterior.layout(fit.scale))
