"""From the user's arguments to the whitened, normalised density that Hodges' rays go through."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from pymc_normality._core.arguments import TOLERANCE
from pymc_normality._core.density import Array, Density
from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._core.layout import Layout
from pymc_normality._core.normal import Normal
from pymc_normality._core.text import name_list
from pymc_normality._importance.evidence import LogEvidence
from pymc_normality._laplace.approximation import Approximation, select_normal
from pymc_normality._laplace.fit import Fit
from pymc_normality._methods.hodges.results import STANDARD_ERRORS
from pymc_normality._methods.hodges.sphere import unit_vectors
from pymc_normality._methods.hodges.whiten import (
    linearly_mapped,
    maximised_over_others,
    whitened,
)
from pymc_normality._verdict.assessment import assess
from pymc_normality._verdict.diagnosis import ModelOrReport, assessment_of, fit_of

_WITHOUT_EVIDENCE = "To compare shapes all the same, pass normalization='mode'."
LINEARITY_TOLERANCE = 1e-6  # within which a client's intercept is linear in the coordinates


@dataclass(frozen=True, eq=False)
class WhitenedPosterior:
    """A density that is ready to be compared with a normal.

    Attributes
    ----------
    density : Density
        Whitened, and scaled so that its log would be -|z|²/2 if the normal were exact.
    normal : Normal
        The normal that whitened it.
    normalization : {"evidence", "draws", "mode", "known"}
        Where that scaling came from.
    log_evidence : LogEvidence
        The normalising constant, with its error. It is NaN for "mode".
    mode_directions : array of shape (modes, size)
        Whitened unit vectors from the normal's centre towards the modes.
    profiled : bool
        Whether some parameters were maximised out.
    """

    density: Density
    normal: Normal
    normalization: str
    log_evidence: LogEvidence
    mode_directions: Array
    profiled: bool

    @property
    def log_error(self) -> float:
        """How far the error of the evidence may put the log density off; infinite if untrusted."""
        if not self.log_evidence.trusted:
            return np.inf
        return STANDARD_ERRORS * self.log_evidence.mcse


@dataclass(frozen=True, eq=False)
class _Subset:
    """The coordinates to keep when the others are maximised out.

    Attributes
    ----------
    positions : list of int
        Those to keep, after any shear.
    labels : list of str
        The names of all coordinates, after any shear.
    shear : array of shape (size, size), or None
        The map that undoes a client's centring of an intercept, if one was asked for.
    """

    positions: list[int]
    labels: list[str]
    shear: Array | None


def approximation_of(
    model: ModelOrReport | None, approximation: Any, rng: np.random.Generator
) -> Approximation:
    """The normal to compare with: the one given, or else a report's, or else that at the mode."""
    assessment = assessment_of(model)
    if assessment and approximation is None:
        return assessment.approximation
    fit = fit_of(model, rng)
    return select_normal(fit, approximation, fit.jacobian, fit.scale, rng)


def _log_height_at_mode(fit: Fit, density: Density, normal: Normal) -> float:
    """The log density at the mode or at the normal's centre, whichever is higher."""
    at_centre = float(density.logp(normal.mean[None])[0])
    log_height = max(at_centre, fit.mode.logp) if fit.mode else at_centre
    if log_height == -np.inf:
        raise InputError(
            "The density is zero at the mean of the approximation, and there is no regular "
            f"mode to normalise it at. Is that mean on the {fit.scale} scale?"
        )
    return log_height


def whitened_posterior(
    approximation: Approximation,
    normalization: str,
    constant: LogEvidence,
    subset: _Subset | None = None,
) -> WhitenedPosterior:
    """Whiten the posterior by the approximation's normal, and normalise it.

    It is divided by ``constant``, or by its height at the mode if ``normalization`` is "mode". With
    a ``subset``, the other coordinates are first maximised out.
    """
    fit = approximation.fit
    normal = approximation.require_normal().dense("Hodges' search")
    # The likelihood form is about the function that was maximised, with or without a Jacobian.
    density = fit.density if normalization == "mode" and not fit.jacobian else fit.target
    if normalization == "mode":
        log_height = _log_height_at_mode(fit, density, normal)
    else:
        log_height = constant.log - normal.log_volume

    modes = np.reshape([mode.point for mode in fit.mode_search.modes], (-1, density.size))
    if len(modes):
        modes = fit.posterior.convert(modes, "unconstrained", fit.scale)
    if subset is not None:
        if subset.shear is not None:
            density, normal = linearly_mapped(density, normal, subset.shear, subset.labels)
            modes = modes @ subset.shear.T
        density, normal = maximised_over_others(density, normal, subset.positions)
        modes = modes[:, subset.positions]
    return WhitenedPosterior(
        density=whitened(density, normal, log_height),
        normal=normal,
        normalization=normalization,
        log_evidence=constant,
        mode_directions=unit_vectors(normal.whiten(modes)),
        profiled=subset is not None,
    )


def _estimate_evidence(
    model: ModelOrReport | None, approximation: Approximation, rng: np.random.Generator
) -> LogEvidence:
    """The log evidence by importance sampling.

    A report's assessment is reused, since its proposal will do whichever normal it judged.
    """
    assessment = assessment_of(model)
    if assessment is None or assessment.normal_marginals is None:
        assessment = assess(approximation, approximation.fit.posterior.free_names, TOLERANCE, rng)
    if assessment.normal_marginals is None:
        why = assessment.results.reasons[-1]
        raise NormalityError(f"The evidence cannot be estimated. {why} {_WITHOUT_EVIDENCE}")
    log_evidence = assessment.constant(rng)
    if not np.isfinite(log_evidence.log):
        raise NormalityError(f"Importance sampling found no mass. {_WITHOUT_EVIDENCE}")
    return log_evidence


def _intercept_rows(approximation: Approximation, name: str, centred: slice) -> Array:
    """The derivatives of the user's intercept in the coordinates, ``(scalars, size)``.

    ``centred`` is where the client's centred intercept lies among the coordinates. An intercept
    that is not that one plus a linear function of the others is refused.
    """
    fit = approximation.fit
    normal = approximation.require_normal()
    _, intercept = fit.posterior.variables([name], fit.scale)
    steps = np.diag(normal.sd)
    at_centre = intercept(normal.mean[None])
    ahead = intercept(normal.mean + steps) - at_centre
    behind = intercept(normal.mean - steps) - at_centre
    rows = ahead.T / normal.sd

    has_unit_slope = np.allclose(rows[:, centred], np.eye(len(rows)), atol=LINEARITY_TOLERANCE)
    tolerance = LINEARITY_TOLERANCE * np.abs(ahead).max()
    if not (has_unit_slope and np.allclose(ahead, -behind, atol=tolerance)):
        raise InputError(
            f"'{name}' is not linear in the model's coordinates, because a prior is bounded, so it "
            "has no profile there. Pass a report made with scale='natural'."
        )
    return rows


def _subset(approximation: Approximation, var_names: str | Sequence[str] | None) -> _Subset | None:
    """The coordinates that ``var_names`` asks for, or None if that is all of them."""
    if var_names is None:
        return None
    names = name_list(var_names)
    posterior = approximation.fit.posterior
    requested = {name.partition("[")[0] for name in names}

    # Where the user names an intercept that a client has centred, it replaces the centred one.
    intercepts = {}
    for free_name in posterior.named_layout.slices:
        user_name = posterior.graphs.client.unshifted(free_name)
        if user_name != free_name and user_name in requested:
            intercepts[free_name] = user_name
    variables = posterior.named_layout.variables
    layout = Layout(tuple(replace(x, name=intercepts.get(x.name, x.name)) for x in variables))

    positions = layout.select(names)
    if len(positions) == layout.size:
        return None
    if not intercepts:
        return _Subset(positions, layout.labels, None)
    shear = np.eye(layout.size)
    for name in intercepts.values():
        shear[layout.slices[name]] = _intercept_rows(approximation, name, layout.slices[name])
    return _Subset(positions, layout.labels, shear)


def _checked_normalization(normalization: Any) -> str | float:
    """The argument ``normalization`` as "evidence", "mode" or a finite float."""
    choices = "normalization must be 'evidence', 'mode' or a finite log normalising constant"
    if isinstance(normalization, np.ndarray) and not normalization.ndim:
        normalization = normalization.item()
    if isinstance(normalization, bool) or not isinstance(normalization, str | Real):
        raise TypeError(f"{choices}, not {normalization!r}.")
    if isinstance(normalization, str):
        if normalization in ("evidence", "mode"):
            return normalization
    elif np.isfinite(float(normalization)):
        return float(normalization)
    raise ValueError(f"{choices}, not {normalization!r}.")


def requested_subject(
    model: ModelOrReport | None,
    var_names: Any,
    approximation: Any,
    normalization: Any,
    rng: np.random.Generator,
) -> WhitenedPosterior:
    """The subject that the arguments of ``hodges_integrals`` or ``hodges_contours`` describe."""
    normalization = _checked_normalization(normalization)
    approx = approximation_of(model, approximation, rng)
    approx.require_normal()
    subset = _subset(approx, var_names)
    if normalization == "mode":
        return whitened_posterior(approx, "mode", LogEvidence(np.nan), subset)
    if subset is not None:
        raise ValueError(
            "var_names profiles out the other parameters, and a profile is not a density. Pass "
            "normalization='mode' with it; for marginal posteriors, use pmn.diagnose."
        )
    if normalization == "evidence":
        return whitened_posterior(approx, "evidence", _estimate_evidence(model, approx, rng))
    return whitened_posterior(approx, "known", LogEvidence(normalization))
