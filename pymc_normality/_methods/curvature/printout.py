"""The tables and sentences that describe a curvature.

A *table* here is a DataFrame with a row for each single parameter, and the columns
``parameter_effects``, ``intrinsic``, ``total`` and ``guide``.
"""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_normality._core.density import Array
from pymc_normality._core.ranking import ranked
from pymc_normality._core.text import WIDTH, listed

# A curvature up to this share of the guide is small. With one parameter the standardised third
# derivative is three times the curvature, so Kass and Slate's cut-off of 0.36 is a curvature of
# 0.12: a quarter of the guide.
SMALL = 0.25
ROWS_SHOWN = 8


def grade(curvature: float, guide: float) -> str:
    """The word for a curvature against its guide: small, moderate or large."""
    if curvature > guide:
        return "large"
    return "moderate" if curvature > SMALL * guide else "small"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "2 parameters"."""
    return f"{count:,} {noun}s" if count > 1 else f"{count:,} {noun}"


def most_curved(totals: Any, guide: float) -> Array:
    """The positions of some curvatures, largest first.

    The guide is added to set the scale of a tie, since a linear model's totals are all rounding
    error.
    """
    return ranked(np.asarray(totals) + guide)


def table_lines(
    whole_model: Sequence[tuple[str, float, float]], guide: float, table: pd.DataFrame
) -> list[str]:
    """The figures for the whole model, and then those for the most curved single parameters.

    Each row of ``whole_model`` has the name of a kind of curvature, its maximum and its RMS.
    """
    shown = table
    title = "Single parameters"
    if len(table) > ROWS_SHOWN:
        shown = table.iloc[most_curved(table["total"], guide)[:ROWS_SHOWN]]
        title = f"The {ROWS_SHOWN} most curved"
    heading = f"{title} (guide {table['guide'].iloc[0]:.3f})"
    width = max(len(heading), *(len(label) + 2 for label in shown.index))

    lines = [f"{f'Whole model (guide {guide:.3f})':<{width}} {'maximum':>10} {'RMS':>10}"]
    for name, maximum, rms in whole_model:
        lines.append(f"{'  ' + name:<{width}} {maximum:10.3f} {rms:10.3f}  {grade(maximum, guide)}")
    lines += ["", f"{heading:<{width}} {'effects':>10} {'intrinsic':>10} {'total':>10}"]
    for label, (effects, intrinsic, total, single_guide) in shown.iterrows():
        figures = f"{effects:10.3f} {intrinsic:10.3f} {total:10.3f}"
        lines.append(f"{f'  {label}':<{width}} {figures}  {grade(total, single_guide)}")
    return lines


def _parameter_effects_text(is_large: bool, guide: float, table: pd.DataFrame) -> str:
    """What to say of parameter effects that are not small, naming the parameters most affected."""
    worst = table["total"][table["total"] > SMALL * table["guide"]]
    worst = worst[worst > worst.max() / 2]
    worst = worst.iloc[most_curved(worst, guide)]
    where = f", felt most in {listed(list(worst.index))}" if len(worst) else ""
    text = (
        f"The parameterization {'is' if is_large else 'may be'} a source of "
        f"non-normality{where}. A change of variables can reduce that part: try "
        "pmn.reparameterize."
    )
    if not len(worst):
        text += " It affects joint regions more than single intervals."
    return text


def interpretation(
    max_parameter_effects: float, max_intrinsic: float, guide: float, table: pd.DataFrame
) -> list[str]:
    """The paragraphs that say what the two curvatures mean, and what to do about them."""
    effects = grade(max_parameter_effects, guide)
    intrinsic = grade(max_intrinsic, guide)
    if effects == intrinsic == "small":
        return [
            "Neither the parameterization nor the model bends much near the estimate. "
            "Curvature does not see priors, tails or other modes: pmn.diagnose does."
        ]
    texts = []
    if effects != "small":
        texts.append(_parameter_effects_text(effects == "large", guide, table))
    if intrinsic == "small":
        texts.append("The model itself is nearly flat.")
    else:
        texts.append(
            f"The model itself is {'strongly' if intrinsic == 'large' else 'somewhat'} curved, and "
            "no change of variables removes that part. It shrinks with more data; until then, "
            "let pmn.diagnose say whether you need MCMC."
        )
    return texts


def paragraphs(texts: Sequence[str]) -> list[str]:
    """Each text wrapped to the width of a printout."""
    return [textwrap.fill(text, WIDTH) for text in texts]
