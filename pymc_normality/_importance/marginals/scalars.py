"""The marginals of a model's named variables under a normal."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from pymc_normality._core.normal import AnyNormal
from pymc_normality._importance.marginals.knots import Chart
from pymc_normality._importance.marginals.normal import NormalMarginals, marginals_of_normal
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
    """The quantiles of the named variables' scalars, under a normal on the given ``scale``.

    The scalars that people quote are marked as ``is_quoted``: those of every short variable that is
    not among the ``effects``.
    """
    layout, values = posterior.variables(names)
    chart = None
    if scale != "unconstrained":
        chart = Chart(
            forward=lambda points: posterior.convert(points, "unconstrained", scale),
            backward=lambda points: posterior.convert(points, scale, "unconstrained"),
            values=posterior.variables(names, scale)[1],
        )
    marginals = marginals_of_normal(normal, posterior.coordinates_of(layout), values, rng, chart)
    is_quoted = [v.name not in effects and v.size <= MAX_QUOTED for v in layout.variables]
    return replace(marginals, is_quoted=np.repeat(is_quoted, [v.size for v in layout.variables]))
