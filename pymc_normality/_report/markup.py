"""Pieces of HTML: tags, tables and numbers. Every text goes through ``tag``, which escapes it."""

from collections.abc import Sequence
from html import escape

import numpy as np

UNFOLDED_ROWS = 20  # of a table on the page; the rest open on a click
MISSING = "–"
_VOID_ELEMENTS = ("img", "meta")  # which have no closing tag


class Markup(str):
    """HTML that is escaped already."""


def tag(name: str, /, *children: object, **attributes: str) -> Markup:
    """Return an element. ``class_`` is its class, and children that are no ``Markup`` are text."""
    opening = name
    for key, value in attributes.items():
        opening += f' {key.rstrip("_")}="{escape(value)}"'
    if name in _VOID_ELEMENTS:
        return Markup(f"<{opening}>")
    inner = "".join(x if isinstance(x, Markup) else escape(str(x)) for x in children)
    return Markup(f"<{opening}>{inner}</{name}>")


def badge(verdict: str) -> Markup:
    """Return a verdict on a background of its colour."""
    return tag("span", verdict, class_=f"pmn-{verdict}")


def note(words: str) -> Markup:
    """Return a paragraph in small print, or nothing if there are no words."""
    return tag("p", words, class_="pmn-note") if words else Markup()


def bullets(sentences: Sequence[str]) -> Markup:
    """Return a bulleted list, or nothing if there are no sentences."""
    return tag("ul", *(tag("li", x) for x in sentences)) if sentences else Markup()


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> Markup:
    """Return a table whose rows are named by the first column, or by the one after a verdict."""
    name_column = 1 if header[0] == "verdict" else 0

    def cell(column: int, content: object, scope: str) -> Markup:
        attributes = {}
        if column == name_column:
            attributes["class_"] = "pmn-name"
        elif column < name_column:
            attributes["class_"] = "pmn-word"
        if scope == "col" or column == name_column:
            return tag("th", content, scope=scope, **attributes)
        return tag("td", content, **attributes)

    head = tag("tr", *(cell(i, x, "col") for i, x in enumerate(header)))
    body = (tag("tr", *(cell(i, x, "row") for i, x in enumerate(row))) for row in rows)
    element = tag("table", tag("thead", head), tag("tbody", *body))
    return tag("div", element, class_="pmn-scroll", tabindex="0")


def folded_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> Markup:
    """Return a table whose later rows open on a click. A long one must have the worst first."""
    if len(rows) <= UNFOLDED_ROWS:
        return table(header, rows)
    prompt = tag("summary", f"These are the worst. Show the other {len(rows) - UNFOLDED_ROWS:,}.")
    folded = tag("details", prompt, table(header, rows[UNFOLDED_ROWS:]))
    return tag("div", table(header, rows[:UNFOLDED_ROWS]), folded)


def format_number(value: float, spec: str) -> str:
    """Return the number in this format, or a dash for NaN."""
    return MISSING if np.isnan(value) else format(value, spec)


def format_estimate(value: float, mcse: float) -> str:
    """Return "value ± mcse", or the value alone unless both are finite."""
    text = format_number(value, ".3f")
    if np.isfinite(value + mcse):
        text += f" ± {mcse:.3f}"
    return text


def format_to_scale(value: float, scale: float) -> str:
    """Return a value to about a hundredth of ``scale``, such as its standard deviation."""
    if not (np.isfinite(value) and 0 < scale < np.inf):
        return format_number(value, ".4g")
    decimals = 2 - int(np.floor(np.log10(scale)))
    if 0 <= decimals <= 7:
        return f"{value:z.{decimals}f}"
    digits = int(np.clip(np.log10(abs(value) / scale + 1) + 3, 3, 15))
    return f"{value:.{digits}g}"


def format_interval(lower: float, upper: float, sd: float) -> str:
    """Return "lower to upper", to about a hundredth of the width, or of ``sd`` if that is NaN."""
    if np.isnan([lower, upper]).all():
        return MISSING
    width = upper - lower
    scale = sd if np.isnan(width) else width
    return f"{format_to_scale(lower, scale)} to {format_to_scale(upper, scale)}"
