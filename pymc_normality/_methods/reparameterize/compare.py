"""A table of several parameterizations of one problem, the most nearly normal first."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_normality._core.arguments import TOLERANCE, Seed
from pymc_normality._core.compat import random_generator
from pymc_normality._core.progress import progress
from pymc_normality._diagnose import diagnose
from pymc_normality._methods.reparameterize.improvement import severities
from pymc_normality._report.report import Report
from pymc_normality._verdict.diagnosis import ModelOrReport
from pymc_normality._verdict.results import ERRORS, worst_first
from pymc_normality._verdict.rule import Verdict

_NOTE = (
    "Ranked by how nearly normal each posterior is, not by fit to the data.\n"
    "To compare fit, use az.compare on the results of pmn.loo."
)


class Ranking(pd.DataFrame):
    """A DataFrame that prints what it is ranked by. Any frame derived from it is a plain one."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{_NOTE}"

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()  # None if pandas is set to show text in notebooks
        return None if table is None else f"{table}\n<p>{_NOTE}</p>"


def _report(given: Any, options: dict[str, Any], rng: np.random.Generator) -> Report:
    """Diagnose a model with these options, or return a report that already has them.

    A report that does not is diagnosed again, and keeps its settings where no option is given.
    """
    if given is None:
        raise TypeError("Expected a PyMC model or a Report, not None.")
    if isinstance(given, Report):
        settings = {name: getattr(given, name) for name in ("jacobian", "scale", "tolerance")}
        settings["var_names"] = list(given._layout.slices)
        if all(settings[name] == value for name, value in options.items()):
            return given
        if given.scale == "natural":  # where jacobian=False was implied and not chosen
            settings["jacobian"] = True
        if given.source != "mode" and options.get("scale", given.scale) == given.scale:
            settings["approximation"] = given.laplace
        settings["marginalize"] = given.marginalized or None
        options = settings | options
    return diagnose(given, **options, random_seed=rng, progressbar=False)


def _row(report: Report) -> dict[str, Any]:
    """A report's row of the table, but for its rank."""
    third = report.third_order
    return {
        "verdict": str(report.verdict),
        "worst": report._layout.labels[worst_first(report)[0]] if report._marginals else None,
        **{name: getattr(report, name) for name in ERRORS},
        **{name: getattr(third, name, np.nan) for name in ("four_r_star", "cutoff", "b2")},
        "ellipsoid_probability": report.ellipsoid_probability,
        "advice": str(report.advice),
        "scale": report.scale,
        "jacobian": report.jacobian,
        "source": report.source,
    }


def _sort_key(report: Report) -> tuple[int, float]:
    """The place of the verdict, and then the largest error, which is infinite if there is none."""
    severity, _ = severities(report)
    return list(Verdict).index(report.verdict), float(np.nan_to_num(severity.max(), nan=np.inf))


def _check_tolerances(models: Mapping[Any, Any]) -> None:
    """Refuse to rank verdicts that would be at different tolerances."""
    used = {name: x.tolerance if isinstance(x, Report) else TOLERANCE for name, x in models.items()}
    if len(set(used.values())) > 1:
        raise ValueError(
            f"Verdicts at different tolerances cannot be ranked: {used}. Pass one as tolerance=."
        )


def compare(
    models: Mapping[Hashable, ModelOrReport],
    *,
    var_names: str | Sequence[str] | None = None,
    jacobian: bool | None = None,
    scale: str | None = None,
    tolerance: float | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Rank parameterizations by how good their Laplace approximations are.

    This is the comparison of Kass and Slate (1994, Table 2), in the form of ``az.compare``. It
    says nothing of fit to the data, and does not check that the posteriors are the same.

    Parameters
    ----------
    models : dict
        A model or a ``Report`` under each name. For other options of ``diagnose``, or for options
        that differ between the models, pass reports.
    var_names, jacobian, scale, tolerance : optional
        As in ``diagnose``, for all of them. Where one is left out, a model gets the default and a
        report keeps its own. Name a Deterministic that all share to judge them on one quantity.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    DataFrame
        A row for each name, in order of ``verdict`` and then of the larger of ``cdf_error`` and
        twice ``coverage_error``. ``rank`` starts at 0, and ``worst`` names the worst scalar. The
        other columns are the attributes of ``Report`` and of its ``third_order``. Printed whole,
        it says that the ranking is not by fit; for that, use ``az.compare`` with ``pmn.loo``.

    Examples
    --------
    >>> import pymc as pm, pymc_normality as pmn
    >>> with pm.Model() as model:
    ...     spread = pm.LogNormal("spread", 0.0, 0.5)
    >>> natural = pmn.diagnose(model, scale="natural", random_seed=1)
    >>> pmn.compare({"spread": natural, "log spread": model}, random_seed=1)[["rank", "verdict"]]
                rank     verdict
    log spread     0    adequate
    spread         1  inadequate
    """
    if not isinstance(models, Mapping):
        raise TypeError(
            "models must be a dict from names to models or reports, such as "
            f"{{'centred': a, 'non-centred': b}}, not {type(models).__name__}."
        )
    if not models:
        raise ValueError("models is empty; give at least one model or report.")
    if tolerance is None:
        _check_tolerances(models)
    if var_names is not None:
        var_names = [var_names] if isinstance(var_names, str) else list(var_names)
    given = {"var_names": var_names, "jacobian": jacobian, "scale": scale, "tolerance": tolerance}
    options = {name: value for name, value in given.items() if value is not None}

    rng = random_generator(random_seed)
    reports = {}
    with progress("Comparing", len(models), progressbar) as bar:
        for (name, model), model_rng in zip(models.items(), rng.spawn(len(models)), strict=True):
            try:
                reports[name] = _report(model, options, model_rng)
            except Exception as error:
                error.add_note(f"This concerns models[{name!r}].")
                raise
            bar.advance()
    order = sorted(reports, key=lambda name: _sort_key(reports[name]))
    rows = [{"rank": rank} | _row(reports[name]) for rank, name in enumerate(order)]
    return Ranking(rows, index=order)
