"""The examples of Hodges (1987) and Kass and Slate (1994), and draws in ArviZ's container."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_normality._core.containers import container
from tests.published import table

QUIET = {"random_seed": 1, "progressbar": False}
VARIANCE = 6 / 5.99147  # of each group's mean in the Fieller-Creasy problem


def fieller_creasy():
    with pm.Model() as model:
        mean, ratio = pm.Flat("mean", initval=1.0), pm.Flat("ratio")
        pm.Normal("y", [mean, mean * ratio], np.sqrt(VARIANCE), observed=[3.0, 0.0])
    return model


X = np.array([[1, -3], [1, -1], [1, 1], [1, 3]], float)
Z = np.array([[1, -1], [-1, 3], [-1, -3], [1, 1]], float)
T = np.array([22.648, 0.47955])
S = np.array([[94.491, 1.7008], [1.7008, 2.9586]])
P = np.array([[7.1719, -0.32812], [-0.32812, 3.1994]])


def potthoff_roy():
    """The predictive density (4.11), which integrates to one."""
    with pm.Model() as model:
        v = pm.Flat("v", shape=4)
        u, w = pt.dot(np.linalg.pinv(Z), v), pt.dot(np.linalg.pinv(X), v) - T
        constant = 143 / (80 * np.pi**2) / np.sqrt(np.linalg.det(P) * np.linalg.det(S))
        pm.Potential(
            "density",
            np.log(constant)
            - 14 * pt.log1p(u @ np.linalg.inv(P) @ u)
            - 13 * pt.log1p(11 / 12 * w @ np.linalg.inv(S) @ w),
        )
    return model


def growth_normal(first, second):
    """(22, 24) gives the normal of Table 4.2, and (25, 27) that of Table 4.3."""
    return X @ T, 12 / 11 * X @ S @ X.T / first + Z @ P @ Z.T / second


def leukaemia(prior_sd=None):
    """Flat in lambda, the intercept and slope of the log mean."""
    data = table("leukaemia_ag_positive")
    x = np.log10(data.wbc.to_numpy()) - np.log10(data.wbc).mean()
    with pm.Model() as model:
        prior = partial(pm.Normal, sigma=prior_sd) if prior_sd else pm.Flat
        log_mean = prior("level") - prior("slope") * x
        pm.Exponential("weeks", pt.exp(-log_mean), observed=data.weeks.to_numpy(float))
    return model


def posterior(arrays, chains=4, dims=None, coords=None):
    """A Dataset of arrays whose first axis is split into chains."""
    variables = {}
    for name, x in arrays.items():
        names = (dims or {}).get(name, [f"{name}_dim_{i}" for i in range(x.ndim - 1)])
        variables[name] = ("chain", "draw", *names), x.reshape(chains, -1, *x.shape[1:])
    return xr.Dataset(variables, coords)


def inference_data(arrays, **groups):
    return container({"posterior": posterior(arrays), **groups})


def autocorrelated(rng, shape, rho):
    """Standard normal AR(1) series along the first axis."""
    z = rng.standard_normal(shape)
    for i in range(1, len(z)):
        z[i] = rho * z[i - 1] + np.sqrt(1 - rho**2) * z[i]
    return z
