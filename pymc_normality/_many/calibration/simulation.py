"""Draw parameters and data from a model's own prior, in the shape of its observations."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_normality._core.compat import BUILDING
from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality._many.job import Source
from pymc_normality._model.graphs.copying import copy_model
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.graphs.refusals import quoted
from pymc_normality._model.graphs.tensors import as_tensor, is_discrete, lowered, typed_like
from pymc_normality._model.prior_points import evaluate_random
from pymc_normality._model.structure.priors import family, is_flat
from pymc_normality._tape.function import GraphFunction

MAX_REJECTIONS = 2000  # enough to put five alike values in order, all but once in ten million
MAX_COUNT = 1e13  # beyond which the log probability of a count is rounded by over 0.03
TRIALS = 10  # draws, of which one must succeed for a variable to count as one that can be drawn
ROUND_TRIP_TOLERANCE = 1e-4  # relative, for a value that is transformed and back


class _ConstraintError(NormalityError):
    """The draws of a variable are all outside the range of its transform."""


def _check_generative(model: Any) -> None:
    """Refuse a model whose density is not that of its random variables, or that has no data."""
    if model.potentials:
        raise NormalityError(
            f"The model cannot be simulated, since draws would ignore the Potential "
            f"{quoted(model.potentials)}. Write that as a distribution, such as pm.Truncated, "
            "pm.Censored or a pm.CustomDist with dist= or random=."
        )
    if flat := [rv for rv in model.free_RVs if is_flat(rv, model)]:
        raise NormalityError(
            f"The model cannot be simulated, since there are no draws of the flat prior of "
            f"{quoted(flat)}. Give it a proper prior, over the values that you think possible."
        )
    if scaled := [rv for rv in model.observed_RVs if "minibatch" in family(rv)]:
        raise NormalityError(
            f"The model cannot be simulated, since total_size= makes {quoted(scaled)} count for "
            "more data than are drawn. Leave it out."
        )
    if not model.observed_RVs:
        raise NormalityError(
            "The model has no observed variable to simulate. Give its likelihood observed= values "
            "of the right shape, such as zeros."
        )


def _with_replaceable_observations(source: Source) -> tuple[Any, list[str]]:
    """Return a copy of the model whose observations are in new containers, and their names.

    Whatever else the old observations served as, such as a lagged predictor, stays as it was.
    """
    model = copy_model(source.graphs.model, data=source.data)
    values = [as_tensor(model.rvs_to_values[rv]) for rv in model.observed_RVs]
    arrays = GraphFunction([], lowered(values), "auto").bind([], {})(np.zeros((1, 0)))
    names = []
    for rv, (array,) in zip(model.observed_RVs, arrays, strict=True):
        name = f"{rv.name} (simulated)"
        container = pytensor.shared(np.array(array, rv.dtype), name, shape=np.shape(array))
        value = typed_like(rv, container)
        model.values_to_rvs.pop(model.rvs_to_values[rv], None)
        model.values_to_rvs[value] = rv
        model.rvs_to_values[rv] = rv.tag.observations = value
        model.data_vars.append(container)
        model.add_named_variable(container)
        names.append(name)
    return model, names


def _meets_constraint(rv: Any, transform: Any) -> Any:
    """Return a graph of whether a draw is in its transform's range, such as being in order."""
    inputs = rv.owner.inputs
    back = as_tensor(transform.backward(transform.forward(rv, *inputs), *inputs))
    value = as_tensor(rv)
    return pt.all(pt.abs(back - value) <= ROUND_TRIP_TOLERANCE * (1 + pt.abs(value)))


class Simulator:
    """Draws of some variables, and of data given those.

    Parameters
    ----------
    source : Source
        The user's model.
    names : sequence of str
        The variables whose true values are wanted.

    Attributes
    ----------
    source : Source
        A copy of the model, which takes the simulated data as a data set.
    shapes : dict
        That of each of those variables.

    Raises
    ------
    NormalityError
        If the model cannot be simulated.
    """

    def __init__(self, source: Source, names: Sequence[str]) -> None:
        _check_generative(source.graphs.model)
        with BUILDING:
            model, self._containers = _with_replaceable_observations(source)
            self.source = Source(
                ModelGraphs(model, "auto", source.graphs.client), {}, source.entropy
            )
            self._model = model
            self._names = list(names)
            self._constrained = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv]]
            tests = [_meets_constraint(rv, model.rvs_to_transforms[rv]) for rv in self._constrained]
            outputs = [*(model[name] for name in names), *model.observed_RVs, *tests]
            self._function = GraphFunction([], lowered(outputs), "auto")
        self.shapes = dict(zip(names, map(np.shape, self._trial_draw()), strict=False))

    def _trial_draw(self) -> list[Array]:
        """Return one joint draw, or raise an error that names a variable that cannot be drawn."""
        rng = np.random.default_rng(0)

        def attempt(draw: Callable[[], list[Array]]) -> list[Array] | NormalityError:
            for _ in range(TRIALS):
                try:
                    return draw()
                except _ConstraintError:
                    raise
                except NormalityError as error:
                    last = error
            return last

        joint = attempt(partial(self._meeting_constraints, rng))
        if not isinstance(joint, NormalityError):
            return joint
        for rv in self._model.basic_RVs:
            with BUILDING:
                function = GraphFunction([], lowered([rv]), "auto")
            cause = attempt(partial(evaluate_random, function, {}, rng))
            if isinstance(cause, NormalityError):
                raise NormalityError(
                    f"The model cannot be simulated, since '{rv.name}' cannot be drawn "
                    f"({cause.__cause__ or cause}). A pm.CustomDist needs dist= or random=, and a "
                    "prior must not be so wide that draws overflow."
                ) from cause
        raise joint

    def _meeting_constraints(self, rng: np.random.Generator) -> list[Array]:
        """Return a joint draw that meets all constraints, as ``model.logp()`` has only those."""
        count = len(self._names) + len(self._containers)
        rejections = np.zeros(len(self._constrained))
        for _ in range(MAX_REJECTIONS):
            values = evaluate_random(self._function, {}, rng)
            if all(values[count:]):
                return values[:count]
            rejections += np.logical_not(values[count:])
        raise _ConstraintError(
            f"The model cannot be simulated, since none of {MAX_REJECTIONS:,} draws of "
            f"'{self._constrained[rejections.argmax()].name}' met the constraint of its transform. "
            "Give it a prior that has the constraint itself, such as a sum of positive steps for "
            "an ordering."
        )

    def draw(self, position: int) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the true values and the data set of one simulation, each by name."""
        # The last entry keeps this stream apart from that of the fit.
        values = self._meeting_constraints(
            np.random.default_rng([self.source.entropy, position, 1])
        )
        truth = values[: len(self._names)]
        data = values[len(self._names) :]
        for rv, x in zip(self._model.observed_RVs, data, strict=True):
            if is_discrete(rv) and (np.abs(x) > MAX_COUNT).any():
                raise NormalityError(
                    f"'{rv.name}' has a count of {np.abs(x).max():.1g}, which is too large for "
                    "floating point. The priors may be wider than you mean."
                )
        return dict(zip(self._names, truth, strict=True)), dict(
            zip(self._containers, data, strict=True)
        )
