"""What NUTS costs, on the tape and compiled, in array elements at about a nanosecond each.

The constants were measured on the models of ``benchmarks/race/``.
"""

import numpy as np

from pymc_normality._model.posterior import Posterior
from pymc_normality._nuts.batched import LEAF_WORK
from pymc_normality._nuts.transformed_density import SCALING_OVERHEAD, TransformedDensity

COMPILE_WORK = 5e9  # to compile any model
COMPILE_SCALING_WORK = 3e9  # to compile a conditional scaling with it
COMPILE_WORK_PER_OVERHEAD = 22_000  # for each unit of the overhead of the tape of its density
MAX_GRAPH_WORK = 2e10  # the most that this adds, since PyTensor fuses the nodes of a long graph
COMPILED_SPEEDUP = 2  # of a gradient's arithmetic, from fused loops
COMPILED_STEP_WORK = 3000  # nutpie's part of a leapfrog step
COMPILED_COORDINATE_WORK = 10  # the same for each coordinate
PYTHON_STEP_WORK = 40_000  # the same where a library's sampler calls a Python function

# A default run of nutpie has four chains of 1,400 transitions. On models as people write them, each
# takes about so many steps times the fourth root of the number of parameters.
NUTPIE_TRANSITIONS = 5600
NUTPIE_STEPS = 10

# Batched chains each take about so many transitions to warm up, and then make at least as many.
WARM_UP_TRANSITIONS = 60
MAX_BATCH = 64
MIN_BATCH = 4


def compile_work(posterior: Posterior, transformed: TransformedDensity | None = None) -> float:
    """The work of compiling the model for nutpie, as it is written or with its coordinates."""
    for_graph = min(COMPILE_WORK_PER_OVERHEAD * posterior.density().overhead, MAX_GRAPH_WORK)
    for_scaling = COMPILE_SCALING_WORK if transformed and transformed.scaling else 0.0
    return COMPILE_WORK + for_graph + for_scaling


def first_run_work(posterior: Posterior) -> float:
    """The work of a first run of nutpie on the model as it is written, compiling included.

    It is what the user would spend without us, so it is the measure of what we may waste.
    """
    density = posterior.density()
    steps = NUTPIE_TRANSITIONS * NUTPIE_STEPS * density.size**0.25
    return compile_work(posterior) + steps * density.cost


def gradient_work(posterior: Posterior, transformed: TransformedDensity) -> tuple[float, float]:
    """The overhead of one batch of gradients on the tape, and the work of each point in it."""
    tape = posterior.recordings[posterior.density()][1]
    scaling_overhead = SCALING_OVERHEAD if transformed.scaling else 0
    return tape.overhead + scaling_overhead, tape.cost + transformed.work


def compiled_step_work(posterior: Posterior, transformed: TransformedDensity) -> float:
    """The work of one leapfrog step of one chain of nutpie, on the compiled density."""
    size = transformed.density.size
    # A sparse affine transform is compiled as a product with a full matrix.
    product = 0.0 if transformed.affine.symbolic else size**2 / 4
    arithmetic = gradient_work(posterior, transformed)[1] + product
    return COMPILED_STEP_WORK + arithmetic / COMPILED_SPEEDUP + COMPILED_COORDINATE_WORK * size


def batch_size(posterior: Posterior, draws: int, chains: int) -> int:
    """How many chains to run in one batch, for ``draws`` in each of the user's ``chains``.

    It is a multiple of ``chains``. More of them share the overhead of a step, but each must be
    warmed up, and the least sum of the two is taken.
    """
    tape = posterior.recordings[posterior.density()][1]
    per_batch, per_coordinate = LEAF_WORK
    per_chain = tape.cost + per_coordinate * posterior.initial_point.size
    rounds = draws * chains / WARM_UP_TRANSITIONS
    best = np.sqrt(rounds * (tape.overhead + per_batch) / per_chain)
    count = max(min(best, rounds, MAX_BATCH), MIN_BATCH)
    return chains * max(int(count / chains), -(-MIN_BATCH // chains))
