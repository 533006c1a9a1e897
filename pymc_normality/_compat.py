"""Everything that leans on PyMC's and PyTensor's internals, which any release may change.

Private names are looked up when they are used, so that a missing one costs only the feature that
needs it. The tape then falls back on compiling.
"""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from threading import RLock
from typing import Any

from pymc_normality._errors import NormalityError

BUILDING = RLock()  # PyTensor and PyMC switch global settings on and off while they build

_PLACES = {
    "_default_transform": "pymc.distributions.transforms",
    "_logprob": "pymc.logprob.abstract",
    "_support_point": "pymc.distributions.distribution",
    "deepcopy_shared_variable": "pymc.model.fgraph",
    "get_idx_list": "pytensor.tensor.subtensor",
}
# PyMC leaves these rewrites to the compiler. Without them log(1 - sigmoid(x)) is -inf beyond 37.
_LOGISTIC = (
    "local_mul_specialize",
    "local_div_to_reciprocal",
    "local_reciprocal_1_plus_exp",
    "logsigm_to_softplus",
    "log1msigm_to_softplus",
    "log1p_neg_sigmoid",
)


def _find(module: str, name: str) -> Any:
    try:
        return getattr(import_module(module), name, None)
    except ImportError:
        return None


def private(name: str) -> Any:
    """One of the names in ``_PLACES``."""
    if (found := _find(_PLACES[name], name)) is None:
        raise NormalityError(
            f"This needs {_PLACES[name]}.{name}, which the installed release no longer has. "
            "Upgrade pymc_normality, or install an earlier PyMC."
        )
    return found


def registered(name: str, op_class: type) -> Callable[[Any], Any]:
    """A decorator that registers with one of PyMC's private dispatchers, if it is still there."""
    dispatcher = _find(_PLACES[name], name)
    return dispatcher.register(op_class) if dispatcher else lambda function: function


def logistic_rewrites() -> list[Any]:
    found = (_find("pytensor.tensor.rewriting.math", name) for name in _LOGISTIC)
    return [rewrite for rewrite in found if rewrite is not None]


def core_node(node: Any) -> Any:
    """The node that a Blockwise node applies to each block."""
    return node.op._create_dummy_core_node(node.inputs)


@cache
def lineage(op_class: type) -> tuple[str, ...]:
    """The names of those of PyTensor's own tensor classes whose behaviour this class has.

    They are names because PyTensor 2 and 3 keep the classes in different modules. Anyone else's
    class has none, whatever it is called, unless it inherits its arithmetic unchanged.
    """
    names = []
    for base in op_class.__mro__:
        if base.__module__.startswith(("pytensor.sparse", "pytensor.xtensor")):
            break
        if base.__module__.startswith("pytensor."):
            names.append(base.__name__)
        elif {"perform", "impl", "make_thunk", "c_code"} & set(vars(base)):
            break
    return tuple(names)


def op_name(op: Any) -> str:
    """Which of PyTensor's ops this is, or its scalar op is; empty if none."""
    return next(iter(lineage(getattr(op, "scalar_op", op).__class__)), "")


def operation(variable: Any) -> str:
    """The ``op_name`` of what makes a variable."""
    return op_name(variable.owner.op) if variable.owner else ""
