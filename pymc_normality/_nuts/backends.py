"""One chain of NUTS by nutpie or by PyMC on a density that Python computes, and its record."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_normality._core.compat import BUILDING
from pymc_normality._core.density import Array
from pymc_normality._nuts.lockstep import PointGradient

# ArviZ's name for each statistic, with nutpie's and PyMC's.
_STATS = {
    "diverging": ("diverging", "diverging"),
    "energy": ("energy", "energy"),
    "step_size": ("step_size", "step_size"),
    "n_steps": ("n_steps", "tree_size"),
    "tree_depth": ("depth", "depth"),
    "acceptance_rate": ("mean_tree_accept", "mean_tree_accept"),
    "reached_max_treedepth": ("maxdepth_reached", "reached_max_treedepth"),
}
START_JITTER = 1e-9  # nutpie asks for another start if a slope at the first is exactly zero
INITIAL_MASS_WEIGHT = 50  # PyMC's adaptation counts the identity mass matrix as so many draws


@dataclass(frozen=True)
class Settings:
    """The settings of one run.

    Attributes
    ----------
    tune, draws : int
        The transitions of each chain that are discarded, and those that are kept.
    target_accept : float
    max_depth : int
        The greatest depth of a trajectory's tree.
    advance : callable
        It is called after each transition, to move the progress bar.
    """

    tune: int
    draws: int
    target_accept: float
    max_depth: int = 10
    advance: Callable[[], None] = lambda: None


@dataclass(frozen=True, eq=False)
class NutsRun:
    """The draws of some chains, with the sampler's statistics.

    Attributes
    ----------
    points : array of shape (chains, draws, size)
    stats : dict of arrays of shape (chains, draws)
        The statistics, under ArviZ's names.
    """

    points: Array
    stats: dict[str, Array]

    @classmethod
    def joined(cls, runs: Sequence["NutsRun"], axis: int = 0) -> "NutsRun":
        """Several runs as further chains (``axis=0``), or as further draws (``axis=1``)."""
        stats = {
            name: np.concatenate([run.stats[name] for run in runs], axis) for name in runs[0].stats
        }
        return cls(np.concatenate([run.points for run in runs], axis), stats)

    def thinned(self, draws: int) -> "NutsRun":
        """So many evenly spaced draws. Each is marked as diverging if any that it stands for is."""
        kept = np.arange(draws) * self.points.shape[1] // draws
        stats = {name: values[:, kept] for name, values in self.stats.items()}
        stats["diverging"] = np.logical_or.reduceat(self.stats["diverging"], kept, axis=1)
        return NutsRun(self.points[:, kept], stats)

    @property
    def divergent_share(self) -> float:
        """The share of the transitions that diverged."""
        return float(self.stats["diverging"].mean())


def nutpie_options(settings: Settings, seed: int) -> dict[str, Any]:
    """The keyword arguments of ``nutpie.sample`` for these settings."""
    return {
        "tune": settings.tune,
        "draws": settings.draws,
        "target_accept": settings.target_accept,
        "maxdepth": settings.max_depth,
        "seed": seed,
        "save_warmup": False,
        "progress_bar": False,
        "blocking": False,  # or Ctrl-C would return the draws so far as if they were all
    }


def from_nutpie(trace: Any) -> NutsRun:
    """The run in nutpie's trace of a vector z, with its unsigned statistics made signed."""
    stats = {}
    for name, (nutpie_name, _) in _STATS.items():
        values = trace["sample_stats"][nutpie_name].values
        stats[name] = values.astype(int) if values.dtype.kind == "u" else values
    return NutsRun(trace["posterior"]["z"].values, stats)


def nutpie_chain(gradient: PointGradient, start: Array, settings: Settings, seed: int) -> NutsRun:
    """One chain of nutpie's NUTS, from a start of shape ``(size,)``."""
    from nutpie import sample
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
    return from_nutpie(sample(model, chains=1, cores=1, **nutpie_options(settings, seed)).wait())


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
    """One chain of PyMC's NUTS, from a start of shape ``(size,)``."""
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
    points = np.empty((settings.draws, size))
    records = []
    for i in range(-settings.tune, settings.draws):
        if i == 0:
            step.stop_tuning()
        with np.errstate(all="ignore"):
            point, [record] = step.step(point)
        settings.advance()
        if i >= 0:
            points[i] = point["z"]
            records.append(record)
    stats = {
        name: np.array([[record[pymc_name] for record in records]])
        for name, (_, pymc_name) in _STATS.items()
    }
    return NutsRun(points[None], stats)


CHAIN_FUNCTIONS = {"nutpie": nutpie_chain, "pymc": pymc_chain}
