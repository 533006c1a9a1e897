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

STEPS = (8, 16, 32, 64)  # the numbers of steps to try, from coarse to fine
MAX_TURN = 0.55  # radians for one step; beyond 0.7 the steps resonate with the skewness
MAX_FORCE = 4.0  # so that an exponential wall does not throw a draw far out


def hamiltonian_flow(
    gradient: Callable[[Array], Array], noise: Callable[[], Array], steps: int
) -> tuple[Array, Array]:
    """Draw whitened points, and carry them along the flow.

    Parameters
    ----------
    gradient : callable
        The gradient of the log density in whitened coordinates. Its result is overwritten.
    noise : callable
        Gives new standard normals of shape ``(..., size)``: first the points, then their momenta.
    steps : int
        With none, the points are plain draws of the normal.

    Returns
    -------
    z : array of shape (..., size)
    log_correction : array of shape (...)
        What to add to the whitened log density at ``z`` to get the log weights.
    """
    z = noise()
    if not steps:
        return z, -normal_logpdf(z)
    momentum = noise()
    log_start = normal_logpdf(z) + normal_logpdf(momentum)
    turn = min(2 * np.pi / steps, MAX_TURN)
    cos = np.cos(turn)
    sin = np.sin(turn)
    # The force is switched on linearly. The last kick is half a step, as in leapfrog.
    for strength in np.r_[np.arange(1, steps) / steps, 0.5]:
        # The motion under the standard normal is an exact rotation.
        pull = sin * z
        z *= cos
        z += sin * momentum
        momentum *= cos
        momentum -= pull
        # The kick is from the rest of the force: the true one less the normal's.
        force = gradient(z)
        force += z
        np.fmax(np.fmin(force, MAX_FORCE, out=force), -MAX_FORCE, out=force)
        force *= turn * strength
        momentum += force
    return z, normal_logpdf(momentum) - log_start
