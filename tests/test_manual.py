"""The README, the examples and the manual's links say what is so."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pymc_normality as pmn

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?")
# What each example must print, in this order.
SAYS = {
    "case_control": ["4.26", "29"],
    "leukaemia": ["approximation: inadequate", "approximation: adequate"],
    "multilevel": ["150 groups", "approximation: adequate", "300 groups", "itself wrong"],
    "nonlinear_regression": ["Curvature", "2 parameters, 12 observations", "guide"],
    "reparameterize": ["inadequate", "adequate"],
    "report": ["inadequate", "report.html", "whose verdict is inadequate"],
    "separation": ["keeps rising", "dose", "approximation: inadequate"],
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    yield tmp_path
    plt.close("all")


def blocks(language):
    text = PAGES[0].read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def test_the_readme_prints_what_it_shows(folder, capsys, monkeypatch):
    monkeypatch.setattr("pymc_normality._progress.DELAY", 600)  # or a slow machine prints a bar
    names = {}
    exec("".join(blocks("python")), names)
    printed, (shown,) = capsys.readouterr().out, blocks("text")
    # Monte Carlo figures move with the versions of NumPy and ArviZ; the words and 4R* do not.
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    assert f"4R* = {names['report'].third_order.four_r_star:.3f}" in shown
    assert names["idata"]["posterior"].attrs["method"] == "corrected"
    assert "<svg" in (page := (folder / "report.html").read_text("utf-8")) or "<img" in page


@pytest.mark.filterwarnings("ignore:.*:UserWarning:pymc\\.")
@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("examples/*.py")))
def test_example(name, folder, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(".*".join(map(re.escape, SAYS[name])), capsys.readouterr().out, re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("module", [pmn, pmn.priors])
def test_the_public_names_are_the_documented_ones(module):
    text = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert sorted(name for name in vars(module) if name[0] != "_") == sorted(module.__all__)
    assert [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", text)] == []


def test_the_import_loads_nothing_heavy_that_pymc_does_not():
    code = (
        "import sys, pymc; before = set(sys.modules); import pymc_normality as pmn;"
        "print(pmn.__version__, *set(sys.modules) - before)"
    )
    version, *loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert re.fullmatch(r"\d+\.\d+\.\d+", version)
    assert not {"matplotlib", "arviz", "arviz_stats", "scipy.stats", "scipy.optimize"} & set(loaded)
