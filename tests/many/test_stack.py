"""Data sets on shared tapes, against ``model.logp()`` on each one's own data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_normality as pmn
from pymc_normality._many import job
from pymc_normality._model import stack, stacker
from pymc_normality._model.graphs.datasets import read_dataset, shared_values
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.structure.scales import scale_variables


def dataset(rows, seed=0):
    rng = np.random.default_rng([rows, seed])
    return {
        "x": rng.normal(size=(rows, 3)),
        "group": rng.integers(3, size=rows),
        "y": rng.integers(2, size=rows),
    }


def built(likelihood):
    with pm.Model(coords={"row": range(4)}) as model:
        data = dataset(4)
        x = pm.Data("x", data["x"], dims=("row", "column"))
        group = pm.Data("group", data["group"], dims="row")
        y = pm.Data("y", data["y"], dims="row")
        likelihood(x, group, y, pm.Normal("b", shape=3))
    return model


def members(model, datasets):
    graphs = ModelGraphs(model)
    maker = stacker.Stacker(graphs, {}, 0)
    return [maker.member(shared_values(model, read_dataset(model, x))) for x in datasets]


KEEP_ROWS_APART = {
    "logistic": lambda x, g, y, b: pm.Bernoulli("o", logit_p=x @ b, observed=y, dims="row"),
    "indexed": lambda x, g, y, b: pm.Poisson("o", pt.exp(b[g] * x[:, 0]), observed=y),
    "table": lambda x, g, y, b: pm.Normal("o", (pt.outer(b, b)[g] * x).sum(1), observed=y),
    "fixed_table": lambda x, g, y, b: pm.Normal("o", b[0] * pt.arange(3.0)[g], observed=y),
    "wide": lambda x, g, y, b: pm.StudentT("o", 4, mu=b, sigma=1 + y[:, None], observed=x),
    "inflated": lambda x, g, y, b: pm.ZeroInflatedPoisson("o", 0.7, pt.exp(x @ b), observed=y),
}
MIX_ROWS = {
    "centred": lambda x, g, y, b: pm.Normal("o", (x - x.mean(0)) @ b, observed=y),
    "lagged": lambda x, g, y, b: pm.Normal("o", b[0] * y[:-1], observed=y[1:]),
    "counted": lambda x, g, y, b: pm.Normal("o", x @ b, pt.sqrt(y.shape[0]), observed=y),
    "trend": lambda x, g, y, b: pm.Normal("o", b[0] * pt.arange(y.shape[0]), observed=y),
    "running": lambda x, g, y, b: pm.Normal("o", (x @ b).cumsum(), observed=y),
    "reversed": lambda x, g, y, b: pm.Normal("o", x[::-1] @ b, observed=y),
    "looked_up": lambda x, g, y, b: pm.Normal("o", x[g] @ b, observed=y),
    "competing": lambda x, g, y, b: pm.Normal("o", pt.special.softmax(x @ b, axis=0), observed=y),
    "gram": lambda x, g, y, b: pm.Normal("o", x @ (x.T @ x) @ b / 9, observed=y),
}


@pytest.mark.parametrize("name", KEEP_ROWS_APART | MIX_ROWS)
def test_the_density_is_the_models(name):
    model = built((KEEP_ROWS_APART | MIX_ROWS)[name])
    datasets = [dataset(17), dataset(19), dataset(17, seed=1), dataset(5)]
    found = members(model, datasets)
    assert found[0].function is found[2].function
    assert (found[0].function is found[1].function) == (name in KEEP_ROWS_APART)

    logp = model.compile_logp(mode="FAST_COMPILE")
    point, steps = np.array([0.3, -0.2, 0.5]), 1e-6 * np.eye(3)
    points = np.column_stack([np.tile(point, (4, 1)), [0, 1, 2, 3]])
    together = stack.stacked_density(found).logp_and_gradient(points)
    for i, (member, data) in enumerate(zip(found, datasets, strict=True)):
        pm.set_data(data, model, coords={"row": range(len(data["y"]))})
        slopes = [(logp({"b": point + x}) - logp({"b": point - x})) / 2e-6 for x in steps]
        value, gradient = member.density.logp_and_gradient(np.array([point, point]))
        assert [*value, together[0][i]] == pytest.approx(3 * [float(logp({"b": point}))], rel=1e-6)
        for row in (*gradient, together[1][i, :3]):
            assert row == pytest.approx(slopes, rel=1e-5, abs=1e-5)


def test_padding_adds_at_most_a_quarter():
    rows = np.arange(8, 3000)
    padded = np.array([stacker.padded_length(int(n)) for n in rows])
    assert (rows <= padded).all() and (padded <= 1.25 * rows).all() and len(set(padded)) < 40


def test_concavity_is_proved_for_each_data_set():
    with pm.Model() as model:
        b = pm.Normal("b")
        pm.Potential("term", -pm.Data("weight", 1.0) * pt.exp(b))
    found = members(model, [{"weight": 2.0}, {"weight": -2.0}])
    assert found[0].function is found[1].function
    assert [member.density.concave for member in found] == [True, False]


def test_an_index_out_of_range_spoils_only_its_own_row():
    model = built(KEEP_ROWS_APART["indexed"])
    bad = dataset(17) | {"group": np.full(17, 3)}
    for function in (pmn.diagnose_many, pmn.sample_many):
        table = function(model, [dataset(17), bad, dataset(18)], random_seed=0)
        assert list(table["error"].notna()) == [False, True, False]
        assert "index 3 is out of bounds" in table["error"][1]
    pm.set_data(bad, model, coords={"row": range(17)})
    with pytest.raises(pmn.NormalityError, match="index 3 is out of bounds"):
        pmn.sample(model)


def test_a_wrong_proof_is_caught_before_any_row(monkeypatch, alone):
    monkeypatch.setattr(stacker, "row_axes", lambda terms, *data: [None, 0])
    table = pmn.diagnose_many(built(MIX_ROWS["counted"]), [dataset(17), dataset(19)], random_seed=0)
    assert alone == [0, 1] and list(table["verdict"]) == ["adequate", "adequate"]


def test_a_fault_that_only_the_sample_shows_gives_a_warning(monkeypatch, alone):
    """Twenty rows need no padding, so the first check of their tape passes."""
    monkeypatch.setattr(stacker, "row_axes", lambda terms, *data: [None, 0])
    monkeypatch.setattr(stacker.Stacker, "_prior_key", lambda *args: None)
    monkeypatch.setattr(stacker.StackedFunction, "signs", lambda *args: ())
    monkeypatch.setattr(stack.Member, "is_concave", lambda *args: True)
    monkeypatch.setattr(job, "CHECK_PERIOD", 3)
    with pytest.warns(pmn.NormalityWarning, match="may be wrong"):
        pmn.diagnose_many(built(MIX_ROWS["counted"]), [dataset(20), dataset(20), dataset(17)])
    assert alone == [2]


@pytest.mark.parametrize("first", [{"x0": 100.0}, {"x0": 100.0, "y": [1.0, 1.0]}, {"y": [1.0]}])
def test_no_data_set_sees_anothers_data(first, in_batches):
    with pm.Model() as model:
        b = pm.Normal("b", 1, 0.01)
        pm.Deterministic("prediction", b * pm.Data("x0", 1.0) * pm.Data("y", [1.0, 1.0]).sum())
        pm.Normal("o", b, observed=model["y"])
    table = pmn.sample_many(model, [first, {}, {"x0": 3.0}, {"y": [2.0, 2.0]}], draws=100)
    assert list(table["prediction_mean"][1:]) == pytest.approx([2, 6, 4], rel=0.01)


TIMES = np.linspace(0, 10, 5)
IS_SCALE = {
    "sd": (lambda w, b: (b[0], w), True),
    "precision": (lambda w, b: (b[0], w**-0.5), True),
    "total": (lambda w, b: (b[0], pt.sqrt(w**2 + TIMES)), True),
    "effects": (lambda w, b: (pt.exp(w * b[[0, 1, 0, 1, 1]]), 1), True),
    "place": (lambda w, b: (b[0] * pt.exp(-((TIMES - w) ** 2)), 1), False),
    "frequency": (lambda w, b: (b[0] * pt.sin(w * TIMES), 1), False),
    "change": (lambda w, b: (pt.switch(w < TIMES, b[0], b[1]), 1), False),
    "resonance": (lambda w, b: (b[0] / (TIMES - w), 1), False),
    "square": (lambda w, b: (pt.exp(b[0] - (TIMES - w) * (TIMES - w)), 1), False),
    "tent": (lambda w, b: (pt.exp(b[0] - abs(TIMES - w)), 1), False),
    "exponent": (lambda w, b: (b[0] * TIMES**w, 1), False),
    "alone": (lambda w, b: (w, 1), False),
}


@pytest.mark.parametrize("name", IS_SCALE)
@pytest.mark.parametrize("by_logarithm", [False, True])
def test_only_a_true_scale_may_be_put_on_a_grid(name, by_logarithm):
    parameters, expected = IS_SCALE[name]
    with pm.Model() as model:
        w = pt.exp(pm.Normal("w")) if by_logarithm else pm.HalfNormal("w", 5)
        pm.Normal("y", *parameters(w, pm.Normal("b", shape=2)), observed=TIMES)
    assert scale_variables(model) == [model["w"]] * expected
