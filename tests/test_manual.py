"""The README, the manual and the examples say what is so."""

import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

import pymc_normality as pmn
from docs import pages
from reference_models.tails import trial_tail
from reference_models.trials import normal_hierarchy

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?")
# What each example must print, in this order.
SAYS = {
    "case_control": ["4.26", "29"],
    "leukaemia": ["approximation: inadequate", "approximation: adequate"],
    "model_comparison": ["az.loo", "pmn.loo", "exact", "negative binomial"],
    "multilevel": ["150 groups", "approximation: adequate", "300 groups", "itself wrong"],
    "nonlinear_regression": ["Curvature", "2 parameters, 12 observations", "guide"],
    "reparameterize": ["inadequate", "adequate"],
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    yield tmp_path
    plt.close("all")


def words(text):
    """Monte Carlo figures move with the versions of NumPy and ArviZ."""
    return NUMBER.sub("#", text).split()


def readme(x, outputs):
    [(shown, printed)] = outputs
    assert words(printed) == words(shown)
    assert f"4R* = {x.report.third_order.four_r_star:.3f}" in shown
    assert x.idata["posterior"].attrs["method"] == "corrected"


def regression(x, outputs):
    assert list(x.report.summary()["verdict"]) == 5 * ["adequate"] + ["inadequate"]
    assert x.coefficients.verdict == "adequate"
    # With priors this weak, sigma squared is the residual sum of squares over a chi-square.
    squares = np.linalg.lstsq(x.X, x.births["bwt"] / 1000)[1]
    interval = np.sqrt(squares / stats.chi2(189 - 6).ppf([0.975, 0.025]))
    assert x.idata["posterior"]["sigma"].quantile([0.025, 0.975]).values == approx(interval, 0.02)


def mixed_model(x, outputs):
    verdicts = x.report.summary()["verdict"]
    assert x.report.integration_error < 0.05 and verdicts["1|herd_sigma"] == "borderline"
    assert set(verdicts.filter(like="period")) == {"adequate"}
    assert x.idata["posterior"].attrs["method"] == "corrected"
    assert x.risk[1, 0] > x.risk[1, 1:].max()
    worse = x.comparison.loc["herds"]
    assert worse["rank"] == 1 and abs(worse["elpd_diff"]) < 2 * worse["dse"]


def funnel(x, outputs):
    assert x.nuts["sample_stats"]["diverging"].any()
    theirs, ours = (
        stats.kstest(draws.values.ravel(), lambda t: np.interp(t, x.grid, x.exact)).statistic
        for draws in (x.nuts["posterior"]["tau"], x.idata["posterior"]["tau"])
    )
    assert ours < 0.03 and ours < theirs


def separation(x, outputs):
    with pytest.raises(pmn.NormalityError, match="improper"):
        pmn.sample(x.flat, random_seed=1, progressbar=False)
    good = x.report.summary().loc["beta[good]"]
    assert good.verdict == "inadequate" and good.true_upper > good.upper + 2
    assert x.log_odds_ratio.quantile(0.025) > 1


def change_point(x, outputs):
    """Given the year, each rate has a gamma posterior, so the year's own has a closed form."""
    counts, is_early = x.disasters.filled(0), x.years < x.years[:, None]
    logs = 0
    for period in (is_early, ~is_early):
        total, length = period @ counts, period @ (1 - x.disasters.mask)
        logs = logs + gammaln(1 + total) - (1 + total) * np.log(0.5 + length) + np.log(0.5)
    drawn = (x.draws["change"].values.reshape(-1, 1) <= x.years).mean(axis=0)
    assert drawn == approx(softmax(logs).cumsum(), abs=0.03)
    evidence = logsumexp(logs) - np.log(x.years.size) - gammaln(counts + 1).sum()
    assert x.report.log_evidence == approx(evidence, abs=0.05)
    assert x.comparison.index[0] == "change"


def harm(x, outputs):
    assert x.report.verdict == "inadequate" and x.report.advice == "corrected"
    exact = trial_tail(x.patients.values, x.cases.values, x.limits[:3])
    assert x.tail["true"].values[:3] == approx(exact, rel=0.12)
    assert x.tail["laplace"].min() > 0.01 and x.tail["true"].min() < 1e-6
    row = x.report.summary(0.99).loc["difference"]
    assert row.true_upper < 0 < row.upper
    assert x.tail["true"].is_monotonic_decreasing


def power(x, outputs):
    assert 0.6 < x.success.mean() < 0.8 and set(x.fits["verdict"]) == {"inadequate"}
    assert x.fits["estimate"].mean() < 0.8 < x.fits["estimate"][x.success].mean()
    assert x.fits["sd"].max() > 2 * x.fits["sd"].min()
    exact = [1 - normal_hierarchy(**one).cdf["effect"](np.zeros(1))[0] for one in x.trials[:8]]
    assert x.fits["benefit"].values[:8] == approx(exact, abs=0.025)


def calibration(x, outputs):
    assert x.found.summary()["calibrated"].all()
    assert not x.normal.summary().loc["intercept", "calibrated"]


def tail_probabilities(x, outputs):
    exact = stats.gamma([86, 31], scale=[1 / 30.1, 1 / 20.1]).sf([5, 3])
    assert x.table["true"].values == approx(exact, rel=0.1)


def discrete(x, outputs):
    assert x.report.marginalized == ["occupied"]
    assert x.idata["posterior"].attrs["method"] == "corrected"


def reading_a_report(x, outputs):
    assert list(x.report.summary()["verdict"]) == ["adequate", "inadequate"]


def third_order(x, outputs):
    """The posterior is Gamma(4, 4), whose logarithm has a 4R* of 1/4."""
    assert x.skew.four_r_star == approx(1 / 4, 1e-3) and x.skew.four_r_star > x.skew.cutoff


# What the prose of a page says of its results.
CLAIMS = [readme, regression, mixed_model, funnel, separation, change_point, discrete]
CLAIMS += [harm, tail_probabilities, reading_a_report, third_order, power, calibration]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::Warning:(?!pymc_normality)")
@pytest.mark.parametrize("page", pages.RUNNABLE, ids=lambda page: page.stem)
def test_a_page_prints_and_draws_what_it_shows(page, folder):
    """If a printout has changed, `make refresh` brings the pages up to date."""
    result = pages.run(page)
    assert result.outputs or result.figures
    for shown, printed in result.outputs:
        # Only the opening words: a verdict near a threshold may differ between machines.
        assert shown and words(re.split("[:\n]", printed)[0]) == words(re.split("[:\n]", shown)[0])
    assert all(figure.axes[0].has_data() for figure in result.figures.values())
    if claims := {x.__name__: x for x in CLAIMS}.get(page.stem.lower()):
        claims(SimpleNamespace(**result.names), result.outputs)


def test_refreshing_rewrites_only_output_and_pictures(folder):
    text = (
        "```python\nimport matplotlib.pyplot as plt\nplt.plot([1, 2])\nprint(r'\\1', 6 * 7)\n```\n"
        "\n```text\n{}```\n\n![A line](line.png)\n\n```text\nkept\n```\n"
    )
    (page := folder / "page.md").write_text(text.format("stale\n"))
    pages.refresh(page)
    assert page.read_text() == text.format("\\1 42\n") and (folder / "line.png").exists()

    page.write_text(broken := text.format("stale\n") + "\n```python\n1 / 0\n```\n")
    with pytest.raises(ZeroDivisionError):
        pages.refresh(page)
    assert page.read_text() == broken


@pytest.mark.slow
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
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert sorted(name for name in vars(module) if name[0] != "_") == sorted(module.__all__)
    assert [name for name in module.__all__ if not re.search(rf"[ .]{name}[\n`]", text)] == []


@pytest.mark.slow
def test_the_import_loads_nothing_heavy_that_pymc_does_not():
    code = (
        "import sys, pymc; before = set(sys.modules); import pymc_normality as pmn;"
        "print(pmn.__version__, *set(sys.modules) - before)"
    )
    version, *loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert re.fullmatch(r"\d+\.\d+\.\d+", version)
    assert not {"matplotlib", "arviz", "arviz_stats", "scipy.stats", "scipy.optimize"} & set(loaded)
