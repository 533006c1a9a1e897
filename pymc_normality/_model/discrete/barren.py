"""Discrete variables on which nothing observed depends, such as the gaps in a count outcome.

Their priors sum to one, so they drop out of the posterior of the rest, as the *barren* nodes of a
Bayesian network do (Shachter 1986). They are drawn from those priors afterwards.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable

from pymc_normality._core.density import Array
from pymc_normality._model.discrete.limits import cannot_sum
from pymc_normality._model.discrete.sources import sources_of
from pymc_normality._model.discrete.traced import Traced
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.graphs.tensors import is_discrete
from pymc_normality._model.posterior import Posterior
from pymc_normality._model.structure.priors import family


def barren_variables(graphs: ModelGraphs) -> list[Any]:
    """Return the barren variables that NumPy can draw, in the model's order.

    Any other is summed out like the rest.
    """
    model = graphs.model
    inputs = dict(zip(graphs.free, graphs.scale("unconstrained").inputs, strict=True))
    terms = zip(model.basic_RVs + model.potentials, graphs.plain.log_terms(), strict=True)
    sources = {owner: sources_of([term]) for owner, term in terms}
    barren = []
    for rv in reversed(graphs.free):
        can_draw = is_discrete(rv) and isinstance(rv.owner.op, RandomVariable) and family(rv)
        if can_draw and not any(inputs[rv] in x for owner, x in sources.items() if owner is not rv):
            barren.append(rv)
            del sources[rv]
    return barren[::-1]


def summed_prior(term: Any, barren_inputs: Sequence[Any], traced: Traced) -> Any:
    """Return the log of the sum of a barren variable's term: zero if its parameters are valid."""
    zeros = pt.constant(np.zeros(traced.value(term).shape))
    for node in toposort([term]):
        if isinstance(node.op, CheckParameterValue):
            conditions = node.inputs[1:]
            if sources_of(conditions).isdisjoint(barren_inputs):
                zeros = node.op(zeros, *conditions)
    return zeros


def draw_barren(
    joint: Posterior, variables: Sequence[Any], points: Array, rng: np.random.Generator
) -> None:
    """Draw barren variables given all the others, in place in points (draws, size) of the joint."""
    for rv in variables:
        op = rv.owner.op
        place = joint.named_layout.slices[rv.name]
        shape = joint.example("unconstrained")[joint.graphs.free.index(rv)].shape
        batch_shape = shape[: len(shape) - op.ndim_supp]

        def parameters(graphs: ModelGraphs, rv: Any = rv) -> Any:
            def as_written() -> list[Any]:
                return graphs.scale("unconstrained").express(rv.owner.op.dist_params(rv.owner))

            return graphs.quantity(("parameters", rv), as_written, "unconstrained")

        values = joint.bind_verified(parameters)(points)
        args = []
        for x, value, core in zip(op.dist_params(rv.owner), values, op.ndims_params, strict=True):
            new_axes = tuple(range(1, 2 + len(batch_shape) + core - value.ndim))
            args.append(np.expand_dims(value, new_axes).astype(x.dtype))
        try:
            drawn = op.rng_fn(rng, *args, (len(points), *batch_shape))
        except ValueError as error:
            raise cannot_sum([rv], f"its parameters are invalid at some draws ({error})") from error
        points[:, place] = drawn.reshape(len(points), -1)
