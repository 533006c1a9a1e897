"""Models of the kinds in PyMC's and Bambi's example galleries. All data are simulated."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import interpolate, special

from benchmarks._cases import Cases

CASES = Cases()


@CASES.add
def regularised_horseshoe() -> pm.Model:
    """Five of 60 correlated predictors matter, under the prior of Piironen and Vehtari (2017)."""
    rng = np.random.default_rng(1)
    x = 0.9 * rng.normal(size=(200, 60)) + 0.4 * rng.normal(size=(200, 1))
    y = 1 + x[:, :5] @ [2, -1.5, 1, 0.6, -0.4] + rng.normal(size=200)
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", 2.5)
        tau = pm.HalfStudentT("tau", 2, 5 / 55 * sigma / np.sqrt(200))
        local = pm.HalfStudentT("local", 2, shape=60)
        slab = pm.InverseGamma("slab", 2, 8)
        scale = tau * local * pt.sqrt(slab / (slab + tau**2 * local**2))
        beta = pm.Deterministic("beta", scale * pm.Normal("z", shape=60))
        pm.Normal("y", pm.Normal("intercept", 0, 5) + x @ beta, sigma, observed=y)
    return model


@CASES.add
def local_linear_trend() -> pm.Model:
    """Ten years of monthly data, whose level and slope are random walks."""
    rng = np.random.default_rng(2)
    steps = 0.1 + rng.normal(0, 0.05, 120).cumsum() + rng.normal(0, 0.4, 120)
    y = steps.cumsum() + rng.normal(0, 0.7, 120)
    with pm.Model() as model:
        slope_sd, level_sd = pm.HalfNormal("slope_sd", 0.1), pm.HalfNormal("level_sd", 0.5)
        slope = pm.GaussianRandomWalk("slope", 0, slope_sd, init_dist=pm.Normal.dist(), shape=120)
        start = pm.Normal.dist(0, 5)
        level = pm.GaussianRandomWalk("level", 0, level_sd, init_dist=start, shape=120)
        pm.Normal("y", level + slope.cumsum(), pm.HalfNormal("sigma", 1), observed=y)
    return model


@CASES.add
def stochastic_volatility() -> pm.Model:
    """Student-t returns on 500 days, whose log scale is a random walk."""
    rng = np.random.default_rng(3)
    returns = np.exp(-4.6 + rng.normal(0, 0.08, 500).cumsum()) * rng.standard_t(8, 500)
    with pm.Model(coords={"day": np.arange(500)}) as model:
        step = pm.Exponential("step", 10)
        start = pm.Normal.dist(0, 100)
        volatility = pm.GaussianRandomWalk("volatility", sigma=step, init_dist=start, dims="day")
        nu = pm.Exponential("nu", 0.1)
        pm.StudentT("returns", nu, lam=pt.exp(-2 * volatility), observed=returns, dims="day")
    return model


@CASES.add
def correlated_slopes() -> pm.Model:
    """An intercept and two slopes that vary together over 60 schools."""
    rng = np.random.default_rng(4)
    school = rng.choice(60, 2000, p=rng.dirichlet(np.full(60, 3)))
    x = np.column_stack([np.ones(2000), rng.normal(size=2000), rng.integers(2, size=2000)])
    factor = np.array([[0.8, 0, 0], [0.2, 0.3, 0], [-0.1, 0.05, 0.2]])
    coefficients = np.array([2, 0.7, -0.4]) + rng.normal(size=(60, 3)) @ factor.T
    y = rng.normal((x * coefficients[school]).sum(1), 0.9)
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1, shape=3))
        effects = pm.Deterministic("effects", (chol @ pm.Normal("z", shape=(3, 60))).T)
        mu = x @ pm.Normal("beta", 0, 5, shape=3) + (x * effects[school]).sum(1)
        pm.Normal("y", mu, pm.Exponential("sigma", 1), observed=y)
    return model


@CASES.add
def ordinal_ratings() -> pm.Model:
    """Ratings from one to five, with effects of 80 raters and of 15 items."""
    rng = np.random.default_rng(5)
    rater, item = np.divmod(np.arange(1200), 15)
    x = rng.normal(size=(1200, 3))
    latent = x @ [0.8, -0.5, 0.1] + rng.normal(0, 1, 80)[rater] + rng.normal(0, 0.5, 15)[item]
    y = np.digitize(rng.logistic(latent), [-2, -0.7, 0.5, 2.2])
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        cutpoints = pm.Normal("cutpoints", np.linspace(-2, 2, 4), 1.5, transform=ordered)
        eta = x @ pm.Normal("beta", shape=3)
        eta += (pm.HalfNormal("rater_sd") * pm.Normal("rater", shape=80))[rater]
        eta += (pm.HalfNormal("item_sd") * pm.Normal("item", shape=15))[item]
        pm.OrderedLogistic("y", eta, cutpoints, compute_p=False, observed=y)
    return model


@CASES.add
def dirichlet_multinomial() -> pm.Model:
    """Counts of 12 species of tree in 60 forests, each with its own shares."""
    rng = np.random.default_rng(6)
    counts = rng.multinomial(80, rng.dirichlet(25 * rng.dirichlet(np.full(12, 2)), 60))
    with pm.Model() as model:
        fraction = pm.Dirichlet("fraction", np.ones(12))
        concentration = pm.LogNormal("concentration", 1, 1)
        shares = pm.Dirichlet("shares", fraction * concentration, shape=(60, 12))
        pm.Multinomial("counts", 80, shares, observed=counts)
    return model


@CASES.add
def ordered_mixture() -> pm.Model:
    """Three overlapping normal components, told apart by the order of their means."""
    rng = np.random.default_rng(7)
    component = rng.choice(3, 1500, p=[0.3, 0.5, 0.2])
    y = rng.normal(np.array([-3, 0, 2.5])[component], np.array([0.8, 1, 0.9])[component])
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        means = pm.Normal("means", 0, 5, shape=3, transform=ordered, initval=[-2.0, 0.0, 2.0])
        sigma = pm.HalfNormal("sigma", 2, shape=3)
        pm.NormalMixture("y", pm.Dirichlet("weights", np.ones(3)), means, sigma, observed=y)
    return model


@CASES.add
def latent_gp_counts() -> pm.Model:
    """Counts at 50 places, whose log rate is a Gaussian process."""
    rng = np.random.default_rng(8)
    x = np.sort(rng.uniform(0, 10, 50))
    y = rng.poisson(np.exp(1.5 + np.sin(x) + 0.4 * np.cos(2.3 * x)))
    with pm.Model() as model:
        length = pm.InverseGamma("length", 5, 6)
        covariance = pm.HalfNormal("amplitude", 1.5) ** 2 * pm.gp.cov.Matern52(1, length)
        f = pm.gp.Latent(cov_func=covariance).prior("f", X=x[:, None])
        pm.Poisson("y", pt.exp(pm.Normal("intercept", 0, 2) + f), observed=y)
    return model


@CASES.add
def weibull_frailty() -> pm.Model:
    """Right-censored survival times of 1,500 patients, with a gamma frailty for each clinic."""
    rng = np.random.default_rng(9)
    clinic, x = rng.integers(75, size=1500), rng.normal(size=(1500, 4))
    hazard = rng.gamma(4, 1 / 4, 75)[clinic] * np.exp(-2 + x @ [0.5, -0.3, 0.2, 0])
    follow_up = rng.uniform(2, 8, 1500)
    time = np.minimum(rng.weibull(1.4, 1500) * hazard ** (-1 / 1.4), follow_up)
    with pm.Model() as model:
        shape, precision = pm.Gamma("shape", 2, 1), pm.Gamma("precision", 2, 0.3)
        frailty = pm.Gamma("frailty", precision, precision, shape=75)
        eta = pm.Normal("intercept", 0, 3) + x @ pm.Normal("beta", shape=4)
        lifetime = pm.Weibull.dist(shape, (frailty[clinic] * pt.exp(eta)) ** (-1 / shape))
        pm.Censored("time", lifetime, lower=None, upper=follow_up, observed=time)
    return model


@CASES.add
def penalised_spline() -> pm.Model:
    """A cubic B-spline through 800 points, whose 30 coefficients are a random walk."""
    rng = np.random.default_rng(10)
    x = np.sort(rng.uniform(0, 1, 800))
    y = 105 + 4 * np.sin(9 * x) - 6 * x**6 + rng.normal(0, 5, 800)
    knots = np.pad(np.linspace(0, 1, 28), 3, mode="edge")
    basis = interpolate.BSpline.design_matrix(x, knots, 3).toarray()
    with pm.Model() as model:
        steps = pm.HalfNormal("tau", 2) * pm.Normal("steps", shape=30)
        weights = pm.Deterministic("weights", steps.cumsum())
        mu = pm.Deterministic("mu", pm.Normal("intercept", 100, 10) + basis @ weights)
        pm.Normal("y", mu, pm.Exponential("sigma", 0.2), observed=y)
    return model


@CASES.add
def attack_and_defence() -> pm.Model:
    """Three seasons of a league of 20 teams, with strengths that are centred by their mean."""
    rng = np.random.default_rng(11)
    home, away = np.tile(np.nonzero(1 - np.eye(20)), 3)
    scores, concedes = rng.normal(0, 0.25, 20), rng.normal(0, 0.15, 20)
    home_goals = rng.poisson(np.exp(0.4 + scores[home] + concedes[away]))
    away_goals = rng.poisson(np.exp(0.15 + scores[away] + concedes[home]))
    with pm.Model(coords={"team": np.arange(20)}) as model:
        advantage, intercept = pm.Normal("advantage"), pm.Normal("intercept")
        raw_attack = pm.Normal("raw_attack", 0, pm.HalfNormal("attack_sd", 2), dims="team")
        raw_defence = pm.Normal("raw_defence", 0, pm.HalfNormal("defence_sd", 2), dims="team")
        attack = pm.Deterministic("attack", raw_attack - raw_attack.mean(), dims="team")
        defence = pm.Deterministic("defence", raw_defence - raw_defence.mean(), dims="team")
        home_rate = pt.exp(intercept + advantage + attack[home] + defence[away])
        away_rate = pt.exp(intercept + attack[away] + defence[home])
        pm.Poisson("home_goals", home_rate, observed=home_goals)
        pm.Poisson("away_goals", away_rate, observed=away_goals)
    return model


@CASES.add
def factor_analysis() -> pm.Model:
    """Ten measures of 250 people on two factors, with triangular loadings."""
    rng = np.random.default_rng(12)
    truth = np.tril(rng.normal(0, 0.8, (10, 2)), -1) + np.eye(10, 2)
    y = truth @ rng.normal(size=(2, 250)) + rng.normal(0, 0.6, (10, 250))
    with pm.Model() as model:
        below = pm.Normal("below", shape=17)
        loadings = pt.set_subtensor(pt.zeros((10, 2))[np.tril_indices(10, -1, 2)], below)
        loadings += np.eye(10, 2) * pm.HalfNormal("diagonal", shape=2)
        loadings = pm.Deterministic("loadings", loadings)
        factors = pm.Normal("factors", shape=(2, 250))
        pm.Normal("y", loadings @ factors, pm.HalfNormal("sigma"), observed=y)
    return model


@CASES.add
def zero_inflated_counts() -> pm.Model:
    """Overdispersed catches of 1,500 anglers at 40 lakes, some of whom did not fish."""
    rng = np.random.default_rng(13)
    lake, x = rng.integers(40, size=1500), rng.normal(size=(1500, 3))
    mean = np.exp(1 + x @ [0.5, -0.3, 0.1] + rng.normal(0, 0.5, 40)[lake])
    fished = rng.random(1500) < special.expit(0.8 - 0.7 * x[:, 0])
    y = fished * rng.negative_binomial(2, 2 / (2 + mean))
    with pm.Model() as model:
        lakes = pm.HalfNormal("lake_sd") * pm.Normal("lake", shape=40)
        mu = pt.exp(pm.Normal("intercept", 0, 2) + x @ pm.Normal("beta", shape=3) + lakes[lake])
        psi = pm.math.invlogit(pm.Logistic("psi_intercept") + pm.Normal("psi_slope") * x[:, 0])
        pm.ZeroInflatedNegativeBinomial("y", psi, mu, pm.HalfCauchy("alpha", 1), observed=y)
    return model


@CASES.add
def cormack_jolly_seber() -> pm.Model:
    """Recaptures of 250 animals, each with its own survival; the time of death is summed out."""
    rng = np.random.default_rng(14)
    first, occasion = rng.integers(6, size=(250, 1)), np.arange(1, 8)
    marked = occasion > first
    survives = rng.random((250, 7)) < special.expit(rng.normal(1, 0.8, (250, 1)))
    seen = marked & (survives | ~marked).cumprod(1).astype(bool) & (rng.random((250, 7)) < 0.55)
    last = np.maximum(first[:, 0], (seen * occasion).max(1))
    known_alive = marked & (occasion <= last[:, None])
    with pm.Model() as model:
        effects = pm.HalfNormal("sd", 1.5) * pm.Normal("individual", shape=250)
        survival = pm.math.invlogit(pm.Normal("mean_survival", 0, 1.5) + effects)
        capture = pm.Beta("capture", 1, 1, shape=7)
        never_again = [pt.ones(250)]
        for t in reversed(range(7)):
            never_again.insert(0, 1 - survival + survival * (1 - capture[t]) * never_again[0])
        interval = pt.log(survival)[:, None] + pt.log(pt.where(seen, capture, 1 - capture))
        after_last = pt.log(pt.stack(never_again)[last, np.arange(250)])
        pm.Potential("histories", (known_alive * interval).sum(1) + after_last)
    return model
