"""The printout of a report: the verdict, what was judged, the reasons, the checks, the advice."""

import re

import numpy as np

from pymc_normality._core.text import listed, wrapped
from pymc_normality._importance.psis import KHAT_LIMIT
from pymc_normality._verdict.results import Results
from pymc_normality._verdict.rule import Advice, Verdict

MAX_NAMED_SCALARS = 2  # of one variable; more are only counted
MAX_NAMES = 6  # listed for each verdict

_ADVICE = {
    Advice.LAPLACE: "use the Laplace approximation.",
    Advice.CORRECTED: "use the corrected draws, report.sample(). There is no need for MCMC.",
    Advice.MCMC: "run MCMC, pmn.sample() or pm.sample(), after any change suggested above.",
}
# The first line has one of each of these, and at most 100 characters.
_STATE_OF_NORMAL = {
    Verdict.BORDERLINE: "is a close call",
    Verdict.INCONCLUSIVE: "is in doubt",
    Verdict.INADEQUATE: "falls short",
}
_REMEDY = {Advice.CORRECTED: "use corrected draws", Advice.MCMC: "MCMC is needed"}
_IMPROPER = re.compile(r"posterior (is|may be) improper")


def printout(results: Results) -> str:
    """Return the text: two lines if all is well, and at most a screenful for any model."""
    if results.verdict == Verdict.ADEQUATE:
        return "\n".join(_lines_if_adequate(results))

    lines = [
        f"Laplace approximation: {results.verdict}. {meaning_of_verdict(results)}",
        f"Judged {which_normal(results)}; tolerance {results.tolerance:g}.",
        "",
    ]
    if results._marginals is not None:
        for verdict in reversed(Verdict):
            if names := _scalars_with(results, verdict):
                lines.append(wrapped(listed(names, MAX_NAMES), f"  {verdict:<14}", " " * 16))
        lines.append("")
    lines += [wrapped(reason, "- ") for reason in results.reasons]
    lines.append("")
    if checks := wrapped(checks_line(results)):
        lines.append(checks)
    lines.append(advice_line(results))
    return "\n".join(lines)


def meaning_of_verdict(results: Results) -> str:
    """Return a sentence on what the verdict is about, and what is needed; empty if adequate."""
    if results.verdict == Verdict.ADEQUATE:
        return ""
    # Here the model may be at fault after all. A stored report has only the words to tell by.
    if results.advice == Advice.MCMC and any(_IMPROPER.search(x) for x in results.reasons):
        return "The posterior may be improper; mend that before any MCMC."
    state = _STATE_OF_NORMAL[results.verdict]
    return f"The normal {state}, not the model; {_REMEDY[results.advice]}."


def _lines_if_adequate(results: Results) -> list[str]:
    count = results._layout.size
    scalars = results._layout.labels[0] if count == 1 else f"all {count:,} scalars"
    # The names of discrete variables, or a longer advice, would make the last line too long.
    before_advice = "\n" if results._summed_out or results.advice != Advice.LAPLACE else " "
    return [
        f"Laplace approximation: adequate for {scalars} (probabilities off by at most "
        f"{results.cdf_error:.3f}; tolerance {results.tolerance:g}).",
        *(wrapped(reason, "- ") for reason in results.reasons),
        f"Judged {which_normal(results)}.{before_advice}{advice_line(results)}",
    ]


def which_normal(results: Results) -> str:
    """Return the words for the normal that was judged, to follow "Judged"."""
    if discrete := results._summed_out:
        return f"{_continuous_normal(results)}, with {listed(discrete)} summed out"
    return _continuous_normal(results)


def _continuous_normal(results: Results) -> str:
    if effects := results._marginalized:
        nested = f"the nested normal, with {listed(effects)} integrated out"
        return nested if results.jacobian else f"{nested}, no Jacobian"
    if results.source == "fit_laplace":
        return "the normal from fit_laplace"
    if results.source == "given":
        return f"the given normal, on the {results.scale} scale"
    if results.scale == "natural":
        return "the normal at the mode, on the natural scale"
    return f"the normal at the mode, unconstrained, {'with' if results.jacobian else 'no'} Jacobian"


def advice_line(results: Results) -> str:
    return f"Advice: {_ADVICE[results.advice]}"


def _scalars_with(results: Results, verdict: Verdict) -> list[str]:
    """Return the scalars with this verdict, as "beta (all 6)", "beta[2]" or "beta (4 of 6)".

    Effects that were integrated out come last.
    """
    layout = results._layout
    names = []
    for variable in sorted(layout.variables, key=lambda x: x.name in results._marginalized):
        name = variable.name
        place = layout.slices[name]
        chosen = results._columns["verdict"][place] == verdict
        if chosen.all():
            names.append(f"{name} (all {chosen.size:,})" if chosen.size > 1 else name)
        elif chosen.sum() <= MAX_NAMED_SCALARS:
            labels = layout.labels[place]
            names += [labels[i] for i in np.flatnonzero(chosen)]
        else:
            names.append(f"{name} ({chosen.sum():,} of {chosen.size:,})")
    return names


def checks_line(results: Results) -> str:
    """Return the figures on the joint posterior and on the weights; empty if none is known."""
    parts = []
    if skewness := results.third_order:
        name = "outer 4R*" if results._marginalized else "4R*"
        value = round(skewness.four_r_star, 3)
        parts.append(f"{name} = {value:.3g} (cut-off {skewness.cutoff:.3g})")
    if np.isfinite(results.ellipsoid_probability):
        parts.append(
            f"the 95% ellipsoid holds {results.ellipsoid_probability:.1%} "
            f"± {results.ellipsoid_probability_mcse:.1%}"
        )
    if np.isfinite(results.log_evidence):
        mcse = max(results.log_evidence_mcse, 0.01)  # no less than the rounding
        evidence = f"log evidence {results.log_evidence:.2f} ± {mcse:.2f}"
        if results.laplace:
            evidence += f" (the normal gives {results.laplace.log_evidence:.2f})"
        parts.append(evidence)
    if results.importance_draws:
        parts.append(_state_of_weights(results))
    return f"Checks: {'; '.join(parts)}." if parts else ""


def _state_of_weights(results: Results) -> str:
    """Return the Pareto k-hat and the effective size of the importance weights, in words."""
    effective_size = f"effective size {results.ess:,.0f} of {results.importance_draws:,} draws"
    if np.isnan(results.khat):  # equal weights have no tail
        return effective_size
    khat = f"k-hat {results.khat:.2f}"
    # True intervals are given only if the weights were trusted.
    is_trusted = np.isfinite(results._column("true_lower")).any()
    if results.khat > KHAT_LIMIT and is_trusted:
        khat += " (harmless: no draw has much weight)"
    return f"{khat}, {effective_size}"
