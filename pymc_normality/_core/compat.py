"""Everything that relies on PyMC's and PyTensor's internals, which any release may change.

Private names are looked up when they are used, so that a missing one costs only the feature that
needs it. The tape then falls back on compiling.
"""

import gc
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from inspect import Parameter, signature
from threading import RLock
from typing import Any, TypeVar, cast

import numpy as np
from pymc import NUTS
from pymc.util import get_random_generator
from pytensor import config

from pymc_normality._core.arguments import Seed
from pymc_normality._core.errors import NormalityError

# Held while a graph is built, since PyTensor and PyMC switch global settings on and off meanwhile.
BUILDING = RLock()

T = TypeVar("T")

# The module of each private name that we use.
_PLACES = {
    "_default_transform": "pymc.distributions.transforms",
    "_logprob": "pymc.logprob.abstract",
    "_support_point": "pymc.distributions.distribution",
    "deepcopy_shared_variable": "pymc.model.fgraph",
    "get_idx_list": "pytensor.tensor.subtensor",
}
# PyMC leaves these rewrites to the compiler. Without them log(1 - sigmoid(x)) is -inf beyond 37.
_LOGISTIC_REWRITES = (
    "local_mul_specialize",
    "local_div_to_reciprocal",
    "local_reciprocal_1_plus_exp",
    "logsigm_to_softplus",
    "log1msigm_to_softplus",
    "log1p_neg_sigmoid",
)
# PyTensor 3's names for PyTensor 2's classes.
_RENAMED_SPARSE_OPS = {
    "AddSS": "AddSparseSparse",
    "AddSD": "AddSparseDense",
    "SparseSparseMultiply": "MultiplySparseSparse",
    "SparseDenseMultiply": "MultiplySparseDense",
    "SparseDenseVectorMultiply": "MultiplySparseDenseVector",
}


def with_flags(build: Callable[[], T], **flags: Any) -> T:
    """Call ``build`` under ``BUILDING``, with these PyTensor settings and no garbage collection.

    The collector would walk the many short-lived nodes of a graph again and again, where one pass
    afterwards frees them. This is no context manager, because Ctrl-C can strike one before its
    ``__exit__`` has begun, which would leave the settings changed for good.
    """
    with BUILDING:
        before = {name: getattr(config, name) for name in flags}
        was_collecting = gc.isenabled()

        def restore() -> None:
            _set_flags(before)
            if was_collecting:
                gc.enable()

        try:
            try:
                gc.disable()
                _set_flags(flags)
                return build()
            finally:
                restore()
        except KeyboardInterrupt:  # it may have cut that restore short
            restore()
            raise


def _set_flags(flags: Mapping[str, Any]) -> None:
    for name, value in flags.items():
        setattr(config, name, value)


def built_quickly(build: Callable[[], T]) -> T:
    """Call ``build`` as ``with_flags`` does, with PyTensor noting no stack for each new variable.

    That saves a quarter of the time.
    """
    return with_flags(build, traceback__limit=0)


def _find(module: str, name: str) -> Any:
    """Return an attribute of a module, or None if the installed release lacks either."""
    try:
        return getattr(import_module(module), name, None)
    except ImportError:
        return None


def private(name: str) -> Any:
    """Return one of the private objects in ``_PLACES``, or raise an error if it is gone."""
    value = _find(_PLACES[name], name)
    if value is None:
        raise NormalityError(
            f"This needs {_PLACES[name]}.{name}, which the installed release no longer has. "
            "Upgrade pymc_normality, or install an earlier PyMC."
        )
    return value


def registered(name: str, op_class: type) -> Callable[[Any], Any]:
    """Return a decorator that registers a function with one of PyMC's private dispatchers.

    If that dispatcher is gone, the decorator does nothing.
    """
    dispatcher = _find(_PLACES[name], name)
    return dispatcher.register(op_class) if dispatcher else lambda function: function


def logistic_rewrites() -> list[Any]:
    """Return those of the rewrites that stabilise logistic functions which PyTensor still has."""
    rewrites = (_find("pytensor.tensor.rewriting.math", name) for name in _LOGISTIC_REWRITES)
    return [rewrite for rewrite in rewrites if rewrite is not None]


def core_node(node: Any) -> Any:
    """Return the node that a Blockwise node applies to each block."""
    return node.op._create_dummy_core_node(node.inputs)


def without_labels(model: Any) -> Any:
    """Return a view of a model whose variables have no dims, and whose dims have no coords."""
    view = object.__new__(type(model))
    vars(view).update(vars(model), named_vars_to_dims={}, _coords=dict.fromkeys(model.coords))
    return view


def with_labels(model: Any, coords: Mapping[str, Any], dims: Mapping[str, Any]) -> Any:
    """Return a view of a model in which these coords and dims take precedence over its own."""
    view = object.__new__(type(model))
    vars(view).update(
        vars(model),
        named_vars_to_dims={**model.named_vars_to_dims, **dims},
        _coords={**model.coords, **coords},
    )
    return view


def defaults_of(function: Any) -> dict[str, Any]:
    """Return the default of each named argument of a function."""
    unnamed = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    parameters = signature(function).parameters.values()
    return {x.name: x.default for x in parameters if x.kind not in unnamed}


def pymc_nuts_options() -> set[str]:
    """Return the options of ``pm.NUTS``, without the arguments that ``pm.sample`` supplies."""
    classes = [base for base in NUTS.__mro__ if base.__module__.startswith("pymc.step_methods.hmc")]
    names = {name for base in classes for name in defaults_of(base.__init__)}
    return names - {"self", "vars", "model", "initial_point", "rng"}


class _Starts(dict[Any, Any]):
    """A model's initial values, of which some are only ``suggested``.

    PyMC looks a variable's initial value up by key. But it asks ``values`` whether there are any,
    and if so refuses to copy the model, as ``pm.do`` and ``pm.compute_log_likelihood`` must. So
    ``values`` hides the suggested ones.
    """

    suggested: dict[Any, Any]

    def values(self) -> Any:
        return [None if x is self.suggested.get(rv) else x for rv, x in self.items()]


def suggest_starts(model: Any, starts: dict[Any, Any]) -> None:
    """Give a model that we built initial values, which samplers use and PyMC's copies omit."""
    values = _Starts({**model.rvs_to_initial_values, **starts})
    values.suggested = starts
    model.rvs_to_initial_values = values


def suggested_starts(model: Any) -> dict[Any, Any]:
    """Return the initial values that ``suggest_starts`` gave a model, if they are unchanged."""
    values = model.rvs_to_initial_values
    return {rv: x for rv, x in getattr(values, "suggested", {}).items() if values[rv] is x}


@cache
def lineage(op_class: type) -> tuple[str, ...]:
    """Return the names of PyTensor's tensor classes whose behaviour an op has, the nearest first.

    They are names because PyTensor 2 and 3 keep the classes in different modules. Anyone else's
    class has none, whatever it is called, unless it inherits its arithmetic unchanged. The classes
    of ``pytensor.sparse`` have PyTensor 3's names after a prefix, as in "sparse.Dot".
    """
    names = []
    for base in op_class.__mro__:
        if base.__module__.startswith("pytensor.xtensor"):
            break
        if base.__module__.startswith("pytensor.sparse"):
            names.append(f"sparse.{_RENAMED_SPARSE_OPS.get(base.__name__, base.__name__)}")
            break
        if base.__module__.startswith("pytensor."):
            names.append(base.__name__)
        elif {"perform", "impl", "make_thunk", "c_code"} & set(vars(base)):
            break
    return tuple(names)


def op_name(op: Any) -> str:
    """Return the name of PyTensor's class for an op, or for its scalar op; empty if it has none."""
    names = lineage(getattr(op, "scalar_op", op).__class__)
    return names[0] if names else ""


def operation(variable: Any) -> str:
    """Return the ``op_name`` of the op that computes a variable; empty for an input."""
    return op_name(variable.owner.op) if variable.owner else ""


def random_generator(random_seed: Seed) -> np.random.Generator:
    """Return a generator for a user's ``random_seed``, which is itself left as it was."""
    try:
        return get_random_generator(random_seed)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"random_seed must be a non-negative integer or a NumPy Generator, not {random_seed!r}."
        ) from error


def cached_without_lock(method: Callable[[Any], T]) -> T:
    """Do as ``functools.cached_property`` does from Python 3.12 on, for a builder of graphs.

    On 3.11 that holds one lock for all instances, which can deadlock with ``BUILDING``.
    """
    name = method.__name__

    def get(self: Any) -> T:
        if name not in self.__dict__:
            self.__dict__[name] = method(self)
        return cast(T, self.__dict__[name])

    return cast(T, property(get, doc=method.__doc__))
