"""Store a report's check against MCMC draws, as one more array of its record.

A release that does not know that array passes it over, so it needs no new format version. The
stored names are spelled out, since later releases must read them whatever becomes of the classes.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_normality._core.containers import groups_of, opened
from pymc_normality._core.errors import InputError
from pymc_normality._methods.hodges.draws.results import DrawsCheck
from pymc_normality._methods.hodges.results import HodgesIntegrals
from pymc_normality._report.record import Record
from pymc_normality._report.storage import RECORD_GROUP, to_groups
from pymc_normality._verdict.diagnosis import Diagnosis
from pymc_normality._verdict.results import Results
from pymc_normality._verdict.rule import Verdict

CHECK_KEY = "draws_check"  # the array, which holds one JSON string

# The attributes of DrawsCheck, by how they are stored.
_CHECK_VERDICTS = ("verdict", "screening_verdict")
_CHECK_VALUES = (
    "reasons",
    "cdf_error",
    "cdf_error_mcse",
    "coverage_error",
    "coverage_error_mcse",
    "four_r",
    "four_r_mcse",
    "four_r_star",
    "ellipsoid_probability",
    "ellipsoid_probability_mcse",
    "converged",
    "divergences",
    "chains",
    "draws",
    "tolerance",
    "jacobian",
    "scale",
    "source",
)
_CHECK_TABLES = ("ellipsoids", "convergence", "_summary")

# Those of HodgesIntegrals.
_INTEGRALS_VALUES = (
    "lower",
    "upper",
    "min_status",
    "max_status",
    "ray_shares",
    "vacuous",
    "normalization",
    "log_evidence",
    "log_evidence_mcse",
    "_trusted",
    "_profiled",
    "inner",
    "outer",
    "min_ratio",
    "max_ratio",
)
_INTEGRALS_SERIES = ("min_direction", "max_direction", "spread", "_sd")


def _encode_integrals(integrals: HodgesIntegrals) -> dict[str, Any]:
    encoded = {name: getattr(integrals, name) for name in _INTEGRALS_VALUES}
    for name in _INTEGRALS_SERIES:
        series = getattr(integrals, name)
        encoded[name] = {"data": series.tolist(), "index": series.index.tolist()}
    return encoded


def _decode_integrals(encoded: dict[str, Any]) -> HodgesIntegrals:
    fields = {name: encoded[name] for name in _INTEGRALS_VALUES}
    fields |= {name: pd.Series(**encoded[name]) for name in _INTEGRALS_SERIES}
    return HodgesIntegrals(**fields)


def check_to_record(check: DrawsCheck | None) -> Record:
    """Return what to add to a report's record for this check, which is nothing for None."""
    if check is None:
        return {}
    encoded = {name: getattr(check, name) for name in _CHECK_VERDICTS + _CHECK_VALUES}
    encoded |= {name: getattr(check, name).to_dict("split") for name in _CHECK_TABLES}
    encoded["marginalized"] = list(check._marginalized)
    encoded["summed_out"] = list(check._summed_out)
    encoded["integrals"] = _encode_integrals(check.integrals) if check.integrals else None
    text = json.dumps(encoded, default=np.generic.item)
    return {CHECK_KEY: ((), np.array(text, dtype=object))}


def check_from_record(record: Record) -> DrawsCheck | None:
    """Return the check that a record holds, if any. It is the inverse of ``check_to_record``."""
    if CHECK_KEY not in record:
        return None
    try:
        encoded = json.loads(record[CHECK_KEY][1].item())
        fields = {name: encoded[name] for name in _CHECK_VALUES}
        fields |= {name: Verdict(encoded[name]) for name in _CHECK_VERDICTS}
        fields |= {name: pd.DataFrame(**encoded[name]) for name in _CHECK_TABLES}
        integrals = _decode_integrals(encoded["integrals"]) if encoded["integrals"] else None
        marginalized = tuple(encoded["marginalized"])
        summed_out = tuple(encoded.get("summed_out", ()))
        return DrawsCheck(
            **fields, integrals=integrals, _marginalized=marginalized, _summed_out=summed_out
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{CHECK_KEY!r} in the group {RECORD_GROUP!r} was changed after it was written. Delete "
            "it, and call pmn.check_draws(idata, model) for a new check."
        ) from error


def report_groups(results: Results, check: DrawsCheck | None) -> dict[str, xr.Dataset]:
    """Return the ArviZ groups that store a report, with its check in the record."""
    groups = to_groups(results)
    groups[RECORD_GROUP] = groups[RECORD_GROUP].assign(check_to_record(check))
    return groups


def check_from_groups(groups: Mapping[str, xr.Dataset]) -> DrawsCheck | None:
    """Return the check that a container's groups hold, if any."""
    if RECORD_GROUP not in groups or CHECK_KEY not in groups[RECORD_GROUP]:
        return None
    return check_from_record({CHECK_KEY: ((), groups[RECORD_GROUP][CHECK_KEY].values)})


def draws_or_stored_check(report: Diagnosis, idata: Any) -> Any:
    """Return ``idata``, or the check stored in it if the report has no model to make a new one.

    The stored check is not used if the container no longer has as many chains and draws as it had.
    """
    if report._assessment or idata is None or isinstance(idata, DrawsCheck | xr.Dataset):
        return idata
    with opened(idata) as source:
        groups = groups_of(source)
        check = check_from_groups(groups)
        sizes = groups["posterior"].sizes if "posterior" in groups else {}
    if check and (check.chains, check.draws) == (sizes.get("chain"), sizes.get("draw")):
        return check
    return idata
