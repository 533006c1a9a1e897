"""The conjugate prior of regression coefficients: Eaves and Chang (1992), equation 4.2."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality.priors._conjugate.arguments import numbers, per_row, require
from pymc_normality.priors._conjugate.design import Design
from pymc_normality.priors._conjugate.families import Family, MultinomialFamily, QuadraticFamily

SMALLEST_WEIGHT = 1e-10  # an adjusted weight below this is a rounded zero
DEEPEST_START = 10.0  # room for the jitter of a few standardised columns, yet near any mode

_INDIRECT = (
    "This prior is proper, but cannot be drawn from directly, because {}. For a prior predictive "
    "check, run pm.sample on the model without its likelihood."
)


class NoDrawsError(NormalityError, NotImplementedError):
    """A prior cannot be drawn from. PyMC's own flat priors raise ``NotImplementedError``."""


def _multinomial_parameters(
    family: MultinomialFamily, rows: int, kappa: Any, lam: Any
) -> tuple[MultinomialFamily, Array, Array]:
    kappa = numbers(kappa, "kappa")
    if kappa.ndim or family.categories is None:
        family = family._with_categories(kappa.shape[-1] if kappa.ndim else 1, "kappa")
    assert family.categories is not None
    kappa = per_row(kappa, "kappa", rows, (family.categories,))
    implied = kappa.sum(axis=1) / family.trials
    if lam is not None:
        require(
            np.isclose(per_row(lam, "lam", rows), implied, rtol=1e-4),
            "For the multinomial, kappa holds every category and sums to trials * lam, so with "
            "trials = {}, lam must be {}{where}. Check trials, or pass lam=None.",
            family.trials,
            implied,
        )
    return family, kappa, implied


@dataclass(frozen=True, eq=False, repr=False)
class CoefficientPrior:
    """``sum(shares * (kappa * θ - lam * b(θ)))`` over rows, where ``θ = offset + X @ beta``.

    For a multinomial, θ and ``beta`` have a column for each category but the first.
    """

    design: Design
    family: Family
    offset: Array
    kappa: Array
    lam: Array

    @classmethod
    def of(
        cls, design: Design, family: Family, offset: Any, parameters: tuple[Any, Any] | None
    ) -> "CoefficientPrior":
        """Check the arguments. Without ``parameters``, kappa and lam, it is the reference prior."""
        rows = len(design.matrix)
        per_row(family.t if isinstance(family, QuadraticFamily) else family.trials, "trials", rows)
        kappa, lam = parameters or family.reference
        if isinstance(family, MultinomialFamily):
            family, kappa, lam = _multinomial_parameters(family, rows, kappa, lam)
            tail: tuple[int, ...] = (kappa.shape[1] - 1,)
        else:
            kappa, lam, tail = per_row(kappa, "kappa", rows), per_row(lam, "lam", rows), ()
        offset = per_row(0 if offset is None else offset, "offset", rows, tail)
        return cls(design, family, offset, kappa, lam)

    def check(self, dispersion: float = 1.0) -> None:
        """Refuse a prior that outweighs an observation, or that no proper prior comes near."""
        remedy = "Use a larger lam, more replicates of that row, or fewer columns."
        if self.family.name == "gamma":
            remedy += " For a known shape k above 1, use family=quadratic_family(0, 0, 1 / k)."
        weights = self.adjusted_weights(dispersion)
        require(
            weights > SMALLEST_WEIGHT,
            "The adjusted weight 1 + lam * ω / n is {}{where}, which is not positive: the prior "
            f"cancels the observation, so the posterior has no mode. {remedy}",
            weights.round(10) + 0.0,
        )
        require(
            self.family._margin(self.kappa, self.lam) >= 0,
            f"kappa = {{}} and lam = {{}}{{where}} give no prior for the {self.family.name} "
            "family. Get them from pmn.priors.from_moments or from_quantiles.",
            self.kappa.reshape(len(self.lam), -1).min(axis=1),
            self.lam,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the coefficients."""
        return self.design.matrix.shape[1:] + self.offset.shape[1:]

    @property
    def added(self) -> Array:
        """What the prior adds to each response."""
        return (self.design.shares * self.kappa.T).T

    def adjusted_weights(self, dispersion: float = 1.0) -> Array:
        return 1 + dispersion * self.design.shares * self.lam

    def free(self, values: Array) -> Array:
        """Values on the scale of the response, less a multinomial's first category."""
        return values if values.ndim == 1 else values[:, 1:]

    def near(self, means: Array) -> Array:
        """Coefficients inside the support, aimed at these means where they have a finite link."""
        low, high = self.family._bounds
        with np.errstate(all="ignore"):
            target = self.family.link(means)
        neutral = self.offset if high == np.inf else -1.0 if low == -np.inf else 0.0
        target = np.where((low < target) & (target < high), target, neutral)
        return self.design.inside(target, self.offset, (low, high))

    def start(self) -> Array:
        """A starting point for samplers, near the prior's centre if it has one."""
        with np.errstate(all="ignore"):
            beta = self.near((self.kappa.T / np.where(self.lam > 0, self.lam, np.nan)).T)
        if self.family._bounds != (-np.inf, 0):
            return beta
        # Samplers move each coefficient of the start by up to 1, so leave room for that.
        matrix = self.design.matrix
        room = np.minimum(np.abs(matrix).sum(axis=1), DEEPEST_START)
        for direction in (self.design.least_squares(-np.ones(len(matrix))), beta):
            if ((slopes := matrix @ direction) < 0).all():
                needed = (self.offset + matrix @ beta + room) / -slopes
                return beta + direction * max(needed.max(), 0)
        return beta

    @cached_property
    def _patterns(self) -> tuple[Family, Array, Array, Array]:
        """The family, offset, kappa and lam of each distinct row, if these are independent."""
        family, pattern = self.family, self.design.pattern
        first = np.unique(pattern, return_index=True)[1]
        if not (family._margin(self.kappa, self.lam) > 0).all():
            raise NoDrawsError(
                f"This prior for the {family.name} family is improper in at least one row, so it "
                "cannot be drawn from. For a prior predictive check, use a ConjugatePrior with "
                "kappa and lam from from_moments or from_quantiles."
            )
        if not self.design.is_saturated or (self.offset != self.offset[first][pattern]).any():
            raise NoDrawsError(
                _INDIRECT.format("X has more distinct rows (or offsets) than columns")
            )
        kappa, lam = np.zeros((len(first), *self.kappa.shape[1:])), self.design.shares * self.lam
        np.add.at(kappa, pattern, self.added)
        if isinstance(family, QuadraticFamily):
            if family._form.standard.draw is None:
                raise NoDrawsError(_INDIRECT.format("its variance function has no real root"))
            if family.t.size > 1:  # the cumulant is proportional to the trials, which may differ
                lam = lam * family.t[first][pattern] / family.t
                family = replace(family, t=family.t[first])
        return family, self.offset[first], kappa, np.bincount(pattern, lam)

    def draw(self, rng: np.random.Generator) -> Array:
        """One exact draw, where each distinct row has an independent, proper prior."""
        family, offset, kappa, lam = self._patterns
        return np.linalg.solve(self.design.distinct, family._draw(rng, kappa, lam) - offset)
