"""Made-up data in the form of posteriordb's, so that every corpus model builds without it.

Set POSTERIORDB_DATA to the folder ``posterior_database/data/data`` to use the real data.
"""

import os

import numpy as np

from reference_models import corpus

ROWS = 30
_POSITIVE = (
    "earn height kid_score mom_iq weight diam1 diam2 canopy_height total_height density dist "
    "arsenic educ income x y Y sigma log_radon real_ideo educ1 partyid7 year"
)
_BINARY = "male mom_hs group race_adj gender switched assoc vote floor_measure"


def made_up(name):
    rng = np.random.default_rng(0)
    rows = {"eight_schools": 8, "gp_pois_regr": 11}.get(name, ROWS)
    data = {key: rng.uniform(0.5, 2, rows) for key in _POSITIVE.split()}
    data |= {key: rng.integers(2, size=rows) for key in _BINARY.split()}
    data |= {key: rng.integers(1, 5, size=rows) for key in ("age_discrete", "county_idx", "C")}
    data |= {"X": rng.normal(size=(rows, 5)), "N": np.full(rows, 9)}
    numbers = {"J": 4, "n": 10, "k": 5, "sigma1": 0.5}
    numbers |= dict.fromkeys(("pmualpha", "psalpha", "pmubeta", "psbeta"), 1.0)
    data |= {key: np.asarray(value) for key, value in numbers.items()}
    return {"y": rng.integers(2, size=(5, 6))} if name == "dogs" else data


def corpus_model(name, monkeypatch):
    if folder := os.environ.get("POSTERIORDB_DATA"):
        corpus.use_data(folder)
    else:
        monkeypatch.setattr(corpus, "load", made_up)
    return corpus.CASES[name]()
