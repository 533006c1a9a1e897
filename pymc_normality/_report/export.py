"""``Report.to_arviz``: the report's groups, alone, beside new draws, or in the user's container."""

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
from pymc_normality._report.container import finish_container, sample_to_groups, warn_if_incomplete
from pymc_normality._report.routes import draw_as_advised
from pymc_normality._report.storage import check_replaceable
from pymc_normality._report.stored_check import report_groups
from pymc_normality._verdict.assessment import Assessment
from pymc_normality._verdict.results import Results
from pymc_normality._verdict.rule import Verdict


def to_arviz(
    results: Results,
    assessment: Assessment | None,
    check: DrawsCheck | None,
    idata: Any,
    draws: int,
    rng: np.random.Generator,
) -> Any:
    """Return a container with the report in it, as ``Report.to_arviz`` describes.

    ``assessment`` is None for a stored report, which can make no draws.
    """
    if not isinstance(draws, int | np.integer) or isinstance(draws, bool):
        raise TypeError(f"draws must be a whole number, not {draws!r}.")
    if draws < 0:
        raise ValueError(f"draws must be 0 or more, not {draws}.")
    groups = report_groups(results, check)
    if idata is not None:
        with opened(idata) as source:
            check_replaceable(groups_of(source))
        return with_groups(idata, groups)
    if assessment is None or draws == 0:
        return container(groups)

    omissions = Omissions()
    revised, drawn = _draw_without_nuts(assessment, draws, rng, omissions)
    if not drawn:
        return container(groups)
    # The draws may have met a mode or refuted a verdict. But an assessment of further variables
    # only chose their route, and does not replace the report.
    if revised is not assessment and revised.results._layout.labels == results._layout.labels:
        groups = report_groups(revised.results, check)
    del drawn["sample_stats"]  # no sampler ran
    drawn = {name: with_storable_coords(group) for name, group in drawn.items()}
    client = assessment.approximation.fit.posterior.graphs.client
    idata = finish_container(container(drawn | groups), client, omissions)
    warn_if_incomplete(idata, stacklevel=4)
    return idata


def _draw_without_nuts(
    assessment: Assessment, draws: int, rng: np.random.Generator, omissions: Omissions
) -> tuple[Assessment, dict[str, xr.Dataset]]:
    """Return the assessment after the best draws to be had without NUTS, and their groups.

    If no draws can be trusted, they are the normal's, with a warning in their ``attrs``. If there
    is no normal either, there are no groups.
    """
    without_nuts = partial(draw_as_advised, allow_nuts=False)
    with suppress(NormalityError):
        options = SampleOptions(draws)
        _, revised, groups = sample_to_groups(assessment, options, without_nuts, rng, omissions)
        return revised, groups
    if assessment.approximation.normal is None:
        return assessment, {}

    options = SampleOptions(draws, method="laplace")
    _, _, groups = sample_to_groups(assessment, options, without_nuts, rng, omissions)
    verdict = assessment.results.verdict
    if verdict == Verdict.ADEQUATE:  # but not for all that the draws hold, or for predictions
        fault = "is adequate only for the variables in the 'normality' group"
    else:
        fault = f"was judged {verdict}"
    groups["posterior"].attrs["warning"] = (
        f"These draws are from a normal approximation that {fault}, and they could not be "
        "corrected. Do not use them for inference: run MCMC, with pmn.sample(report)."
    )
    return assessment, groups
