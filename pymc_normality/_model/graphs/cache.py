"""Keep the graphs of the last few models, for a later call on one that is built the same way.

Building the log density, rewriting it and differentiating it take half of a small diagnosis. What
is kept refers to no model: stand-ins take the place of its ``pm.Data``. Each call records its own
tapes from these graphs, on its own data, and checks them anew.
"""

from collections.abc import Hashable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_normality._core.compat import BUILDING
from pymc_normality._model.graphs.fingerprint import MOST_BYTES, fingerprint
from pymc_normality._model.graphs.snapshot import Snapshot, _replacements
from pymc_normality._tape.function import GraphFunction

MOST_MODELS = 16  # each takes about a megabyte besides its constants
TOTAL_BYTES = 4 * MOST_BYTES  # of the models' constants; their graphs hold a few copies
# The first words of the keys whose values follow from the model and the backend alone.
_KINDS = (
    *("terms", "logp", "gradient", "totals", "variables", "checked", "conversion"),
    *("standardised", "initial", "prior", "shapes", "effects", "elementwise"),
)


class _BoundError(Exception):
    """This belongs to one model, and cannot serve another."""


@dataclass(eq=False)
class _Shelf:
    stand_ins: list[Any]
    nbytes: int
    inputs: dict[Hashable, Any] = field(default_factory=dict)
    items: dict[Hashable, Any] = field(default_factory=dict)


_shelves: dict[tuple[bytes, str], _Shelf] = {}  # the one used last comes last


def forget() -> None:
    """Drop all that is kept."""
    with BUILDING:
        _shelves.clear()


def _shelf_for(key: tuple[bytes, str], new: _Shelf) -> _Shelf:
    with BUILDING:
        _shelves[key] = shelf = _shelves.pop(key, new)
        while len(_shelves) > MOST_MODELS or sum(x.nbytes for x in _shelves.values()) > TOTAL_BYTES:
            del _shelves[next(iter(_shelves))]
    return shelf


def _graphs_in(value: Any) -> list[Any]:
    if isinstance(value, GraphFunction):
        return value.outputs
    if isinstance(value, tuple):
        return [x for part in value for x in _graphs_in(part)]
    return [value] if isinstance(value, Variable) else []


def _rebuilt(value: Any, new: Mapping[Any, Any]) -> Any:
    """A copy of a value in which some variables are replaced."""
    if isinstance(value, GraphFunction):
        return value.with_outputs([new.get(x, x) for x in value.outputs])
    if isinstance(value, tuple):
        return tuple(_rebuilt(part, new) for part in value)
    return new.get(value, value) if isinstance(value, Variable) else deepcopy(value)


class GraphCache:
    """One model's access to the graphs of those like it. Call its methods under ``BUILDING``.

    Attributes
    ----------
    inputs : dict
        The input variables of each scale, which all those models share.
    """

    def __init__(self, snapshot: Snapshot, backend: str) -> None:
        self._snapshot, self._shelf, self._containers = snapshot, None, []
        if found := fingerprint(snapshot):
            new = _Shelf([x.type(x.name) for x in found.containers], found.nbytes)
            self._shelf = _shelf_for((found.digest, backend), new)
            self._containers = found.containers
        self.inputs = self._shelf.inputs if self._shelf else {}
        # How the model's variables and the kept graphs are known to other models.
        self._names: dict[Any, Hashable] = {
            x: (name,) for name, x in snapshot.model.named_vars.items()
        }

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_shelf": None}

    def _name(self, key: Any) -> Hashable:
        if isinstance(key, tuple):
            return tuple(map(self._name, key))
        if isinstance(key, str | int | None):
            return key
        if key in self._names:
            return self._names[key]
        raise _BoundError

    def _place(self, plain: bool, key: Any) -> Hashable | None:
        kind = key
        while isinstance(kind, tuple):
            kind = kind[0]
        try:
            return (plain, self._name(key)) if self._shelf and kind in _KINDS else None
        except _BoundError:
            return None

    def _remember(self, place: Hashable, value: Any) -> None:
        for i, x in enumerate([] if isinstance(value, GraphFunction) else _graphs_in(value)):
            self._names.setdefault(x, (place, i))

    def get(self, plain: bool, key: Hashable) -> Any:
        """What a like model kept under this key, in this model's containers; or None."""
        place = self._place(plain, key)
        if not self._shelf or (kept := self._shelf.items.get(place)) is None:
            return None
        leaves = dict(zip(self._shelf.stand_ins, self._containers, strict=True))
        value = _rebuilt(kept, _replacements(_graphs_in(kept), leaves))
        self._remember(place, value)
        return value

    def put(self, plain: bool, key: Hashable, value: Any) -> None:
        """Keep a value, unless it depends on more than the scales' inputs and the containers."""
        if not self._shelf or (place := self._place(plain, key)) is None:
            return
        pairs = zip(self._containers, self._shelf.stand_ins, strict=True)
        stand_ins, graphs = {id(x.container): stand_in for x, stand_in in pairs}, _graphs_in(value)
        leaves, inputs = {}, set(self.inputs.values())
        for x in graph_inputs(graphs):
            if isinstance(x, SharedVariable) and id(x.container) in stand_ins:
                leaves[x] = stand_ins[id(x.container)]
            elif x in self._snapshot.constants:  # the user may yet overwrite its array
                leaves[x] = self._snapshot.constants[x]
            elif not (isinstance(x, Constant) or isinstance(x.type, RandomType) or x in inputs):
                return
        self._shelf.items[place] = _rebuilt(value, _replacements(graphs, leaves))
        self._remember(place, value)
