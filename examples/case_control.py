"""Which matched sets decide the fit? The Los Angeles study of endometrial cancer.

Moolgavkar, Lustbader and Venzon (1984) fit an additive relative risk for gall-bladder disease and
months of oestrogen use. See data/endometrial_la.md for the source of the data.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

import pymc_normality as pmn

data = pd.read_csv(Path(__file__).parent / "data" / "endometrial_la.csv")
factors = ["gall", "months"]
people = [f"set {row.set}, member {row.member}" for row in data.itertuples()]

with pm.Model(coords={"factor": factors, "person": people}) as model:
    excess = pm.Flat("excess", dims="factor")
    risk = 1 + data[factors].to_numpy() @ excess
    pmn.MatchedCaseControl("case", risk, sets=data["set"], observed=data["case"], dims="person")

sets = pmn.influence(model, exact=True, newton=True, random_seed=1)
print(sets[["estimate", "sd"]].to_dataframe().round(3), end="\n\n")
print(sets.summary, end="\n\n")
print(pmn.influence(model, controls=True, random_seed=1).summary, end="\n\n")

# No one set decides the fit, yet normal intervals for these parameters would mislead.
print(pmn.curvature(model, random_seed=1))

figure, axes = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
pmn.plot_influence(sets, ax=axes[0])
pmn.plot_influence(sets, kind="change", parameter="excess[months]", ax=axes[1])
figure.savefig("influence.png")
