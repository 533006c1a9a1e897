"""The contents of the web page, and of the view of a report in a notebook."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_normality._core.ranking import levels
from pymc_normality._methods.hodges.draws.results import DrawsCheck
from pymc_normality._report.markup import (
    UNFOLDED_ROWS,
    Markup,
    badge,
    bullets,
    folded_table,
    format_estimate,
    format_interval,
    format_number,
    format_to_scale,
    note,
    table,
    tag,
)
from pymc_normality._report.plots.style import VERDICT_COLOURS
from pymc_normality._verdict.printout import (
    advice_line,
    checks_line,
    meaning_of_verdict,
    which_normal,
)
from pymc_normality._verdict.results import Results, worst_first
from pymc_normality._verdict.rule import Verdict

# The most scalars in the table.
MAX_NOTEBOOK_ROWS = 10
MAX_PAGE_ROWS = 5000

# All under one class and without a colour of text, so that a notebook keeps its theme.
_STYLE = """
.pmn {line-height: 1.45; overflow-wrap: break-word}
.pmn .pmn-scroll {overflow-x: auto}
.pmn table {border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 0.9em;
  margin: 0.5em 0; table-layout: auto}
.pmn th, .pmn td {padding: 0.2em 0.5em; text-align: right; white-space: nowrap;
  border-bottom: 1px solid #8884}
.pmn .pmn-word, .pmn .pmn-name {text-align: left}
.pmn .pmn-name {white-space: normal; min-width: 9em; overflow-wrap: anywhere}
.pmn tbody th, .pmn .pmn-meaning {font-weight: normal}
.pmn .pmn-note, .pmn figcaption {font-size: 0.9em; opacity: 0.8}
""" + "".join(
    f".pmn .pmn-{verdict} {{background: {colour}33; border-left: 0.3em solid {colour}; "
    "padding: 0.05em 0.4em; border-radius: 0.2em}\n"
    for verdict, colour in VERDICT_COLOURS.items()
)
_PAGE_STYLE = """
body {font-family: system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 68rem;
  margin: 2rem auto; padding: 0 1rem}
h2 {margin-top: 1.8em; border-bottom: 1px solid #ccc}
h1 .pmn-meaning {font-size: 0.6em}
summary {cursor: pointer}
figure {margin: 1em 0; break-inside: avoid}
img {max-width: 100%}
.pmn-beside {display: flex; flex-wrap: wrap; gap: 0 2rem}
.pmn-beside > figure {flex: 1 1 22rem; max-width: 30rem}
.pmn-beside > * {min-width: 0}
/* A shadow at the edge shows that a table goes on; the white that scrolls with it ends that. */
.pmn .pmn-scroll {background: linear-gradient(to left, #fff 50%, #fff0) right / 3em 100% local
  no-repeat, linear-gradient(to left, #0004, #0000) right / 0.8em 100% no-repeat}
@media print {.pmn table {font-size: 0.65em} .pmn .pmn-scroll {overflow-x: visible}}
"""
_CAPTIONS = {
    "errors": "Each scalar's errors against the thresholds. Colours are verdicts.",
    "marginals": "The marginal posteriors of the worst scalars, with the normal's over them. "
    "An arrow gives the mass beyond an edge.",
    "rays": "The log density along the rays where it is least like the normal's parabola.",
    "contours": "Contours of the posterior against the normal's ellipses. Any other parameters "
    "are at their mean under the normal, given these two, so a marginal can be worse than "
    "this looks.",
    "coverage": "What the normal's regions really hold. Below the diagonal they hold too little.",
}
_GLOSSARY = (
    "cdf_error is the largest error in any probability P(scalar < x), and coverage_error the error "
    "in the probability of the central 95% interval; ± is a Monte Carlo standard error. Adequate "
    "means at most {:g} and {:g}, with one standard error to spare; inadequate means at least {:g} "
    "or {:g}. The 95% interval is the normal's; the true one is left out beyond the evidence."
)
_SUMMARY_HEADER = (
    "verdict",  # first, so that no screen is too narrow for it
    "scalar",
    "mode",
    "mean",
    "sd",
    "95% interval",
    "true interval",
    "4R*",
    "cdf_error",
    "coverage_error",
)


def notebook_view(results: Results) -> str:
    """Return the verdict and the worst scalars as HTML. It draws no plots, so it is instant."""
    parts = _opening(results, "h4")
    if results.laplace is not None or results.importance_draws:
        rows = _summary_rows(results, MAX_NOTEBOOK_ROWS, MAX_NOTEBOOK_ROWS)
        parts.append(table(_SUMMARY_HEADER, rows))
        parts.append(_omitted_rows_note(results, MAX_NOTEBOOK_ROWS))
    parts.append(note(checks_line(results)))
    return str(_styled_root("div", tag("style", Markup(_STYLE)), *parts))


def whole_page(
    results: Results, images: Mapping[str, str], plots_note: str, check: DrawsCheck | None
) -> str:
    """Return a whole HTML document, with no script and nothing to fetch.

    ``images`` has a data URI for each kind of plot, and ``plots_note`` says why any are missing.
    """
    tolerance = results.tolerance
    parts = _opening(results, "h1")
    if check is not None:  # whoever reads only the top must learn if the draws say otherwise
        parts.append(_agreement(check))
    parts += [
        tag("h2", "Scalars"),
        folded_table(_SUMMARY_HEADER, _summary_rows(results, UNFOLDED_ROWS, MAX_PAGE_ROWS)),
        _omitted_rows_note(results, MAX_PAGE_ROWS),
        note(_GLOSSARY.format(tolerance, tolerance / 2, 2 * tolerance, tolerance)),
        note(checks_line(results)),
        tag("h2", "Plots"),
        *_figures(images),
        note(plots_note),
    ]
    if check is not None:
        parts += _check_section(check)
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"Laplace approximation: {results.verdict}"),
        tag("style", Markup(_STYLE + _PAGE_STYLE)),
    )
    document = tag("html", head, _styled_root("body", *parts), lang="en")
    return f"<!DOCTYPE html>\n{document}\n"


def _styled_root(name: str, *children: object) -> Markup:
    """Return the element within which ``_STYLE`` applies."""
    # MathJax would otherwise typeset whatever lies between two dollar signs in users' labels.
    return tag(name, *children, class_="pmn tex2jax_ignore mathjax_ignore")


def _opening(results: Results, heading_tag: str) -> list[Markup]:
    """Return the verdict, which normal was judged, the reasons and the advice."""
    heading = ["Laplace approximation: ", badge(results.verdict)]
    if meaning := meaning_of_verdict(results):
        heading.append(tag("span", f". {meaning}", class_="pmn-meaning"))
    return [
        tag(heading_tag, *heading),
        note(f"Judged {which_normal(results)}; tolerance {results.tolerance:g}."),
        bullets(results.reasons),
        tag("p", tag("strong", advice_line(results))),
    ]


def _error_cells(row: Any) -> list[str]:
    """Return the two errors in a row of a summary, each with its standard error."""
    return [
        format_estimate(row.cdf_error, row.cdf_error_mcse),
        format_estimate(row.coverage_error, row.coverage_error_mcse),
    ]


def _summary_rows(results: Results, visible: int, most: int) -> list[list[object]]:
    """Return the cells under ``_SUMMARY_HEADER``.

    The scalars are in the model's order if all are ``visible``, and else the ``most`` worst.
    """
    summary = results.summary()
    if len(summary) > visible:
        summary = summary.iloc[worst_first(results)[:most]]
    return [
        [
            badge(row.verdict),
            row.Index,
            format_to_scale(row.mode, row.sd),
            format_to_scale(row.mean, row.sd),
            format_to_scale(row.sd, row.sd),
            format_interval(row.lower, row.upper, row.sd),
            format_interval(row.true_lower, row.true_upper, row.sd),
            format_number(round(row.four_r_star, 3), ".3g"),
            *_error_cells(row),
        ]
        for row in summary.itertuples()
    ]


def _omitted_rows_note(results: Results, most: int) -> Markup:
    """Return a note that the table has only the worst scalars, or nothing if it has all."""
    count = results._layout.size
    if count <= most:
        return Markup()
    return note(f"The worst {most:,} of {count:,}; summary() has them all.")


def _figures(images: Mapping[str, str]) -> list[Markup]:
    """Return the plots with their captions: the wide ones first, and the rest side by side."""
    figures = {
        kind: tag(
            "figure",
            tag("img", src=source, alt=f"Plot of the {kind}"),
            tag("figcaption", _CAPTIONS[kind]),
        )
        for kind, source in images.items()
    }
    wide = [figures.pop(kind) for kind in ("errors", "marginals") if kind in figures]
    return [*wide, tag("div", *figures.values(), class_="pmn-beside")]


def _check_section(check: DrawsCheck) -> list[Markup]:
    """Return the section on the check against MCMC draws.

    Figures from chains that cannot be believed are left out, as in the printout.
    """
    parts = [tag("h2", "Check against MCMC draws"), _agreement(check), bullets(check.reasons)]
    if check.converged and len(check.ellipsoids) > 0:
        tables = tag("div", _errors_by_draws(check), _convergence(check), class_="pmn-beside")
        return [*parts, tables, *_ellipsoids(check)]
    return [*parts, tag("div", _convergence(check), class_="pmn-beside")]


def _agreement(check: DrawsCheck) -> Markup:
    """Return a paragraph that compares the verdict of the draws with that of the screen."""
    relations = {True: "which agrees", False: "which differs", None: "so they cannot be compared"}
    return tag(
        "p",
        "The draws say ",
        badge(check.verdict),
        ". Without them the verdict was ",
        badge(check.screening_verdict),
        f", {relations[check.agrees]}.",
    )


def _sorted_if_folded(scalars: pd.DataFrame, *keys: Any) -> pd.DataFrame:
    """Return a table that will be folded by descending keys, and a shorter one as it is.

    Each key has the shape (rows,). The last counts most, and NaN is largest.
    """
    if len(scalars) <= UNFOLDED_ROWS:
        return scalars
    ranks = [levels(np.nan_to_num(np.asarray(key, dtype=float), nan=np.inf)) for key in keys]
    return scalars.iloc[np.lexsort(ranks)]


def _errors_by_draws(check: DrawsCheck) -> Markup:
    """Return the table of each scalar's verdict and errors according to the MCMC draws."""
    summary = check.summary()
    severities = np.maximum(summary["cdf_error"], 2 * summary["coverage_error"])
    verdict_ranks = [list(Verdict).index(verdict) for verdict in summary["verdict"]]
    summary = _sorted_if_folded(summary, severities, verdict_ranks)
    rows = [[badge(row.verdict), row.Index, *_error_cells(row)] for row in summary.itertuples()]
    header = ("verdict", "scalar", "cdf_error", "coverage_error")
    return tag("div", tag("h3", "Errors, by the draws"), folded_table(header, rows))


def _convergence(check: DrawsCheck) -> Markup:
    """Return the table of each scalar's effective sizes and R-hat, with the count of draws."""
    diagnostics = check.convergence
    diagnostics = _sorted_if_folded(
        diagnostics, -diagnostics["ess_bulk"], diagnostics["r_hat"].round(2)
    )
    rows = [
        [
            row.Index,
            format_number(row.ess_bulk, ",.0f"),
            format_number(row.ess_tail, ",.0f"),
            format_number(row.r_hat, ".3f"),
        ]
        for row in diagnostics.itertuples()
    ]
    divergences = "" if check.divergences is None else f", {check.divergences:,} divergent"
    counts = f"{check.chains} × {check.draws:,} draws{divergences}."
    header = ("scalar", "ess_bulk", "ess_tail", "r_hat")
    return tag("div", tag("h3", "Convergence, by ArviZ"), folded_table(header, rows), note(counts))


def _ellipsoids(check: DrawsCheck) -> list[Markup]:
    """Return the share of the draws in each of the normal's ellipsoids, with Hodges' bounds."""
    rows = [
        [
            f"{100 * row.nominal:g}%",
            format_estimate(row.actual, row.mcse),
            format_number(row.lower, ".3f"),
            format_number(row.upper, ".3f"),
        ]
        for row in check.ellipsoids.itertuples()
    ]
    return [
        tag("h3", "The joint picture"),
        table(("ellipsoid", "share of the draws", "Hodges' lower bound", "upper bound"), rows),
        note(
            f"The draws give 4R = {format_estimate(check.four_r, check.four_r_mcse)}; third "
            f"derivatives gave 4R* = {format_number(check.four_r_star, '.3f')}."
        ),
    ]
