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

from pymc_normality._core.compat import private
from pymc_normality._model.graphs.snapshot import Snapshot, roots

MOST_BYTES = 2**23  # of constants; beyond this a diagnosis takes far longer than its graphs do
_LIBRARIES = ("pymc", "pytensor", "numpy", "builtins")
_PLAIN = (str, bytes, int, float, complex, type(None), type(...), np.generic, np.dtype, Enum)
# What a model holds that no graph is built from.
_NOT_READ = ("_coords", "_parent", "_repr_latex_", "str_repr", "logp", "_pymc_normality_snapshot")
# What an op holds of its inner graph, which is read apart, and of its own compiling.
_DERIVED = (
    *("fgraph", "_fgraph", "_fn", "_cmodule_key", "_hash_inner_graph", "profile"),
    *("ufunc", "_ufunc", "nfunc", "func_files", "func_codes", "code_sections", "__doc__"),
)


class _UnknownError(Exception):
    """The model holds something whose behaviour a digest cannot vouch for."""


@dataclass(frozen=True)
class Fingerprint:
    """``containers`` are the model's shared data, in an order that equal digests share."""

    digest: bytes
    containers: list[Any]
    nbytes: int


class _Reader:
    def __init__(self, snapshot: Snapshot) -> None:
        self.words: list[str] = []
        self.containers: dict[int, Any] = {}
        self.nbytes, self._constants = 0, snapshot.constants
        self._seen: dict[int, tuple[int, Any]] = {}  # kept alive, so that no id is used again

    def read(self, x: Any) -> None:
        if isinstance(x, _PLAIN):
            self.words.append(f"{type(x).__name__}{x!r}")
        elif isinstance(x, tuple | list | Mapping | slice):
            parts = (x.start, x.stop, x.step) if isinstance(x, slice) else x
            self.words.append(f"{type(x).__name__}(")
            for part in parts.items() if isinstance(parts, Mapping) else parts:
                self.read(part)
            self.words.append(")")
        elif isinstance(x, set | frozenset):
            self.read(sorted(x))
        elif isinstance(x, np.ndarray):
            self._array(x)
        elif isinstance(x, Type):
            self._code(type(x))
            self.read([getattr(x, name, None) for name in ("dtype", "shape", "dims", "format")])
        elif id(x) in self._seen:
            self.words.append(f"#{self._seen[id(x)][0]}")
        elif isinstance(x, Variable) and x.owner:
            self.graphs([x])
            self.read(x)
        else:
            self._number(x)
            self._leaf(x) if isinstance(x, Variable) else self._object(x)

    def _number(self, x: Any) -> None:
        self._seen[id(x)] = len(self._seen), x

    def graphs(self, outputs: list[Any]) -> None:
        for node in toposort(outputs):
            if id(node.outputs[0]) not in self._seen:
                self.read([node.op, node.inputs, [(x.type, x.name) for x in node.outputs]])
                for x in node.outputs:
                    self._number(x)

    def _array(self, x: Any) -> None:
        self.nbytes += x.nbytes
        if type(x) is not np.ndarray or x.dtype.hasobject or self.nbytes > MOST_BYTES:
            raise _UnknownError
        self.words.append(f"{x.dtype}{x.shape}{x.strides}{blake2b(x.tobytes()).hexdigest()}")

    def _leaf(self, x: Any) -> None:
        self.read([x.type, x.name, isinstance(x, SharedVariable), isinstance(x, Constant)])
        if isinstance(x, Constant):
            self.read(self._constants.get(x, x).data)
        elif isinstance(x, SharedVariable) and not isinstance(x.type, RandomType):
            self.containers.setdefault(id(x.container), x)
            self.read(list(self.containers).index(id(x.container)))

    def _code(self, x: Any) -> None:
        """A class or function of the libraries. A class made on the fly wraps a user's code."""
        module = sys.modules.get(x.__module__)
        if x.__module__.partition(".")[0] not in _LIBRARIES or (
            isinstance(x, type) and getattr(module, x.__name__, None) is not x
        ):
            raise _UnknownError
        self.words.append(f"{x.__qualname__}@{id(getattr(x, '__code__', x))}")

    def _object(self, x: Any) -> None:
        if isinstance(x, np.ufunc | Mode):
            self.words.append(str(x))
        elif isinstance(x, partial):
            self.read([x.func, x.args, x.keywords])
        elif isinstance(x, MethodType):
            self.read([x.__func__, x.__self__])
        elif isinstance(x, type):
            self._code(x)
        elif isinstance(x, FunctionType):
            self._code(x)
            self.read([[cell.cell_contents for cell in x.__closure__ or ()], x.__defaults__])
        else:
            self._code(type(x))
            self._op(x) if isinstance(x, Op) else self.read(vars(x))

    def _op(self, op: Any) -> None:
        self.read([private(name).dispatch(type(op)) for name in ("_logprob", "_support_point")])
        if isinstance(op, HasInnerGraph):
            self.read([list(op.inner_inputs), list(op.inner_outputs)])
        else:
            self.read([getattr(op, name) for name in getattr(op, "__props__", ())])
        # Ops with equal props may still differ, as GradScale does in its multiplier.
        self.read({k: x for k, x in vars(op).items() if k not in _DERIVED and "cache" not in k})


def fingerprint(snapshot: Snapshot) -> Fingerprint | None:
    """That of the model as it was in the snapshot; None if it is too large, or cannot be read."""
    reader, model = _Reader(snapshot), snapshot.model
    try:
        reader.graphs(roots(model))
        reader.read([type(model), vars(snapshot.source).get("logp")])
        reader.read({name: x for name, x in vars(model).items() if name not in _NOT_READ})
        reader.read([pytensor.config.floatX, pytensor.config.cast_policy])
    except Exception:  # whatever is not understood is built anew
        return None
    digest = blake2b("\0".join(reader.words).encode(errors="backslashreplace")).digest()
    return Fingerprint(digest, list(reader.containers.values()), reader.nbytes)
