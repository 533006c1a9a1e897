"""Cache the graphs of the last few models, for a later call on one that is built the same way.

Building the log density, rewriting it and differentiating it take half of a small diagnosis. Models
with the same ``fingerprint`` share one entry. An entry refers to no model: placeholders stand for
the model's ``pm.Data``. Each call still records its tapes on its data, and checks them anew.
"""

from collections.abc import Hashable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_normality._core.compat import BUILDING, built_quickly
from pymc_normality._model.graphs.fingerprint import MAX_CONSTANT_BYTES, fingerprint
from pymc_normality._model.graphs.snapshot import Snapshot, propagate_replacements
from pymc_normality._tape.function import GraphFunction

MAX_MODELS = 16  # each takes about a megabyte besides its constants
MAX_TOTAL_BYTES = 4 * MAX_CONSTANT_BYTES  # of the models' constants; their graphs hold a few copies
# A key of ``ModelGraphs.keep`` is shared among models only if it starts with one of these words.
# List a word only if its values follow from the key, the model and the backend alone.
_SHARED_KINDS = (
    *("terms", "logp", "gradient", "totals", "variables", "checked", "conversion"),
    *("standardised", "initial", "prior", "shapes", "effects", "elementwise", "parameters"),
)


class _NotPortableError(Exception):
    """A key holds an object that belongs to one model, and means nothing to another."""


@dataclass(eq=False)
class _Entry:
    """What is cached for all models with one fingerprint and backend.

    Attributes
    ----------
    placeholders : list
        A symbolic variable for each of the fingerprint's containers.
    nbytes : int
        The size of the model's constants.
    inputs : dict
        The input variables of each scale.
    items : dict
        The cached values by portable key, with the placeholders in their graphs.
    """

    placeholders: list[Any]
    nbytes: int
    inputs: dict[Hashable, Any] = field(default_factory=dict)
    items: dict[Hashable, Any] = field(default_factory=dict)


_entries: dict[tuple[bytes, str], _Entry] = {}  # the most recently used comes last


def forget() -> None:
    """Empty the cache."""
    with BUILDING:
        _entries.clear()


def _is_overfull() -> bool:
    return len(_entries) > MAX_MODELS or sum(x.nbytes for x in _entries.values()) > MAX_TOTAL_BYTES


def _use_entry(key: tuple[bytes, str], new: _Entry) -> _Entry:
    """Return the entry for a key, or else add ``new``. Evict those least recently used."""
    with BUILDING:
        entry = _entries.pop(key, new)
        _entries[key] = entry
        while _is_overfull():
            del _entries[next(iter(_entries))]
    return entry


def _graphs_in(value: Any) -> list[Any]:
    """Return the graphs in a cached value, which may be a graph, a function or a tuple."""
    if isinstance(value, GraphFunction):
        return value.outputs
    if isinstance(value, tuple):
        return [x for part in value for x in _graphs_in(part)]
    return [value] if isinstance(value, Variable) else []


def _with_replacements(value: Any, replacements: Mapping[Any, Any]) -> Any:
    """Return a copy of a cached value in which some of its graphs are replaced."""
    if isinstance(value, GraphFunction):
        return value.with_outputs([replacements.get(x, x) for x in value.outputs])
    if isinstance(value, tuple):
        return tuple(_with_replacements(part, replacements) for part in value)
    return replacements.get(value, value) if isinstance(value, Variable) else deepcopy(value)


class GraphCache:
    """One model's access to the cache. Call its methods while holding the lock ``BUILDING``.

    Keys may contain this model's variables and graphs. They are made *portable* by putting in the
    place of each a name that means the same to every model with this fingerprint. A model with no
    fingerprint has no entry, so ``get`` finds nothing and ``put`` does nothing.

    Attributes
    ----------
    inputs : dict
        The input variables of each scale, which all those models share.
    """

    def __init__(self, snapshot: Snapshot, backend: str) -> None:
        self._snapshot = snapshot
        self._entry: _Entry | None = None
        self._containers: list[Any] = []
        identity = built_quickly(lambda: fingerprint(snapshot))
        if identity is not None:
            new = _Entry([x.type(x.name) for x in identity.containers], identity.nbytes)
            self._entry = _use_entry((identity.digest, backend), new)
            self._containers = identity.containers
        self.inputs = self._entry.inputs if self._entry else {}
        # How the model's variables and the cached graphs are known to other models.
        self._portable_names: dict[Any, Hashable] = {
            x: (name,) for name, x in snapshot.model.named_vars.items()
        }

    def __getstate__(self) -> dict[str, Any]:
        """Leave the entry out of a pickle, since it belongs to this process."""
        return vars(self) | {"_entry": None}

    def _translate(self, key: Any) -> Hashable:
        """Return a key with each variable and graph replaced by its portable name."""
        if isinstance(key, tuple):
            return tuple(map(self._translate, key))
        if isinstance(key, str | int | None):
            return key
        if key in self._portable_names:
            return self._portable_names[key]
        raise _NotPortableError

    def _portable_key(self, plain: bool, key: Any) -> Hashable | None:
        """Return the key under which other models know a value, or None if it is not shared."""
        kind = key
        while isinstance(kind, tuple):
            kind = kind[0]
        if self._entry is None or kind not in _SHARED_KINDS:
            return None
        try:
            return plain, self._translate(key)
        except _NotPortableError:
            return None

    def _name_graphs(self, portable_key: Hashable, value: Any) -> None:
        """Give portable names to the graphs in a value, so that later keys can contain them."""
        if isinstance(value, GraphFunction):
            return
        for i, graph in enumerate(_graphs_in(value)):
            self._portable_names.setdefault(graph, (portable_key, i))

    def get(self, plain: bool, key: Hashable) -> Any:
        """Return the value that is cached for a key, with this model's containers in it; or None.

        ``plain`` tells the graphs as written from the rewritten ones, which have the same keys.
        """
        if self._entry is None:
            return None
        portable_key = self._portable_key(plain, key)
        cached = self._entry.items.get(portable_key)
        if cached is None:
            return None
        leaves = dict(zip(self._entry.placeholders, self._containers, strict=True))
        value = _with_replacements(cached, propagate_replacements(_graphs_in(cached), leaves))
        self._name_graphs(portable_key, value)
        return value

    def put(self, plain: bool, key: Hashable, value: Any) -> None:
        """Cache a value, unless it depends on more than the scales' inputs and the containers."""
        portable_key = self._portable_key(plain, key)
        if self._entry is None or portable_key is None:
            return
        pairs = zip(self._containers, self._entry.placeholders, strict=True)
        placeholders = {id(x.container): placeholder for x, placeholder in pairs}
        graphs = _graphs_in(value)
        inputs = set(self.inputs.values())
        leaves = {}
        for x in graph_inputs(graphs):
            if isinstance(x, SharedVariable) and id(x.container) in placeholders:
                leaves[x] = placeholders[id(x.container)]
            elif x in self._snapshot.constants:  # the user may yet overwrite its array
                leaves[x] = self._snapshot.constants[x]
            elif not (isinstance(x, Constant) or isinstance(x.type, RandomType) or x in inputs):
                return
        replacements = propagate_replacements(graphs, leaves)
        self._entry.items[portable_key] = _with_replacements(value, replacements)
        self._name_graphs(portable_key, value)
