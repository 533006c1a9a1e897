"""Find the elements that no output depends on, by going through a program backwards."""

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.passes.base import LONG, Program, is_pointwise, move, moved_operands
from pymc_normality._tape.passes.distinct import MAX_SHARE
from pymc_normality._tape.tape import Slot, Step, slots_in


def _drops_most(step: Step) -> bool:
    """Whether a step picks a long array out of one that is much longer."""
    return step.function is np.take and LONG <= step.result.size <= MAX_SHARE * step.args[0].size


def _live_before_move(step: Step, operands: list[int], live: Array | None) -> dict[int, Array]:
    """Return which elements of each operand a step moves to the live places of its result."""
    args = [step.args[i] for i in operands]
    ends = np.cumsum([x.size for x in args])
    labels = {
        i: np.arange(end - x.size, end).reshape(x.shape)
        for i, x, end in zip(operands, args, ends, strict=True)
    }
    moved = move(step, labels)
    used = np.zeros(ends[-1], bool)
    used[moved if live is None else moved[live]] = True
    return {i: used[label] for i, label in labels.items()}


def _live_arguments(step: Step, live: Array | None) -> dict[int, Array]:
    """Return a mask of what the step needs of each argument, where that may be less than all.

    ``live`` is the mask of its result, or None if all of that is needed.
    """
    operands = moved_operands(step)
    if operands and (live is not None or _drops_most(step)):
        return _live_before_move(step, operands, live)
    if live is None or not is_pointwise(step):
        return {}
    masks = {}
    for i, x in enumerate(step.args):
        if isinstance(x, Slot):
            broadcast_axes = tuple(np.flatnonzero(np.not_equal(x.shape, live.shape)).tolist())
            masks[i] = np.max(live, broadcast_axes, keepdims=True)
    return masks


def live_elements(program: Program) -> dict[Slot, Array]:
    """Return a mask of the used elements of each long slot of which most are unused."""
    wholly_live = set(slots_in(program.outputs))
    live: dict[Slot, Array] = {}
    for step in reversed(program.steps):
        masks = _live_arguments(step, None if step.result in wholly_live else live[step.result])
        for i, x in enumerate(step.args):
            if not isinstance(x, Slot):
                continue
            if i in masks and x.size >= LONG and not masks[i].all():
                live[x] = live[x] | masks[i] if x in live else masks[i]
            else:
                wholly_live.add(x)
    return {
        x: mask for x, mask in live.items() if x not in wholly_live and 0 < mask.mean() <= MAX_SHARE
    }
