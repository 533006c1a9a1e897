"""Models as people write them. ``MODELS`` maps a name to a function that builds one."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.special import expit

MODELS = {}


def model(build):
    def built():
        with pm.Model() as empty:
            other = build(np.random.default_rng(0))
        return empty if other is None else other

    MODELS[build.__name__] = built
    return built


def regression_data(rng, n=600):
    x = rng.normal(size=n)
    return x, 1 + 2 * x + rng.normal(size=n)


@model
def one_parameter(rng):
    pm.Normal("y", pm.Normal("mu"), 1, observed=rng.normal(size=10))


@model
def shape_one(rng):
    rate = pm.Gamma("rate", 2, 1, shape=1)
    pm.Poisson("y", rate, observed=rng.poisson(3, size=50))


@model
def matrix(rng):
    x = rng.normal(size=(80, 3))
    pm.Normal("y", x @ pm.Normal("w", shape=(3, 2)), 1, observed=rng.normal(size=(80, 2)))


@model
def coords(rng):
    labels = {
        "day": pd.date_range("2020-01-01", periods=2),
        "shop": ["<b>a&b</b>", "$x$, é]", "c"],
        "pair": [(1, "a"), (2, "b")],
    }
    with pm.Model(coords=labels, model=None) as labelled:
        effect = pm.Normal("effect", dims=("day", "shop"))
        scale = pm.HalfNormal("scale", dims="pair")
        pm.Normal("y", effect, 1, observed=rng.normal(size=(2, 3)), dims=("day", "shop"))
        pm.Normal("z", 0, scale, observed=rng.normal(size=(300, 2)))
    return labelled


@model
def data(rng):
    x, y = regression_data(rng)
    mean = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * pm.Data("x", x)
    pm.Normal("obs", mean, pm.HalfNormal("sigma"), observed=pm.Data("y", y))


@model
def dirichlet(rng):
    pm.Multinomial("y", 600, pm.Dirichlet("p", np.ones(3)), observed=[100, 200, 300])


@model
def categorical(rng):
    x = rng.normal(size=(400, 2))
    eta = pt.concatenate([pt.zeros((400, 1)), x @ pm.Normal("w", shape=(2, 2))], axis=1)
    pm.Categorical("y", logit_p=eta, observed=rng.integers(3, size=400))


@model
def zero_sum(rng):
    group = rng.integers(4, size=200)
    mean = pm.Normal("a") + pm.ZeroSumNormal("effect", shape=4)[group]
    pm.Normal("y", mean, 1, observed=rng.normal(size=200))


@model
def lkj(rng):
    y = rng.multivariate_normal([0, 0, 0], 0.5 + 0.5 * np.eye(3), size=1500)
    chol, _, _ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
    pm.MvNormal("y", pm.Normal("mu", shape=3), chol=chol, observed=y)


@model
def ordered(rng):
    x = rng.normal(size=800)
    y = np.digitize(x + rng.logistic(size=800), [-1, 1])
    transform = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", [-1, 1], 2, transform=transform, shape=2)
    pm.OrderedLogistic("y", eta=pm.Normal("b") * x, cutpoints=cuts, observed=y, compute_p=False)


@model
def dependent_bounds(rng):
    top = pm.Beta("top", 2, 2)
    below = pm.Uniform("below", 0, top)
    pm.Binomial("y", 500, pt.stack([top, below]), observed=[350, 150])


@model
def untransformed(rng):
    pm.Poisson("y", pm.Gamma("rate", 2, 1, default_transform=None), observed=rng.poisson(3, 100))


@model
def flat(rng):
    x, y = regression_data(rng)
    pm.Normal("y", pm.Flat("a") + pm.Flat("b") * x, pm.HalfFlat("sigma"), observed=y)


@model
def potential_only(rng):
    x = pm.Flat("x", shape=2)
    pm.Potential("density", -(x[0] ** 2 + x[0] * x[1] + x[1] ** 2))


@model
def censored(rng):
    latent = pm.Normal.dist(pm.Normal("mu"), pm.HalfNormal("sigma"))
    pm.Censored("y", latent, lower=-1, upper=None, observed=np.maximum(rng.normal(size=500), -1))


@model
def censored_gamma(rng):
    latent = pm.Gamma.dist(pm.HalfNormal("shape", 5), pm.HalfNormal("rate", 5))
    pm.Censored("y", latent, lower=None, upper=5, observed=np.minimum(rng.gamma(3, size=300), 5))


@model
def truncated(rng):
    y = rng.logistic(size=900)
    latent = pm.Logistic.dist(pm.Normal("mu"), pm.HalfNormal("s"))
    pm.Truncated("y", latent, lower=-3, upper=None, observed=y[y > -3])


@model
def truncated_prior(rng):
    mu = pm.Truncated("mu", pm.StudentT.dist(4, mu=0, sigma=3), lower=0)
    pm.TruncatedNormal("y", mu, 1, lower=0, observed=np.abs(rng.normal(3, size=200)))


@model
def mixture(rng):
    y = rng.normal(np.where(rng.random(500) < 0.3, -3, 3))
    mu = pm.Normal("mu", [-3, 3], 0.5)
    pm.NormalMixture("y", w=pm.Dirichlet("w", np.ones(2)), mu=mu, sigma=1, observed=y)


@model
def zero_inflated(rng):
    y = rng.negative_binomial(3, 0.3, size=1500) * (rng.random(1500) < 0.7)
    mu, alpha = pm.HalfNormal("mu", 10), pm.HalfNormal("alpha", 10)
    pm.ZeroInflatedNegativeBinomial("y", pm.Beta("psi", 1, 1), mu, alpha, observed=y)


@model
def student(rng):
    y = rng.standard_t(4, size=3000)
    pm.StudentT("y", pm.Gamma("nu", 2, 0.1), mu=pm.Normal("mu"), sigma=1, observed=y)


@model
def imputed(rng):
    y = rng.normal(size=40)
    y[[3, 7]] = np.nan
    pm.Normal("y", pm.Normal("mu"), 1, observed=y)


@model
def scan(rng):
    y = rng.normal(size=60)
    gain = pm.Normal("gain", 0.5, 0.02)
    level = pytensor.scan(
        lambda y, older, old, gain: gain * y + 0.3 * old + 0.1 * pt.tanh(older),
        sequences=[pt.as_tensor(y[:-1])],
        outputs_info=[{"initial": pm.Normal("start", shape=2), "taps": [-2, -1]}],
        non_sequences=[gain],
        return_updates=False,
    )
    pm.Normal("y", level, 1, observed=y[1:])


@model
def autoregression(rng):
    y = rng.normal(size=800)
    rho, start = pm.Normal("rho", shape=2), pm.Normal.dist(0, 5)
    pm.AR("y", rho, pm.HalfNormal("sigma"), init_dist=start, observed=y)


@model
def marginal_gp(rng):
    x = np.linspace(0, 10, 40)[:, None]
    length, height = pm.LogNormal("length", 0.5, 0.1), pm.LogNormal("height", 0, 0.1)
    gp = pm.gp.Marginal(cov_func=height**2 * pm.gp.cov.Matern52(1, length))
    y = np.sin(x[:, 0]) + rng.normal(0, 0.3, size=40)
    gp.marginal_likelihood("y", x, y, sigma=pm.LogNormal("noise", -1.2, 0.1))


@model
def nested(rng):
    with pm.Model("inner"):
        mu = pm.Normal("mu")
    pm.Normal("y", mu + pm.Normal("mu"), 1, observed=rng.normal(size=20))


@model
def initval(rng):
    upper = pm.Pareto("upper", 1, 1, initval=12)
    pm.Normal("y", pm.Normal("mu", initval="prior") + upper, 0.1, observed=[30.0])


@model
def frozen(rng):
    from pymc.model.transform import optimization

    with pm.Model(model=None) as original:
        x, y = regression_data(rng)
        pm.Normal("y", pm.Normal("b", 0, 10) * pm.Data("x", x), 1, observed=y)
    return getattr(optimization, "freeze_model", optimization.freeze_dims_and_data)(original)


@model
def dims(rng):
    import pymc.dims as pmd

    with pm.Model(coords={"group": list("abc"), "row": range(200)}, model=None) as labelled:
        mu = pmd.Normal("mu", dims="group") + pmd.ZeroSumNormal("z", core_dims="group")
        y = pmd.as_xtensor(rng.normal(size=(200, 3)), dims=("row", "group"))
        pmd.Deterministic("total", mu.sum("group"))
        pmd.Normal("y", mu, pmd.HalfNormal("sigma"), observed=y, dims=("row", "group"))
    return labelled


@model
def float32(rng):
    x, y = (v.astype("float32") for v in regression_data(rng))
    with pytensor.config.change_flags(floatX="float32"):
        beta = pm.Normal("beta", 0, 10, shape=2)
        pm.Normal("y", beta[0] + beta[1] * x, pm.HalfNormal("sigma"), observed=y)


def bambi():
    import bambi as bmb

    rng = np.random.default_rng(0)
    x, group = rng.normal(size=600), rng.choice(list("abc"), 600)
    frame = pd.DataFrame({"x": x, "g": group, "y": rng.binomial(1, expit(x))})
    built = bmb.Model("y ~ x + g", frame, family="bernoulli")
    built.build()
    return built.backend.model


MODELS["bambi"] = bambi


@model
def scales_differ(rng):
    x = rng.normal(size=(700, 3))
    y = rng.random(700) < expit(x @ [0.5, -0.5, 0.2])
    pm.Bernoulli("y", logit_p=(x * [1e-3, 1, 1e3]) @ pm.Flat("beta", shape=3), observed=y)


@model
def circular(rng):
    pm.VonMises("y", pm.VonMises("mu", 0, 0.1), 4, observed=rng.vonmises(2.5, 4, size=100))


@model
def untaken_branch(rng):
    x = pm.Normal("x", -8, 1)
    pm.Normal("y", pt.switch(x > 0, pt.sqrt(x), x), 1, observed=-8)
