"""The limits of the sum over discrete variables, and the errors for a model beyond them."""

from collections.abc import Sequence
from typing import Any

from pymc_normality._core.errors import NormalityError
from pymc_normality._core.text import listed

MAX_JOINT_STATES = 2**14  # of scalars that are summed together: 14 flags, or two counts to 127
MAX_ENTRIES = 2**25  # of a table at one point, which then takes 256 MiB
# A count with no bound is summed over more than so many values only while all the tables have at
# most so many entries. A posterior that needs more has a very long tail, and would take hours.
MIN_WIDENED_STATES = 256
MAX_WIDENED_ENTRIES = 2**22
MAX_COPIES = 512  # of a term that must be written out once for each assignment


class CannotSumError(NormalityError):
    """The discrete variables cannot be summed out, so only ``pm.sample`` can run the model."""


def cannot_sum(variables: Sequence[Any], reason: str) -> CannotSumError:
    """Return the error for these variables. ``reason`` is a clause, which may refer to "them"."""
    names = listed([f"'{x.name}'" for x in variables])
    return CannotSumError(
        f"The discrete {names} cannot be summed out, as {reason}. Use pmn.sample or pm.sample, "
        "which then take Gibbs or Metropolis steps."
    )


def too_many_states(variables: Sequence[Any]) -> CannotSumError:
    """Return the error for variables whose sum exceeds ``MAX_JOINT_STATES`` or ``MAX_ENTRIES``."""
    return cannot_sum(
        variables,
        f"that takes more than {MAX_JOINT_STATES:,} joint states of scalars that depend on each "
        f"other, or {MAX_ENTRIES:,} terms in all",
    )
