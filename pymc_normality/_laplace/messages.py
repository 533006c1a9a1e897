"""Sentences on why there is no regular mode, or why draws may miss some of the mass."""

from collections.abc import Sequence

from pymc_normality._core.checks import Check, not_run
from pymc_normality._core.layout import Traits
from pymc_normality._core.text import listed, percent
from pymc_normality._optimize.profile import Tail
from pymc_normality._optimize.regularity import Cause, Irregularity

# A template for each cause, which ``irregular_reason`` fills in.
_IRREGULAR = {
    Cause.FUNNEL: (
        "There is no finite mode: the density keeps rising as the scale {names} {moves}, which "
        "squeezes other parameters together (a funnel). {funnel}"
    ),
    Cause.BOUNDARY: (
        "The density is highest on the boundary of the range of {names}, where no normal can "
        "fit. {boundary}"
    ),
    Cause.ESCAPE: (
        "The density does not fall to zero as {names} near{s} the end of {their} range, so the "
        "posterior is improper, or its tail too long to follow. Use {proper} priors there."
    ),
    Cause.JUMP: (
        "The density jumps as {names} change{s} (as at a change point or threshold), so it has no "
        "Hessian there. Smooth the step, for example with a sigmoid, or sum over its positions."
    ),
    Cause.OVERFLOW: (
        "The arithmetic{terms} overflows or underflows near the highest point found, as {names} "
        "change{s}, so the posterior could not be examined there. Work on the log scale, as in "
        "exp(a + b) for exp(a) * exp(b), or centre and rescale the data."
    ),
    Cause.ROUNDING: (
        "Rounding makes the log density too noisy in {names} for its curvature to be measured. "
        "The fault is in the arithmetic, and the model may be sound. Centre and rescale the data, "
        "such as the inputs of a Gaussian process; avoid differences of nearly equal numbers; and "
        "use priors that keep parameters from extreme values."
    ),
    Cause.SEPARATION: (
        "There is no finite mode: the density keeps rising along {names}, as with complete "
        "separation or an empty cell under flat priors, so the posterior {verb} improper. Use a "
        "{proper} prior, or pmn.priors.ReferencePrior or pmn.priors.with_jeffreys, which keep such "
        "estimates finite."
    ),
    Cause.RIDGE: (
        "The density is flat along a ridge in {names}, so the Hessian is singular: the data do "
        "not identify them separately{improper}. Drop a redundant predictor, centre nearly "
        "collinear ones, add a constraint, or use {proper} priors."
    ),
    Cause.EFFECTS: (
        "Given the other parameters, {names} ha{ve} no regular mode (the density is flat there, "
        "keeps rising, or has a kink or an edge), so Laplace's method cannot integrate over "
        "{them}. Give {them} a smooth, proper prior, or leave {them} out of marginalize."
    ),
    Cause.SWITCH: (
        "Given the other parameters, {names} ha{ve} several modes. Laplace's integral jumps "
        "between them as those parameters change, so it has no regular maximum. Constrain the "
        "effects to one mode, or leave {them} out of marginalize."
    ),
    Cause.KINK: (
        "The mode sits on or beside a kink in {names} (as from a Laplace prior or an absolute "
        "value), where there is no Hessian. Use a smooth density there, such as a Student t."
    ),
    Cause.DEGENERATE: (
        "The Hessian at the highest point is singular or changes with the step in {names}: a "
        "flat top or a curved ridge, often because the data do not identify them. "
        "Remove the redundancy or use more informative priors."
    ),
    Cause.UNCONVERGED: (
        "The search for the mode was still climbing in {names} when it stopped. Pass initvals "
        "nearer the mode, or rescale the predictors."
    ),
    Cause.UNKNOWN: (
        "The search stopped at a point where the slope and curvature in {names} would not settle, "
        "and the cause is not known. Check that the density is smooth there and that any gradient "
        "of your own is right, or pass other initvals."
    ),
}
UNFINISHED = not_run(
    "whether there are other modes",
    "The search for other modes stopped before it could rule them out. Start near the one you "
    "expect, with initvals.",
)
NOISY_DETERMINANT = not_run(
    "how the volume of the effects changes with the other parameters",
    "The effects are too many to factorise, and its estimate is too noisy. If some grouping has "
    "few levels, give it a fixed scale, or leave it out of marginalize.",
)
_TOO_WIDE = (
    "The density has not begun to fall as far out along {names} as it can be followed, so the "
    "data set no limit there. The priors are proper, but too wide to set one: use tighter priors."
)


def irregular_reason(
    irregularity: Irregularity, traits: Traits, jacobian: bool = True, nested: bool = False
) -> str:
    """Why there is no regular mode, and what the user can do about it.

    Parameters
    ----------
    traits : Traits
        Those of all coordinates.
    jacobian : bool
        Whether the density that was searched has the transforms' Jacobian.
    nested : bool
        Whether the effects have been integrated out already.
    """
    cause = irregularity.cause
    involved = traits.of(irregularity.coordinates)
    # Without the Jacobian, a transformed parameter runs off when the mode is on its boundary.
    lacks_jacobian = cause == Cause.ESCAPE and not jacobian
    if lacks_jacobian:
        cause = Cause.BOUNDARY
    is_proper = involved.bounded.all() or irregularity.tail is Tail.ENDS
    if is_proper and cause in (Cause.ESCAPE, Cause.SEPARATION):
        template = _TOO_WIDE
    else:
        template = _IRREGULAR[cause]

    is_singular = len(involved.names) == 1
    grows = cause == Cause.FUNNEL and irregularity.point[irregularity.coordinates[0]] > 0
    verb = "is" if irregularity.tail is Tail.ENDLESS else "may be"
    may_be_improper = involved.flat.any() and not is_proper
    return template.format(
        verb=verb,
        names=listed(involved.names),
        s="s" if is_singular else "",
        ve="s" if is_singular else "ve",
        them="it" if is_singular else "them",
        their="its" if is_singular else "their",
        boundary=_boundary_advice(involved, lacks_jacobian),
        moves="grows" if grows else "shrinks to zero",
        funnel=_funnel_advice(grows, nested),
        proper="proper" if involved.flat.any() else "tighter",
        improper=f", and the posterior {verb} improper" if may_be_improper else "",
        terms=f" of {listed(irregularity.terms)}" if irregularity.terms else "",
    )


def _boundary_advice(involved: Traits, lacks_jacobian: bool) -> str:
    """What to do about a mode on the boundary of these coordinates."""
    use_prior = "Use a prior that vanishes at that boundary"
    if lacks_jacobian:
        return f"{use_prior}, or judge the default normal, with its Jacobian."
    if (involved.transforms == "").all():
        return f"{use_prior}, or give it a transform, such as PyMC's default for that range."
    return (
        "The data set that boundary, so PyMC's transform does not know of it: make it a bound "
        "of the prior, as with pm.Truncated."
    )


def _funnel_advice(grows: bool, nested: bool) -> str:
    """What to do about a funnel whose scale grows, or else shrinks."""
    if grows:
        return "Give it a prior with a lighter tail, or marginalise the effects that it scales."
    if nested:
        return "Give it a prior that stays away from zero, such as a Gamma(2, ...)."
    return (
        "Marginalise the effects that it scales, which works in either centring; if it is a "
        "noise scale, give it a prior that stays away from zero."
    )


def many_peaks_reason(names: Sequence[str]) -> str:
    return (
        f"The density has too many peaks along {listed(names)} to search them all, so a higher "
        "one may have been missed, as it may be by MCMC. Narrow the priors to the peak you mean."
    )


def _distant_mass_advice(traits: Traits) -> str:
    """The end of a sentence on distant mass: what follows under these priors, and what to do."""
    if traits.bounded.all():
        return "so draws from around the mode would miss some of the posterior. Use tighter priors."
    if traits.flat.any():
        return "so the posterior may be improper. Use proper priors."
    return "so the posterior may be improper, or nearly so. Use tighter priors."


def far_mass_reason(traits: Traits, concave: bool) -> str:
    """The sentence for a posterior that has hardly any of its mass near the mode."""
    if concave:  # a log-concave density that has a mode is proper
        return "Nearly all the mass lies far from the mode, as when each parameter has few data."
    return f"Nearly all the mass lies far from the mode, {_distant_mass_advice(traits)}"


def endless_reason(traits: Traits) -> str:
    """The sentence for coordinates whose tails have no end, or outlast every proposal."""
    return (
        f"The tail of {listed(traits.names)} still holds mass thousands of standard deviations "
        f"from the mode, {_distant_mass_advice(traits)}"
    )


def unfollowed_tail(traits: Traits) -> Check:
    return not_run(
        f"whether the tail of {listed(traits.names)} ends",
        "It could not be followed far enough, so the posterior may be improper. Use proper priors.",
    )


def unfollowed_funnel(name: str) -> Check:
    return not_run(
        f"how much mass lies in the funnel where {name} is near zero",
        "Marginalise the effects that it scales.",
    )


def plateau_reason(traits: Traits) -> str:
    return (
        f"Far from the mode, along {listed(traits.names)}, the density levels off and does not "
        f"fall to zero, {_distant_mass_advice(traits)}"
    )


def hidden_funnel_reason(name: str, share: float) -> str:
    return (
        f"Besides the mode there is a funnel where {name} is near zero, which may hold "
        f"{percent(share)} of the mass. Marginalise the effects that it scales."
    )


def unscanned_effects(labels: Sequence[str]) -> Check:
    """The check that was not run because the search for these effects' second modes failed."""
    return not_run(
        f"whether there is a second mode in {listed(labels)}",
        "No climb from far away came to an end. Use a likelihood with lighter tails.",
    )


def second_modes_reason(labels: Sequence[str], covered: bool) -> str:
    """The sentence for effects with several modes, which the draws may have ``covered``."""
    rest = (
        "The evidence and the corrected draws allow for that."
        if covered
        else "Nor could the evidence. Constrain them, or leave them out of marginalize."
    )
    return (
        f"Given the outer parameters there are several modes in {listed(labels)}, and Laplace's "
        f"integral covers only one. {rest}"
    )
