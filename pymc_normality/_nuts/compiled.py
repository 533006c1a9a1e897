"""The transformed density as one function that nutpie compiles, for runs that repay compiling."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_normality._core.budget import uninterrupted
from pymc_normality._core.compat import BUILDING
from pymc_normality._core.progress import tick
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._model.posterior import Posterior
from pymc_normality._nuts.backends import flat_model, run_nutpie
from pymc_normality._nuts.metric import Metric
from pymc_normality._nuts.run import NutsRun, Settings
from pymc_normality._nuts.transformed_density import TransformedDensity
from pymc_normality._tape.function import slices

MAX_MATRIX_SIZE = 1500  # up to this size a sparse affine transform may be written out in full
CHECKED_DRAWS = 8  # the compiled density is checked at about so many draws of each chain


def can_compile(posterior: Posterior, transformed: TransformedDensity) -> bool:
    """Whether the transformed density can be compiled. One in float32 would stay in float32."""
    inputs = posterior.graphs.scale("unconstrained").inputs
    return (
        posterior.graphs.backend == "auto"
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


def compile_density(posterior: Posterior, transformed: TransformedDensity, metric: Metric) -> Any:
    """nutpie's model of the metric's white coordinates, or None if compiling fails.

    nutpie starts its chains within one of zero, and so in the bulk of the draws behind the metric.
    """
    from nutpie import compile_pymc_model

    tick(slow=True)
    with BUILDING, suppress(Exception):  # whatever Numba lacks, the tape can still run
        size = transformed.density.size
        model = flat_model(size, lambda y: log_density(posterior, transformed, metric.unwhiten(y)))
        with model:  # or the user's open model would say whether bounds are checked
            return compile_pymc_model(model, freeze_model=False)
    return None


def run_compiled(
    compiled: Any,
    transformed: TransformedDensity,
    metric: Metric,
    options: SampleOptions,
    settings: Settings,
    seed: int,
) -> NutsRun | None:
    """A run in z on the model that was compiled for this density and this metric.

    The result is None if nutpie fails, as when the chains find no start. It is also None if the
    compiled density differs from that of the tape, which has been checked against the model.
    """
    try:
        run = run_nutpie(compiled, options.chains, options.cores, settings, seed)
    except BaseException as error:  # a panic in Rust is no Exception
        if isinstance(error, RuntimeError) or type(error).__name__ == "PanicException":
            return None
        raise
    run = replace(run, points=metric.unwhiten(run.points))
    stride = max(run.points.shape[1] // CHECKED_DRAWS, 1)
    compiled_logp = run.stats["logp"][:, ::stride].ravel()
    z = run.points[:, ::stride].reshape(compiled_logp.size, -1)
    with uninterrupted():  # the draws are not to be lost to the clock now
        tape_logp = transformed.logp_and_gradient(z)[0]
    return run if np.allclose(compiled_logp, tape_logp, rtol=1e-8, atol=1e-4) else None
