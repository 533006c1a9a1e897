"""The outcome of importance sampling, with the checks that it missed no mass."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from pymc_normality._core.checks import PASSED, Check, failed, objections
from pymc_normality._core.density import Array
from pymc_normality._importance.adaptive import AdaptiveSampling
from pymc_normality._importance.error_estimates import ErrorEstimates
from pymc_normality._importance.psis import MIN_EVEN_ESS
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.samplers.hamiltonian import HamiltonianSampler
from pymc_normality._importance.samplers.lattice import MAX_MODE_DISTANCE
from pymc_normality._importance.samplers.nested import NestedSampler
from pymc_normality._importance.uncovered_mass import UncoveredMass
from pymc_normality._laplace import messages
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.distant_mass import check_funnels, check_plateaus, check_scanned
from pymc_normality._laplace.nested.determinant_error import NEGLIGIBLE
from pymc_normality._laplace.nested.fit import NestedFit
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.mode_search import ModeSearch

OUTER_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class SamplingResult:
    """The best run of importance sampling, and whether it accounts for all of the posterior.

    Attributes
    ----------
    error_estimates : ErrorEstimates
        The best run, with its estimates of the normal's errors.
    mode_search : ModeSearch
        The search whose peaks the run's proposal started from.
    coordinates : integer array of shape (searched,)
        The model's coordinates in which that search was made: all, or a hierarchy's outer ones.
    checks : list of Check
        The checks for missed mass.
    remarks : list of str
        Sentences for the report that do not speak against the result.
    uncovered : UncoveredMass
        The heavy draws of the runs that led to the best one.
    nested_run : ImportanceRun or None
        The nested sampler's run if there was one, whether or not it is the best.
    """

    error_estimates: ErrorEstimates
    mode_search: ModeSearch
    coordinates: Array
    checks: list[Check]
    remarks: list[str]
    uncovered: UncoveredMass
    nested_run: ImportanceRun | None = None

    @property
    def run(self) -> ImportanceRun:
        return self.error_estimates.run

    @property
    def support_point(self) -> Array:
        """A point of shape ``(size,)`` in the support of the posterior."""
        if self.nested_run is None:
            return self.run.sampler.bulk.mean
        return cast(NestedSampler, self.nested_run.sampler).fit.normal.mean

    @cached_property
    def outer_draws(self) -> Array | None:
        """Unweighted draws ``(OUTER_DRAWS, outer)`` of a hierarchy's outer parameters, if any.

        They are resampled with a fixed seed, so they are always the same.
        """
        if self.nested_run is None:
            return None
        kept = self.nested_run.kept
        if kept.weights.ess < MIN_EVEN_ESS:
            return None
        return np.random.default_rng(0).choice(kept.points, OUTER_DRAWS, p=kept.weights.values)

    @property
    def warnings(self) -> list[str]:
        """The sentences of the checks that failed or were not run."""
        return objections(self.checks)

    @property
    def covers_all_mass(self) -> bool:
        """Whether the list of peaks seems complete, and every check has passed."""
        return self.mode_search.has_all_peaks and not self.warnings

    @property
    def can_resample(self) -> bool:
        """Whether no mass is missed, and the weights are good enough for corrected draws."""
        return self.covers_all_mass and self.run.can_resample


def check_modes_of_effects(posterior: Posterior, fit: NestedFit) -> tuple[Check, list[str]]:
    """Whether nested draws cover every effect's second mode, and a remark if there are such.

    Only the lattice covers one, and only for an effect that is a block by itself.
    """
    if fit.unscanned.size:
        return messages.unscanned_effects(posterior.traits.of(fit.unscanned).names), []
    has_second_mode = fit.second_modes > 0
    if not has_second_mode.any():
        return PASSED, []
    is_alone = np.zeros(has_second_mode.size, bool)
    if blocks := fit.blocks():
        is_alone[blocks.members] = blocks.sizes == 1
    covered = bool((is_alone & (fit.second_modes <= MAX_MODE_DISTANCE))[has_second_mode].all())
    effects = fit.hierarchy.inner
    names = [posterior.names[i] for i in effects[has_second_mode]]
    sentence = messages.second_modes_reason(names, covered)
    if covered:
        return PASSED, [sentence]
    return failed(sentence), []


def check_determinant(fit: NestedFit) -> Check:
    """Whether the log determinant in the nested weights is exact, or nearly so."""
    error = fit.determinant_error
    return messages.NOISY_DETERMINANT if error and error.unknown_shape > NEGLIGIBLE else PASSED


def checked_result(
    approximation: Approximation,
    adaptation: AdaptiveSampling,
    earlier: SamplingResult | None,
    tolerance: float,
) -> SamplingResult:
    """The best run of an adaptation, with the checks that there is no mass where it does not go.

    ``earlier`` is the best result so far. The Hamiltonian sampler starts from that one's normal,
    and so inherits its checks.
    """
    fit = approximation.fit
    run = adaptation.best.run
    if isinstance(run.sampler, HamiltonianSampler) and earlier:
        return replace(earlier, error_estimates=adaptation.best, uncovered=adaptation.uncovered)

    nested_run: ImportanceRun | None
    if isinstance(run.sampler, NestedSampler):
        mode_search, coordinates = run.sampler.fit.search_and_coordinates
        nested_run = run
        effects_check, remarks = check_modes_of_effects(fit.posterior, run.sampler.fit)
    else:
        mode_search, coordinates = fit.search_and_coordinates
        nested_run = earlier.nested_run if earlier else None
        effects_check = PASSED
        remarks = []

    traits = fit.posterior.traits.of(coordinates)
    checks = [
        fit.propriety.check,
        check_plateaus(mode_search, traits),
        check_scanned(mode_search, traits),
    ]
    if nested_run is not run:  # nested draws do go down a funnel
        checks += check_funnels(mode_search, traits, tolerance / 5)
    if run.mass_is_far and not objections(checks):
        checks.append(failed(messages.far_mass_reason(traits, mode_search.density.concave)))
    checks.append(effects_check)
    if isinstance(run.sampler, NestedSampler):
        checks.append(check_determinant(run.sampler.fit))
    return SamplingResult(
        adaptation.best, mode_search, coordinates, checks, remarks, adaptation.uncovered, nested_run
    )
