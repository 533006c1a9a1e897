"""Choose the verdicts, the advice and the reasons, from the modes and the estimated errors.

The wording of the reasons is in ``messages``.
"""

from collections.abc import Collection, Sequence

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout, Traits
from pymc_normality._core.ranking import largest, ranked
from pymc_normality._importance.marginals.normal import MarginalErrors, Marginals
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._laplace.messages import UNFINISHED, irregular_reason
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.profile_options import OPTIONS
from pymc_normality._optimize.regularity import Irregularity
from pymc_normality._verdict import messages
from pymc_normality._verdict.rule import Advice, Verdict, judge, severity, worst

VARIABLES_SHOWN = 3  # the worst variables, which get a sentence each
DOMINANT_SHARE = 0.99  # if the highest mode has more of the mass, the others are not mentioned

# An angle with a bounded prior shows as two modes if the ends of its range cut through its peak.
MAX_ANGLES_TESTED = 4  # of the coordinates in which the modes differ most
END_LOGIT = 12.0  # at which a bounded variable is at the end of its range
SAME_LOGP = 0.02  # the difference below which the density at the two ends counts as the same


def advice(verdicts: Sequence[Verdict], can_correct: bool) -> Advice:
    """Return the cheapest course that can be trusted: the normal, corrected draws, or MCMC."""
    if worst(verdicts) == Verdict.ADEQUATE:
        return Advice.LAPLACE
    return Advice.CORRECTED if can_correct else Advice.MCMC


def judge_without_mode(
    irregularity: Irregularity, traits: Traits, jacobian: bool, nested: bool, scalars: int
) -> tuple[list[Verdict], list[str]]:
    """Return the verdict on each scalar, and the reason, when no regular mode was found.

    All are inadequate if there is no such mode, and inconclusive if one may only have been missed.
    """
    verdict = Verdict.INADEQUATE if irregularity.cause.rules_out_mode else Verdict.INCONCLUSIVE
    return [verdict] * scalars, [irregular_reason(irregularity, traits, jacobian, nested)]


def judge_errors(
    errors: MarginalErrors,
    marginals: Marginals,
    run: ImportanceRun,
    layout: Layout,
    tolerance: float,
    effects: Collection[str] = (),
) -> tuple[list[Verdict], list[str]]:
    """Return the verdict on each scalar, and the reasons for those that are not adequate.

    The reasons are first on the scalars beyond the tolerance, then on those that are within it but
    too near it, and last on the inconclusive ones. Among the first, the variables named in
    ``effects`` come after all others.
    """
    verdicts = judge(errors, tolerance)
    verdict_array = np.array(verdicts, dtype=str)
    severities = severity(errors)

    is_off = np.isin(verdict_array, [Verdict.BORDERLINE, Verdict.INADEQUATE])
    off_by = np.where(is_off & (severities > tolerance), severities, 0)
    reasons = _worst_variable_reasons(off_by, marginals, layout, effects)

    worst_first = ranked(severities)
    is_near = (verdict_array == Verdict.BORDERLINE) & (severities <= tolerance)
    reasons += _near_limit_reasons(worst_first[is_near[worst_first]], errors, layout, tolerance)

    undecided = worst_first[verdict_array[worst_first] == Verdict.INCONCLUSIVE]
    if undecided.size:
        labels = [layout.labels[i] for i in undecided]
        reasons.append(messages.undecided_reason(labels, undecided[0], errors, run))
    return verdicts, reasons


def _worst_variable_reasons(
    off_by: Array, marginals: Marginals, layout: Layout, effects: Collection[str]
) -> list[str]:
    """Return a sentence on the worst scalar of each of the worst variables.

    ``off_by`` has the shape (scalars,). It is the severity of a scalar that is known to be beyond
    the tolerance, and zero for any other.
    """
    names = [name for name, place in layout.slices.items() if off_by[place].any()]
    worst_of_each = [off_by[layout.slices[name]].max() for name in names]
    names = [names[i] for i in ranked(worst_of_each)]
    names.sort(key=lambda name: name in effects)
    reasons = []
    for name in names[:VARIABLES_SHOWN]:
        place = layout.slices[name]
        row = place.start + largest(off_by[place])
        others = int(np.count_nonzero(off_by[place])) - 1
        reasons.append(messages.scalar_reason(layout.labels[row], row, marginals, others))
    return reasons


def _near_limit_reasons(
    rows: Array, errors: MarginalErrors, layout: Layout, tolerance: float
) -> list[str]:
    """Return sentences on the scalars in ``rows``, which lack one standard error of room.

    There is one on those whose ``cdf_error`` is too near its limit, and one on the rest.
    """
    is_cdf_near = (errors.cdf_error + errors.cdf_error_mcse > tolerance)[rows]
    reasons = []
    for chosen, error_name, limit in (
        (rows[is_cdf_near], "cdf_error", tolerance),
        (rows[~is_cdf_near], "coverage_error", tolerance / 2),
    ):
        if chosen.size:
            labels = [layout.labels[i] for i in chosen]
            reasons.append(messages.near_limit_reason(labels, error_name, limit))
    return reasons


def other_mode_reasons(mode_search: ModeSearch, traits: Traits) -> list[str]:
    """Return a sentence if other modes have some of the mass, or could not be ruled out."""
    if mode_search.mode is None:
        return []
    if mode_search.has_all_peaks and mode_search.shares[0] > DOMINANT_SHARE:
        return []
    if len(mode_search.peaks) == 1:
        # Coordinates with too many peaks to search have their sentence from ``check_scanned``.
        return [] if mode_search.unscanned else [UNFINISHED.reason]

    normal = mode_search.mode.normal
    points = np.array([peak.point for peak in mode_search.peaks])
    gaps_in_sds = np.abs(points - normal.mean).max(0) / normal.sd
    least_gap = min(1.0, gaps_in_sds.max())
    differing = [i for i in ranked(gaps_in_sds) if gaps_in_sds[i] >= least_gap]
    cut_angles = [
        traits.names[i]
        for i in differing[:MAX_ANGLES_TESTED]
        if traits.transforms[i] in ("interval", "logodds")
        and points[:, i].min() < 0 < points[:, i].max()
        and _ends_meet(mode_search, i)
    ]
    reason = messages.modes_reason(
        mode_search.shares, traits.of(differing), mode_search.has_all_peaks, cut_angles
    )
    return [reason]


def _ends_meet(mode_search: ModeSearch, axis: int) -> bool:
    """Return whether the density is high, and the same, at both ends of a bounded coordinate."""
    highest = mode_search.modes[0]
    points = np.tile(highest.point, (2, 1))
    points[:, axis] = -END_LOGIT, END_LOGIT
    at_lower, at_upper = mode_search.density.logp(points)
    is_same = abs(at_lower - at_upper) < SAME_LOGP
    # The logit's Jacobian takes about END_LOGIT off the log density there.
    is_high = at_lower + END_LOGIT > highest.logp - OPTIONS.depth
    return bool(is_same and is_high)


def integration_reasons(
    effects: Sequence[str],
    labels: Sequence[str],
    errors: Array,
    verdicts: Sequence[Verdict],
    tolerance: float,
) -> list[str]:
    """Return a sentence on whether a nested normal's fault is in Laplace's integral or its shape.

    There is none if neither is at fault.

    Parameters
    ----------
    effects : sequence of str
        The variables that were integrated out.
    labels : sequence of str
        The outer scalars.
    errors : array of shape (outer scalars,)
        Their integration errors.
    verdicts : sequence of Verdict
        Those on all the scalars that were judged.
    """
    if wrong := [labels[i] for i in ranked(errors) if errors[i] > tolerance]:
        return [messages.wrong_integral_reason(effects, wrong, errors.max())]
    if Verdict.BORDERLINE in verdicts or Verdict.INADEQUATE in verdicts:
        return [messages.fine_integral_reason(effects, errors.max())]
    return []
