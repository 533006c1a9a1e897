"""nutpie's NUTS and PyMC's, on a density that Python computes or on a compiled one."""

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
from pymc_normality._nuts.lockstep import Single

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


@dataclass(frozen=True)
class Settings:
    """Of one run. ``advance`` is called after each transition."""

    tune: int
    draws: int
    target_accept: float
    depth: int = 10
    advance: Callable[[], None] = lambda: None


@dataclass(frozen=True, eq=False)
class NutsRun:
    """Points of shape (chains, draws, parameters), and statistics of shape (chains, draws)."""

    points: Array
    stats: dict[str, Array]

    @classmethod
    def joined(cls, runs: Sequence["NutsRun"], axis: int = 0) -> "NutsRun":
        stats = {k: np.concatenate([x.stats[k] for x in runs], axis) for k in runs[0].stats}
        return cls(np.concatenate([x.points for x in runs], axis), stats)

    def thinned(self, draws: int) -> "NutsRun":
        """So many evenly spaced draws. Each diverged if any did of those that it stands for."""
        at = np.arange(draws) * self.points.shape[1] // draws
        stats = {name: x[:, at] for name, x in self.stats.items()}
        stats["diverging"] = np.logical_or.reduceat(self.stats["diverging"], at, axis=1)
        return NutsRun(self.points[:, at], stats)

    @property
    def divergent(self) -> float:
        return float(self.stats["diverging"].mean())


def nutpie_options(settings: Settings, seed: int) -> dict[str, Any]:
    return {
        "tune": settings.tune,
        "draws": settings.draws,
        "target_accept": settings.target_accept,
        "maxdepth": settings.depth,
        "seed": seed,
        "save_warmup": False,
        "progress_bar": False,
        "blocking": False,  # or Ctrl-C would return the draws so far as if they were all
    }


def from_nutpie(trace: Any) -> NutsRun:
    stats = trace["sample_stats"]
    found = {name: stats[theirs].values for name, (theirs, _) in _STATS.items()}
    signed = {name: x.astype(int) if x.dtype.kind == "u" else x for name, x in found.items()}
    return NutsRun(trace["posterior"]["z"].values, signed)


def nutpie_chain(gradient: Single, start: Array, settings: Settings, seed: int) -> NutsRun:
    from nutpie import sample
    from nutpie.compiled_pyfunc import from_pyfunc

    def expand(z: Array) -> Mapping[str, Array]:
        settings.advance()
        return {"z": np.array(z)}

    def initial(seed: int) -> Array:  # nutpie asks again if a slope there is exactly zero
        return start + 1e-9 * np.random.default_rng(seed).standard_normal(start.size)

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


class _Opaque(Op):
    """A log density and its gradient, which Python computes."""

    def __init__(self, gradient: Single) -> None:
        self._gradient = gradient

    def make_node(self, z: Any) -> Apply:
        return Apply(self, [z], [pt.dscalar(), z.type()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        logp, gradient = self._gradient(inputs[0])
        outputs[0][0], outputs[1][0] = np.asarray(logp), gradient.copy()

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1]]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback


def flat_model(size: int, logp: Callable[[Any], Any]) -> pm.Model:
    """A model of one vector z with this log density."""
    with pm.Model(model=None) as model:
        z = pm.Flat("z", shape=size, dtype="float64")
        pm.Potential("density", logp(model.rvs_to_values[z]))
    return model


def pymc_chain(gradient: Single, start: Array, settings: Settings, seed: int) -> NutsRun:
    size, point, rng = start.size, {"z": start}, np.random.default_rng(seed)
    with BUILDING:
        step = pm.NUTS(
            model=flat_model(size, lambda z: _Opaque(gradient)(z)[0]),
            potential=QuadPotentialDiagAdapt(
                size, np.zeros(size), np.ones(size), 50, dtype="float64", rng=rng.spawn(1)[0]
            ),
            target_accept=settings.target_accept,
            max_treedepth=settings.depth,
            step_scale=1.0,
            initial_point=point,
            dtype="float64",
            rng=rng,
            compile_kwargs={"mode": "FAST_COMPILE"},
        )
    points, records = np.empty((settings.draws, size)), []
    for i in range(-settings.tune, settings.draws):
        if i == 0:
            step.stop_tuning()
        with np.errstate(all="ignore"):
            point, [record] = step.step(point)
        settings.advance()
        if i >= 0:
            points[i] = point["z"]
            records.append(record)
    stats = {name: np.array([[x[theirs] for x in records]]) for name, (_, theirs) in _STATS.items()}
    return NutsRun(points[None], stats)


CHAINS = {"nutpie": nutpie_chain, "pymc": pymc_chain}
