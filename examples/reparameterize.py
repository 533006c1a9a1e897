"""Mend a skewed posterior by a change of scale, and compare the versions. The data are made up."""

import pymc as pm

import pymc_normality as pmn

with pm.Model(coords={"ward": ["north", "south", "east"]}) as model:
    rate = pm.Gamma("rate", 1.3, 1.0, dims="ward")
    pm.Poisson("infections", rate * [2.0, 1.5, 12.0], observed=[0, 1, 31], dims="ward")

result = pmn.reparameterize(model, random_seed=1)
print(result, end="\n\n")

versions = {
    "rate": pmn.diagnose(model, scale="natural", random_seed=1),
    "log rate": result.original_report,
    "searched": result.report,
}
print(pmn.compare(versions)[["verdict", "worst", "cdf_error", "four_r_star"]].round(3), end="\n\n")

# These are plain Laplace draws, under the model's own names and on its own scale.
draws = result.report.sample(4000, random_seed=1)["posterior"]["rate"]
print(draws.quantile([0.05, 0.5, 0.95], ["chain", "draw"]).to_pandas().round(2))
