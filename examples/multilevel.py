"""Two multilevel models: one where the nested Laplace approximation holds, and one where it fails.

Both are binomial with an intercept for each group. Only the amount of data in a group differs.
"""

import numpy as np
import pymc as pm

import pymc_normality as pmn


def model_of(successes: np.ndarray, trials: int) -> pm.Model:
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", 0, 3), pm.LogNormal("sd", 0.5, 0.6)
        logit = mean + sd * pm.Normal("z", shape=successes.size)
        pm.Binomial("y", trials, logit_p=logit, observed=successes)
    return model


rng = np.random.default_rng(1)
chance = 1 / (1 + np.exp(-rng.normal(-0.5, 0.7, 150)))
print("150 groups of 200 trials\n")
print(pmn.diagnose(model_of(rng.binomial(200, chance), 200), marginalize="auto", random_seed=1))

print("\n300 groups of 3 trials\n")
few = model_of(np.repeat([0, 1, 2, 3], [140, 61, 56, 43]), 3)
report = pmn.diagnose(few, marginalize="auto", random_seed=1)
print(report)
columns = ["lower", "upper", "true_lower", "true_upper", "integration_error"]
print(report.summary().loc[["mean", "sd"], columns].round(2))
