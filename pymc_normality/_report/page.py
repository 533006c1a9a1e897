"""Gather the plots and the check against draws into one page, and write it safely."""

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
from pymc_normality._report.html import page
from pymc_normality._report.plots import errors, marginals
from pymc_normality._report.plots.choice import KINDS, MARGINALS, checked, draw, obstacle
from pymc_normality._report.plots.style import SQUARE
from pymc_normality._report.stored_check import to_show
from pymc_normality._verdict.diagnosis import Diagnosis

# Text is left to the browser, which has fonts for every script; the salt fixes the SVG's ids.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "pymc_normality", "figure.dpi": 150}


def _image(report: Diagnosis, kind: str, check: DrawsCheck | None, rng: np.random.Generator) -> str:
    """A plot as a data URI. The figure is not pyplot's, so no window or notebook shows it."""
    plt, count = pyplot(), report._layout.size
    shape, size = (1, 1), errors.figure_size(count) if kind == "errors" else SQUARE
    if kind == "marginals":
        shape, size = marginals.grid(min(count, MARGINALS))
    with plt.style.context(["default", _SVG]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure, buffer = plt.Figure(size, layout="constrained"), BytesIO()
        draw(report, kind, None, check, figure.subplots(*shape), rng)
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{b64encode(buffer.getvalue()).decode()}"


def _images(
    report: Diagnosis, check: DrawsCheck | None, rng: np.random.Generator
) -> tuple[dict[str, str], str]:
    """The plots that can be drawn, and a note on those that cannot."""
    kinds, note = [kind for kind in KINDS if obstacle(report, kind, check) is None], ""
    if not kinds:
        return {}, "There are no plots, because there is no normal to compare with the posterior."
    try:
        pyplot()
    except ImportError as error:
        return {}, str(error)
    if report._assessment is None:
        kinds = [kind for kind in kinds if kind not in ("rays", "contours")]
        note = "This report was read back without its model, so it has no rays or contours."
    elif not isinstance(report._live.approximation.normal, Normal) and not report.marginalized:
        kinds = [kind for kind in kinds if kind not in ("rays", "contours")]
        note = "Rays and contours need a dense matrix, which is too large for the page."
    return {kind: _image(report, kind, check, rng) for kind in kinds}, note


def _target(path: Any) -> Path:
    """The file to replace, checked before any work is spent on it. Links are followed."""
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


def _replace(target: Path, text: str) -> None:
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


def to_html(report: Diagnosis, path: Any, idata: Any, rng: np.random.Generator) -> Path:
    """See ``Report.to_html``."""
    target = _target(path)
    if isinstance(idata, str | os.PathLike) and Path(idata).expanduser().resolve() == target:
        raise ValueError("path and idata are the same file, so the page would replace the draws.")
    check = checked(report, to_show(report, idata), rng)
    _replace(target, page(report, *_images(report, check, rng), check))
    return Path(path).expanduser()
