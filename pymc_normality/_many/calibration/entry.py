"""``calibrate``: simulate data sets, fit each, and rank the truth among its draws."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.arguments import Names, Seed
from pymc_normality._core.containers import dataset
from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.sample_options import SampleOptions, check_count
from pymc_normality._many.calibration.results import Calibration
from pymc_normality._many.calibration.simulation import Simulator
from pymc_normality._many.job import Row, Source, Task, failed_row
from pymc_normality._many.running import AnyExecutor, check_executor, run
from pymc_normality._many.sampling import SamplingJob, fits_of
from pymc_normality._many.summaries import default_summary, layout_of
from pymc_normality._many.table import Table
from pymc_normality._model.graphs.datasets import read_dataset
from pymc_normality._tape.function import flatten
from pymc_normality._verdict.diagnosis import ModelOrReport

DRAWS = 1000  # for each simulation, which resolve a rank ten times as finely as it is tested
TIE = 1e-12  # relative; a constant, such as a correlation matrix's diagonal, is so only to rounding
_RANKS = "ranks"  # their key in a row, which is no summary's name


def calibrate(
    model: ModelOrReport | None = None,
    simulations: int = 1000,
    *,
    method: str = "auto",
    var_names: Names = None,
    executor: AnyExecutor = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Calibration:
    """Test the draws by simulation-based calibration (Talts et al. 2018), before there are data.

    Each simulation draws parameters from the prior, and data given those, in the shape of the
    model's observations. It then fits those data as ``sample_many`` does. If the draws are right,
    the true values' ranks among them are uniform. The verdicts of the fits also show for what share
    of such data the Laplace approximation would do.

    Parameters
    ----------
    model : Model or Report, optional
        By default that of the enclosing ``with`` block. It needs no ``pm.Data``, and only the shape
        of its observations is used. Its predictors stay as they are.
    simulations : int
    method : {"auto", "corrected", "nuts", "laplace"}
        As in ``sample``. With "laplace" it is the normal that is tested.
    var_names : str or sequence of str, optional
        The free variables or Deterministics to rank; by default all free variables. ``"~name"``
        leaves one out.
    executor, random_seed, progressbar
        As in ``diagnose_many``. After an interrupt, the result has the simulations so far.

    Returns
    -------
    Calibration

    Raises
    ------
    NormalityError
        If the model has a flat prior, a Potential or a variable that cannot be drawn, or no
        observed variable.

    Examples
    --------
    >>> import pymc as pm, pymc_normality as pmn
    >>> with pm.Model() as model:
    ...     y = pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=[0, 0, 0])
    >>> found = pmn.calibrate(model, 100, random_seed=1)
    >>> found.summary()["calibrated"].to_dict()
    {'rate': True}
    """
    check_count("simulations", simulations)
    options = SampleOptions(method=method, var_names=var_names)
    check_executor(executor)
    source = Source.of(model, random_seed)
    pymc_model = source.graphs.model
    reported_as = source.graphs.client.reported_as
    free_names = [reported_as.get(rv.name, rv.name) for rv in pymc_model.free_RVs]
    names = options.names(pymc_model, free_names)
    simulator = Simulator(source, names)
    truths: dict[int, Array] = {}

    def simulated(table: Table) -> Iterator[Task]:
        for position in range(simulations):
            table.keys.append(position)
            try:
                truth, data = simulator.draw(position)
                truths[position] = flatten(list(truth.values()))
                arrays = read_dataset(simulator.source.graphs.model, data)
            except NormalityError as error:
                table.add(position, failed_row(NormalityError(f"Not simulated. {error}")))
            else:
                yield Task(position, arrays, truth)

    job = _CalibrationJob(simulator.source, names, DRAWS, method, default_summary)
    table = run(job, simulated, executor, "Calibrating", simulations, progressbar)
    table.warn("calibrate")

    layout = layout_of(pymc_model, simulator.shapes)
    unknown = np.full(layout.size, np.nan)
    positions = sorted(table.rows)
    ranks = [table.rows[i].pop(_RANKS, unknown) for i in positions]
    truth = [truths.get(i, unknown) for i in positions]
    ranks_and_truth = [
        dataset(layout, layout.unravel(np.reshape(x, (-1, layout.size))), ["simulation"])
        for x in (ranks, truth)
    ]
    first, second = (x.assign_coords(simulation=positions) for x in ranks_and_truth)
    return Calibration(first, second, fits_of(table).rename_axis("simulation"), method, layout)


@dataclass(eq=False)
class _CalibrationJob(SamplingJob):
    """A ``SamplingJob`` whose rows also have the ranks of the true values, raveled and joined."""

    def _summarised(self, task: Task, draws: dict[str, Array], row: Row) -> Row:
        truth = flatten([task.truth[name] for name in draws])
        flat = np.hstack([x.reshape(len(x), -1) for x in draws.values()])
        if np.isnan(flat).any() or np.isnan(truth).any():
            return row | {"error": "A true value or a draw is NaN, and has no rank."}
        ties = np.isclose(flat, truth, rtol=TIE, atol=0)
        below = np.sum((flat < truth) & ~ties, axis=0)
        # The truth takes a random place among its equals, so that the rank is exactly uniform.
        places = np.random.default_rng([self.source.entropy, task.position, 2]).random(truth.size)
        ranks = (below + places * (ties.sum(axis=0) + 1)) / (len(flat) + 1)
        return super()._summarised(task, draws, row) | {_RANKS: ranks}
