"""``influence``: do a few observations decide the fit?"""

from collections.abc import Hashable, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_normality._core.arguments import InitVals, Seed
from pymc_normality._core.compat import random_generator
from pymc_normality._core.text import listed
from pymc_normality._methods.influence.deletion import Deleter
from pymc_normality._methods.influence.results import describe, labelled
from pymc_normality._methods.influence.units import MATCHED, Units, units_of
from pymc_normality._methods.surface.cells import FittedCells
from pymc_normality._methods.surface.fit import surface_fit
from pymc_normality._verdict.diagnosis import ModelOrReport, posterior_of

# A smaller share of the information is the rounding error of a flat prior.
MIN_PRIOR_SHARE = 1e-6


def _units_to_refit(exact: Any, units: Units) -> list[int]:
    """The positions of the units that the argument ``exact`` names."""
    if isinstance(exact, bool | np.bool_):
        return list(range(units.axes.size)) if exact else []
    coords = units.axes.coords
    positions: dict[Any, list[int]] = {}
    for i, label in enumerate(coords[0] if len(coords) == 1 else product(*coords)):
        positions.setdefault(label, []).append(i)

    values = getattr(exact, "values", exact)
    is_collection = np.iterable(values) and not isinstance(values, str)
    wanted = list(values) if is_collection else np.ravel(values).tolist()
    for label in wanted:
        if isinstance(label, bool | np.bool_ | list) or label not in positions:
            raise ValueError(
                f"exact must be True, False or a list of labels, and no {units.noun} has the "
                f"label {label!r}. The labels are {listed([repr(x) for x in positions])}."
            )
    return [i for label in wanted for i in positions[label]]


def _check_options(cells: FittedCells, groups: Any, controls: Any, newton: Any) -> None:
    for name, value in (("controls", controls), ("newton", newton)):
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {value!r}.")
    if controls and groups is not None:
        raise ValueError("Pass either groups or controls=True, since each says what to delete.")
    if controls and all(x.family != MATCHED for x in cells.observations.observed):
        raise ValueError("controls=True needs a model with a pmn.MatchedCaseControl likelihood.")


def _diagnostics(deleter: Deleter, newton: bool, refitted: list[int]) -> xr.Dataset:
    """The dataset that ``influence`` returns, without its attributes."""
    fit = deleter.fit
    deletions = deleter.one_step()
    scalars = fit.scalars_moved_by(~fit.is_dispersion)
    # It takes a whitened change to the change in each scalar, and has the shape (scalars, m).
    factor = fit.scalar_jacobian[scalars] @ deleter.basis

    columns = {
        "delta": deletions.delta @ factor.T,
        "squared_residual": deletions.squared_residual,
        "leverage": deletions.leverage,
        "distance": np.linalg.norm(deletions.delta, axis=1),
    }
    if newton:
        columns["newton"] = deleter.newton(deletions.score) @ factor.T
    if refitted:
        changes = np.full_like(deletions.delta, np.nan)
        changes[refitted] = [deleter.refit(unit) for unit in refitted]
        columns["exact"] = changes @ factor.T
        columns["exact_distance"] = np.linalg.norm(changes, axis=1)
    return labelled(
        columns,
        deleter.units.axes,
        parameters=fit.labels(~fit.is_dispersion),
        estimate=fit.estimate[scalars],
        sd=np.linalg.norm(factor, axis=1),
    )


def _notes(deleter: Deleter) -> list[str]:
    """The sentences that say how the prior and the dispersions were treated."""
    fit = deleter.fit
    notes = list(fit.notes)
    if deleter.prior_share > MIN_PRIOR_SHARE:
        notes.append("The information of the prior is added to that of the data.")
    if dispersions := fit.labels(fit.is_dispersion):
        notes.append(f"Held at the estimate, as a dispersion: {listed(dispersions)}.")
    return notes


def influence(
    model: ModelOrReport | None = None,
    *,
    groups: ArrayLike | None = None,
    controls: bool = False,
    exact: bool | Sequence[Hashable] = False,
    newton: bool = False,
    initvals: InitVals = None,
    backend: str = "auto",
    random_seed: Seed = None,
) -> xr.Dataset:
    """Estimate how the fit would change without each observation, group or matched set.

    Works at the posterior mode, on the natural scale of the parameters. The prior's information
    is added to the expected information I of the data; with flat priors the figures are the
    paper's. A parameter that enters only as a dispersion is held at its estimate; for the normal
    that is s², on n - p degrees of freedom.

    Parameters
    ----------
    model : pymc.Model or Report, optional
        Its observed variables must be Normal, Bernoulli, Binomial, Poisson, Exponential, Gamma,
        NegativeBinomial, Categorical, Multinomial, `MatchedCaseControl` (whole sets are deleted)
        or `CoxRegression` (individuals are), with any predictor.
    groups : array-like, str or dict, optional
        Delete observations together: a label for each one, or the name of a dim or ``pm.Data``
        that supplies the labels. A dict gives these by observed variable; equal labels are one
        group, and variables left out are never deleted.
    controls : bool, default False
        Delete the single controls of a matched study, with the paper's correction.
    exact : bool or list of labels, default False
        Also refit without each unit, or without each of those listed. Each takes a fit.
    newton : bool, default False
        Also take one Newton–Raphson step, which uses the observed information.
    initvals : mapping, optional
        Where the search for the mode starts, as in ``pm.sample``.
    backend : {"auto", "numpy", "compiled"}, default "auto"
    random_seed : int or numpy.random.Generator, optional
        For the search's other starting points.

    Returns
    -------
    xarray.Dataset
        Labelled with the model's coords. ``print(result.summary)`` reads it in plain words.

        - ``delta``: the estimate from all the data minus that without the unit, by ``parameter``.
          NaN where the remaining data do not identify the parameters.
        - ``distance``: √(δ'Iδ), the most that any combination of parameters moves, in sds.
        - ``squared_residual``: the sum of the unit's squared Pearson residuals.
        - ``leverage``: 1 - det(1 - H), between 0 and 1.
        - ``exact``, ``exact_distance`` and ``newton``, on request.
        - The coords ``estimate`` and ``sd``, by ``parameter``.

    See Also
    --------
    plot_influence

    References
    ----------
    Moolgavkar, Lustbader and Venzon (1984), formula (6), and Sections 5 and 7.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_normality as pmn
    >>> hours, total, failed = np.array([7, 14, 27, 51]), [55, 157, 159, 16], [0, 2, 7, 3]
    >>> with pm.Model(coords={"hours": hours}):
    ...     logit = pm.Flat("intercept") + pm.Flat("slope") * hours
    ...     y = pm.Binomial("y", total, logit_p=logit, observed=failed, dims="hours")
    ...     result = pmn.influence(random_seed=1)
    >>> result.distance.values.round(2)
    array([0.29, 0.11, 0.67, 1.73])
    >>> round(result.delta.sel(hours=51, parameter="slope").item(), 4)
    -0.0327
    """
    rng = random_generator(random_seed)
    cells = FittedCells(posterior_of(model, initvals=initvals, backend=backend))
    _check_options(cells, groups, controls, newton)
    fit = surface_fit(model, cells, "mode", rng)
    units = units_of(fit.terms, cells.posterior, groups, controls)
    refitted = _units_to_refit(exact, units)
    deleter = Deleter(fit, units)

    result = _diagnostics(deleter, newton, refitted)
    result.attrs["unit"] = units.noun
    result.attrs["summary"] = describe(result, refitted, _notes(deleter))
    return result
