"""A report as an ArviZ container: its own groups, beside the user's or beside draws."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_normality._core.containers import (
    container,
    groups_of,
    opened,
    with_groups,
    with_storable_coords,
)
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._methods.hodges.draws.results import DrawsCheck
from pymc_normality._model.output.omissions import Omissions
from pymc_normality._report.container import drawn_groups, finished, warn_if_incomplete
from pymc_normality._report.routes import as_advised
from pymc_normality._report.storage import check_replaceable
from pymc_normality._report.stored_check import report_groups
from pymc_normality._verdict.assessment import Assessment
from pymc_normality._verdict.results import Results
from pymc_normality._verdict.rule import Verdict


def _draws(
    assessment: Assessment, draws: int, rng: np.random.Generator, omissions: Omissions
) -> tuple[Assessment, dict[str, xr.Dataset]]:
    """The screen after the best draws to be had, and their groups, which say if they fall short."""
    without_nuts = partial(as_advised, nuts=False)
    with suppress(NormalityError):
        return drawn_groups(assessment, SampleOptions(draws), without_nuts, rng, omissions)[1:]
    if assessment.approximation.normal is None:
        return assessment, {}
    of_normal = SampleOptions(draws, method="laplace")
    groups = drawn_groups(assessment, of_normal, without_nuts, rng, omissions)[2]
    verdict = assessment.results.verdict
    if verdict == Verdict.ADEQUATE:  # but not for everything that the draws hold
        fault = "is adequate only for the variables in the 'normality' group"
    else:
        fault = f"was judged {verdict}"
    groups["posterior"].attrs["warning"] = (
        f"These draws are from a normal approximation that {fault}, and they could not be "
        "corrected. Do not use them for inference: run MCMC, with pmn.sample(report)."
    )
    return assessment, groups


def to_arviz(
    results: Results,
    assessment: Assessment | None,
    check: DrawsCheck | None,
    idata: Any,
    draws: int,
    rng: np.random.Generator,
) -> Any:
    """See ``Report.to_arviz``."""
    if not isinstance(draws, int | np.integer) or isinstance(draws, bool):
        raise TypeError(f"draws must be a whole number, not {draws!r}.")
    if draws < 0:
        raise ValueError(f"draws must be 0 or more, not {draws}.")
    groups, omissions = report_groups(results, check), Omissions()
    if idata is None:
        after, drawn = (
            _draws(assessment, draws, rng, omissions) if assessment and draws else (None, {})
        )
        if assessment and after and drawn:
            # The draws may have met a mode or refuted a verdict. A screen of further variables
            # only chose their route.
            if after is not assessment and after.results._layout.labels == results._layout.labels:
                groups = report_groups(after.results, check)
            del drawn["sample_stats"]  # no sampler ran
            drawn = {name: with_storable_coords(x) for name, x in drawn.items()}
            client = assessment.approximation.fit.posterior.graphs.client
            made = finished(container(drawn | groups), client, omissions)
            warn_if_incomplete(made, stacklevel=4)
            return made
        return container(groups)
    with opened(idata) as source:
        check_replaceable(groups_of(source))
    return with_groups(idata, groups)
