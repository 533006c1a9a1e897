"""Weigh the modes and the estimated errors into verdicts, reasons and advice."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.layout import Layout
from pymc_normality._judging import reasons
from pymc_normality._judging.evidence import Evidence
from pymc_normality._judging.judged_marginals import Marginals
from pymc_normality._judging.verdict import Advice, Verdict, judge, severity, worst
from pymc_normality._modes.irregular import Cause, Irregularity
from pymc_normality._modes.search import Landscape, funnel_share

VARIABLES_SHOWN = 3
# A plateau this far below the mode needs to be 20,000 times as wide to hold as much mass.
PLATEAU_DEPTH = 10.0


@dataclass(frozen=True)
class Findings:
    """The verdict on each scalar, the sentences behind them, and whether resampling is safe."""

    verdicts: list[Verdict]
    reasons: list[str]
    can_correct: bool = False

    @property
    def advice(self) -> Advice:
        if worst(self.verdicts) == Verdict.ADEQUATE:
            return Advice.LAPLACE
        return Advice.CORRECTED if self.can_correct else Advice.MCMC


def without_mode(irregularity: Irregularity, names: Sequence[str], count: int) -> Findings:
    """With no regular mode, no scalar has an approximation."""
    unknown = irregularity.cause == Cause.UNCONVERGED
    verdict = Verdict.INCONCLUSIVE if unknown else Verdict.INADEQUATE
    return Findings([verdict] * count, [reasons.irregular_reason(irregularity, names)])


def _unseen_mass(landscape: Landscape, names: Sequence[str], tolerance: float) -> list[str]:
    """Reasons to think that there is mass which importance sampling did not weigh."""
    if landscape.mode is None:
        return []
    found = [
        reasons.plateau_reason(stray, names)
        for stray in landscape.strays
        if stray.cause in (Cause.RIDGE, Cause.SEPARATION)
        and stray.logp > landscape.mode.logp - PLATEAU_DEPTH
    ][:1]
    if landscape.unscanned:
        found.append(reasons.many_peaks_reason([names[i] for i in landscape.unscanned]))
    if (share := funnel_share(landscape)) > tolerance / 5:
        funnel = next(stray for stray in landscape.strays if stray.cause == Cause.FUNNEL)
        found.append(reasons.hidden_funnel_reason(names[funnel.coordinates[0]], share))
    return found


def _other_modes(landscape: Landscape, names: Sequence[str]) -> list[str]:
    if landscape.mode is None or (landscape.complete and landscape.shares[0] > 0.99):
        return []
    top = landscape.mode.normal
    gaps = np.abs(np.array([mode.point for mode in landscape.modes]) - top.mean).max(0) / top.sd
    differing = [names[i] for i in np.argsort(-gaps) if gaps[i] >= min(1.0, gaps.max())]
    return [reasons.modes_reason(landscape.shares, differing, landscape.complete)]


def _worst_scalars(
    verdicts: list[Verdict], evidence: Evidence, marginals: Marginals, layout: Layout
) -> list[str]:
    """A sentence on the worst scalar of each of the worst variables, and one on undecided ones."""
    errors, grades = evidence.errors, np.array(verdicts)
    sizes = severity(errors)
    off = np.where(np.isin(grades, [Verdict.BORDERLINE, Verdict.INADEQUATE]), sizes, 0)
    places = [place for place in layout.slices.values() if off[place].any()]
    found = []
    for place in sorted(places, key=lambda place: -off[place].max())[:VARIABLES_SHOWN]:
        row, others = place.start + int(np.argmax(off[place])), np.count_nonzero(off[place]) - 1
        found.append(reasons.scalar_reason(layout.labels[row], row, marginals, int(others)))
    undecided = [i for i in np.argsort(-sizes) if grades[i] == Verdict.INCONCLUSIVE]
    if undecided:
        error, mcse = errors.cdf_error[undecided[0]], errors.cdf_error_mcse[undecided[0]]
        labels = [layout.labels[i] for i in undecided]
        found.append(reasons.undecided_reason(labels, error, mcse, evidence))
    return found


def from_evidence(
    landscape: Landscape,
    evidence: Evidence,
    marginals: Marginals,
    layout: Layout,
    group_scales: Mapping[str, str],
    tolerance: float,
) -> Findings:
    """Judge each scalar, calling none adequate while some of the mass is unaccounted for."""
    names, verdicts = landscape.density.names, judge(evidence.errors, tolerance)
    unseen = _unseen_mass(landscape, names, tolerance)
    if evidence.endless and not unseen:
        unseen.append(reasons.endless_reason([names[i] for i in evidence.endless]))
    if not evidence.weights.reliable and evidence.far_share > 0.99 and not unseen:
        unseen.append(reasons.far_mass_reason())
    sentences = unseen + _other_modes(landscape, names)
    sentences += _worst_scalars(verdicts, evidence, marginals, layout)
    failing = [
        name
        for name, place in layout.slices.items()
        if name in group_scales
        and {Verdict.INADEQUATE, Verdict.INCONCLUSIVE} & set(verdicts[place])
    ]
    sentences += [reasons.hierarchy_reason(name, group_scales[name]) for name in failing[:2]]
    if unseen or not landscape.complete:
        return Findings([worst([v, Verdict.INCONCLUSIVE]) for v in verdicts], sentences)
    return Findings(verdicts, sentences, evidence.can_resample)
