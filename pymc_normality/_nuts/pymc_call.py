"""Call ``pm.sample`` with the user's arguments, and stop it when the time is up."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

import pymc as pm
import xarray as xr
from packaging.version import Version

from pymc_normality._core import budget
from pymc_normality._core.compat import pymc_nuts_options
from pymc_normality._core.containers import groups_of, is_container
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.sample_options import SampleOptions

# PyMC 5 has a dict of its own, nuts_sampler_kwargs, for the options of another library's NUTS.
HAS_ONE_NUTS_DICT = Version(pm.__version__).major >= 6


def deadline_for(options: SampleOptions) -> float:
    """Return the ``time.monotonic`` at which to stop: the whole call's, or else one from now."""
    current = budget.current()
    if current.timed_out:
        return -inf
    if current.deadline < inf or options.max_seconds is None:
        return current.deadline
    return time.monotonic() + options.max_seconds


def nuts_arguments(options: SampleOptions, is_nuts: list[bool], is_timed: bool) -> dict[str, Any]:
    """Return the arguments of ``pm.sample`` for NUTS, given which step methods are NUTS.

    Under a time limit the sampler is PyMC's own, since no other takes a callback.
    """
    given = options.pymc_arguments
    nuts = dict(given.get("nuts", {}))
    external = dict(given.get("nuts_sampler_kwargs", {}))
    sampler = given.get("nuts_sampler")
    if sampler is None and all(is_nuts):
        sampler = "pymc" if is_timed else options.nuts_sampler
    if sampler is None and pymc_nuts_options() & {*nuts}:  # PyMC 6 would give them to nutpie
        sampler = "pymc"

    if options.target_accept is not None:
        nuts["target_accept"] = options.target_accept
    if options.max_treedepth is not None:
        if sampler == "nutpie" and not HAS_ONE_NUTS_DICT:
            external["maxdepth"] = options.max_treedepth
        else:
            nuts["max_treedepth"] = options.max_treedepth
    if HAS_ONE_NUTS_DICT:
        nuts |= external
        external = {}
    if not any(is_nuts):
        nuts = {}
    arguments = {"nuts_sampler": sampler, "nuts": nuts, "nuts_sampler_kwargs": external}
    return {name: value for name, value in arguments.items() if value}


@dataclass(eq=False)
class Stopper:
    """A callback for ``pm.sample`` that calls the user's, and ends the run at a deadline.

    A callback ends a run by raising ``KeyboardInterrupt``, and PyMC then returns the draws so far.
    This notes why, so that it is not taken for Ctrl-C.

    Attributes
    ----------
    deadline : float
        A value of ``time.monotonic``, or infinity.
    callback : callable or None
        The user's.
    timed_out, called_off : bool
        Whether the deadline, or the user's callback, has ended a chain.
    """

    deadline: float
    callback: Any = None
    timed_out: bool = False
    called_off: bool = False

    def __call__(self, trace: Any, draw: Any) -> None:
        if self.callback is not None:
            try:
                self.callback(trace=trace, draw=draw)
            except KeyboardInterrupt:
                self.called_off = True
                raise
        if time.monotonic() > self.deadline:
            self.timed_out = True
            raise KeyboardInterrupt

    def no_draws_error(self) -> BaseException:
        """Return what to raise for a run that ended before it had any draws."""
        if self.timed_out:
            return NormalityError(
                "max_seconds ran out before pm.sample had finished its warm-up, so there are no "
                "draws. Raise max_seconds, or lower tune."
            )
        if self.called_off:
            return NormalityError("callback stopped pm.sample in its warm-up, so it has no draws.")
        return KeyboardInterrupt()


def run_pymc(
    model: Any, options: SampleOptions, deadline: float, arguments: Mapping[str, Any]
) -> tuple[Any, list[str]]:
    """Return the result of ``pm.sample``, with a warning if the deadline cut it short.

    PyMC catches Ctrl-C, and then returns the draws so far or complains of too few. Either is raised
    as the interrupt, unless a bare trace was asked for, which is PyMC's to fill.
    """
    stopper = Stopper(deadline, arguments.get("callback"))
    if time.monotonic() > deadline:
        stopper.timed_out = True
        raise stopper.no_draws_error()
    if deadline < inf or stopper.callback is not None:
        arguments = {**arguments, "callback": stopper}
    try:
        result = pm.sample(options.draws, chains=options.chains, model=model, **arguments)
    except ValueError as error:
        if str(error).startswith("Not enough samples"):
            raise stopper.no_draws_error() from None
        raise

    if not is_container(result):
        return result, ["max_seconds stopped the chains early."] if stopper.timed_out else []
    sizes = groups_of(result).get("posterior", xr.Dataset()).sizes
    chains = sizes.get("chain", 0)
    draws = sizes.get("draw", 0)
    if (chains, draws) == (options.chains, options.draws):
        return result, []
    if not (draws and (stopper.timed_out or stopper.called_off)):
        raise stopper.no_draws_error()
    if not stopper.timed_out:
        return result, []
    return result, [
        f"max_seconds ran out with {draws:,} of {options.draws:,} draws in each of {chains} of "
        f"{options.chains} chains. Raise it for the rest."
    ]
