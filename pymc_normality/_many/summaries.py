"""From the draws of one data set to the numbers in its row."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_normality._core.containers import dataset
from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality._core.layout import Layout, Variable
from pymc_normality._many.job import Row
from pymc_normality._model.graphs.labels import dims_of
from pymc_normality._model.output.groups import SAMPLE

STATISTICS = ("mean", "sd", "lower", "upper")
INTERVAL = (0.025, 0.975)

# It is given the model, and the draws (draws, *shape) of some variables by name.
Summarize: TypeAlias = Callable[[Any, dict[str, Array]], Row]


def layout_of(model: Any, shapes: Mapping[str, tuple[int, ...]]) -> Layout:
    """Return the layout of variables with these shapes. A dim of a new length keeps its name."""
    variables = []
    for name, shape in shapes.items():
        dims = dims_of(model, model[name])
        coords = {
            dim: labels
            for dim, length in zip(dims, shape, strict=False)
            if (labels := model.coords.get(dim)) is not None and len(labels) == length
        }
        variables.append(Variable.from_model(name, shape, dims, coords))
    return Layout(tuple(variables))


def _layout(model: Any, draws: dict[str, Array]) -> Layout:
    return layout_of(model, {name: x.shape[1:] for name, x in draws.items()})


def default_summary(model: Any, draws: dict[str, Array]) -> Row:
    """Return each scalar's mean, standard deviation and central 95% interval."""
    labels = _layout(model, draws).labels
    flat = np.vstack([x.reshape(len(x), -1).T for x in draws.values()]).astype(float, order="C")
    count = flat.shape[1]
    with np.errstate(all="ignore"):
        mean = flat.mean(axis=1)
        sd = np.sqrt(np.square(flat - mean[:, None]).sum(axis=1) / (count - 1))
        # These ends hold a further draw with the stated probability, however few the draws.
        lower, upper = np.quantile(flat, INTERVAL, axis=1, method="weibull")
    names = [f"{label}_{statistic}" for label in labels for statistic in STATISTICS]
    return dict(zip(names, np.column_stack([mean, sd, lower, upper]).ravel().tolist(), strict=True))


def users_summary(
    summarize: Callable[[Any], Any], reserved: Collection[str], model: Any, draws: dict[str, Array]
) -> Row:
    """Return the numbers that the user's function makes of the draws, as one labelled chain."""
    found = summarize(
        dataset(_layout(model, draws), {name: x[None] for name, x in draws.items()}, SAMPLE)
    )
    if not isinstance(found, Mapping | pd.Series):
        raise InputError(
            "It must return a mapping of numbers, such as {'mean': ...}, and not a "
            f"{type(found).__name__}."
        )
    row = {}
    for name, value in found.items():
        array = np.asarray(value)
        if name in reserved:
            raise InputError(f"The table has a column {name!r} of its own. Choose another name.")
        if array.size != 1 or array.dtype.kind not in "biuf":
            what = f"has the shape {array.shape}" if array.size != 1 else f"is {value!r}"
            raise InputError(f"Its {name!r} {what}, but each value must be one number.")
        row[name] = float(array.item())
    return row
