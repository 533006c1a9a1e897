"""``diagnose_many``: a verdict and advice for each data set."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_normality._core.arguments import TOLERANCE, Names, Seed
from pymc_normality._core.checks import PASSED, Check
from pymc_normality._core.compat import cached_without_lock
from pymc_normality._core.ranking import largest
from pymc_normality._core.text import name_list
from pymc_normality._importance.marginals.normal import MarginalErrors
from pymc_normality._laplace.approximation import ApproximationOptions, approximate, effects_named
from pymc_normality._laplace.messages import irregular_reason
from pymc_normality._laplace.third_order import mean_shift
from pymc_normality._many.job import Job, Row, Source, Task
from pymc_normality._many.running import AnyExecutor, check_executor, run
from pymc_normality._many.screen import Screen, UnsettledError
from pymc_normality._many.table import DataSets, check_datasets
from pymc_normality._model.discrete.posterior import posterior_for
from pymc_normality._model.graphs.tensors import is_discrete
from pymc_normality._model.likelihoods.parameters import Parameter, likelihood_parameters
from pymc_normality._model.output.selection import selected_names
from pymc_normality._optimize.mode import Mode
from pymc_normality._tape.threads import blas_for
from pymc_normality._verdict.assessment import assess
from pymc_normality._verdict.conclusion import hierarchy_remarks
from pymc_normality._verdict.diagnosis import ModelOrReport
from pymc_normality._verdict.findings import judge_errors
from pymc_normality._verdict.likelihood_check import check_from, rows_to_judge
from pymc_normality._verdict.results import worst_first
from pymc_normality._verdict.rule import (
    Advice,
    Verdict,
    check_tolerance,
    is_adequacy_settled,
    is_grade_settled,
    severity,
    worst,
)

_NUMBERS = ("cdf_error", "coverage_error", "four_r_star", "khat")
_TEXTS = ("verdict", "advice", "worst", "reason", "error")
# The largest error is quoted, so its standard error should be under the larger of these shares: of
# the tolerance, and of the error itself.
_QUOTED_PRECISION = (1 / 10, 1 / 30)


def diagnose_many(
    model: ModelOrReport | None,
    datasets: DataSets,
    *,
    executor: AnyExecutor = None,
    var_names: str | Sequence[str] | None = None,
    marginalize: Names = None,
    jacobian: bool = True,
    scale: str = "unconstrained",
    tolerance: float = TOLERANCE,
    backend: str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Diagnose one model on many data sets, most of them in a few milliseconds each.

    Small data sets are fitted in batches. One that leaves any doubt is diagnosed alone, as are all
    if ``marginalize``, ``jacobian`` or ``scale`` ask for another normal than the default.

    Parameters
    ----------
    model : Model, Report or None
        Its data must be in ``pm.Data``. It is not changed.
    datasets : mapping or iterable
        Each data set maps ``pm.Data`` names to values, as for ``pm.set_data``, or is a DataFrame
        with such columns. Lengths may differ, and names left out keep the model's values. An
        iterable may also yield ``(key, data set)`` pairs, as ``groupby`` does. They are read
        a batch at a time, as they are needed.
    executor : concurrent.futures.Executor or distributed.Client, optional
        By default the work is done in this process. The results are the same either way.
    var_names, marginalize, jacobian, scale, tolerance, backend, random_seed, progressbar
        As in ``diagnose``.

    Returns
    -------
    DataFrame
        A row for each data set, in order, indexed by its key or position: ``verdict``,
        ``advice``, the ``worst`` scalar, ``cdf_error``, ``coverage_error``, ``four_r_star``,
        ``khat`` and ``reason``; with ``marginalize`` also ``integration_error``. A data set that
        fails is ``inconclusive``, and ``error`` says why.
        After an interrupt, or if the iterable breaks, work is cancelled or a worker dies, the
        rows so far are returned with a warning, and ``attrs["complete"]`` is False.

    Examples
    --------
    >>> import pymc as pm, pymc_normality as pmn
    >>> with pm.Model() as model:
    ...     y = pm.Poisson("y", pm.Gamma("rate", 1, 0.1), observed=pm.Data("counts", [1, 2]))
    >>> shops = {"busy": {"counts": [30, 41, 35]}, "quiet": {"counts": [0, 0]}}
    >>> pmn.diagnose_many(model, shops, random_seed=1)["verdict"].to_dict()
    {'busy': 'adequate', 'quiet': 'inadequate'}
    """
    if not (marginalize is None or isinstance(marginalize, str)):
        marginalize = name_list(marginalize, "marginalize")
    requested = ApproximationOptions(marginalize, jacobian, scale)
    check_tolerance(tolerance)
    check_executor(executor)
    source = Source.of(model, random_seed, backend)
    graphs = source.graphs
    check_datasets(graphs.model, datasets)
    names = selected_names(graphs, var_names)
    if marginalize is not None:  # this refuses a name that it cannot use
        effects_named(posterior_for(graphs, source.data), marginalize)

    table = run(
        _DiagnosisJob(source, names, requested, tolerance),
        lambda table: table.read(datasets, graphs.model),
        executor,
        "Diagnosing data sets",
        len(datasets) if isinstance(datasets, Sized) else None,
        progressbar,
    )
    table.warn("diagnose_many")
    numbers = [*_NUMBERS] if marginalize is None else [*_NUMBERS, "integration_error"]
    return table.to_dataframe(["verdict", "advice", "worst", *numbers, "reason", "error"], _TEXTS)


@dataclass(eq=False)
class _DiagnosisJob(Job):
    """The diagnosis of the variables ``names``, in the normal that is ``requested``."""

    names: list[str]
    requested: ApproximationOptions
    tolerance: float

    @property
    def suits_batches(self) -> bool:
        requested = self.requested
        is_default = requested.jacobian and requested.scale == "unconstrained"
        # A scalar that is true or false is held to more than the rule for errors.
        has_events = any(is_discrete(self.source.graphs.model[name]) for name in self.names)
        return (
            super().suits_batches
            and is_default
            and requested.marginalize is None
            and not has_events
        )

    def _row_of_fit(self, task: Task, data: dict[Any, Any], rng: np.random.Generator) -> Row:
        posterior = posterior_for(self.source.graphs, data)
        with blas_for(posterior.density()):
            approximation = approximate(posterior, self.requested, rng)
            assessment = assess(approximation, self.names, self.tolerance, rng, worst_only=True)
        results = assessment.results
        has_errors = results._marginals is not None
        return {
            "verdict": str(results.verdict),
            "advice": str(results.advice),
            "worst": results._layout.labels[worst_first(results)[0]] if has_errors else None,
            "cdf_error": results.cdf_error,
            "coverage_error": results.coverage_error,
            "four_r_star": results.third_order.four_r_star if results.third_order else np.nan,
            "khat": results.khat,
            "integration_error": results.integration_error,
            "reason": " ".join(results.reasons),
        }

    def _row_of_screen(self, task: Task, screen: Screen) -> Row:
        posterior = screen.member.prior.posterior
        if isinstance(screen.top, Mode):
            with np.errstate(all="ignore"):
                row, reasons = self._judged(screen, screen.top)
        else:
            row = {
                "verdict": str(Verdict.INADEQUATE),
                "advice": str(Advice.CORRECTED),
                "worst": None,
            }
            reasons = [irregular_reason(screen.top, posterior.traits)]
        if row["verdict"] != Verdict.ADEQUATE:
            reasons += hierarchy_remarks(posterior)
        client = posterior.graphs.client
        reason = " ".join(client.in_users_names(x, self.names) for x in reasons)
        return row | {"khat": screen.run.khat, "reason": reason}

    def _judged(self, screen: Screen, mode: Mode) -> tuple[Row, list[str]]:
        """Return the verdict on a mode's normal with its figures, and the reasons."""
        layout, values = screen.member.variables(self.names)
        errors, marginals = screen.errors(values, self._is_precise)
        effects = screen.member.prior.posterior.effects
        verdicts, reasons = judge_errors(
            errors, marginals, screen.run, layout, self.tolerance, effects
        )
        verdict = worst(verdicts)
        if verdict == Verdict.INCONCLUSIVE:
            raise UnsettledError
        is_advised = verdict == Verdict.ADEQUATE
        if is_advised and not (check := self._check_likelihood(screen, mode)).passed:
            is_advised = False
            reasons.append(check.reason)
        is_worst = np.array([x == verdict for x in verdicts])
        row = {
            "verdict": str(verdict),
            "advice": str(Advice.LAPLACE if is_advised else Advice.CORRECTED),
            "worst": layout.labels[largest(np.where(is_worst, severity(errors), 0))],
            "cdf_error": errors.cdf_error.max(),
            "coverage_error": errors.coverage_error.max(),
            "four_r_star": 4 * np.sum(mean_shift(mode) ** 2),
        }
        return row, reasons

    def _is_precise(self, errors: MarginalErrors) -> bool:
        """Whether the model's grade is settled, and its largest error is known well."""
        row = errors.cdf_error.argmax()
        wanted = np.max(np.multiply(_QUOTED_PRECISION, [self.tolerance, errors.cdf_error[row]]))
        return errors.cdf_error_mcse[row] <= wanted and is_grade_settled(errors, self.tolerance)

    @cached_without_lock
    def _parameters(self) -> list[Parameter]:
        return likelihood_parameters(self.source.graphs, self.names)

    def _check_likelihood(self, screen: Screen, mode: Mode) -> Check:
        """Judge the likelihood's parameters at the data, as ``diagnose`` does before it advises."""
        if not self._parameters or screen.is_adequate_for_all(self.tolerance):
            return PASSED
        rows = rows_to_judge(
            screen.member.plain_posterior,
            self._parameters,
            self.names,
            mode.normal,
            "unconstrained",
            screen.run.weights.values @ screen.run.kept.points,
            screen.rng,
        )
        if rows is None:
            return PASSED
        errors, _ = screen.errors(
            rows.values, partial(is_adequacy_settled, tolerance=self.tolerance)
        )
        return check_from(errors, rows, self.tolerance)
