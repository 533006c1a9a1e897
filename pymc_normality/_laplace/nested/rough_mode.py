"""Correct a mode that was found with a rough gradient, by one step with the exact one."""

from dataclasses import replace

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._optimize.mode import Mode

SHORT_STEP = 0.1  # in standard deviations
NEGLIGIBLE_CHANGE = 0.005  # in the whitened Hessian


def after_one_step(marginal: Density, rough: Mode, is_scale: Array) -> Mode | None:
    """The mode after one Newton step with the exact gradient; None if the Hessian may change too.

    The Hessian changes over the step by the third derivatives. Besides, the rough gradient's error
    is as large as the step, and changes by about itself over one unit of a log scale.
    ``is_scale``, of shape ``(outer,)``, marks the parameters that are logs or logits.
    """
    normal = rough.normal
    step = marginal.gradient(normal.mean[None])[0] @ normal.factor
    length = np.linalg.norm(step)
    rate = np.abs(rough.third).max() + normal.sd[is_scale].max(initial=0)
    if not (length < SHORT_STEP and length * rate < NEGLIGIBLE_CHANGE):
        return None
    return replace(rough, normal=Normal(normal.points(step), normal.factor))
