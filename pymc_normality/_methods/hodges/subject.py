"""What Hodges' rays are cast through: a density, normalised and whitened, or a profile of it."""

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
from pymc_normality._methods.hodges.results import STANDARD_ERRORS
from pymc_normality._methods.hodges.sphere import unit
from pymc_normality._methods.hodges.whiten import mapped, profile, whitened
from pymc_normality._verdict.assessment import assess
from pymc_normality._verdict.diagnosis import ModelOrReport, assessment_of, fit_of

_WITHOUT_EVIDENCE = "To compare shapes all the same, pass normalization='mode'."


@dataclass(frozen=True, eq=False)
class Subject:
    """A whitened, normalised density, and the directions of its modes from the normal's centre."""

    density: Density
    normal: Normal
    normalization: str
    constant: LogEvidence
    leads: Array
    profiled: bool

    @property
    def margin(self) -> float:
        """How far the log density may be off."""
        return STANDARD_ERRORS * self.constant.mcse if self.constant.trusted else np.inf


@dataclass(frozen=True, eq=False)
class _Kept:
    """The coordinates of a profile, after any ``shear`` that undoes a client's centring."""

    places: list[int]
    labels: list[str]
    shear: Array | None


def approximation_of(
    model: ModelOrReport | None, approximation: Any, rng: np.random.Generator
) -> Approximation:
    """The normal that a report judged, or the default one, unless another is given."""
    if (earlier := assessment_of(model)) and approximation is None:
        return earlier.approximation
    fit = fit_of(model, rng)
    return select_normal(fit, approximation, fit.jacobian, fit.scale, rng)


def subject_of(
    approximation: Approximation,
    normalization: str,
    constant: LogEvidence,
    kept: _Kept | None = None,
) -> Subject:
    """What the rays are cast through. ``kept`` are the coordinates of a profile."""
    fit, normal = approximation.fit, approximation.require_normal().dense("Hodges' search")
    # The likelihood form is about the function that was maximised, with or without a Jacobian.
    density = fit.density if normalization == "mode" and not fit.jacobian else fit.target
    height = constant.log - normal.log_volume
    if normalization == "mode":
        centre = float(density.logp(normal.mean[None])[0])
        height = max(centre, fit.mode.logp) if fit.mode else centre
        if height == -np.inf:
            raise InputError(
                "The density is zero at the mean of the approximation, and there is no regular "
                f"mode to normalise it at. Is that mean on the {fit.scale} scale?"
            )
    modes = np.reshape([mode.point for mode in fit.mode_search.modes], (-1, density.size))
    if len(modes):
        modes = fit.posterior.convert(modes, "unconstrained", fit.scale)
    if kept is not None:
        if kept.shear is not None:
            density, normal = mapped(density, normal, kept.shear, kept.labels)
            modes = modes @ kept.shear.T
        (density, normal), modes = profile(density, normal, kept.places), modes[:, kept.places]
    white, leads = whitened(density, normal, height), unit(normal.whiten(modes))
    return Subject(white, normal, normalization, constant, leads, kept is not None)


def _evidence(
    model: ModelOrReport | None, approximation: Approximation, rng: np.random.Generator
) -> LogEvidence:
    """Any assessment of the model has a proposal that will do, whichever normal it judged."""
    fit = approximation.fit
    assessment = assessment_of(model)
    if assessment is None or assessment.normal_marginals is None:
        assessment = assess(approximation, fit.posterior.free_names, TOLERANCE, rng)
    if assessment.normal_marginals is None:
        why = assessment.results.reasons[-1]
        raise NormalityError(f"The evidence cannot be estimated. {why} {_WITHOUT_EVIDENCE}")
    constant = assessment.constant(rng)
    if not np.isfinite(constant.log):
        raise NormalityError(f"Importance sampling found no mass. {_WITHOUT_EVIDENCE}")
    return constant


def _shear(approximation: Approximation, name: str, own: slice) -> Array:
    """The rows that give a client's intercept from the coordinates."""
    fit, normal = approximation.fit, approximation.require_normal()
    values, steps = fit.posterior.variables([name], fit.scale)[1], np.diag(normal.sd)
    centre = values(normal.mean[None])
    ahead, behind = (values(normal.mean + sign * steps) - centre for sign in (1, -1))
    rows = ahead.T / normal.sd
    unit_slope = np.allclose(rows[:, own], np.eye(len(rows)), atol=1e-6)
    if not (unit_slope and np.allclose(ahead, -behind, atol=1e-6 * np.abs(ahead).max())):
        raise InputError(
            f"'{name}' is not linear in the model's coordinates, because a prior is bounded, so it "
            "has no profile there. Pass a report made with scale='natural'."
        )
    return rows


def _kept(approximation: Approximation, var_names: str | Sequence[str] | None) -> _Kept | None:
    """The coordinates to profile, or None for all of them."""
    if var_names is None:
        return None
    names, posterior = name_list(var_names), approximation.fit.posterior
    requested, own = {name.partition("[")[0] for name in names}, posterior.named_layout
    shown = {x: posterior.graphs.client.unshifted(x) for x in own.slices}
    shown = {x: name for x, name in shown.items() if name != x and name in requested}
    layout = Layout(tuple(replace(x, name=shown.get(x.name, x.name)) for x in own.variables))
    if len(places := layout.select(names)) == layout.size:
        return None
    shear = np.eye(layout.size) if shown else None
    for name in shown.values():
        assert shear is not None
        shear[layout.slices[name]] = _shear(approximation, name, layout.slices[name])
    return _Kept(places, layout.labels, shear)


def requested_subject(
    model: ModelOrReport | None,
    var_names: Any,
    approximation: Any,
    normalization: Any,
    rng: np.random.Generator,
) -> Subject:
    """From the arguments that the public functions share."""
    choices = "normalization must be 'evidence', 'mode' or a finite log normalising constant"
    if isinstance(normalization, np.ndarray) and not normalization.ndim:
        normalization = normalization.item()
    if isinstance(normalization, bool) or not isinstance(normalization, str | Real):
        raise TypeError(f"{choices}, not {normalization!r}.")
    known = not isinstance(normalization, str)
    if not (np.isfinite(float(normalization)) if known else normalization in ("evidence", "mode")):
        raise ValueError(f"{choices}, not {normalization!r}.")
    approx = approximation_of(model, approximation, rng)
    approx.require_normal()
    kept = _kept(approx, var_names)
    if normalization == "mode":
        return subject_of(approx, "mode", LogEvidence(np.nan), kept)
    if kept is not None:
        raise ValueError(
            "var_names profiles out the other parameters, and a profile is not a density. Pass "
            "normalization='mode' with it; for marginal posteriors, use pmn.diagnose."
        )
    if known:
        return subject_of(approx, "known", LogEvidence(float(normalization)))
    return subject_of(approx, "evidence", _evidence(model, approx, rng))
