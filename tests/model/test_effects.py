"""Which variables are effects, and their Hessian against differences of PyMC's gradient."""

import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

import pymc_normality as pmn
from pymc_normality._laplace.nested.from_model import hierarchy_of
from pymc_normality._verdict.diagnosis import posterior_of

RNG = np.random.default_rng(0)
G = np.repeat(np.arange(12), 4)  # the group of each observation
X = RNG.normal(size=48)
RING = np.roll(np.eye(12, dtype=int), 1, 0) + np.roll(np.eye(12, dtype=int), -1, 0)


def sd():
    return pm.HalfNormal("sd")


def cholesky():
    return pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]


def hsgp():
    gp = pm.gp.HSGP(m=[6], c=1.5, cov_func=sd() ** 2 * pm.gp.cov.ExpQuad(1, 1.0))
    return gp.prior("f", X=X[:, None])


def kernel():
    return sd() ** 2 * pm.gp.cov.Matern32(1, 1.0)


def rows_times_factor():
    factor = pt.linalg.cholesky(kernel()(X[:12, None]) + 0.1 * np.eye(12))
    return pt.tanh(pm.Normal("u", shape=12) @ factor.T)[G]


# Each gives a linear predictor, the names of its effects, and whether their Hessian is sparse.
CASES = {
    "centred": (lambda: pm.Normal("u", 0, sd(), shape=12)[G], ["u"], True),
    "non-centred": (lambda: pm.Normal("u", shape=12)[G] * sd(), ["u"], True),
    "one-hot": (lambda: np.eye(12)[G] @ (sd() * pm.Normal("u", shape=12)), ["u"], True),
    "lkj": (
        lambda: pm.MvNormal("u", np.zeros(2), chol=cholesky(), shape=(12, 2))[G, 1] * X,
        ["u"],
        True,
    ),
    "lkj, non-centred": (
        lambda: (pm.Normal("u", shape=(12, 2)) @ cholesky().T)[G].sum(1),
        ["u"],
        True,
    ),
    "nested": (lambda: pm.Normal("v", pm.Normal("u", 0, sd(), shape=12)[G], 1), ["u", "v"], True),
    "zero sum": (lambda: pm.ZeroSumNormal("u", sd(), shape=12)[G], ["u"], False),
    "walk": (
        lambda: pm.GaussianRandomWalk("u", 0, sd(), init_dist=pm.Normal.dist(), steps=47),
        ["u"],
        True,
    ),
    "steps": (lambda: pt.cumsum(0.1 + sd() * pm.Normal("u", shape=48)), ["u"], True),
    "joined steps": (
        lambda: pt.concatenate([[1.0], pm.Normal("u", 0, sd(), shape=47)]).cumsum(),
        ["u"],
        True,
    ),
    "icar": (lambda: sd() * pm.ICAR("u", W=RING)[G], ["u"], False),
    "hsgp": (hsgp, ["f_hsgp_coeffs"], False),
    "gp": (lambda: pm.gp.Latent(cov_func=kernel()).prior("f", X[:, None]), ["f_rotated_"], False),
    "gp by rows": (rows_times_factor, ["u"], False),
    "gamma": (lambda: pt.log(pm.Gamma("u", 1 + sd(), 2, shape=12))[G], ["u"], True),
    "softmax": (
        lambda: pt.special.softmax(sd() * pm.Normal("u", shape=(12, 3)), axis=1)[G, 0],
        ["u"],
        True,
    ),
    "log-sum-exp": (
        lambda: pt.logsumexp(pm.Normal("u", 0, sd(), shape=(12, 2)), axis=1)[G],
        ["u"],
        True,
    ),
    "horseshoe": (
        lambda: (sd() * pm.HalfCauchy("l", 1, shape=12) * pm.Normal("u", shape=12))[G],
        ["u"],
        True,
    ),
    "fixed": (lambda: pm.Normal("u", 0, 5, shape=12)[G] + sd() * X, [], None),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_effects_and_their_hessian(name):
    predictor, effects, is_sparse = CASES[name]
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Normal("a") + predictor()), observed=G % 4)
    posterior = posterior_of(model)
    assert list(posterior.effects) == effects
    if not effects:
        return
    hierarchy, start = hierarchy_of(posterior, effects)
    inner = hierarchy.inner
    point = start + np.random.default_rng(1).uniform(-0.3, 0.3, start.size)
    (logp,), _, (entries,) = hierarchy.derivatives(point[None])
    ours = np.zeros((inner.size, inner.size))
    ours[hierarchy.rows, hierarchy.columns] = entries
    steps = 1e-5 * np.eye(point.size)[inner]
    theirs = hierarchy.density.gradient(point - steps) - hierarchy.density.gradient(point + steps)
    np.testing.assert_allclose(ours, np.tril(theirs[:, inner]) / 2e-5, rtol=1e-5, atol=1e-6)
    in_model = hierarchy.in_model(point[hierarchy.outer], point[inner])
    assert logp == pytest.approx(posterior.density().logp(in_model[None])[0])
    assert (entries.size < 3 * inner.size) == is_sparse
    if name.startswith("gp"):  # a wrong product would only send them back to differences
        assert not hierarchy.dense.any()


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize("link", [pt.special.softmax, pt.special.log_softmax, pt.logsumexp])
def test_as_many_rows_as_effects_in_each_group_keep_the_hessian_sparse(link, size):
    rows = np.arange(10 * size) % 10
    weights = np.random.default_rng(0).random((10 * size, size))
    with pm.Model() as model:
        linked = link(pm.Normal("u", 0, sd(), shape=(10, size))[rows], axis=1)
        pm.Potential("y", (linked.reshape((rows.size, -1)) * weights).sum())
    hierarchy, _ = hierarchy_of(posterior_of(model), ["u"])
    assert hierarchy.rows.size == 10 * size * (size + 1) // 2 and not hierarchy.dense.any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["zero sum", "icar"])
def test_a_long_vector_that_is_tied_by_its_sum_is_sparse_and_keeps_its_closed_form(kind):
    size = 160
    y = np.random.default_rng(0).normal(size=size)
    ring = np.roll(np.eye(size, dtype=int), 1, 0)
    with pm.Model() as model:
        if kind == "icar":
            u = pm.ICAR("u", W=ring + ring.T, sigma=1, zero_sum_stdev=0.01)
        else:
            u = pm.ZeroSumNormal("u", shape=size)
        pm.Normal("y", sd() * u, 0.5, observed=y)
    hierarchy, _ = hierarchy_of(posterior_of(model), ["u"])
    assert hierarchy.rows.size < 6 * size and not hierarchy.dense.any()

    normal = pmn.diagnose(model, marginalize=["u"], random_seed=0, progressbar=False).laplace
    prior = np.eye(size) - 1 / size
    if kind == "icar":
        prior = np.linalg.inv(2 * np.eye(size) - ring - ring.T + (0.01 * size) ** -2)

    def covariance(log_sd):
        return np.exp(2 * log_sd) * prior + np.eye(size) / 4

    def loss(x):
        return np.exp(2 * x) / 2 - x - stats.multivariate_normal.logpdf(y, cov=covariance(x))

    mode = optimize.minimize_scalar(loss, (-1, 0)).x
    curvature = (loss(mode + 1e-3) + loss(mode - 1e-3) - 2 * loss(mode)) / 1e-6
    assert normal.mean[-1] == pytest.approx(mode, abs=1e-3)
    assert normal.sd[-1] == pytest.approx(curvature**-0.5, rel=5e-3)
    effects = np.exp(mode) * prior @ np.linalg.solve(covariance(mode), y)
    transform = model.rvs_to_transforms[u]
    free = transform.forward(pt.as_tensor(effects)).eval() if transform else effects
    assert normal.mean[:-1] == pytest.approx(free, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [pm.Gamma, pm.LogNormal, pm.Weibull, pm.InverseGamma])
def test_the_sum_in_a_jacobian_leaves_effects_independent(prior):
    with pm.Model() as model:
        pm.Poisson("y", prior("u", 1 + sd(), 2, shape=160), observed=np.arange(160) % 4)
    hierarchy, _ = hierarchy_of(posterior_of(model), ["u"])
    assert hierarchy.basis is None and hierarchy.rows.size == 160


def test_too_many_dense_effects_are_refused_with_the_way_out():
    x = np.random.default_rng(0).normal(size=(2000, 1000))
    with pm.Model(), pytest.raises(pmn.NormalityError, match=r"'u' is dense.*out marginalize"):
        pm.Bernoulli("y", logit_p=x @ pm.Normal("u", 0, sd(), shape=1000), observed=x[:, 0] > 0)
        pmn.diagnose(marginalize="auto")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_bambi_model_is_taken_as_it_is():
    model = bambi.Model(
        "y ~ x + (x | g)", pd.DataFrame({"y": X + G, "x": X**2, "g": G.astype(str)})
    )
    report = pmn.diagnose(model, marginalize="auto", random_seed=0, progressbar=False)
    assert report.marginalized == ["1|g_offset", "x|g_offset"]
    assert model.backend is None
    assert "1|g_offset" in pmn.reparameterize(model, random_seed=0, progressbar=False).centring


def test_a_model_builder_must_be_built():
    class Builder:
        def build_model(self):
            with pm.Model() as self.model:
                pm.Normal("x")

    with pytest.raises(TypeError, match="build_model"):
        pmn.diagnose(builder := Builder())
    builder.build_model()
    assert pmn.diagnose(builder).verdict == "adequate"


def designs():
    """Return design matrices of 24 columns, by name."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(90, 24))
    return {"dense": x, "with dummies": np.c_[x[:, :8], x[:, 8:] > 0.5], "wide": x[:15]}


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("from_the_left", [True, False])
@pytest.mark.parametrize("design", designs())
def test_the_hessian_behind_a_design_matrix_is_exactly_xwx(design, from_the_left, centred):
    x = designs()[design]
    with pm.Model() as model:
        scale = sd()
        u = pm.Normal("u", 0, scale, shape=24) if centred else scale * pm.Normal("u", shape=24)
        pm.Poisson("y", pt.exp(x @ u if from_the_left else u @ x.T), observed=np.arange(len(x)) % 3)
    hierarchy, _ = hierarchy_of(posterior_of(model), ["u"])
    assert not hierarchy.dense.any()  # so no column is differenced

    points = np.random.default_rng(1).normal(0, 0.2, (3, 25))
    for (log_sd, *u), entries in zip(points, hierarchy.derivatives(points)[2], strict=True):
        z, prior = (x, np.exp(-2 * log_sd)) if centred else (x * np.exp(log_sd), 1.0)
        exact = (z.T * np.exp(z @ u)) @ z + prior * np.eye(24)
        ours = np.zeros((24, 24))
        ours[hierarchy.rows, hierarchy.columns] = entries
        np.testing.assert_allclose(ours, np.tril(exact), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(
    ("slope", "is_effect"),
    [
        (lambda: pm.LogNormal("slope", 0, pm.HalfNormal("spread"), shape=(4, 1)), True),
        (lambda: pm.Gamma("slope", pm.HalfNormal("spread"), 1, shape=(4, 1)), True),
        (lambda: pm.LogNormal("slope", shape=(4, 1)), False),
        (lambda: pm.Normal("slope", 0, pm.HalfNormal("spread"), shape=(4, 1)), False),
    ],
)
def test_a_multiplier_of_effects_is_one_too_if_it_is_positive_and_centred(slope, is_effect):
    with pm.Model() as model:
        gap = pm.Normal("ability", 0, pm.HalfNormal("sd"), shape=9) - pm.Normal(
            "b", 0, 2, shape=(4, 1)
        )
        pm.Bernoulli("y", logit_p=slope() * gap, observed=np.ones((4, 9)))
    effects = posterior_of(model).effects
    assert "ability" in effects
    assert ("slope" in effects) == is_effect
