"""Draws as a container, with the report inside, and the words that go with them."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pymc_normality._core.containers import container
from pymc_normality._drawing.groups import Drawn, groups_for
from pymc_normality._drawing.options import Options
from pymc_normality._errors import NormalityWarning
from pymc_normality._progress import stage
from pymc_normality._report.storage import to_groups
from pymc_normality._screen.assess import Assessment

Routes = Callable[[Assessment, Options, np.random.Generator], Drawn]


def drawn_groups(
    assessment: Assessment, options: Options, routes: Routes, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """The groups of the draws that these routes give."""
    posterior = assessment.judged.fit.posterior
    names = options.names(posterior.model, posterior.graphs.client.drawn(posterior.model))
    posterior.variables(names)  # a Deterministic that cannot be computed is refused before any work
    drawn = routes(assessment, options, rng)
    stage("Gathering the results", None)
    return groups_for(posterior, drawn, names, options.log_likelihood)


def sample(
    assessment: Assessment, options: Options, routes: Routes, rng: np.random.Generator
) -> Any:
    """The container that the model's client would give, with the report in it."""
    groups = drawn_groups(assessment, options, routes, rng) | to_groups(assessment.results)
    return assessment.judged.fit.posterior.graphs.client.finished(container(groups))


def announce(idata: Any, aloud: bool) -> None:
    """Say which route was taken, and warn on behalf of the public function's caller."""
    attrs = idata["posterior"].attrs
    if aloud:
        print(attrs["route"])
    if "warning" in attrs:
        message = f"These draws may be wrong. {attrs['warning']}"
        warnings.warn(message, NormalityWarning, stacklevel=3)
