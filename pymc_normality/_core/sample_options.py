"""What the user asked of the draws, checked before any work is spent."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from numbers import Integral, Real
from typing import Any

import numpy as np
import pymc as pm
from packaging.specifiers import SpecifierSet
from packaging.version import Version

from pymc_normality._core.arguments import InitVals, Names
from pymc_normality._core.budget import check_seconds
from pymc_normality._core.output_options import OutputOptions
from pymc_normality._core.text import name_list

METHODS = ("auto", "laplace", "corrected", "nuts")
SAMPLERS = ("nutpie", "pymc")
# The first bound is PyMC 6's own. Under PyMC 5, 0.13.4 runs on the tape though it cannot compile,
# and 0.16.0 to 0.16.2 deadlock when chains run in threads.
WORKING_NUTPIE = SpecifierSet(
    ">=0.16.10" if Version(pm.__version__).major >= 6 else ">=0.13.4,!=0.16.0,!=0.16.1,!=0.16.2",
    prereleases=True,
)


def _has_nutpie() -> bool:
    """Return whether a release of nutpie is installed that works with the installed PyMC."""
    try:
        if not find_spec("nutpie") or version("nutpie") not in WORKING_NUTPIE:
            return False
        return bool(import_module("nutpie"))
    except ImportError:  # as when a package that it needs is missing
        return False


def check_count(name: str, value: object, least: int = 1) -> None:
    """Raise an error unless the argument of this name is a whole number, at least ``least``."""
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


@dataclass(frozen=True)
class SampleOptions:
    """The arguments of ``pmn.sample`` that concern the draws, which are described there.

    Attributes
    ----------
    tune, cores, target_accept, max_treedepth
        None leaves each to the route. ``tune`` may be 0.
    initvals : mapping or None
        By name. If the user gave one for each chain, it is the first chain's.
    requires_lp : bool
        Whether ``sample_stats`` must have ``lp`` even where it is expensive. A report's own methods
        do not require it, so that draws from the normal stay cheap for a large model.
    output : OutputOptions
        The part of ``idata_kwargs`` that applies on every route.
    pymc_arguments : mapping
        The further arguments that ``pm.sample`` is to get, if it runs.
    """

    draws: int = 1000
    chains: int = 1
    method: str = "auto"
    var_names: Names = None
    log_likelihood: bool = False
    nuts_sampler: str | None = None
    tune: int | None = None
    target_accept: float | None = None
    cores: int | None = None
    max_treedepth: int | None = None
    initvals: InitVals = None
    marginalize: Names = None
    max_seconds: float | None = None
    requires_lp: bool = False
    output: OutputOptions = field(default_factory=OutputOptions)
    pymc_arguments: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {self.method!r}.")
        optional = [x for x in ("tune", "cores", "max_treedepth") if getattr(self, x) is not None]
        for name in ("draws", "chains", *optional):
            check_count(name, getattr(self, name), least=0 if name == "tune" else 1)
            object.__setattr__(self, name, int(getattr(self, name)))  # nutpie refuses NumPy's
        if not isinstance(self.log_likelihood, bool | np.bool_):
            raise TypeError(f"log_likelihood must be True or False, not {self.log_likelihood!r}.")
        if self.var_names is not None:
            object.__setattr__(self, "var_names", name_list(self.var_names))
        if not isinstance(self.marginalize, str | None):
            object.__setattr__(self, "marginalize", name_list(self.marginalize, "marginalize"))
        check_seconds(self.max_seconds)
        if self.nuts_sampler not in (None, *SAMPLERS):
            raise ValueError(f"nuts_sampler must be one of {SAMPLERS}, not {self.nuts_sampler!r}.")
        if self.nuts_sampler == "nutpie" and not _has_nutpie():
            raise ImportError(
                f"nuts_sampler='nutpie' needs a working nutpie ({WORKING_NUTPIE}). Run "
                "`pip install -U nutpie`, or leave the argument out to use PyMC's own NUTS."
            )
        accept = self.target_accept
        if accept is not None and not (isinstance(accept, Real) and 0 < float(accept) < 1):
            raise ValueError(f"target_accept must lie between 0 and 1, not {accept!r}.")

    @property
    def sampler(self) -> str:
        """The library whose NUTS is to run: the user's choice, or else nutpie if it works."""
        if self.nuts_sampler:
            return self.nuts_sampler
        return "nutpie" if _has_nutpie() else "pymc"

    def log_density_variables(self, model: Any) -> dict[str, list[Any]]:
        """Return the random variables for the groups ``log_likelihood`` and ``log_prior``."""
        return self.output.log_density_variables(model, by_default=self.log_likelihood)

    def names(self, model: Any, default: list[str]) -> list[str]:
        """Return the names of the variables that the draws are to hold.

        They are those in ``var_names``, or ``default`` if it asks for none. As in ArviZ,
        ``"~name"`` leaves one out. Labels that do not fit the model are refused here too.
        """
        self.output.check_labels(model)
        if self.var_names is None:
            return default
        known = [x.name for x in (*model.free_RVs, *model.deterministics)]
        dropped = [x[1:] for x in self.var_names if x.startswith("~") and x not in known]
        chosen = [x for x in self.var_names if x in known or not x.startswith("~")]
        if unknown := [x for x in chosen + dropped if x not in known]:
            raise ValueError(
                f"var_names has {unknown[0]!r}, which is no free variable or Deterministic of the "
                f"model. Choose from {known}."
            )
        names = [x for x in dict.fromkeys(chosen or default) if x not in dropped]
        if not (self.var_names and names):
            raise ValueError(f"var_names selects nothing. Choose from {known}.")
        return names
