"""``sample_many``: draws for each data set, reduced at once to a row of numbers."""

from collections.abc import Callable, Hashable, Mapping, Sized
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_normality._core.arguments import TOLERANCE, Names, Seed
from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError, ShapeError
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._importance.resampling import resampled_rows
from pymc_normality._laplace.messages import irregular_reason
from pymc_normality._many.job import Job, Row, Source, Task, error_text
from pymc_normality._many.running import AnyExecutor, check_executor, run
from pymc_normality._many.screen import Screen
from pymc_normality._many.summaries import Summarize, default_summary, users_summary
from pymc_normality._many.table import DataSets, Table, check_datasets
from pymc_normality._model.client import Client
from pymc_normality._model.clients.resolving import Resolved
from pymc_normality._model.graphs.copying import copy_model
from pymc_normality._model.graphs.tensors import value_sources
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.mode import Mode
from pymc_normality._report.report import from_arviz
from pymc_normality._sample.routing import draw
from pymc_normality._verdict.diagnosis import ModelOrReport
from pymc_normality._verdict.rule import Verdict, is_grade_settled, judge, worst

COLUMNS = ("verdict", "method", "ess", "log_evidence", "warning", "error")
TEXTS = ("verdict", "method", "warning", "error")
# The effective size of the weights for each draw that is wanted, with which few draws are repeated.
ESS_PER_DRAW = 1.2
TYPICAL_EFFICIENCY = 0.85  # of the weights of a regression, which thus needs no second run
MIN_GROWTH = 0.25  # of a run whose effective size falls short
# A data set that is fitted alone gets at least the draws of ``sample``, whose checks need them.
CHAINS = 4
DRAWS_PER_CHAIN = 1000
MAX_DRAWS_IN_BATCH = 20_000  # for more, a fit's own time is a small part of the whole


def sample_many(
    model: ModelOrReport | None,
    datasets: DataSets,
    summarize: Callable[[xr.Dataset], Mapping[Any, Any]] | None = None,
    *,
    draws: int = 1000,
    var_names: Names = None,
    executor: AnyExecutor = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Draw from the posterior of each of many data sets, and give a row of numbers for each.

    Small regressions and hierarchies are fitted in batches, in milliseconds each. Any other data
    set, and one that leaves any doubt, goes through ``sample``. The draws are not kept.

    Parameters
    ----------
    model : Model, Report or None
        Its data must be in ``pm.Data``. It is not changed.
    datasets : mapping or iterable
        As in ``diagnose_many``.
    summarize : callable, optional
        Maps a posterior to a mapping of numbers, which become the columns. The posterior is an
        ``xarray.Dataset`` as in ``idata.posterior``, with one chain. By default each scalar gets
        its mean, sd and central 95% interval, as in ``beta[0]_mean``, ``beta[0]_sd``,
        ``beta[0]_lower`` and ``beta[0]_upper``.
    draws : int
        For each data set.
    var_names : str or sequence of str, optional
        The free variables and Deterministics that the posterior holds; ``"~name"`` leaves one out.
        By default it holds all. Without ``summarize``, Deterministics with a value for each row of
        some ``pm.Data``, such as fitted values, are then left out.
    executor, random_seed, progressbar
        As in ``diagnose_many``.

    Returns
    -------
    DataFrame
        A row for each data set, in order, indexed by its key or position. After the summaries come
        the ``verdict`` on its Laplace approximation, the ``method`` of its draws ("corrected" or
        "nuts"), their effective size ``ess``, the ``log_evidence`` if it is known, a ``warning``
        if the draws may be wrong, and an ``error`` if the fit or ``summarize`` failed. A table
        that was stopped short is as in ``diagnose_many``.

    Examples
    --------
    >>> import pymc as pm, pymc_normality as pmn
    >>> with pm.Model() as model:
    ...     y = pm.Poisson("y", pm.Gamma("rate", 1, 1), observed=pm.Data("counts", [1, 2]))
    >>> shops = {"busy": {"counts": [30, 41, 36]}, "quiet": {"counts": [1, 1]}}
    >>> pmn.sample_many(model, shops, random_seed=1)["rate_mean"].round().to_dict()
    {'busy': 27.0, 'quiet': 1.0}
    >>> def summarize(posterior):
    ...     return {"over_ten": (posterior["rate"] > 10).mean()}
    >>> pmn.sample_many(model, shops, summarize, random_seed=1)["over_ten"].to_dict()
    {'busy': 1.0, 'quiet': 0.0}
    """
    options = SampleOptions(draws=draws, var_names=var_names)
    if not (summarize is None or callable(summarize)):
        raise TypeError(f"summarize must be a function of a posterior, not {summarize!r}.")
    check_executor(executor)
    source = Source.of(model, random_seed)
    pymc_model = source.graphs.model
    check_datasets(pymc_model, datasets)
    names = source.graphs.client.returned_names(pymc_model)
    if summarize is None:
        names = [name for name in names if not _follows_rows(pymc_model, name)]
        summary: Summarize = default_summary
    else:
        summary = partial(users_summary, summarize, COLUMNS)

    table = run(
        SamplingJob(source, options.names(pymc_model, names), options.draws, "auto", summary),
        lambda table: table.read(datasets, pymc_model),
        executor,
        "Sampling data sets",
        len(datasets) if isinstance(datasets, Sized) else None,
        progressbar,
    )
    table.warn("sample_many")
    return fits_of(table)


def _follows_rows(model: Any, name: str) -> bool:
    """Return whether a Deterministic is an array that is computed from an array of data."""
    variable = model[name]
    if variable in model.free_RVs or not variable.type.ndim:
        return False
    sources = value_sources(variable, set(model.basic_RVs))
    return any(x in sources and x.type.ndim for x in model.data_vars)


def fits_of(table: Table) -> pd.DataFrame:
    """Return a table's rows, with the summaries in the order in which they first come."""
    names: dict[Hashable, Any] = {}
    for position in sorted(table.rows):
        names |= table.rows[position]
    return table.to_dataframe([*(x for x in names if x not in COLUMNS), *COLUMNS], TEXTS)


@dataclass(eq=False)
class SamplingJob(Job):
    """So many ``draws`` of the variables ``names``, by a ``method`` of ``sample``, summarised."""

    names: list[str]
    draws: int
    method: str
    summary: Summarize

    @property
    def first_draws(self) -> int:
        return (
            0 if self.method == "laplace" else int(ESS_PER_DRAW * self.draws / TYPICAL_EFFICIENCY)
        )

    @property
    def suits_batches(self) -> bool:
        return super().suits_batches and self.method != "nuts" and self.draws <= MAX_DRAWS_IN_BATCH

    def _summarised(self, task: Task, draws: dict[str, Array], row: Row) -> Row:
        """Return a row with the summaries of draws (draws, *shape), or with their error."""
        try:
            return self.summary(self.source.graphs.model, draws) | row
        except Exception as error:
            return row | {"error": f"summarize failed. {error_text(error)}"}

    def _points(self, screen: Screen) -> tuple[Array, float]:
        """Return unconstrained draws (draws, size), and their effective number."""
        if self.method == "laplace":
            assert isinstance(screen.top, Mode)
            z = screen.rng.standard_normal((self.draws, screen.top.point.size))
            return screen.top.normal.points(z), self.draws
        run = screen.run
        while (shortfall := ESS_PER_DRAW * self.draws / run.weights.ess - 1) > 0:
            screen.add_draws(int(max(shortfall, MIN_GROWTH) * len(run.draws)))
        rows, ess = resampled_rows(run.weights.values, self.draws, screen.rng)
        return run.kept.points[rows], ess

    def _verdict(self, screen: Screen) -> Verdict:
        if not isinstance(screen.top, Mode):
            return Verdict.INADEQUATE
        graphs = self.source.graphs
        _, values = screen.member.variables(graphs.client.variables(graphs.model))
        errors, _ = screen.errors(values, partial(is_grade_settled, tolerance=TOLERANCE))
        return worst(judge(errors, TOLERANCE))

    def _row_of_screen(self, task: Task, screen: Screen) -> Row:
        posterior = screen.member.prior.posterior
        if self.method == "laplace" and not isinstance(screen.top, Mode):
            reason = irregular_reason(screen.top, posterior.traits)
            return {"verdict": str(Verdict.INADEQUATE), "error": reason}
        with np.errstate(all="ignore"):
            verdict = self._verdict(screen)
            points, ess = self._points(screen)
            evidence = screen.run.log_evidence
            layout, values = screen.member.variables(self.names)
            draws = layout.unravel(values(points))
        row = {
            "verdict": str(verdict),
            "method": "laplace" if self.method == "laplace" else "corrected",
            "ess": ess,
            "log_evidence": evidence.log if evidence.trusted and posterior.has_evidence else np.nan,
        }
        typed = {
            name: x.astype(posterior.model[name].dtype, copy=False) for name, x in draws.items()
        }
        return self._summarised(task, typed, row)

    def _row_of_fit(self, task: Task, data: dict[Any, Any], rng: np.random.Generator) -> Row:
        self._check_shapes(data)
        per_chain = max(DRAWS_PER_CHAIN, -(-self.draws // CHAINS))
        options = SampleOptions(per_chain, CHAINS, self.method, self.names, cores=1)
        idata = draw(self._model_with(data), options, rng, progressbar=False)
        group = idata["posterior"]
        attrs = group.attrs
        if missing := [name for name in self.names if name not in group]:
            raise NormalityError(
                f"There are no draws of {missing[0]!r}. {attrs.get('incomplete', '')}"
            )
        thinned = np.arange(self.draws) * (CHAINS * per_chain) // self.draws
        draws = {name: np.concatenate(group[name].values)[thinned] for name in self.names}
        is_screened = attrs.get("screened", 1)
        row = {
            "verdict": attrs.get("laplace_verdict", str(Verdict.INCONCLUSIVE)),
            "method": attrs["method"],
            "ess": min(attrs.get("ess", np.nan), self.draws),
            "log_evidence": from_arviz(idata).log_evidence if is_screened else np.nan,
            "warning": attrs.get("warning", np.nan),
        }
        return self._summarised(task, draws, row)

    def _check_shapes(self, data: dict[Any, Any]) -> None:
        """Refuse data whose shapes do not fit, which ``sample`` would hand on to ``pm.sample``."""
        try:
            posterior = Posterior(self.source.graphs, data)
            posterior.density()
            posterior.variables(self.names)
        except ShapeError:
            raise
        except Exception:
            pass  # the fit itself says what is wrong, or finds a way round it

    def _model_with(self, data: dict[Any, Any]) -> Resolved:
        """Return a copy of the model with these data, and a client that adds nothing to draws."""
        graphs = self.source.graphs
        model = graphs.model
        lengths = {dim: int(data[x]) for dim, x in model.dim_lengths.items() if x in data}
        resized = {
            dim: tuple(range(length))
            for dim, length in lengths.items()
            if model.coords[dim] is not None and len(model.coords[dim]) != length
        }
        client = Client(**{x.name: getattr(graphs.client, x.name) for x in fields(Client)})
        return Resolved(copy_model(model, data=data, coords=resized), client)
