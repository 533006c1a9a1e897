"""Checks, from what the search met, that draws about the peaks would miss none of the mass."""

import numpy as np
from scipy.special import expit

from pymc_normality._core.checks import PASSED, Check, failed
from pymc_normality._core.layout import Traits
from pymc_normality._laplace import messages
from pymc_normality._laplace.propriety import LEVEL_CAUSES
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.profile import profile
from pymc_normality._optimize.profile_options import OPTIONS
from pymc_normality._optimize.regularity import Cause

SAMPLED_SDS = 4.0  # standard deviations of a scale, as far as which draws about a mode do go
MIN_FUNNEL_LENGTH = 4.0  # in the log of a scale, for which a funnel is followed beyond that


def check_plateaus(mode_search: ModeSearch, traits: Traits) -> Check:
    """Check that no ascent ended on a level stretch that is nearly as high as the mode."""
    if mode_search.mode is None:
        return PASSED
    floor = mode_search.mode.logp - OPTIONS.depth
    for irregularity in mode_search.other_irregularities:
        if irregularity.cause in LEVEL_CAUSES and irregularity.logp > floor:
            return failed(messages.plateau_reason(traits.of(irregularity.coordinates)))
    return PASSED


def check_scanned(mode_search: ModeSearch, traits: Traits) -> Check:
    """Check that no coordinate has more peaks than could be searched."""
    if not mode_search.unscanned:
        return PASSED
    return failed(messages.many_peaks_reason(traits.of(mode_search.unscanned).names))


def check_funnels(mode_search: ModeSearch, traits: Traits, share: float) -> list[Check]:
    """Check that each funnel beside the mode holds no more than this share of the mass.

    The density is unbounded in a funnel, so its height says nothing, and its profile is integrated.
    Only the checks that have not passed are returned.
    """
    mode = mode_search.mode
    if mode is None:
        return []
    funnels = {
        x.coordinates[0]: x for x in mode_search.other_irregularities if x.cause == Cause.FUNNEL
    }
    checks = []
    for axis, funnel in funnels.items():
        sampled = SAMPLED_SDS * mode.normal.sd[axis]
        first = np.copysign(sampled, funnel.point[axis] - mode.point[axis])
        line = profile(
            mode_search.density,
            mode.normal,
            axis,
            first,
            is_log=True,
            min_place=sampled + MIN_FUNNEL_LENGTH,
        )
        funnel_share = float(expit(line.log_mass_beyond(sampled) - mode.log_mass))
        if funnel_share > share:
            checks.append(failed(messages.hidden_funnel_reason(traits.names[axis], funnel_share)))
        elif not line.thins:
            checks.append(messages.unfollowed_funnel(traits.names[axis]))
    return checks
