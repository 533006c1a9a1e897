"""The results as a record of named arrays, and back. See docs/stored_format.md for the format.

Large arrays are stored as they are. All else goes in the *manifest*, an array of one JSON string.

Every later release must read what this one writes. So the stored names are spelled out here and
not derived from the fields of a class, and a change of meaning needs a new
``storage.FORMAT_VERSION``.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from pymc_normality._core.containers import StoredLabels, coordinate
from pymc_normality._core.deferred import Deferred
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout, Variable, label_texts
from pymc_normality._core.normal import AnyNormal, Normal
from pymc_normality._importance.marginals.normal import SCORES, Marginals
from pymc_normality._importance.marginals.quantiles import TrueQuantiles
from pymc_normality._laplace.nested.sparse_normal import SparseNormal
from pymc_normality._laplace.third_order import ThirdOrder
from pymc_normality._verdict.results import Laplace, Results
from pymc_normality._verdict.rule import Advice, Verdict
from pymc_normality._verdict.true_figures import TrueFigures

Record = dict[str, tuple[Any, Array]]  # the dims and the values of each stored array

# The columns of the summary, each of which is an array.
_NUMERIC_COLUMNS_V1 = (
    "mode",
    "mean",
    "sd",
    "four_r_star",
    "cdf_error",
    "cdf_error_mcse",
    "coverage_error",
    "coverage_error_mcse",
)
_NUMERIC_COLUMNS_SINCE_V2 = ("lower", "upper", "true_lower", "true_upper", "integration_error")
NUMERIC_COLUMNS = _NUMERIC_COLUMNS_V1 + _NUMERIC_COLUMNS_SINCE_V2
# These came within version 2, so a record may lack them.
TRUE_MOMENT_COLUMNS = ("true_mean", "true_sd")
_OPTIONAL_COLUMNS = (*TRUE_MOMENT_COLUMNS, "tail_ess")
_TEXT_COLUMNS = ("verdict", "method")

# The fields of Results that the manifest holds under the same name. Figures are single floats.
_FIGURES_V1 = ("tolerance", "khat", "ess", "ellipsoid_probability", "ellipsoid_probability_mcse")
FIGURES_SINCE_V2 = ("log_evidence", "log_evidence_mcse", "integration_error")
_OTHER_FIELDS = ("reasons", "jacobian", "scale", "source", "importance_draws", "mode_shares")

_THIRD_ORDER_FIGURES = ("r_star", "m2_b_bar2", "b2", "b2_mcse")
_SPARSE_MATRICES = ("precision", "basis")  # of a SparseNormal
# The stored name of each field of Marginals.
_MARGINALS = {"values": "knots", "approximate": "normal_cdf", "true": "true_cdf"}

_SCALAR_DIM = "normality_scalar"
_PARAMETER_DIM = "normality_parameter"
_OUTER_DIM = "normality_outer"
_QUANTILE_DIM = "normality_quantile_row"


def to_record(results: Results) -> Record:
    """Return copies of all the results, under fixed names that no variable can clash with."""
    manifest: dict[str, Any] = {
        "verdict": str(results.verdict),
        "advice": str(results.advice),
        "reasons": list(results.reasons),
        "jacobian": bool(results.jacobian),
        "scale": results.scale,
        "source": results.source,
        "importance_draws": int(results.importance_draws),
        "mode_shares": [float(share) for share in results.mode_shares],
        "scalars": _encode_layout(results._layout),
        "marginalized": list(results._marginalized),
        "summed_out": list(results._summed_out),
        "knots": 0,
        "laplace": None,
        "third_order": None,
    }
    manifest |= {name: float(getattr(results, name)) for name in _FIGURES_V1 + FIGURES_SINCE_V2}
    record: Record = {}
    for name in (*NUMERIC_COLUMNS, *filter(results._has_column, _OPTIONAL_COLUMNS)):
        record[name] = _SCALAR_DIM, results._column(name).astype(float)
    for name in _TEXT_COLUMNS:
        record[name] = _SCALAR_DIM, results._column(name).astype(object)

    if results._marginals is not None:
        manifest["knots"] = results._marginals.values.shape[1]
        for field, name in _MARGINALS.items():
            record[name] = (_SCALAR_DIM, "normality_knot"), getattr(results._marginals, field)
    if (quantiles := results._true_quantiles) and quantiles.rows.size:
        record["true_quantile_rows"] = _QUANTILE_DIM, quantiles.rows
        record["true_quantiles"] = (_QUANTILE_DIM, "normality_knot"), quantiles.values
    if laplace := results.laplace:
        record |= _encode_normal("laplace", laplace._normal, _PARAMETER_DIM)
        manifest["laplace"] = {
            "log_evidence": float(laplace.log_evidence),
            "parameters": _encode_layout(laplace._layout),
        }
    if skewness := results.third_order:
        dim = _OUTER_DIM if results._marginalized else _PARAMETER_DIM
        record["posterior_mean"] = dim, skewness.posterior_mean
        # Otherwise the normal at the mode is the one that was judged, and is stored already.
        if results.source != "mode" or results._marginalized:
            record |= _encode_normal("at_mode", skewness._normal, dim)
        figures = {name: float(getattr(skewness, name)) for name in _THIRD_ORDER_FIGURES}
        namings = [_encode_layout(layout) for layout in skewness._layouts]
        manifest["third_order"] = {**figures, "namings": namings}
    record["manifest"] = (), np.array(json.dumps(manifest), dtype=object)
    return {name: (dims, array.copy()) for name, (dims, array) in record.items()}


def from_record(record: Record) -> Results:
    """Return the results in a record of any format version. It is the inverse of ``to_record``.

    A record that was changed may raise ``KeyError``, ``TypeError`` or ``ValueError``.
    """
    manifest = json.loads(record["manifest"][1].item())
    marginalized = tuple(manifest.get("marginalized", ()))
    column_names = list(_NUMERIC_COLUMNS_V1)
    figure_names = list(_FIGURES_V1)
    if "marginalized" in manifest:  # which came with version 2
        column_names += _NUMERIC_COLUMNS_SINCE_V2
        figure_names += FIGURES_SINCE_V2
    columns = {name: _read(record, name) for name in column_names}
    columns |= {name: np.array(record[name][1].tolist(), dtype=str) for name in _TEXT_COLUMNS}

    laplace = None
    if encoded := manifest["laplace"]:
        judged_normal = _decode_normal("laplace", record)
        layout = _decode_layout(encoded["parameters"], judged_normal.mean.size)
        laplace = Laplace(encoded["log_evidence"], judged_normal, layout)

    skewness = None
    if encoded := manifest["third_order"]:
        if manifest["source"] == "mode" and not marginalized:
            at_mode = judged_normal
        else:
            at_mode = _decode_normal("at_mode", record)
        skewness = ThirdOrder(
            posterior_mean=_read(record, "posterior_mean"),
            _normal=at_mode,
            _layouts=tuple(_decode_layout(x, at_mode.mean.size) for x in encoded["namings"]),
            **{name: encoded[name] for name in _THIRD_ORDER_FIGURES},
        )

    marginals = None
    if manifest["knots"]:
        marginals = Marginals(**{field: _read(record, name) for field, name in _MARGINALS.items()})
        if marginals.values.shape[1:] != (manifest["knots"],):
            raise ValueError("some knots are missing")

    return Results(
        verdict=Verdict(manifest["verdict"]),
        advice=Advice(manifest["advice"]),
        laplace=laplace,
        third_order=skewness,
        _layout=_decode_layout(manifest["scalars"], columns["verdict"].size),
        _columns=columns,
        _marginals=marginals,
        _true_figures=_decode_true_figures(record, columns["verdict"].size),
        _marginalized=marginalized,
        _summed_out=tuple(manifest.get("summed_out", ())),
        **{name: manifest[name] for name in (*figure_names, *_OTHER_FIELDS)},
    )


def _read(record: Record, name: str, dtype: type = float) -> Array:
    """Return a copy of one array's values."""
    return np.array(record[name][1], dtype=dtype)


def _decode_true_figures(record: Record, scalars: int) -> Deferred[TrueFigures] | None:
    """Return the true moments and quantiles, if the record has them."""
    if not any(name in record for name in _OPTIONAL_COLUMNS):
        return None
    columns = {name: _read(record, name) for name in _OPTIONAL_COLUMNS}
    return Deferred.of(TrueFigures(columns, _decode_quantiles(record, scalars)))


def _decode_quantiles(record: Record, scalars: int) -> TrueQuantiles | None:
    """Return the true quantiles, if the record has any."""
    if "true_quantiles" not in record:
        return None
    rows = _read(record, "true_quantile_rows", int)
    values = _read(record, "true_quantiles")
    if values.shape != (rows.size, SCORES.size) or not np.all((rows >= 0) & (rows < scalars)):
        raise ValueError("its true quantiles do not match its scalars")
    return TrueQuantiles(rows, values)


def _encode_axis(dim: str, labels: Any) -> dict[str, Any]:
    """Return one axis of a variable for the manifest.

    Its labels are stored as text, and also as values if they are numbers, booleans or times.
    """
    array = coordinate(labels)
    axis: dict[str, Any] = {"dim": str(dim), "labels": label_texts(labels)}
    if array.dtype.kind in "biufMm":
        is_time = array.dtype.kind in "Mm"
        values = array.astype("int64") if is_time else array
        axis |= {"dtype": str(array.dtype), "values": values.tolist()}
    return axis


def _decode_axis(axis: Mapping[str, Any]) -> StoredLabels:
    texts = tuple(axis["labels"])
    array = np.array(axis["values"], axis["dtype"]) if "values" in axis else coordinate(texts)
    return StoredLabels(texts, array)


def _encode_layout(layout: Layout) -> list[dict[str, Any]]:
    """Return the name and the axes of each variable, for the manifest."""
    return [
        {"name": variable.name, "axes": list(map(_encode_axis, variable.dims, variable.coords))}
        for variable in layout.variables
    ]


def _decode_layout(encoded: list[dict[str, Any]], size: int) -> Layout:
    """Return the layout that the manifest describes, which must have this many scalars."""
    variables = []
    for variable in encoded:
        coords = tuple(map(_decode_axis, variable["axes"]))
        dims = tuple(axis["dim"] for axis in variable["axes"])
        variables.append(Variable(variable["name"], tuple(map(len, coords)), dims, coords))
    layout = Layout(tuple(variables))
    if layout.size != size:
        raise ValueError(f"it has {size:,} values for {layout.size:,} labels")
    return layout


def _encode_normal(prefix: str, normal: AnyNormal, dim: str) -> Record:
    """Return the arrays of a normal, with names that begin with ``prefix``.

    ``dim`` is that of its mean. A sparse matrix is stored as its rows, columns and values.
    """
    arrays: Record = {"mean": (dim, normal.mean)}
    if isinstance(normal, SparseNormal):
        arrays["outer"] = _OUTER_DIM, normal.outer
        arrays["outer_factor"] = (_OUTER_DIM, f"{_OUTER_DIM}_axis"), normal.outer_factor
        arrays["slope"] = ("normality_effect", _OUTER_DIM), normal.slope
        for name in _SPARSE_MATRICES:
            entries = getattr(normal, name).tocoo()
            for part in ("row", "col", "data"):
                arrays[f"{name}_{part}"] = f"normality_{name}_entry", getattr(entries, part)
    else:
        axis_dim = "normality_axis" if dim == _PARAMETER_DIM else f"{dim}_axis"
        arrays["factor"] = (dim, axis_dim), normal.dense().factor
    return {f"{prefix}_{name}": value for name, value in arrays.items()}


def _decode_sparse_matrix(prefix: str, record: Record, size: int) -> sparse.csr_array:
    """Return the matrix of shape (size, size) whose arrays' names begin with ``prefix``."""
    values = _read(record, f"{prefix}_data")
    rows = _read(record, f"{prefix}_row", int)
    columns = _read(record, f"{prefix}_col", int)
    return sparse.csr_array((values, (rows, columns)), (size, size))


def _decode_normal(prefix: str, record: Record) -> AnyNormal:
    """Return the dense or sparse normal whose arrays' names begin with ``prefix``."""
    mean = _read(record, f"{prefix}_mean")
    if f"{prefix}_outer" not in record:
        return Normal(mean, _read(record, f"{prefix}_factor").reshape(mean.size, mean.size))
    outer = _read(record, f"{prefix}_outer", int)
    effects = mean.size - outer.size
    precision = _decode_sparse_matrix(f"{prefix}_precision", record, effects)
    basis = _decode_sparse_matrix(f"{prefix}_basis", record, effects)
    outer_factor = _read(record, f"{prefix}_outer_factor").reshape(outer.size, -1)
    slope = _read(record, f"{prefix}_slope").reshape(effects, outer.size)
    return SparseNormal(mean, outer, outer_factor, slope, precision, basis)
