"""Is the parameterization to blame? The curvature of a Michaelis-Menten regression.

The data are the treated cells of R's Puromycin (Treloar 1974, in Bates and Watts 1988).
"""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_normality as pmn

concentration = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.10], 2)
rate = np.array([76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200])

with pm.Model() as usual:
    top = pm.HalfNormal("top", 500)
    half = pm.HalfNormal("half", 1)
    mean = top * concentration / (half + concentration)
    pm.Normal("rate", mean, pm.HalfNormal("sigma", 50), observed=rate)

# The same curves, in terms of their heights at two concentrations within the data.
with pm.Model() as heights:
    low = pm.Normal("rate_at_0.05", 100, 100)
    high = pm.Normal("rate_at_1", 200, 100)
    share = (1 / concentration - 1) / (1 / 0.05 - 1)
    mean = 1 / (share / low + (1 - share) / high)
    pm.Normal("rate", mean, pm.HalfNormal("sigma", 50), observed=rate)

figure, axes = plt.subplots(1, 2, figsize=(10, 5.6), layout="constrained")
for model, ax in zip([usual, heights], axes, strict=True):
    result = pmn.curvature(model, random_seed=1)
    print(result, end="\n\n")  # the parameter effects fall; the intrinsic curvature cannot
    result.plot(ax=ax)
figure.savefig("tangent_planes.png")

print(pmn.influence(usual, exact=True, random_seed=1).summary)
