"""An event's probability under the normal and under the posterior, and the verdict on that."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array
from pymc_normality._core.text import listed
from pymc_normality._importance.fallbacks import diagnosis_budget
from pymc_normality._importance.result import SamplingResult
from pymc_normality._importance.tails.probability import Probabilities, true_probabilities
from pymc_normality._importance.tails.under_normal import normal_probabilities
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._model.events import Event, is_event
from pymc_normality._verdict import findings
from pymc_normality._verdict.results import Results
from pymc_normality._verdict.rule import Verdict, worst

# The most by which the normal may be off in the rarer side of an event. It is what is quoted, and a
# tolerance on the difference would pass 0.02 for 0.002.
MAX_FACTOR = 2.0
MARGIN = 2  # Monte Carlo standard errors, by which it must be within that
NORMAL_BUDGETS = 5  # of a diagnosis, for the normal's probabilities


@dataclass(frozen=True, eq=False)
class Comparison:
    """An event's probabilities. ``laplace`` has the shape (scalars,), with NaN if it is unknown."""

    labels: list[str]
    laplace: Array
    true: Probabilities
    has_normal: bool

    @property
    def warnings(self) -> list[str]:
        """A sentence for each reason why a probability is withheld."""
        sentences = [
            f"The true probability for {listed([self.labels[i] for i in rows])} is not known, "
            f"because {reason}."
            for reason, rows in self.true.withheld.items()
        ]
        if unknown := [self.labels[i] for i in np.flatnonzero(np.isnan(self.laplace))]:
            why = "the event is hard to reach" if self.has_normal else "the report has no normal"
            sentences.append(
                f"The normal's probability for {listed(unknown)} is not known, because {why}."
            )
        return sentences


def compare_probabilities(
    approximation: Approximation,
    sampling: SamplingResult | None,
    name: str,
    above: Any,
    below: Any,
    rng: np.random.Generator,
) -> Comparison:
    """Return the probabilities of the ``Event`` with this name and these thresholds."""
    posterior = approximation.fit.posterior
    scale = approximation.fit.scale
    event = Event(posterior, name, above, below)
    laplace = np.full(event.variable.size, np.nan)
    with np.errstate(all="ignore"):  # far points overflow, and then count as outside the support
        if approximation.normal is not None:
            on_scale = (
                event if scale == event.scale else Event(posterior, name, above, below, scale)
            )
            with budget.portion(NORMAL_BUDGETS * diagnosis_budget(posterior)):
                laplace = normal_probabilities(
                    approximation.normal,
                    on_scale,
                    lambda points: posterior.convert(points, scale, on_scale.scale),
                    rng,
                )
        true = true_probabilities(posterior, sampling, event, rng)
    return Comparison(event.variable.labels, laplace, true, approximation.normal is not None)


def _number(probability: float) -> str:
    """Return a probability with two significant digits of its rarer side."""
    if 1 - 1e-4 < probability < 1:
        return f"1 - {1 - probability:.2g}"
    if probability <= 0.9 or probability == 1:
        return f"{probability:.2g}"
    return f"{probability:.{1 - int(np.floor(np.log10(1 - probability)))}f}"


def _judge_event(comparison: Comparison) -> tuple[list[Verdict], list[str]]:
    """Return each scalar's verdict by the factor alone, and sentences that give both figures."""
    true, laplace = comparison.true.values, comparison.laplace
    is_likely = true > 0.5
    rarer = np.where(is_likely, 1 - true, true)
    with np.errstate(all="ignore"):
        gaps = np.abs(np.log(np.where(is_likely, 1 - laplace, laplace) / rarer))
        noise = MARGIN * comparison.true.mcse / rarer
    limit = np.log(MAX_FACTOR)
    grades = np.select(
        [np.isnan(gaps), gaps > limit, gaps + noise > limit],
        [Verdict.INCONCLUSIVE, Verdict.INADEQUATE, Verdict.BORDERLINE],
        Verdict.ADEQUATE,
    )
    reasons = comparison.warnings
    if not np.isnan(gaps).all():
        row = int(np.nanargmax(gaps))
        label = comparison.labels[row]
        reason = f"P({label}) is {_number(true[row])}, and the normal says {_number(laplace[row])}"
        if gaps[row] > limit:
            factor = (
                f"a factor of {np.exp(gaps[row]):.2g}" if gaps[row] < np.log(99) else "far more"
            )
            reason += f", which is off by {factor}. Quote the first, from report.probability"
        others = f" It is the worst of {true.size:,} in this variable." * (true.size > 1)
        reasons = [f"{reason}.{others}", *reasons]
    return list(map(Verdict, grades)), reasons


def with_events_judged(
    results: Results, approximation: Approximation, sampling: SamplingResult | None
) -> Results:
    """Return the results, with both probabilities of each variable that is true or false.

    Such a scalar is inadequate if the normal is off by over ``MAX_FACTOR`` in its rarer side, and
    inconclusive if that is not known.
    """
    posterior = approximation.fit.posterior
    layout = results._layout
    names = [x for x in layout.slices if x not in posterior.free_names and is_event(posterior, x)]
    if not (names and sampling and approximation.normal is not None):
        return results
    rng = np.random.default_rng(len(sampling.run.draws))  # which leaves the caller's stream alone
    verdicts = list(map(Verdict, results._columns["verdict"]))
    reasons, others = [], results.reasons
    for name in names:
        comparison = compare_probabilities(approximation, sampling, name, None, None, rng)
        by_factor, sentences = _judge_event(comparison)
        place = layout.slices[name]
        verdicts[place] = map(worst, zip(verdicts[place], by_factor, strict=True))
        reasons += sentences
        # A sentence on the shape of its distribution would say the same, and less clearly.
        openings = tuple(f"{label}: the posterior " for label in comparison.labels)
        others = [x for x in others if not x.startswith(openings)]
    with_earlier = [*verdicts, results.verdict]
    return replace(
        results,
        verdict=worst(with_earlier),
        advice=findings.advice(with_earlier, sampling.can_resample),
        reasons=[*reasons, *others],
        _columns=results._columns | {"verdict": np.array(verdicts, dtype=str)},
    )
