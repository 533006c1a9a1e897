"""Sentences that name the variable, the cause and the remedy."""

from collections.abc import Container, Mapping, Sequence

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Traits
from pymc_normality._core.normal import Normal
from pymc_normality._core.ranking import largest
from pymc_normality._core.text import listed, percent
from pymc_normality._importance.marginals.normal import LOWER, UPPER, MarginalErrors, Marginals
from pymc_normality._importance.run import ImportanceRun

MISMATCH = 1.1  # an sd that is 10% off uses up the whole default tolerance on coverage

NOTHING_TO_INTEGRATE = "The model has no effects to integrate out, so the joint normal was judged."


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
    at = largest(np.abs(true - approximate))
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


def less_certain(errors: MarginalErrors, row: int) -> str:
    """The one of a scalar's two errors that leaves its verdict open, with its uncertainty."""
    mcse = errors.cdf_error_mcse[row]
    if (other := errors.coverage_error_mcse[row]) > mcse:
        return f"coverage_error {errors.coverage_error[row]:.3f} ± {other:.3f}"
    return f"cdf_error {errors.cdf_error[row]:.3f} ± {mcse:.3f}"


def undecided_reason(
    labels: Sequence[str], row: int, errors: MarginalErrors, run: ImportanceRun
) -> str:
    """Why the draws do not decide for some scalars, the worst of which is in this row."""
    if run.far_share > 0.01:
        why = "some of the mass lies very far out, where it was not sampled well"
    elif run.why_unreliable:
        why = (
            f"{run.why_unreliable}, and they depend too much on other parameters to be judged alone"
        )
    else:
        why = "the Monte Carlo error is too large for this tolerance"
    return f"{listed(labels)}: undecided ({less_certain(errors, row)}), because {why}."


def out_of_time_reason(max_seconds: float, approximation: bool) -> str:
    """That the clock ended the work; ``approximation`` if there were draws to judge by."""
    known = (
        "so this is what the draws until then support"
        if approximation
        else "before there were draws"
    )
    return f"The work was stopped by max_seconds={max_seconds:g}, {known}. Allow more to go on."


def modes_reason(shares: Array, differing: Traits, complete: bool, cut: Sequence[str]) -> str:
    """That there are several modes, the judged one first. ``cut`` are angles cut in two."""
    remedy = "If they are relabellings or sign flips, add a constraint such as an ordering."
    if cut:
        remedy = (
            f"The two ends of the range of {listed(cut)} meet, as for an angle, and cut one peak "
            "in two. Use a circular variable, such as pm.VonMises, or move the range."
        )
    elif any("ordered" in name or "chain" in name for name in differing.transforms):
        remedy = "Use priors that rule out the ones you do not mean."
    elif len(differing.names) == 1:
        remedy = "If only one of them is meant, restrict the prior to it."
    return (
        f"The posterior has {'' if complete else 'at least '}{len(shares)} modes, which differ in "
        f"{listed(differing.names)}. The normal covers only the highest, which holds about "
        f"{percent(shares[0])} of their mass. {remedy}"
    )


def hierarchy_reason(effects: Mapping[str, Sequence[str]], bounded: Container[str]) -> str:
    """The line that leads to the nested normal. Of the governors, the ``bounded`` are scales."""
    scales = list(dict.fromkeys(name for names in effects.values() for name in names))
    scales = [name for name in scales if name in bounded] or scales
    subject = (
        f"{listed(scales)} set{'s' * (len(scales) == 1)} the spread of"
        if scales
        else "The effects are"
    )
    return (
        f'{subject} {listed(list(effects))}: pass marginalize="auto" to judge the nested '
        "approximation of lme4, TMB and INLA, which suits a hierarchy far better."
    )


def wrong_integral_reason(effects: Sequence[str], labels: Sequence[str], error: float) -> str:
    return (
        f"Laplace's integral over {listed(effects)} is itself wrong here, so lme4's default, TMB "
        f"and INLA would be too: it moves probabilities of {listed(labels)} by up to {error:.2f} "
        "(integration_error). The effects have too little data each to be normal. Profile "
        "intervals share this error; draws of the true posterior and adaptive quadrature do not."
    )


def fine_integral_reason(effects: Sequence[str], error: float) -> str:
    return (
        f"Laplace's integral over {listed(effects)} is fine (integration_error {error:.3f}), but "
        "some marginals are not normal. Only Wald intervals suffer: quote true_lower and "
        "true_upper of summary()."
    )


def near_reason(labels: Sequence[str], error: str, limit: float) -> str:
    return (
        f"{listed(labels)}: borderline, because {error} is under its limit of {limit:g} by less "
        "than one Monte Carlo standard error."
    )


def mismatch_reason(
    given: Normal, at_mode: Normal, names: Sequence[str], source: str
) -> str | None:
    """That a normal which the user brought is not the one at the mode, if that is so."""
    ratios, offsets = given.sd / at_mode.sd, np.abs(given.mean - at_mode.mean) / at_mode.sd
    stretches = np.linalg.svd(at_mode.inverse_factor @ given.factor, compute_uv=False)
    faults = []
    if np.abs(np.log(stretches)).max() > np.log(MISMATCH):
        i = largest(np.abs(np.log(ratios)))
        if abs(np.log(ratios[i])) > np.log(MISMATCH):
            size = "large" if ratios[i] > 1 else "small"
            detail = f"the sd of {names[i]} is {max(ratios[i], 1 / ratios[i]):.3g} times too {size}"
        else:
            detail = "its correlations differ"
        faults.append(f"its covariance is not the inverse Hessian ({detail})")
    if offsets.max() > MISMATCH - 1:
        i = largest(offsets)
        faults.append(f"its mean is not the mode ({names[i]} is {offsets[i]:.2g} sd away)")
    if not faults:
        return None
    remedy = "Leave out approximation= to judge the normal at the mode."
    if source == "fit_laplace":
        remedy = "By default it takes the optimiser's own matrix; call it with use_hess=True."
    subject = "fit_laplace's normal" if source == "fit_laplace" else "The given normal"
    return f"{subject} is not the Laplace approximation: {' and '.join(faults)}. {remedy}"
