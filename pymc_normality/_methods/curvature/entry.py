"""``curvature``: is the parameterization to blame for non-normality, or the model itself?"""

from numbers import Real
from typing import Any

import numpy as np

from pymc_normality._core.arguments import InitVals, Seed
from pymc_normality._core.compat import random_generator
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.text import listed
from pymc_normality._methods.curvature.arrays import SINGULAR, independent_rows, whitening_frame
from pymc_normality._methods.curvature.results import (
    ALPHAS,
    Curvature,
    Geometry,
    curvature_of,
)
from pymc_normality._methods.surface.cells import FittedCells
from pymc_normality._methods.surface.fit import ESTIMATES, SurfaceFit, surface_fit
from pymc_normality._verdict.diagnosis import ModelOrReport, posterior_of

MIN_LOADING = 1e-3  # on the null space of the information, for a message to name a parameter


def _checked_alpha(alpha: Any) -> float:
    """The argument ``alpha`` as a number."""
    message = f"alpha must be a finite number, or one of {list(ALPHAS)}, not {alpha!r}."
    if isinstance(alpha, bool) or not isinstance(alpha, str | Real):
        raise TypeError(message)
    value = ALPHAS.get(alpha, np.nan) if isinstance(alpha, str) else float(alpha)
    if not np.isfinite(value):
        raise ValueError(message)
    return value


def _check_identified(fit: SurfaceFit) -> None:
    """Refuse a singular Fisher information, and name the parameters that make it so."""
    rows = fit.surface.root[:, None] * fit.surface.gradient(fit.axes(fit.in_mean))
    upper = np.linalg.qr(rows / np.linalg.norm(rows, axis=0), mode="r")
    _, values, vectors = np.linalg.svd(upper)
    rank = np.sum(values > SINGULAR * values[0])
    if rank < len(vectors):
        involved = fit.in_mean.copy()
        involved[fit.in_mean] = np.linalg.norm(vectors[rank:], axis=0) > MIN_LOADING
        names = fit.labels(involved)
        raise NormalityError(
            f"The data alone do not identify {listed(names)}: the Fisher information is singular, "
            "so the curvature is undefined. Remove the redundancy (with a reference level or "
            "pm.ZeroSumNormal, say), or use pmn.diagnose, which counts the priors."
        )


def _notes(fit: SurfaceFit, freedom: float) -> list[str]:
    """The sentences that say which parameters were studied, and on what scale."""
    notes = list(fit.notes)
    if transformed := fit.labels(fit.in_mean & fit.cells.posterior.transformed):
        notes.append(
            f"This is the natural scale of {listed(transformed)}; by default pmn.diagnose judges "
            "PyMC's transformed one."
        )
    if dispersions := fit.labels(fit.is_dispersion):
        how = f" (s² on {freedom:.6g} degrees of freedom)" if np.isfinite(freedom) else ""
        notes.append(f"Held at the estimate, as a dispersion: {listed(dispersions)}{how}.")
    if unused := fit.labels(~fit.is_dispersion & ~fit.in_mean):
        notes.append(f"Left out, as no mean depends on them directly: {listed(unused)}.")
    return notes


def _geometry(fit: SurfaceFit, at: str) -> Geometry:
    """Whiten the surface, taking as its parameters the scalars that the user wrote.

    Any scalar that the others determine is not a parameter.
    """
    scalars = fit.scalars_moved_by(fit.in_mean)
    free = independent_rows(fit.scalar_jacobian[scalars])

    # Mix the coordinates' axes, so that each moves just one of the free scalars.
    axes = fit.axes(fit.in_mean)
    mixtures = np.linalg.inv(fit.scalar_jacobian[scalars[free]] @ axes)
    axes = axes @ (mixtures / np.linalg.norm(mixtures, axis=0))

    leverage = np.sum(whitening_frame(fit.surface, axes).tangent ** 2, axis=1)
    surface, freedom = fit.with_residual_variance(leverage)
    frame = whitening_frame(surface, axes)
    return Geometry(
        layout=fit.layout,
        scalars=scalars,
        estimate=fit.estimate[scalars],
        factor=fit.scalar_jacobian[scalars] @ frame.basis,
        free=free,
        surface=surface,
        frame=frame,
        degrees_of_freedom=freedom,
        observations=sum(term.variable.size for term in fit.terms),
        place=ESTIMATES[at],
        notes=_notes(fit, freedom),
    )


def curvature(
    model: ModelOrReport | None = None,
    *,
    alpha: float | str = 1 / 3,
    at: str = "mle",
    initvals: InitVals = None,
    backend: str = "auto",
    random_seed: Seed = None,
) -> Curvature:
    """Measure how far a regression is from linear, and whether a change of variables would help.

    *Parameter-effects* curvature belongs to the way the parameters are written, and a change of
    variables can remove it. *Intrinsic* curvature belongs to the model, and none can. Parameters
    are taken on their natural scale, whatever transforms PyMC applies. One that enters only as a
    dispersion is held at its estimate; for the normal that is s², on n - p degrees of freedom.

    Parameters
    ----------
    model : pymc.Model or Report, optional
        Its observed variables must be Normal, Bernoulli, Binomial, Poisson, Exponential, Gamma,
        NegativeBinomial, Categorical, Multinomial or `MatchedCaseControl`, with any predictor.
    alpha : float or {"Q", "E", "M"}, default 1/3
        The scale on which the model would ideally be linear: ``"Q"`` (1/3) makes each
        observation's log likelihood nearest to quadratic, ``"E"`` (1) is the natural parameter
        and ``"M"`` (-1) the mean. All agree for normal data.
    at : {"mle", "mode"}, default "mle"
        The maximum of the likelihood, or the posterior mode on the natural scale. Priors only
        choose the point; the curvature is always the likelihood's.
    initvals : mapping, optional
        Where the search for that point starts, as in ``pm.sample``.
    backend : {"auto", "numpy", "compiled"}, default "auto"
    random_seed : int or numpy.random.Generator, optional
        For the search's other starting points.

    Returns
    -------
    Curvature
        Print it for a reading in plain words.

    References
    ----------
    Kass and Slate (1994), Section 2, equations (2.6) to (2.17). Cook and Goldberg (1986).

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_normality as pmn
    >>> dose = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.10], 2)
    >>> rate = [76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200]
    >>> with pm.Model():
    ...     top, half = pm.HalfNormal("top", 300), pm.HalfNormal("half", 1)
    ...     y = pm.Normal("y", top * dose / (half + dose), pm.HalfNormal("sd", 20), observed=rate)
    ...     result = pmn.curvature(random_seed=1)
    >>> print(f"{result.max_parameter_effects:.3f} {result.max_intrinsic:.3f} {result.guide:.3f}")
    0.172 0.074 0.494
    >>> round(result.subset("half").total, 3)
    0.115
    """
    alpha = _checked_alpha(alpha)
    rng = random_generator(random_seed)
    if not isinstance(at, str) or at not in ESTIMATES:
        raise ValueError(f"at must be one of {list(ESTIMATES)}, not {at!r}.")
    cells = FittedCells(posterior_of(model, initvals=initvals, backend=backend))
    for observed in cells.observations.observed:
        if observed.family == "CoxRegression":
            raise NormalityError(
                f"'{observed.rv.name}' has a CoxRegression likelihood, which has no expectation "
                "surface to measure. pmn.diagnose and pmn.influence both take it."
            )
    fit = surface_fit(model, cells, at, rng)
    _check_identified(fit)
    return curvature_of(_geometry(fit, at), alpha)
