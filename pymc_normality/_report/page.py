"""``Report.to_html``: gather the plots and the check against draws, and write the page safely."""

import os
import secrets
import shutil
import warnings
from base64 import b64encode
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from pymc_normality._core.normal import Normal
from pymc_normality._core.plotting import pyplot
from pymc_normality._methods.hodges.draws.results import DrawsCheck
from pymc_normality._report.html import whole_page
from pymc_normality._report.plots import errors, marginals
from pymc_normality._report.plots.choice import (
    DEFAULT_MARGINALS,
    DENSITY_KINDS,
    KINDS,
    as_draws_check,
    draw_plot,
    why_no_plot,
)
from pymc_normality._report.plots.style import SQUARE_SIZE
from pymc_normality._report.stored_check import draws_or_stored_check
from pymc_normality._verdict.diagnosis import Diagnosis

# Text is left to the browser, which has fonts for every script; the salt fixes the SVG's ids.
_SVG_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "pymc_normality", "figure.dpi": 150}


def to_html(report: Diagnosis, path: Any, idata: Any, rng: np.random.Generator) -> Path:
    """Write the page and return its path, as ``Report.to_html`` describes."""
    target = _writable_file(path)
    if isinstance(idata, str | os.PathLike) and Path(idata).expanduser().resolve() == target:
        raise ValueError("path and idata are the same file, so the page would replace the draws.")
    check = as_draws_check(report, draws_or_stored_check(report, idata), rng)
    images, note = _images(report, check, rng)
    _write_atomically(target, whole_page(report, images, note, check))
    return Path(path).expanduser()


def _images(
    report: Diagnosis, check: DrawsCheck | None, rng: np.random.Generator
) -> tuple[dict[str, str], str]:
    """Return the plots that can be drawn, as data URIs by kind, and a note on those that cannot."""
    kinds = [kind for kind in KINDS if why_no_plot(report, kind, check) is None]
    if not kinds:
        return {}, "There are no plots, because there is no normal to compare with the posterior."
    try:
        pyplot()
    except ImportError as error:
        return {}, str(error)

    note = ""
    if report._assessment is None:
        note = "This report was read back without its model, so it has no rays or contours."
    elif not isinstance(report._live.approximation.normal, Normal) and not report._marginalized:
        note = "Rays and contours need a dense matrix, which is too large for the page."
    if note:
        kinds = [kind for kind in kinds if kind not in DENSITY_KINDS]
    return {kind: _image(report, kind, check, rng) for kind in kinds}, note


def _image(report: Diagnosis, kind: str, check: DrawsCheck | None, rng: np.random.Generator) -> str:
    """Return a plot as a data URI. The figure is not pyplot's, so no window or notebook has it."""
    plt = pyplot()
    scalars = report._layout.size
    if kind == "marginals":
        shape, size = marginals.figure_grid(min(scalars, DEFAULT_MARGINALS))
    else:
        shape = (1, 1)
        size = errors.figure_size(scalars) if kind == "errors" else SQUARE_SIZE
    buffer = BytesIO()
    with plt.style.context(["default", _SVG_STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = plt.Figure(size, layout="constrained")
        draw_plot(report, kind, None, check, figure.subplots(*shape), rng)
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{b64encode(buffer.getvalue()).decode()}"


def _writable_file(path: Any) -> Path:
    """Return the file to write, with links followed, or raise an error before any work is spent."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {type(path).__name__}.")
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r} to write the page in.")
    if target.exists() and not target.is_file():
        error = IsADirectoryError if target.is_dir() else OSError
        raise error(f"{str(path)!r} is not a file. Give a file name, such as 'report.html'.")
    if not all(os.access(x, os.W_OK) for x in (target, target.parent) if x.exists()):
        raise PermissionError(f"{str(path)!r} or its folder is read-only. Write somewhere else.")
    return target


def _write_atomically(target: Path, text: str) -> None:
    """Write a file beside the target and rename it, so that a failure leaves an old page whole."""
    # Not tempfile's, whose files only their owner may read.
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8", errors="xmlcharrefreplace") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
