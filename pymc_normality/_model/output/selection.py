"""Which variables ``var_names`` selects."""

from collections.abc import Sequence
from typing import Any

from pymc_normality._core.errors import InputError
from pymc_normality._core.text import name_list
from pymc_normality._model.discrete.sources import discrete_sources
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.graphs.refusals import MAX_PARAMETERS, quoted
from pymc_normality._model.posterior import Posterior

MAX_SCALARS = 2 * MAX_PARAMETERS  # as for effects and a Deterministic of each


def selected_names(graphs: ModelGraphs, var_names: str | Sequence[str] | None) -> list[str]:
    """Return the names of the free variables and Deterministics that ``var_names`` selects.

    The default is the user's parameters. As in ArviZ, ``"~name"`` leaves one out.
    """
    model = graphs.model
    default = graphs.client.variables(model)
    if var_names is None:
        return default
    given = name_list(var_names)
    known = [x.name for x in (*model.free_RVs, *model.deterministics)]
    dropped = [name[1:] for name in given if name.startswith("~") and name not in known]
    chosen = [name for name in given if name in known or not name.startswith("~")]
    for name in chosen + dropped:
        if name not in known:
            raise ValueError(
                f"var_names has {name!r}, which is no free variable or Deterministic of the "
                f"model. Choose from {known}."
            )
    names = [name for name in dict.fromkeys(chosen or default) if name not in dropped]
    for name in names:
        _check_continuous(model, name)
    if not (given and names):
        raise ValueError(f"var_names selects nothing. Choose from {known}.")
    return names


def _check_continuous(model: Any, name: str) -> None:
    """Refuse a discrete free variable, or a Deterministic of one, since no normal describes it."""
    if discrete := discrete_sources(model, name):
        what = (
            "is discrete"
            if model[name] in discrete
            else f"depends on the discrete {quoted(discrete)}"
        )
        raise InputError(
            f"var_names has {name!r}, which {what}, so it has no normal approximation to judge. "
            "Leave it out. The draws of pmn.sample and report.sample hold it."
        )


def variable_names(posterior: Posterior, var_names: str | Sequence[str] | None) -> list[str]:
    """Return the ``selected_names``, provided that they have a workable number of scalars."""
    names = selected_names(posterior.graphs, var_names)
    layout, _ = posterior.variables(names)
    size = layout.size
    if not 0 < size <= MAX_SCALARS:
        raise ValueError(
            f"var_names selects {size:,} scalars, in {names}; select 1 to {MAX_SCALARS:,}."
        )
    return names
