"""What ``pmn.sample`` does with each argument of ``pm.sample``.

The tables here list the arguments, and ``call`` reads a call by them. An argument that the
installed PyMC has and a table lacks is taken to need ``pm.sample``.
"""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from enum import Enum, auto
from typing import Any

from pymc.step_methods import STEP_METHODS


class Treatment(Enum):
    """What becomes of an argument. Whenever ``pm.sample`` does run, it gets those of every kind."""

    HONOURED = auto()  # our own routes do as it says
    IGNORED = auto()  # it cannot change the posterior, and our own routes have no use for it
    HANDED_OVER = auto()  # any value but the default sends the whole call to pm.sample


HONOURED = Treatment.HONOURED
IGNORED = Treatment.IGNORED
HANDED_OVER = Treatment.HANDED_OVER

ARGUMENTS = {
    "model": HONOURED,
    "draws": HONOURED,
    "chains": HONOURED,
    "cores": HONOURED,
    "tune": HONOURED,
    "random_seed": HONOURED,
    "var_names": HONOURED,
    "initvals": HONOURED,
    "start": HONOURED,  # PyMC 5's old name for initvals
    "progressbar": HONOURED,
    "quiet": HONOURED,
    "nuts_sampler": HONOURED,  # but the samplers of JAX are handed over
    "nuts": HONOURED,  # key by key, as NUTS_OPTIONS says
    "nuts_sampler_kwargs": HONOURED,  # likewise
    "idata_kwargs": HONOURED,  # key by key, as IDATA_KWARGS says
    # How PyMC starts its chains.
    "init": IGNORED,
    "n_init": IGNORED,
    "jitter_max_retries": IGNORED,
    # How it compiles and runs them.
    "backend": IGNORED,
    "compile_kwargs": IGNORED,
    "mp_ctx": IGNORED,
    "blas_cores": IGNORED,
    # What it shows.
    "progressbar_theme": IGNORED,
    "compute_convergence_checks": IGNORED,
    # What only PyMC's own machinery can give.
    "step": HANDED_OVER,
    "trace": HANDED_OVER,
    "callback": HANDED_OVER,
    "return_inferencedata": HANDED_OVER,
    "discard_tuned_samples": HANDED_OVER,
    "keep_warning_stat": HANDED_OVER,
}

# These may be in nuts={...} or nuts_sampler_kwargs={...}, or be arguments of their own. The other
# options of pm.NUTS only steer its adaptation, and are ignored. Any further key is for some other
# library's NUTS, and is handed over.
NUTS_OPTIONS = {
    "target_accept": HONOURED,
    "max_treedepth": HONOURED,
    "maxdepth": HONOURED,  # nutpie's name for max_treedepth
}

IDATA_KWARGS = {
    "log_likelihood": HONOURED,
    "log_prior": HONOURED,
    "coords": HONOURED,
    "dims": HONOURED,
    "include_transformed": HONOURED,
    "save_warmup": IGNORED,  # there is no warm-up to save unless discard_tuned_samples is False
}

JAX_SAMPLERS = ("numpyro", "blackjax")
# The similarity, from 0 to 1, above which a name is taken for a slip: about one letter in seven.
SLIP_SIMILARITY = 0.85


def is_default(value: Any, default: Any) -> bool:
    """Return whether an argument has its default value, without comparing any arrays."""
    return value is default or (isinstance(value, int | float | str) and value == default)


def step_names() -> list[str]:
    """Return the arguments that hold a step method's options, such as ``metropolis={...}``."""
    return [method.name for method in STEP_METHODS]


def as_dict(name: str, value: object) -> dict[Any, Any]:
    """Return a copy of an argument that must be a dict or None."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dict, not {value!r}.")
    return dict(value)


def unknown_name_error(owner: str, name: str, known: Iterable[str]) -> TypeError:
    """Return the error for an argument that ``owner`` does not take, with the nearest it does."""
    nearest = get_close_matches(str(name), list(known), n=1)
    remedy = f"Did you mean {nearest[0]!r}?" if nearest else "See help(pmn.sample)."
    return TypeError(f"{owner} takes no argument {name!r}. {remedy}")
