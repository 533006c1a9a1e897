"""The posterior mode estimator, with its standard errors and intervals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_normality import NormalityError
from pymc_normality.priors import from_moments, posterior_mode
from tests.priors.cases import (
    FAMILIES,
    INGOT_X,
    INGOTS,
    MINER_X,
    MINERS,
    SEPARATED_X,
    SEPARATED_Y,
)


def assert_estimates(fit, estimates, errors=None):
    assert_allclose(fit.coefficients.ravel(), estimates, rtol=1e-5)
    if errors is not None:
        assert_allclose(fit.standard_errors.ravel(), errors, rtol=1e-5)


class TestAgainstRecomputedTargets:
    def test_ingots(self):
        options = {"family": "binomial", "trials": INGOTS.total}
        flat = posterior_mode(INGOT_X, INGOTS.failed, kappa=0, lam=0, **options)
        assert_estimates(flat, [-5.41518, 0.0806960], [0.727541, 0.0223562])
        fit = posterior_mode(INGOT_X, INGOTS.failed, **options)
        assert_estimates(fit, [-5.24484, 0.0774591], [0.692952, 0.0215751])
        assert_allclose(fit.adjusted_response * fit.adjusted_weights, INGOTS.failed + 1 / 4)
        assert_allclose(INGOTS.total * fit.adjusted_weights, INGOTS.total + 1 / 2)

    def test_ingots_one_by_one(self):
        y = np.concatenate([np.arange(row.total) < row.failed for row in INGOTS.itertuples()])
        fit = posterior_mode(np.repeat(INGOT_X, INGOTS.total, axis=0), y, family="bernoulli")
        assert_estimates(fit, [-5.19709, 0.0760074], [0.689988, 0.0217089])

    def test_complete_separation(self):
        fit = posterior_mode(SEPARATED_X, SEPARATED_Y, family="binomial")
        assert_estimates(fit, [-5.29598, 0.832548], [2.93726, 0.450195])

    @pytest.mark.parametrize(("y", "ends"), [(1, [0.239632, 0.760368]), (2, [0.515057, 0.959247])])
    def test_interval_of_two_trials(self, y, ends):
        row = posterior_mode([[1]], [y], family="binomial", trials=2).summary(prob=0.6826895)
        assert_allclose(special.expit([row.lower[0], row.upper[0]]), ends, rtol=1e-5)

    def test_pneumoconiosis(self):
        def fit(**options):
            return posterior_mode(MINER_X, MINERS, family="multinomial", **options)

        flat = [-8.93603, -11.9751, 2.16537, 3.06747], [1.58044, 2.00045, 0.457487, 0.565207]
        assert_estimates(fit(kappa=0), *flat)
        assert_estimates(
            fit(), [-8.69351, -11.5289, 2.10031, 2.94547], [1.52228, 1.91374, 0.441401, 0.541795]
        )
        assert fit().labels[1] == "intercept, severe"

        odds = np.exp(MINER_X.to_numpy() @ [[0, -10.5, -10.5], [0, 2.5, 2.5]])
        shares = odds / odds.sum(axis=1, keepdims=True)
        k = MINERS.sum(axis=1).to_numpy()
        sd = k * np.sqrt(shares[:, 0] * (1 - shares[:, 0])) / 2
        opinion = from_moments("multinomial", mean=k[:, None] * shares, sd=sd)
        assert_estimates(
            fit(kappa=opinion.kappa, lam=opinion.lam), [-8.93877, -11.9059, 2.16410, 3.04455]
        )
        # The paper's weights for this example are twice ours.
        doubled = [-8.94208, -11.8414, 2.16307, 3.02313], [1.55852, 1.95040, 0.450253, 0.550536]
        assert_estimates(fit(kappa=2 * opinion.kappa), *doubled)
        assert_estimates(fit(kappa=1), [-8.47220, -11.1263, 2.04119, 2.83554])

    def test_two_by_two_table(self):
        fit = posterior_mode(
            [[1, 0], [1, 1]], [2, 0], family="binomial", trials=2, kappa=1 / 4, lam=1 / 4
        )
        assert_estimates(fit, [2.19722, -4.39445], [2.10819, 2.98142])


class TestAgainstTheory:
    @pytest.mark.parametrize("name", FAMILIES)
    @pytest.mark.parametrize("dispersion", [1, 0.3])
    def test_gradient_of_the_posterior_vanishes(self, name, dispersion):
        family = FAMILIES[name]
        rng = np.random.default_rng(0)
        X = np.c_[np.ones(30), rng.normal(size=(30, 2))]
        y = rng.uniform(1.5, 12, 30)
        offset = rng.normal(0, 0.02, 30)
        kappa, lam = family.reference
        fit = posterior_mode(X, y, family=family, offset=offset, dispersion=dispersion)
        mean = family.mean(offset + X @ fit.coefficients)
        assert_allclose(X.T @ ((y - mean) / dispersion + 0.1 * (kappa - lam * mean)), 0, atol=1e-7)
        information = X.T * (1 / dispersion + 0.1 * lam) * family.variance(mean) @ X
        assert_allclose(fit.covariance @ information, np.eye(3), atol=1e-5)

    @pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
    def test_unknown_dispersion_gives_the_t_intervals_of_least_squares(self, unit):
        rng = np.random.default_rng(1)
        x = rng.normal(size=8)
        y = unit * rng.normal(size=8)
        line = stats.linregress(x, y)
        fit = posterior_mode(np.c_[np.ones(8), x], y, family="normal")
        ends = stats.t(6, line.slope, line.stderr).interval(0.9)
        assert_allclose(fit.summary(prob=0.9).loc[1], [line.slope, line.stderr, *ends])
        assert "t on 6 degrees of freedom" in repr(fit)

    @pytest.mark.parametrize("unit", [1e-9, 1e9])
    def test_gamma_groups_in_any_units(self, unit):
        y = unit * np.array([1.0, 2, 6, 300, 500])
        fit = posterior_mode(np.eye(2)[[0, 0, 0, 1, 1]], y, family="gamma")
        assert_allclose(fit.fitted[[0, 3]], unit * np.array([9 / 2, 800 / 1]))

    def test_empty_cell_with_exposure(self):
        fit = posterior_mode(np.eye(2), [0, 7], family="poisson", offset=np.log([10, 1e6]))
        assert_allclose(np.exp(fit.coefficients), [0.5 / 10, 7.5 / 1e6])

    def test_recoding_the_columns_leaves_the_fit_alone(self):
        recoded = SEPARATED_X @ [[1e-6, 1e9], [0, 1e4]]
        fits = [posterior_mode(X, SEPARATED_Y, family="binomial") for X in (SEPARATED_X, recoded)]
        assert_allclose(fits[0].fitted, fits[1].fitted, rtol=1e-7)

    def test_two_categories_are_binomial(self):
        counts = np.c_[INGOTS.total - INGOTS.failed, INGOTS.failed]
        assert_estimates(
            posterior_mode(INGOT_X, counts, family="multinomial"), [-5.24484, 0.0774591]
        )

    def test_reference_estimates_are_finite_for_any_binary_data(self):
        rng = np.random.default_rng(2)
        for _ in range(50):
            X = np.c_[np.ones(9), rng.standard_t(2, size=(9, 3))]
            y = X @ rng.normal(size=4) > 0
            fit = posterior_mode(X, y, family="binomial")
            assert_allclose(X.T @ (fit.adjusted_response - fit.fitted), 0, atol=1e-8)


PEOPLE = pd.DataFrame({"one": 1.0, "age": [20, 30, 45, 50], "male": [0, 1, 0, 1]})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": PEOPLE.assign(female=1 - PEOPLE.male)}, "columns 'one', 'male', 'female' are"),
        ({"X": PEOPLE.assign(age=0)}, "column 'age' is zero"),
        ({"X": np.eye(4, 5) + 1}, "only 4 distinct rows"),
        ({"X": PEOPLE.assign(age=[1, 2, np.nan, 4])}, r"'age' of X has nan \(row 2\)"),
        ({"X": PEOPLE.assign(age=pd.array([1, None, 3, 4]))}, "'age' of X has nan"),
        ({"X": np.c_[np.ones(4), [1, np.inf, 2, 3]]}, r"Column 1 of X has inf \(row 1\)"),
        ({"X": PEOPLE.assign(town=list("abcd"))}, "'town' of X must hold fixed numbers"),
        ({"X": [1, 2, 3, 4]}, "a column for each coefficient"),
        ({"y": [0, 1, np.nan, 1]}, "y has nan"),
        ({"y": np.ma.masked_equal([0, 1, 9, 1], 9)}, "y has nan"),
        ({"y": [0, 1, 1]}, "4 rows"),
        ({"y": [0, 1, 5, 1]}, "number of trials"),
        ({"trials": [1, 2]}, "trials has shape"),
        ({"offset": [1, 2]}, "offset has shape"),
        ({"kappa": 1}, "both kappa and lam"),
        ({"kappa": 2, "lam": 1}, "give no prior"),
        ({"kappa": 0, "lam": -5}, "adjusted weight"),
        ({"X": np.eye(4), "family": "gamma"}, "adjusted weight .* is 0"),
        ({"X": np.eye(4), "family": "negative_binomial", "trials": 0.5}, "weight .* is -1"),
        ({"X": [[-1], [1], [2], [3]], "family": "gamma"}, "column of ones"),
        ({"X": np.eye(4), "family": "normal"}, "estimate the dispersion"),
        ({"dispersion": 0}, "dispersion"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        posterior_mode(**{"X": PEOPLE, "y": [0, 1, 1, 1], "family": "binomial", **changes})


@pytest.mark.parametrize(
    ("X", "y", "family"),
    [
        (SEPARATED_X, SEPARATED_Y, "binomial"),
        ([[1], [1]], [1, 1], "binomial"),
        ([[1, 0], [1, 1]], [0, 1e6], "poisson"),
        ([[1, 0], [1, 1]], [[1, 0, 2], [3, 4, 1]], "multinomial"),
    ],
)
def test_flat_prior_without_a_mode_is_refused(X, y, family):
    with pytest.raises(NormalityError, match="no finite mode"):
        posterior_mode(X, y, family=family, kappa=0, lam=0)
