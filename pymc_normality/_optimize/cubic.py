"""A cubic that stands in for an expensive log density about its mode, if it passes a test."""

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._optimize.mode import Mode

TEST_DISTANCE = 3.0  # in standard deviations
MAX_MISFIT = 0.25  # in the log density there, where it has fallen by about 4.5
# Further out it must have fallen so far that even a very wide shoulder would have no mass.
FAR_DISTANCE = 6.0
LEAST_FAR_FALL = 11.0
MAX_THIRD = 0.15  # with larger whitened third derivatives, the cubic turns up within the bulk
REACH = 5.0  # standard deviations, beyond which the cubic term grows only in line


def taylor_cubic(density: Density, mode: Mode) -> Density | None:
    """Return the Taylor expansion at a mode; None if the density departs from it on some axis.

    The mode knows each third derivative t(e_j, e_j, e_k). Those along three different axes are
    taken to be zero. The test takes four values of the density for each parameter.
    """
    if not (mode.is_regular and np.abs(mode.third).max() < MAX_THIRD):
        return None
    normal = mode.normal
    # The cubic term is the sum of coefficients[j, k] z_j² z_k.
    coefficients = mode.third / 2 - np.diag(np.diag(mode.third)) / 3

    def logp_and_gradient(points: Array) -> tuple[Array, Array]:
        z = normal.whiten(points)
        near = np.clip(z, -REACH, REACH)
        slopes = near**2 @ coefficients + 2 * near * (near @ coefficients.T)
        logp = mode.logp - np.vecdot(z, z) / 2 + np.vecdot(slopes, z - 2 * near / 3)
        return logp, (slopes - z) @ normal.inverse_factor

    cubic = Density(lambda points: logp_and_gradient(points)[0], logp_and_gradient, density.names)
    # Each direction moves one parameter, and the others with it, as along that one's marginal.
    directions = normal.factor / normal.sd[:, None]
    directions = np.vstack([directions, -directions])
    near, far = (normal.points(x * directions) for x in (TEST_DISTANCE, FAR_DISTANCE))
    if not (np.abs(density.logp(near) - cubic.logp(near)) < MAX_MISFIT).all():
        return None
    return cubic if (density.logp(far) < mode.logp - LEAST_FAR_FALL).all() else None
