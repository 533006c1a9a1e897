"""Sentences on why there is no regular mode, or why some mass may be out of reach."""

from collections.abc import Sequence

from pymc_normality._core.checks import Check, not_run
from pymc_normality._core.layout import Traits
from pymc_normality._core.text import listed, percent
from pymc_normality._optimize.profile import Tail
from pymc_normality._optimize.regularity import Cause, Irregularity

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
_TOO_WIDE = (
    "The density has not begun to fall as far out along {names} as it can be followed, so the "
    "data set no limit there. The priors are proper, but too wide to set one: use tighter priors."
)


def _proper(traits: Traits) -> str:
    return "proper" if traits.flat.any() else "tighter"


def irregular_reason(
    irregularity: Irregularity, traits: Traits, jacobian: bool = True, nested: bool = False
) -> str:
    """Why there is no regular mode; ``traits`` are those of all coordinates.

    If ``nested``, the effects have been integrated out already.
    """
    cause, involved = irregularity.cause, traits.of(irregularity.coordinates)
    one, boundary = len(involved.names) == 1, "Use a prior that vanishes at that boundary"
    if cause == Cause.ESCAPE and not jacobian:
        cause, boundary = (
            Cause.BOUNDARY,
            boundary + ", or judge the default normal, with its Jacobian.",
        )
    elif (involved.transforms == "").all():
        boundary += ", or give it a transform, such as PyMC's default for that range."
    else:
        boundary = (
            "The data set that boundary, so PyMC's transform does not know of it: make it a bound "
            "of the prior, as with pm.Truncated."
        )
    grows = cause == Cause.FUNNEL and irregularity.point[irregularity.coordinates[0]] > 0
    if grows:
        funnel = "Give it a prior with a lighter tail, or marginalise the effects that it scales."
    elif nested:
        funnel = "Give it a prior that stays away from zero, such as a Gamma(2, ...)."
    else:
        funnel = (
            "Marginalise the effects that it scales, which works in either centring; if it is a "
            "noise scale, give it a prior that stays away from zero."
        )
    is_proper = involved.bounded.all() or irregularity.tail is Tail.ENDS
    verb = "is" if irregularity.tail is Tail.ENDLESS else "may be"
    too_wide = is_proper and cause in (Cause.ESCAPE, Cause.SEPARATION)
    return (_TOO_WIDE if too_wide else _IRREGULAR[cause]).format(
        verb=verb,
        names=listed(involved.names),
        s="s" * one,
        ve="s" if one else "ve",
        them="it" if one else "them",
        their="its" if one else "their",
        boundary=boundary,
        moves="grows" if grows else "shrinks to zero",
        funnel=funnel,
        proper=_proper(involved),
        improper=f", and the posterior {verb} improper"
        * bool(involved.flat.any() and not is_proper),
        terms=f" of {listed(irregularity.terms)}" * bool(irregularity.terms),
    )


def many_peaks_reason(names: Sequence[str]) -> str:
    return (
        f"The density has too many peaks along {listed(names)} to search them all, so a higher "
        "one may have been missed, as it may be by MCMC. Narrow the priors to the peak you mean."
    )


def _improper(traits: Traits) -> str:
    if traits.bounded.all():
        return "so draws from around the mode would miss some of the posterior. Use tighter priors."
    if traits.flat.any():
        return "so the posterior may be improper. Use proper priors."
    return "so the posterior may be improper, or nearly so. Use tighter priors."


def far_mass_reason(traits: Traits, concave: bool) -> str:
    if concave:  # with a mode, that is proper
        return "Nearly all the mass lies far from the mode, as when each parameter has few data."
    return f"Nearly all the mass lies far from the mode, {_improper(traits)}"


def endless_reason(traits: Traits) -> str:
    return (
        f"The tail of {listed(traits.names)} still holds mass thousands of standard deviations "
        f"from the mode, {_improper(traits)}"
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
        f"fall to zero, {_improper(traits)}"
    )


def hidden_funnel_reason(name: str, share: float) -> str:
    return (
        f"Besides the mode there is a funnel where {name} is near zero, which may hold "
        f"{percent(share)} of the mass. Marginalise the effects that it scales."
    )


def unscanned_effects(labels: Sequence[str]) -> Check:
    return not_run(
        f"whether there is a second mode in {listed(labels)}",
        "No climb from far away came to an end. Use a likelihood with lighter tails.",
    )


def second_modes_reason(labels: Sequence[str], covered: bool) -> str:
    rest = (
        "The evidence and the corrected draws allow for that."
        if covered
        else "Nor could the evidence. Constrain them, or leave them out of marginalize."
    )
    return (
        f"Given the outer parameters there are several modes in {listed(labels)}, and Laplace's "
        f"integral covers only one. {rest}"
    )
