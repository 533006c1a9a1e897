"""Models whose data are in ``pm.Data``, each with a way to simulate its data sets."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy.special import expit

DataSet = dict[str, np.ndarray]


class Design(NamedTuple):
    """``build`` makes the model from one data set, and ``simulate`` makes a data set."""

    build: Callable[[DataSet], pm.Model]
    simulate: Callable[[np.random.Generator], DataSet]

    def with_datasets(self, count: int, seed: int = 0) -> tuple[pm.Model, list[DataSet]]:
        rng = np.random.default_rng(seed)
        datasets = [self.simulate(rng) for _ in range(count)]
        return self.build(datasets[0]), datasets


def _response(family: str, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if family == "Poisson":
        return rng.poisson(np.exp(1 + eta)).astype("int32")
    if family == "logistic":
        return rng.binomial(1, expit(eta)).astype("int32")
    return rng.normal(eta)


def _observe(family: str, eta: object, y: object) -> None:
    if family == "Poisson":
        pm.Poisson("outcome", pm.math.exp(eta), observed=y)
    elif family == "logistic":
        pm.Bernoulli("outcome", logit_p=eta, observed=y)
    else:
        pm.Normal("outcome", eta, pm.HalfNormal("sigma", 2), observed=y)


def regression_data(family: str, rng: np.random.Generator) -> DataSet:
    """An intercept and three predictors, with 50 to 300 rows."""
    rows = rng.integers(50, 301)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 3))])
    return {"x": x, "y": _response(family, x @ rng.normal(0, 0.5, 4), rng)}


def regression(family: str, data: DataSet) -> pm.Model:
    with pm.Model() as model:
        x, y = (pm.Data(name, values) for name, values in data.items())
        _observe(family, x @ pm.Normal("beta", 0, 2.5, shape=4), y)
    return model


def trial_data(family: str, rng: np.random.Generator) -> DataSet:
    """Twelve clusters of 8 to 22 people, every other one of which is treated."""
    cluster = np.repeat(np.arange(12, dtype="int32"), rng.integers(8, 23, 12))
    treated = 1.0 * (cluster % 2)
    eta = 0.3 * treated + rng.normal(0, 0.5, 12)[cluster]
    return {"cluster": cluster, "treated": treated, "y": _response(family, eta, rng)}


def trial(family: str, data: DataSet, centred: bool = False) -> pm.Model:
    with pm.Model() as model:
        cluster, treated, y = (pm.Data(name, values) for name, values in data.items())
        tau = pm.HalfNormal("tau", 1)
        effects = pm.Normal("u", 0, tau, shape=12) if centred else tau * pm.Normal("z", shape=12)
        eta = pm.Normal("control", 0, 2) + pm.Normal("effect", 0, 1) * treated + effects[cluster]
        _observe(family, eta, y)
    return model


FAMILIES = ("Poisson", "logistic", "linear")
REGRESSIONS = {x: Design(partial(regression, x), partial(regression_data, x)) for x in FAMILIES}
TRIALS = {x: Design(partial(trial, x), partial(trial_data, x)) for x in FAMILIES}
