"""``Report.to_html``, and the view of a report in a notebook."""

import os
import sys
from base64 import b64decode
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_normality as pmn
from pymc_normality._core.layout import Layout, Variable
from pymc_normality._report.html import whole_page
from tests.report import cases


class Parsed(HTMLParser):
    """The tags, the text and the images of some HTML. Tags must nest properly."""

    def __init__(self, markup):
        super().__init__()
        self.tags, self.open, self.texts, self.attributes = [], [], [], []
        self.feed(markup)
        assert not self.open
        self.text = "".join(self.texts)
        self.images = [
            ElementTree.fromstring(b64decode(value.removeprefix("data:image/svg+xml;base64,")))
            for name, value in self.attributes
            if name == "src"
        ]

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes += attrs
        if tag not in ("img", "meta"):
            self.open.append(tag)

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        if self.open[-1:] != ["style"]:
            self.texts.append(data)


def written(report, folder, **options):
    """Write the report's page in this folder, and parse it."""
    return Parsed(report.to_html(folder / "page.html", **options).read_text(encoding="utf-8"))


def many(count):
    """A report with this many scalars, whose errors increase."""
    report = cases.single()
    columns = {name: np.repeat(x, count) for name, x in report._columns.items()}
    columns["cdf_error"] = np.linspace(0, 0.04, count)
    layout = Layout((Variable("w", (count,), ("i",), (range(count),)),))
    return replace(report, _layout=layout, _columns=columns)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A full page, written under settings that would break it, and that it must leave alone."""
    with plt.rc_context({"text.usetex": True}):
        before, figures = dict(plt.rcParams), plt.get_fignums()
        parsed = written(cases.gammas(), tmp_path_factory.mktemp("page"), idata=cases.gamma_draws())
        assert (dict(plt.rcParams), plt.get_fignums()) == (before, figures)
    return parsed


class TestPage:
    @pytest.mark.slow
    def test_has_the_verdict_the_table_and_five_plots(self, whole):
        report = cases.gammas()
        assert "Laplace approximation: inadequate" in whole.text
        assert report.reasons and all(reason in whole.texts for reason in report.reasons)
        assert f"{report.cdf_error:.3f} ± {report.cdf_error_mcse:.3f}" in whole.texts
        assert len(whole.images) == 5

    def test_has_the_check_beside_the_convergence(self, whole):
        assert "The draws say inadequate. Without them the verdict was inadequate" in whole.text
        assert f"{cases.gamma_check().convergence['ess_bulk'].iloc[0]:,.0f}" in whole.texts
        assert {"r_hat", "Hodges' lower bound", "4 × 500 draws."} <= set(whole.texts)

    def test_users_text_stays_text_and_nothing_is_fetched(self, whole):
        assert set(cases.gammas().summary().index) <= set(whole.texts)
        assert not {"script", "link", "a", "iframe"} & set(whole.tags)
        in_plot = "".join(whole.images[0].itertext())
        assert "Zoë 東京" in in_plot
        assert "$x_$" in in_plot
        assert not any(x.tag.endswith("script") for image in whole.images for x in image.iter())

    def test_withholds_the_figures_of_unconverged_chains(self):
        check = replace(cases.gamma_check(), converged=False, verdict=pmn.Verdict.INCONCLUSIVE)
        parsed = Parsed(whole_page(cases.gammas(), {}, "", check))
        assert "cannot be compared" in parsed.text
        assert "r_hat" in parsed.texts
        assert not {"Errors, by the draws", "The joint picture"} & set(parsed.texts)

    def test_many_scalars_are_folded_but_all_there(self):
        parsed = Parsed(whole_page(many(1000), {}, "", None))
        labels = [x for x in parsed.texts if x.startswith("w[")]
        assert (labels[0], len(set(labels))) == ("w[999]", 1000)
        assert "Show the other 980" in parsed.text

    def test_without_a_mode(self, tmp_path):
        parsed = written(cases.no_mode(), tmp_path)
        assert "flat along a ridge" in parsed.text
        assert "nan" not in parsed.texts
        assert not parsed.images

    def test_without_the_model(self, tmp_path):
        parsed = written(cases.stored(cases.single()), tmp_path)
        assert len(parsed.images) == 3
        assert "without its model" in parsed.text

    def test_without_matplotlib(self, tmp_path, monkeypatch):
        monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
        assert "pip install matplotlib" in written(cases.single(), tmp_path).text


class TestFile:
    @pytest.fixture
    def old(self, tmp_path):
        (path := tmp_path / "page.html").write_text("old")
        return path

    @pytest.mark.parametrize("failing", ["os.fsync", "pymc_normality._report.page.whole_page"])
    def test_a_failure_leaves_the_old_page_alone(self, old, failing, monkeypatch):
        def fail(*arguments):
            raise OSError("No space left on device")

        monkeypatch.setattr(failing, fail)
        with pytest.raises(OSError, match="No space"):
            cases.no_mode().to_html(old)
        assert (old.read_text(), os.listdir(old.parent)) == ("old", [old.name])

    def test_bad_draws_leave_it_alone(self, old):
        with pytest.raises(pmn.NormalityError, match="lack"):
            cases.single().to_html(old, idata=cases.gamma_draws())
        with pytest.raises(ValueError, match="same file"):
            cases.single().to_html(old, idata=str(old))
        assert old.read_text() == "old"

    def test_links_and_permissions_are_kept(self, old):
        old.chmod(0o640)
        (link := old.with_name("link.html")).symlink_to(old)
        assert cases.no_mode().to_html(str(link)) == link
        assert link.is_symlink()
        assert old.read_text(encoding="utf-8").startswith("<!DOCTYPE html>")
        assert old.stat().st_mode & 0o777 == 0o640

    def test_bad_paths(self, tmp_path):
        with pytest.raises(FileNotFoundError, match="no folder"):
            cases.single().to_html(tmp_path / "missing" / "page.html")
        with pytest.raises(IsADirectoryError, match="Give a file name"):
            cases.single().to_html(tmp_path)
        with pytest.raises(TypeError, match="path must be"):
            cases.single().to_html(None)


class TestNotebook:
    def test_shows_labels_and_reasons_as_text(self):
        report = cases.gammas()
        parsed = Parsed(report._repr_html_())
        assert {*report.summary().index, *report.reasons} <= set(parsed.texts)
        assert not {"script", "img", "body"} & set(parsed.tags)

    def test_numbers_are_those_of_the_conjugate_normal(self):
        texts = Parsed(cases.single()._repr_html_()).texts
        assert texts[texts.index("mu") :][:4] == ["mu", "1.500", "1.500", "0.500"]

    def test_is_short_however_large_the_model(self):
        parsed = Parsed(many(1000)._repr_html_())
        assert parsed.tags.count("tr") == 11
        assert "The worst 10 of 1,000" in parsed.text

    def test_without_a_mode_has_no_empty_table(self):
        assert "table" not in Parsed(cases.no_mode()._repr_html_()).tags
