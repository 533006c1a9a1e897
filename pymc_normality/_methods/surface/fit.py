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
from pymc_normality._laplace.fit import convert_normal
from pymc_normality._laplace.messages import irregular_reason
from pymc_normality._laplace.search import search_posterior
from pymc_normality._methods.surface.cells import FittedCells, Term
from pymc_normality._methods.surface.surface import Surface
from pymc_normality._model.graphs import refusals
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._verdict.diagnosis import ModelOrReport, earlier_fit

# If a move of one standard deviation shifts the fit by less than this many, that is rounding error.
NO_EFFECT = 1e-9
# With no more residual degrees of freedom than this, only its prior says what σ is.
MIN_DEGREES_OF_FREEDOM = 0.5
# The estimates that the argument ``at`` can name, as a printout calls them.
ESTIMATES = {"mle": "the maximum of the likelihood", "mode": "the posterior mode"}


@dataclass(frozen=True, eq=False)
class SurfaceFit:
    """A model's observations at an estimate, on the natural scale.

    The *scalars* of the free variables, which results are stated in, differ from the coordinates
    only for a simplex, a zero-sum variable or an intercept that a client has centred.

    Attributes
    ----------
    cells : FittedCells
    terms : list of Term
        One for each observed variable.
    surface : Surface
    normal : Normal
        Laplace's approximation at the estimate, which serves only to size steps.
    layout : Layout
        The names of the scalars.
    estimate : array of shape (scalars,)
    scalar_jacobian : array of shape (scalars, size)
        The derivatives of the scalars in the coordinates, which are constant.
    in_mean : array of bool, of shape (size,)
        The coordinates that move the mean of some observation.
    is_dispersion : array of bool, of shape (size,)
        Those that move a dispersion and no mean. They are held at their estimates.
    sigma_labels : array of int, of shape (cells,)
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
    scalar_jacobian: Array
    in_mean: Array
    is_dispersion: Array
    sigma_labels: Array
    notes: list[str]

    def scalars_moved_by(self, chosen: Array) -> Array:
        """The positions of the scalars that depend on the coordinates in a mask ``(size,)``."""
        return np.flatnonzero(self.scalar_jacobian[:, chosen].any(axis=1))

    def labels(self, chosen: Array) -> list[str]:
        """The names of the scalars that depend on the coordinates in a mask ``(size,)``."""
        return [self.layout.labels[i] for i in self.scalars_moved_by(chosen)]

    def axes(self, chosen: Array) -> Array:
        """A step of one conditional standard deviation along each coordinate in a mask.

        The steps are the columns of the result, of shape ``(size, chosen)``.
        """
        return np.diag(self.normal.conditional_sd)[:, chosen]

    def with_residual_variance(self, leverage: Array) -> tuple[Surface, float]:
        """Replace each estimated σ² by s², the residual sum of squares over its degrees of freedom.

        Parameters
        ----------
        leverage : array of shape (cells,)
            The diagonal of the hat matrix.

        Returns
        -------
        surface : Surface
        degrees_of_freedom : float
            The fewest that any s² has; infinite if there is none.
        """
        surface = self.surface
        fewest = np.inf
        s_over_sigma = np.ones(surface.root.size)
        for label in np.unique(self.sigma_labels[self.sigma_labels >= 0]):
            members = self.sigma_labels == label
            freedom = np.sum(1 - leverage[members])
            squares = np.sum(surface.residual[members] ** 2)
            if freedom > MIN_DEGREES_OF_FREEDOM and squares > 0:
                s_over_sigma[members] = np.sqrt(squares / freedom)
                fewest = min(fewest, freedom)
        surface = replace(
            surface, root=surface.root / s_over_sigma, residual=surface.residual / s_over_sigma
        )
        return surface, float(fewest)


def _likelihood(posterior: Posterior, used: Array) -> Density:
    """The likelihood, times a unit normal in each coordinate that it does not depend on.

    Without that there would be no regular maximum. ``used``, of shape ``(size,)``, marks the
    coordinates that it does depend on.
    """
    density = posterior.density(jacobian=False, terms=posterior.model.observed_RVs)
    if used.all():
        return density

    def offsets(points: Array) -> Array:
        return np.where(used, 0.0, points - posterior.initial_point)

    def penalty(points: Array) -> Array:
        return np.nan_to_num(np.sum(offsets(points) ** 2, axis=1) / 2, nan=np.inf)

    def logp_and_gradient(points: Array) -> tuple[Array, Array]:
        logp, gradient = density.logp_and_gradient(points)
        return logp - penalty(points), gradient - offsets(points)

    return density.altered(lambda x: density.logp(x) - penalty(x), logp_and_gradient)


def _search(
    model: ModelOrReport | None, cells: FittedCells, at: str, rng: np.random.Generator
) -> ModeSearch:
    """Search for the estimate that ``at`` names, reusing or starting from a report's mode."""
    posterior = cells.posterior
    fit = earlier_fit(posterior, model)
    start = None
    if fit is not None:
        if at == "mode" and not posterior.has_transforms:
            return fit.mode_search
        if fit.mode_search.mode:
            start = fit.mode_search.mode.point
    if at == "mode":
        return search_posterior(posterior, lambda: posterior.density(jacobian=False), rng, start)
    return search_posterior(
        posterior, lambda: _likelihood(posterior, cells.in_likelihood), rng, start
    )


def _check_regular(search: ModeSearch, posterior: Posterior, at: str) -> None:
    """Refuse a search that ended without a regular maximum, and say why it did."""
    if search.irregularity is None:
        return
    reason = irregular_reason(search.irregularity, posterior.traits, jacobian=False)
    reason = posterior.graphs.client.in_users_names(reason)
    if at == "mle":
        raise NormalityError(
            "The likelihood alone has no regular maximum; pass at='mode' to count the priors, or "
            f"initvals near a maximum that the search missed. With all priors flat: {reason}"
        )
    raise NormalityError(
        "This method needs a mode of the posterior on the natural scale of the parameters, with "
        f"no Jacobian, and found none that is regular. {reason}"
    )


def _surface(
    cells: FittedCells, terms: list[Term], fields: dict[str, Array], point: Array
) -> Surface:
    """The surface at a point, from what ``cells.evaluate`` gave there."""
    root = np.exp(fields["log_weight"] / 2)
    possible = root > 0
    simplex = np.full(root.size, -1)
    for term in terms:
        if term.simplex is not None:
            simplex[term.cells] = simplex.max() + 1 + term.simplex

    def where_possible(field: str) -> Array:
        return np.where(possible, fields[field], 0.0)

    return Surface(
        point=point,
        root=root,
        residual=np.divide(fields["score"], root, out=np.zeros(root.size), where=possible),
        bend=where_possible("bend"),
        skew=where_possible("skew"),
        share=where_possible("share"),
        bend_fall=where_possible("bend_fall"),
        skew_fall=where_possible("skew_fall"),
        simplex=simplex,
        predictor=cells.values("predictor"),
        slopes=cells.slopes("predictor"),
    )


def _coordinates_in_mean(cells: FittedCells, surface: Surface, axes: Array) -> Array:
    """A mask ``(size,)`` of the coordinates that move a mean. A model with none is refused.

    ``axes``, of shape ``(size, size)``, has a step of about one standard deviation along each.
    """
    in_mean = np.linalg.norm(surface.root[:, None] * surface.gradient(axes), axis=0) > NO_EFFECT
    in_mean &= cells.coordinates(cells.observations.mean_variables())
    if not in_mean.any():
        observed = refusals.quoted(cells.posterior.model.observed_RVs)
        raise NormalityError(
            f"No free variable moves the mean of {observed}, "
            "so there is no regression to examine. pmn.diagnose can still judge the model."
        )
    return in_mean


def _scalars(posterior: Posterior, point: Array) -> tuple[Layout, Array, Array]:
    """The ``layout``, ``estimate`` and ``scalar_jacobian`` of a ``SurfaceFit`` at this point."""
    names = [posterior.graphs.client.unshifted(name) for name in posterior.free_names]
    layout, scalars_at = posterior.variables(names, "natural")
    # The map is affine, so its values at the origin and the unit vectors give its derivatives.
    values = scalars_at(np.vstack([point, np.zeros(point.size), np.eye(point.size)]))
    return layout, values[0], (values[2:] - values[1]).T


def _sigma_labels(terms: list[Term], moves_dispersion: Array) -> Array:
    """Give one label to normal cells whose σ are linked by shared parameters, and -1 to the rest.

    ``moves_dispersion``, of shape ``(parameters, cells)``, says whether each parameter moves each
    cell's dispersion. The result has the shape ``(cells,)``.
    """
    moves_sigma = moves_dispersion.copy()
    for term in terms:
        if term.family != "Normal":
            moves_sigma[:, term.cells] = False
    if not moves_sigma.any():
        return np.full(moves_sigma.shape[1], -1)
    links = csr_array(moves_sigma)
    labels = connected_components(links @ links.T, directed=False)[1]
    return np.where(moves_sigma.any(axis=0), labels[np.argmax(moves_sigma, axis=0)], -1)


def surface_fit(
    model: ModelOrReport | None, cells: FittedCells, at: str, rng: np.random.Generator
) -> SurfaceFit:
    """Find the estimate that ``at`` names, and sort the parameters into means and dispersions."""
    posterior = cells.posterior
    search = _search(model, cells, at, rng)
    _check_regular(search, posterior, at)
    normal = convert_normal(posterior, search.modes[0].normal, "unconstrained", "natural")
    terms, fields = cells.evaluate(normal.mean)
    surface = _surface(cells, terms, fields, normal.mean)

    axes = np.diag(normal.conditional_sd)
    in_mean = _coordinates_in_mean(cells, surface, axes)
    moves_dispersion = np.abs(cells.slopes("log_dispersion")(normal.mean, axes)) > NO_EFFECT
    in_dispersion = moves_dispersion.any(axis=1)
    is_dispersion = in_dispersion & ~in_mean

    layout, estimate, scalar_jacobian = _scalars(posterior, normal.mean)
    notes: list[str] = []
    fit = SurfaceFit(
        cells=cells,
        terms=terms,
        surface=surface,
        normal=normal,
        layout=layout,
        estimate=estimate,
        scalar_jacobian=scalar_jacobian,
        in_mean=in_mean,
        is_dispersion=is_dispersion,
        sigma_labels=_sigma_labels(terms, moves_dispersion[is_dispersion]),
        notes=notes,
    )

    in_both = in_dispersion & in_mean
    if in_both.any():
        notes.append(
            f"The dispersion also depends on {listed(fit.labels(in_both))}, but is treated as "
            "known at its fitted values, so the figures are approximate. They are exact when σ, or "
            "the shape of a gamma or negative binomial, has parameters of its own."
        )
        warnings.warn(notes[-1], UserWarning, stacklevel=3)
    if len(search.modes) > 1:
        notes.append(f"There are at least {len(search.modes)} maxima; this describes the highest.")
    if at == "mle" and posterior.model.potentials:
        potentials = refusals.quoted(posterior.model.potentials)
        notes.append(f"A pm.Potential counts as part of the prior, so {potentials} is left out.")
    return fit
