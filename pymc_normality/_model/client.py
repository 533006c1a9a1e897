"""``Client``: the hooks through which a library that builds PyMC models adapts our results.

The base class changes nothing, and serves plain PyMC. ``clients/__init__.py`` lists the steps for
adding a library. Its subclass sets or overrides only what it needs:

=====================================================  ==========================================
If the library ...                                     then use
=====================================================  ==========================================
needs more groups or attributes beside the draws       ``finished``
returns only some of the model's variables             ``returned_names``
samples one variable, but reports another              ``reported_as``, and ``in_users_names``
reports a fixed linear map, as of a centred intercept  ``unshifted``, besides those two
gives the sampled and the reported variable one name   ``renamed``
is served by a copy of its PyMC model                  ``expression``
chooses how group effects are centred                  ``group_effects``
builds the model from a data frame                     ``table``
=====================================================  ==========================================

A *hidden* variable is a free variable that the library's users never see. Bambi, for example,
samples the hidden ``1|g_offset`` and reports ``1|g``, which is that times ``1|g_sigma``.
"""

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
    """The data frame that a model was built from, which lets ``groups=`` name a column.

    Attributes
    ----------
    frame : DataFrame
        A copy of the user's data, with all its rows.
    kept : boolean array of shape (rows,)
        True for the rows that the model observes, and False for those that the library dropped.
    """

    frame: pd.DataFrame
    kept: Array

    def observed(self, labels: Any) -> Any:
        """Return the label of each observed row, in the order of the observations.

        ``labels`` is the name of a column, or has a label for every row of the data frame, or has
        one for every kept row. A name that is not a column is returned as it is.
        """
        if isinstance(labels, str):
            labels = self.frame.get(labels, labels)
        if np.shape(labels) != self.kept.shape:
            return in_order_of_rows(labels, self.frame[self.kept])
        if isinstance(labels, list | tuple):
            labels = pd.Series(labels)
        labels = in_order_of_rows(labels, self.frame)
        return labels if self.kept.all() else np.asarray(labels)[self.kept]


@dataclass(frozen=True, eq=False)
class Client:
    """The library through which the user wrote the model. It keeps no reference to their object.

    The rest of the package finds it at ``posterior.graphs.client``. The ``model`` that a hook is
    given is the PyMC model in use. That may be a reparameterized copy, with other free variables
    than the library built.

    Attributes
    ----------
    reported_as : mapping of str to str
        From each hidden free variable to the Deterministic that the library reports instead, such
        as ``{"1|g_offset": "1|g"}``. Given the other variables, the Deterministic must be linear in
        the hidden one, element by element, so that ``initvals`` and draws can be converted back.
    renamed : mapping of str to str
        From each variable that our copy of the model has renamed to its name in the library's PyMC
        model, such as ``{"Intercept_centered": "Intercept"}``.
    group_effects : tuple of str
        The free variables behind effects whose centring is the library's choice, not the user's.
        ``check_draws`` tries the nested normal for these.
    table : Table or None
        The data frame behind the observations, if there is one.
    """

    reported_as: Mapping[str, str] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)
    group_effects: tuple[str, ...] = ()
    table: Table | None = None

    # The hooks, which a subclass may override.

    def variables(self, model: Any) -> list[str]:
        """Return the names of the user's continuous parameters, which are diagnosed by default."""
        continuous = [rv for rv in model.free_RVs if np.dtype(rv.dtype).kind == "f"]
        return [self.reported_as.get(rv.name, rv.name) for rv in continuous]

    def returned_names(self, model: Any) -> list[str]:
        """Return the names of the variables that the ``posterior`` group contains by default."""
        return [x.name for x in (*model.free_RVs, *model.deterministics)]

    def unshifted(self, name: str) -> str:
        """Return the name that is reported for a free variable, if that only undoes a shift.

        The reported variable must be a fixed linear function of the free ones, as the intercept is
        of the centred intercept and the slopes. Curvature, influence, profiles and means are then
        given for it. For any other free variable, return ``name``.
        """
        return name

    def in_users_names(self, sentence: str, approximation: Container[str] = ()) -> str:
        """Return a message with the user's names in place of those of hidden variables.

        ``approximation`` holds the names to leave alone, since the result lists those variables.
        """
        return sentence

    def expression(self, graph: Any, model: Any) -> Any:
        """Translate an expression in the library's PyMC variables into those of ``model``."""
        return graph

    def finished(self, idata: Any) -> Any:
        """Return a container of draws, with whatever else the library's ``fit`` would put in it.

        ``idata`` is an ``InferenceData`` under PyMC 5 and a ``DataTree`` under PyMC 6;
        ``groups_of`` and ``container`` in ``_core.containers`` serve both. If this raises, the user
        still gets the draws, with the error in their attribute ``incomplete``.
        """
        return idata

    # These follow from the attributes, and need no overriding.

    def hidden_name(self, name: str) -> str:
        """Return the hidden free variable that is reported under this name, or else the name."""
        for hidden, reported in self.reported_as.items():
            if reported == name:
                return hidden
        return name

    def with_library_names(self, layout: Layout) -> Layout:
        """Return a layout of value variables under their names in the library's PyMC model."""
        variables = list(layout.variables)
        for i, variable in enumerate(variables):
            name = variable.name
            for ours, theirs in self.renamed.items():
                is_transformed = name.startswith(f"{ours}_") and name.endswith("__")
                if name == ours or is_transformed:
                    variables[i] = replace(variable, name=theirs + name.removeprefix(ours))
        return Layout(tuple(variables))
