"""The step that every entry point shares: from a model or a report to densities and modes."""

from dataclasses import dataclass, replace

import numpy as np
from pymc.util import get_random_generator

from pymc_normality._core.arguments import Seed
from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, gram_factor
from pymc_normality._errors import NormalityError
from pymc_normality._judging.reasons import irregular_reason
from pymc_normality._model.graphs import SCALES
from pymc_normality._model.posterior import Posterior
from pymc_normality._modes.irregular import Irregularity, explain
from pymc_normality._modes.mode import DeadEnd, Mode, polish
from pymc_normality._modes.search import Landscape, NoStartError, search


@dataclass(frozen=True, eq=False)
class Fit:
    """A posterior, its modes, and the Laplace approximation that was asked for.

    Attributes
    ----------
    posterior : Posterior
    landscape : Landscape
        The modes of the true posterior in unconstrained coordinates, whatever was asked for.
    jacobian, scale
        Which Laplace approximation; ``jacobian`` is False on the natural scale.
    mode : Mode or None
        Its centre and curvature, in the coordinates of ``scale``.
    irregularity : Irregularity or None
        Why there is no such mode.
    """

    posterior: Posterior
    landscape: Landscape
    jacobian: bool
    scale: str
    mode: Mode | None
    irregularity: Irregularity | None

    @property
    def density(self) -> Density:
        """The density whose maximum is ``mode``."""
        return self.posterior.density(self.jacobian, self.scale)

    @property
    def target(self) -> Density:
        """The true posterior density in the coordinates of ``scale``."""
        return self.landscape.density if self.scale == "unconstrained" else self.density

    def require_mode(self) -> Mode:
        """The mode, or an error that says why there is none."""
        if self.mode is None:
            assert self.irregularity is not None
            raise NormalityError(irregular_reason(self.irregularity, self.posterior.names))
        return self.mode


def generator(random_seed: Seed) -> np.random.Generator:
    """A generator for a user's ``random_seed``, which is itself left as it was."""
    try:
        return get_random_generator(random_seed)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"random_seed must be a non-negative integer or a NumPy Generator, not {random_seed!r}."
        ) from error


def search_posterior(
    posterior: Posterior, density: Density, rng: np.random.Generator, start: Array | None = None
) -> Landscape:
    """Search any density of the posterior's unconstrained coordinates."""
    try:
        return search(
            density,
            posterior.initial_point if start is None else start,
            rng,
            prior=lambda count: posterior.prior_draws(rng, count),
            transformed=posterior.transformed,
            periodic=posterior.periodic,
        )
    except NoStartError:
        raise posterior.zero_density_error() from None


def carry(posterior: Posterior, normal: Normal, source: str, target: str) -> Normal:
    """The normal on the other scale, by the delta method."""
    if source == target:
        return normal
    step, size = 1e-4, normal.mean.size
    z = np.vstack([np.zeros(size), step * np.eye(size), -step * np.eye(size)])
    points = posterior.convert(normal.points(z), source, target)
    return Normal(points[0], gram_factor((points[1 : size + 1] - points[size + 1 :]) / (2 * step)))


def natural_mode(
    posterior: Posterior, density: Density, unconstrained: Mode
) -> tuple[Mode | None, Irregularity | None]:
    """The same maximum as found without the Jacobian, with derivatives on the natural scale."""
    guess = carry(posterior, unconstrained.normal, "unconstrained", "natural")
    found = polish(density, guess.mean, guess.factor)
    if isinstance(found, DeadEnd):
        return None, explain(density, found, np.zeros(density.size, dtype=bool))
    return found, None


def check_scale(jacobian: bool, scale: str) -> None:
    if scale not in SCALES:
        raise ValueError(f"scale must be one of {SCALES}, not {scale!r}.")
    if not isinstance(jacobian, bool | np.bool_):
        raise TypeError(f"jacobian must be True or False, not {jacobian!r}.")


def fit_posterior(posterior: Posterior, rng: np.random.Generator) -> Fit:
    """The default fit: unconstrained, with the Jacobian."""
    found = search_posterior(posterior, posterior.density(), rng)
    return Fit(posterior, found, True, "unconstrained", found.mode, found.irregularity)


def refit(fit: Fit, jacobian: bool, scale: str, rng: np.random.Generator) -> Fit:
    """Another Laplace approximation of the same posterior."""
    check_scale(jacobian, scale)
    posterior, jacobian = fit.posterior, bool(jacobian) and scale == "unconstrained"
    if (jacobian, scale) == (fit.jacobian, fit.scale):
        return fit
    posterior.example(scale)  # refuses a variable that has no density on this scale
    found = fit.landscape
    if not jacobian and posterior.has_transforms:
        found = search_posterior(posterior, posterior.density(jacobian=False), rng)
    mode, irregularity = found.mode, found.irregularity
    if scale == "natural" and mode is not None:
        mode, irregularity = natural_mode(posterior, posterior.density(scale=scale), mode)
    return replace(fit, jacobian=jacobian, scale=scale, mode=mode, irregularity=irregularity)
