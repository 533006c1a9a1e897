"""From a separated logistic regression with no mode to finite estimates and an honest verdict."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_normality as pmn

# Made-up data: everyone with a dose of 7 or more responds, and nobody else does.
X = pd.DataFrame({"intercept": 1.0, "dose": np.arange(1, 11)})
responded = X["dose"].to_numpy() >= 7


def regression(prior: Callable[[], Any]) -> pm.Model:
    with pm.Model(coords={"term": X.columns}) as model:
        pm.Bernoulli("responded", logit_p=X.to_numpy() @ prior(), observed=responded)
    return model


print("1. With flat priors the slope runs off to infinity.\n")
flat = regression(lambda: pm.Flat("beta", dims="term"))
print(pmn.diagnose(flat, random_seed=0))

print("\n2. The reference prior gives finite estimates, without a PyMC model.\n")
print(pmn.priors.posterior_mode(X, responded, family="binomial"))

print("\n3. The same prior in the model. Ten outcomes are too few for those intervals to hold.\n")
reference = regression(lambda: pmn.priors.ReferencePrior("beta", X, family="binomial", dims="term"))
print(pmn.diagnose(reference, random_seed=0))

print("\n4. The exact Jeffreys prior, read from the first model, tells the same story.\n")
jeffreys = pmn.priors.with_jeffreys(flat)
report = pmn.diagnose(jeffreys, random_seed=0)
print(report.summary()[["mode", "cdf_error", "verdict"]].round(3))

print("\n5. So take the intervals from corrected draws.\n")
draws = report.sample(4000, random_seed=0)["posterior"]["beta"]
print(draws.quantile([0.025, 0.5, 0.975], dim=("chain", "draw")).to_pandas().round(2))
