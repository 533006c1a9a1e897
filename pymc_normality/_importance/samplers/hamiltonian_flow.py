"""Carry draws of a normal to a density near it, with exact weights.

Among many parameters slight skews add up, and spoil the weights. So each draw gets a momentum, and
swings for one period as it would under the normal while the force of the true density is slowly
switched on (Hamiltonian importance sampling; Neal 2005). That takes the skews out. The map keeps
volume whatever the force, so the weight is just the change in energy.
"""

from collections.abc import Callable

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import normal_logpdf

STEPS = (8, 16, 32, 64)  # from coarse to fine
MAX_TURN = 0.55  # radians for one step; beyond 0.7 the steps resonate with the skewness
MAX_FORCE = 4.0  # so that an exponential wall does not throw a draw far out


def hamiltonian_flow(
    gradient: Callable[[Array], Array], noise: Callable[[], Array], steps: int
) -> tuple[Array, Array]:
    """Whitened points, and what to add to the log density there to get their log weights.

    ``noise`` gives standard normal rows, and ``gradient`` is that of the whitened log density.
    """
    z = noise()
    if not steps:
        return z, -normal_logpdf(z)
    momentum, turn = noise(), min(2 * np.pi / steps, MAX_TURN)
    before, cos, sin = normal_logpdf(z) + normal_logpdf(momentum), np.cos(turn), np.sin(turn)
    for share in np.r_[np.arange(1, steps) / steps, 0.5]:
        pull = sin * z
        z *= cos
        z += sin * momentum
        momentum *= cos
        momentum -= pull
        force = gradient(z)
        force += z
        np.fmax(np.fmin(force, MAX_FORCE, out=force), -MAX_FORCE, out=force)
        force *= turn * share
        momentum += force
    return z, normal_logpdf(momentum) - before
