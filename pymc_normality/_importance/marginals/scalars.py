"""The scalars of a model's variables, as a normal has them."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from pymc_normality._core.normal import AnyNormal
from pymc_normality._importance.marginals.normal import Chart, NormalMarginals, marginals_of_normal
from pymc_normality._model.posterior import Posterior

MAX_QUOTED = 50  # scalars of one variable; nobody reads a longer table row by row


def marginals_of(
    posterior: Posterior,
    normal: AnyNormal,
    scale: str,
    names: Sequence[str],
    rng: np.random.Generator,
    effects: Collection[str] = (),
) -> NormalMarginals:
    """The quantiles of the named variables' scalars under a normal on a scale."""
    (layout, values), chart = posterior.variables(names), None
    if scale != "unconstrained":
        chart = Chart(
            lambda points: posterior.convert(points, "unconstrained", scale),
            lambda points: posterior.convert(points, scale, "unconstrained"),
            posterior.variables(names, scale)[1],
        )
    found = marginals_of_normal(normal, posterior.coordinates_of(layout), values, rng, chart)
    quoted = [v.name not in effects and v.size <= MAX_QUOTED for v in layout.variables]
    return replace(found, foremost=np.repeat(quoted, [v.size for v in layout.variables]))
