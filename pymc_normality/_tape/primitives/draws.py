"""Random variables that PyTensor would draw with ``scipy.stats``, which takes a second to import.

Such draws only serve as starting points. They do not depend on the point, so they need no
primitive.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.primitives.table import op_rule
from pymc_normality._tape.tape import Tape

_SAMPLERS: dict[str, Callable[..., Array]] = {
    "halfnormal": lambda rng, size, loc, scale: loc + scale * np.abs(rng.standard_normal(size)),
    "halfcauchy": lambda rng, size, loc, scale: loc + scale * np.abs(rng.standard_cauchy(size)),
    "cauchy": lambda rng, size, loc, scale: loc + scale * rng.standard_cauchy(size),
    "invgamma": lambda rng, size, shape, scale: scale / rng.standard_gamma(shape, size),
    "t": lambda rng, size, nu, loc, scale: loc + scale * rng.standard_t(nu, size),
}


@op_rule("ScipyRandomVariable")
def _record_draw(tape: Tape, node: Any, rng: Any, size: Any, *parameters: Any) -> list[Any]:
    if node.op.name not in _SAMPLERS:
        raise NotImplementedError
    size = np.broadcast_shapes(*(x.shape for x in parameters)) if size is None else tuple(size)
    return [rng, np.asarray(_SAMPLERS[node.op.name](rng, size, *parameters))]
