"""The scalars of a model's variables, as a normal has them."""

from collections.abc import Sequence

import numpy as np

from pymc_normality._core.normal import AnyNormal
from pymc_normality._model.posterior import Posterior
from pymc_normality._weighing.judged_marginals import Chart, JudgedMarginals, judged_marginals


def marginals_of(
    posterior: Posterior,
    normal: AnyNormal,
    scale: str,
    names: Sequence[str],
    rng: np.random.Generator,
) -> JudgedMarginals:
    """The quantiles of the named variables' scalars under a normal on a scale."""
    (layout, values), chart = posterior.variables(names), None
    if scale != "unconstrained":
        chart = Chart(
            lambda points: posterior.convert(points, "unconstrained", scale),
            lambda points: posterior.convert(points, scale, "unconstrained"),
            posterior.variables(names, scale)[1],
        )
    return judged_marginals(normal, posterior.coordinates_of(layout), values, rng, chart)
