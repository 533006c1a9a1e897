"""Checks, from what the search met, that draws about the peaks would miss none of the mass."""

import numpy as np
from scipy.special import expit

from pymc_normality._core.checks import PASSED, Check, failed
from pymc_normality._core.layout import Traits
from pymc_normality._laplace import messages
from pymc_normality._laplace.propriety import UNENDING
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.profile import OPTIONS, profile
from pymc_normality._optimize.regularity import Cause

REACHED = 4.0  # standard deviations of a scale, to which draws about a mode do go


def check_plateaus(mode_search: ModeSearch, traits: Traits) -> Check:
    """That no climb ended on a level stretch nearly as high as the mode."""
    floor = mode_search.mode.logp - OPTIONS.depth if mode_search.mode else np.inf
    high = [x for x in mode_search.other_irregularities if x.cause in UNENDING and x.logp > floor]
    return failed(messages.plateau_reason(traits.of(high[0].coordinates))) if high else PASSED


def check_scanned(mode_search: ModeSearch, traits: Traits) -> Check:
    """That no coordinate has more peaks than could be searched."""
    names = traits.of(mode_search.unscanned).names
    return failed(messages.many_peaks_reason(names)) if mode_search.unscanned else PASSED


def check_funnels(mode_search: ModeSearch, traits: Traits, share: float) -> list[Check]:
    """For each funnel beside the mode, that it holds less than this share of the mass.

    The density is unbounded there, so its height says nothing, and its profile is integrated.
    """
    if (mode := mode_search.mode) is None:
        return []
    funnels = {
        end.coordinates[0]: end
        for end in mode_search.other_irregularities
        if end.cause == Cause.FUNNEL
    }
    checks = []
    for axis, end in funnels.items():
        mouth = REACHED * mode.normal.sd[axis]
        first = np.copysign(mouth, end.point[axis] - mode.point[axis])
        found = profile(
            mode_search.density, mode.normal, axis, first, is_log=True, reach=mouth + REACHED
        )
        held = float(expit(found.log_mass_beyond(mouth) - mode.log_mass))
        if held > share:
            checks.append(failed(messages.hidden_funnel_reason(traits.names[axis], held)))
        elif not found.thins:
            checks.append(messages.unfollowed_funnel(traits.names[axis]))
    return checks
