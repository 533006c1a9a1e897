"""Many rows and few parameters. All data are simulated."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def ordinal_survey() -> pm.Model:
    """10,000 answers on a scale of seven, with three binary predictors and an ordered one."""
    rng = np.random.default_rng(5)
    x, school = rng.integers(0, 2, (10_000, 3)), rng.integers(0, 8, 10_000)
    latent = rng.logistic(x @ [-0.6, -0.9, -0.7] - 0.03 * school)
    y = np.searchsorted([-2.8, -2.1, -1.5, -0.5, 0.1, 1.0], latent)
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", np.linspace(-2, 2, 6), 1.5, transform=ordered)
        rise = pt.concatenate([[0], pt.cumsum(pm.Dirichlet("steps", np.full(7, 2.0)))])
        eta = pt.dot(x, pm.Normal("beta", shape=3)) + pm.Normal("schooling") * rise[school]
        pm.OrderedLogistic("y", eta=eta, cutpoints=cuts, observed=y)
    return model


def softmax_choices() -> pm.Model:
    """8,000 choices among four, with four measured predictors, so that no two rows are equal."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8000, 4))
    utility = np.c_[np.zeros(8000), x @ rng.normal(0, 0.5, (4, 3))] + rng.gumbel(size=(8000, 4))
    with pm.Model() as model:
        eta = pm.Normal("a", 0, 2, shape=3) + pt.dot(x, pm.Normal("b", 0, 2, shape=(4, 3)))
        eta = pt.concatenate([pt.zeros((8000, 1)), eta], axis=1)
        pm.Categorical("y", p=pm.math.softmax(eta, axis=1), observed=utility.argmax(axis=1))
    return model


def overdispersed_counts() -> pm.Model:
    """20,000 negative binomial counts, with three measured predictors."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 3))
    y = rng.negative_binomial(3, 3 / (3 + np.exp(1 + 0.3 * x.sum(axis=1))))
    with pm.Model() as model:
        mu = pt.exp(pm.Normal("a") + pt.dot(x, pm.Normal("b", shape=3)))
        pm.NegativeBinomial("y", mu=mu, alpha=pm.HalfNormal("alpha", 5), observed=y)
    return model


CASES = {x.__name__: x for x in (ordinal_survey, softmax_choices, overdispersed_counts)}
