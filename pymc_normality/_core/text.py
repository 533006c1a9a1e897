"""Lists, percentages and paragraphs, as every printout writes them."""

import textwrap
from collections.abc import Iterable, Sequence

NAMES_SHOWN = 4
WIDTH = 100


def listed(names: Sequence[str], shown: int = NAMES_SHOWN) -> str:
    """``a, b and c``, cut short if there are many."""
    names = list(dict.fromkeys(names))
    if len(names) > shown:
        return f"{', '.join(names[: shown - 1])} and {len(names) - shown + 1:,} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def percent(probability: float) -> str:
    """Whole per cent, with a decimal near the ends, where a tenth matters."""
    return f"{100 * probability:.{0 if 0.1 <= probability <= 0.9 else 1}f}%"


def wrapped(text: str, first: str = "", rest: str = "  ") -> str:
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def name_list(var_names: str | Sequence[str], argument: str = "var_names") -> list[str]:
    """One name or several, as a list."""
    several = isinstance(var_names, Iterable) and not isinstance(var_names, str)
    names = list(var_names) if several else [var_names]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be a name or a list of names, as strings.")
    return list(map(str, names))
