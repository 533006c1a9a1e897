"""The known posteriors of the models, and how far draws are from them.

``SET.npz`` holds, under ``model/variable``, the quantiles of each continuous free variable at
evenly spaced levels, with the shape (levels, *variable). The corpus has 199 levels and the others
39. An improper posterior has none. A discrete variable has its mean, under ``model/variable/mean``.
``SET.json``, where there is one, describes the runs of NUTS behind them, and names the effects of
each hierarchy. The corpus has its records in ``reference_models/corpus_truth.json``.

``python -m benchmarks.truth`` makes all this anew.

The quantiles of the corpus models whose source is "posteriordb" are computed from the reference
draws of posteriordb (Magnusson, Bürkner and Vehtari), commit 28f8d3d. Copyright (c) 2011-2024, Stan
Developers and their Assignees; its BSD 3-Clause licence is in ``posteriordb_licence.md``.
"""

import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

FOLDER = Path(__file__).parent
SETS = ("corpus", "hierarchies", "undecided", "hard", "discrete")
# Draws are right if no probability is off by more than the tolerance of 0.05 and the noise. That of
# 4,000 draws in a maximum over hundreds of scalars is 0.02.
RIGHT = 0.07
# The mean of a discrete scalar is right within so many of its standard deviations, which is three
# standard errors of 400 effective draws, and a little more for one that hardly ever changes.
MEAN_SDS = 0.15
MEAN_SLACK = 0.01

Arrays = dict[str, np.ndarray]


@cache
def stored(set_name: str) -> Arrays:
    """Return the arrays of one set, by their keys."""
    with np.load(FOLDER / f"{set_name}.npz") as arrays:
        return dict(arrays)


def runs(set_name: str) -> dict[str, dict[str, Any]]:
    """Return what is recorded of the reference run of each model of a set."""
    path = FOLDER / f"{set_name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def _of_model(model: str, suffix: list[str]) -> Arrays:
    """Return, by variable, the arrays whose key is the model, the variable and then the suffix."""
    found = {}
    for set_name in SETS:
        for key, values in stored(set_name).items():
            owner, variable, *rest = key.split("/")
            if owner == model and rest == suffix:
                found[variable] = values
    return found


def quantiles(model: str) -> Arrays:
    """Return the true quantiles of a model's continuous variables; none if they are not known."""
    return _of_model(model, [])


def means(model: str) -> Arrays:
    """Return the true means of a model's discrete variables."""
    return _of_model(model, ["mean"])


def levels(count: int) -> np.ndarray:
    """Return the probabilities of so many evenly spaced quantiles, such as 0.025 to 0.975 of 39."""
    return np.arange(1, count + 1) / (count + 1)


def cdf_gaps(draws: Mapping[str, Any], true_quantiles: Arrays) -> np.ndarray:
    """Return the share of draws below each true quantile less its level, as (levels, scalars).

    The draws of a variable may have any leading dimensions. The scalars are in the order of
    ``true_quantiles``.
    """
    gaps = []
    for name, knots in true_quantiles.items():
        knots = knots.reshape(len(knots), -1)
        values = np.asarray(draws[name]).reshape(-1, knots.shape[1])
        below = np.array([np.mean(values < row, axis=0) for row in knots])
        gaps.append(below - levels(len(knots))[:, None])
    return np.hstack(gaps)


def cdf_error(draws: Mapping[str, Any], true_quantiles: Arrays) -> float:
    """Return the most by which the draws are off in any marginal probability."""
    return float(np.abs(cdf_gaps(draws, true_quantiles)).max())


def mean_error(draws: Mapping[str, Any], true_means: Arrays) -> float:
    """Return the largest error in the mean of a discrete scalar, as a share of what is allowed."""
    shares = []
    for name, truth in true_means.items():
        values = np.asarray(draws[name]).reshape(-1, truth.size)
        allowed = MEAN_SDS * values.std(axis=0) + MEAN_SLACK
        shares.append(np.max(np.abs(values.mean(axis=0) - truth.ravel()) / allowed))
    return float(max(shares))
