"""One model, written two ways: the Laplace approximation fails for one and serves for the other.

Survival in weeks of 17 leukaemia patients against their white blood cell count (Feigl and Zelen
1965), as in Example 1 of Kass and Slate (1994). Both versions have the same posterior: the
prior is flat in the slope and in the logarithm of the other parameter.
"""

import numpy as np
import pymc as pm

import pymc_normality as pmn

cells = np.array([2.3, 0.75, 4.3, 2.6, 6, 10.5, 10, 17, 5.4, 7, 9.4, 32, 35, 100, 100, 52, 100])
weeks = np.array([65, 156, 100, 134, 16, 108, 121, 4, 39, 143, 56, 26, 22, 1, 1, 5, 65])
x = np.log10(cells) - np.log10(cells).mean()

with pm.Model() as by_mean:
    mean = pm.HalfFlat("mean_survival")
    pm.Potential("flat_in_log", -pm.math.log(mean))
    pm.Exponential("weeks", scale=mean * pm.math.exp(-pm.Flat("slope") * x), observed=weeks)

with pm.Model() as by_root:
    root = pm.HalfFlat("root_hazard")
    pm.Potential("flat_in_log", -pm.math.log(root))
    pm.Exponential("weeks", lam=root**2 * pm.math.exp(pm.Flat("slope") * x), observed=weeks)

print("1. In terms of the mean survival time\n")
print(pmn.diagnose(by_mean, scale="natural", random_seed=1))
print("\n\n2. In terms of the square root of the hazard\n")
print(pmn.diagnose(by_root, scale="natural", random_seed=1))
