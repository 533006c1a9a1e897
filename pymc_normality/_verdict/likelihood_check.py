"""Judge the likelihood's parameters at the data, before the normal's joint draws are advised.

Adequate marginals of the coefficients do not make their combinations adequate, and every prediction
is made of those. The screen's own draws usually settle this. A close call gets fresh ones.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.checks import PASSED, Check, failed, not_run
from pymc_normality._core.density import Array
from pymc_normality._core.normal import AnyNormal
from pymc_normality._core.ranking import largest
from pymc_normality._importance.adaptive import AdaptiveSampling
from pymc_normality._importance.error_estimates import Need, PrecisionGoal
from pymc_normality._importance.fallbacks import diagnosis_budget
from pymc_normality._importance.marginals.estimator import MarginalEstimator
from pymc_normality._importance.marginals.few_scalars import marginals_of_few, used_coordinates
from pymc_normality._importance.marginals.knots import MOST_DRAWS, Chart
from pymc_normality._importance.marginals.normal import MarginalErrors, NormalMarginals
from pymc_normality._importance.marginals.row_choice import choose_rows
from pymc_normality._importance.result import SamplingResult
from pymc_normality._importance.weighted_draws import WeightedDraws
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._model.graphs.refusals import error_summary
from pymc_normality._model.likelihoods.parameters import (
    Parameter,
    bind_parameters,
    likelihood_parameters,
)
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import joined
from pymc_normality._tape.selection import selected
from pymc_normality._verdict.results import Results
from pymc_normality._verdict.rule import (
    DECIDING_MARGIN,
    STOPPING_MARGIN,
    Advice,
    Verdict,
    judge,
    need_for_draws,
    severity,
)

# Each look at the screen's draws takes about so many of them, and of the normal's for the knots. To
# pass, every row must clear the tolerance by so many standard errors. With the control variate of a
# proposal for all parameters, 1,024 draws put an error of 0.02 within about 0.007.
CONTROLLED_LOOKS = ((1024, DECIDING_MARGIN), (4096, 1))
PLAIN_LOOKS = ((8192, 1),)
MAX_REDRAWS = 64  # of the effects behind the rows, for each draw, where the draws are few
BUDGET_SHARE = 0.5  # of that of a diagnosis, for a close call

_SUBJECT = "the likelihood's parameters at the data, on which predictions rest"
_NO_TIME = not_run(_SUBJECT, "The time for the diagnosis ran out first.")


@dataclass(frozen=True)
class LikelihoodCheck:
    """The outcome, and whether draws made on the way have shown that they can be resampled."""

    check: Check
    can_resample: bool = False


@dataclass(frozen=True, eq=False)
class Rows:
    """The elements of the likelihood's parameters that are judged.

    Attributes
    ----------
    values : callable
        Maps unconstrained points (points, size) to their values (points, rows).
    marginals : callable
        Gives their quantiles under the normal, from at most so many of its draws.
    label : callable
        Gives the words for one of them.
    used : integer array
        The coordinates on which they depend, if those are known to be few; and else none.
    """

    values: Callable[[Array], Array]
    marginals: Callable[[int], NormalMarginals]
    label: Callable[[int], str]
    used: Array


def check_likelihood(
    approximation: Approximation,
    sampling: SamplingResult | None,
    names: Sequence[str],
    tolerance: float,
    rng: np.random.Generator,
) -> LikelihoodCheck | None:
    """Judge the likelihood's parameters; None if the variables ``names`` are not all adequate.

    It leaves ``rng`` as it is, so that no other result depends on whether this ran.
    """
    if approximation.normal is None or sampling is None or not sampling.covers_all_mass:
        return None
    outcome = LikelihoodCheck(_NO_TIME)
    with np.errstate(all="ignore"), suppress(budget.OutOfTime):
        if not _are_adequate(sampling.error_estimates.estimates[0], tolerance):
            return None
        own_rng = np.random.default_rng(deepcopy(rng).integers(2**63, size=4))
        work = BUDGET_SHARE * diagnosis_budget(approximation.fit.posterior)
        try:
            with budget.portion(work):
                outcome = _judge_parameters(approximation, sampling, names, tolerance, own_rng)
        except budget.OutOfTime:
            budget.current().interrupt()  # so that the report says what ended the work
        except Exception as error:
            why = f"They could not be evaluated ({error_summary(error)})."
            outcome = LikelihoodCheck(not_run(_SUBJECT, why))
    return outcome


def with_advice_checked(
    results: Results, outcome: LikelihoodCheck | None, sampling: SamplingResult | None
) -> Results:
    """Return the results, with other advice than the normal if the check has not passed."""
    if outcome is None or outcome.check.passed or results.advice != Advice.LAPLACE:
        return results
    can_correct = outcome.can_resample or (sampling is not None and sampling.can_resample)
    return replace(
        results,
        advice=Advice.CORRECTED if can_correct else Advice.MCMC,
        reasons=[*results.reasons, outcome.check.reason],
    )


def _are_adequate(errors: MarginalErrors, tolerance: float) -> bool:
    return set(judge(errors, tolerance)) == {Verdict.ADEQUATE}


def _is_refuted(errors: MarginalErrors, tolerance: float) -> bool:
    """Whether some scalar is beyond the tolerance by more than chance allows among several."""
    return bool(severity(errors, -STOPPING_MARGIN).max() > tolerance)


def _judge_parameters(
    approximation: Approximation,
    sampling: SamplingResult,
    names: Sequence[str],
    tolerance: float,
    rng: np.random.Generator,
) -> LikelihoodCheck:
    """Look at the screen's first draws, then at more of them, and then at fresh ones."""
    batches = sampling.error_estimates.estimator.first_batches
    fit = approximation.fit
    normal = approximation.require_normal()
    parameters = likelihood_parameters(fit.posterior.graphs, names)
    to_scale = partial(fit.posterior.convert, source="unconstrained", target=fit.scale)
    true_mean = _mean(batches, to_scale) if batches and parameters else normal.mean
    rows = rows_to_judge(fit.posterior, parameters, names, normal, fit.scale, true_mean, rng)
    if rows is None:
        return LikelihoodCheck(PASSED)
    sampler = sampling.run.sampler

    def errors_from(some: Sequence[WeightedDraws], marginals: NormalMarginals) -> MarginalErrors:
        estimator = MarginalEstimator(marginals, lambda: sampler.control_variate(marginals, rng))
        times = min(len(marginals.base) // sum(batch.shares.size for batch in some), MAX_REDRAWS)
        parts = []
        for batch in some:
            more = sampler.redrawn(batch, rows.used, times, rng)
            estimator.add(more)
            parts.append(WeightedDraws.joined([more]))
        errors = estimator.errors(WeightedDraws.joined(parts), mass_is_far=False)
        return errors.with_least_mcse(sampling.run.uncovered_share / 2)

    if batches:
        for draws, margin in CONTROLLED_LOOKS if sampler.proposal else PLAIN_LOOKS:
            enough = np.cumsum([len(batch) for batch in batches]).searchsorted(draws) + 1
            errors = errors_from(batches[:enough], rows.marginals(draws))
            if _are_adequate(errors, tolerance) and severity(errors, margin).max() <= tolerance:
                return LikelihoodCheck(PASSED)
        if _is_refuted(errors, tolerance) and sampling.can_resample:
            return LikelihoodCheck(check_from(errors, rows, tolerance))

    # The rows were chosen by the screen's draws, whose noise therefore counts against them.
    goal = PrecisionGoal(
        rows.marginals(MOST_DRAWS),
        need=partial(_need, tolerance=tolerance),
        advice=lambda errors: not _are_adequate(errors, tolerance),
    )
    if sampling.error_estimates.estimator.rao_blackwell:  # which made do with the fewest repeats
        sampler = sampler.with_repeats(MAX_REDRAWS)
    fresh = AdaptiveSampling(sampler, goal, rng, copy(sampling.uncovered)).adapt()
    return LikelihoodCheck(check_from(fresh.estimates[0], rows, tolerance), fresh.run.can_resample)


def _need(errors: MarginalErrors, tolerance: float) -> Array:
    """Return each scalar's ``Need``. It matters only whether all are adequate."""
    scalars = len(errors.cdf)
    if _is_refuted(errors, tolerance):
        return np.full(scalars, Need.NOTHING)
    needs = need_for_draws(errors, np.ones(scalars, bool), tolerance, worst_only=True, nested=False)
    return np.where(severity(errors, STOPPING_MARGIN) > tolerance, needs, Need.NOTHING)


def _mean(batches: Sequence[WeightedDraws], convert: Callable[[Array], Array]) -> Array:
    """Return the weighted mean (size,) of the whole points, after they are converted."""
    weights = WeightedDraws.joined(batches).weights.values
    starts = np.cumsum([len(batch) for batch in batches])[:-1]
    totals = []
    for batch, part in zip(batches, np.split(weights, starts), strict=True):
        point_weights = (part[:, None] * batch.shares).ravel()
        points = convert(batch.whole.reshape(point_weights.size, -1))
        totals.append(point_weights @ np.where(np.isfinite(points), points, 0))
    return np.asarray(np.sum(totals, axis=0))


def rows_to_judge(
    posterior: Posterior,
    parameters: Sequence[Parameter],
    names: Sequence[str],
    normal: AnyNormal,
    scale: str,
    true_mean: Array,
    rng: np.random.Generator,
) -> Rows | None:
    """Return the elements to judge, or None if nothing varies but the variables ``names``.

    ``parameters`` are the ``likelihood_parameters`` for those names, and the normal is on
    ``scale``. An estimate of the ``true_mean`` (size,) on that scale shows in which direction it is
    off.
    """
    if not parameters:
        return None
    on_scale = bind_parameters(posterior, parameters, names, scale)
    shapes = [x.shape[1:] for x in on_scale(normal.mean[None])]
    sizes = [prod(shape) for shape in shapes]
    if not any(sizes):
        return None

    places = choose_rows(lambda points: joined(on_scale(points)), sizes, normal, true_mean, rng)
    if not places.size:
        return None
    values = selected(on_scale, places)
    chart = None
    if scale != "unconstrained":
        to_scale = partial(posterior.convert, source="unconstrained", target=scale)
        from_scale = partial(posterior.convert, source=scale, target="unconstrained")
        chart = Chart(to_scale, from_scale, values)
        values = selected(bind_parameters(posterior, parameters, names, "unconstrained"), places)
    starts = np.cumsum([0, *sizes])

    def label(row: int) -> str:
        i = int(starts.searchsorted(places[row], side="right")) - 1
        return parameters[i].label(posterior, shapes[i], places[row] - starts[i])

    used = np.empty(0, int) if chart else used_coordinates(normal, values, rng)
    marginals = partial(marginals_of_few, normal, places.size, values, used, rng, chart)
    return Rows(values, marginals, label, used)


def check_from(errors: MarginalErrors, rows: Rows, tolerance: float) -> Check:
    """Return the outcome, with a sentence on the worst row unless all are adequate."""
    verdicts = np.array(judge(errors, tolerance), dtype=str)
    is_off = np.isin(verdicts, [Verdict.BORDERLINE, Verdict.INADEQUATE])
    is_off |= severity(errors, -STOPPING_MARGIN) > tolerance  # though its grade may be open
    is_open = verdicts == Verdict.INCONCLUSIVE
    if not (is_off | is_open).any():
        return PASSED
    row = largest(severity(errors, 1) * (is_off if is_off.any() else is_open))
    if 2 * errors.coverage_error[row] > errors.cdf_error[row]:
        error = (
            f"the probability of its 95% interval is off by {errors.coverage_error[row]:.3f} "
            f"± {errors.coverage_error_mcse[row]:.3f}, against a limit of {tolerance / 2:g}"
        )
    else:
        error = (
            f"its probabilities are off by up to {errors.cdf_error[row]:.3f} "
            f"± {errors.cdf_error_mcse[row]:.3f}, against a limit of {tolerance:g}"
        )
    if not is_off.any():
        return not_run(_SUBJECT, f"The draws leave {rows.label(row)} undecided: {error}.")
    return failed(
        f"The normal is not adequate for {rows.label(row)}: {error}. Predictions rest on such "
        "parameters of the likelihood, so do not make them from draws of the normal."
    )
