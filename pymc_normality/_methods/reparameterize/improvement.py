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
HOPELESS = 0.9
PROGRESS = 0.75  # with no better verdict, an error must fall to this share to be worth a new model

ADEQUATE = "The Laplace approximation is already adequate."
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


def sizes(results: Results) -> tuple[Array, Array]:
    """Each scalar's larger error, on the scale of ``cdf_error``, and its standard error."""
    x = results._columns
    return (
        np.maximum(x["cdf_error"], 2 * x["coverage_error"]),
        np.maximum(x["cdf_error_mcse"], 2 * x["coverage_error_mcse"]),
    )


def _ranks(results: Results) -> Array:
    return np.array([list(Verdict).index(x) for x in results._columns["verdict"]])


def obstacle(results: Results) -> str | None:
    """Why there is no point in a search, if there is none."""
    if results.verdict == Verdict.ADEQUATE:
        return ADEQUATE
    if results._marginals is None:
        return NO_MODE.format(results.reasons[0])
    if 1 - results.mode_shares[0] > results.tolerance:
        return SEVERAL_MODES
    if results.cdf_error > HOPELESS:
        return FAR_MODE.format(results._layout.labels[results._columns["cdf_error"].argmax()])
    return None


def objection(before: Results, after: Results) -> str | None:
    """Why the new parameterization should not replace the old one, if it should not."""
    if after._marginals is None:
        return "The best transformation found leaves no regular mode."
    (old, old_mcse), (new, new_mcse) = sizes(before), sizes(after)
    noise, change = 2 * np.hypot(old_mcse, new_mcse), _ranks(after) - _ranks(before)
    # Among hundreds of scalars some sit on a threshold, and cross it by Monte Carlo error alone.
    blameless = (np.abs(new - old) <= np.minimum(noise, before.tolerance / 2)) & (
        _ranks(after).max() <= _ranks(before).max()
    )
    if (worse := np.flatnonzero((change > 0) & ~blameless)).size:
        names = listed([before._layout.labels[i] for i in worse])
        return f"The best transformation found makes the verdict on {names} worse."
    decided = after._columns["verdict"] != Verdict.INCONCLUSIVE
    if (decided & (new < old - noise) & ((change < 0) | (new < PROGRESS * old))).any():
        return None
    return "The best transformation found gains no more than the Monte Carlo error of the check."


def unmended(results: Results) -> list[str]:
    """A sentence on the scalars that are still not adequate, if there are any."""
    labels, verdicts = results._layout.labels, results._columns["verdict"]
    names = [labels[i] for i in worst_first(results) if verdicts[i] != Verdict.ADEQUATE]
    if not names:
        return []
    return [
        f"No transformation of single scalars was found that makes {listed(names)} adequate. The "
        "usual cause is dependence among parameters, as in a funnel or a curved ridge: rewrite "
        "the model, and weigh the versions with pmn.compare."
    ]


def printout(
    before: Results, after: Results, transforms: Mapping[str, Transformation], reasons: list[str]
) -> str:
    """The verdicts, the transformations of the scalars that were worst, and what is left."""
    notes = [wrapped(reason, "- ") for reason in reasons]
    if not transforms:
        lines = [f"Kept the original parameterization: {before.verdict}.", *notes]
        return "\n".join([*lines, _ADVICE[before.advice]])
    count = len(transforms)
    lines = [
        f"Transformed {count:,} scalar{'s' * (count > 1)}: {before.verdict} -> {after.verdict}.",
        "",
    ]
    worst = dict.fromkeys(before._layout.labels[i] for i in worst_first(before))
    shown = [label for label in worst | dict(transforms) if label in transforms][:TRANSFORMS_SHOWN]
    width = max(map(len, shown))
    lines += [f"  {label:<{width}}  ->  {transforms[label]}" for label in shown]
    if count > len(shown):
        lines.append(f"  and {count - len(shown):,} more in .transforms")
    figures = [
        f"cdf_error {before.cdf_error:.3f} -> {after.cdf_error:.3f}",
        f"coverage_error {before.coverage_error:.3f} -> {after.coverage_error:.3f}",
    ]
    if (old := before.third_order) and (new := after.third_order):
        figures.append(f"4R* {old.four_r_star:.3f} -> {new.four_r_star:.3f}")
    lines += ["", *notes, f"Checks: {'; '.join(figures)}."]
    return "\n".join([*lines, _ADVICE[after.advice]])


def centring_printout(before: Results, after: Results, centring: Mapping[str, Array]) -> str:
    """How far each set of effects is now centred."""
    width = max(map(len, centring))
    rows = [
        f"  {name:<{width}}  {x.min():.0%} to {x.max():.0%} centred, median {np.median(x):.0%}"
        for name, x in centring.items()
    ]
    head = f"Recentred {listed(list(centring))} for NUTS. The posterior is the same."
    normal = f"The joint normal: {before.verdict} -> {after.verdict}. Details are in .report."
    return "\n".join([wrapped(head), "", *rows, "", normal, "Advice: for MCMC, run it on .model."])
