"""Sentences that name the variable, the cause and the remedy."""

from collections.abc import Sequence

from pymc_normality._numerics.irregular import Cause, Irregularity

NAMES_SHOWN = 4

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


def listed(names: Sequence[str], shown: int = NAMES_SHOWN) -> str:
    """``a, b and c``, cut short if there are many."""
    names = list(dict.fromkeys(names))
    if len(names) > shown:
        return f"{', '.join(names[: shown - 1])} and {len(names) - shown + 1:,} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def irregular_reason(irregularity: Irregularity, names: Sequence[str]) -> str:
    """Why there is no regular mode; ``names`` are those of all coordinates."""
    involved = listed([names[i] for i in irregularity.coordinates])
    return _IRREGULAR[irregularity.cause].format(names=involved)
