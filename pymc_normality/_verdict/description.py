"""What the normal and the derivatives at its mode say, before any draw of the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.nested.sparse_normal import SparseNormal
from pymc_normality._laplace.sparse_third_order import sparse_third_order
from pymc_normality._laplace.third_order import B2_PROBES, ThirdOrder, third_order
from pymc_normality._optimize.dense_hessian import STEP
from pymc_normality._verdict.moments import scalar_moments
from pymc_normality._verdict.results import Laplace

B2_WORK = 2e7  # array elements for the probes of B², which decides nothing


@dataclass(frozen=True, eq=False)
class Description:
    """The scalars under judgement, and the columns of the summary that the normal alone gives."""

    layout: Layout
    laplace: Laplace | None
    third_order: ThirdOrder | None
    columns: dict[str, Array]


def _third_order(
    approximation: Approximation, brief: bool, rng: np.random.Generator
) -> ThirdOrder | None:
    """At the joint mode; for a nested normal, those of Laplace's marginal."""
    fit, posterior, omitted = approximation.fit, approximation.fit.posterior, None
    layouts = posterior.named_layout, posterior.layout(fit.scale)

    def probes(work: float) -> int:
        return 0 if brief else int(np.clip(B2_WORK / (work + 1), 4, B2_PROBES))

    if fit.outer and fit.nested and fit.structured_normal:
        _, mode_search, mode = fit.outer.regular
        if not fit.jacobian:
            omitted = fit.nested.regular[1].density.gradient(mode.point[None])[0]
        kept = [name in fit.outer_names for name in posterior.free_names]
        named, flat = (Layout(tuple(compress(x.variables, kept))) for x in layouts)
        return third_order(
            mode_search.density,
            mode,
            (named, flat),
            rng,
            omitted,
            probes(fit.outer.regular[0].gradient_work(exact=True)),
        )
    if fit.nested and isinstance(fit.structured_normal, SparseNormal):
        return sparse_third_order(
            fit.density, fit.nested.regular[0].hierarchy, fit.structured_normal, layouts, rng
        )
    if fit.mode is None:
        return None
    if not fit.jacobian and fit.scale == "unconstrained":
        omitted = posterior.density().gradient(fit.mode.point[None])[0]
    return third_order(fit.density, fit.mode, layouts, rng, omitted, probes(fit.density.cost))


def _laplace(approximation: Approximation) -> Laplace | None:
    if (normal := approximation.normal) is None:
        return None
    fit = approximation.fit
    log_evidence = float(fit.target.logp(normal.mean[None])[0]) + normal.log_volume
    return Laplace(log_evidence, normal, fit.posterior.layout(fit.scale))


def _moments(
    approximation: Approximation,
    names: Sequence[str],
    third: ThirdOrder | None,
    rng: np.random.Generator,
) -> dict[str, Array]:
    fit, normal = approximation.fit, approximation.require_normal()
    layout, values = fit.posterior.variables(names, fit.scale)
    mean = np.full(normal.mean.size, np.nan)
    if third:
        mean[fit.outer.regular[0].hierarchy.outer if fit.outer else slice(None)] = (
            third.posterior_mean
        )
    step = fit.mode.step if fit.mode else STEP
    return scalar_moments(values, fit.posterior.coordinates_of(layout), normal, mean, step, rng)


def describe(
    approximation: Approximation, names: Sequence[str], brief: bool, rng: np.random.Generator
) -> Description:
    layout = approximation.fit.posterior.variables(names, approximation.fit.scale)[0]
    third = _third_order(approximation, brief, rng)
    columns = {} if approximation.normal is None else _moments(approximation, names, third, rng)
    return Description(layout, _laplace(approximation), third, columns)
