"""What a library that wraps a PyMC model may ask for. Plain PyMC asks for nothing."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_normality._core.alignment import in_order_of_rows
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout


@dataclass(frozen=True, eq=False)
class Table:
    """The data frame that a model was made from, and a mask of the rows that it observes."""

    frame: pd.DataFrame
    kept: Array

    def observed(self, labels: Any) -> Any:
        """A column by its name, or a label for each row, without the rows that were dropped."""
        if isinstance(labels, str):
            labels = self.frame.get(labels, labels)
        if np.shape(labels) != self.kept.shape:
            return in_order_of_rows(labels, self.frame[self.kept])
        labels = pd.Series(labels) if isinstance(labels, list | tuple) else labels
        labels = in_order_of_rows(labels, self.frame)
        return labels if self.kept.all() else np.asarray(labels)[self.kept]


@dataclass(frozen=True, eq=False)
class Client:
    """The library through which the user wrote the model. It keeps no reference to their object.

    Attributes
    ----------
    reported_as : mapping
        For each free variable that the library hides, the Deterministic that it reports instead.
        Given the other variables, that must be linear in the hidden one, element by element.
    renamed : mapping
        For each variable that has another name in the library's own PyMC model, that name.
    group_effects : tuple of str
        The free variables behind effects whose centring is the library's choice, not the user's.
    table : Table or None
        A copy of the data frame behind the observations, if there is one.
    """

    reported_as: Mapping[str, str] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)
    group_effects: tuple[str, ...] = ()
    table: Table | None = None

    def variables(self, model: Any) -> list[str]:
        """The variables that the user thinks of as the parameters, which are judged by default."""
        return [self.reported_as.get(rv.name, rv.name) for rv in model.free_RVs]

    def drawn(self, model: Any) -> list[str]:
        """The variables that draws hold by default."""
        return [x.name for x in (*model.free_RVs, *model.deterministics)]

    def behind(self, name: str) -> str:
        """The hidden free variable that is reported under this name, or else the name itself."""
        return next((own for own, shown in self.reported_as.items() if shown == name), name)

    def as_built(self, layout: Layout) -> Layout:
        """A layout of value variables, under their names in the library's own PyMC model."""
        variables = list(layout.variables)
        for i, x in enumerate(variables):
            for ours, theirs in self.renamed.items():
                if x.name == ours or (x.name.startswith(f"{ours}_") and x.name.endswith("__")):
                    variables[i] = replace(x, name=theirs + x.name.removeprefix(ours))
        return Layout(tuple(variables))

    def unshifted(self, name: str) -> str:
        """What is reported for a free variable if that is a fixed linear map, or else the name."""
        return name

    def worded(self, sentence: str, approximation: Container[str] = ()) -> str:
        """A sentence in the user's names. Hidden variables that are ``approximation`` keep their own."""
        return sentence

    def expression(self, graph: Any, model: Any) -> Any:
        """An expression in the variables of the library's PyMC model, in those of ours."""
        return graph

    def finished(self, idata: Any) -> Any:
        """A container of draws, with whatever else the library's own fit would have put in it."""
        return idata
