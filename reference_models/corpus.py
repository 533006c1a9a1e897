"""PyMC models on which the quality of the Laplace approximation is known.

``CASES`` maps a name to a function that builds the model, and ``TRUTH`` to the answer, which
docs/accuracy.md defines. Models from posteriordb (Magnusson, Bürkner and Vehtari; BSD 3-Clause)
need its data: call ``use_data`` with its folder ``posterior_database/data/data``.
"""

import json
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.special import expit

Builder = Callable[[], pm.Model]
CASES: dict[str, Builder] = {}
TRUTH = json.loads((Path(__file__).parent / "corpus_truth.json").read_text())
_folders: list[Path] = []


class NoDataError(FileNotFoundError):
    """A model needs a posteriordb data set that is not at hand."""


def use_data(folder: str | Path) -> None:
    """Read posteriordb's data sets from this folder."""
    _folders[:] = [Path(folder)]


def case(build: Builder) -> Builder:
    CASES[build.__name__] = build
    return build


def load(name: str) -> dict[str, np.ndarray]:
    """Read a posteriordb data set."""
    if not (_folders and (path := _folders[0] / f"{name}.json.zip").exists()):
        raise NoDataError(
            f"{name}.json.zip: name posteriordb's folder posterior_database/data/data"
        )
    with zipfile.ZipFile(path) as archive:
        return {k: np.asarray(v) for k, v in json.loads(archive.read(f"{name}.json")).items()}


def design(*columns: np.ndarray) -> np.ndarray:
    """An intercept followed by the columns."""
    return np.column_stack([np.ones(len(columns[0])), *columns])


def linear(y: np.ndarray, X: np.ndarray, cauchy_scale: float | None = None) -> pm.Model:
    """Normal regression: flat coefficients, flat or half-Cauchy noise scale."""
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=X.shape[1])
        sigma = pm.HalfCauchy("sigma", cauchy_scale) if cauchy_scale else pm.HalfFlat("sigma")
        pm.Normal("y", pt.dot(X, beta), sigma, observed=y)
    return model


def logistic(y: np.ndarray, X: np.ndarray, prior_sd: float | None = None) -> pm.Model:
    """Logistic regression with flat or normal coefficients."""
    with pm.Model() as model:
        k = X.shape[1]
        beta = pm.Normal("beta", 0, prior_sd, shape=k) if prior_sd else pm.Flat("beta", shape=k)
        pm.Bernoulli("y", logit_p=pt.dot(X, beta), observed=y)
    return model


# Posteriors from posteriordb


@case
def earnings_height() -> pm.Model:
    d = load("earnings")
    return linear(d["earn"], design(d["height"]))


@case
def earnings_log_height_male() -> pm.Model:
    d = load("earnings")
    return linear(np.log(d["earn"]), design(d["height"], d["male"]))


@case
def earnings_log_interaction() -> pm.Model:
    d = load("earnings")
    return linear(np.log(d["earn"]), design(d["height"], d["male"], d["height"] * d["male"]))


@case
def kidiq_momiq() -> pm.Model:
    d = load("kidiq")
    return linear(d["kid_score"], design(d["mom_iq"]), cauchy_scale=2.5)


@case
def kidiq_momhs() -> pm.Model:
    d = load("kidiq")
    return linear(d["kid_score"], design(d["mom_hs"]), cauchy_scale=2.5)


@case
def kidiq_interaction() -> pm.Model:
    d = load("kidiq")
    X = design(d["mom_hs"], d["mom_iq"], d["mom_hs"] * d["mom_iq"])
    return linear(d["kid_score"], X, cauchy_scale=2.5)


@case
def mesquite_log() -> pm.Model:
    d = load("mesquite")
    sizes = [np.log(d[k]) for k in ("diam1", "diam2", "canopy_height", "total_height", "density")]
    return linear(np.log(d["weight"]), design(*sizes, d["group"]))


@case
def nes2000() -> pm.Model:
    d = load("nes2000")
    ages = [d["age_discrete"] == band for band in (2, 3, 4)]
    X = design(d["real_ideo"], d["race_adj"], *ages, d["educ1"], d["gender"], d["income"])
    return linear(d["partyid7"], X)


@case
def sblrc() -> pm.Model:
    d = load("sblrc")
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10, shape=5)
        pm.Normal("y", pt.dot(d["X"], beta), pm.HalfNormal("sigma", 10), observed=d["y"])
    return model


@case
def diamonds() -> pm.Model:
    d = load("diamonds")
    X = d["X"][:, 1:] - d["X"][:, 1:].mean(axis=0)
    with pm.Model() as model:
        b = pm.Normal("b", 0, 1, shape=X.shape[1])
        intercept = pm.StudentT("Intercept", nu=3, mu=8, sigma=10)
        sigma = pm.HalfStudentT("sigma", nu=3, sigma=10)
        pm.Normal("y", intercept + pt.dot(X, b), sigma, observed=d["Y"])
    return model


@case
def kilpisjarvi() -> pm.Model:
    d = load("kilpisjarvi_mod")
    with pm.Model() as model:
        alpha = pm.Normal("alpha", float(d["pmualpha"]), float(d["psalpha"]))
        beta = pm.Normal("beta", float(d["pmubeta"]), float(d["psbeta"]))
        pm.Normal("y", alpha + beta * d["x"], pm.HalfFlat("sigma"), observed=d["y"])
    return model


@case
def ark() -> pm.Model:
    y = load("arK")["y"]
    lags = np.column_stack([y[5 - k : -k] for k in range(1, 6)])
    with pm.Model() as model:
        mean = pm.Normal("alpha", 0, 10) + pt.dot(lags, pm.Normal("beta", 0, 10, shape=5))
        pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=y[5:])
    return model


def recurse(inputs: pt.TensorVariable, rate: pt.TensorVariable) -> pt.TensorVariable:
    """The sequence s[t] = inputs[t] + rate * s[t - 1], started from zero."""
    return pytensor.scan(
        lambda u, s, r: u + r * s,
        sequences=[inputs],
        outputs_info=[pt.zeros((), dtype="float64")],
        non_sequences=[rate],
        return_updates=False,
    )


@case
def arma11() -> pm.Model:
    y = load("arma")["y"]
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10)
        phi = pm.Normal("phi", 0, 2)
        theta = pm.Normal("theta", 0, 2)
        sigma = pm.HalfCauchy("sigma", 2.5)
        shocks = recurse(y - mu - phi * pt.concatenate([mu[None], y[:-1]]), -theta)
        pm.Potential("y", pm.logp(pm.Normal.dist(0, sigma), shocks).sum())
    return model


@case
def garch11() -> pm.Model:
    d = load("garch")
    y = d["y"]
    with pm.Model() as model:
        mu = pm.Flat("mu")
        alpha0 = pm.HalfFlat("alpha0")
        alpha1 = pm.Beta("alpha1", 1, 2)  # with the next line: uniform on the stationary triangle
        beta1 = pm.Uniform("beta1", 0, 1 - alpha1)
        news = pt.concatenate([d["sigma1"][None] ** 2, alpha0 + alpha1 * (y[:-1] - mu) ** 2])
        pm.Normal("y", mu, pt.sqrt(recurse(news, beta1)), observed=y)
    return model


@case
def eight_schools_noncentred() -> pm.Model:
    d = load("eight_schools")
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        pm.Normal("y", mu + tau * pm.Normal("z", shape=8), d["sigma"], observed=d["y"])
    return model


@case
def eight_schools_centred() -> pm.Model:
    d = load("eight_schools")
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        pm.Normal("y", theta, d["sigma"], observed=d["y"])
    return model


@case
def gp_regr() -> pm.Model:
    d = load("gp_pois_regr")
    squared_distance = np.subtract.outer(d["x"], d["x"]) ** 2.0
    with pm.Model() as model:
        rho = pm.Gamma("rho", 25, 4)
        alpha = pm.HalfNormal("alpha", 2)
        sigma = pm.HalfNormal("sigma", 1)  # the noise variance, despite its name
        cov = alpha**2 * pt.exp(-squared_distance / (2 * rho**2)) + sigma * np.eye(11)
        pm.MvNormal("y", np.zeros(11), cov, observed=d["y"])
    return model


@case
def low_dim_gauss_mix() -> pm.Model:
    y = load("low_dim_gauss_mix")["y"]
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        mu = pm.Normal("mu", 0, 2, shape=2, transform=ordered, initval=np.array([-1.0, 1.0]))
        sigma = pm.HalfNormal("sigma", 2, shape=2)
        theta = pm.Beta("theta", 5, 5)
        pm.NormalMixture("y", w=pt.stack([theta, 1 - theta]), mu=mu, sigma=sigma, observed=y)
    return model


@case
def wells() -> pm.Model:
    d = load("wells_data")
    return logistic(d["switched"], design(d["dist"] / 100, d["arsenic"]))


@case
def wells_interaction() -> pm.Model:
    d = load("wells_data")
    dist, arsenic = (d["dist"] - d["dist"].mean()) / 100, d["arsenic"] - d["arsenic"].mean()
    return logistic(d["switched"], design(dist, arsenic, dist * arsenic, d["assoc"], d["educ"] / 4))


@case
def nes_logit() -> pm.Model:
    d = load("nes_logit_data")
    return logistic(d["vote"], design(d["income"]))


@case
def dogs() -> pm.Model:
    shocked = load("dogs")["y"]
    shocks = shocked.cumsum(axis=1) - shocked
    escapes = np.arange(shocked.shape[1]) - shocks
    return logistic(shocked.ravel(), design(escapes.ravel(), shocks.ravel()), prior_sd=100)


@case
def glm_poisson() -> pm.Model:
    d = load("GLM_Poisson_Data")
    with pm.Model() as model:
        alpha, beta = pm.Uniform("alpha", -20, 20), pm.Uniform("beta", -10, 10, shape=3)
        trend = pt.dot(d["year"][:, None] ** np.arange(1, 4), beta)
        pm.Poisson("y", pt.exp(alpha + trend), observed=d["C"])
    return model


@case
def glm_binomial() -> pm.Model:
    d = load("GLM_Binomial_data")
    with pm.Model() as model:
        eta = pt.dot(design(d["year"], d["year"] ** 2), pm.Normal("beta", 0, 100, shape=3))
        pm.Binomial("y", n=d["N"], logit_p=eta, observed=d["C"])
    return model


@case
def rate() -> pm.Model:
    d = load("Rate_1_data")
    with pm.Model() as model:
        pm.Binomial("k", n=d["n"], p=pm.Beta("theta", 1, 1), observed=d["k"])
    return model


@case
def dugongs() -> pm.Model:
    d = load("dugongs_data")
    with pm.Model() as model:
        alpha, beta = pm.Normal("alpha", 0, 1000), pm.Normal("beta", 0, 1000)
        length = alpha - beta * pm.Uniform("lam", 0.5, 1) ** d["x"]
        pm.Normal("y", length, tau=pm.Gamma("tau", 1e-4, 1e-4), observed=d["Y"])
    return model


@case
def radon_noncentred() -> pm.Model:
    d = load("radon_mn")
    with pm.Model() as model:
        z = pm.Normal("z", shape=int(d["J"]))
        county = pm.Normal("mu_alpha", 0, 10) + pm.HalfNormal("sigma_alpha", 1) * z
        mean = county[d["county_idx"] - 1] + pm.Normal("beta", 0, 10) * d["floor_measure"]
        pm.Normal("y", mean, pm.HalfNormal("sigma_y", 1), observed=d["log_radon"])
    return model


# Constructed traps


@case
def heavy_tails() -> pm.Model:
    """Symmetric, so every third derivative vanishes at the mode."""
    with pm.Model() as model:
        pm.StudentT("x", nu=3, mu=np.array([1.0, -2.0, 0.5]), sigma=np.array([1.0, 0.1, 5.0]))
    return model


@case
def flat_top() -> pm.Model:
    """Symmetric with light tails: the curvature at the mode overstates the width."""
    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        pm.Potential("density", -pt.sum((x - 1) ** 2 / 2 + (x - 1) ** 4))
    return model


@case
def two_modes() -> pm.Model:
    """Each mode is normal to high accuracy; they hold 55% and 45% of the mass."""
    with pm.Model() as model:
        x = pm.NormalMixture("x", w=[0.55, 0.45], mu=[-3.0, 4.0], sigma=[0.5, 0.5])
        pm.Normal("y", 0.3 * x, 1)
    return model


@case
def label_switching() -> pm.Model:
    """Two mirror-image modes; the default starting point lies on the mirror."""
    rng = np.random.default_rng(1)
    y = rng.normal(np.where(rng.random(600) < 0.4, -2.0, 2.0), 0.8)
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.full(2, 2.0))
        mu = pm.Normal("mu", 0, 5, shape=2)
        pm.NormalMixture("y", w=w, mu=mu, sigma=pm.HalfNormal("sigma", 2), observed=y)
    return model


@case
def banana() -> pm.Model:
    with pm.Model() as model:
        pm.Normal("y", 0.5 * pm.Normal("x") ** 2, 0.5)
    return model


@case
def cancelling_skew() -> pm.Model:
    """Unimodal; the cubic term is harmonic, so large third derivatives have zero trace."""
    with pm.Model() as model:
        x, y = pm.Flat("x"), pm.Flat("y")
        r2 = x**2 + y**2
        pm.Potential("density", -r2 / 2 + 0.3 * (x**3 - 3 * x * y**2) / pt.sqrt(1 + r2 / 2.25))
    return model


@case
def funnel() -> pm.Model:
    with pm.Model() as model:
        pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 1.5) / 2), shape=5)
    return model


@case
def separation_flat() -> pm.Model:
    """Complete separation with flat priors: the mode is at infinity."""
    x = np.random.default_rng(2).normal(size=30)
    return logistic((x > 0).astype(int), design(x))


@case
def separation_weak_prior() -> pm.Model:
    """Complete separation, made proper only by a wide prior."""
    x = np.random.default_rng(2).normal(size=30)
    return logistic((x > 0).astype(int), design(x), prior_sd=20)


@case
def ridge() -> pm.Model:
    """The dummy-variable trap with flat priors: one direction is not identified."""
    rng = np.random.default_rng(3)
    group = rng.random(200) < 0.5
    return linear(rng.normal(1.0 + group), design(group, ~group))


@case
def lasso_kink() -> pm.Model:
    """Double-exponential priors put two coordinates of the mode exactly on the kink."""
    with pm.Model() as model:
        beta = pm.Laplace("beta", 0, 0.5, shape=3)
        pm.Normal("y", beta, 1, observed=np.array([1.2, -0.4, 7.0]))
    return model


@case
def ill_conditioned_normal() -> pm.Model:
    """Exactly normal, with a rotated covariance of condition number 1e12."""
    rotation = np.linalg.qr(np.random.default_rng(4).normal(size=(8, 8)))[0]
    whiten = rotation / np.logspace(-3, 3, 8)
    with pm.Model() as model:
        z = pt.dot(pm.Flat("x", shape=8) - np.arange(8.0), whiten)
        pm.Potential("density", -pt.sum(z**2) / 2)
    return model


@case
def one_skewed_in_101() -> pm.Model:
    """A hundred exactly normal parameters and one rate that saw no events."""
    y = np.random.default_rng(5).normal(0, 2, size=100)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("theta", 0, 2, shape=100), 1, observed=y)
        pm.Poisson("events", pm.Gamma("rate", 0.5, 1), observed=0)
    return model


@case
def logistic_200() -> pm.Model:
    """Two hundred coefficients, 1000 covariate patterns of 100 trials each."""
    rng = np.random.default_rng(6)
    X = rng.normal(size=(1000, 200))
    y = rng.binomial(100, expit(X @ rng.normal(0, 0.05, size=200)))
    with pm.Model() as model:
        pm.Binomial("y", n=100, logit_p=pt.dot(X, pm.Normal("beta", shape=200)), observed=y)
    return model


@case
def mild_tails() -> pm.Model:
    """Correlated Student-t with 40 degrees of freedom: not normal, but close enough."""
    with pm.Model() as model:
        pm.MvStudentT("x", nu=40, mu=np.arange(3.0), scale=0.8 + 0.2 * np.eye(3))
    return model


def available(folder: str | Path | None) -> list[str]:
    """The cases that can be built, given posteriordb's folder or none."""
    if folder is None:
        return [name for name, build in CASES.items() if "load" not in build.__code__.co_names]
    use_data(folder)
    return list(CASES)
