import copy
import datetime
import json
import pickle
from dataclasses import fields, replace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_normality as pmn
from pymc_normality._core.containers import (
    container,
    coordinate,
    dataset,
    groups_of,
    sampled_groups,
    with_storable_coords,
)
from pymc_normality._core.conventions import USES_DATATREE
from pymc_normality._core.layout import Layout, Variable
from pymc_normality._report.storage import FORMAT_VERSION, GROUPS
from pymc_normality._verdict.results import Results
from tests.report import cases

# Earlier releases hold all times in nanoseconds, and ArviZ prints them so.
PANDAS_3 = int(pd.__version__.split(".")[0]) >= 3
CASES = [
    cases.gammas,
    cases.given,
    cases.no_mode,
    cases.given_without_mode,
    cases.natural,
    cases.single,
    cases.nested,
    cases.sparse,
]
COORDS = {
    "dates": list(pd.date_range("2020", periods=2)),
    "zoned": list(pd.date_range("2020", periods=2, tz="UTC")),
    "days": [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)],
    "numpy dates": list(np.array(["1500-01-01", "2020-01-02"], "datetime64[D]")),
    "periods": list(pd.period_range("2020", periods=2, freq="M")),
    "durations": list(pd.to_timedelta([1, 2], "D")),
    "tuples": [(1, "a"), (2, "b")],
    "repeats": ["a", "a"],
    "repeated numbers": [1, 1],
    "mixed": [1, "1"],
    "missing": [None, np.nan],
    "booleans": [True, False],
    "floats": [0.1, np.inf],
    "huge": [2**70, 2**71],
    "odd text": ["", "a\0b\n/::"],
}


def assert_same(back, report):
    assert repr(back) == repr(report)
    assert back._repr_html_() == report._repr_html_()
    assert cases.contents(back) == cases.contents(report)
    pd.testing.assert_frame_equal(back.summary(), report.summary(), check_exact=True)
    pd.testing.assert_frame_equal(back.summary(0.99), report.summary(0.99), rtol=1e-12)
    assert (type(back.verdict), type(back.advice)) == (pmn.Verdict, pmn.Advice)
    if report._marginals:
        np.testing.assert_equal(vars(back._marginals), vars(report._marginals))
    if third := report.third_order:
        for name in [x for layout in third._layouts for x in (*layout.slices, *layout.labels)]:
            assert back.third_order.subset_r_star(name) == pytest.approx(third.subset_r_star(name))


def users_idata():
    draws = xr.Dataset({"mu": (("chain", "draw"), np.ones((2, 3)))}, attrs={"sampler": "mine"})
    idata = container(
        {name: draws.copy(deep=True) for name in ("posterior", "warmup_posterior", "own")}
    )
    idata.attrs["author"] = "me"
    return idata


class TestRoundTrip:
    @pytest.mark.slow
    @pytest.mark.parametrize("case", CASES)
    def test_through_a_file(self, case, tmp_path):
        case().to_arviz(draws=5).to_netcdf(path := tmp_path / "report.nc")
        back = pmn.from_arviz(path)
        # The file is closed again, so it can be written over, and by the very report it held.
        back.to_arviz().to_netcdf(path)
        assert_same(back, case())
        assert_same(pmn.from_arviz(str(path)), case())

    @pytest.mark.parametrize("case", CASES)
    def test_in_memory_and_pickled(self, case):
        back = pmn.from_arviz(case().to_arviz(draws=0))
        assert_same(pickle.loads(pickle.dumps(back)), case())

    def test_every_field_is_known_to_the_format(self):
        """A new field needs a place in the stored format, and in ``cases.contents``."""
        public = {x.name for x in fields(Results) if not x.name.startswith("_")}
        known = cases.contents(cases.gammas())
        assert public - set(known) - set(known["since version 2"]) == {"third_order"}
        assert len(fields(Results)) - len(public) == 6

    @pytest.mark.slow
    def test_any_coords(self, tmp_path):
        variables = [Variable(f"x {k}", (2,), (k,), (labels,)) for k, labels in COORDS.items()]
        variables += [
            Variable("square", (2, 2), ("tuples", "tuples"), (COORDS["tuples"],) * 2),
            Variable("statistic", (1,), ("normality_scalar",), (["a"],)),
            Variable("dates", (), (), ()),
            Variable("empty", (0,), ("nothing",), ([],)),
        ]
        layout, report = Layout(tuple(variables)), cases.no_mode()
        columns = {name: np.resize(x, layout.size) for name, x in report._columns.items()}
        report = replace(report, _layout=layout, _columns=columns, reasons=COORDS["odd text"])
        stored = report.to_arviz(draws=0)
        stored.to_netcdf(tmp_path / "report.nc")
        assert_same(back := pmn.from_arviz(tmp_path / "report.nc"), report)
        for name, group in groups_of(back.to_arviz()).items():
            xr.testing.assert_identical(group, groups_of(stored)[name])

    def test_selecting_coords_leaves_the_report_whole(self):
        assert cases.gammas()._marginals and cases.gammas().third_order
        idata = cases.gammas().to_arviz(draws=5).isel(day=0, draw=[0])
        assert_same(pmn.from_arviz(idata), cases.gammas())

    def test_container_and_report_share_no_arrays(self):
        before = cases.contents(cases.given())
        back = pmn.from_arviz(idata := cases.given().to_arviz(draws=0))
        for group in groups_of(idata).values():
            for array in group.data_vars.values():
                array.values[...] = 0
        assert cases.contents(cases.given()) == cases.contents(back) == before

    def test_what_needs_the_model_says_so(self):
        back = pmn.from_arviz(cases.gammas().to_arviz(draws=0))
        for work in (back.sample, lambda: back.plot("rays"), lambda: pmn.diagnose(back)):
            with pytest.raises(pmn.NormalityError, match="not its model"):
                work()


class TestEarlierFiles:
    @pytest.mark.parametrize("arviz", [0, 1])
    @pytest.mark.parametrize("case", ["nested", "sparse"])
    def test_hierarchies_open_whole(self, arviz, case):
        path = cases.STORED / f"v2_arviz{arviz}_{case}.nc"
        found, expected = (
            cases.contents(pmn.from_arviz(path)),
            json.loads(path.with_suffix(".json").read_text()),
        )
        for ours, theirs in zip(found.pop("laplace")[:2], expected.pop("laplace"), strict=False):
            np.testing.assert_allclose(ours, theirs, atol=1e-12)  # a sparse factor is recomputed
        assert cases.without_true_moments(found, expected) == expected

    def test_version_1_gains_intervals_from_its_knots(self):
        row = pmn.from_arviz(cases.STORED / "v1_arviz1_gammas.nc").summary().iloc[3]
        assert stats.gamma(9).cdf([row.true_lower, row.true_upper]) == pytest.approx(
            [0.025, 0.975], abs=0.01
        )
        assert np.log([row.lower / 9, row.upper / 9]) == pytest.approx([-0.6533, 0.6533], abs=1e-3)

    @pytest.mark.slow
    @pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
    @pytest.mark.parametrize("arviz", [0, 1])
    @pytest.mark.parametrize("case", ["gammas", "given", "no_mode"])
    def test_open_whole(self, version, arviz, case):
        path = cases.STORED / f"v{version}_arviz{arviz}_{case}.nc"
        report = pmn.from_arviz(path)
        expected = json.loads(path.with_suffix(".json").read_text())
        assert cases.as_stored(report, expected) == expected
        assert repr(report).startswith("Laplace approximation: inadequate")
        if case != "no_mode":  # R* of the log of a Gamma(a) is 1 / (4a)
            r_star = report.third_order.subset_r_star(report.summary().index[0])
            assert r_star == pytest.approx(1 / (4 * cases.SHAPES[0, 0]), rel=1e-5)

    @pytest.mark.parametrize("arviz", [0, 1])
    def test_open_through_arviz(self, arviz):
        path = cases.STORED / f"v1_arviz{arviz}_given.nc"
        idata = az.from_netcdf(path)
        assert_same(pmn.from_arviz(idata), pmn.from_arviz(path))
        idata.close()


class TestGroups:
    def test_have_the_models_dims_and_coords(self):
        report, idata = cases.gammas(), cases.gammas().to_arviz(draws=5)
        assert isinstance(idata, xr.DataTree if USES_DATATREE else az.InferenceData)
        at = {"day": "2020-01-02", "shop∕till": "Zoë 東京"}
        mode = idata["normality"]["inner::rate"].sel(at).sel(statistic="mode")
        assert float(mode) == pytest.approx(cases.SHAPES[1, 1])
        verdict = idata["normality_verdict"]["inner::rate"].sel(at).item()
        assert verdict == report.summary()["verdict"].iloc[3]
        assert idata["normality"].attrs["verdict"] == "inadequate"
        assert all(idata[name].attrs["format_version"] == FORMAT_VERSION for name in GROUPS)

    def test_repeats_are_numbered_without_a_clash(self):
        assert list(coordinate(["a", "a (2)", "a"])) == ["a", "a (2)", "a (3)"]

    @pytest.mark.parametrize("labels", COORDS.values(), ids=COORDS)
    def test_draws_keep_any_coords_and_can_be_written(self, labels, tmp_path):
        """PyMC takes coords for unchanged if they pass this very comparison."""
        layout = Layout((Variable("x", (2,), ("d",), (labels := tuple(labels),)),))
        draws = dataset(layout, {"x": np.arange(20.0).reshape(1, 10, 2)}, ("chain", "draw"))
        if isinstance(labels[0], tuple):
            assert tuple(draws["d"].values) == labels
        elif labels[0] is not None:
            pymcs = xr.Dataset(coords={"d": np.array(labels)})["d"].values
            assert draws["d"].dtype == pymcs.dtype and np.all(draws["d"].values == pymcs)
            assert not PANDAS_3 or np.all(draws["d"].values == labels)
        container({"posterior": with_storable_coords(draws)}).to_netcdf(tmp_path / "draws.nc")
        assert sampled_groups(tmp_path / "draws.nc")["posterior"]["x"].sum() == 190

    def test_dates_become_text_only_in_the_file(self, tmp_path):
        layout = Layout((Variable("x", (2,), ("d",), (COORDS["days"],)),))
        draws = with_storable_coords(dataset(layout, {"x": np.ones((1, 3, 2))}, ("chain", "draw")))
        container({"posterior": draws}).to_netcdf(tmp_path / "draws.nc")
        back = sampled_groups(tmp_path / "draws.nc")["posterior"]
        assert list(draws["d"].values) == COORDS["days"]
        assert list(back["d"].values) == ["2020-01-01", "2020-01-02"]

    @pytest.mark.parametrize("labels", COORDS.values(), ids=COORDS)
    def test_arviz_summarises_any_stored_coords(self, labels):
        layout = Layout((Variable("x", (2,), ("d",), (labels,)),))
        draws = dataset(layout, {"x": np.arange(20.0).reshape(1, 10, 2)}, ("chain", "draw"), True)
        summary = az.summary(container({"posterior": draws}), kind="stats", round_to="none")
        np.testing.assert_allclose(summary["mean"], [9, 10])


class TestDraws:
    def test_are_corrected_if_the_normal_is_inadequate(self):
        idata = cases.gammas().to_arviz(draws=2000, random_seed=1)
        attrs = idata["posterior"].attrs
        assert (attrs["method"], attrs["laplace_verdict"]) == ("corrected", "inadequate")
        assert "warning" not in attrs
        summary = az.summary(idata, var_names=["inner::rate"], kind="stats", round_to="none")
        errors = (summary["mean"].to_numpy() - cases.SHAPES.ravel()) / np.sqrt(cases.SHAPES.ravel())
        assert np.abs(errors).max() < 0.1

    def test_arviz_plots_them(self):
        for idata in (cases.single().to_arviz(draws=50), cases.single().sample(50)):
            az.plot_forest(idata)
            az.plot_trace(idata)
        assert len(plt.get_fignums()) >= 4
        plt.close("all")

    def test_of_an_inadequate_normal_say_so(self):
        attrs = cases.given_without_mode().to_arviz(draws=5)["posterior"].attrs
        assert attrs["method"] == "laplace"
        assert "judged inadequate" in attrs["warning"]

    def test_none_without_a_normal_or_a_wish(self):
        for idata in (cases.no_mode().to_arviz(), cases.single().to_arviz(draws=0)):
            assert set(groups_of(idata)) == set(GROUPS)

    def test_follow_the_seed(self):
        first, second = (groups_of(cases.single().to_arviz(random_seed=3)) for _ in range(2))
        xr.testing.assert_identical(first["posterior"], second["posterior"])


class TestUsersData:
    @pytest.mark.parametrize("form", ["container", "path"])
    def test_is_kept_and_not_changed(self, form, tmp_path):
        idata = users_idata()
        before = copy.deepcopy(groups_of(idata))
        idata.to_netcdf(path := tmp_path / "mine.nc")
        both = cases.gammas().to_arviz(path if form == "path" else idata)
        assert type(both) is type(idata)
        assert set(groups_of(both)) == {*before, *GROUPS}
        assert both.attrs["author"] == "me"
        both.to_netcdf(path)
        for name, group in before.items():
            xr.testing.assert_identical(groups_of(both)[name], group)
        both["posterior"]["mu"].values[:] = 7
        both["posterior"].attrs["sampler"] = both.attrs["author"] = "other"
        assert (list(groups_of(idata)), idata.attrs["author"]) == (list(before), "me")
        xr.testing.assert_identical(groups_of(idata)["posterior"], before["posterior"])

    def test_nested_groups_survive(self):
        tree = xr.DataTree.from_dict({"outer/inner": xr.Dataset({"x": 1})})
        both = cases.single().to_arviz(tree)
        assert int(both["outer/inner/x"]) == 1
        assert set(both.children) == {"outer", *GROUPS}

    def test_an_earlier_report_is_replaced_in_the_copy_alone(self):
        first = cases.gammas().to_arviz(users_idata())
        second = cases.no_mode().to_arviz(first)
        assert len(list(second)) == len(list(first))
        assert_same(pmn.from_arviz(second), cases.no_mode())
        assert_same(pmn.from_arviz(first), cases.gammas())

    @pytest.mark.parametrize("name", GROUPS)
    def test_a_group_under_our_name_is_not_overwritten(self, name):
        with pytest.raises(ValueError, match=f"{name}' of its own"):
            cases.single().to_arviz(container({name: xr.Dataset({"x": ("d", [1])})}))


class TestBadInput:
    @pytest.fixture
    def groups(self):
        return groups_of(cases.gammas().to_arviz(draws=0))

    @pytest.mark.parametrize("kept", [GROUPS, GROUPS[:1]])
    def test_a_newer_format(self, groups, kept):
        newer = container(
            {x: groups[x].assign_attrs(format_version=FORMAT_VERSION + 1) for x in kept}
        )
        for work in (pmn.from_arviz, cases.single().to_arviz):
            with pytest.raises(pmn.NormalityError, match=r"newer pymc_normality.*Upgrade"):
                work(newer)

    @pytest.mark.parametrize(
        "damage",
        [
            lambda x: x.drop_vars("true_cdf"),
            lambda x: x.isel(normality_scalar=[0]),
            lambda x: x.isel(normality_knot=[0]),
            lambda x: x.isel(normality_parameter=[0]),
            lambda x: x.drop_vars("true_quantile_rows"),
            lambda x: x.assign(true_quantile_rows=x["true_quantile_rows"] + 1),
            lambda x: x.assign(manifest="{"),
            lambda x: x.drop_attrs(),
        ],
    )
    def test_a_damaged_record(self, groups, damage):
        with pytest.raises(pmn.NormalityError, match="changed after it was written"):
            pmn.from_arviz(container({GROUPS[2]: damage(groups[GROUPS[2]])}))

    def test_no_report(self, tmp_path):
        with pytest.raises(ValueError, match="no stored report"):
            pmn.from_arviz(users_idata())
        with pytest.raises(TypeError, match="not dict"):
            pmn.from_arviz({})
        with pytest.raises(FileNotFoundError, match="missing"):
            pmn.from_arviz(tmp_path / "missing.nc")
        (tmp_path / "text.nc").write_text("no netCDF")
        with pytest.raises(pmn.NormalityError, match="cannot be read as a netCDF file"):
            pmn.from_arviz(tmp_path / "text.nc")

    @pytest.mark.parametrize(("draws", "error"), [(-1, ValueError), (1.5, TypeError)])
    def test_draws(self, draws, error):
        with pytest.raises(error, match="draws must be"):
            cases.single().to_arviz(draws=draws)


@pytest.mark.parametrize("path", sorted(cases.STORED.glob("*.pickle")), ids=lambda path: path.stem)
def test_pickles_of_earlier_releases_load_whole(path):
    report = pickle.loads(path.read_bytes())
    expected = json.loads(path.with_suffix(".json").read_text())
    for loaded in (report, pickle.loads(pickle.dumps(report))):
        found = cases.as_stored(loaded, expected)
        if not PANDAS_3:
            found = json.loads(json.dumps(found).replace(":00.000000000", ":00.000000"))
        assert found == expected
    assert repr(report).startswith(f"Laplace approximation: {expected['verdict']}")


def test_a_pickle_names_no_private_module():
    assert b"pymc_normality." not in pickle.dumps(cases.gammas())
