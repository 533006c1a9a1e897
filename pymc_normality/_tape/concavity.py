"""Prove from a tape that a log density is concave, and so has one mode and no hidden mass.

Each step's primitive turns the ``Facts`` of its arguments into those of its result. A step with no
such rule proves nothing.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.primitives import facts, special
from pymc_normality._tape.primitives.facts import Facts
from pymc_normality._tape.primitives.table import primitive_of
from pymc_normality._tape.tape import Slot, Step, Tape, slots_in


def facts_of_step(step: Step, args: Sequence[Facts]) -> Facts:
    """Return what a step's primitive proves of its result, from the facts of its arguments."""
    unknown = Facts(any(x.varies for x in args))
    if not all(x.size for x in slots_in((step.result, *step.args))):
        return unknown
    primitive = primitive_of(step.function)
    if primitive.concavity_of_step and (proved := primitive.concavity_of_step(step, args)):
        return proved
    if step.result.dtype == bool:
        return facts.of_test(args)
    if primitive.concavity and step.result.dtype == float:
        return primitive.concavity(*args)
    return unknown


def _logit_of_complement(tape: Tape, step: Step) -> Slot | None:
    """Return x if the step is ``1 - sigmoid(x)``, which PyMC 5 writes for ``sigmoid(-x)``."""
    if step.function is not np.subtract:
        return None
    one, p = step.args
    function, args = tape.origin(p)
    fits = function is special.sigmoid and not isinstance(one, Slot) and (one == 1).all()
    return args[0] if fits else None


def curvatures(
    tape: Tape, outputs: Sequence[Any], coordinates: Array, data: Mapping[Slot, Facts] | None = None
) -> list[int]:
    """Return how each output may curve in some coordinates, whatever the others may be.

    ``data`` has the facts of any slots that hold data.
    """
    chosen = np.zeros(tape.points.size, bool)
    chosen[coordinates] = True
    known = {tape.points: Facts(True, facts.AFFINE, facts.REAL)}
    for step in tape.leading_to(outputs):
        if data and step.result in data:
            proved = data[step.result]
        elif step.function is np.ndarray.__getitem__ and step.args[0] is tape.points:
            proved = Facts(bool(chosen[None][step.args[1]].any()), facts.AFFINE, facts.REAL)
        elif logit := _logit_of_complement(tape, step):
            proved = special.facts_of_sigmoid(facts.of_negative(known[logit]))
        else:
            args = [
                known[x] if isinstance(x, Slot) else facts.of_fixed(x).completed()
                for x in step.args
            ]
            proved = facts_of_step(step, args)
        known[step.result] = proved.completed()
    return [known[x].curvature if isinstance(x, Slot) else facts.UNKNOWN for x in outputs]


def is_concave(tape: Tape, output: Any, coordinates: Array) -> bool:
    """Whether an output is proved concave in some coordinates, whatever the others may be."""
    return not curvatures(tape, [output], coordinates)[0] & facts.CONVEX
