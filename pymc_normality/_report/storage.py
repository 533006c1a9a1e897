"""Results as ArviZ groups, and back. The format is specified in docs/stored_format.md.

Every later release must read what this one writes. So the stored names are spelled out here and
not derived from the fields of a class, and a change of meaning needs a new FORMAT_VERSION.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from pymc_normality._core.containers import StoredLabels, coordinate, dataset, storable
from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality._core.layout import Layout, Variable, label_texts
from pymc_normality._core.normal import AnyNormal, Normal
from pymc_normality._importance.marginals.normal import Marginals
from pymc_normality._laplace.nested.sparse_normal import SparseNormal
from pymc_normality._laplace.third_order import ThirdOrder
from pymc_normality._verdict.results import Laplace, Results
from pymc_normality._verdict.rule import Advice, Verdict

FORMAT_VERSION = 2
LIBRARY = "pymc_normality"
GROUPS = TABLE, VERDICTS, RECORD = "normality", "normality_verdict", "normality_record"

Record = dict[str, tuple[Any, Array]]  # the dims and the values of each stored array

_STATISTICS = (
    *("mode", "mean", "sd", "four_r_star"),
    *("cdf_error", "cdf_error_mcse", "coverage_error", "coverage_error_mcse"),
)
_SINCE_2 = ("lower", "upper", "true_lower", "true_upper", "integration_error")
_FIGURES_SINCE_2 = ("log_evidence", "log_evidence_mcse", "integration_error")
_SPARSE = ("precision", "basis")
_WORDS = ("verdict", "method")
_FIGURES = ("tolerance", "khat", "ess", "ellipsoid_probability", "ellipsoid_probability_mcse")
_THIRD_ORDER = ("r_star", "m2_b_bar2", "b2", "b2_mcse")
_MARGINALS = {"values": "knots", "approximate": "normal_cdf", "true": "true_cdf"}


def _describe_axis(dim: str, labels: Any) -> dict[str, Any]:
    array = coordinate(labels)
    axis: dict[str, Any] = {"dim": str(dim), "labels": label_texts(labels)}
    if array.dtype.kind in "biufMm":
        plain = array.astype("int64") if array.dtype.kind in "Mm" else array
        axis |= {"dtype": str(array.dtype), "values": plain.tolist()}
    return axis


def _read_axis(axis: Mapping[str, Any]) -> StoredLabels:
    texts = tuple(axis["labels"])
    array = np.array(axis["values"], axis["dtype"]) if "values" in axis else coordinate(texts)
    return StoredLabels(texts, array)


def _describe_layout(layout: Layout) -> list[dict[str, Any]]:
    return [
        {"name": v.name, "axes": list(map(_describe_axis, v.dims, v.coords))}
        for v in layout.variables
    ]


def _read_layout(described: list[dict[str, Any]], size: int) -> Layout:
    variables = []
    for variable in described:
        coords = tuple(map(_read_axis, variable["axes"]))
        dims = tuple(axis["dim"] for axis in variable["axes"])
        variables.append(Variable(variable["name"], tuple(map(len, coords)), dims, coords))
    layout = Layout(tuple(variables))
    if layout.size != size:
        raise ValueError(f"it has {size:,} values for {layout.size:,} labels")
    return layout


def _describe_normal(prefix: str, normal: AnyNormal, dim: str) -> Record:
    arrays: Record = {"mean": (dim, normal.mean)}
    if not isinstance(normal, SparseNormal):
        axis = "normality_axis" if dim == "normality_parameter" else f"{dim}_axis"
        arrays["factor"] = (dim, axis), normal.dense().factor
    else:
        outer = "normality_outer"
        arrays["outer"] = outer, normal.outer
        arrays["outer_factor"] = (outer, f"{outer}_axis"), normal.outer_factor
        arrays["slope"] = ("normality_effect", outer), normal.slope
        for name in _SPARSE:
            entries = getattr(normal, name).tocoo()
            for part in ("row", "col", "data"):
                arrays[f"{name}_{part}"] = f"normality_{name}_entry", getattr(entries, part)
    return {f"{prefix}_{name}": value for name, value in arrays.items()}


def _read_normal(prefix: str, record: Record) -> AnyNormal:
    def read(name: str, dtype: type = float) -> Array:
        return np.array(record[f"{prefix}_{name}"][1], dtype=dtype)

    mean = read("mean")
    if f"{prefix}_outer" not in record:
        return Normal(mean, read("factor").reshape(mean.size, mean.size))
    outer = read("outer", int)
    size = mean.size - outer.size
    precision, basis = (
        sparse.csr_array(
            (read(f"{x}_data"), (read(f"{x}_row", int), read(f"{x}_col", int))), (size, size)
        )
        for x in _SPARSE
    )
    factor, slope = (
        read("outer_factor").reshape(outer.size, -1),
        read("slope").reshape(size, outer.size),
    )
    return SparseNormal(mean, outer, factor, slope, precision, basis)


def to_record(results: Results) -> Record:
    """Everything, under fixed names that none of the model's own can clash with."""
    manifest: dict[str, Any] = {
        "verdict": str(results.verdict),
        "advice": str(results.advice),
        "reasons": list(results.reasons),
        "jacobian": bool(results.jacobian),
        "scale": results.scale,
        "source": results.source,
        "importance_draws": int(results.importance_draws),
        "mode_shares": [float(share) for share in results.mode_shares],
        "scalars": _describe_layout(results._layout),
        "marginalized": results.marginalized,
        "knots": 0,
        "laplace": None,
        "third_order": None,
    } | {name: float(getattr(results, name)) for name in _FIGURES + _FIGURES_SINCE_2}
    scalar, parameter = "normality_scalar", "normality_parameter"
    arrays: Record = {
        name: (scalar, results._column(name).astype(object if name in _WORDS else float))
        for name in _STATISTICS + _SINCE_2 + _WORDS
    }

    if (marginals := results._marginals) is not None:
        manifest["knots"] = marginals.values.shape[1]
        for field, name in _MARGINALS.items():
            arrays[name] = (scalar, "normality_knot"), getattr(marginals, field)
    if laplace := results.laplace:
        arrays |= _describe_normal("laplace", laplace._normal, parameter)
        manifest["laplace"] = {
            "log_evidence": float(laplace.log_evidence),
            "parameters": _describe_layout(laplace._layout),
        }
    if third := results.third_order:
        dim = "normality_outer" if results.marginalized else parameter
        arrays["posterior_mean"] = dim, third.posterior_mean
        if results.source != "mode" or results.marginalized:
            arrays |= _describe_normal("at_mode", third._normal, dim)
        manifest["third_order"] = {name: float(getattr(third, name)) for name in _THIRD_ORDER}
        manifest["third_order"]["namings"] = [_describe_layout(x) for x in third._layouts]
    arrays["manifest"] = (), np.array(json.dumps(manifest), dtype=object)
    return {name: (dims, array.copy()) for name, (dims, array) in arrays.items()}


def from_record(record: Record) -> Results:
    """The inverse of ``to_record``."""
    manifest = json.loads(record["manifest"][1].item())

    def numbers(name: str) -> Array:
        return np.array(record[name][1], dtype=float)

    later = "marginalized" in manifest  # version 1 has none of what came with it
    marginalized = tuple(manifest.get("marginalized", ()))
    columns = {name: numbers(name) for name in _STATISTICS + _SINCE_2 * later}
    columns |= {name: np.array(record[name][1].tolist(), dtype=str) for name in _WORDS}
    laplace = third = marginals = None
    if described := manifest["laplace"]:
        approximation = _read_normal("laplace", record)
        layout = _read_layout(described["parameters"], approximation.mean.size)
        laplace = Laplace(described["log_evidence"], approximation, layout)
    if described := manifest["third_order"]:
        at_mode = (
            approximation
            if manifest["source"] == "mode" and not marginalized
            else _read_normal("at_mode", record)
        )
        third = ThirdOrder(
            posterior_mean=numbers("posterior_mean"),
            _normal=at_mode,
            _layouts=tuple(_read_layout(x, at_mode.mean.size) for x in described["namings"]),
            **{name: described[name] for name in _THIRD_ORDER},
        )
    if manifest["knots"]:
        marginals = Marginals(**{field: numbers(name) for field, name in _MARGINALS.items()})
        if marginals.values.shape[1:] != (manifest["knots"],):
            raise ValueError("some knots are missing")
    return Results(
        verdict=Verdict(manifest["verdict"]),
        advice=Advice(manifest["advice"]),
        laplace=laplace,
        third_order=third,
        _layout=_read_layout(manifest["scalars"], columns["verdict"].size),
        _columns=columns,
        _marginals=marginals,
        _marginalized=marginalized,
        **{
            name: manifest[name]
            for name in (
                *_FIGURES,
                *_FIGURES_SINCE_2 * later,
                *("reasons", "jacobian", "scale", "source", "importance_draws", "mode_shares"),
            )
        },
    )


def to_groups(results: Results) -> dict[str, xr.Dataset]:
    """Two groups for people, with the model's dims and coords, and the record that is read back."""
    layout, columns = results._layout, results._columns
    numbers = layout.unravel(np.array([results._column(name) for name in _STATISTICS + _SINCE_2]))
    table = dataset(layout, numbers, ["statistic"], stored=True).assign_coords(
        statistic=coordinate(_STATISTICS + _SINCE_2)
    )
    table.attrs = {
        "verdict": str(results.verdict),
        "advice": str(results.advice),
        "reasons": storable("\n".join(results.reasons)) or "none",
        "tolerance": results.tolerance,
        "cdf_error": results.cdf_error,
        "coverage_error": results.coverage_error,
        "marginalized": storable(", ".join(results.marginalized)) or "none",
    } | {name: getattr(results, name) for name in _FIGURES_SINCE_2}
    verdicts = dataset(layout, layout.unravel(columns["verdict"].astype(object)), stored=True)
    groups = {TABLE: table, VERDICTS: verdicts, RECORD: xr.Dataset(to_record(results))}
    for group in groups.values():
        group.attrs |= {"inference_library": LIBRARY, "format_version": FORMAT_VERSION}
    return groups


def check_replaceable(groups: Mapping[str, xr.Dataset]) -> None:
    """Refuse to write over anything but an earlier report that this release could have written."""
    for name in (name for name in GROUPS if name in groups):
        if groups[name].attrs.get("inference_library") != LIBRARY:
            raise InputError(
                f"idata has a group {name!r} of its own, which the report would overwrite. "
                "Rename that group, or call to_arviz() without idata."
            )
        check_version(groups[name].attrs.get("format_version"))


def check_version(version: object) -> None:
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


def from_groups(groups: Mapping[str, xr.Dataset]) -> Results:
    """The inverse of ``to_groups``."""
    # Any group may be the one that tells of a newer format, in which the others need not exist.
    for name in GROUPS:
        if name in groups and (name == RECORD or "format_version" in groups[name].attrs):
            check_version(groups[name].attrs.get("format_version"))
    if RECORD not in groups:
        raise InputError(
            f"There is no stored report here: the groups are {list(groups)}, without {RECORD!r}. "
            "Store one with report.to_arviz(idata), which returns a new container."
        )
    try:
        return from_record({name: (x.dims, x.values) for name, x in groups[RECORD].items()})
    except (KeyError, TypeError, ValueError) as error:
        fault = f"No variable named {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"The group {RECORD!r} was changed after it was written ({fault}). Use the container "
            "as report.to_arviz() returned it, or call pmn.diagnose(model) again."
        ) from error
