"""The work that is spent on a unit is the work that it was priced at."""

import numpy as np
import pytest

from pymc_normality._loo.deletion import weighted_hierarchy
from pymc_normality._loo.escalation import _Track
from pymc_normality._loo.estimates import Tally
from pymc_normality._loo.integration import Integrator
from pymc_normality._loo.local import LocalEstimator
from pymc_normality._loo.neighbourhoods import Neighbourhoods
from pymc_normality._loo.ratios import POOLED_RULE
from pymc_normality._loo.units import units_of
from pymc_normality._verdict.diagnosis import posterior_of
from reference_models.sparse import multiple_membership


@pytest.mark.slow
def test_units_that_are_carried_along_add_no_batch():
    posterior = posterior_of(multiple_membership(True))
    units = units_of(posterior, None, None)
    points = np.random.default_rng(0).normal(0, 0.5, (2, posterior.density().size))
    weighted = weighted_hierarchy(posterior, units.observations, points)
    integrator = Integrator(weighted, units, points[0], quadratic=True)
    sets = Neighbourhoods(weighted, units, points)
    estimator = LocalEstimator(integrator, sets, sets.strongest, POOLED_RULE, pooled=True)
    extras, pending = np.split(np.arange(units.count), [-8])

    track = _Track(estimator, np.arange(units.count), Tally(units.count), np.arange(units.count))
    track.keep(estimator.with_extras(pending, extras, 0.0))
    assert track.units.size > 10 * pending.size and (track.error == track.units).all()
    batches = [sets.compatible_rows(x, sets.strongest(x), True) for x in (track.units, pending)]
    assert len(batches[0]) == len(batches[1])
