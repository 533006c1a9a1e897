"""The examples of Eaves and Chang (1992). Targets are recomputed: see docs/papers.md."""

from pathlib import Path

import numpy as np
import pandas as pd

import pymc_normality as pmn
from pymc_normality._verdict.diagnosis import fit_of

DATA = Path(__file__).parents[1] / "data"

INGOTS = pd.read_csv(DATA / "ingots.csv")
INGOT_X = pd.DataFrame({"intercept": 1.0, "hours": INGOTS.hours})

_miners = pd.read_csv(DATA / "pneumoconiosis.csv")
MINERS = _miners[["normal", "mild", "severe"]]
MINER_X = pd.DataFrame({"intercept": 1.0, "log_years": np.log(_miners.years)})

SEPARATED_X = np.column_stack([np.ones(10), np.arange(1, 11)])
SEPARATED_Y = (SEPARATED_X[:, 1] >= 7).astype(int)

# The named univariate families, and then a variance function of each kind: with no real root, of
# degree zero, of degree one, with two roots, and with a double root.
FAMILIES = {
    "normal": pmn.priors.family("normal"),
    "poisson": pmn.priors.family("poisson"),
    "binomial": pmn.priors.family("binomial", trials=20),
    "gamma": pmn.priors.family("gamma"),
    "negative_binomial": pmn.priors.family("negative_binomial", trials=5),
    "no root": pmn.priors.quadratic_family(1, 0, 0.25),
    "constant": pmn.priors.quadratic_family(3, 0, 0),
    "rising": pmn.priors.quadratic_family(2, 3, 0),
    "falling": pmn.priors.quadratic_family(30, -2, 0),
    "between roots": pmn.priors.quadratic_family(4, 3, -0.2),
    "above roots": pmn.priors.quadratic_family(-1, -0.5, 2),
    "double root": pmn.priors.quadratic_family(0.3, 0.6, 0.3),
}


def laplace(model):
    """Return the Laplace approximation, in unconstrained coordinates."""
    return fit_of(model, np.random.default_rng(0)).require_mode().normal
