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

NUMBER = 8  # bytes
BOOKKEEPING = 8  # numbers for each draw, at the least: a sampler's statistics, or weights and ranks
# A container's limit, under either version of Linux's control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The bytes of the machine's memory, or of its container's; infinite if neither is known."""
    limits = [inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def _fits(size: int) -> bool:
    if (limit := memory_limit()) < inf:
        return size <= limit
    try:  # Windows grants no memory that it lacks
        np.empty(size, np.uint8)
    except (MemoryError, ValueError):
        return False
    return True


def _least_size(model: Any, variable: Any) -> int:
    """The scalars of a variable, where an axis whose length only a run can tell counts as one."""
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
    """Raise if the draws of these variables are too many. ``sizes`` are those known exactly."""

    def size(variable: Any) -> int:
        return (sizes or {}).get(variable.name) or _least_size(model, variable)

    parts = {f"'{name}'": size(model.named_vars[name]) for name in names}
    parts["the sampler's own points"] = sum(map(size, model.free_RVs))
    for rv in model.observed_RVs if options.log_likelihood else ():
        is_scalar = getattr(rv.owner.op, "ndim_supp", None) == 0
        parts[f"the log likelihood of '{rv.name}'"] = size(rv) if is_scalar else 1
    count, numbers = options.chains * options.draws, sum(parts.values()) + BOOKKEEPING
    if _fits(needed := count * numbers * NUMBER):
        return
    largest, limit = max(parts, key=lambda part: parts[part]), memory_limit()
    there = f"this machine has {limit / 2**30:,.1f} GiB" if limit < inf else "there is not so much"
    remedy = "Ask for fewer draws"
    if parts[largest] > BOOKKEEPING:
        remedy += f", or for less in each: {largest} takes {parts[largest]:,} numbers"
    raise InputError(
        f"draws={options.draws:,} with chains={options.chains} would take at least "
        f"{needed / 2**30:,.1f} GiB of memory, and {there}. {remedy}."
    )
