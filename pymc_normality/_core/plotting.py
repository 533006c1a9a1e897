"""The import of matplotlib, which is optional, and two helpers that all plots share."""

from typing import Any


def pyplot() -> Any:
    """Return ``matplotlib.pyplot``, or raise an error that says how to install it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with `pip install matplotlib`, or install this "
            "package with its 'plot' extra."
        ) from error
    return plt


def axes_or_new(ax: Any, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    """Return ``ax``, or if it is None the axes of a new figure of this size in inches."""
    if ax is None:
        _, ax = pyplot().subplots(figsize=size, layout="constrained")
    return ax


def plain(text: object) -> str:
    """Return a user's label, escaped so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")
