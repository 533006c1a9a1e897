"""Run the manual's code, and store what it prints and draws: ``python -m docs.pages [PAGE ...]``.

The Python blocks of a page run in order, as one program. A text block straight after one holds what
it printed, and a picture straight after either is the figure that it drew. A block that is marked
``py`` and not ``python`` is only shown.
"""

import io
import re
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest.mock import patch

ROOT = Path(__file__).resolve().parents[1]
# The other pages show calls on a model of the reader's own.
NAMES = [
    "calibration",
    "check_draws",
    "clients",
    "corrected_draws",
    "curvature",
    "discrete",
    "hodges",
    "many_data_sets",
    "priors",
    "reading_a_report",
    "reports",
    "sample_arguments",
    "tail_probabilities",
    "third_order",
]
RUNNABLE = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/cases/*.md")),
    *(ROOT / "docs" / f"{name}.md" for name in NAMES),
]
STEP = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[^)]+\.png)\)\n)?",
    re.DOTALL | re.MULTILINE,
)


@dataclass
class ImportanceRun:
    """A page's variables at its end, its output as (shown, printed), and its figures by file."""

    names: dict[str, Any] = field(default_factory=dict)
    outputs: list[tuple[str, str]] = field(default_factory=list)
    figures: dict[Path, Any] = field(default_factory=dict)
    text: str = ""


def script(text: str) -> str:
    """A page's code as one program, which shows its plots at the end."""
    code = "\n".join(step["code"] for step in STEP.finditer(text))
    return code + "\nplt.show()\n" * (" as plt" in code)


def run(page: Path) -> ImportanceRun:
    """Run a page in the current folder. The result's ``text`` is the page with fresh output."""
    import matplotlib.pyplot as plt

    result = ImportanceRun()

    def step(found: re.Match[str]) -> str:
        above = "\n" * found.string.count("\n", 0, found.start("code"))  # for tracebacks' lines
        with redirect_stdout(io.StringIO()) as stream:
            exec(compile(above + found["code"], str(page), "exec"), result.names)
        if found["picture"]:
            if not plt.get_fignums():
                raise RuntimeError(f"{page.name}: the code above {found['picture']} draws nothing.")
            result.figures[page.parent / found["picture"]] = plt.gcf()
        plt.close("all")
        if found["output"] is None:
            return found[0]
        printed = "".join(f"{line.rstrip()}\n" for line in stream.getvalue().splitlines())
        result.outputs.append((found["output"], printed))
        start, end = found.span("output")
        return found.string[found.start() : start] + printed + found.string[end : found.end()]

    plt.switch_backend("Agg")
    with patch(
        "pymc_normality._core.progress.DELAY", float("inf")
    ):  # or a slow machine prints a bar
        result.text = STEP.sub(step, page.read_text(encoding="utf-8"))
    return result


def _save(figure: Any, path: Path) -> None:
    """With a palette, which makes the file a third of the size."""
    from PIL import Image

    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    image = Image.open(buffer).convert("RGB")
    image.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


def refresh(page: Path) -> None:
    """Rewrite a page's output and pictures. If its code fails, they stay as they were."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        result = run(page)
    page.write_text(result.text, encoding="utf-8")
    for path, figure in result.figures.items():
        _save(figure, path)
    changed = sum(shown != printed for shown, printed in result.outputs)
    print(f"{page.name}: {changed} of {len(result.outputs)} outputs changed")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or RUNNABLE:
        refresh(page)
