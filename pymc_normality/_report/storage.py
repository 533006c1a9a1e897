"""The results as ArviZ groups, and back. See docs/stored_format.md for the format.

Two groups are for people, and have the model's dims and coords. The third holds the arrays of
``record``, and is the only one that is read back.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from pymc_normality._core.containers import coordinate, dataset, storable
from pymc_normality._core.errors import InputError
from pymc_normality._report.record import (
    FIGURES_SINCE_V2,
    NUMERIC_COLUMNS,
    TRUE_MOMENT_COLUMNS,
    from_record,
    to_record,
)
from pymc_normality._verdict.results import Results

FORMAT_VERSION = 2
LIBRARY = "pymc_normality"

SUMMARY_GROUP = "normality"
VERDICT_GROUP = "normality_verdict"
RECORD_GROUP = "normality_record"
GROUPS = (SUMMARY_GROUP, VERDICT_GROUP, RECORD_GROUP)


def to_groups(results: Results) -> dict[str, xr.Dataset]:
    """Return the three groups that store the results, by name."""
    layout = results._layout
    verdicts = layout.unravel(results._columns["verdict"].astype(object))
    groups = {
        SUMMARY_GROUP: _summary_group(results),
        VERDICT_GROUP: dataset(layout, verdicts, stored=True),
        RECORD_GROUP: xr.Dataset(to_record(results)),
    }
    for group in groups.values():
        group.attrs |= {"inference_library": LIBRARY, "format_version": FORMAT_VERSION}
    return groups


def _summary_group(results: Results) -> xr.Dataset:
    """Return the numbers of ``summary`` along a dim "statistic", and the verdict in ``attrs``."""
    layout = results._layout
    statistics = NUMERIC_COLUMNS + TRUE_MOMENT_COLUMNS
    numbers = layout.unravel(np.array([results._column(name) for name in statistics]))
    group = dataset(layout, numbers, ["statistic"], stored=True)
    group = group.assign_coords(statistic=coordinate(statistics))
    group.attrs = {
        "verdict": str(results.verdict),
        "advice": str(results.advice),
        "reasons": storable("\n".join(results.reasons)) or "none",
        "tolerance": results.tolerance,
        "cdf_error": results.cdf_error,
        "coverage_error": results.coverage_error,
        "marginalized": storable(", ".join(results.marginalized)) or "none",
    } | {name: getattr(results, name) for name in FIGURES_SINCE_V2}
    return group


def from_groups(groups: Mapping[str, xr.Dataset]) -> Results:
    """Return the results that a container's groups store. It is the inverse of ``to_groups``.

    Raises
    ------
    InputError
        If there are none, or they are in a newer format, or they were changed.
    """
    # Any group may be the one that tells of a newer format, in which the others need not exist.
    for name in GROUPS:
        if name in groups and (name == RECORD_GROUP or "format_version" in groups[name].attrs):
            check_version(groups[name].attrs.get("format_version"))
    if RECORD_GROUP not in groups:
        raise InputError(
            f"There is no stored report here: the groups are {list(groups)}, without "
            f"{RECORD_GROUP!r}. Store one with report.to_arviz(idata), which returns a new "
            "container."
        )
    try:
        return from_record({name: (x.dims, x.values) for name, x in groups[RECORD_GROUP].items()})
    except (KeyError, TypeError, ValueError) as error:
        fault = f"No variable named {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"The group {RECORD_GROUP!r} was changed after it was written ({fault}). Use the "
            "container as report.to_arviz() returned it, or call pmn.diagnose(model) again."
        ) from error


def check_replaceable(groups: Mapping[str, xr.Dataset]) -> None:
    """Refuse to write over anything but an earlier report that this release could have written."""
    for name in GROUPS:
        if name not in groups:
            continue
        if groups[name].attrs.get("inference_library") != LIBRARY:
            raise InputError(
                f"idata has a group {name!r} of its own, which the report would overwrite. "
                "Rename that group, or call to_arviz() without idata."
            )
        check_version(groups[name].attrs.get("format_version"))


def check_version(version: object) -> None:
    """Raise ``InputError`` unless this release can read that format version."""
    if not isinstance(version, int | np.integer) or version < 1:
        raise InputError(
            f"The stored report has no valid format_version (it is {version!r}), so it was changed "
            "after it was written. Use the container as report.to_arviz() returned it."
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"The stored report has format version {version}, from a newer pymc_normality; this "
            f"release reads up to version {FORMAT_VERSION}. Upgrade pymc_normality."
        )
