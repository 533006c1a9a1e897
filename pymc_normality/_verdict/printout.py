"""The printout: the verdict, what was judged, the reasons, the checks, and what to do."""

import numpy as np

from pymc_normality._core.text import listed, wrapped
from pymc_normality._importance.psis import KHAT_LIMIT
from pymc_normality._verdict.results import Results
from pymc_normality._verdict.rule import Advice, Verdict

_ADVICE = {
    Advice.LAPLACE: "use the Laplace approximation.",
    Advice.CORRECTED: "use the corrected draws, report.sample(). There is no need for MCMC.",
    Advice.MCMC: "run MCMC, pmn.sample() or pm.sample(), after any change suggested above.",
}


def which_normal(results: Results) -> str:
    """Which normal was judged."""
    if effects := results.marginalized:
        without = ", no Jacobian" * (not results.jacobian)
        return f"the nested normal, with {listed(effects)} integrated out{without}"
    if results.source == "fit_laplace":
        return "the normal from fit_laplace"
    if results.source == "given":
        return f"the given normal, on the {results.scale} scale"
    if results.scale == "natural":
        return "the normal at the mode, on the natural scale"
    return f"the normal at the mode, unconstrained, {'with' if results.jacobian else 'no'} Jacobian"


def advice(results: Results) -> str:
    return f"Advice: {_ADVICE[results.advice]}"


def scalars_with(results: Results, verdict: Verdict) -> list[str]:
    """Whole variables by name, and parts of them by scalar or by count."""
    names = []
    for variable in sorted(results._layout.variables, key=lambda v: v.name in results.marginalized):
        chosen = results._columns["verdict"][results._layout.slices[variable.name]] == verdict
        if chosen.all():
            names.append(variable.name + f" (all {chosen.size:,})" * (chosen.size > 1))
        elif chosen.sum() <= 2:
            labels = results._layout.labels[results._layout.slices[variable.name]]
            names += [labels[i] for i in np.flatnonzero(chosen)]
        else:
            names.append(f"{variable.name} ({chosen.sum():,} of {chosen.size:,})")
    return names


def checks(results: Results) -> str:
    """The joint picture, and the state of the importance sampling."""
    parts = []
    if third := results.third_order:
        whose = "outer " * bool(results.marginalized)
        parts.append(f"{whose}4R* = {round(third.four_r_star, 3):.3g} (cut-off {third.cutoff:.3g})")
    if np.isfinite(results.ellipsoid_probability):
        held, error = results.ellipsoid_probability, results.ellipsoid_probability_mcse
        parts.append(f"the 95% ellipsoid holds {held:.1%} ± {error:.1%}")
    if np.isfinite(results.log_evidence):
        error = max(results.log_evidence_mcse, 0.01)  # no less than the rounding
        own = f" (the normal gives {results.laplace.log_evidence:.2f})" if results.laplace else ""
        parts.append(f"log evidence {results.log_evidence:.2f} ± {error:.2f}{own}")
    if results.importance_draws and np.isnan(results.khat):  # equal weights have no tail
        parts.append(f"effective size {results.ess:,.0f} of {results.importance_draws:,} draws")
    elif results.importance_draws:
        trusted = bool(np.isfinite(results._column("true_lower")).any())
        harmless = bool(results.khat > KHAT_LIMIT) and trusted
        parts.append(
            f"k-hat {results.khat:.2f}{' (harmless: no draw has much weight)' * harmless}, "
            f"effective size {results.ess:,.0f} of "
            f"{results.importance_draws:,} draws"
        )
    return f"Checks: {'; '.join(parts)}." if parts else ""


def printout(results: Results) -> str:
    """Two lines if all is well, and at most a screenful however large the model."""
    count = results._layout.size
    if results.verdict == Verdict.ADEQUATE:
        scalars = results._layout.labels[0] if count == 1 else f"all {count:,} scalars"
        lines = [
            f"Laplace approximation: adequate for {scalars} (probabilities off by at most "
            f"{results.cdf_error:.3f}; tolerance {results.tolerance:g}).",
            *(wrapped(reason, "- ") for reason in results.reasons),
            f"Judged {which_normal(results)}. {advice(results)}",
        ]
        return "\n".join(lines)

    lines = [
        f"Laplace approximation: {results.verdict}.",
        f"Judged {which_normal(results)}; tolerance {results.tolerance:g}.",
        "",
    ]
    if results._marginals is not None:
        for verdict in reversed(Verdict):
            if names := scalars_with(results, verdict):
                lines.append(wrapped(listed(names, 6), f"  {verdict:<14}", " " * 16))
        lines.append("")
    lines += [wrapped(reason, "- ") for reason in results.reasons]
    return "\n".join([*lines, "", *filter(None, [wrapped(checks(results))]), advice(results)])
