"""Delete each unit from a fitted model: in one step, by Newton–Raphson, or by refitting."""

import numpy as np
from scipy.linalg import solve_triangular

from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.normal import covariance_factor, gram_factor
from pymc_normality._methods.influence import one_step
from pymc_normality._methods.influence.cox import RiskSets
from pymc_normality._methods.influence.one_step import Deletions
from pymc_normality._methods.influence.units import COX, Units
from pymc_normality._methods.surface.cells import Term
from pymc_normality._methods.surface.fit import SurfaceFit
from pymc_normality._methods.surface.surface import (
    central_difference,
    check_memory,
    outer_products,
    sums_by_label,
)
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.refine import refine_mode


class Deleter:
    """Computes the change in a fit from deleting each unit.

    Changes are in m whitened coordinates, in which the expected information of the data plus that
    of the prior is the identity. Dispersions are held fixed, and are not among the m.

    Attributes
    ----------
    fit : SurfaceFit
    units : Units
    surface : Surface
        That of the fit, with s² in place of each estimated σ².
    basis : array of shape (size, m)
        The change in the model's coordinates along each whitened axis.
    """

    def __init__(self, fit: SurfaceFit, units: Units) -> None:
        self.fit = fit
        self.units = units
        self.surface = fit.surface
        self._predictor = fit.surface.predictor(fit.surface.point[None])[0]

        # The people of a Cox regression are not independent cells, so they are treated apart.
        self._independent = np.ones(fit.surface.root.size, dtype=bool)
        self._unit_of_cell = np.full(fit.surface.root.size, -1)
        self._cox_terms: list[tuple[Term, Array]] = []
        for term, members in zip(fit.terms, units.members, strict=True):
            if term.family == COX:
                self._independent[term.cells] = False
                self._cox_terms.append((term, members))
            else:
                self._unit_of_cell[term.cells] = members[term.observation]

        # Starting from Laplace's whitening keeps the information well conditioned.
        free = ~fit.is_dispersion
        lower = gram_factor(fit.normal.inverse_factor[:, free])
        self.basis = solve_triangular(lower, np.eye(free.size)[free], lower=True).T
        self._gradient = self.surface.gradient(self.basis)
        self._prior_information = self._negative_hessian_of_prior()
        self._whiten()

        # s² depends on the leverages, and changes the information in turn.
        leverage = np.sum(self._weighted_gradient() ** 2, axis=1)
        self.surface, _ = fit.with_residual_variance(leverage)
        self._whiten()

    @property
    def prior_share(self) -> float:
        """The largest share of the information in any direction that comes from the prior."""
        return float(np.abs(np.linalg.eigvalsh(self._prior_information)).max())

    def _negative_hessian_of_prior(self) -> Array:
        """The information of the prior along ``basis``, ``(m, m)``, by differences."""
        prior = self.fit.cells.prior()
        point = self.surface.point
        slopes = central_difference(lambda step: prior.gradient(point + step * self.basis.T))
        return -(slopes @ self.basis + self.basis.T @ slopes.T) / 2

    def _weighted_gradient(self) -> Array:
        """Rows ``(cells, m)`` whose Gram matrix is the information of the independent cells."""
        return (self.surface.root * self._independent)[:, None] * self._gradient

    def _risk_sets(self, term: Term) -> RiskSets:
        """The risk sets of a Cox regression, in the present coordinates."""
        log_risk = self._predictor[term.cells]
        return RiskSets(log_risk, self._gradient[term.cells], term.index, term.counts)

    def _whiten(self) -> None:
        """Change ``basis``, and all that is stated along it, to whiten the information."""
        rows = self._weighted_gradient()
        information = rows.T @ rows + self._prior_information
        information += sum(self._risk_sets(term).information for term, _ in self._cox_terms)
        if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] <= 0:
            raise NormalityError(
                "The expected information of the data, with the prior's added, is not positive "
                "definite at the mode, so there is no one-step change. Use priors that are "
                "log-concave there, such as normal ones."
            )
        factor = covariance_factor(information)
        self.basis = self.basis @ factor
        self._gradient = self._gradient @ factor
        self._prior_information = factor.T @ self._prior_information @ factor

    def one_step(self) -> Deletions:
        """Formula (6) for every unit, or its corrected forms for controls and Cox regression."""
        units = self._unit_of_cell
        surface = self.surface
        if self.units.noun == "control":
            is_control = units >= 0
            probability = surface.root[is_control] ** 2
            return one_step.delete_controls(probability, self._gradient[is_control])

        deletions = one_step.delete_blocks(
            self._weighted_gradient(), surface.residual, units, self.units.axes.size
        )
        for term, members in self._cox_terms:
            if members[0] >= 0:  # either all its people are units, or none is
                of_term = self._risk_sets(term).deletions()
                for column, part in zip(deletions, of_term, strict=True):
                    column[members] = part
        return deletions

    def newton(self, score: Array) -> Array:
        """The step of each unit with the observed information of the remaining data.

        ``score`` is that of ``one_step``. It and the result have the shape ``(units, m)``.
        """
        units = self._unit_of_cell
        surface = self.surface
        gradient = self._gradient
        check_memory(gradient.shape, "The Newton-Raphson step")
        hessian = surface.hessian(self.basis)

        # Each cell's observed information, by the chain rule through its predictor.
        cell_score = surface.root * surface.residual
        weight = surface.root**2 - cell_score * surface.bend
        observed = weight[:, None, None] * outer_products(gradient)
        observed -= cell_score[:, None, None] * hessian
        total = self._prior_information + np.tensordot(self._independent, observed, 1)

        if self.units.noun == "control":
            is_control = units >= 0
            lost = one_step.observed_information_of_controls(
                surface.root[is_control] ** 2, gradient[is_control], hessian[is_control]
            )
        else:
            lost = sums_by_label(observed, units, self.units.axes.size)
        for term, members in self._cox_terms:
            of_term, by_person = self._risk_sets(term).observed_information(hessian[term.cells])
            total += of_term
            is_unit = members >= 0
            lost[members[is_unit]] = by_person[is_unit]
        return one_step.newton_step(total, lost, score)

    def refit(self, unit: int) -> Array:
        """The exact change without one unit, ``(m,)``; NaN if no regular mode is then near."""
        point = self.surface.point
        fixed = self.fit.is_dispersion
        free = ~fixed
        kept = [members != unit for members in self.units.members]
        density = self.fit.cells.posterior_of_kept(self.fit.terms, kept)
        density = density.given(np.flatnonzero(fixed).tolist(), point[fixed])
        mode = refine_mode(density, point[free], gram_factor(self.basis[free].T))
        change = point[free] - (mode.point if isinstance(mode, Mode) else np.nan)
        return np.linalg.solve(self.basis[free], change)
