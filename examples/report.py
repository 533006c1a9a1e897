"""From screening to sampling to a page that can be sent to a colleague.

Writes report.html and report.nc in the current folder. The data are simulated.
"""

import arviz as az
import numpy as np
import pymc as pm

import pymc_normality as pmn


def regression() -> pm.Model:
    """A linear regression of 100 observations on four predictors."""
    rng = np.random.default_rng(1)
    predictors = ["intercept", "age", "dose", "weight", "height"]
    X = np.column_stack([np.ones(100), rng.normal(size=(100, 4))])
    y = X @ [1.0, 0.5, -1.0, 0.2, 0.0] + rng.normal(size=100)
    with pm.Model(coords={"predictor": predictors}) as model:
        beta = pm.Normal("beta", 0, 10, dims="predictor")
        sigma = pm.HalfNormal("sigma", 5)
        pm.Normal("y", X @ beta, sigma, observed=y)
    return model


def main() -> None:
    model = regression()

    # 1. Screen. The normal will do for the coefficients, but not for sigma.
    report = pmn.diagnose(model, random_seed=1)
    print(report, end="\n\n")

    # 2. Sample. The corrected draws need no MCMC; NUTS is run here to compare with them.
    corrected = report.sample(random_seed=1)
    idata = pm.sample(
        500, tune=500, chains=4, cores=1, model=model, random_seed=1, progressbar=False
    )
    for name, draws in (("Corrected draws", corrected), ("NUTS", idata)):
        print(name, az.summary(draws, var_names=["sigma"], kind="stats"), sep="\n", end="\n\n")

    # 3. Ask the chains whether the screening was right.
    check = pmn.check_draws(idata, report, random_seed=1, progressbar=False)
    print(check, end="\n\n")

    # 4. Publish, and store the report beside the draws. It reads back without the model.
    print("Wrote", report.to_html("report.html", idata=check))
    report.to_arviz(idata).to_netcdf("report.nc")
    print("Wrote report.nc, whose verdict is", pmn.from_arviz("report.nc").verdict)


if __name__ == "__main__":
    main()
