"""Refuse draws that cannot fit in memory, before the system would end the process for them."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import inf, prod
from pathlib import Path
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant

from pymc_normality._core.errors import InputError
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._model.graphs.labels import dims_of

BYTES_PER_NUMBER = 8
# The least further numbers for each draw: a sampler's statistics, or weights and ranks.
BOOKKEEPING_NUMBERS = 8
GIB = 2**30
# The limit of a Linux container, under either version of control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """Return the bytes of memory of the machine or its container; infinity if they are unknown."""
    limits = [inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def _fits(nbytes: int) -> bool:
    """Return whether so many bytes are within the limit, or if that is unknown can be allocated."""
    limit = memory_limit()
    if limit < inf:
        return nbytes <= limit
    try:  # Windows grants no memory that it lacks
        np.empty(nbytes, np.uint8)
    except (MemoryError, ValueError):
        return False
    return True


def _least_size(model: Any, variable: Any) -> int:
    """Return a lower bound on a variable's size, in which an unknown length counts as one."""
    data = model.rvs_to_values[variable] if variable in model.observed_RVs else None
    if isinstance(data, SharedVariable):
        return int(np.size(data.get_value(borrow=True)))
    lengths = list(getattr(variable.type, "shape", ()))
    for axis, dim in enumerate(dims_of(model, variable)):
        length = model.dim_lengths.get(dim)
        if lengths[axis] is None and isinstance(length, SharedVariable | Constant):
            lengths[axis] = int(length.data if isinstance(length, Constant) else length.get_value())
    return prod(1 if n is None else n for n in lengths)


def check_memory(
    model: Any, names: Sequence[str], options: SampleOptions, sizes: Mapping[str, int] | None = None
) -> None:
    """Raise ``InputError`` if the draws that ``options`` ask for certainly cannot fit in memory.

    ``names`` are the variables to be stored. ``sizes`` gives the number of scalars in any
    variables for which it is known exactly.
    """

    def size(variable: Any) -> int:
        return (sizes or {}).get(variable.name) or _least_size(model, variable)

    parts = {f"'{name}'": size(model.named_vars[name]) for name in names}
    parts["the sampler's own points"] = sum(map(size, model.free_RVs))
    for rv in options.log_density_variables(model)["log_likelihood"]:
        is_univariate = getattr(rv.owner.op, "ndim_supp", None) == 0
        parts[f"the log likelihood of '{rv.name}'"] = size(rv) if is_univariate else 1
    numbers_per_draw = sum(parts.values()) + BOOKKEEPING_NUMBERS
    needed = options.chains * options.draws * numbers_per_draw * BYTES_PER_NUMBER
    if _fits(needed):
        return

    largest = max(parts, key=lambda part: parts[part])
    limit = memory_limit()
    supply = f"this machine has {limit / GIB:,.1f} GiB" if limit < inf else "there is not so much"
    remedy = "Ask for fewer draws"
    if parts[largest] > BOOKKEEPING_NUMBERS:
        remedy += f", or for less in each: {largest} takes {parts[largest]:,} numbers"
    raise InputError(
        f"draws={options.draws:,} with chains={options.chains} would take at least "
        f"{needed / GIB:,.1f} GiB of memory, and {supply}. {remedy}."
    )
