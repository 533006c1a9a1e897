"""The step that curvature and influence share: from a model to its surface at an estimate."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pymc_normality._core.density import Array, Density
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.layout import Layout
from pymc_normality._core.normal import Normal
from pymc_normality._core.text import listed
from pymc_normality._laplace.fit import carry
from pymc_normality._laplace.messages import irregular_reason
from pymc_normality._laplace.search import search_posterior
from pymc_normality._methods.surface.cells import FittedCells, Term
from pymc_normality._methods.surface.surface import Surface
from pymc_normality._model.graphs import refusals
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._verdict.diagnosis import ModelOrReport, earlier_fit

NO_EFFECT = 1e-9  # a move of one sd that shifts the fit by less than this many is rounding error
PLACES = {"mle": "the maximum of the likelihood", "mode": "the posterior mode"}


@dataclass(frozen=True, eq=False)
class SurfaceFit:
    """A model's observations at an estimate, on the natural scale.

    Attributes
    ----------
    normal : Normal
        Laplace's approximation there, which serves only to size steps.
    layout, estimate, scalars
        The scalars of the free variables, their values, and their (constant) derivatives in the
        coordinates. They differ from the coordinates only for a simplex, a zero-sum variable or
        an intercept that a client has centred.
    in_mean, held : array of bool
        The coordinates that move a mean, and those that are only dispersions.
    noise : array
        A label shared by the normal cells that have the same estimated σ, or -1.
    notes : list of str
        What a reader of the results should know.
    """

    cells: FittedCells
    terms: list[Term]
    surface: Surface
    normal: Normal
    layout: Layout
    estimate: Array
    scalars: Array
    in_mean: Array
    held: Array
    noise: Array
    notes: list[str]

    def moved_by(self, chosen: Array) -> Array:
        """The positions of the scalars that depend on the chosen coordinates."""
        return np.flatnonzero(self.scalars[:, chosen].any(axis=1))

    def labels(self, chosen: Array) -> list[str]:
        return [self.layout.labels[i] for i in self.moved_by(chosen)]

    def axes(self, chosen: Array) -> Array:
        """A column along each chosen coordinate, one conditional standard deviation long."""
        return np.diag(self.normal.conditional_sd)[:, chosen]

    def with_residual_variance(self, leverage: Array) -> tuple[Surface, float]:
        """The surface with each estimated σ² set to s², and the fewest degrees of freedom."""
        surface, fewest = self.surface, np.inf
        ratio = np.ones(surface.root.size)
        for label in np.unique(self.noise[self.noise >= 0]):
            own = self.noise == label
            freedom, squares = np.sum(1 - leverage[own]), np.sum(surface.residual[own] ** 2)
            if freedom > 0.5 and squares > 0:  # otherwise only its prior says what σ is
                ratio[own], fewest = np.sqrt(squares / freedom), min(fewest, freedom)
        surface = replace(surface, root=surface.root / ratio, residual=surface.residual / ratio)
        return surface, float(fewest)


def _likelihood(posterior: Posterior, used: Array) -> Density:
    """The likelihood, times a normal that ties down the coordinates it does not depend on."""
    density = posterior.density(jacobian=False, terms=posterior.model.observed_RVs)

    def offsets(points: Array) -> Array:
        return np.where(used, 0.0, points - posterior.initial_point)

    def tie(points: Array) -> Array:
        return np.nan_to_num(np.sum(offsets(points) ** 2, axis=1) / 2, nan=np.inf)

    def logp_and_gradient(points: Array) -> tuple[Array, Array]:
        logp, gradient = density.logp_and_gradient(points)
        return logp - tie(points), gradient - offsets(points)

    tied = density.altered(lambda x: density.logp(x) - tie(x), logp_and_gradient)
    return density if used.all() else tied


def _search(
    model: ModelOrReport | None, cells: FittedCells, at: str, rng: np.random.Generator
) -> ModeSearch:
    posterior, fit, start = cells.posterior, earlier_fit(cells.posterior, model), None
    if fit is not None:
        if at == "mode" and not posterior.has_transforms:
            return fit.mode_search
        start = fit.mode_search.mode.point if fit.mode_search.mode else None
    if at == "mode":
        return search_posterior(posterior, lambda: posterior.density(jacobian=False), rng, start)
    return search_posterior(
        posterior, lambda: _likelihood(posterior, cells.in_likelihood), rng, start
    )


def _maximum(
    model: ModelOrReport | None, cells: FittedCells, at: str, rng: np.random.Generator
) -> ModeSearch:
    found = _search(model, cells, at, rng)
    if found.irregularity is None:
        return found
    reason = irregular_reason(found.irregularity, cells.posterior.traits, jacobian=False)
    reason = cells.posterior.graphs.client.worded(reason)
    if at == "mle":
        raise NormalityError(
            "The likelihood alone has no regular maximum; pass at='mode' to count the priors, or "
            f"initvals near a maximum that the search missed. With all priors flat: {reason}"
        )
    raise NormalityError(
        "This method needs a mode of the posterior on the natural scale of the parameters, with "
        f"no Jacobian, and found none that is regular. {reason}"
    )


def _surface(cells: FittedCells, terms: list[Term], fields: dict[str, Array], at: Array) -> Surface:
    root = np.exp(fields["log_weight"] / 2)
    simplex = np.full(root.size, -1)
    for term in terms:
        if term.simplex is not None:
            simplex[term.cells] = simplex.max() + 1 + term.simplex
    shapes = (fields[x] for x in ("bend", "skew", "share", "bend_fall", "skew_fall"))
    bend, skew, share, bend_fall, skew_fall = (np.where(root > 0, x, 0.0) for x in shapes)
    residual = np.divide(fields["score"], root, out=np.zeros(root.size), where=root > 0)
    functions = cells.values("predictor"), cells.slopes("predictor")
    return Surface(at, root, residual, bend, skew, share, bend_fall, skew_fall, simplex, *functions)


def _noise_labels(terms: list[Term], spread: Array) -> Array:
    """Label together the normal cells that are linked through ``spread`` (parameters × cells)."""
    spread = spread.copy()
    for term in terms:
        spread[:, term.cells] &= term.family == "Normal"
    if not spread.any():
        return np.full(spread.shape[1], -1)
    links = csr_array(spread)
    labels = connected_components(links @ links.T, directed=False)[1]
    return np.where(spread.any(axis=0), labels[np.argmax(spread, axis=0)], -1)


def surface_fit(
    model: ModelOrReport | None, cells: FittedCells, at: str, rng: np.random.Generator
) -> SurfaceFit:
    """Find the estimate, and sort the parameters by what they do there."""
    posterior, notes = cells.posterior, list[str]()
    found = _maximum(model, cells, at, rng)
    normal = carry(posterior, found.modes[0].normal, "unconstrained", "natural")
    terms, fields = cells.at(normal.mean)
    surface = _surface(cells, terms, fields, normal.mean)

    axes = np.diag(normal.conditional_sd)
    in_mean = np.linalg.norm(surface.root[:, None] * surface.gradient(axes), axis=0) > NO_EFFECT
    in_mean &= cells.coordinates(cells.reading.mean_variables())
    if not in_mean.any():
        raise NormalityError(
            f"No free variable moves the mean of {refusals.quoted(posterior.model.observed_RVs)}, "
            "so there is no regression to examine. pmn.diagnose can still judge the model."
        )
    spread = np.abs(cells.slopes("log_dispersion")(normal.mean, axes)) > NO_EFFECT
    held = spread.any(axis=1) & ~in_mean

    names = [posterior.graphs.client.unshifted(name) for name in posterior.free_names]
    layout, natural = posterior.variables(names, "natural")
    values = natural(np.vstack([normal.mean, np.zeros(held.size), np.eye(held.size)]))
    scalars, noise = (values[2:] - values[1]).T, _noise_labels(terms, spread[held])
    fit = SurfaceFit(
        cells, terms, surface, normal, layout, values[0], scalars, in_mean, held, noise, notes
    )

    if (both := spread.any(axis=1) & in_mean).any():
        notes.append(
            f"The dispersion also depends on {listed(fit.labels(both))}, but is treated as known "
            "at its fitted values, so the figures are approximate. They are exact when σ, or the "
            "shape of a gamma or negative binomial, has parameters of its own."
        )
        warnings.warn(notes[-1], UserWarning, stacklevel=3)
    if len(found.modes) > 1:
        notes.append(f"There are at least {len(found.modes)} maxima; this describes the highest.")
    if at == "mle" and posterior.model.potentials:
        potentials = refusals.quoted(posterior.model.potentials)
        notes.append(f"A pm.Potential counts as part of the prior, so {potentials} is left out.")
    return fit
