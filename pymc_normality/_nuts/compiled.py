"""The density in new coordinates as one compiled function, for runs that repay compiling."""

from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_normality._core.compat import BUILDING
from pymc_normality._core.progress import tick
from pymc_normality._model.posterior import Posterior
from pymc_normality._nuts.backends import NutsRun, Settings, flat_model, from_nutpie, nutpie_options
from pymc_normality._nuts.lockstep import POLL
from pymc_normality._nuts.transformed_density import TransformedDensity
from pymc_normality._tape.function import slices

MAX_MATRIX = 1500  # parameters, up to which a sparse frame may be written out in full


def can_compile(posterior: Posterior, coordinates: TransformedDensity) -> bool:
    """A model that is off the tape is compiled already, and one in float32 would stay so."""
    inputs = posterior.graphs.scale("unconstrained").inputs
    return (
        posterior.graphs.backend == "auto"
        and not posterior.recordings[posterior.density()][1].compiled
        and all(x.dtype == "float64" for x in inputs)
        and (coordinates.frame.symbolic or coordinates.density.size <= MAX_MATRIX)
    )


def log_density(posterior: Posterior, coordinates: TransformedDensity, z: Any) -> Any:
    """The graph of ``coordinates.logp_and_gradient``'s value at the vector z."""
    frame, scaling, graphs = coordinates.frame, coordinates.scaling, posterior.graphs
    w, log_jacobian = scaling.forward(z, pt)[:2] if scaling else (z, 0.0)
    offsets = frame.offsets(w) if frame.symbolic else w @ frame.offsets(np.eye(frame.mean.size))
    point, example = frame.mean + offsets, posterior.example("unconstrained")
    inputs = zip(graphs.scale("unconstrained").inputs, slices(example), example, strict=True)
    values = {
        x: x.type.filter_variable(point[place].reshape(value.shape), allow_convert=True)
        for x, place, value in inputs
    }
    values |= {x: x.type.make_constant(value) for x, value in posterior.data.items()}
    logp = clone_replace(graphs.log_density(True, "unconstrained"), values) + log_jacobian
    part = coordinates.part
    return logp + part.log_responsibility(point[None], pt)[0] if part else logp


def compile_density(posterior: Posterior, coordinates: TransformedDensity) -> Any:
    """nutpie's compiled model, whose chains start within one of z = 0; None if that fails."""
    from nutpie import compile_pymc_model

    tick(slow=True)
    with BUILDING, suppress(Exception):  # whatever Numba lacks, the tape can still run
        size = coordinates.density.size
        model = flat_model(size, lambda z: log_density(posterior, coordinates, z))
        with model:  # or the user's open model would say whether bounds are checked
            return compile_pymc_model(model, freeze_model=False)
    return None


def _waited(sampler: Any) -> Any:
    try:
        while True:
            with suppress(TimeoutError):
                return sampler.wait(timeout=POLL)
            tick()
    except KeyboardInterrupt:
        sampler.cancel()
        raise


def run_compiled(
    compiled: Any, coordinates: TransformedDensity, chains: int, settings: Settings, seed: int
) -> NutsRun | None:
    """None if the chains find no start, or the density is not the tape's, which was checked."""
    from nutpie import sample

    try:
        trace = _waited(sample(compiled, chains=chains, **nutpie_options(settings, seed)))
    except BaseException as error:  # a panic in Rust is no Exception
        if isinstance(error, RuntimeError) or type(error).__name__ == "PanicException":
            return None
        raise
    run, some = from_nutpie(trace), slice(None, None, max(settings.draws // 8, 1))
    theirs = trace["sample_stats"]["logp"].values[:, some].ravel()
    ours = coordinates.logp_and_gradient(run.points[:, some].reshape(theirs.size, -1))[0]
    return run if np.allclose(theirs, ours, rtol=1e-8, atol=1e-4) else None
