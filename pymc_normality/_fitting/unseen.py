"""Checks, from what the search met, that draws about the peaks would miss none of the mass."""

import numpy as np
from scipy.special import expit

from pymc_normality._core.checks import PASSED, Check, failed
from pymc_normality._core.layout import Traits
from pymc_normality._fitting import causes
from pymc_normality._fitting.propriety import UNENDING
from pymc_normality._modes.irregular import Cause
from pymc_normality._modes.landscape import Landscape
from pymc_normality._modes.profile import OPTIONS, profile

REACHED = 4.0  # standard deviations of a scale, to which draws about a mode do go


def check_plateaus(landscape: Landscape, traits: Traits) -> Check:
    """That no climb ended on a level stretch nearly as high as the mode."""
    floor = landscape.mode.logp - OPTIONS.depth if landscape.mode else np.inf
    high = [x for x in landscape.strays if x.cause in UNENDING and x.logp > floor]
    return failed(causes.plateau_reason(traits.of(high[0].coordinates))) if high else PASSED


def check_scanned(landscape: Landscape, traits: Traits) -> Check:
    """That no coordinate has more peaks than could be searched."""
    names = traits.of(landscape.unscanned).names
    return failed(causes.many_peaks_reason(names)) if landscape.unscanned else PASSED


def check_funnels(landscape: Landscape, traits: Traits, share: float) -> list[Check]:
    """For each funnel beside the mode, that it holds less than this share of the mass.

    The density is unbounded there, so its height says nothing, and its profile is integrated.
    """
    if (mode := landscape.mode) is None:
        return []
    funnels = {end.coordinates[0]: end for end in landscape.strays if end.cause == Cause.FUNNEL}
    checks = []
    for axis, end in funnels.items():
        mouth = REACHED * mode.normal.sd[axis]
        first = np.copysign(mouth, end.point[axis] - mode.point[axis])
        found = profile(
            landscape.density, mode.normal, axis, first, is_log=True, reach=mouth + REACHED
        )
        held = float(expit(found.log_mass_beyond(mouth) - mode.log_mass))
        if held > share:
            checks.append(failed(causes.hidden_funnel_reason(traits.names[axis], held)))
        elif not found.thins:
            checks.append(causes.unfollowed_funnel(traits.names[axis]))
    return checks
