"""Lists, percentages and paragraphs, as every printout writes them."""

import textwrap
from collections.abc import Iterable, Sequence

NAMES_SHOWN = 4
WIDTH = 100


def listed(names: Sequence[str], shown: int = NAMES_SHOWN) -> str:
    """Join distinct names as "a, b and c", or as "a, b, c and 7 more" if they exceed ``shown``."""
    names = list(dict.fromkeys(names))
    if len(names) > shown:
        return f"{', '.join(names[: shown - 1])} and {len(names) - shown + 1:,} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def percent(probability: float) -> str:
    """Return a probability in whole per cent, with a decimal near the ends, where it matters."""
    decimals = 0 if 0.1 <= probability <= 0.9 else 1
    return f"{100 * probability:.{decimals}f}%"


def wrapped(text: str, first: str = "", rest: str = "  ") -> str:
    """Wrap a paragraph to ``WIDTH``, with these prefixes on its first line and on the rest."""
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def name_list(var_names: str | Sequence[str], argument: str = "var_names") -> list[str]:
    """Return one name or several as a list. ``argument`` is what an error calls them."""
    several = isinstance(var_names, Iterable) and not isinstance(var_names, str)
    names = list(var_names) if several else [var_names]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be a name or a list of names, as strings.")
    return list(map(str, names))
