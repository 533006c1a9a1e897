"""Turn the ``var_names`` of a plot into positions of scalars."""

from collections.abc import Sequence

import numpy as np

from pymc_normality._core.arguments import Names
from pymc_normality._core.layout import Layout
from pymc_normality._core.text import name_list
from pymc_normality._verdict.results import Results, worst_first


def named_positions(var_names: str | Sequence[str], *layouts: Layout) -> list[int]:
    """Return the positions of the named variables or scalars, each once and in the order given.

    The layouts give different names to the same positions, such as ``sigma`` and ``sigma_log__``.
    ``"~name"`` leaves one out: from the other names, or from everything if there are no others.
    """
    included: list[int] = []
    excluded: set[int] = set()
    for name in name_list(var_names):
        knowing = [layout for layout in layouts if name in layout.slices or name in layout.labels]
        if knowing:
            included += knowing[0].select(name)
        elif name.startswith("~"):
            excluded.update(named_positions(name[1:], *layouts))
        else:
            included += layouts[0].select(name)  # whose error says what the names are
    if excluded and not included:
        included = list(range(layouts[0].size))
    positions = [i for i in dict.fromkeys(included) if i not in excluded]
    if not positions:
        raise ValueError(f"var_names selects nothing. Choose from {list(layouts[0].slices)}.")
    return positions


def rows_to_plot(results: Results, var_names: Names, default: int, most: int) -> list[int]:
    """Return the rows of the summary to plot.

    With no names they are the ``default`` worst. Otherwise they are the named ones in their order,
    or the ``most`` worst of those if there are more.
    """
    ranked = worst_first(results)
    if var_names is None:
        return ranked[:default]
    named = named_positions(var_names, results._layout)
    if len(named) <= most:
        return named
    return np.array(ranked)[np.isin(ranked, named)][:most].tolist()
