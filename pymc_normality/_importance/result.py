"""The outcome of importance sampling, with the checks that it missed no mass."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from pymc_normality._core.checks import PASSED, Check, failed, objections
from pymc_normality._core.density import Array
from pymc_normality._importance.adaptive import AdaptiveSampling
from pymc_normality._importance.error_estimates import ErrorEstimates
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.samplers.hamiltonian import HamiltonianSampler
from pymc_normality._importance.samplers.nested import NestedSampler
from pymc_normality._importance.samplers.nested_proposal import MAX_REACH
from pymc_normality._importance.uncovered_mass import UncoveredMass
from pymc_normality._laplace import messages
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.distant_mass import check_funnels, check_plateaus, check_scanned
from pymc_normality._laplace.nested.fit import NestedFit
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.mode_search import ModeSearch

OUTER_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class SamplingResult:
    """The best run, the searched density that it started from, and that density's coordinates.

    ``checks`` are whether it missed mass, and ``remarks`` raise no doubt. ``outer`` is
    the nested rung's run, whichever was best. ``uncovered`` holds the run's forerunners.
    """

    error_estimates: ErrorEstimates
    mode_search: ModeSearch
    coordinates: Array
    checks: list[Check]
    remarks: list[str]
    uncovered: UncoveredMass
    outer: ImportanceRun | None = None

    @property
    def run(self) -> ImportanceRun:
        return self.error_estimates.run

    @property
    def inside(self) -> Array:
        """A whole point in the support."""
        if self.outer is None:
            return self.run.sampler.bulk.mean
        return cast(NestedSampler, self.outer.sampler).fit.normal.mean

    @cached_property
    def outer_draws(self) -> Array | None:
        """Some unweighted draws of a hierarchy's outer parameters, always the same."""
        if self.outer is None or (kept := self.outer.kept).weights.ess <= 50:
            return None
        return np.random.default_rng(0).choice(kept.points, OUTER_DRAWS, p=kept.weights.values)

    @property
    def warnings(self) -> list[str]:
        """The sentences of the checks that failed or were not run."""
        return objections(self.checks)

    @property
    def covers_all_mass(self) -> bool:
        """Whether all the mass is accounted for."""
        return self.mode_search.has_all_peaks and not self.warnings

    @property
    def can_resample(self) -> bool:
        return self.covers_all_mass and self.run.can_resample


def _second_modes(posterior: Posterior, fit: NestedFit) -> tuple[Check, list[str]]:
    """Whether the draws reach every effect's second mode, and a remark if there are such."""
    inner = fit.regular[0].hierarchy.inner
    if fit.unscanned.size:
        return messages.unscanned_effects(posterior.traits.of(fit.unscanned).names), []
    if not (several := fit.second_modes > 0).any():
        return PASSED, []
    alone = np.zeros(several.size, bool)
    if blocks := fit.blocks():
        alone[blocks.members] = blocks.sizes == 1
    covered = bool((alone & (fit.second_modes <= MAX_REACH))[several].all())
    names = [posterior.names[i] for i in inner[several]]
    sentence = messages.second_modes_reason(names, covered)
    return (PASSED, [sentence]) if covered else (failed(sentence), [])


def _examined(
    approximation: Approximation,
    adaptation: AdaptiveSampling,
    before: SamplingResult | None,
    tolerance: float,
) -> SamplingResult:
    """A rung's best run, with the checks that there is no mass beyond its reach."""
    fit, run = approximation.fit, adaptation.best.run
    if isinstance(run.sampler, HamiltonianSampler) and before:
        return replace(before, error_estimates=adaptation.best, uncovered=adaptation.uncovered)
    mode_search, coordinates = fit.searched
    effects, remarks, outer = PASSED, list[str](), before.outer if before else None
    if isinstance(run.sampler, NestedSampler):
        (mode_search, coordinates), outer = run.sampler.fit.searched, run
        effects, remarks = _second_modes(fit.posterior, run.sampler.fit)
    traits = fit.posterior.traits.of(coordinates)
    checks = [
        fit.propriety.check,
        check_plateaus(mode_search, traits),
        check_scanned(mode_search, traits),
    ]
    if outer is not run:  # nested draws do go down a funnel
        checks += check_funnels(mode_search, traits, tolerance / 5)
    if run.mass_is_far and not objections(checks):
        checks.append(failed(messages.far_mass_reason(traits, mode_search.density.concave)))
    checks.append(effects)
    return SamplingResult(
        adaptation.best, mode_search, coordinates, checks, remarks, adaptation.uncovered, outer
    )
