"""The conjugate prior of regression coefficients: Eaves and Chang (1992), equation 4.2."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality.priors._conjugate.arguments import finite_array, per_row, require
from pymc_normality.priors._conjugate.design import Design
from pymc_normality.priors._conjugate.families import Family, MultinomialFamily, QuadraticFamily

# An adjusted weight below this is zero but for rounding error.
SMALLEST_WEIGHT = 1e-10
# The most room for jitter that a start asks for between θ and its bound. It suffices for a few
# standardised columns, and still leaves the start near any mode.
MAX_JITTER_ROOM = 10.0
# The relative difference allowed between a multinomial's lam and the value that kappa implies.
LAM_TOLERANCE = 1e-4

_NO_DIRECT_DRAWS = (
    "This prior is proper, but cannot be drawn from directly, because {}. For a prior predictive "
    "check, run pm.sample on the model without its likelihood."
)


class NoDrawsError(NormalityError, NotImplementedError):
    """A prior cannot be drawn from.

    It is a ``NotImplementedError`` because that is what PyMC's flat priors raise.
    """


def _multinomial_parameters(
    family: MultinomialFamily, rows: int, kappa: Any, lam: Any
) -> tuple[MultinomialFamily, Array, Array]:
    """Check a multinomial's conjugate parameters, of which ``lam`` is redundant and may be None.

    Returns
    -------
    family : MultinomialFamily
        With its number of categories set.
    kappa : array of shape (rows, categories)
    lam : array of shape (rows,)
        The sum of ``kappa`` over the categories, divided by the trials.
    """
    kappa = finite_array(kappa, "kappa")
    if kappa.ndim or family.categories is None:
        family = family._with_categories(kappa.shape[-1] if kappa.ndim else 1, "kappa")
    assert family.categories is not None
    kappa = per_row(kappa, "kappa", rows, (family.categories,))
    implied_lam = kappa.sum(axis=1) / family.trials
    if lam is not None:
        require(
            np.isclose(per_row(lam, "lam", rows), implied_lam, rtol=LAM_TOLERANCE),
            "For the multinomial, kappa holds every category and sums to trials * lam, so with "
            "trials = {}, lam must be {}{where}. Check trials, or pass lam=None.",
            family.trials,
            implied_lam,
        )
    return family, kappa, implied_lam


@dataclass(frozen=True, eq=False, repr=False)
class CoefficientPrior:
    """The conjugate prior of the coefficients ``beta`` of a generalised linear model.

    Its log density is the sum over rows of ``design.shares * (kappa * θ - lam * b(θ))``, where
    ``θ = offset + X @ beta`` and b is the family's cumulant function. For a multinomial, θ and
    ``beta`` have a column for each category but the first, which is the baseline.

    Attributes
    ----------
    design : Design
    family : QuadraticFamily or MultinomialFamily
    offset : array of shape (rows,) or (rows, categories - 1)
    kappa : array of shape (rows,) or (rows, categories)
    lam : array of shape (rows,)
        Each row's prior counts for ``lam`` observations whose sum is ``kappa``.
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
        """Make the prior from a user's arguments, which are checked and broadcast to the rows.

        ``parameters`` is the pair of ``kappa`` and ``lam``, or None for the reference prior.
        """
        rows = len(design.matrix)
        # Only the shape is checked. A quadratic family keeps its trials in the coefficient t.
        per_row(family.t if isinstance(family, QuadraticFamily) else family.trials, "trials", rows)
        kappa, lam = family.reference if parameters is None else parameters
        theta_row_shape: tuple[int, ...]
        if isinstance(family, MultinomialFamily):
            family, kappa, lam = _multinomial_parameters(family, rows, kappa, lam)
            theta_row_shape = (kappa.shape[1] - 1,)
        else:
            kappa = per_row(kappa, "kappa", rows)
            lam = per_row(lam, "lam", rows)
            theta_row_shape = ()
        offset = per_row(0 if offset is None else offset, "offset", rows, theta_row_shape)
        return cls(design, family, offset, kappa, lam)

    def check(self, dispersion: float = 1.0) -> None:
        """Raise if a row's prior cancels its observation, or is not a limit of proper priors."""
        remedy = "Use a larger lam, more replicates of that row, or fewer columns."
        if self.family.name == "gamma":
            remedy += " For a known shape k above 1, use family=quadratic_family(0, 0, 1 / k)."
        weights = self.adjusted_weights(dispersion)
        require(
            weights > SMALLEST_WEIGHT,
            "The adjusted weight 1 + lam * ω / n is {}{where}, which is not positive: the prior "
            f"cancels the observation, so the posterior has no mode. {remedy}",
            weights.round(10) + 0.0,  # so that rounding error and -0.0 both print as 0
        )
        require(
            self.family._propriety_margin(self.kappa, self.lam) >= 0,
            f"kappa = {{}} and lam = {{}}{{where}} give no prior for the {self.family.name} "
            "family. Get them from pmn.priors.from_moments or from_quantiles.",
            self.kappa.reshape(len(self.lam), -1).min(axis=1),
            self.lam,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the coefficients: (columns,) or (columns, categories - 1)."""
        return self.design.matrix.shape[1:] + self.offset.shape[1:]

    @property
    def pseudo_responses(self) -> Array:
        """What the prior adds to each response, ``kappa * ω / n``, in the shape of ``kappa``."""
        return (self.design.shares * self.kappa.T).T

    def adjusted_weights(self, dispersion: float = 1.0) -> Array:
        """Return the weight of each observation together with its prior, of shape (rows,)."""
        return 1 + dispersion * self.design.shares * self.lam

    def without_baseline(self, values: Array) -> Array:
        """Drop the first category from values of shape (rows, categories), to match θ.

        Values of shape (rows,) are returned as they are.
        """
        return values if values.ndim == 1 else values[:, 1:]

    def coefficients_near(self, means: Array) -> Array:
        """Return coefficients inside the support whose fitted means are near these, if possible.

        ``means`` has the shape of ``kappa``. Where a mean is NaN or outside the family's range, a
        default θ is aimed at instead. The result has the shape ``self.shape``.
        """
        low, high = self.family._theta_range
        with np.errstate(all="ignore"):
            target = self.family.link(means)
        default: Array | float
        if high == np.inf:  # θ is unbounded
            default = self.offset
        elif low == -np.inf:  # θ is negative
            default = -1.0
        else:  # θ lies in an interval about zero
            default = 0.0
        target = np.where((low < target) & (target < high), target, default)
        return self.design.feasible_coefficients(target, self.offset, (low, high))

    def start(self) -> Array:
        """Return starting coefficients for samplers, near the prior means where those exist."""
        with np.errstate(all="ignore"):
            prior_means = (self.kappa.T / np.where(self.lam > 0, self.lam, np.nan)).T
            beta = self.coefficients_near(prior_means)
        if self.family._theta_range == (-np.inf, 0):
            return self._with_room_for_jitter(beta)
        return beta

    def _with_room_for_jitter(self, beta: Array) -> Array:
        """Move coefficients of shape (columns,) so that θ stays negative when they are jittered.

        Samplers move each coefficient of the start by up to 1. The coefficients are returned as
        they are if neither of two directions lowers θ in every row.
        """
        matrix = self.design.matrix
        room = np.minimum(np.abs(matrix).sum(axis=1), MAX_JITTER_ROOM)
        for direction in (self.design.least_squares(-np.ones(len(matrix))), beta):
            slopes = matrix @ direction
            if (slopes < 0).all():
                lengths_needed = (self.offset + matrix @ beta + room) / -slopes
                return beta + direction * max(lengths_needed.max(), 0)
        return beta

    @cached_property
    def _patterns(self) -> tuple[Family, Array, Array, Array]:
        """The independent conjugate priors of the distinct rows of a saturated design.

        Returns
        -------
        family : QuadraticFamily or MultinomialFamily
            If it is quadratic, its trials are those of the first copy of each distinct row.
        offset : array of shape (distinct rows,) or (distinct rows, categories - 1)
        kappa : array of shape (distinct rows,) or (distinct rows, categories)
        lam : array of shape (distinct rows,)
            ``kappa`` and ``lam`` are pooled over the copies of each distinct row.

        Raises
        ------
        NoDrawsError
            If the prior is improper, does not factorise in this way, or has no direct sampler.
        """
        family = self.family
        pattern = self.design.pattern
        first_rows = np.unique(pattern, return_index=True)[1]
        if not (family._propriety_margin(self.kappa, self.lam) > 0).all():
            raise NoDrawsError(
                f"This prior for the {family.name} family is improper in at least one row, so it "
                "cannot be drawn from. For a prior predictive check, use a ConjugatePrior with "
                "kappa and lam from from_moments or from_quantiles."
            )
        offset = self.offset[first_rows]
        if not self.design.is_saturated or (self.offset != offset[pattern]).any():
            raise NoDrawsError(
                _NO_DIRECT_DRAWS.format("X has more distinct rows (or offsets) than columns")
            )
        pooled_kappa = np.zeros((len(first_rows), *self.kappa.shape[1:]))
        np.add.at(pooled_kappa, pattern, self.pseudo_responses)
        row_lam = self.design.shares * self.lam
        if isinstance(family, QuadraticFamily):
            if family._form.standard.draw is None:
                raise NoDrawsError(
                    _NO_DIRECT_DRAWS.format("its variance function has no real root")
                )
            if family.t.size > 1:
                # The cumulant is proportional to the trials, which may differ between copies of a
                # row. So each lam is converted to the trials of the first copy.
                row_lam = row_lam * family.t[first_rows][pattern] / family.t
                family = replace(family, t=family.t[first_rows])
        return family, offset, pooled_kappa, np.bincount(pattern, row_lam)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one exact draw of the coefficients, of shape ``self.shape``.

        θ is drawn for each distinct row, and the coefficients are solved for. That needs a proper
        prior and a saturated design; otherwise ``NoDrawsError`` is raised.
        """
        family, offset, kappa, lam = self._patterns
        theta = family._draw_theta(rng, kappa, lam)
        return np.linalg.solve(self.design.distinct, theta - offset)
