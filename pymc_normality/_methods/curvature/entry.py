"""``curvature``: is the parameterization to blame for non-normality, or the model itself?"""

from numbers import Real
from typing import Any

import numpy as np

from pymc_normality._core.arguments import InitVals, Seed
from pymc_normality._core.compat import random_generator
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.text import listed
from pymc_normality._methods.curvature import arrays as numerics
from pymc_normality._methods.curvature.results import ALPHAS, Curvature, Geometry, measure
from pymc_normality._methods.surface.cells import FittedCells
from pymc_normality._methods.surface.fit import PLACES, SurfaceFit, surface_fit
from pymc_normality._verdict.diagnosis import ModelOrReport, posterior_of


def _checked_alpha(alpha: Any) -> float:
    message = f"alpha must be a finite number, or one of {list(ALPHAS)}, not {alpha!r}."
    if isinstance(alpha, bool) or not isinstance(alpha, str | Real):
        raise TypeError(message)
    value = ALPHAS.get(alpha, np.nan) if isinstance(alpha, str) else float(alpha)
    if not np.isfinite(value):
        raise ValueError(message)
    return value


def _check_rank(fit: SurfaceFit) -> None:
    rows = fit.surface.root[:, None] * fit.surface.gradient(fit.axes(fit.in_mean))
    _, values, vectors = np.linalg.svd(np.linalg.qr(rows / np.linalg.norm(rows, axis=0), mode="r"))
    rank = np.sum(values > numerics.SINGULAR * values[0])
    if rank < len(vectors):
        involved = fit.in_mean.copy()
        involved[fit.in_mean] = np.linalg.norm(vectors[rank:], axis=0) > 1e-3
        names = fit.labels(involved)
        raise NormalityError(
            f"The data alone do not identify {listed(names)}: the Fisher information is singular, "
            "so the curvature is undefined. Remove the redundancy (with a reference level or "
            "pm.ZeroSumNormal, say), or use pmn.diagnose, which counts the priors."
        )


def _notes(fit: SurfaceFit, freedom: float) -> list[str]:
    notes = list(fit.notes)
    if transformed := fit.labels(fit.in_mean & fit.cells.posterior.transformed):
        notes.append(
            f"This is the natural scale of {listed(transformed)}; by default pmn.diagnose judges "
            "PyMC's transformed one."
        )
    if held := fit.labels(fit.held):
        how = f" (s² on {freedom:.6g} degrees of freedom)" if np.isfinite(freedom) else ""
        notes.append(f"Held at the estimate, as a dispersion: {listed(held)}{how}.")
    if unused := fit.labels(~fit.held & ~fit.in_mean):
        notes.append(f"Left out, as no mean depends on them directly: {listed(unused)}.")
    return notes


def _geometry(fit: SurfaceFit, at: str) -> Geometry:
    """The frame whose parameters are the user's own scalars, less any that the rest determine."""
    moved, axes = fit.moved_by(fit.in_mean), fit.axes(fit.in_mean)
    free = numerics.independent(fit.scalars[moved])
    mixtures = np.linalg.inv(fit.scalars[moved[free]] @ axes)
    axes = axes @ (mixtures / np.linalg.norm(mixtures, axis=0))
    leverage = np.sum(numerics.frame_of(fit.surface, axes).tangent ** 2, axis=1)
    surface, freedom = fit.with_residual_variance(leverage)
    frame = numerics.frame_of(surface, axes)
    return Geometry(
        layout=fit.layout,
        scalars=moved,
        estimate=fit.estimate[moved],
        factor=fit.scalars[moved] @ frame.basis,
        free=free,
        surface=surface,
        frame=frame,
        degrees_of_freedom=freedom,
        observations=sum(term.variable.size for term in fit.terms),
        place=PLACES[at],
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
    alpha, rng = _checked_alpha(alpha), random_generator(random_seed)
    if not isinstance(at, str) or at not in PLACES:
        raise ValueError(f"at must be one of {list(PLACES)}, not {at!r}.")
    cells = FittedCells(posterior_of(model, initvals=initvals, backend=backend))
    for observed in cells.reading.observed:
        if observed.family == "CoxRegression":
            raise NormalityError(
                f"'{observed.rv.name}' has a CoxRegression likelihood, which has no expectation "
                "surface to measure. pmn.diagnose and pmn.influence both take it."
            )
    fit = surface_fit(model, cells, at, rng)
    _check_rank(fit)
    return measure(_geometry(fit, at), alpha)
