"""A digest that two models share only if PyMC builds the same graphs of them.

It covers every operation, constant, name and transform, but not the values in ``pm.Data``. A model
with anyone else's code in it has none, since that code may read state that cannot be seen here.
"""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from functools import partial
from hashlib import blake2b
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import toposort
from pytensor.graph.type import Type
from pytensor.tensor.random.type import RandomType
from scipy import sparse

from pymc_normality._core.compat import private
from pymc_normality._model.graphs.snapshot import Snapshot, roots

MAX_CONSTANT_BYTES = 2**23  # beyond this a diagnosis takes far longer than building its graphs
_TRUSTED_LIBRARIES = ("pymc", "pytensor", "numpy", "builtins")
# The types whose values are identified by their repr.
_ATOMS = (str, bytes, int, float, complex, type(None), type(...), np.generic, np.dtype, Enum)
# The attributes of a model that no graph is built from.
_SKIPPED_MODEL_ATTRIBUTES = (
    *("_coords", "_parent", "_repr_latex_", "str_repr", "logp", "_pymc_normality_snapshot"),
)
# The attributes of an op that hold its inner graph, which is read separately, or serve compiling.
_SKIPPED_OP_ATTRIBUTES = (
    *("fgraph", "_fgraph", "_fn", "_cmodule_key", "_hash_inner_graph", "profile"),
    *("ufunc", "_ufunc", "nfunc", "func_files", "func_codes", "code_sections", "__doc__"),
)


class _UnreadableError(Exception):
    """The model holds something whose behaviour a digest cannot vouch for."""


@dataclass(frozen=True)
class Fingerprint:
    """What identifies a model's graphs within this process.

    Attributes
    ----------
    digest : bytes
    containers : list
        The model's shared variables, in an order that is the same for equal digests.
    nbytes : int
        The size of the arrays that are built into the model.
    """

    digest: bytes
    containers: list[Any]
    nbytes: int


class _Serializer:
    """Writes objects as a list of strings, which is equal only for objects that behave alike.

    Each object is numbered when it is first met, and is then written as that number. So the
    strings record which parts of a graph are shared.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self.tokens: list[str] = []
        self.containers: dict[int, Any] = {}
        self.nbytes = 0
        self._constants = snapshot.constants
        # The number of each object by its id. The object is kept alive, so that no id is reused.
        self._seen: dict[int, tuple[int, Any]] = {}

    def write(self, x: Any) -> None:
        """Append the tokens of any object, or raise if it cannot be vouched for."""
        if isinstance(x, _ATOMS):
            self.tokens.append(f"{type(x).__name__}{x!r}")
        elif isinstance(x, tuple | list | Mapping | slice):
            self._write_collection(x)
        elif isinstance(x, set | frozenset):
            self.write(sorted(x))
        elif isinstance(x, np.ndarray):
            self._write_array(x)
        elif sparse.issparse(x):
            self.write([x.format, x.shape, x.data, x.indices, x.indptr])
        elif isinstance(x, Type):
            self._write_code(type(x))
            self.write([getattr(x, name, None) for name in ("dtype", "shape", "dims", "format")])
        elif id(x) in self._seen:
            self.tokens.append(f"#{self._seen[id(x)][0]}")
        elif isinstance(x, Variable) and x.owner:
            self.write_graphs([x])
            self.write(x)  # which now has a number
        elif isinstance(x, Variable):
            self._assign_number(x)
            self._write_leaf(x)
        else:
            self._assign_number(x)
            self._write_object(x)

    def write_graphs(self, outputs: list[Any]) -> None:
        """Write each node behind the outputs that has not been written yet."""
        for node in toposort(outputs):
            if id(node.outputs[0]) not in self._seen:
                self.write([node.op, node.inputs, [(x.type, x.name) for x in node.outputs]])
                for x in node.outputs:
                    self._assign_number(x)

    def _assign_number(self, x: Any) -> None:
        self._seen[id(x)] = len(self._seen), x

    def _write_collection(self, x: Any) -> None:
        if isinstance(x, slice):
            parts: Any = (x.start, x.stop, x.step)
        elif isinstance(x, Mapping):
            parts = x.items()
        else:
            parts = x
        self.tokens.append(f"{type(x).__name__}(")
        for part in parts:
            self.write(part)
        self.tokens.append(")")

    def _write_array(self, x: Any) -> None:
        self.nbytes += x.nbytes
        if type(x) is not np.ndarray or x.dtype.hasobject or self.nbytes > MAX_CONSTANT_BYTES:
            raise _UnreadableError
        self.tokens.append(f"{x.dtype}{x.shape}{x.strides}{blake2b(x.tobytes()).hexdigest()}")

    def _write_leaf(self, x: Any) -> None:
        """Write an input of a graph: a constant with its value, a container with its position."""
        self.write([x.type, x.name, isinstance(x, SharedVariable), isinstance(x, Constant)])
        if isinstance(x, Constant):
            self.write(self._constants.get(x, x).data)
        elif isinstance(x, SharedVariable) and not isinstance(x.type, RandomType):
            self.containers.setdefault(id(x.container), x)
            self.write(list(self.containers).index(id(x.container)))

    def _write_code(self, x: Any) -> None:
        """Write a class or function of the trusted libraries by its identity; refuse any other."""
        module = sys.modules.get(x.__module__)
        is_trusted = x.__module__.partition(".")[0] in _TRUSTED_LIBRARIES
        # A class that is made on the fly wraps a user's code.
        is_dynamic = isinstance(x, type) and getattr(module, x.__name__, None) is not x
        if is_dynamic or not is_trusted:
            raise _UnreadableError
        self.tokens.append(f"{x.__qualname__}@{id(getattr(x, '__code__', x))}")

    def _write_object(self, x: Any) -> None:
        """Write a callable with all that it has captured, or an instance with its attributes."""
        if isinstance(x, np.ufunc | Mode):
            self.tokens.append(str(x))
        elif isinstance(x, partial):
            self.write([x.func, x.args, x.keywords])
        elif isinstance(x, MethodType):
            self.write([x.__func__, x.__self__])
        elif isinstance(x, type):
            self._write_code(x)
        elif isinstance(x, FunctionType):
            self._write_code(x)
            self.write([[cell.cell_contents for cell in x.__closure__ or ()], x.__defaults__])
        elif isinstance(x, Op):
            self._write_code(type(x))
            self._write_op(x)
        else:
            self._write_code(type(x))
            self.write(vars(x))

    def _write_op(self, op: Any) -> None:
        """Write the functions that PyMC has registered for an op, its inner graph and its state."""
        self.write([private(name).dispatch(type(op)) for name in ("_logprob", "_support_point")])
        if isinstance(op, HasInnerGraph):
            self.write([list(op.inner_inputs), list(op.inner_outputs)])
        else:
            self.write([getattr(op, name) for name in getattr(op, "__props__", ())])
        # Ops with equal props may still differ, as GradScale does in its multiplier.
        self.write(
            {
                name: value
                for name, value in vars(op).items()
                if name not in _SKIPPED_OP_ATTRIBUTES and "cache" not in name
            }
        )


def fingerprint(snapshot: Snapshot) -> Fingerprint | None:
    """Return the fingerprint of a snapshot's model; None if it is too large or cannot be read."""
    serializer = _Serializer(snapshot)
    model = snapshot.model
    try:
        serializer.write_graphs(roots(model))
        serializer.write([type(model), vars(snapshot.source).get("logp")])
        serializer.write(
            {name: x for name, x in vars(model).items() if name not in _SKIPPED_MODEL_ATTRIBUTES}
        )
        serializer.write([pytensor.config.floatX, pytensor.config.cast_policy])
    except Exception:  # whatever is not understood is built anew
        return None
    digest = blake2b("\0".join(serializer.tokens).encode(errors="backslashreplace")).digest()
    return Fingerprint(digest, list(serializer.containers.values()), serializer.nbytes)
