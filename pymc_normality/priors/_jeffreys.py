"""The exact Jeffreys prior, derived from the likelihood of a user's model."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality._core.text import listed
from pymc_normality._model.graphs.refusals import quoted
from pymc_normality._model.posterior import Posterior
from pymc_normality._verdict.diagnosis import ModelOrReport, posterior_of
from pymc_normality.priors import _information
from pymc_normality.priors._conjugate.design import dependent_columns
from pymc_normality.priors._flattening import with_flat_priors

POTENTIAL_NAME = "jeffreys"
# The ratio of singular values at which a root of the information counts as singular. The
# information squares that ratio, which brings it down to rounding error.
SINGULAR_TOLERANCE = 1e-7
# The half-widths of the uniform jitters that are tried in turn on the start. The first leaves it as
# it is, and the others suit the coefficients of predictors of any usual size.
JITTER_SCALES = (0, 0.1, 0.1, 1, 1, 1e-2, 1e-3, 1e-5)


def _nonsingular_start(posterior: Posterior, blocks: Sequence[Sequence[Any]]) -> Array:
    """Return the model's start, or a point near it, at which the information is not singular.

    Jeffreys' prior is zero where the information is singular, so nothing could start there. The
    blocks of variables are dealt with in turn. The point is unconstrained, of shape (size,).
    """
    rng = np.random.default_rng(0)
    density = posterior.density()
    with np.errstate(all="ignore"):
        start = posterior.valid_start(rng)
    for block in blocks:
        coordinates = _information.block_coordinates(posterior, block)
        jitters = rng.uniform(-1, 1, (len(JITTER_SCALES), coordinates.size))
        candidates = np.tile(start, (len(JITTER_SCALES), 1))
        candidates[:, coordinates] += np.array(JITTER_SCALES)[:, None] * jitters
        candidates = candidates[np.isfinite(density.logp(candidates))]
        start = _first_nonsingular(posterior, block, coordinates, candidates)
    return start


def _first_nonsingular(
    posterior: Posterior, block: Sequence[Any], coordinates: Array, candidates: Array
) -> Array:
    """Return the first candidate point at which a block's information is finite and of full rank.

    Parameters
    ----------
    coordinates : int array of shape (block size,)
        Where the block's variables lie in a point.
    candidates : array of shape (points, size)

    Raises
    ------
    InputError
        If there is none. It names the smallest set of dependent coordinates of any candidate.
    """
    unidentified = coordinates
    roots = _information.evaluate_roots(posterior, block, candidates)
    for point, root in zip(candidates, roots, strict=True):
        if np.isfinite(root).all():
            dependent = coordinates[dependent_columns(root, SINGULAR_TOLERANCE)]
            unidentified = min(dependent, unidentified, key=len)
        if not unidentified.size:
            return point
    raise InputError(
        f"The Fisher information is singular in "
        f"{listed([posterior.names[i] for i in unidentified], shown=12)}: the likelihood does "
        "not identify them, so there is no Jeffreys prior. Drop a redundant predictor, "
        "centre nearly collinear ones, or keep some priors by giving var_names. If it is "
        "singular only near the initial point, set initval."
    )


def with_jeffreys(
    model: ModelOrReport | None = None,
    *,
    var_names: str | Sequence[str] | None = None,
    joint: bool = False,
) -> pm.Model:
    """A copy of the model with Jeffreys' prior in place of its priors.

    The log prior is half the log determinant of the Fisher information (Eaves and Chang 1992,
    equation 4.1), for any link or nonlinear predictor. Each variable keeps its name, dims,
    support and transform; the density itself is a ``pm.Potential`` named ``"jeffreys"``.

    The variables that move the means get one prior, and those that move only a dispersion get
    another, independent one: dσ/σ for a normal's σ. Each is computed with all other variables
    held at their initial values. A negative binomial's shape, and any variable that does not
    enter the likelihood, keep their own priors.

    Parameters
    ----------
    model : Model or Report, optional
        With Normal, Bernoulli, Binomial, Poisson, Exponential, Gamma, NegativeBinomial,
        Categorical, Multinomial or `MatchedCaseControl` observations. It is not changed.
    var_names : str or list of str, optional
        The variables whose priors to replace. A hierarchical model needs this.
    joint : bool
        Take one determinant over means and dispersions together. For a normal regression with d
        coefficients that is 1/σ^(d+1), which gives narrower intervals than the classical t.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_normality as pmn
    >>> dose = np.arange(1, 11)
    >>> with pm.Model() as separated:
    ...     logit = pm.Flat("intercept") + pm.Flat("slope") * dose
    ...     y = pm.Bernoulli("y", logit_p=logit, observed=dose >= 7)
    >>> report = pmn.diagnose(pmn.priors.with_jeffreys(separated), random_seed=0)
    >>> report.laplace.mean.round(2)
    array([-6.27,  0.97])
    """
    posterior = posterior_of(model)
    model = posterior.model
    if model.name_for(POTENTIAL_NAME) in model.named_vars:
        raise InputError(
            f"The model already has a variable named '{POTENTIAL_NAME}'. Pass the model as it was "
            "before with_jeffreys, or rename that variable."
        )
    if isinstance(var_names, str):
        var_names = [var_names]
    means, dispersions = _information.choose_variables(posterior, var_names)
    blocks = [means + dispersions] if joint else [means, dispersions]
    blocks = [block for block in blocks if block]
    start = _information.natural_values(posterior, _nonsingular_start(posterior, blocks))
    copy = with_flat_priors(posterior, {rv: start[rv.name] for rv in means + dispersions})
    if model.potentials:
        warnings.warn(
            f"{quoted(model.potentials)} (a pm.Potential) is kept, and adds nothing to the Fisher "
            "information. Remove it if it is a prior; if it is part of the likelihood, write it "
            "with observed=.",
            stacklevel=2,
        )
    terms = [
        _information.jeffreys_log_density(copy, [rv.name for rv in block], start)
        for block in blocks
    ]
    pm.Potential(POTENTIAL_NAME, sum(terms[1:], terms[0]), model=copy)
    return copy
