"""Run the NUTS of nutpie or of PyMC. Either can take a density that Python computes."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from inspect import signature
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_normality._core import budget
from pymc_normality._core.compat import BUILDING
from pymc_normality._core.density import Array
from pymc_normality._core.progress import tick
from pymc_normality._nuts.run import NutsRun, Settings

# The log density and its gradient at one point ``(size,)``.
PointGradient = Callable[[Array], tuple[float, Array]]

# ArviZ's name for each statistic, with nutpie's and PyMC's.
_STATS = {
    "diverging": ("diverging", "diverging"),
    "energy": ("energy", "energy"),
    "step_size": ("step_size", "step_size"),
    "n_steps": ("n_steps", "tree_size"),
    "tree_depth": ("depth", "depth"),
    "acceptance_rate": ("mean_tree_accept", "mean_tree_accept"),
    "reached_max_treedepth": ("maxdepth_reached", "reached_max_treedepth"),
    "logp": ("logp", "model_logp"),
}
POLL_SECONDS = 0.1  # between looks at the progress bar, the clock and Ctrl-C
START_JITTER = 1e-9  # nutpie asks for another start if a slope at the first is exactly zero
INITIAL_MASS_WEIGHT = 50  # PyMC's adaptation counts the identity mass matrix as so many draws


def _from_nutpie(trace: Any) -> NutsRun:
    """The run in nutpie's trace of a vector z, as far as all its chains have come."""
    points = trace["posterior"]["z"].values
    length = np.isfinite(points).all(axis=(0, 2)).sum()
    stats = {}
    for name, (nutpie_name, _) in _STATS.items():
        values = trace["sample_stats"][nutpie_name].values[:, :length]
        stats[name] = values.astype(int) if values.dtype.kind == "u" else values
    return NutsRun(points[:, :length], stats)


def run_nutpie(
    model: Any, chains: int, cores: int | None, settings: Settings, seed: int
) -> NutsRun:
    """Run nutpie on its model of one vector z. If the time runs out, the run is shorter.

    Raises
    ------
    OutOfTime
        If some chain has no draws by then.
    """
    from nutpie import sample

    options: dict[str, Any] = {}
    if settings.low_rank and "adaptation" in signature(sample).parameters:
        options["adaptation"] = "low_rank"
    elif settings.low_rank:
        options["low_rank_modified_mass_matrix"] = True
    sampler = sample(
        model,
        chains=chains,
        cores=cores,
        tune=settings.tune,
        draws=settings.draws,
        target_accept=settings.target_accept,
        maxdepth=settings.max_depth,
        seed=seed,
        save_warmup=False,
        progress_bar=False,
        blocking=False,  # or Ctrl-C would return the draws so far as if they were all
        **options,
    )
    try:
        while True:
            with suppress(TimeoutError):
                return _from_nutpie(sampler.wait(timeout=POLL_SECONDS))
            tick()
            budget.check_clock()
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    except budget.OutOfTime:
        with suppress(Exception):  # nutpie cannot make a trace of no draws
            run = _from_nutpie(sampler.abort())
            if len(run.points) == chains and run.points.shape[1]:
                return run
        raise


def nutpie_chain(gradient: PointGradient, start: Array, settings: Settings, seed: int) -> NutsRun:
    """One chain of nutpie's NUTS, from a start of shape ``(size,)``."""
    from nutpie.compiled_pyfunc import from_pyfunc

    def expand(z: Array) -> Mapping[str, Array]:
        settings.advance()
        return {"z": np.array(z)}

    def initial(seed: int) -> Array:
        return start + START_JITTER * np.random.default_rng(seed).standard_normal(start.size)

    model = from_pyfunc(
        start.size,
        lambda: gradient,
        lambda *_: expand,
        [np.dtype(float)],
        [start.shape],
        ["z"],
        make_initial_point_fn=initial,
    )
    return run_nutpie(model, 1, 1, settings, seed)


class _PythonDensity(Op):
    """A PyTensor operation that gets a log density and its gradient from a Python function."""

    def __init__(self, gradient: PointGradient) -> None:
        self._gradient = gradient

    def make_node(self, z: Any) -> Apply:
        return Apply(self, [z], [pt.dscalar(), z.type()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        logp, gradient = self._gradient(inputs[0])
        outputs[0][0] = np.asarray(logp)
        outputs[1][0] = gradient.copy()

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1]]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback


def flat_model(size: int, logp: Callable[[Any], Any]) -> pm.Model:
    """A PyMC model of one vector z, whose log density is the graph ``logp(z)``."""
    with pm.Model(model=None) as model:
        z = pm.Flat("z", shape=size, dtype="float64")
        pm.Potential("density", logp(model.rvs_to_values[z]))
    return model


def pymc_chain(gradient: PointGradient, start: Array, settings: Settings, seed: int) -> NutsRun:
    """One chain of PyMC's NUTS from a start ``(size,)``; shorter if the time runs out."""
    size = start.size
    point = {"z": start}
    rng = np.random.default_rng(seed)
    with BUILDING:
        step = pm.NUTS(
            model=flat_model(size, lambda z: _PythonDensity(gradient)(z)[0]),
            potential=QuadPotentialDiagAdapt(
                size,
                np.zeros(size),
                np.ones(size),
                INITIAL_MASS_WEIGHT,
                dtype="float64",
                rng=rng.spawn(1)[0],
            ),
            target_accept=settings.target_accept,
            max_treedepth=settings.max_depth,
            step_scale=1.0,
            initial_point=point,
            dtype="float64",
            rng=rng,
            compile_kwargs={"mode": "FAST_COMPILE"},
        )
    points = []
    records = []
    try:
        for i in range(-settings.tune, settings.draws):
            if i == 0:
                step.stop_tuning()
            with np.errstate(all="ignore"):
                point, [record] = step.step(point)
            settings.advance()
            if i >= 0:
                points.append(point["z"].copy())
                records.append(record)
    except budget.OutOfTime:
        if not points:
            raise
    stats = {
        name: np.array([[record[pymc_name] for record in records]])
        for name, (_, pymc_name) in _STATS.items()
    }
    return NutsRun(np.array([points]), stats)


CHAIN_FUNCTIONS = {"nutpie": nutpie_chain, "pymc": pymc_chain}
