"""Whether one diagnosis of a posterior is really better than another, and the words for that."""

from collections.abc import Mapping

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.text import listed, wrapped
from pymc_normality._methods.reparameterize.transformations import Transformation
from pymc_normality._verdict.results import Results, worst_first
from pymc_normality._verdict.rule import Advice, Verdict

TRANSFORMS_SHOWN = 8
# With this cdf_error the mode is 2.6 standard deviations from the median or more, and a change of
# one scalar's scale moves it by about one.
MAX_CORRECTABLE_ERROR = 0.9
# With no better verdict, an error must fall to this share to be worth a new model.
WORTHWHILE_SHARE = 0.75

ADEQUATE = "The Laplace approximation is already adequate."
ADEQUATE_FOR_SCALARS = (
    "The Laplace approximation is already adequate for each scalar, but is not advised for "
    "predictions. The search transforms only scalars that are not adequate."
)
NO_MODE = "There is no approximation to improve. {}"
NO_COPY = "A copy of the model in better coordinates was given up. {}"
SEVERAL_MODES = (
    "The posterior has several modes, and no normal fits them all. If they are relabellings of "
    "each other, order the variable that they swap."
)
FAR_MODE = (
    "The mode of {} lies outside the bulk of the posterior, too far for a transformation to move "
    "it. That is typical of a scale beside many effects or coefficients: marginalise them."
)

_ADVICE = {
    Advice.LAPLACE: "Advice: use the Laplace approximation; .report.sample() draws from it.",
    Advice.CORRECTED: "Advice: use the corrected draws, .report.sample(). Details are in .report.",
    Advice.MCMC: "Advice: run MCMC on .model. Details are in .report.",
}


def severities(results: Results) -> tuple[Array, Array]:
    """The larger of ``cdf_error`` and twice ``coverage_error``, and the same of their errors.

    Both have the shape ``(scalars,)``.
    """
    columns = results._columns
    return (
        np.maximum(columns["cdf_error"], 2 * columns["coverage_error"]),
        np.maximum(columns["cdf_error_mcse"], 2 * columns["coverage_error_mcse"]),
    )


def _verdict_ranks(results: Results) -> Array:
    """The place of each scalar's verdict in ``Verdict``, ``(scalars,)``; higher is worse."""
    return np.array([list(Verdict).index(x) for x in results._columns["verdict"]])


def reason_not_to_search(results: Results) -> str | None:
    """Why a search for warps would be pointless, or None if it would not."""
    if results.verdict == Verdict.ADEQUATE:
        return ADEQUATE if results.advice == Advice.LAPLACE else ADEQUATE_FOR_SCALARS
    if results._marginals is None:
        return NO_MODE.format(results.reasons[0])
    if 1 - results.mode_shares[0] > results.tolerance:
        return SEVERAL_MODES
    if results.cdf_error > MAX_CORRECTABLE_ERROR:
        return FAR_MODE.format(results._layout.labels[results._columns["cdf_error"].argmax()])
    return None


def objection(before: Results, after: Results) -> str | None:
    """Why the new parameterization should not replace the old one, or None if it should.

    It should if no scalar's verdict is worse, and some scalar is better by more than noise.
    """
    if after._marginals is None:
        return "The best transformation found leaves no regular mode."
    old, old_mcse = severities(before)
    new, new_mcse = severities(after)
    noise = 2 * np.hypot(old_mcse, new_mcse)
    old_ranks = _verdict_ranks(before)
    new_ranks = _verdict_ranks(after)

    worse = new_ranks > old_ranks
    if new_ranks.max() <= old_ranks.max():
        # Among hundreds of scalars some sit on a threshold, and cross it by Monte Carlo error.
        within_noise = np.abs(new - old) <= np.minimum(noise, before.tolerance / 2)
        worse &= ~within_noise
    if worse.any():
        names = listed([before._layout.labels[i] for i in np.flatnonzero(worse)])
        return f"The best transformation found makes the verdict on {names} worse."

    decided = after._columns["verdict"] != Verdict.INCONCLUSIVE
    significant = new < old - noise
    worthwhile = (new_ranks < old_ranks) | (new < WORTHWHILE_SHARE * old)
    if (decided & significant & worthwhile).any():
        return None
    return "The best transformation found gains no more than the Monte Carlo error of the check."


def remaining_faults(results: Results) -> list[str]:
    """A sentence on the scalars that are still not adequate, if there are any."""
    labels = results._layout.labels
    verdicts = results._columns["verdict"]
    names = [labels[i] for i in worst_first(results) if verdicts[i] != Verdict.ADEQUATE]
    if not names:
        return []
    return [
        f"No transformation of single scalars was found that makes {listed(names)} adequate. The "
        "usual cause is dependence among parameters, as in a funnel or a curved ridge: rewrite "
        "the model, and weigh the versions with pmn.compare."
    ]


def _formula_lines(before: Results, transforms: Mapping[str, Transformation]) -> list[str]:
    """A line for each of the first few transformations, with the scalars that were worst first."""
    worst = [before._layout.labels[i] for i in worst_first(before)]
    in_order = [label for label in dict.fromkeys([*worst, *transforms]) if label in transforms]
    shown = in_order[:TRANSFORMS_SHOWN]
    width = max(map(len, shown))
    lines = [f"  {label:<{width}}  ->  {transforms[label]}" for label in shown]
    if len(transforms) > len(shown):
        lines.append(f"  and {len(transforms) - len(shown):,} more in .transforms")
    return lines


def _checks_line(before: Results, after: Results) -> str:
    """The largest errors and 4R*, before and after."""
    figures = [
        f"cdf_error {before.cdf_error:.3f} -> {after.cdf_error:.3f}",
        f"coverage_error {before.coverage_error:.3f} -> {after.coverage_error:.3f}",
    ]
    old = before.third_order
    new = after.third_order
    if old and new:
        figures.append(f"4R* {old.four_r_star:.3f} -> {new.four_r_star:.3f}")
    return f"Checks: {'; '.join(figures)}."


def printout(
    before: Results, after: Results, transforms: Mapping[str, Transformation], reasons: list[str]
) -> str:
    """The printout of a search for warps: the verdicts, the formulas, and what is left."""
    notes = [wrapped(reason, "- ") for reason in reasons]
    if not transforms:
        heading = f"Kept the original parameterization: {before.verdict}."
        return "\n".join([heading, *notes, _ADVICE[before.advice]])
    scalars = "scalars" if len(transforms) > 1 else "scalar"
    heading = f"Transformed {len(transforms):,} {scalars}: {before.verdict} -> {after.verdict}."
    formulas = _formula_lines(before, transforms)
    checks = _checks_line(before, after)
    return "\n".join([heading, "", *formulas, "", *notes, checks, _ADVICE[after.advice]])


def centring_printout(before: Results, after: Results, centring: Mapping[str, Array]) -> str:
    """The printout of a recentring: how far each set of effects is now centred."""
    width = max(map(len, centring))
    rows = [
        f"  {name:<{width}}  {x.min():.0%} to {x.max():.0%} centred, median {np.median(x):.0%}"
        for name, x in centring.items()
    ]
    head = f"Recentred {listed(list(centring))} for NUTS. The posterior is the same."
    normal = f"The joint normal: {before.verdict} -> {after.verdict}. Details are in .report."
    return "\n".join([wrapped(head), "", *rows, "", normal, "Advice: for MCMC, run it on .model."])
