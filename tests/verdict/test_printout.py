"""The first line says what the verdict is about, and what is needed."""

import re
from dataclasses import replace

import pytest

from pymc_normality import Advice, Verdict
from tests.report import cases


def first_lines(report):
    """The first line of the printout, and the text of the notebook's heading."""
    heading = re.search("<h4>(.*)</h4>", report._repr_html_())[1]
    return str(report).splitlines()[0], re.sub("<.*?>", "", heading)


@pytest.mark.parametrize("verdict", [x for x in Verdict if x != Verdict.ADEQUATE])
@pytest.mark.parametrize(
    ("advice", "remedy"),
    [(Advice.CORRECTED, "use corrected draws"), (Advice.MCMC, "MCMC is needed")],
)
def test_the_normal_is_blamed_and_not_the_model(verdict, advice, remedy):
    line, heading = first_lines(replace(cases.single(), verdict=verdict, advice=advice))
    assert line.startswith(f"Laplace approximation: {verdict}. The normal ")
    assert line.endswith(f", not the model; {remedy}.")
    assert len(line) <= 100
    assert heading == line


@pytest.mark.parametrize("case", [cases.no_mode, cases.given_without_mode])
def test_a_model_with_an_improper_posterior_is_not_excused(case):
    line, heading = first_lines(cases.stored(case()))
    assert line.endswith(". The posterior may be improper; mend that before any MCMC.")
    assert heading == line


def test_an_adequate_normal_needs_no_explanation():
    assert first_lines(cases.single())[1] == "Laplace approximation: adequate"
