"""The limits of the sum over discrete variables, and the errors for a model beyond them."""

from collections.abc import Sequence
from typing import Any

from pymc_normality._core.errors import NormalityError
from pymc_normality._core.text import listed

MAX_JOINT_STATES = 2**14  # of scalars that are summed together: 14 flags, or two counts to 127
MAX_ENTRIES = 2**25  # of a table at one point, which then takes 256 MiB
# A term is evaluated at over MANY_ASSIGNMENTS only if its table has at most MAX_WORK_ENTRIES. Such
# a diagnosis takes minutes, and a larger one far longer than Gibbs steps.
MANY_ASSIGNMENTS = 256
MAX_WORK_ENTRIES = 2**20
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
    """Return the error for variables whose sum exceeds one of the limits."""
    return cannot_sum(
        variables,
        f"there are too many states to sum together (the limit is {MAX_JOINT_STATES:,}, and less "
        "with many rows, or in a loop or a slice)",
    )
