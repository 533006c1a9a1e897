"""Hold the sum over the discrete variables to the user's own ``model.logp()``.

For continuous θ and any discrete z, p(θ, z) = p(θ) p(z | θ). The left side is the user's. On the
right, p(θ) is our sum, and p(z | θ) is a product of conditionals that each sum to one. So the two
agree at every z only if the sum is right (Chib 1995). They are compared at draws of z, and at all
joint states of a few scalars with the others held at a draw.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.factor_graph.factors import joint_states
from pymc_normality._core.factor_graph.messages import Messages
from pymc_normality._model.discrete.ranges import Range
from pymc_normality._model.discrete.summation import Summation

DRAWS = 8
MAX_STATES = 256  # at which the two sides are compared
MAX_VALUES = 2**20  # in all of those together
SCALAR_STATES = 16  # the most of any one scalar, which are spread over its range


def states_to_compare(
    summation: Summation, ranges: Mapping[Any, Range], at_point: Messages, rng: np.random.Generator
) -> Array:
    """Return joint states of shape (states, scalars), of which the first are draws.

    A state of -1, or one past the last, is a value just outside a range that is not cut. It must
    have no density. ``at_point`` has the messages at one point, and ``ranges`` go by input.
    """
    counts = summation.scalars.counts
    budget = int(np.clip(MAX_VALUES // counts.size, DRAWS, MAX_STATES))
    draws = np.vstack([at_point.draw(rng) for _ in range(DRAWS)])

    # The scalars that are eliminated last lie between the others. Their neighbours come next.
    cliques = [step.cliques[rng.integers(len(step.cliques))] for step in summation.plan.steps]
    candidates = dict.fromkeys(np.concatenate([cliques[0], *cliques[::-1]]).tolist())
    few: dict[int, Array] = {}
    for scalar in candidates:
        states = np.unique(np.linspace(0, counts[scalar] - 1, SCALAR_STATES).astype(int))
        if few and states.size * np.prod([x.size for x in few.values()]) > budget:
            break
        few[scalar] = states
    combinations = joint_states(np.array([x.size for x in few.values()]))
    enumerated = np.tile(draws[0], (combinations.shape[1], 1))
    for (scalar, states), picks in zip(few.items(), combinations, strict=True):
        enumerated[:, scalar] = states[picks]

    outside = []
    for x, span in ranges.items():
        for scalar in summation.scalars.numbers[x].ravel()[:1]:
            for state, is_cut in ((-1, span.cut_below), (span.count, span.cut_above)):
                if not is_cut:
                    outside.append(np.where(np.arange(counts.size) == scalar, state, draws[0]))
    return np.vstack([draws, enumerated, *outside[:budget]])


def log_probabilities(summation: Summation, at_point: Messages, states: Array) -> Array:
    """Return the log probability (states,) of each of the ``states_to_compare``."""
    inside = ((states >= 0) & (states < summation.scalars.counts)).all(axis=1)
    logs = np.full(len(states), -np.inf)
    logs[inside] = at_point.log_probability(states[inside])
    return logs
