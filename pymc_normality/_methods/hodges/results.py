"""The results of Hodges' two methods, as plain values, and their printouts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_normality._core.ranking import ranked
from pymc_normality._core.text import listed, wrapped
from pymc_normality._methods.hodges.rays import MAX_DISTANCE, RayStatus

QUANTILES = (0.05, 0.5, 0.95)  # over random directions, which a result gives as its ``spread``
STANDARD_ERRORS = 3  # of the log evidence, by which the bounds are widened
MANY_PARAMETERS = 10  # from here on, a printout warns that extremes are far from typical
FEW_RAYS = 0.01  # a smaller share of the rays is printed as "a few"
MIN_MOVE_SHOWN = 0.1  # as a share of the largest, for a parameter to be named in a direction
MIN_WIDENING_SHOWN = 5e-4  # of p1 or p2, by the error of the evidence

_STATUS_MEANINGS = {
    RayStatus.NO_ROOT: (
        "there is no root: the density starts below the contour's height, or is still above it "
        f"{MAX_DISTANCE:g} standard deviations out"
    ),
    RayStatus.SEVERAL_ROOTS: (
        "there are several roots, as with a second mode or a curved ridge; p1 takes the first and "
        "p2 the last"
    ),
    RayStatus.LEAVES_SUPPORT: "the path leaves the support, beyond which the density is zero",
}
_SPREAD_TEXT = "90% lie between {0} and {2}; median {1}"


def probability_text(value: float) -> str:
    """A probability with enough digits to show how far it is from zero or one."""
    if np.isnan(value):
        return "none"
    if 0.5 < value < 1:
        digits = int(np.clip(1.5 - np.log10(1 - value), 3, 6))
        return f"{value:.{digits}f}"
    return f"{value:.3g}"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The fields that both results have. The public ones are described under ``HodgesIntegrals``.

    Attributes
    ----------
    _trusted : bool
        Whether the estimate of the evidence can be relied on.
    _sd : Series
        The normal's standard deviation of each parameter.
    _profiled : bool
        Whether other parameters were maximised out.
    """

    lower: float
    upper: float
    min_direction: pd.Series
    max_direction: pd.Series
    min_status: str
    max_status: str
    spread: pd.Series
    ray_shares: dict[str, float]
    vacuous: bool
    normalization: str
    log_evidence: float
    log_evidence_mcse: float
    _trusted: bool
    _sd: pd.Series
    _profiled: bool

    @property
    def notes(self) -> list[str]:
        """Sentences on whatever limits the result."""
        notes = []
        if not self._trusted:
            notes.append(
                "The evidence could not be estimated reliably (uneven weights, or mass that was "
                "not sampled), so the bounds are withheld and the other figures are rough. Use "
                "normalization='mode' or a known constant, or pmn.check_draws after MCMC."
            )
        notes += self._ray_notes()
        many = self._sd.size >= MANY_PARAMETERS
        if self.vacuous:
            why = f", as is usual among {self._sd.size:,} parameters" if many else ""
            notes.append(
                f"The extremes are so far apart that the bounds are vacuous{why}. The random "
                "directions show what is typical, and pmn.diagnose gives the verdict."
            )
        elif many:
            notes.append(
                f"Among {self._sd.size:,} parameters the extreme directions hold almost no mass, "
                "and with more they become vacuous; the random ones show what is typical."
            )
        return notes

    def _ray_notes(self) -> list[str]:
        """A sentence on each kind of irregular ray that was met, and how often."""
        notes = []
        for status, meaning in _STATUS_MEANINGS.items():
            share = self.ray_shares[status]
            if share and self._sd.size == 1:
                notes.append(f"On {'both rays' if share == 1 else 'one ray of the two'} {meaning}.")
            elif share >= FEW_RAYS:
                notes.append(f"On {share:.0%} of random rays {meaning}.")
            elif share or status in (self.min_status, self.max_status):
                notes.append(f"On a few rays {meaning}.")
        return notes

    def _direction_text(self, direction: pd.Series, status: str) -> str:
        """The parameters that move most along a direction, in their standard deviations."""
        moves = direction / self._sd.to_numpy()
        moves = moves.iloc[ranked(moves.abs())] / moves.abs().max()
        parts = [
            f"{name} {move:+.2f}" for name, move in moves.items() if abs(move) >= MIN_MOVE_SHOWN
        ]
        text = f"along {listed(parts)}"
        return text if status == RayStatus.REGULAR else f"{text} ({status})"

    def _normalization_text(self) -> str:
        """The sentences on how the density was normalised, and whether it is a profile."""
        error = f"log evidence {self.log_evidence:.3f} ± {self.log_evidence_mcse:.1g}"
        text = {
            "evidence": f"Normalised by importance sampling ({error}).",
            "draws": f"Normalised by bridge sampling from the draws ({error}).",
            "known": f"Normalised by the given log constant, {self.log_evidence:g}.",
            "mode": "Normalised at the mode (the likelihood form), so it compares shapes and "
            "bounds no probability.",
        }[self.normalization]
        if self._profiled:
            text += f" Profile of {listed(list(self._sd.index))}."
        return text

    def _printout(
        self, headline: str, quantity: str, least: str, greatest: str, spread: str
    ) -> str:
        """The whole printout, given the name of the quantity and its formatted figures."""
        rows = {
            "least": f"{least} {self._direction_text(self.min_direction, self.min_status)}",
            "greatest": f"{greatest} {self._direction_text(self.max_direction, self.max_status)}",
        }
        if self._sd.size > 1:
            rows["random"] = spread
        lines = [
            wrapped(headline),
            wrapped(self._normalization_text()),
            "",
            f"{quantity}, by direction (moves in sd):",
        ]
        lines += [wrapped(row, f"  {name:<10}", " " * 12) for name, row in rows.items()]
        if notes := self.notes:
            lines += ["", *(wrapped(note, "- ") for note in notes)]
        return "\n".join(lines)


@dataclass(frozen=True, eq=False, repr=False)
class HodgesIntegrals(Comparison):
    """Bounds on the true probability of a shell of the normal. Made by ``hodges_integrals``.

    Attributes
    ----------
    inner, outer, nominal : float
        The shell, and its probability under the normal, I(f).
    min_ratio, max_ratio : float
        The extremes of I(g, h) / I(f) over directions h.
    lower, upper : float
        ``nominal`` times those, widened by three standard errors of the evidence and cut at one.
        They are 0 and 1 if the evidence cannot be trusted.
    min_direction, max_direction : Series
        Unit vectors in the coordinates of the normal (not whitened), by parameter name.
    min_status, max_status : {"regular", "no root", "several roots", "leaves the support"}
        What those two rays met.
    spread : Series
        The 5%, 50% and 95% quantiles of the ratio over random directions.
    ray_shares : dict
        The share of random rays with each status.
    vacuous : bool
        Whether the extremes allow anything from half the nominal probability up to one.
    normalization : {"evidence", "draws", "mode", "known"}
    log_evidence, log_evidence_mcse : float
        The log normalising constant that was used (NaN for "mode"), and its Monte Carlo error.
    notes : list of str
        Sentences on whatever limits the result.
    """

    inner: float
    outer: float
    min_ratio: float
    max_ratio: float

    @property
    def nominal(self) -> float:
        """The probability of the shell under the normal."""
        return self.outer - self.inner

    def __repr__(self) -> str:
        inner = f"{100 * self.inner:g}%"
        outer = f"{100 * self.outer:g}%"
        region = f"shell from {inner} to {outer}" if self.inner else f"{outer} ellipsoid"
        if self._trusted:
            mass = f"between {probability_text(self.lower)} and {probability_text(self.upper)}"
        else:
            mass = "a probability that could not be bounded"
        verb = "weighs" if self.normalization == "mode" else "really holds"
        return self._printout(
            f"Hodges' integrals: the normal's {region} {verb} {mass} (nominal {self.nominal:.4g}).",
            "True over nominal mass",
            f"{self.min_ratio:.4g}",
            f"{self.max_ratio:.4g}",
            _SPREAD_TEXT.format(*(f"{x:.4g}" for x in self.spread)),
        )


@dataclass(frozen=True, eq=False, repr=False)
class HodgesContours(Comparison):
    """The normal's ellipsoids between which a true contour lies. Made by ``hodges_contours``.

    It also has the directions, statuses, normalisation and notes of ``HodgesIntegrals``.

    Attributes
    ----------
    level : float
        The probability inside the normal's contour of the same height.
    p1, p2 : float
        The normal's probability of the largest ellipsoid inside the true contour, and of the
        smallest around it. NaN if the density starts below the contour's height on that ray, and
        one if it never falls to it.
    min_radius, max_radius : float
        Their radii in standard deviations, which still differ where ``p1`` and ``p2`` round off.
    lower, upper : float
        ``p1`` and ``p2``, widened by three standard errors of the evidence.
    spread : Series
        The 5%, 50% and 95% quantiles of that probability over random directions.
    vacuous : bool
        Whether ``p1`` is under half the level while ``p2`` is over 0.999.
    """

    level: float
    p1: float
    p2: float
    min_radius: float
    max_radius: float

    def _location_text(self) -> str:
        """Where the true contour lies, as the end of a sentence."""
        p1 = probability_text(self.p1)
        p2 = probability_text(self.p2)
        if np.isnan(self.p2):
            return "was not found: the true density is lower than that along every ray tried"
        if np.isnan(self.p1):
            return f"does not enclose the centre, and reaches to p2 = {p2}"
        text = f"lies between the normal's ellipsoids of probability p1 = {p1} and p2 = {p2}"
        widening = max(self.p1 - self.lower, self.upper - self.p2)
        if self._trusted and widening > MIN_WIDENING_SHOWN:
            bounds = f"{probability_text(self.lower)} and {probability_text(self.upper)}"
            text += f" ({bounds} with the error of the evidence)"
        return text

    def __repr__(self) -> str:
        return self._printout(
            f"Hodges' contours: the true contour as high as the normal's {100 * self.level:g}% "
            f"one {self._location_text()}.",
            "Nominal probability at the true contour",
            probability_text(self.p1),
            probability_text(self.p2),
            _SPREAD_TEXT.format(*map(probability_text, self.spread)),
        )
