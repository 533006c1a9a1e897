"""The figures as the installed ArviZ's own result, and the words for those that are in doubt."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_normality._core.containers import dataset
from pymc_normality._core.conventions import USES_DATATREE
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout
from pymc_normality._core.ranking import ranked
from pymc_normality._core.text import listed
from pymc_normality._loo.estimates import Estimates, good_khat
from pymc_normality._loo.units import Units

NAMED = 10  # units in a warning


def _labelled(units: Units, values: Array, name: str) -> xr.DataArray:
    axes = units.axes
    [array] = dataset(Layout((axes,)), {axes.name: values.reshape(axes.shape)}).data_vars.values()
    return array.rename(name)


def _standard_error(elpd: Array) -> float:
    """Of the sum, by the installed ArviZ's formula. Its releases differ in the divisor."""
    if not USES_DATATREE:
        return float(np.sqrt(elpd.size * elpd.var()))
    from arviz_stats.base import array_stats

    return float(array_stats.loo_summary(elpd, np.zeros_like(elpd))[1])


def elpd_data(units: Units, found: Estimates, fitted: Array, draws: int, warning: bool) -> Any:
    """What ``az.loo(pointwise=True)`` returns. ``fitted`` is the density with no unit left out."""
    elpd, se = float(found.elpd.sum()), _standard_error(found.elpd)
    p = float(fitted.sum() - elpd)
    shared = {"n_samples": draws, "n_data_points": units.count, "warning": warning}
    rest = {"scale": "log", "good_k": float(good_khat(draws))}
    if not USES_DATATREE:
        from arviz import ELPDData  # ArviZ loads matplotlib, so only when it is needed

        fields: dict[str, Any] = {"elpd_loo": elpd, "se": se, "p_loo": p, **shared}
        fields["loo_i"] = _labelled(units, found.elpd, "loo_i")
        fields |= {"pareto_k": _labelled(units, found.khat, "pareto_shape"), **rest}
        return ELPDData(data=list(fields.values()), index=list(fields))
    from arviz_stats import utils

    elpd_i, pareto_k = (_labelled(units, x, units.axes.name) for x in (found.elpd, found.khat))
    fields = {"elpd": elpd, "se": se, "p": p, "elpd_i": elpd_i, "pareto_k": pareto_k}
    if hasattr(utils, "ELPDDataLOO"):
        return utils.ELPDDataLOO(**fields, **shared, **rest)
    return utils.ELPDData(kind="loo", **fields, **shared, **rest)


def unsettled_reason(units: Units, found: Estimates, unsettled: Array, split: list[int]) -> str:
    """Names the units whose figures cannot be trusted, the worst first.

    Without those that are ``split``, the posterior has a mode that its draws lack.
    """
    chosen, labels = np.flatnonzero(unsettled), units.axes.labels
    names = listed([labels[i] for i in chosen[ranked(found.risk[chosen])]], NAMED)
    change = "changes the posterior too much for reweighting"
    if unsettled[split].any():
        change = f"gives the posterior another mode, or otherwise {change}"
    return (
        f"The predictive density of {chosen.size:,} of the {units.count:,} {units.noun}s may be "
        f"off by more than 0.1, and is likely too high: {names}. Leaving one out {change}, and "
        "a refit failed or was beyond the limit on work. Check that the posterior is proper "
        "without them, or use K-fold cross-validation."
    )
