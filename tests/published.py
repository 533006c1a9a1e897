"""The papers' models, written as a user would write them. Sources: tests/data/explain.md."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_normality as pmn

DATA = Path(__file__).parent / "data"


def table(name):
    return pd.read_csv(DATA / f"{name}.csv")


def flat(*starts):
    return [pm.Flat(f"t{i}", initval=float(start)) for i, start in enumerate(starts, 1)]


def leukaemia(parameterization):
    data = table("leukaemia_ag_positive")
    x = np.log10(data.wbc.to_numpy()) - np.log10(data.wbc).mean()
    with pm.Model() as model:
        first = pm.Flat("t1") if parameterization == "lambda" else pm.HalfNormal("t1", 50)
        second = pm.Normal("t2", 1, 1)
        mean = {
            "lambda": pt.exp(first - second * x),
            "theta": first * pt.exp(-second * x),
            "beta": (first * np.exp(-x)) ** second,
        }[parameterization]
        pm.Exponential("weeks", 1 / mean, observed=data.weeks)
    return model


def grasshoppers(parameterization):
    data = table("grasshoppers")
    starts = {1: (1.5, 2), 2: (1, 1.5), 3: (0.5, 1)}[parameterization]
    with pm.Model() as model:
        intercept, slope, u, v, threshold = flat(-3, 1, *starts, 1.5)
        top, half = (u, v) if parameterization == 1 else (1 / u, v / u)
        if parameterization == 2:
            half = 3.9 * 19.5 * (v - u) / (19.5 * u - 3.9 * v)
            top = u * (half + 3.9) / 3.9
        synergist = data.synergist.to_numpy()
        logit = intercept + slope * pt.log(data.insecticide.to_numpy() - threshold)
        logit += top * synergist / (half + synergist)
        pm.Binomial("killed", data.total.to_numpy(), logit_p=logit, observed=data.killed)
    return model


def regression(x, y, starts):
    """Cook and Goldberg's (31) for two parameters, and their (32) for three."""
    with pm.Model() as model:
        t, x = flat(*starts), np.asarray(x)
        mean = t[0] * x / (t[1] + x) if len(t) == 2 else t[0] + t[1] * pt.exp(t[2] * x)
        pm.Normal("y", mean, pm.HalfFlat("sigma"), observed=y)
    return model


def puromycin():
    rate = [76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200]
    return regression(np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.10], 2), rate, (200, 0.1))


def endometrial(risk):
    data = pd.read_csv(DATA.parents[1] / "examples" / "data" / "endometrial_la.csv")
    with pm.Model(coords={"factor": ["gall", "months"]}) as model:
        linear = data[["gall", "months"]].to_numpy() @ pm.Flat("beta", dims="factor")
        relative_risk = 1 + linear if risk == "additive" else pt.exp(linear)
        pmn.MatchedCaseControl("case", relative_risk, sets=data["set"], observed=data.case)
    return model
