"""R-hat and effective sizes, against ArviZ."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from pymc_normality._core.mixing import convergence, ess_of_mean


def awkward_scalars(chains, draws):
    """Independent, slow, antithetic, tied, heavy-tailed and disagreeing scalars."""
    noise = np.random.default_rng(draws).standard_normal((7, chains, draws))
    columns = [lfilter([1], [1, -r], x) for r, x in zip((0, 0.9, 0.999, -0.7), noise, strict=False)]
    columns += [noise[4].round(), noise[5] ** -1, noise[6] + np.arange(chains)[:, None]]
    return np.stack(columns, axis=-1)


@pytest.mark.parametrize(("chains", "draws"), [(4, 500), (3, 101), (2, 16), (1, 202), (4, 9)])
def test_against_arviz(chains, draws):
    values = awkward_scalars(chains, draws)

    def by_arviz(function, values, **options):
        data = xr.Dataset({"x": (("chain", "draw", "scalar"), values)})
        return function(data, **options)["x"].values

    ours = convergence(values)
    several = values if chains > 1 else values.reshape(2, draws // 2, -1)
    assert ours["r_hat"] == pytest.approx(by_arviz(az.rhat, several))
    assert ours["ess_bulk"] == pytest.approx(by_arviz(az.ess, values, method="bulk"))
    tail = by_arviz(az.ess, values, method="tail", prob=(0.05, 0.95))
    assert ours["ess_tail"] == pytest.approx(tail)
    assert ess_of_mean(values) == pytest.approx(by_arviz(az.ess, values, method="mean"))


def test_nan_spoils_only_its_own_scalar():
    values = awkward_scalars(4, 50)
    values[1, 7, 2] = np.nan
    for figures in convergence(values).values():
        assert np.isnan(figures).tolist() == [i == 2 for i in range(7)]
