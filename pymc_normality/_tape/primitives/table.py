"""What can be known of a primitive, and the registry in which it is looked up."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from pymc_normality._core.compat import op_name
from pymc_normality._tape.derivatives import Jacobian, LinearPart, SlopeRule
from pymc_normality._tape.primitives.facts import Facts
from pymc_normality._tape.tape import Slot, Step, Tape

# Measured costs, in additions for each element. Budgets, and so seeded results, depend on them.
UFUNC_COST = 0.7
FUNCTION_COST = 2.0  # any other function of arrays
TRANSCENDENTAL_COST = 8.0
SPECIAL_COST = 20.0
BLAS_SPEEDUP = 16  # multiply-adds in BLAS that take as long as one element of a simple ufunc

_SCIPY_SPECIAL = {id(x) for x in vars(special).values() if callable(x)}


@dataclass(frozen=True, eq=False)
class Primitive:
    """One kind of step on a tape. Every field but the function has a default.

    With the defaults, nothing is proved or simplified. But the function is taken to be safe on any
    thread, and to return a view of an argument either always or never: see ``suits_threads`` and
    ``may_alias``.

    In the rules below, ``args`` are a step's arguments, ``out`` is its result, and ``moving`` lists
    the positions of the arguments whose Jacobian is not zero.

    A primitive that is made for one tape alone is not registered. It is recorded in place of its
    function, as in ``tape.call(Primitive(function, cost=...), x)``.

    Attributes
    ----------
    function : callable
        The value. An argument that depends on the point has a leading batch axis, and so has the
        result.
    scalar_ops : tuple of str
        The class names of the PyTensor scalar ops that it stands for. One that no entry names gets
        the function in its ``nfunc_spec``. Ops on whole tensors have an ``op_rule``.
    elementwise : bool, optional
        Whether it acts on each element apart, with broadcasting. By default ufuncs and
        ``np.vectorize`` do.
    moves : callable, optional
        For a function that only rearranges elements, maps ``args`` to the positions of the
        arguments that supply them.
    cost : float or callable, optional
        Additions for each element of the step's largest slot, or a function from the step to its
        additions for one point. The default goes by the kind of function: see ``step_cost``.

    slope : callable, optional
        The ``SlopeRule`` of an elementwise function. The default is a central difference.
    expansion : callable, optional
        Maps ``(tape, args, out, moving)`` to a value of simpler steps with the same derivative, or
        to None.
    linear_parts : callable, optional
        For a function that is linear in each argument, maps ``(tape, args, out, moving, limit)`` to
        its ``LinearPart``s. It raises ``TooDenseError`` if they would have far over ``limit``
        terms.
    jacobian : callable, optional
        Maps ``(jacobians, args, out, moving)`` to the whole Jacobian, or to None to leave the step
        to the three rules above. If no rule applies, the Hessian comes from differences.
    series : tuple, optional
        If PyTensor's gradient in the first few arguments is a slow series: how many they are, and a
        function from the graph of one to the distance over which the value changes.

    concavity : callable, optional
        Maps the ``Facts`` of the arguments to those of a floating-point result. It states the
        function's sign, monotonicity and curvature. Without it nothing is proved.
    concavity_of_step : callable, optional
        Maps ``(step, facts)`` to the ``Facts`` of a result of any dtype, or to None. It is tried
        first.

    rounds : bool
        Whether the result may carry a new rounding error.
    exact_zero : bool
        Whether a result of zero is exact, and never an underflow.
    divides : bool
        Whether it divides by its last argument.
    may_wrap : bool
        Whether it can overflow a small integer type.

    associative : bool
        Whether its scalar op takes any number of arguments, in any order.
    neutral : int, optional
        The second argument that leaves the first as it is. If the function is associative, it may
        come first too.
    idempotent : bool
        Whether ``function(x, x)`` is ``x``, so that a reduction may skip repeated elements.
    zero_factors : int
        How many of its first arguments make the result zero by being zero.
    usual_outcome : bool, optional
        For a test that seldom comes out otherwise, such as equality, that outcome.
    is_ordering : bool
        Whether it is one of the four inequalities.
    along_axes : bool
        Whether its last argument gives the axes along which it works, each line apart.
    joins_tiles : callable, optional
        For a reduction of a vector, maps ``args`` to the ufunc that joins the results of its parts.

    promote : callable, optional
        Maps ``(tape, args, dtype)`` to the arguments cast for a result of that dtype. By default
        all are cast to a common dtype, unless the result is boolean.
    record : callable, optional
        Maps ``(tape, *args)`` to the result, if fewer or cheaper steps than a plain call can give
        it.
    shared_by_branches : bool
        Whether ``where(data, f(a), f(b))`` is recorded as ``f(where(data, a, b))``.
    absorbing : callable, optional
        A version in which zero times or over anything is zero, even infinity and NaN. Such a
        function's NaN in a derivative may also be taken for zero, if the value itself is finite.

    faster : callable, optional
        Maps a step to the function with which to replay it, which must give the same values.
    may_alias : bool
        Whether it may return an argument itself at some points, though not at the example.
    positional_out : bool
        Whether, as a ufunc, it takes an output array after its arguments.
    suits_threads : bool
        False if it has threads of its own, or may not be safe in ours.
    """

    function: Callable[..., Any]
    _: KW_ONLY
    scalar_ops: tuple[str, ...] = ()
    elementwise: bool | None = None
    moves: Callable[[Sequence[Any]], list[int]] | None = None
    cost: float | Callable[[Step], float] | None = None

    # For the derivatives
    slope: SlopeRule | None = None
    expansion: Callable[[Tape, Sequence[Any], Slot, list[int]], Any] | None = None
    linear_parts: Callable[..., list[LinearPart]] | None = None
    jacobian: Callable[..., Jacobian | None] | None = None
    series: tuple[int, Callable[[Any], Any]] | None = None

    # For the proof of concavity
    concavity: Callable[..., Facts] | None = None
    concavity_of_step: Callable[[Step, Sequence[Facts]], Facts | None] | None = None

    # For rounding and overflow
    rounds: bool = True
    exact_zero: bool = False
    divides: bool = False
    may_wrap: bool = False

    # For the passes and other simplifications
    associative: bool = False
    neutral: int | None = None
    idempotent: bool = False
    zero_factors: int = 0
    usual_outcome: bool | None = None
    is_ordering: bool = False
    along_axes: bool = False
    joins_tiles: Callable[[Sequence[Any]], np.ufunc] | None = None

    # For recording an elementwise op
    promote: Callable[[Tape, list[Any], np.dtype], list[Any]] | None = None
    record: Callable[..., Any] | None = None
    shared_by_branches: bool = False
    absorbing: Callable[..., Any] | None = None

    # For the replay
    faster: Callable[[Step], Callable[..., Any]] | None = None
    may_alias: bool = False
    positional_out: bool = True
    suits_threads: bool = True

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    @property
    def is_elementwise(self) -> bool:
        if self.elementwise is None:
            return isinstance(self.function, np.ufunc | np.vectorize)
        return self.elementwise


@dataclass(frozen=True)
class OpRule:
    """How to record one of PyTensor's ops on whole tensors.

    Attributes
    ----------
    record : callable
        Maps the tape, the node and the values of its inputs to the value of its output, or to a
        list of them. It raises ``NotImplementedError`` to leave the node to be run point by point.
    blockwise : bool
        Whether it broadcasts over leading axes, and so also serves the op inside a ``Blockwise``.
    allows_complex : bool
        Whether it is right for complex numbers too.
    """

    record: Callable[..., Any]
    blockwise: bool = False
    allows_complex: bool = False

    def __call__(self, tape: Tape, node: Any, *args: Any) -> Any:
        return self.record(tape, node, *args)


PRIMITIVES: dict[Callable[..., Any], Primitive] = {}
# PyTensor's ops go by class name, since its versions keep the classes in different modules.
SCALAR_OPS: dict[str, Callable[..., Any]] = {}
OP_RULES: dict[str, Callable[..., Any]] = {}


def register(primitive: Primitive) -> None:
    """Add an entry to the table. No function or scalar op may have two."""
    if primitive.function in PRIMITIVES or SCALAR_OPS.keys() & primitive.scalar_ops:
        raise ValueError(f"{primitive.function} or one of its scalar ops already has an entry.")
    PRIMITIVES[primitive.function] = primitive
    SCALAR_OPS.update(dict.fromkeys(primitive.scalar_ops, primitive.function))


def op_rule(
    *names: str, blockwise: bool = False, allows_complex: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Return a decorator that registers a function as the ``OpRule`` of these classes of op."""

    def decorator(record: Callable[..., Any]) -> Callable[..., Any]:
        OP_RULES.update(dict.fromkeys(names, OpRule(record, blockwise, allows_complex)))
        return record

    return decorator


def primitive_of(function: Any) -> Primitive:
    """Return a function's entry in the table, or one with all the defaults if it has none."""
    if isinstance(function, Primitive):
        return function
    return PRIMITIVES.get(function) or Primitive(function)


def primitive_of_op(op: Any) -> Primitive:
    """Return the entry that names a scalar op, or that of an ``Elemwise``; else the defaults."""
    return primitive_of(SCALAR_OPS.get(op_name(op)))


def function_of_op(op: Any) -> Callable[..., Any] | None:
    """Return the function for one of PyTensor's own scalar ops, from the table or from the op."""
    name = op_name(op)
    if name in SCALAR_OPS:
        return SCALAR_OPS[name]
    spec = getattr(op, "nfunc_spec", None)
    if not (name and spec):
        return None
    module = special if spec[0].startswith("scipy.special.") else np
    return getattr(module, spec[0].rpartition(".")[2])


def record(tape: Tape, function: Callable[..., Any], *args: Any) -> Any:
    """Record a call with its primitive's simplifications, where ``tape.call`` would make none."""
    rule = primitive_of(function).record
    return rule(tape, *args) if rule else tape.call(function, *args)


def absorbing_versions() -> Mapping[Any, Any]:
    """Return the substitutes for a tape on which zero times or over anything is zero."""
    return {function: entry.absorbing for function, entry in PRIMITIVES.items() if entry.absorbing}


def largest_slot(step: Step) -> int:
    """Return the size of the largest array that the step reads or makes for each point."""
    return max([x.size for x in (step.result, *step.args) if type(x) is Slot])


def _default_cost(function: Callable[..., Any]) -> float:
    # A partial wraps a function of which nothing is known, so it is taken to be expensive.
    if id(function) in _SCIPY_SPECIAL or isinstance(function, partial):
        return SPECIAL_COST
    return UFUNC_COST if isinstance(function, np.ufunc) else FUNCTION_COST


def step_cost(step: Step) -> float:
    """Return the rough work of a step for one point, in additions.

    If its primitive states no cost, a function of ``scipy.special`` has ``SPECIAL_COST``, another
    ufunc has ``UFUNC_COST``, and a plain function has ``FUNCTION_COST``.
    """
    primitive = primitive_of(step.function)
    cost = primitive.cost
    if cost is None:
        cost = _default_cost(primitive.function)
    return cost(step) if callable(cost) else largest_slot(step) * cost
