"""The transformed density as one function that nutpie compiles, for runs that repay compiling."""

from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_normality._core.compat import BUILDING
from pymc_normality._core.progress import tick
from pymc_normality._model.posterior import Posterior
from pymc_normality._nuts.backends import NutsRun, Settings, flat_model, from_nutpie, nutpie_options
from pymc_normality._nuts.lockstep import POLL_SECONDS
from pymc_normality._nuts.transformed_density import TransformedDensity
from pymc_normality._tape.function import slices

MAX_MATRIX_SIZE = 1500  # up to this size a sparse affine transform may be written out in full
CHECKED_DRAWS = 8  # the compiled density is checked at about so many draws of each chain


def can_compile(posterior: Posterior, transformed: TransformedDensity) -> bool:
    """Whether compiling the transformed density is possible, and could help.

    A model that is not on the tape is compiled already, and one in float32 would stay in float32.
    """
    inputs = posterior.graphs.scale("unconstrained").inputs
    return (
        posterior.graphs.backend == "auto"
        and not posterior.recordings[posterior.density()][1].compiled
        and all(x.dtype == "float64" for x in inputs)
        and (transformed.affine.symbolic or transformed.density.size <= MAX_MATRIX_SIZE)
    )


def log_density(posterior: Posterior, transformed: TransformedDensity, z: Any) -> Any:
    """The graph of the log density of ``transformed.logp_and_gradient``, at a symbolic vector z."""
    affine = transformed.affine
    scaling = transformed.scaling
    graphs = posterior.graphs
    w, log_jacobian = scaling.forward(z, pt)[:2] if scaling else (z, 0.0)
    offsets = affine.offsets(w) if affine.symbolic else w @ affine.offsets(np.eye(affine.mean.size))
    point = affine.mean + offsets

    # Replace the model's variables by slices of that point, and its data by constants.
    example = posterior.example("unconstrained")
    inputs = zip(graphs.scale("unconstrained").inputs, slices(example), example, strict=True)
    replacements = {
        x: x.type.filter_variable(point[span].reshape(value.shape), allow_convert=True)
        for x, span, value in inputs
    }
    replacements |= {x: x.type.make_constant(value) for x, value in posterior.data.items()}
    logp = clone_replace(graphs.log_density(True, "unconstrained"), replacements) + log_jacobian
    if transformed.part:
        return logp + transformed.part.log_responsibility(point[None], pt)[0]
    return logp


def compile_density(posterior: Posterior, transformed: TransformedDensity) -> Any:
    """nutpie's compiled model, whose chains start within one of z = 0; None if compiling fails."""
    from nutpie import compile_pymc_model

    tick(slow=True)
    with BUILDING, suppress(Exception):  # whatever Numba lacks, the tape can still run
        size = transformed.density.size
        model = flat_model(size, lambda z: log_density(posterior, transformed, z))
        with model:  # or the user's open model would say whether bounds are checked
            return compile_pymc_model(model, freeze_model=False)
    return None


def _wait_for_trace(sampler: Any) -> Any:
    """The trace of nutpie's background sampler. The progress bar moves, and Ctrl-C cancels it."""
    try:
        while True:
            with suppress(TimeoutError):
                return sampler.wait(timeout=POLL_SECONDS)
            tick()
    except KeyboardInterrupt:
        sampler.cancel()
        raise


def run_compiled(
    compiled: Any, transformed: TransformedDensity, chains: int, settings: Settings, seed: int
) -> NutsRun | None:
    """A run in z on the compiled model.

    The result is None if nutpie fails, as when the chains find no start. It is also None if the
    compiled density differs from that of the tape, which has been checked against the model.
    """
    from nutpie import sample

    try:
        trace = _wait_for_trace(sample(compiled, chains=chains, **nutpie_options(settings, seed)))
    except BaseException as error:  # a panic in Rust is no Exception
        if isinstance(error, RuntimeError) or type(error).__name__ == "PanicException":
            return None
        raise
    run = from_nutpie(trace)
    stride = max(settings.draws // CHECKED_DRAWS, 1)
    compiled_logp = trace["sample_stats"]["logp"].values[:, ::stride].ravel()
    z = run.points[:, ::stride].reshape(compiled_logp.size, -1)
    tape_logp = transformed.logp_and_gradient(z)[0]
    return run if np.allclose(compiled_logp, tape_logp, rtol=1e-8, atol=1e-4) else None
