"""The one door to matplotlib, which is optional."""

from typing import Any


def pyplot() -> Any:
    """``matplotlib.pyplot``, or an error that says how to get it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with `pip install matplotlib`, or install this "
            "package with its 'plot' extra."
        ) from error
    return plt


def axes_or_new(ax: Any, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    """The given axes, or those of a new figure."""
    return pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def plain(text: object) -> str:
    """A user's label, escaped so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")
