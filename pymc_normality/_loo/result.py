"""The estimates as the installed ArviZ's ``ELPDData``, and the warning about unsettled units."""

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

MAX_NAMED_UNITS = 10  # in a warning


def _labelled(units: Units, values: Array, name: str) -> xr.DataArray:
    """Values of shape ``(units,)`` as an array with the dims and coords of the units."""
    axes = units.axes
    [array] = dataset(Layout((axes,)), {axes.name: values.reshape(axes.shape)}).data_vars.values()
    return array.rename(name)


def _standard_error(elpd: Array) -> float:
    """The standard error of the sum of ``elpd``, of shape ``(units,)``.

    It follows the installed ArviZ, whose releases differ in the divisor of the variance.
    """
    if not USES_DATATREE:
        return float(np.sqrt(elpd.size * elpd.var()))
    from arviz_stats.base import array_stats

    return float(array_stats.loo_summary(elpd, np.zeros_like(elpd))[1])


def elpd_data(units: Units, estimates: Estimates, lppd: Array, draws: int, warning: bool) -> Any:
    """The result in the form that ``az.loo(pointwise=True)`` returns.

    ``lppd``, of shape ``(units,)``, is each unit's log predictive density with nothing left out. It
    gives the effective number of parameters.
    """
    elpd = float(estimates.elpd.sum())
    se = _standard_error(estimates.elpd)
    p_loo = float(lppd.sum() - elpd)
    # Both generations of ArviZ have these fields, and the older one depends on their order.
    leading = {"n_samples": draws, "n_data_points": units.count, "warning": warning}
    trailing = {"scale": "log", "good_k": float(good_khat(draws))}
    if not USES_DATATREE:
        from arviz import ELPDData  # ArviZ loads matplotlib, so only when it is needed

        fields: dict[str, Any] = {
            "elpd_loo": elpd,
            "se": se,
            "p_loo": p_loo,
            **leading,
            "loo_i": _labelled(units, estimates.elpd, "loo_i"),
            "pareto_k": _labelled(units, estimates.khat, "pareto_shape"),
            **trailing,
        }
        return ELPDData(data=list(fields.values()), index=list(fields))
    from arviz_stats import utils

    fields = {
        "elpd": elpd,
        "se": se,
        "p": p_loo,
        "elpd_i": _labelled(units, estimates.elpd, units.axes.name),
        "pareto_k": _labelled(units, estimates.khat, units.axes.name),
        **leading,
        **trailing,
    }
    if hasattr(utils, "ELPDDataLOO"):
        return utils.ELPDDataLOO(**fields)
    return utils.ELPDData(kind="loo", **fields)


def unsettled_warnings(
    units: Units, estimates: Estimates, unsettled: Array, hiding_modes: list[int]
) -> list[str]:
    """A warning that names the unsettled units, the worst first; none if all are settled.

    ``unsettled`` is a mask of shape ``(units,)``. ``hiding_modes`` lists the units without which
    the posterior has a mode that its draws lack.
    """
    chosen = np.flatnonzero(unsettled)
    if not chosen.size:
        return []
    labels = units.axes.labels
    worst_first = chosen[ranked(estimates.inflated_error[chosen])]
    names = listed([labels[i] for i in worst_first], MAX_NAMED_UNITS)
    change = "changes the posterior too much for reweighting"
    if unsettled[hiding_modes].any():
        change = f"gives the posterior another mode, or otherwise {change}"
    return [
        f"The predictive density of {chosen.size:,} of the {units.count:,} {units.noun}s may be "
        f"off by more than 0.1, and is likely too high: {names}. Leaving one out {change}, and "
        "a refit failed or was beyond the limit on work. Check that the posterior is proper "
        "without them, or use K-fold cross-validation."
    ]
