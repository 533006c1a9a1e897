"""Is the posterior's integral finite? Profiles follow each tail that might hold the answer.

With proper priors and no Potential it is taken to be. It is *proved* not to be only along a
coordinate whose prior is not known to be proper, and whose mass is shown not to thin.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.checks import PASSED, Check, failed
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Traits
from pymc_normality._laplace import messages
from pymc_normality._laplace.nested.fit import NestedFit
from pymc_normality._laplace.nested.marginal import InnerSolver
from pymc_normality._laplace.search import room_for
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.differences import probe_signs
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.peaks import OPTIONS as PEAKS
from pymc_normality._optimize.profile import OPTIONS, Tail, predicted_falls, profile
from pymc_normality._optimize.regularity import Cause, Irregularity

# Standard deviations at which tails are screened. A normal has fallen by twice the profile's depth.
SCREEN = 2 * np.sqrt(OPTIONS.depth)
FIRST = 2.0  # standard deviations to a profile's first slice
UNENDING = (Cause.RIDGE, Cause.SEPARATION, Cause.ESCAPE)


@dataclass(frozen=True)
class Propriety:
    """The check of the tails, and whether its failure is a proof that the posterior is improper."""

    check: Check = PASSED
    is_improper: bool = False


def _of_dead_end(end: Irregularity, traits: Traits, reason: str) -> Propriety | None:
    """What the profile that explained a dead end has shown."""
    involved = traits.of(end.coordinates)
    if involved.bounded.all() or end.tail is Tail.ENDS:
        return None
    if end.tail is not Tail.UNKNOWN:
        is_proof = end.tail is Tail.ENDLESS and involved.open_ended.any()
        return Propriety(failed(reason), is_improper=bool(is_proof))
    # Far along a ridge that has no end, rounding is what stops a climb.
    may_be_flat = end.cause in UNENDING or (end.cause == Cause.ROUNDING and involved.flat.any())
    return Propriety(messages.unfollowed_tail(involved)) if may_be_flat else None


def _suspects(mode_search: ModeSearch, peak: Mode, axes: Array) -> Array:
    """The height far out, of shape ``(axes, 2)``; a ridge that bends away is then high too."""
    falls, gains = predicted_falls(mode_search.density, peak, axes, SCREEN)
    heights = np.nan_to_num(gains, posinf=0.0) - falls
    # The normal of an irregular peak may be so rough that its line has left the support.
    has_wall = peak.is_regular or any(x.cause == Cause.BOUNDARY for x in mode_search.irregularities)
    return np.where(np.isfinite(heights) | has_wall, heights, 0.0).T


def _tail(mode_search: ModeSearch, peak: Mode, axis: int, sign: int, governs: bool) -> Tail:
    """A coordinate that ``governs`` some effects may be a logarithm that the user takes."""
    if budget.current().left <= 0:
        return Tail.UNKNOWN
    follow = partial(profile, mode_search.density, peak.normal, axis)
    sd, is_log = peak.normal.sd[axis], mode_search.hints.transformed[axis]
    if not is_log:
        tail = follow(sign * FIRST * sd, is_log=False).tail
        if tail is not Tail.UNKNOWN or not governs:
            return tail
    found = follow(sign * FIRST * min(sd, 1.0), is_log=True)
    return found.tail if is_log or found.is_level else Tail.UNKNOWN


def _of_peak(
    mode_search: ModeSearch, peak: Mode, traits: Traits, scales: Array
) -> Propriety | None:
    """Follow the suspect tails of one peak, and those of the ``scales`` whatever their height."""
    # Where the density is concave given the rest, a tail with no end must be one of the rest's.
    axes = np.flatnonzero(
        ~traits.bounded & (scales | ~(mode_search.hints.concave & bool(mode_search.mode)))
    )
    if not axes.size:
        return None
    heights = np.where(scales[axes, None], np.inf, _suspects(mode_search, peak, axes))
    tails: dict[Tail, list[int]] = {tail: [] for tail in Tail}
    for index in np.argsort(-heights.ravel(), kind="stable")[: np.sum(heights > -OPTIONS.depth)]:
        axis, sign = int(axes[index // 2]), (1, -1)[index % 2]
        tail = _tail(mode_search, peak, axis, sign, bool(scales[axis]))
        if tail is Tail.ENDLESS and traits.open_ended[axis]:
            return Propriety(failed(messages.endless_reason(traits.of([axis]))), is_improper=True)
        tails[tail].append(axis)
        if traits.open_ended[tails[Tail.UNKNOWN]].sum() >= OPTIONS.failures:
            break  # the check cannot pass now, and more of these are slow
    if long := sorted({*tails[Tail.ENDLESS], *tails[Tail.HEAVY]}):
        return Propriety(failed(messages.endless_reason(traits.of(long))))
    # Under a proper prior, a tail that cannot be followed is no reason for doubt.
    unknown = sorted({axis for axis in tails[Tail.UNKNOWN] if traits.open_ended[axis]})
    return Propriety(messages.unfollowed_tail(traits.of(unknown))) if unknown else None


def _of_landscape(mode_search: ModeSearch, traits: Traits, scales: Array) -> list[Propriety | None]:
    """Beside a regular mode, a climb may have ended in rounding, so only the mode's tails prove."""
    found, modes = list[Propriety | None](), mode_search.modes
    if why := mode_search.irregularity:
        found.append(_of_dead_end(why, traits, messages.irregular_reason(why, traits)))
    if not modes and any(found):
        return found
    top, scales = max((mode.logp for mode in modes), default=np.inf), scales.copy()
    for end in (x for x in mode_search.irregularities if x.logp > top - OPTIONS.depth):
        doubt = _of_dead_end(end, traits, messages.plateau_reason(traits.of(end.coordinates)))
        scales[end.coordinates] |= bool(doubt)
        found.append(doubt)
    found = [Propriety(x.check) for x in found if x]
    if mode_search.mode and mode_search.density.concave:
        return found
    if not mode_search.peaks:
        return [Propriety(messages.unfollowed_tail(traits.of(np.flatnonzero(~traits.bounded))))]
    return found + [_of_peak(mode_search, peak, traits, scales) for peak in mode_search.peaks]


def _of_effects(solver: InnerSolver, traits: Traits) -> Propriety | None:
    """The marginal says nothing of the tails of effects whose prior may be improper.

    There may be too many for a profile each. But far out, the slope times the distance is the power
    by which a tail falls, and one gradient gives that for them all.
    """
    hierarchy, warm_start = solver.hierarchy, solver.warm_start
    open_ended = traits.open_ended[hierarchy.inner]
    if solver.quadratic or hierarchy.concave or not open_ended.any():
        return None
    centre = hierarchy.join(warm_start.outer, warm_start.effects)
    sd = hierarchy.derivatives(centre[None])[2][0, : open_ended.size] ** -0.5
    move = PEAKS.wide * sd * open_ended * probe_signs(sd.size)[0]
    moves = np.array([move, -move])
    slopes = hierarchy.density.gradient(
        hierarchy.join(warm_start.outer, warm_start.effects + moves)
    )
    slow = (-hierarchy.effects(slopes) * moves < 1 + OPTIONS.heavy).any(axis=0) & open_ended
    return (
        Propriety(messages.unfollowed_tail(traits.of(hierarchy.inner[slow])))
        if slow.any()
        else None
    )


def _findings(
    posterior: Posterior, joint: ModeSearch, nested: NestedFit | None
) -> Iterator[Propriety | None]:
    """On the marginal of a hierarchy's outer parameters, which are few; or else jointly."""
    traits, mode_search = posterior.traits, joint
    scales = posterior.governing & traits.open_ended  # the usual way for a hierarchy to be improper
    if nested and (why := nested.irregularity):
        yield _of_dead_end(why, traits, messages.endless_reason(traits.of(why.coordinates)))
    elif nested:
        yield _of_effects(nested.regular[0], traits)
        mode_search, outer = nested.searched
        traits, scales = traits.of(outer), scales[outer]
    with room_for(mode_search.density):
        found = _of_landscape(mode_search, traits, scales)
    yield from found


def check_propriety(posterior: Posterior, joint: ModeSearch, nested: NestedFit | None) -> Propriety:
    """A proof of impropriety if there is one, and else the first objection."""
    traits, first = posterior.traits, None
    if traits.bounded.all():
        return Propriety()
    with np.errstate(all="ignore"), suppress(budget.OutOfTime):
        for found in filter(None, _findings(posterior, joint, nested)):
            if found.is_improper:
                return found
            first = first or found
        return first or Propriety()
    return first or Propriety(messages.unfollowed_tail(traits.of(np.flatnonzero(~traits.bounded))))
