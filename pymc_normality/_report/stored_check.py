"""The check against the draws of NUTS, as further arrays of a report's stored record.

A release that does not know them passes them over, so they need no new format version. The stored
names are spelled out, since later releases must read them whatever becomes of the classes.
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
from pymc_normality._report.storage import RECORD, Record, to_groups
from pymc_normality._verdict.diagnosis import Diagnosis
from pymc_normality._verdict.results import Results
from pymc_normality._verdict.rule import Verdict

KEY = "draws_check"
_VERDICTS = ("verdict", "screening_verdict")
_PLAIN = (
    *("reasons", "cdf_error", "cdf_error_mcse", "coverage_error", "coverage_error_mcse"),
    *("four_r", "four_r_mcse", "four_r_star", "ellipsoid_probability"),
    *("ellipsoid_probability_mcse", "converged", "divergences", "chains", "draws", "tolerance"),
    *("jacobian", "scale", "source"),
)
_TABLES = ("ellipsoids", "convergence", "_summary")
_BOUNDS = (
    *("lower", "upper", "min_status", "max_status", "ray_shares", "vacuous", "normalization"),
    *("log_evidence", "log_evidence_mcse", "_trusted", "_profiled"),
    *("inner", "outer", "min_ratio", "max_ratio"),
)
_SERIES = ("min_direction", "max_direction", "spread", "_sd")


def _describe_integrals(integrals: HodgesIntegrals) -> dict[str, Any]:
    series = {name: getattr(integrals, name) for name in _SERIES}
    return {name: getattr(integrals, name) for name in _BOUNDS} | {
        name: {"data": x.tolist(), "index": x.index.tolist()} for name, x in series.items()
    }


def _read_integrals(described: dict[str, Any]) -> HodgesIntegrals:
    series = {name: pd.Series(**described[name]) for name in _SERIES}
    return HodgesIntegrals(**{name: described[name] for name in _BOUNDS} | series)


def check_to_record(check: DrawsCheck | None) -> Record:
    """What to add to the record."""
    if check is None:
        return {}
    described = {name: getattr(check, name) for name in _VERDICTS + _PLAIN}
    described |= {name: getattr(check, name).to_dict("split") for name in _TABLES}
    described["marginalized"] = check.marginalized
    described["integrals"] = check.integrals and _describe_integrals(check.integrals)
    return {KEY: ((), np.array(json.dumps(described, default=np.generic.item), dtype=object))}


def check_from_record(record: Record) -> DrawsCheck | None:
    """The inverse of ``check_to_record``."""
    if KEY not in record:
        return None
    try:
        described = json.loads(record[KEY][1].item())
        fields = {name: described[name] for name in _PLAIN}
        fields |= {name: Verdict(described[name]) for name in _VERDICTS}
        fields |= {name: pd.DataFrame(**described[name]) for name in _TABLES}
        integrals = described["integrals"] and _read_integrals(described["integrals"])
        return DrawsCheck(
            **fields, integrals=integrals, _marginalized=tuple(described["marginalized"])
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{KEY!r} in the group {RECORD!r} was changed after it was written. Delete it, and "
            "call pmn.check_draws(idata, model) for a new check."
        ) from error


def report_groups(results: Results, check: DrawsCheck | None) -> dict[str, xr.Dataset]:
    """The groups of a report and its check."""
    groups = to_groups(results)
    return groups | {RECORD: groups[RECORD].assign(check_to_record(check))}


def check_in(groups: Mapping[str, xr.Dataset]) -> DrawsCheck | None:
    """The check that a container's groups hold, if any."""
    if RECORD not in groups or KEY not in groups[RECORD]:
        return None
    return check_from_record({KEY: ((), groups[RECORD][KEY].values)})


def to_show(report: Diagnosis, idata: Any) -> Any:
    """``idata``; or for a report that has no model to check it with, the check that it holds."""
    if report._assessment or idata is None or isinstance(idata, DrawsCheck | xr.Dataset):
        return idata
    with opened(idata) as source:
        check = check_in(groups := groups_of(source))
        sizes = groups["posterior"].sizes if "posterior" in groups else {}
    whole = check and (check.chains, check.draws) == (sizes.get("chain"), sizes.get("draw"))
    return check if whole else idata
