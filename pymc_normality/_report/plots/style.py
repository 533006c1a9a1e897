"""What the plots share: colours, labels, and the notice that stands in for an impossible plot."""

import textwrap
from typing import Any

from pymc_normality._core.plotting import axes_or_new, plain
from pymc_normality._verdict.rule import Verdict

# From Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
VERDICT_COLOURS = {
    Verdict.ADEQUATE: "#009E73",
    Verdict.BORDERLINE: "#E69F00",
    Verdict.INCONCLUSIVE: "#777777",
    Verdict.INADEQUATE: "#D55E00",
}
SERIES_COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
)  # for several curves
POSTERIOR_COLOUR = SERIES_COLOURS[0]
NORMAL_LINE = {
    "color": "#444444",
    "linestyle": "--",
    "linewidth": 1.4,
}  # the style of the normal's line

# Figures, in inches.
SQUARE_SIZE = (5.6, 4.9)
NOTICE_SIZE = (6.4, 2.2)


def _printable(text: object) -> str:
    """Return the text with a space for each character that cannot be printed, such as a newline."""
    return "".join(x if x.isprintable() else " " for x in str(text))


def label(text: object, width: int = 36) -> str:
    """Return a user's label on one line, cut in the middle if long, and never read as markup."""
    text = _printable(text).replace(" 00:00:00]", "]").replace(" 00:00:00,", ",")  # whole days
    if len(text) > width:
        half = width // 2
        text = f"{text[: half - 1]}…{text[-half:]}"
    return plain(text)


def notice(ax: Any, heading: str, text: str) -> Any:
    """Write on the axes why there is nothing to draw, and return them. None makes new ones."""
    ax = axes_or_new(ax, NOTICE_SIZE)
    ax.set_axis_off()
    ax.set_title(heading)
    text = plain(textwrap.fill(_printable(text), 72))
    ax.text(0.5, 0.5, text, ha="center", va="center", size="small", transform=ax.transAxes)
    return ax
