"""Check that the posterior's integral is finite, by following suspect tails with Laplace profiles.

With proper priors and no Potential it is taken to be. It is *proved* not to be only along a
coordinate whose prior is not known to be proper, and whose mass is shown not to thin.

A *finding* below is a ``Propriety`` whose check has failed or was not run. None means no objection.
"""

from collections.abc import Iterator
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
from pymc_normality._laplace.search import room_for_density
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.differences import probe_signs
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.peaks import OPTIONS as PEAK_OPTIONS
from pymc_normality._optimize.profile import Tail, predicted_falls, profile
from pymc_normality._optimize.profile_options import OPTIONS
from pymc_normality._optimize.regularity import Cause, Irregularity

# Standard deviations at which tails get a first look. There a normal has fallen by twice the depth
# at which a profile ends.
FIRST_LOOK_SDS = 2 * np.sqrt(OPTIONS.depth)
FIRST_SLICE_SDS = 2.0  # standard deviations from a peak to its profile's first slice
# The causes for which an ascent ends where the density is level or still rising.
LEVEL_CAUSES = (Cause.RIDGE, Cause.SEPARATION, Cause.ESCAPE)


@dataclass(frozen=True)
class Propriety:
    """The check of the tails, and whether its failure is a proof that the posterior is improper."""

    check: Check = PASSED
    is_improper: bool = False


def check_propriety(posterior: Posterior, joint: ModeSearch, nested: NestedFit | None) -> Propriety:
    """A proof of impropriety if there is one, or else the first finding, or else a pass.

    If time runs out before any finding, the check is not run.
    """
    traits = posterior.traits
    if traits.bounded.all():
        return Propriety()
    first: Propriety | None = None
    try:
        with np.errstate(all="ignore"):
            for finding in filter(None, _findings(posterior, joint, nested)):
                if finding.is_improper:
                    return finding
                first = first or finding
    except budget.OutOfTime:
        return first or _nothing_followed(traits)
    return first or Propriety()


def _nothing_followed(traits: Traits) -> Propriety:
    """The finding that no tail was followed, of those that the priors leave open."""
    return Propriety(messages.unfollowed_tail(traits.of(np.flatnonzero(~traits.bounded))))


def _findings(
    posterior: Posterior, joint: ModeSearch, nested: NestedFit | None
) -> Iterator[Propriety | None]:
    """The findings on a hierarchy's marginal, which has few coordinates, or else on the joint."""
    traits = posterior.traits
    mode_search = joint
    # A scale of effects with an improper prior is the usual way for a hierarchy to be improper.
    always_follow = posterior.is_hyperparameter & traits.open_ended
    if nested and nested.irregularity:
        reason = messages.endless_reason(traits.of(nested.irregularity.coordinates))
        yield _check_irregularity(nested.irregularity, traits, reason)
    elif nested:
        solver, _, _ = nested.parts
        yield _check_effects(solver, traits)
        mode_search, outer = nested.search_and_coordinates
        traits = traits.of(outer)
        always_follow = always_follow[outer]
    with room_for_density(mode_search.density):
        findings = _check_search(mode_search, traits, always_follow)
    yield from findings


def _check_irregularity(
    irregularity: Irregularity, traits: Traits, reason: str
) -> Propriety | None:
    """The finding from the profile that explained an irregularity. A failure gives ``reason``."""
    involved = traits.of(irregularity.coordinates)
    if involved.bounded.all() or irregularity.tail is Tail.ENDS:
        return None
    if irregularity.tail is not Tail.UNKNOWN:
        is_proof = irregularity.tail is Tail.ENDLESS and involved.open_ended.any()
        return Propriety(failed(reason), is_improper=bool(is_proof))
    # Far along a ridge that has no end, rounding is what stops an ascent.
    may_be_ridge = irregularity.cause == Cause.ROUNDING and involved.flat.any()
    if irregularity.cause in LEVEL_CAUSES or may_be_ridge:
        return Propriety(messages.unfollowed_tail(involved))
    return None


def _check_search(
    mode_search: ModeSearch, traits: Traits, always_follow: Array
) -> list[Propriety | None]:
    """The findings from a search's irregular places, and from the tails of its peaks.

    ``always_follow``, of shape ``(size,)``, marks the coordinates whose tails are followed however
    low they seem. Those of an irregular place with a finding are added to them.
    """
    findings: list[Propriety | None] = []
    if mode_search.irregularity:
        reason = messages.irregular_reason(mode_search.irregularity, traits)
        findings.append(_check_irregularity(mode_search.irregularity, traits, reason))
    if not mode_search.modes and any(findings):
        return findings

    always_follow = always_follow.copy()
    highest = max((mode.logp for mode in mode_search.modes), default=np.inf)
    for irregularity in mode_search.irregularities:
        if irregularity.logp > highest - OPTIONS.depth:
            reason = messages.plateau_reason(traits.of(irregularity.coordinates))
            if finding := _check_irregularity(irregularity, traits, reason):
                always_follow[irregularity.coordinates] = True
                findings.append(finding)
    # Beside a regular mode an ascent may have ended in rounding, so only a peak's tail is a proof.
    findings = [Propriety(x.check, is_improper=False) for x in findings if x]

    if mode_search.mode and mode_search.density.concave:
        return findings
    if not mode_search.peaks:
        return [_nothing_followed(traits)]
    return findings + [
        _check_peak(mode_search, peak, traits, always_follow) for peak in mode_search.peaks
    ]


def _check_peak(
    mode_search: ModeSearch, peak: Mode, traits: Traits, always_follow: Array
) -> Propriety | None:
    """The finding from following the suspect tails of one peak, the highest first."""
    # Where the density is concave given the rest, a tail with no end must be one of the rest's.
    is_concave = mode_search.hints.concave & bool(mode_search.mode)
    axes = np.flatnonzero(~traits.bounded & (always_follow | ~is_concave))
    if not axes.size:
        return None
    heights = np.where(always_follow[axes, None], np.inf, _far_heights(mode_search, peak, axes))
    suspect_count = np.sum(heights > -OPTIONS.depth)

    axes_by_tail: dict[Tail, list[int]] = {tail: [] for tail in Tail}
    for index in np.argsort(-heights.ravel(), kind="stable")[:suspect_count]:
        row, side = divmod(index, 2)
        axis = int(axes[row])
        sign = 1 if side == 0 else -1
        tail = _follow_tail(mode_search, peak, axis, sign, may_be_log=bool(always_follow[axis]))
        if tail is Tail.ENDLESS and traits.open_ended[axis]:
            return Propriety(failed(messages.endless_reason(traits.of([axis]))), is_improper=True)
        axes_by_tail[tail].append(axis)
        if traits.open_ended[axes_by_tail[Tail.UNKNOWN]].sum() >= OPTIONS.failures:
            break  # the check cannot pass now, and more of these are slow

    if too_long := sorted({*axes_by_tail[Tail.ENDLESS], *axes_by_tail[Tail.HEAVY]}):
        return Propriety(failed(messages.endless_reason(traits.of(too_long))))
    # Under a proper prior, a tail that cannot be followed is no reason for a warning.
    unknown = sorted({axis for axis in axes_by_tail[Tail.UNKNOWN] if traits.open_ended[axis]})
    return Propriety(messages.unfollowed_tail(traits.of(unknown))) if unknown else None


def _far_heights(mode_search: ModeSearch, peak: Mode, axes: Array) -> Array:
    """A first guess at each profile's height far out, less the peak's, of shape ``(axes, 2)``.

    The columns are the positive and the negative side. The guess allows for a Newton step in the
    other coordinates, so a ridge that curves away from the straight line is high too.
    """
    falls, gains = predicted_falls(mode_search.density, peak, axes, FIRST_LOOK_SDS)
    heights = np.nan_to_num(gains, posinf=0.0) - falls
    # The normal of an irregular peak may be so rough that its line has left the support.
    has_wall = peak.is_regular or any(x.cause == Cause.BOUNDARY for x in mode_search.irregularities)
    return np.where(np.isfinite(heights) | has_wall, heights, 0.0).T


def _follow_tail(
    mode_search: ModeSearch, peak: Mode, axis: int, sign: int, may_be_log: bool
) -> Tail:
    """What becomes of the mass on one side of a peak, along one coordinate.

    A coordinate with no transform ``may_be_log`` all the same, as when the user takes its
    exponential for the scale of some effects. If its tail stays unknown, it is then followed again
    as a logarithm, and the result is believed if the mass is level.
    """
    if budget.current().left <= 0:
        return Tail.UNKNOWN
    follow = partial(profile, mode_search.density, peak.normal, axis)
    sd = peak.normal.sd[axis]
    is_log = mode_search.hints.transformed[axis]
    if not is_log:
        tail = follow(sign * FIRST_SLICE_SDS * sd, is_log=False).tail
        if tail is not Tail.UNKNOWN or not may_be_log:
            return tail
    line = follow(sign * FIRST_SLICE_SDS * min(sd, 1.0), is_log=True)
    return line.tail if is_log or line.is_level else Tail.UNKNOWN


def _check_effects(solver: InnerSolver, traits: Traits) -> Propriety | None:
    """The finding on effects whose prior may be improper, of whose tails the marginal says nothing.

    There may be too many for a profile each. But far out, the slope times the distance is the power
    by which a tail falls, and one gradient gives that for them all.
    """
    hierarchy = solver.hierarchy
    warm_start = solver.warm_start
    open_ended = traits.open_ended[hierarchy.inner]
    if solver.quadratic or hierarchy.concave or not open_ended.any():
        return None
    centre = hierarchy.join(warm_start.outer, warm_start.effects)
    sd = hierarchy.hessian_diagonal(centre[None])[0] ** -0.5
    # An effect that moves with its neighbours feels no pull from them, so those that seem heavy are
    # moved again, in other directions and without the rest.
    is_heavy = open_ended
    for signs in probe_signs(sd.size):
        move = PEAK_OPTIONS.wide * sd * is_heavy * signs
        moves = np.array([move, -move])
        far_points = hierarchy.join(warm_start.outer, warm_start.effects + moves)
        powers = -hierarchy.effects(hierarchy.density.gradient(far_points)) * moves
        is_heavy = is_heavy & (powers < 1 + OPTIONS.heavy).any(axis=0)
        if not is_heavy.any():
            return None
    return Propriety(messages.unfollowed_tail(traits.of(hierarchy.inner[is_heavy])))
