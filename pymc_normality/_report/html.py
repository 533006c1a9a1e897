"""The notebook view and the page. Every text goes through ``_tag``, which escapes it."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from pymc_normality._core.ranking import levels
from pymc_normality._methods.hodges.draws.results import DrawsCheck
from pymc_normality._report.plots.style import COLOURS
from pymc_normality._verdict import printout
from pymc_normality._verdict.results import Results, worst_first
from pymc_normality._verdict.rule import Verdict

NOTEBOOK_ROWS, PAGE_ROWS, MAX_ROWS = 10, 20, 5000

# All under one class and without a colour of text, so that a notebook keeps its own theme.
_STYLE = """
.pmn {line-height: 1.45; overflow-wrap: break-word}
.pmn .pmn-scroll {overflow-x: auto}
.pmn table {border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 0.9em;
  margin: 0.5em 0; table-layout: auto}
.pmn th, .pmn td {padding: 0.2em 0.5em; text-align: right; white-space: nowrap;
  border-bottom: 1px solid #8884}
.pmn .pmn-word, .pmn .pmn-name {text-align: left}
.pmn .pmn-name {white-space: normal; min-width: 9em; overflow-wrap: anywhere}
.pmn tbody th {font-weight: normal}
.pmn .pmn-note, .pmn figcaption {font-size: 0.9em; opacity: 0.8}
""" + "".join(
    f".pmn .pmn-{verdict} {{background: {colour}33; border-left: 0.3em solid {colour}; "
    "padding: 0.05em 0.4em; border-radius: 0.2em}\n"
    for verdict, colour in COLOURS.items()
)
_PAGE_STYLE = """
body {font-family: system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 68rem;
  margin: 2rem auto; padding: 0 1rem}
h2 {margin-top: 1.8em; border-bottom: 1px solid #ccc}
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


class _Markup(str):
    """HTML that is escaped already."""


def _tag(name: str, /, *children: object, **attributes: str) -> _Markup:
    """An element. ``class_`` is its class, and children that are not markup are text."""
    opening = name + "".join(f' {k.rstrip("_")}="{escape(v)}"' for k, v in attributes.items())
    inner = "".join(x if isinstance(x, _Markup) else escape(str(x)) for x in children)
    return _Markup(f"<{opening}>" if name in ("img", "meta") else f"<{opening}>{inner}</{name}>")


def _badge(verdict: str) -> _Markup:
    return _tag("span", verdict, class_=f"pmn-{verdict}")


def _note(words: str) -> _Markup:
    return _tag("p", words, class_="pmn-note")


def _bullets(sentences: Sequence[str]) -> str:
    return _tag("ul", *(_tag("li", x) for x in sentences)) if sentences else ""


def _number(value: float, form: str) -> str:
    return "–" if np.isnan(value) else format(value, form)


def _estimate(value: float, mcse: float, form: str = ".3f") -> str:
    return _number(value, form) + f" ± {mcse:{form}}" * bool(np.isfinite(value + mcse))


def _location(value: float, sd: float) -> str:
    """A mode or mean, to a hundredth or so of its standard deviation."""
    if not (np.isfinite(value) and 0 < sd < np.inf):
        return _number(value, ".4g")
    decimals = 2 - int(np.floor(np.log10(sd)))
    if 0 <= decimals <= 7:
        return f"{value:z.{decimals}f}"
    return f"{value:.{int(np.clip(np.log10(abs(value) / sd + 1) + 3, 3, 15))}g}"


def _interval(lower: float, upper: float, sd: float) -> str:
    sd = sd if np.isnan(upper - lower) else upper - lower
    return (
        "–"
        if np.isnan([lower, upper]).all()
        else f"{_location(lower, sd)} to {_location(upper, sd)}"
    )


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> _Markup:
    """A table whose first column, or the one after a verdict, names the rows."""
    names = int(header[0] == "verdict")

    def cell(column: int, content: object, scope: str) -> _Markup:
        side = {"class_": "pmn-name" if column == names else "pmn-word"} if column <= names else {}
        if scope == "col" or column == names:
            return _tag("th", content, scope=scope, **side)
        return _tag("td", content, **side)

    head = _tag("tr", *(cell(i, x, "col") for i, x in enumerate(header)))
    body = (_tag("tr", *(cell(i, x, "row") for i, x in enumerate(row))) for row in rows)
    table = _tag("table", _tag("thead", head), _tag("tbody", *body))
    return _tag("div", table, class_="pmn-scroll", tabindex="0")


def _folded(header: Sequence[str], rows: Sequence[Sequence[object]]) -> _Markup:
    """A table whose rows after the first few open on a click."""
    if len(rows) <= PAGE_ROWS:
        return _table(header, rows)
    rest = _tag("summary", f"These are the worst. Show the other {len(rows) - PAGE_ROWS:,}.")
    more = _tag("details", rest, _table(header, rows[PAGE_ROWS:]))
    return _tag("div", _table(header, rows[:PAGE_ROWS]), more)


def _errors(row: Any) -> list[str]:
    return [
        _estimate(row.cdf_error, row.cdf_error_mcse),
        _estimate(row.coverage_error, row.coverage_error_mcse),
    ]


_HEADER = (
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


def _scalars(results: Results, room: int, most: int | None = None) -> list[list[object]]:
    """The rows of the summary: in the model's order if there is room, or else the worst first."""
    summary = results.summary()
    if len(summary) > room:
        summary = summary.iloc[worst_first(results)[:most]]
    return [
        [
            _badge(row.verdict),
            row.Index,
            _location(row.mode, row.sd),
            _location(row.mean, row.sd),
            _location(row.sd, row.sd),
            _interval(row.lower, row.upper, row.sd),
            _interval(row.true_lower, row.true_upper, row.sd),
            _number(round(row.four_r_star, 3), ".3g"),
            *_errors(row),
        ]
        for row in summary.itertuples()
    ]


def _findings(results: Results, heading: str) -> list[str]:
    return [
        _tag(heading, "Laplace approximation: ", _badge(results.verdict)),
        _note(f"Judged {printout.which_normal(results)}; tolerance {results.tolerance:g}."),
        _bullets(results.reasons),
        _tag("p", _tag("strong", printout.advice(results))),
    ]


def _wrapper(name: str, *children: object) -> _Markup:
    # MathJax would otherwise typeset whatever lies between two dollar signs in users' labels.
    return _tag(name, *children, class_="pmn tex2jax_ignore mathjax_ignore")


def notebook_view(results: Results) -> str:
    """The verdict and the worst scalars. It draws no plots, so it is instant."""
    parts, count = _findings(results, "h4"), results._layout.size
    if results.laplace is not None or results.importance_draws:
        parts.append(_table(_HEADER, _scalars(results, NOTEBOOK_ROWS, NOTEBOOK_ROWS)))
        if count > NOTEBOOK_ROWS:
            parts.append(_note(f"The worst {NOTEBOOK_ROWS} of {count:,}; summary() has them all."))
    parts += map(_note, filter(None, [printout.checks(results)]))
    return str(_wrapper("div", _tag("style", _Markup(_STYLE)), *parts))


def _agreement(check: DrawsCheck) -> list[object]:
    relation = {True: "which agrees", False: "which differs", None: "so they cannot be compared"}
    return [
        *("The draws say ", _badge(check.verdict), ". Without them the verdict was "),
        *(_badge(check.screening_verdict), f", {relation[check.agrees]}."),
    ]


def _worst_first(table: pd.DataFrame, *sizes: Any) -> pd.DataFrame:
    """A long table by descending sizes, of which the last counts most and NaN is largest."""
    keys = [levels(np.nan_to_num(np.asarray(size, dtype=float), nan=np.inf)) for size in sizes]
    return table.iloc[np.lexsort(keys)] if len(table) > PAGE_ROWS else table


def _against_draws(check: DrawsCheck) -> _Markup:
    table = check.summary()
    grades = [list(Verdict).index(verdict) for verdict in table["verdict"]]
    table = _worst_first(table, np.maximum(table["cdf_error"], 2 * table["coverage_error"]), grades)
    rows = [[_badge(x.verdict), x.Index, *_errors(x)] for x in table.itertuples()]
    header = ("verdict", "scalar", "cdf_error", "coverage_error")
    return _tag("div", _tag("h3", "Errors, by the draws"), _folded(header, rows))


def _convergence(check: DrawsCheck) -> _Markup:
    table = _worst_first(
        check.convergence, -check.convergence["ess_bulk"], check.convergence["r_hat"].round(2)
    )
    rows = [
        [x.Index, _number(x.ess_bulk, ",.0f"), _number(x.ess_tail, ",.0f"), _number(x.r_hat, ".3f")]
        for x in table.itertuples()
    ]
    divergences = "" if check.divergences is None else f", {check.divergences:,} divergent"
    state = f"{check.chains} × {check.draws:,} draws{divergences}."
    header = ("scalar", "ess_bulk", "ess_tail", "r_hat")
    return _tag("div", _tag("h3", "Convergence, by ArviZ"), _folded(header, rows), _note(state))


def _ellipsoids(check: DrawsCheck) -> list[_Markup]:
    rows = [
        [
            f"{100 * x.nominal:g}%",
            _estimate(x.actual, x.mcse),
            *(_number(bound, ".3f") for bound in (x.lower, x.upper)),
        ]
        for x in check.ellipsoids.itertuples()
    ]
    return [
        _tag("h3", "The joint picture"),
        _table(("ellipsoid", "share of the draws", "Hodges' lower bound", "upper bound"), rows),
        _note(
            f"The draws give 4R = {_estimate(check.four_r, check.four_r_mcse)}; third derivatives "
            f"gave 4R* = {_number(check.four_r_star, '.3f')}."
        ),
    ]


def _check(check: DrawsCheck) -> list[str]:
    """Figures from chains that cannot be believed are left out, as in the printout."""
    measured = check.converged and len(check.ellipsoids) > 0
    tables = [_against_draws(check)] if measured else []
    return [
        _tag("h2", "Check against MCMC draws"),
        _tag("p", *_agreement(check)),
        _bullets(check.reasons),
        _tag("div", *tables, _convergence(check), class_="pmn-beside"),
        *(_ellipsoids(check) if measured else []),
    ]


def _plots(images: Mapping[str, str]) -> list[_Markup]:
    figures = {
        kind: _tag(
            "figure",
            _tag("img", src=source, alt=f"Plot of the {kind}"),
            _tag("figcaption", _CAPTIONS[kind]),
        )
        for kind, source in images.items()
    }
    wide = [figures.pop(kind) for kind in ("errors", "marginals") if kind in figures]
    return [*wide, _tag("div", *figures.values(), class_="pmn-beside")]


def page(results: Results, images: Mapping[str, str], note: str, check: DrawsCheck | None) -> str:
    """A whole document, with no script and nothing to fetch. ``images`` are data URIs by kind."""
    t, parts, count = results.tolerance, _findings(results, "h1"), results._layout.size
    if check is not None:  # whoever reads only the top must learn if the draws say otherwise
        parts.append(_tag("p", *_agreement(check)))
    parts += [
        _tag("h2", "Scalars"),
        _folded(_HEADER, _scalars(results, PAGE_ROWS, MAX_ROWS)),
        *[_note(f"The worst {MAX_ROWS:,} of {count:,}; summary() has them all.")]
        * (count > MAX_ROWS),
        *map(_note, filter(None, [_GLOSSARY.format(t, t / 2, 2 * t, t), printout.checks(results)])),
        _tag("h2", "Plots"),
        *_plots(images),
        *map(_note, filter(None, [note])),
        *(_check(check) if check else []),
    ]
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        _tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("title", f"Laplace approximation: {results.verdict}"),
        _tag("style", _Markup(_STYLE + _PAGE_STYLE)),
    )
    return f"<!DOCTYPE html>\n{_tag('html', head, _wrapper('body', *parts), lang='en')}\n"
