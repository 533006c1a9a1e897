"""Delete each unit from a fitted model: in one step, by Newton–Raphson, or by refitting."""

import numpy as np
from scipy.linalg import solve_triangular

from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.normal import covariance_factor, gram_factor
from pymc_normality._methods.influence import one_step as numerics
from pymc_normality._methods.influence.cox import RiskSets
from pymc_normality._methods.influence.one_step import Deletions
from pymc_normality._methods.influence.units import COX, Units
from pymc_normality._methods.surface.cells import Term
from pymc_normality._methods.surface.fit import SurfaceFit
from pymc_normality._methods.surface.surface import central_difference, check_room, outer, sums
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.refine import refine_mode


class Deleter:
    """A fit in coordinates where the information of the data and the prior is the identity.

    Attributes
    ----------
    basis : array
        The change in every coordinate of the model (rows) along each of those axes (columns).
    """

    def __init__(self, fit: SurfaceFit, units: Units) -> None:
        self.fit, self.units, self.surface = fit, units, fit.surface
        self._independent = np.ones(fit.surface.root.size, dtype=bool)
        self._unit_of_cell = np.full(fit.surface.root.size, -1)
        self._cox: list[tuple[Term, Array]] = []
        for term, members in zip(fit.terms, units.members, strict=True):
            if term.family == COX:
                self._independent[term.cells] = False
                self._cox.append((term, members))
            else:
                self._unit_of_cell[term.cells] = members[term.observation]
        self._predictor = fit.surface.predictor(fit.surface.point[None])[0]

        # Starting from Laplace's whitening keeps the information well conditioned.
        lower = gram_factor(fit.normal.inverse_factor[:, ~fit.held])
        self.basis = solve_triangular(lower, np.eye(fit.held.size)[~fit.held], lower=True).T
        self._gradient = self.surface.gradient(self.basis)
        prior = fit.cells.prior()
        slopes = central_difference(lambda h: prior.gradient(fit.surface.point + h * self.basis.T))
        self._prior = -(slopes @ self.basis + self.basis.T @ slopes.T) / 2
        self._whiten()
        self.surface, _ = fit.with_residual_variance(np.sum(self._rows() ** 2, axis=1))
        self._whiten()

    @property
    def prior_share(self) -> float:
        """The largest share of the information in any direction that comes from the prior."""
        return float(np.abs(np.linalg.eigvalsh(self._prior)).max())

    def _rows(self) -> Array:
        return (self.surface.root * self._independent)[:, None] * self._gradient

    def _risk_sets(self, term: Term) -> RiskSets:
        log_risk, gradient = self._predictor[term.cells], self._gradient[term.cells]
        return RiskSets(log_risk, gradient, term.index, term.counts)

    def _whiten(self) -> None:
        rows = self._rows()
        information = rows.T @ rows + self._prior
        information += sum(self._risk_sets(term).information for term, _ in self._cox)
        if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] <= 0:
            raise NormalityError(
                "The expected information of the data, with the prior's added, is not positive "
                "definite at the mode, so there is no one-step change. Use priors that are "
                "log-concave there, such as normal ones."
            )
        factor = covariance_factor(information)
        self.basis, self._gradient = self.basis @ factor, self._gradient @ factor
        self._prior = factor.T @ self._prior @ factor

    def one_step(self) -> Deletions:
        """Formula (6), or its corrected forms for controls and Cox regression."""
        units, surface = self._unit_of_cell, self.surface
        if self.units.noun == "control":
            return numerics.controls(surface.root[units >= 0] ** 2, self._gradient[units >= 0])
        found = numerics.blocks(self._rows(), surface.residual, units, self.units.axes.size)
        for term, members in self._cox:
            if members[0] >= 0:
                for whole, part in zip(found, self._risk_sets(term).deletions(), strict=True):
                    whole[members] = part
        return found

    def newton(self, score: Array) -> Array:
        """The same step with the observed information of the remaining data."""
        units, surface, gradient = self._unit_of_cell, self.surface, self._gradient
        check_room(gradient.shape, "The Newton-Raphson step")
        hessian, slope = surface.hessian(self.basis), surface.root * surface.residual
        observed = (surface.root**2 - slope * surface.bend)[:, None, None] * outer(gradient)
        observed -= slope[:, None, None] * hessian
        total = self._prior + np.tensordot(self._independent, observed, 1)
        if self.units.noun == "control":
            parts = (x[units >= 0] for x in (surface.root**2, gradient, hessian))
            lost = numerics.observed_information_of_controls(*parts)
        else:
            lost = sums(observed, units, self.units.axes.size)
        for term, members in self._cox:
            whole, own = self._risk_sets(term).observed_information(hessian[term.cells])
            total += whole
            lost[members[members >= 0]] = own[members >= 0]
        return numerics.newton(total, lost, score)

    def refit(self, unit: int) -> Array:
        """The exact change along the axes of ``basis``, or NaN if no regular mode is near."""
        point, held = self.surface.point, self.fit.held
        kept = [members != unit for members in self.units.members]
        density = self.fit.cells.posterior_of_kept(self.fit.terms, kept)
        density = density.given(np.flatnonzero(held).tolist(), point[held])
        found = refine_mode(density, point[~held], gram_factor(self.basis[~held].T))
        change = point[~held] - (found.point if isinstance(found, Mode) else np.nan)
        return np.linalg.solve(self.basis[~held], change)
