"""Small models whose gradient is expensive. All data are simulated.

Where a docstring has figures, they are the right answer.
"""

from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt


def customers() -> pm.Model:
    """Pareto/NBD, through hyp2f1.

    Posterior means and sds: r 1.03 ± 0.17, s 0.76 ± 0.18, alpha 12.7 ± 2.1, beta 14.6 ± 4.2.
    """
    rng = np.random.default_rng(12)
    age, pace, quits = rng.uniform(25, 40, 300), rng.gamma(0.4, 1 / 4, 300), rng.beta(0.8, 2.5, 300)
    x, last = np.zeros(300), np.zeros(300)
    for i in range(300):
        while (t := last[i] + rng.exponential(1 / pace[i])) < age[i]:
            x[i], last[i] = x[i] + 1, t
            if rng.random() < quits[i]:
                break
    with pm.Model() as model:
        r, s = pm.Weibull("r", 2, 1), pm.Weibull("s", 2, 1)
        a, b = pm.Weibull("alpha", 2, 10), pm.Weibull("beta", 2, 10)
        big, gap, power = pt.maximum(a, b), pt.abs(a - b), r + s + x
        second = pt.switch(a >= b, s + 1, r + x)

        def tail(t: pt.TensorLike) -> pt.TensorVariable:
            series = pt.hyp2f1(power, second, power + 1, gap / (big + t))
            return pt.log(series) - power * pt.log(big + t)

        gone = pt.log(s / power) + tail(last) + pt.log1mexp(tail(age) - tail(last))
        alive = -(r + x) * pt.log(a + age) - s * pt.log(b + age)
        front = pt.gammaln(r + x) - pt.gammaln(r) + r * pt.log(a) + s * pt.log(b)
        pm.Potential("y", front + pt.logaddexp(alive, gone))
    return model


def state_space() -> pm.Model:
    """A Kalman filter.

    By a grid: cdf_error 0.184 for sigma_obs, 0.123 for sigma_state, 0.039 for ar_params.
    """
    from pymc_extras.statespace import BayesianSARIMAX

    rng, x = np.random.default_rng(3), np.zeros(150)
    x[0] = rng.normal() / 0.6
    for i in range(1, 150):
        x[i] = 0.8 * x[i - 1] + rng.normal()
    series = BayesianSARIMAX(order=(1, 0, 0), measurement_error=True, verbose=False)
    with pm.Model(coords=series.coords) as model:
        pm.Beta("ar_params", 2, 2, dims=series.param_dims["ar_params"])
        pm.Gamma("sigma_state", 2, 2)
        pm.Gamma("sigma_obs", 2, 2)
        series.build_statespace_graph((x + 0.7 * rng.normal(size=150))[:, None])
    return model


def absorption() -> pm.Model:
    """pm.ode. By a grid: adequate, 0.024."""
    t = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24.0])
    curve = 10 * 1.2 / (1.2 - 0.15) * (np.exp(-0.15 * t) - np.exp(-1.2 * t))
    y = curve * np.exp(0.1 * np.random.default_rng(21).normal(size=12))
    with pm.Model() as model:
        ka, ke = pm.LogNormal("ka", 0, 0.5), pm.LogNormal("ke", -2, 0.5)
        ode = pm.ode.DifferentialEquation(
            lambda s, _, p: [-p[0] * s[0], p[0] * s[0] - p[1] * s[1]],
            t,
            n_states=2,
            n_theta=2,
            t0=0,
        )
        amount = ode(y0=[1.0, 0.0], theta=[ka, ke])[:, 1]
        pm.LogNormal("y", pm.Normal("log_scale", 2, 1) + pt.log(amount), 0.1, observed=y)
    return model


def _cut_off(family: str, censored: bool) -> pm.Model:
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    mean = np.exp(1.5 + 0.3 * x)
    y = rng.gamma(3, mean / 3) if family == "Gamma" else rng.negative_binomial(3, 3 / (3 + mean))
    x, y = (x, np.minimum(y, 8)) if censored else (x[y <= 8], y[y <= 8])
    with pm.Model() as model:
        shape, mu = pm.LogNormal("shape", 1, 1), pt.exp(pm.Normal("a", 0, 3) + pm.Normal("b") * x)
        law = (
            pm.Gamma.dist(shape, shape / mu)
            if family == "Gamma"
            else pm.NegativeBinomial.dist(mu, shape)
        )
        (pm.Censored if censored else pm.Truncated)("y", law, lower=None, upper=8, observed=y)
    return model


def long_scan() -> pm.Model:
    """Exponential smoothing of 3,000 values."""
    rng = np.random.default_rng(0)
    y = 0.3 * rng.normal(size=3000).cumsum() + rng.normal(size=3000)
    with pm.Model() as model:
        levels = pytensor.scan(
            lambda seen, level, pace: level + pace * (seen - level),
            sequences=pt.as_tensor(y[:-1]),
            outputs_info=pm.Normal("start", 0, 2),
            non_sequences=pm.Beta("pace", 2, 2),
            return_updates=False,
        )
        pm.Normal("y", levels, pm.HalfNormal("sigma", 2), observed=y[1:])
    return model


def latent_gp() -> pm.Model:
    """A Gaussian process under 100 counts, which takes a Cholesky factor for each gradient."""
    rng = np.random.default_rng(1)
    x = np.sort(rng.uniform(0, 10, 100))
    with pm.Model() as model:
        scale, length = pm.HalfNormal("scale", 2), pm.InverseGamma("length", 5, 5)
        f = pm.gp.Latent(cov_func=scale**2 * pm.gp.cov.Matern52(1, length)).prior("f", x[:, None])
        pm.Poisson("y", pt.exp(f), observed=rng.poisson(np.exp(1 + np.sin(x))))
    return model


CASES = {x.__name__: x for x in (customers, state_space, absorption, long_scan, latent_gp)} | {
    f"{'censored' if censored else 'truncated'}_{family.lower()}": partial(
        _cut_off, family, censored
    )
    for family in ("Gamma", "NegativeBinomial")
    for censored in (True, False)
}
