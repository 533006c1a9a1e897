"""Weigh the modes and the estimated errors into verdicts, reasons and advice."""

from collections.abc import Collection, Sequence

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout, Traits
from pymc_normality._core.ranking import largest, ranked
from pymc_normality._importance.marginals.normal import MarginalErrors, Marginals
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._laplace.messages import UNFINISHED, irregular_reason
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.profile import OPTIONS
from pymc_normality._optimize.regularity import Irregularity
from pymc_normality._verdict import messages
from pymc_normality._verdict.rule import Advice, Verdict, judge, severity, worst

VARIABLES_SHOWN = 3
END = 12.0  # a logit at which a bounded variable is at the end of its range


def advice(verdicts: Sequence[Verdict], can_correct: bool) -> Advice:
    if worst(verdicts) == Verdict.ADEQUATE:
        return Advice.LAPLACE
    return Advice.CORRECTED if can_correct else Advice.MCMC


def without_mode(
    irregularity: Irregularity, traits: Traits, jacobian: bool, nested: bool, count: int
) -> tuple[list[Verdict], list[str]]:
    """With no regular mode no scalar has an approximation; but one may only have been missed."""
    verdict = Verdict.INADEQUATE if irregularity.cause.rules_out_mode else Verdict.INCONCLUSIVE
    return [verdict] * count, [irregular_reason(irregularity, traits, jacobian, nested)]


def _is_cut(mode_search: ModeSearch, axis: int) -> bool:
    """Whether a bounded coordinate's density is high, and the same, at both ends of its range."""
    top = mode_search.modes[0]
    points = np.tile(top.point, (2, 1))
    points[:, axis] = -END, END
    low, high = mode_search.density.logp(points)
    return bool(abs(low - high) < 0.02 and low + END > top.logp - OPTIONS.depth)


def other_modes(mode_search: ModeSearch, traits: Traits) -> list[str]:
    if mode_search.mode is None or (mode_search.has_all_peaks and mode_search.shares[0] > 0.99):
        return []
    if len(mode_search.peaks) == 1:
        return [] if mode_search.unscanned else [UNFINISHED.reason]
    top, points = mode_search.mode.normal, np.array([mode.point for mode in mode_search.peaks])
    gaps = np.abs(points - top.mean).max(0) / top.sd
    differing = [i for i in ranked(gaps) if gaps[i] >= min(1.0, gaps.max())]
    cut = [
        traits.names[i]
        for i in differing[:4]
        if traits.transforms[i] in ("interval", "logodds")
        and points[:, i].min() < 0 < points[:, i].max()
        and _is_cut(mode_search, i)
    ]
    return [
        messages.modes_reason(
            mode_search.shares, traits.of(differing), mode_search.has_all_peaks, cut
        )
    ]


def of_the_integral(
    effects: Sequence[str],
    labels: Sequence[str],
    errors: Array,
    verdicts: Sequence[Verdict],
    tolerance: float,
) -> list[str]:
    """Whether the fault lies in Laplace's integral over the effects, or in the normal's shape."""
    if wrong := [labels[i] for i in ranked(errors) if errors[i] > tolerance]:
        return [messages.wrong_integral_reason(effects, wrong, errors.max())]
    off = {Verdict.BORDERLINE, Verdict.INADEQUATE} & set(verdicts)
    return [messages.fine_integral_reason(effects, errors.max())] if off else []


def from_errors(
    errors: MarginalErrors,
    marginals: Marginals,
    run: ImportanceRun,
    layout: Layout,
    tolerance: float,
    last: Collection[str] = (),
) -> tuple[list[Verdict], list[str]]:
    """Each scalar's verdict, with a sentence on the worst of each of the worst variables.

    The variables ``last`` come after all others. Further sentences explain undecided scalars, and
    those that are within the tolerance but too near it.
    """
    verdicts = judge(errors, tolerance)
    grades, sizes, found = np.array(verdicts, dtype=str), severity(errors), []
    off = np.where(
        np.isin(grades, [Verdict.BORDERLINE, Verdict.INADEQUATE]) & (sizes > tolerance), sizes, 0
    )
    names = [name for name, place in layout.slices.items() if off[place].any()]
    names = [names[i] for i in ranked([off[layout.slices[x]].max() for x in names])]
    for name in sorted(names, key=lambda x: x in last)[:VARIABLES_SHOWN]:
        place = layout.slices[name]
        row, others = place.start + largest(off[place]), np.count_nonzero(off[place]) - 1
        found.append(messages.scalar_reason(layout.labels[row], row, marginals, int(others)))
    order = ranked(sizes)
    near = order[((grades == Verdict.BORDERLINE) & (sizes <= tolerance))[order]]
    by_cdf = (errors.cdf_error + errors.cdf_error_mcse > tolerance)[near]
    for rows, name, limit in (
        (near[by_cdf], "cdf_error", tolerance),
        (near[~by_cdf], "coverage_error", tolerance / 2),
    ):
        if rows.size:
            found.append(messages.near_reason([layout.labels[i] for i in rows], name, limit))
    if (undecided := order[grades[order] == Verdict.INCONCLUSIVE]).size:
        labels = [layout.labels[i] for i in undecided]
        found.append(messages.undecided_reason(labels, undecided[0], errors, run))
    return verdicts, found
