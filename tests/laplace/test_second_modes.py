"""The search for other modes of the effects, where their places are known."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

from pymc_normality._laplace.nested import second_modes as second_modes_module
from pymc_normality._laplace.nested.blocks import Blocks
from pymc_normality._laplace.nested.from_model import hierarchy_of
from pymc_normality._laplace.nested.marginal import EXACT, InnerSolver
from pymc_normality._loo.deletion import weighted_hierarchy
from pymc_normality._loo.integration import Integrator
from pymc_normality._loo.local import LocalEstimator
from pymc_normality._loo.neighbourhoods import Neighbourhoods
from pymc_normality._loo.ratios import POOLED_RULE
from pymc_normality._loo.units import units_of
from pymc_normality._optimize.newton import NewtonOptions, newton
from pymc_normality._verdict.diagnosis import posterior_of


def search_second_modes(observe, start):
    """The effects' mode near ``start``, the distances to their other modes, and the highest mode.

    ``observe`` adds the likelihood of the effects, whose prior's standard deviation is fixed at 2.
    """
    with pm.Model() as model:
        observe(pm.Normal("u", 0, pm.HalfNormal("sd"), shape=start.shape))
    hierarchy, _ = hierarchy_of(posterior_of(model), ["u"])
    with np.errstate(all="ignore"):
        solution = newton(hierarchy, np.log([[2.0]]), start.reshape(1, -1), EXACT)
        solver = InnerSolver.for_search(hierarchy, solution, np.array([True]))
        rng = np.random.default_rng(0)
        distances, highest = second_modes_module.second_modes(
            solver, solution, lambda: Blocks.of(hierarchy), rng
        )
    return solution.mode[0], distances, highest


def test_a_mode_that_two_effects_reach_only_together():
    mode, distances, highest = search_second_modes(
        lambda u: pm.Normal("y", u[:, 0] * u[:, 1], 0.3, observed=[4.0, 5]), np.full((2, 2), 2.0)
    )
    assert_allclose(distances, 2 * mode * np.sqrt(mode**2 / 0.09 + 1 / 4), rtol=1e-2)
    assert_allclose(highest, mode)


def test_one_group_with_a_higher_mode_among_thousands_with_heavy_tails():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 2, (5000, 1)) + 0.3 * rng.standard_cauchy((5000, 3))
    start = np.median(y, axis=1, keepdims=True)
    y[0] = [1.5, -1.5, -1.5]
    start[0] = 1.5
    mode, distances, highest = search_second_modes(
        lambda u: pm.Cauchy("y", u, 0.3, observed=y), start
    )
    assert (mode[0], highest[0]) == pytest.approx((1.5, -1.5), abs=0.15)
    assert distances[0] > 10 and np.isfinite(distances).all()


@pytest.mark.parametrize(("steps", "distance"), [(40, 0), (0, np.inf)])
def test_ascents_that_are_cut_short_do_not_rule_out_a_second_mode(monkeypatch, steps, distance):
    monkeypatch.setattr(second_modes_module, "NEAR", NewtonOptions(1e-3, max_steps=steps))
    _, distances, _ = search_second_modes(
        lambda u: pm.StudentT("y", 4, mu=u, observed=[0.5, 1]), np.zeros(2)
    )
    assert distances.tolist() == [distance] * 2


@pytest.mark.parametrize(("tied", "distance"), [(False, 0), (True, np.nan)])
def test_units_whose_effect_cannot_be_scanned_are_told_apart(tied, distance):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=6)
        pm.StudentT("y", 4, mu=u, observed=np.zeros(6))
    posterior = posterior_of(model)
    units = units_of(posterior, None, None)
    draws = rng.normal(0, 0.1, (16, 7))
    switched = weighted_hierarchy(posterior, units.observations, draws[:4])
    switched.hierarchy.dense[:6] = tied
    sets = Neighbourhoods(switched, units, draws)
    estimator = LocalEstimator(
        Integrator(switched, units, draws[0]), sets, sets.strongest, POOLED_RULE, True
    )
    assert_allclose(estimator.second_mode_distances(draws), np.full(6, distance))
