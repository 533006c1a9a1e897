"""What is drawn, against closed forms. The figures are not pyplot's unless that is the point."""

import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_normality as pmn
from pymc_normality._core.layout import Layout, Variable
from pymc_normality._report.plots.choice import KINDS
from tests.report import cases

SHAPES = cases.SHAPES.ravel()


@pytest.fixture
def ax():
    return plt.Figure().subplots()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def words(ax):
    legend = ax.get_legend().get_texts() if ax.get_legend() else []
    return " ".join(" ".join(x.get_text() for x in [ax.title, *ax.texts, *legend]).split())


def points(ax):
    """The x and y of each scatter."""
    return [x.get_offsets().T for x in ax.collections if type(x).__name__ == "PathCollection"]


def line(ax, label):
    return next(x for x in ax.lines if x.get_label().startswith(label)).get_data()


def contour(ax, which, level=0):
    """The vertices of one of the unfilled contours: the true ones come first."""
    unfilled = [x for x in ax.collections if not x.filled]
    return np.vstack(unfilled[which].allsegs[level])


def gamma_fall(shape, shift):
    """How far the log density of the log of a Gamma has fallen, this far from its mode."""
    return shape * (np.exp(shift) - 1 - shift)


class TestErrors:
    def test_points_are_the_summary_and_lines_the_thresholds(self, ax):
        report = cases.natural()
        assert report.plot(ax=ax) is ax
        (cdf, _), (coverage, _) = points(ax)
        np.testing.assert_allclose(cdf, report.summary()["cdf_error"])
        np.testing.assert_allclose(coverage, 2 * report.summary()["coverage_error"])
        assert [x.get_text() for x in ax.get_yticklabels()] == ["p", "steps", "one"]
        assert [x.get_xdata()[0] for x in ax.lines] == [0.02, 0.04]

    def test_a_thousand_scalars_stay_legible(self):
        report = cases.single()
        columns = {name: np.repeat(x, 1000) for name, x in report._columns.items()}
        columns["cdf_error"] = np.random.default_rng(0).uniform(0, 0.04, 1000)
        columns["verdict"] = np.where(np.arange(1000) == 617, "inconclusive", "adequate")
        layout = Layout((Variable("w" * 200, (1000,), ("i",), (range(1000),)),))
        ax = replace(report, _layout=layout, _columns=columns).plot()
        ax.figure.draw_without_rendering()
        labels = ax.get_yticklabels()
        assert labels[0].get_text().endswith("[617] (inconclusive)")
        assert labels[-1].get_text() == "the other 980"
        assert sum(x.shape[1] for x in points(ax)) == 2000
        boxes = [x.get_window_extent() for x in labels]
        assert all(box.x0 >= 0 and box.count_overlaps(boxes) == 1 for box in boxes)

    def test_some_scalars_do_not_hide_the_models_verdict(self, ax):
        cases.natural().plot(var_names=["~p", "~steps"], ax=ax)
        assert ax.get_title() == "These scalars: adequate (the model: inadequate)"


class TestMarginals:
    @pytest.mark.parametrize("row", [0, 3])
    def test_bars_and_curve_are_the_gamma_and_the_lognormal(self, ax, row):
        report, shape = cases.gammas(), SHAPES[row]
        report.plot("marginals", var_names=report.summary().index[row], ax=ax)
        logarithmic = ax.get_xscale() == "log"
        assert logarithmic == (shape < 1)
        heights, edges, _ = ax.patches[0].get_data()
        mass = heights * np.diff(np.log(edges) if logarithmic else edges)
        np.testing.assert_allclose(mass, np.diff(stats.gamma.cdf(edges, shape)), atol=0.015)
        x, y = line(ax, "normal")
        density = stats.lognorm.pdf(x, shape**-0.5, scale=shape) * (x if logarithmic else 1)
        np.testing.assert_allclose(y, density, atol=0.01 * density.max())

    def test_the_worst_come_first_and_fill_the_given_axes(self):
        axes = plt.Figure().subplots(2, 2)
        assert cases.gammas().plot("marginals", ax=axes) is axes
        assert axes[0, 0].get_title().startswith("inadequate")
        assert axes[1, 1].get_title().startswith("adequate")

    def test_bounds_atoms_and_constants(self):
        p, steps, one = cases.natural().plot("marginals", var_names=["p", "steps", "one"])
        assert "←" in words(p)  # the normal's mass below zero
        x, y = line(steps, "posterior")
        np.testing.assert_allclose(y, stats.beta.cdf((x + 1) / 5, 1.5, 4), atol=0.03)
        assert "does not vary" in words(one)


class TestDensity:
    def test_the_worst_ray_is_the_most_skewed_gamma(self, ax):
        cases.gammas().plot("rays", ax=ax)
        r, logp = ax.lines[0].get_data()
        np.testing.assert_allclose(-logp, gamma_fall(0.7, r / np.sqrt(0.7)), rtol=1e-4, atol=1e-6)
        np.testing.assert_allclose(line(ax, "the normal")[1], -(r**2) / 2)

    def test_a_ray_that_leaves_the_support_says_so(self, ax):
        assert "along p (leaves the support)" in words(cases.natural().plot("rays", ax=ax))

    def test_contours_are_at_the_height_of_the_ellipse(self, ax):
        report, shapes = cases.gammas(), SHAPES[[3, 0]]
        report.plot("contours", var_names=list(report.summary().index[[3, 0]]), ax=ax)
        true, ellipse = contour(ax, 0) - np.log(shapes), contour(ax, 1, 1) - np.log(shapes)
        np.testing.assert_allclose(gamma_fall(shapes, true).sum(axis=1), -np.log(0.05), rtol=0.01)
        np.testing.assert_allclose(ellipse**2 @ shapes, stats.chi2.ppf(0.95, 2), rtol=0.01)

    def test_a_normal_posterior_has_its_marginal_ellipse_whatever_the_correlation(self, ax):
        root = np.array([[1e3, 0, 0], [1, 0.01, 0], [1e-3, 1e-3, 1e-3]])
        with pm.Model() as model:
            z = np.linalg.inv(root) @ pm.Flat("x", shape=3)
            pm.Potential("density", -(z**2).sum() / 2)
        cases.diagnosed(model).plot("contours", var_names=["x[1]", "x[2]"], ax=ax)
        precision = np.linalg.inv((root @ root.T)[1:, 1:])
        for x in (contour(ax, 0), contour(ax, 1, 1)):
            np.testing.assert_allclose(((x @ precision) * x).sum(axis=1), 5.991, rtol=0.01)

    def test_a_second_mode_is_in_the_picture(self):
        with pm.Model() as model:
            pm.NormalMixture("x", [0.6, 0.4], mu=[-10, 10], sigma=1)
            pm.Normal("y")
        report, (rays, contours) = cases.diagnosed(model), plt.Figure().subplots(2)
        r, logp = line(report.plot("rays", ax=rays), "towards the next mode")
        assert np.interp(20, r, logp) == pytest.approx(np.log(0.4 / 0.6), abs=1e-3)
        report.plot("contours", ax=contours)
        assert contours.get_xlim()[1] > contour(contours, 0)[:, 0].max() > 12


class TestCoverage:
    def test_bounds_hold_the_exact_draws(self, ax):
        cases.gammas().plot("coverage", ax=ax, random_seed=1)
        band = ax.collections[0].get_paths()[0]
        table = cases.gamma_check().ellipsoids.iloc[2:-1]
        assert band.contains_points(table[["nominal", "actual"]]).all()
        nominal, actual = line(ax, "central intervals")
        ends = 0.7 * np.exp(np.outer([-1, 1], stats.norm.ppf(0.5 + nominal / 2)) / np.sqrt(0.7))
        np.testing.assert_allclose(
            actual, np.diff(stats.gamma.cdf(ends, 0.7), axis=0)[0], atol=0.03
        )

    def test_draws_are_shown_also_by_a_stored_report(self, ax):
        check = cases.gamma_check()
        cases.stored(cases.gammas()).plot("coverage", idata=check, ax=ax)
        np.testing.assert_allclose(
            list(ax.containers[-1][0].get_ydata()), check.ellipsoids["actual"]
        )
        assert "Hodges' bounds" in words(ax)

    def test_missing_bounds_are_explained(self, ax):
        assert "no density" in words(cases.stored(cases.single()).plot("coverage", ax=ax))

    def test_a_check_of_another_normal_is_refused(self, ax):
        for report in (cases.given(), cases.single()):
            with pytest.raises(ValueError, match="another normal or other variables"):
                report.plot("coverage", idata=cases.gamma_check(), ax=ax)
        with pytest.raises(pmn.NormalityError, match=r"idata=pmn\.check_draws"):
            cases.stored(cases.gammas()).plot("coverage", idata=cases.gamma_draws(), ax=ax)


@pytest.mark.parametrize("kind", ["errors", "marginals", "coverage"])
def test_a_stored_report_draws_the_same(kind):
    # The live report is stripped of its model, without which neither has Hodges' bounds.
    pictures = []
    for report in (replace(cases.natural(), _assessment=None), cases.stored(cases.natural())):
        figure = np.ravel(report.plot(kind, ax=plt.subplots(dpi=30)[1]))[0].figure
        figure.canvas.draw()
        pictures.append(np.asarray(figure.canvas.buffer_rgba()))
    np.testing.assert_array_equal(*pictures)


@pytest.mark.parametrize("kind", KINDS)
def test_without_a_mode_the_axes_say_why(kind, ax):
    assert cases.no_mode().plot(kind, ax=ax) is ax
    assert "flat along a ridge" in words(ax)


def test_contours_of_one_parameter(ax):
    assert "need two parameters" in words(cases.single().plot("contours", ax=ax))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"kind": "trace"}, ValueError, "kind must be one of"),
        ({"var_names": "nu"}, ValueError, "no parameter 'nu'"),
        ({"var_names": "nu", "kind": "rays"}, ValueError, "no parameter 'nu'"),
        ({"var_names": []}, ValueError, "selects nothing"),
        ({"var_names": "~mu"}, ValueError, "selects nothing"),
        ({"var_names": [1]}, TypeError, "as strings"),
        ({"ax": "left"}, TypeError, "ax must be"),
        ({"idata": "draws.nc"}, ValueError, "Only kind='coverage'"),
    ],
)
def test_bad_arguments_leave_no_figure(arguments, error, message):
    with pytest.raises(error, match=message):
        cases.single().plot(**arguments)
    assert not plt.get_fignums()


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        cases.single().plot()
