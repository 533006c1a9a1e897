"""Find the elements that no output depends on."""

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.passes.base import LONG, Program, is_pointwise, move, moved_operands
from pymc_normality._tape.passes.distinct import SHARE
from pymc_normality._tape.tape import Slot, Step


def _drops_most(step: Step) -> bool:
    return step.function is np.take and LONG <= step.result.size <= SHARE * step.args[0].size


def _passed_back(step: Step, needed: Array | None) -> dict[int, Array]:
    """What the step needs of each argument, where that may be less than all."""
    if (operands := moved_operands(step)) and (needed is not None or _drops_most(step)):
        args = [step.args[i] for i in operands]
        ends = np.cumsum([x.size for x in args])
        marks = [
            np.arange(end - x.size, end).reshape(x.shape) for x, end in zip(args, ends, strict=True)
        ]
        found, used = move(step, dict(zip(operands, marks, strict=True))), np.zeros(ends[-1], bool)
        used[found if needed is None else found[needed]] = True
        return {i: used[mark] for i, mark in zip(operands, marks, strict=True)}
    if needed is None or not is_pointwise(step):
        return {}
    return {
        i: np.max(needed, tuple(np.flatnonzero(np.not_equal(x.shape, needed.shape))), keepdims=True)
        for i, x in enumerate(step.args)
        if isinstance(x, Slot)
    }


def sparse_needs(program: Program) -> dict[Slot, Array]:
    """For each long array of which most elements are unused, which are used."""
    whole = {x for x in program.outputs if isinstance(x, Slot)}
    needs: dict[Slot, Array] = {}
    for step in reversed(program.steps):
        partly = _passed_back(step, None if step.result in whole else needs[step.result])
        for i, x in enumerate(step.args):
            if not isinstance(x, Slot):
                continue
            if i in partly and x.size >= LONG and not partly[i].all():
                needs[x] = needs[x] | partly[i] if x in needs else partly[i]
            else:
                whole.add(x)
    return {x: used for x, used in needs.items() if x not in whole and 0 < used.mean() <= SHARE}
