"""Whole models with sparse matrices, against PyMC's own density and against their dense twins."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from scipy import sparse, stats

import pymc_normality as pmn
from pymc_normality._laplace.nested.from_model import hierarchy_of
from pymc_normality._model.graphs import cache
from pymc_normality._model.graphs.fingerprint import fingerprint
from pymc_normality._model.graphs.snapshot import Snapshot
from pymc_normality._model.graphs.sparse_entries import Triplets
from pymc_normality._model.structure.effects import find_effects
from pymc_normality._tape import function
from pymc_normality._tape.primitives import sparse as primitives
from pymc_normality._tape.primitives import table
from pymc_normality._tape.primitives.table import Primitive
from pymc_normality._verdict.diagnosis import posterior_of
from reference_models.cross_validation import pointwise
from reference_models.sparse import TWINS, bambi_crossed, indicators

pytestmark = pytest.mark.filterwarnings("ignore:Method .* is not implemented for sparse variables")

PYTHON = Mode(linker="py", optimizer="fast_compile")
QUIET = {"random_seed": 0, "progressbar": False}
RNG = np.random.default_rng(0)
DESIGN = sparse.csr_matrix(RNG.normal(size=(30, 3)) * (RNG.random((30, 3)) < 0.5))
Y = RNG.normal(size=30)


def regression(design, y=Y):
    with pm.Model() as model:
        if callable(design):
            design = design()
        pm.Normal("y", ps.dot(design, pm.Normal("beta", shape=3)), observed=y)
    return model


def exact_mean(design):
    """The posterior mean of ``regression``, which is that of ridge regression."""
    return np.linalg.solve((design.T @ design).toarray() + np.eye(3), design.T @ Y)


def as_dict(model, point):
    example = model.initial_point()
    parts = np.split(point, np.cumsum([x.size for x in example.values()])[:-1])
    return {k: part.reshape(x.shape) for (k, x), part in zip(example.items(), parts, strict=True)}


def assert_runs_in_batches(posterior):
    for recorded in posterior.recordings[posterior.density()]:
        assert not recorded.compiled
        steps = recorded.tape.leading_to(recorded.outputs)
        assert not any(isinstance(step.function, Primitive) for step in steps)


@pytest.mark.slow
@pytest.mark.parametrize("name", TWINS)
def test_density_against_pymc_and_hessian_against_the_twin(name, monkeypatch):
    monkeypatch.setattr(primitives, "MAX_DENSE_COPY", 0)  # as if the matrices were large
    model = TWINS[name](True)
    ours, twin = posterior_of(model), posterior_of(TWINS[name](False))
    points = np.random.default_rng(1).normal(0, 0.5, (2, ours.density().size))
    logp, gradient = ours.density().logp_and_gradient(points)
    assert_runs_in_batches(ours)
    values = as_dict(model, points[0])
    assert_allclose(logp[0], model.compile_logp(mode=PYTHON)(values))
    assert_allclose(logp[0], ours.original()._by_pytensor(points[0]))
    assert_allclose(logp, ours.original().taped(points)[0])
    if name in ("car", "one_grouping"):  # of the others, PyTensor 2 has no gradient or a slow one
        assert_allclose(gradient[0], model.compile_dlogp(mode=PYTHON)(values), atol=1e-9)
    assert_allclose(gradient, twin.density().gradient(points), atol=1e-9)

    assert ours.effects == twin.effects and bool(ours.effects) == (name != "word_counts")
    if ours.effects:
        hessians = []
        for posterior in ours, twin:
            hierarchy, _ = hierarchy_of(posterior, list(ours.effects))
            entries = hierarchy.derivatives(points)[2][0]
            hessians.append(sparse.coo_array((entries, (hierarchy.rows, hierarchy.columns))))
            assert posterior is twin or not hierarchy.dense.any()
        assert hessians[0].nnz <= min(hessians[1].nnz, 0.2 * np.prod(hessians[0].shape))
        assert_allclose(hessians[0].toarray(), hessians[1].toarray(), atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::Warning:(?!pymc_normality)")
def test_bambis_sparse_products_run_in_batches():
    ours, twin = (posterior_of(bambi_crossed(is_sparse)) for is_sparse in (True, False))
    points = np.random.default_rng(1).normal(0, 0.5, (2, ours.density().size))
    assert_allclose(ours.density().gradient(points), twin.density().gradient(points), atol=1e-8)
    assert_runs_in_batches(ours)
    assert ours.effects == twin.effects and len(ours.effects) == 3


@pytest.mark.slow
@pytest.mark.parametrize("is_sparse", [True, False])
def test_nothing_of_a_car_is_compiled(is_sparse, monkeypatch):
    monkeypatch.setattr(function, "compile_graph", lambda *_: pytest.fail("compiled"))
    with pm.Model():
        ring = np.roll(np.eye(5), 1, 0) + np.roll(np.eye(5), -1, 0)
        u = pm.CAR("u", np.zeros(5), sparse.csr_matrix(ring) if is_sparse else ring, 0.5, 2.0)
        pm.Normal("y", u, observed=Y[:5])
        report = pmn.diagnose(backend="numpy", marginalize=[], **QUIET)
    precision = 2 * (2 * np.eye(5) - 0.5 * ring) + np.eye(5)
    assert_allclose(report.laplace.mean, np.linalg.solve(precision, Y[:5]), atol=1e-6)


@pytest.mark.slow
def test_loo_is_that_of_the_twin():
    ours, twin = (pmn.loo(TWINS["one_grouping"](is_sparse), **QUIET) for is_sparse in (True, False))
    assert_allclose(pointwise(ours), pointwise(twin), atol=0.05)


@pytest.mark.parametrize(
    "predictor",
    [
        lambda sd, z: sd * ps.structured_dot(DESIGN, z[:, None])[:, 0],
        lambda sd, z: sd * ps.true_dot(DESIGN, z[:, None]).toarray()[:, 0],
        lambda sd, z: ps.dot(sd * ps.as_sparse(DESIGN), z),
        lambda sd, z: sd * ps.sp_sum(ps.col_scale(ps.as_sparse(DESIGN), z), axis=1),
    ],
)
def test_a_scale_is_followed_through_a_product(predictor):
    with pm.Model() as model:
        pm.Normal("y", predictor(pm.HalfNormal("sd"), pm.Normal("z", shape=3)), observed=Y)
    assert find_effects(model, {"sd": 1, "z": 3}) == {"z": ["sd"]}


def test_a_sparse_matrix_in_the_scale_of_effects():
    with pm.Model() as model:
        u = pm.Normal("u", 0, ps.dot(abs(DESIGN), pt.ones(3)) + 1, shape=30)
        pm.Normal("y", pm.HalfNormal("sd") * (u + pm.Normal("mu")), observed=Y)
    assert find_effects(model, {"sd": 1, "mu": 1, "u": 30}) == {}


def test_the_fingerprint_reads_entries_pattern_and_format():
    moved = DESIGN.copy()
    moved.indices = (moved.indices + 1) % 3
    designs = [DESIGN, DESIGN.copy(), 2 * DESIGN, moved, DESIGN.tocsc()]
    first, *others = (fingerprint(Snapshot(regression(x))).digest for x in designs)
    assert [x == first for x in others] == [True, False, False, False]


@pytest.mark.slow
def test_set_data_with_another_pattern_against_the_closed_form():
    model = regression(lambda: pm.Data("X", DESIGN))
    for design in DESIGN, DESIGN[::-1], DESIGN[:, ::-1] + DESIGN:
        pm.set_data({"X": design}, model=model)
        report = pmn.diagnose(model, backend="numpy", **QUIET)
        assert_allclose(report.laplace.mean, exact_mean(design), atol=1e-6)


@pytest.mark.slow
def test_many_sparse_data_sets():
    missing = DESIGN.tolil()
    missing[4, 1] = np.nan
    designs = [DESIGN[::-1].tocoo(), sparse.csc_array(DESIGN), missing, DESIGN.toarray()]
    model = regression(lambda: pm.Data("X", DESIGN))
    rows = pmn.diagnose_many(model, [{"X": x} for x in designs], **QUIET)
    assert rows.cdf_error.notna().tolist() == [True, True, False, False]
    assert "'X' has NaN at index [4, 1]" in rows.error.iloc[2]
    assert "'X' is a sparse matrix" in rows.error.iloc[3]


def test_a_nan_in_a_sparse_matrix_is_named():
    missing = DESIGN.tolil()
    missing[4, 1] = np.nan
    with pytest.raises(pmn.NormalityError, match=r"has NaN at index \[4, 1\]"):
        pmn.diagnose(regression(missing.tocsr()), **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize(
    "product",
    [
        lambda matrix, sd, z: sd * (z @ matrix.T) * 100_000 / matrix.shape[0],
        lambda matrix, sd, z: ps.dot(sd * matrix, z),
    ],
)
def test_a_large_matrix_is_never_made_dense(product):
    """A dense copy would take 4 GB."""
    rng = np.random.default_rng(2)
    groups = rng.integers(4990, size=100_000)
    design = indicators(groups, 5000) + indicators(groups % 10 + 4990, 5000) / 2
    y = rng.normal(size=100_000)
    with pm.Model() as model:
        mean = product(ps.as_sparse(design), pm.HalfNormal("sd"), pm.Normal("z", shape=5000))
        pm.Normal("y", mean, observed=y)
    point = np.r_[0, rng.normal(size=5000)]
    tracemalloc.start()
    try:
        posterior = posterior_of(model)
        [gradient] = posterior.density().gradient(point[None])
        hierarchy, _ = hierarchy_of(posterior, list(posterior.effects))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 400e6 and not hierarchy.dense.any()
    assert_runs_in_batches(posterior)
    assert_allclose(gradient[1:], design.T @ (y - design @ point[1:]) - point[1:], atol=1e-8)


def scaled_regression(product):
    """``regression``, with a matrix that depends on a parameter, which cancels in the product."""
    with pm.Model() as model:
        beta = pm.Normal("beta", shape=3)
        factors = pt.exp(beta / 10)
        matrix = ps.col_scale(ps.as_sparse(DESIGN.tocsc()), factors)
        mean = pm.Deterministic("mean", product(matrix, beta / factors))
        pm.Normal("y", mean, observed=Y)
    return model


@pytest.fixture
def wrong_rule(monkeypatch):
    """Make the rule that scales a matrix wrong, and keep its graphs from other tests."""
    scaled = Triplets.scaled
    monkeypatch.setattr(Triplets, "scaled", lambda self, factors: scaled(self, 1.1 * factors))
    monkeypatch.setattr(cache, "_entries", {})


@pytest.mark.slow
@pytest.mark.parametrize("product", [ps.dot, lambda matrix, x: matrix @ x])
def test_a_wrong_rule_ends_in_the_users_graph(product, wrong_rule, monkeypatch):
    def on_python(inputs, outputs):
        return pytensor.function(inputs, outputs, mode=PYTHON, on_unused_input="ignore")

    monkeypatch.setattr(function, "compile_graph", on_python)
    posterior = posterior_of(scaled_regression(product))
    mode = exact_mean(DESIGN)
    assert abs(posterior.density().gradient(mode[None])).max() > 0.1
    density = posterior.repeat_until_verified(posterior.density, lambda _: (mode, 0.3))
    assert posterior.graphs.is_plain and posterior.compiled
    logp, gradient = density.logp_and_gradient(mode[None])
    assert_allclose(logp, stats.norm.logpdf(np.r_[mode, Y - DESIGN @ mode]).sum())
    assert_allclose(gradient, 0, atol=1e-9)

    fresh = posterior_of(scaled_regression(product))
    means = fresh.bind_verified(lambda graphs: graphs.variables(["mean"], "unconstrained"))
    assert_allclose(means(mode[None])[0][0], DESIGN @ mode)


def test_a_wrong_rule_is_an_error_on_numpy(wrong_rule):
    with pytest.raises(pmn.NormalityError, match="not those of PyTensor"):
        pmn.diagnose(scaled_regression(ps.dot), backend="numpy", **QUIET)


def test_the_reference_sums_a_scalar_without_the_tapes_rule(monkeypatch):
    monkeypatch.setitem(table.OP_RULES, "CAReduce", lambda tape, node, x: 2 * x)
    x = pt.dscalar()
    summed = function.GraphFunction([x], [pt.math.Sum(axis=(-1,))(x)], "numpy")
    assert summed.reference(np.array([3.0]), [np.zeros(())], {}) == 3


@pytest.mark.slow
def test_the_check_and_the_test_of_independence_make_no_dense_copy():
    """One would take 200 MB."""
    design = indicators(np.arange(5000), 5000)
    with pm.Model() as model:
        z = pm.Normal("z", shape=5000)
        mean = z @ ps.as_sparse(design) + ps.sp_sum(ps.as_sparse(design) * z, axis=1)
        y = pm.Normal("y", mean, observed=np.ones(5000))
    tracemalloc.start()
    try:
        posterior = posterior_of(model)
        point = np.full(5000, 0.5)
        logp = posterior.original()._by_pytensor(point)
        value = pytensor.shared(np.zeros(5000))
        graphs = posterior.graphs.plain
        terms = graphs.snapshot.log_terms_with([y], y, value)
        terms = graphs.scale("unconstrained").from_values(terms)
        [altered] = posterior.bind(graphs.function(terms, "unconstrained"))(point[None])
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 50e6
    assert_allclose(logp, 5000 * stats.norm.logpdf([0.5, 0]).sum())
    assert_allclose(altered, stats.norm.logpdf(1))
