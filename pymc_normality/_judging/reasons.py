"""Sentences that name the variable, the cause and the remedy."""

from collections.abc import Sequence

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal
from pymc_normality._core.words import listed, percent
from pymc_normality._judging.evidence import Evidence
from pymc_normality._judging.judged_marginals import LOWER, UPPER, Marginals
from pymc_normality._modes.irregular import Cause, Irregularity

MISMATCH = 1.1  # an sd that is 10% off uses up the whole default tolerance on coverage

_IRREGULAR = {
    Cause.FUNNEL: (
        "There is no finite mode: the density grows without bound as the scale {names} shrinks "
        "to zero (a funnel). Marginalise the effects that it scales, or change their centring "
        "(write them as mean + scale * z); if it is a noise scale, give it a prior that stays "
        "away from zero."
    ),
    Cause.BOUNDARY: (
        "The density is highest on the boundary of the range of {names}, where no normal can "
        "fit. Use a prior that vanishes at that boundary, or keep PyMC's default transform and "
        "the Jacobian."
    ),
    Cause.SEPARATION: (
        "There is no finite mode: the density keeps rising along {names}, as with complete "
        "separation or an empty cell under flat priors, so the posterior is improper. Use a "
        "proper prior, or pmn.priors.ReferencePrior or pmn.priors.with_jeffreys, which keep such "
        "estimates finite."
    ),
    Cause.RIDGE: (
        "The density is flat along a ridge in {names}, so the Hessian is singular: the data do "
        "not identify them separately, and the posterior is improper. Drop a redundant "
        "predictor, centre nearly collinear ones, add a constraint, or use proper priors."
    ),
    Cause.KINK: (
        "The mode sits on a kink in {names} (as from a Laplace prior or an absolute value), "
        "where there is no Hessian. Use a smooth density there, such as a Student t."
    ),
    Cause.DEGENERATE: (
        "The Hessian at the highest point is singular or changes with the step in {names}: a "
        "flat top, a curved ridge or a jump, often because the data do not identify them. "
        "Remove the redundancy or use more informative priors."
    ),
    Cause.UNCONVERGED: (
        "The search for the mode was still climbing in {names} when it stopped. Pass initvals "
        "nearer the mode, or rescale the predictors."
    ),
}


def irregular_reason(irregularity: Irregularity, names: Sequence[str]) -> str:
    """Why there is no regular mode; ``names`` are those of all coordinates."""
    involved = listed([names[i] for i in irregularity.coordinates])
    return _IRREGULAR[irregularity.cause].format(names=involved)


def _shape(approximate: Array, true: Array) -> str:
    """How the true marginal differs, from the gaps at the median and in the two tails."""
    gap = true - approximate
    shift, spread = gap[gap.size // 2], gap[UPPER] - gap[LOWER]
    if (
        abs(shift) > 0.6 * np.abs(gap).max()
        or gap.max() * gap.min() > -0.2 * np.abs(gap).max() ** 2
    ):
        return f"leans to {'smaller' if gap[np.argmax(np.abs(gap))] > 0 else 'larger'} values"
    return "is narrower" if spread > 0 else "is wider or has heavier tails"


def scalar_reason(label: str, row: int, marginals: Marginals, others: int) -> str:
    """How wrong the normal is for one scalar, in plain probabilities."""
    values, approximate, true = (
        x[row] for x in (marginals.values, marginals.approximate, marginals.true)
    )
    at = int(np.argmax(np.abs(true - approximate)))
    # Enough digits to tell the knot from its neighbours, whatever the ratio of mean to spread.
    with np.errstate(all="ignore"):
        ratio = np.nan_to_num(abs(values[at]) / (values[UPPER] - values[LOWER]), posinf=1.0)
    digits = 3 + int(np.clip(np.log10(ratio + 1e-9) + 0.7, 0, 12))
    return (
        f"{label}: the posterior {_shape(approximate, true)}. P({label} < {values[at]:.{digits}g}) "
        f"is {percent(true[at])}, but the normal says {percent(approximate[at])}; its 95% interval "
        f"really holds {percent(true[UPPER] - true[LOWER])}."
        + f" It is the worst of {others + 1:,} that are off in this variable."
        * (others > 0)
    )


def undecided_reason(labels: Sequence[str], error: float, mcse: float, evidence: Evidence) -> str:
    """Why the evidence does not decide for some scalars."""
    weights = evidence.weights
    if evidence.far_share > 0.01:
        why = "some of the mass lies very far out, where it was not sampled well"
    elif weights.reliable:
        why = "the Monte Carlo error is too large for this tolerance"
    else:
        why = (
            f"importance sampling failed (k-hat {weights.khat:.2f}, effective size "
            f"{weights.ess:,.0f}), and they depend too much on other parameters to be judged alone"
        )
    return f"{listed(labels)}: undecided (cdf_error {error:.2f} ± {mcse:.2f}), because {why}."


def modes_reason(shares: Array, names: Sequence[str], complete: bool) -> str:
    """That there are several modes, the judged one first."""
    if len(shares) == 1:
        return (
            "Higher modes were still turning up when the search stopped, so there may be more. "
            "Start near the one you expect, with initvals."
        )
    return (
        f"The posterior has {'' if complete else 'at least '}{len(shares)} modes, which differ in "
        f"{listed(names)}. The normal covers only the highest, which holds about "
        f"{percent(shares[0])} of their mass. If they are relabellings or sign flips of one "
        "another, add a constraint such as an ordering."
    )


def many_peaks_reason(names: Sequence[str]) -> str:
    return (
        f"The density has too many peaks along {listed(names)} to search them all, so a higher "
        "one may have been missed, as it may be by MCMC. Narrow the priors to the peak you mean."
    )


def far_mass_reason() -> str:
    return (
        "Nearly all the mass lies far from the mode, so the posterior may be improper. "
        "Use proper priors, or tighter ones."
    )


def endless_reason(names: Sequence[str]) -> str:
    return (
        f"The tail of {listed(names)} still holds mass thousands of standard deviations from the "
        "mode, so the posterior may be improper. Use proper priors, or tighter ones."
    )


def plateau_reason(stray: Irregularity, names: Sequence[str]) -> str:
    return (
        f"Far from the mode, along {listed([names[i] for i in stray.coordinates])}, the density "
        "levels off and does not fall to zero, so the posterior may be improper. Use proper "
        "priors, or tighter ones."
    )


def hidden_funnel_reason(name: str, share: float) -> str:
    return (
        f"Besides the mode there is a funnel where {name} is near zero, which may hold "
        f"{percent(share)} of the mass. Marginalise the effects that it scales, or change their "
        "centring."
    )


def hierarchy_reason(scale: str, effects: str) -> str:
    return (
        f"{scale} sets the spread of {effects}, which makes a funnel: the joint mode says little "
        f"about {scale}. Marginalise {effects} if you can, or change their centring (centred "
        "suits groups with much data, non-centred those with little)."
    )


def mismatch_reason(
    given: Normal, at_mode: Normal, names: Sequence[str], source: str
) -> str | None:
    """That a normal which the user brought is not the one at the mode, if that is so."""
    ratios, offsets = given.sd / at_mode.sd, np.abs(given.mean - at_mode.mean) / at_mode.sd
    stretches = np.linalg.svd(at_mode.inverse_factor @ given.factor, compute_uv=False)
    faults = []
    if np.abs(np.log(stretches)).max() > np.log(MISMATCH):
        i = int(np.argmax(np.abs(np.log(ratios))))
        if abs(np.log(ratios[i])) > np.log(MISMATCH):
            size = "large" if ratios[i] > 1 else "small"
            detail = f"the sd of {names[i]} is {max(ratios[i], 1 / ratios[i]):.3g} times too {size}"
        else:
            detail = "its correlations differ"
        faults.append(f"its covariance is not the inverse Hessian ({detail})")
    if offsets.max() > MISMATCH - 1:
        i = int(np.argmax(offsets))
        faults.append(f"its mean is not the mode ({names[i]} is {offsets[i]:.2g} sd away)")
    if not faults:
        return None
    remedy = "Leave out approximation= to judge the normal at the mode."
    if source == "fit_laplace":
        remedy = "By default it takes the optimiser's own matrix; call it with use_hess=True."
    subject = "fit_laplace's normal" if source == "fit_laplace" else "The given normal"
    return f"{subject} is not the Laplace approximation: {' and '.join(faults)}. {remedy}"
