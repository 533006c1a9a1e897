"""The wording of a report's reasons. Each names the variable, the cause and the remedy."""

from collections.abc import Container, Mapping, Sequence

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Traits
from pymc_normality._core.normal import Normal
from pymc_normality._core.ranking import largest
from pymc_normality._core.text import listed, percent
from pymc_normality._importance.marginals.normal import LOWER, UPPER, MarginalErrors, Marginals
from pymc_normality._importance.run import ImportanceRun

# The ratio of standard deviations from which a given normal is not the one at the mode. An sd that
# is 10% off uses up the whole default tolerance on coverage.
MISMATCH = 1.1
FAR_SHARE = 0.01  # of the weight; if more lies far out, that is blamed for an undecided scalar

# Two marginals differ by a shift, and not in spread, if the gap between their CDFs at the median is
# over the first share of the largest gap, or no gap of the other sign comes to the second share.
SHIFT_AT_MEDIAN = 0.6
OPPOSITE_GAP = 0.2

NOTHING_TO_INTEGRATE = "The model has no effects to integrate out, so the joint normal was judged."


def _how_it_differs(normal_cdf: Array, true_cdf: Array) -> str:
    """Return words for how a true marginal differs from the normal's. Both have shape (knots,)."""
    gaps = true_cdf - normal_cdf
    largest_gap = np.abs(gaps).max()
    is_off_at_median = abs(gaps[gaps.size // 2]) > SHIFT_AT_MEDIAN * largest_gap
    is_one_sided = gaps.max() * gaps.min() > -OPPOSITE_GAP * largest_gap**2
    if is_off_at_median or is_one_sided:
        side = "smaller" if gaps[np.argmax(np.abs(gaps))] > 0 else "larger"
        return f"leans to {side} values"
    excess_coverage = gaps[UPPER] - gaps[LOWER]
    return "is narrower" if excess_coverage > 0 else "is wider or has heavier tails"


def _digits(knots: Array, position: int) -> int:
    """Return enough significant digits to tell one of the knots from its neighbours.

    That takes more of them if the scalar's spread is small beside its value.
    """
    with np.errstate(all="ignore"):
        ratio = np.nan_to_num(abs(knots[position]) / (knots[UPPER] - knots[LOWER]), posinf=1.0)
    return 3 + int(np.clip(np.log10(ratio + 1e-9) + 0.7, 0, 12))


def scalar_reason(label: str, row: int, marginals: Marginals, others: int) -> str:
    """Say how wrong the normal is for the scalar in this row, in plain probabilities.

    ``others`` is the number of further scalars of its variable that are off.
    """
    knots = marginals.values[row]
    normal_cdf = marginals.approximate[row]
    true_cdf = marginals.true[row]
    worst = largest(np.abs(true_cdf - normal_cdf))
    digits = _digits(knots, worst)
    reason = (
        f"{label}: the posterior {_how_it_differs(normal_cdf, true_cdf)}. "
        f"P({label} < {knots[worst]:.{digits}g}) is {percent(true_cdf[worst])}, "
        f"but the normal says {percent(normal_cdf[worst])}; "
        f"its 95% interval really holds {percent(true_cdf[UPPER] - true_cdf[LOWER])}."
    )
    if others > 0:
        reason += f" It is the worst of {others + 1:,} that are off in this variable."
    return reason


def near_limit_reason(labels: Sequence[str], error_name: str, limit: float) -> str:
    """Say that these scalars are borderline although their error is within its limit."""
    return (
        f"{listed(labels)}: borderline, because {error_name} is under its limit of {limit:g} by "
        "less than one Monte Carlo standard error."
    )


def less_certain_error(errors: MarginalErrors, row: int) -> str:
    """Return, as "name value ± mcse", whichever error of a scalar has the larger standard error."""
    cdf_mcse = errors.cdf_error_mcse[row]
    coverage_mcse = errors.coverage_error_mcse[row]
    if coverage_mcse > cdf_mcse:
        return f"coverage_error {errors.coverage_error[row]:.3f} ± {coverage_mcse:.3f}"
    return f"cdf_error {errors.cdf_error[row]:.3f} ± {cdf_mcse:.3f}"


def undecided_reason(
    labels: Sequence[str], row: int, errors: MarginalErrors, run: ImportanceRun
) -> str:
    """Say why the draws do not decide for these scalars, the worst of which is in this row."""
    if run.far_share > FAR_SHARE:
        why = "some of the mass lies very far out, where it was not sampled well"
    elif run.why_unreliable:
        why = (
            f"{run.why_unreliable}, and they depend too much on other parameters to be judged alone"
        )
    else:
        why = "the Monte Carlo error is too large for this tolerance"
    return f"{listed(labels)}: undecided ({less_certain_error(errors, row)}), because {why}."


def out_of_time_reason(max_seconds: float | None, has_draws: bool) -> str:
    """Say that ``max_seconds`` or ``pmn.sample`` ended the work, and whether there were draws."""
    if has_draws:
        state = "so this is what the draws until then support"
    else:
        state = "before there were draws"
    if max_seconds is None:
        return (
            f"pmn.sample stopped the screen, {state}, as NUTS had become the quicker way. "
            "pmn.diagnose goes on for longer."
        )
    return f"The work was stopped by max_seconds={max_seconds:g}, {state}. Allow more to go on."


def modes_reason(
    shares: Array, differing: Traits, complete: bool, cut_angles: Sequence[str]
) -> str:
    """Say that the posterior has several modes.

    Parameters
    ----------
    shares : array of shape (modes,)
        Their shares of the mass, beginning with the mode that was judged.
    differing : Traits
        The coordinates in which they differ.
    complete : bool
        Whether these are taken to be all the modes.
    cut_angles : sequence of str
        The coordinates in which the ends of a range cut one peak in two.
    """
    if cut_angles:
        remedy = (
            f"The two ends of the range of {listed(cut_angles)} meet, as for an angle, and cut one "
            "peak in two. Use a circular variable, such as pm.VonMises, or move the range."
        )
    elif any("ordered" in name or "chain" in name for name in differing.transforms):
        remedy = "Use priors that rule out the ones you do not mean."
    elif len(differing.names) == 1:
        remedy = "If only one of them is meant, restrict the prior to it."
    else:
        remedy = "If they are relabellings or sign flips, add a constraint such as an ordering."
    return (
        f"The posterior has {'' if complete else 'at least '}{len(shares)} modes, which differ in "
        f"{listed(differing.names)}. The normal covers only the highest, which holds about "
        f"{percent(shares[0])} of their mass. {remedy}"
    )


def hierarchy_reason(effects: Mapping[str, Sequence[str]], bounded: Container[str]) -> str:
    """Suggest the nested normal for a hierarchy whose joint normal is not adequate.

    ``effects`` maps each variable of effects to the variables that its prior depends on. Those of
    them that are ``bounded`` are named as its scales, or all of them if none is.
    """
    parents = list(dict.fromkeys(name for names in effects.values() for name in names))
    scales = [name for name in parents if name in bounded] or parents
    if scales:
        verb = "sets" if len(scales) == 1 else "set"
        opening = f"{listed(scales)} {verb} the spread of"
    else:
        opening = "The effects are"
    return (
        f'{opening} {listed(list(effects))}: pass marginalize="auto" to judge the nested '
        "approximation of lme4, TMB and INLA, which suits a hierarchy far better."
    )


def poles_reason(effects: Sequence[str]) -> str:
    """Return the sentence for a nested normal that had to be fitted by quadrature."""
    return (
        f"Laplace's integral over {listed(effects)} has no regular maximum, as happens where the "
        "curvature in some effects vanishes. lme4's default, TMB and INLA cannot be trusted here. "
        "The normal of this report is instead at the mode by adaptive quadrature, and the verdicts "
        "on single scalars are about that one."
    )


def wrong_integral_reason(effects: Sequence[str], labels: Sequence[str], error: float) -> str:
    """Say that Laplace's integral over the effects moves these outer scalars too far."""
    return (
        f"Laplace's integral over {listed(effects)} is itself wrong here, so lme4's default, TMB "
        f"and INLA would be too: it moves probabilities of {listed(labels)} by up to {error:.2f} "
        "(integration_error). The effects have too little data each to be normal. Profile "
        "intervals share this error; draws of the true posterior and adaptive quadrature do not."
    )


def fine_integral_reason(effects: Sequence[str], error: float) -> str:
    """Say that a nested normal is at fault in its shape, and not in Laplace's integral."""
    return (
        f"Laplace's integral over {listed(effects)} is fine (integration_error {error:.3f}), but "
        "some marginals are not normal. Only Wald intervals suffer: quote true_lower and "
        "true_upper of summary()."
    )


def _covariance_fault(given: Normal, at_mode: Normal, names: Sequence[str]) -> str | None:
    """Return a clause on how the covariances differ; None if they agree in every direction."""
    principal_ratios = np.linalg.svd(at_mode.inverse_factor @ given.factor, compute_uv=False)
    if not np.abs(np.log(principal_ratios)).max() > np.log(MISMATCH):
        return None
    sd_ratios = given.sd / at_mode.sd
    worst = largest(np.abs(np.log(sd_ratios)))
    ratio = sd_ratios[worst]
    if abs(np.log(ratio)) > np.log(MISMATCH):
        size = "large" if ratio > 1 else "small"
        detail = f"the sd of {names[worst]} is {max(ratio, 1 / ratio):.3g} times too {size}"
    else:
        detail = "its correlations differ"
    return f"its covariance is not the inverse Hessian ({detail})"


def _mean_fault(given: Normal, at_mode: Normal, names: Sequence[str]) -> str | None:
    """Return a clause on how the means differ; None if they agree in every coordinate."""
    offsets = np.abs(given.mean - at_mode.mean) / at_mode.sd
    if offsets.max() > MISMATCH - 1:
        worst = largest(offsets)
        return f"its mean is not the mode ({names[worst]} is {offsets[worst]:.2g} sd away)"
    return None


def mismatch_reason(
    given: Normal, at_mode: Normal, names: Sequence[str], source: str
) -> str | None:
    """Say that a normal which the user brought is not the one at the mode; None if it is."""
    clauses = [_covariance_fault(given, at_mode, names), _mean_fault(given, at_mode, names)]
    faults = [clause for clause in clauses if clause]
    if not faults:
        return None
    if source == "fit_laplace":
        subject = "fit_laplace's normal"
        remedy = "By default it takes the optimiser's own matrix; call it with use_hess=True."
    else:
        subject = "The given normal"
        remedy = "Leave out approximation= to judge the normal at the mode."
    return f"{subject} is not the Laplace approximation: {' and '.join(faults)}. {remedy}"
