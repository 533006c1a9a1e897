"""How well chains have mixed, by ArviZ's measures."""

from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import pymc as pm


@dataclass(frozen=True)
class Mixing:
    """The least effective sizes and the largest R-hat of any scalar, and the divergences."""

    bulk_ess: float
    tail_ess: float
    r_hat: float
    divergences: int

    @classmethod
    def of(cls, idata: Any, names: list[str]) -> "Mixing":
        """Measure the named variables of a sampler's result."""

        def scalars(measure: Any) -> np.ndarray:
            return np.concatenate([np.ravel(measure[name]) for name in names])

        return cls(
            float(scalars(az.ess(idata, var_names=names)).min()),
            float(scalars(az.ess(idata, var_names=names, method="tail", prob=(0.05, 0.95))).min()),
            float(scalars(az.rhat(idata, var_names=names)).max()),
            int(np.sum(np.asarray(idata["sample_stats"].get("diverging", 0)))),
        )

    @property
    def has_converged(self) -> bool:
        """Whether 4 chains of 1,000 draws with these figures would commonly be accepted."""
        return self.bulk_ess >= 300 and self.r_hat <= 1.02 and self.divergences <= 20


def continuous_names(model: pm.Model) -> list[str]:
    """Return the names of a model's continuous free variables."""
    return [rv.name for rv in model.free_RVs if rv.dtype.startswith("float")]
