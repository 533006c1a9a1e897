"""Tierney and Kadane's (1986) fully exponential posterior mean."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from pymc_normality._core.arguments import Seed
from pymc_normality._core.compat import random_generator
from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality._laplace.fit import refit
from pymc_normality._methods.means.tilted_posterior import TiltedPosterior
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.refine import refine_mode
from pymc_normality._verdict.diagnosis import ModelOrReport, fit_of


@dataclass(frozen=True, eq=False)
class FullyExponential:
    """Posterior means as ratios of two Laplace integrals.

    Attributes
    ----------
    mean : Series
        The mean of each scalar of the function.
    four_r_star : float
        4R* from these means. For the parameters themselves it is close to m²B̄², but not equal
        (Kass and Slate 1994, 3.1), and it changes with a shift of origin.
    """

    mean: pd.Series
    four_r_star: float

    def __repr__(self) -> str:
        means = self.mean.to_string(float_format="{:.6g}".format, max_rows=20)
        return f"Fully exponential means (4R* = {self.four_r_star:.4g}):\n{means}"


def _whitened_slopes(tilting: TiltedPosterior, mode: Mode) -> Array:
    """The function's derivatives along the whitened axes at the mode, ``(size, scalars)``."""
    normal = mode.normal
    steps = mode.step * np.eye(mode.point.size)
    slopes = tilting.values(normal.points(steps)) - tilting.values(normal.points(-steps))
    slopes /= 2 * mode.step
    return slopes


def _mean_of_scalar(
    tilting: TiltedPosterior, mode: Mode, index: int, sign: float, direction: Array
) -> float:
    """The fully exponential mean of the function's scalar at ``index``.

    ``sign`` is its sign at the mode, and ``direction``, of shape ``(size,)``, is the whitened unit
    vector along which it changes fastest there.
    """
    label = tilting.labels[index]
    nearby = tilting.values(mode.normal.points(np.outer([-1, 1], direction)))[:, index]
    if not (sign * nearby > 0).all():
        raise NormalityError(
            f"{label} changes sign within one standard deviation of the mode, and the fully "
            "exponential mean needs a function of one sign. Add a constant to it, or use "
            "report.third_order.posterior_mean."
        )
    tilted = refine_mode(tilting.density(index, sign), mode.point, mode.normal.factor)
    if not isinstance(tilted, Mode):
        raise NormalityError(
            f"The posterior times {label} has no regular maximum, so its mean may not exist. "
            "Try another parameterization, or use report.third_order.posterior_mean."
        )
    return float(sign * np.exp(tilted.log_mass - mode.log_mass))


def fully_exponential_mean(
    model: ModelOrReport | None = None,
    function: str | TensorVariable | None = None,
    *,
    scale: str | None = None,
    random_seed: Seed = None,
) -> FullyExponential:
    """The posterior mean of a positive function, with relative error of order 1/n².

    The mean of g is Lap[log p + log g] / Lap[log p], each integral approximated by Laplace's
    method at its own maximum (Tierney and Kadane 1986). A negative g is handled as -g.

    Parameters
    ----------
    model : Model or Report, optional
    function : str or PyTensor variable, optional
        A variable's name, or an expression in the model's variables, of any shape. By default the
        parameters themselves, on ``scale``.
    scale : {"unconstrained", "natural"}, optional
        The coordinates in which to integrate: by default a report's, or else unconstrained.
    random_seed : int or Generator, optional

    Returns
    -------
    FullyExponential

    Raises
    ------
    NormalityError
        If a scalar of the function changes sign near the mode, or either maximum does not exist.

    Examples
    --------
    >>> import pymc as pm, pymc_normality as pmn
    >>> with pm.Model() as model:
    ...     rate = pm.Gamma("rate", 10, 2)
    >>> round(pmn.fully_exponential_mean(model, rate**2).mean.item(), 1)  # exactly 27.5
    27.5
    """
    rng = random_generator(random_seed)
    fit = fit_of(model, rng)
    fit = refit(fit, True, scale or fit.scale, rng)
    mode = fit.require_mode()
    tilting = TiltedPosterior(fit.posterior, function, fit.scale)

    at_mode = tilting.values(mode.point[None])[0]
    slopes = _whitened_slopes(tilting, mode)
    sd = np.linalg.norm(slopes, axis=0)  # of each scalar, by the delta method
    sd = np.where(sd > 0, sd, 1)
    directions = slopes / sd

    means = np.empty(at_mode.size)
    for i, sign in enumerate(np.sign(at_mode)):
        means[i] = _mean_of_scalar(tilting, mode, i, sign, directions[:, i])

    # R* is the squared length of the shortest whitened move that takes the function to its mean.
    shift = np.linalg.lstsq(directions.T, (means - at_mode) / sd, rcond=1e-9)[0]
    return FullyExponential(pd.Series(means, tilting.labels), 4 * float(shift @ shift))
