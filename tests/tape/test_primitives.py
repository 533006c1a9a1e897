"""Each entry of the table of primitives against numbers: its derivatives and what it states.

An elementwise entry is tested as soon as it is registered. Another needs a line in ``ARGUMENTS``.
"""

import inspect
from itertools import product

import numpy as np
import pytensor.scalar as ps
import pytest
from scipy import special as scipy_special
from scipy.sparse import csr_array

from pymc_normality._core.compat import op_name
from pymc_normality._core.sparse import summing
from pymc_normality._tape.concavity import facts_of_step
from pymc_normality._tape.jacobian import Jacobians
from pymc_normality._tape.primitives import (
    facts,
    indexing,
    linalg,
    logic,
    products,
    reductions,
    shapes,
    sparse,
    special,
)
from pymc_normality._tape.primitives.table import (
    PRIMITIVES,
    SCALAR_OPS,
    primitive_of,
    record,
    step_cost,
)
from pymc_normality._tape.replay import Replay
from pymc_normality._tape.tape import Slot, Tape, slots_in

SIZE = 24  # coordinates, which are enough for the arguments of any one step
POINT = np.random.default_rng(0).uniform(0.15, 0.85, SIZE)  # inside the domain of most functions
MATRIX = np.array([[2.0, 0, 0], [-1, 3, 0], [0.5, 1, 1.5]])
MASK = np.array([True, False, True])
ALL = slice(None)
BOOLEAN = (np.bitwise_and, np.bitwise_or, np.invert)


class Arguments:
    """Makes slots out of coordinates that no earlier one has used."""

    def __init__(self, transform=lambda tape, x: x):
        self.tape = Tape(POINT)
        self._transform = transform
        self._used = 0

    def __call__(self, *shape):
        start = self._used
        self._used += int(np.prod(shape))
        flat = indexing.index(self.tape, self.tape.points, (slice(start, self._used),))
        return self._transform(self.tape, shapes.reshape(self.tape, flat, shape))

    def test(self, *shape):
        return self.tape.call(np.greater, self(*shape), np.asarray(0.0))

    def indices(self, values):
        return shapes.batched(self.tape, np.array(values))

    def with_decay(self):
        x = self(3)
        return x, self.tape.call(special.decay, x)


# For each function that does not just take vectors of floats, the argument lists to try.
ARGUMENTS = {
    np.asarray: [lambda new: (new(3), "float64")],
    np.where: [lambda new: (MASK, new(3), new(3)), lambda new: (new.test(3), new(3), new(3))],
    np.bitwise_and: [lambda new: (new.test(3), new.test(3))],
    np.bitwise_or: [lambda new: (new.test(3), new.test(3))],
    np.invert: [lambda new: (new.test(3),)],
    special._log1mexp: [lambda new: (new.tape.call(np.negative, new(3)),)],
    special.sigmoid: [Arguments.with_decay],
    special.softplus: [Arguments.with_decay],
    logic.select: [
        lambda new: (new.test(), new(3), new(3), 1),
        lambda new: (new.test(), new(3), -np.inf, 1),
    ],
    shapes.reshape_batch: [lambda new: (new(2, 3), (3, 2))],
    shapes.broadcast_batch: [lambda new: (new(1, 3), (2, 3))],
    shapes.repeat_batch: [lambda new: (new.tape.points, MATRIX)],
    shapes.concatenate_batch: [lambda new: (-1, new(2, 1), new(2, 3))],
    shapes.stack_batch: [lambda new: (-1, new(), new()), lambda new: (-2, new(3), new(3))],
    np.transpose: [lambda new: (new(2, 3), (0, 2, 1))],
    np.swapaxes: [lambda new: (new(2, 3), -1, -2)],
    np.ndarray.__getitem__: [lambda new: (new(2, 3), (ALL, 1, slice(None, None, -1)))],
    np.take: [lambda new: (new(3), np.array([[2, 0], [2, 2]]), 1)],
    indexing.take_each: [lambda new: (new(3), new.indices([[2, 0], [2, 2]]))],
    indexing.add_at_each: [lambda new: (new(3), new(4), new.indices([2, 0, 2, 2]))],
    indexing.update: [
        lambda new: (new(4), new(2), (ALL, slice(1, 3)), False),
        lambda new: (new(4), new(2), (ALL, slice(1, 3)), True),
        lambda new: (new(4), np.array([5.0, 7.0]), (ALL, slice(1, 3)), False),
    ],
    indexing.scatter_add: [lambda new: (new(3), new(4), summing(np.array([2, 0, 2, 2]), 3))],
    reductions.reduce_axes: [
        lambda new: (new(2, 3), np.add, (-2,)),
        lambda new: (new(2, 3), np.maximum, (-1,)),
        lambda new: (new(2, 3), np.minimum, (-2, -1)),
        lambda new: (new.test(3), np.bitwise_and, (-1,)),
    ],
    reductions.sum_last: [lambda new: (new(2, 3),)],
    reductions.dot: [lambda new: (new(6), new(6))],
    reductions.softmax_shift: [lambda new: (new(2, 3), (-1,))],
    reductions.softmax_gradient: [lambda new: (new(2, 3), new(2, 3), (-1,))],
    scipy_special.softmax: [lambda new: (new(2, 3), (-1,))],
    scipy_special.log_softmax: [lambda new: (new(2, 3), (-2,))],
    np.cumsum: [lambda new: (new(2, 3), -1), lambda new: (new(2, 3), -2)],
    np.cumprod: [lambda new: (new(2, 3), -1)],
    products.matmul: [
        lambda new: (new(2, 3), new(3, 2)),
        lambda new: (MATRIX, new(3, 2)),
        lambda new: (new(1, 3), np.abs(MATRIX)),
        lambda new: (MATRIX, new.tape.call(products.matmul, MATRIX.T, new(3, 1))),  # a filled block
    ],
    sparse.sparse_matmul: [
        lambda new: (csr_array(MATRIX[1:]), new(2, 3)),
        lambda new: (csr_array(np.abs(MATRIX)), new(3)),
        lambda new: (csr_array(np.abs(MATRIX) * MASK[:, None]), new(3)),  # an empty row
    ],
    linalg.solve: [lambda new: (MATRIX, new(3, 2)), lambda new: (MATRIX, new(3, 1), True, False)],
    linalg.cho_solve: [lambda new: (MATRIX, new(3, 2), True)],
}
# Their derivative is zero by design: the steps that use them account for it, or it cancels.
HELD_CONSTANT = (special.decay, reductions.softmax_shift, reductions._tie_shares)


def arity(function):
    if isinstance(function, np.ufunc):
        return function.nin
    return sum(p.default is p.empty for p in inspect.signature(function).parameters.values())


def argument_lists(function):
    if function in ARGUMENTS or not primitive_of(function).is_elementwise:
        return ARGUMENTS[function]
    return [lambda new: [new(3) for _ in range(arity(function))]]


def steps_of(function, **options):
    """Yield a tape and its last step, which calls the function, for each list of arguments."""
    for arguments in argument_lists(function):
        new = Arguments(**options)
        result = new.tape.call(function, *arguments(new))
        yield new.tape, new.tape.steps[result.index - 1]


def examples(step):
    return [x.example if isinstance(x, Slot) else x for x in step.args]


def entries_with(condition):
    """Parametrise a test by the entries that have a field set, or that meet a condition."""
    entries = [
        entry
        for entry in PRIMITIVES.values()
        if (getattr(entry, condition) if isinstance(condition, str) else condition(entry))
    ]
    assert entries
    return pytest.mark.parametrize("entry", entries, ids=lambda entry: entry.function.__name__)


def is_differentiable(entry):
    has_rule = entry.is_elementwise or entry.jacobian or entry.expansion or entry.linear_parts
    return has_rule and entry.function not in HELD_CONSTANT


@entries_with(is_differentiable)
def test_the_jacobian_against_differences(entry):
    for tape, step in steps_of(entry.function):
        value = Replay(tape, [step.result])
        moves = 1e-6 * np.eye(SIZE)
        expected = (value(POINT + moves)[0] - value(POINT - moves)[0]).reshape(SIZE, -1).T / 2e-6
        jacobian = np.zeros_like(expected)
        entries = Jacobians(tape, np.arange(SIZE), 1e6).entries(step.result)
        if entries is not None:
            [[values]] = Replay(tape, [entries.values])(POINT[None])
            jacobian[entries.rows, entries.columns] = values
        np.testing.assert_allclose(jacobian, expected, rtol=1e-6, atol=1e-7)


def chain(*functions):
    def transform(tape, x):
        for function in functions:
            x = record(tape, function, x)
        return x

    return transform


# Arguments of every sign and curvature that can be proved.
TRANSFORMS = [
    chain(),
    chain(np.exp),
    chain(np.exp, np.negative),
    chain(np.square),
    chain(np.square, np.negative),
    chain(np.square, np.exp),
    chain(special.sigmoid),
    chain(special.sigmoid, np.log),
    chain(special.softplus),
]
CONSTANTS = [np.asarray(2.0), np.asarray(-0.5), np.asarray(0.0), np.array([1.0, 0, -1])]


def assert_facts_are_true(tape, result):
    """Check what is proved of a value against its signs, and its chords between random points."""
    known = {tape.points: facts.Facts(True, facts.AFFINE, facts.REAL)}
    for step in tape.leading_to([result]):
        args = [
            known[x] if isinstance(x, Slot) else facts.of_fixed(x).completed() for x in step.args
        ]
        known[step.result] = facts_of_step(step, args).completed()
    proved = known[result]

    a, b = np.random.default_rng(1).uniform(-1.2, 1.2, (2, 60, SIZE))
    [values] = Replay(tape, [result])(np.vstack([a, (a + b) / 2, b]))
    for sign, occurs in [
        (facts.NEGATIVE, values < 0),
        (facts.ZERO, values == 0),
        (facts.POSITIVE, values > 0),
        (facts.NONFINITE, ~np.isfinite(values)),
    ]:
        assert proved.signs & sign or not occurs.any()
    with np.errstate(all="ignore"):
        for curvature, curve in (proved.curvature, values), (proved.log_curvature, np.log(values)):
            first, middle, last = np.split(curve, 3)
            above_chord = (middle - (first + last) / 2) / (1 + np.abs(middle))
            assert curvature & facts.CONCAVE or not (above_chord > 1e-9).any()
            assert curvature & facts.CONVEX or not (above_chord < -1e-9).any()


@pytest.mark.slow
@entries_with(lambda entry: entry.concavity or entry.concavity_of_step)
def test_signs_and_curvatures_against_numbers(entry):
    with np.errstate(all="ignore"):
        for transform in TRANSFORMS:
            for tape, step in steps_of(entry.function, transform=transform):
                assert_facts_are_true(tape, step.result)
        if entry.function in ARGUMENTS or arity(entry.function) != 2:
            return
        for first, second in product(TRANSFORMS, TRANSFORMS + CONSTANTS):
            new = Arguments()
            a = first(new.tape, new(3))
            b = second(new.tape, new(3)) if callable(second) else second
            for args in (a, b), (b, a):
                assert_facts_are_true(new.tape, new.tape.call(entry.function, *args))


@entries_with("scalar_ops")
def test_the_value_is_that_of_pytensors_scalar_op(entry):
    ops = {op_name(x): x for x in vars(ps).values() if isinstance(x, ps.ScalarOp)}
    _, step = next(steps_of(entry.function))
    for name in (ops.keys() & entry.scalar_ops) - {"Cast"}:  # each cast has a dtype of its own
        args = [np.ravel(x) for x in examples(step)[: ops[name].nin if ops[name].nin > 0 else 2]]
        expected = [float(ops[name].impl(*column)) for column in zip(*args, strict=True)]
        np.testing.assert_allclose(step.result.example[0], expected, rtol=1e-7)


def test_every_scalar_op_that_an_entry_names_exists():
    def descendants(base):
        return {x for child in base.__subclasses__() for x in {child, *descendants(child)}}

    only_in_pytensor_2 = {"XlogX", "XlogY0"}
    assert set(SCALAR_OPS) - {x.__name__ for x in descendants(ps.ScalarOp)} <= only_in_pytensor_2


@entries_with("is_elementwise")
def test_an_elementwise_function_takes_each_element_apart(entry):
    for _, step in steps_of(entry.function):
        second = [x[..., 1:2] if isinstance(x, np.ndarray) else x for x in examples(step)]
        np.testing.assert_allclose(entry.function(*second), step.result.example[..., 1:2], 1e-14)


@entries_with(lambda entry: entry.moves or not entry.rounds)
def test_a_function_that_moves_or_never_rounds_gives_elements_of_its_arguments(entry):
    for _, step in steps_of(entry.function):
        operands = entry.moves(step.args) if entry.moves else range(len(step.args))
        if operands:
            elements = np.concatenate([np.ravel(examples(step)[i]) for i in operands])
            assert np.isin(step.result.example, elements).all()


@entries_with("record")
def test_a_simplified_recording_has_the_plain_value(entry):
    """On the arguments that the rules look for: negatives, sigmoids and special constants."""
    constants = [np.asarray(x) for x in (-2.0, -1.0, 0.0, 0.5, 1.0, 2.0)]
    new = Arguments()
    x = new(3)
    slots = [x] + [record(new.tape, f, x) for f in (np.negative, np.log, special.sigmoid)]
    slots += [record(new.tape, f, new(3)) for f in (np.negative, np.log, special.softplus)]
    slots.append(record(new.tape, special.softplus, slots[1]))
    if entry.function is np.where:
        cases = product([MASK, MASK | True, MASK & False], slots, slots)
    elif entry.function is np.asarray or arity(entry.function) == 1:
        cases = product(slots)
    else:
        cases = [*product(slots, slots + constants), *product(constants, slots)]
    with np.errstate(all="ignore"):
        for args in cases:
            both = [entry.record(new.tape, *args), new.tape.call(entry.function, *args)]
            simplified, plain = (x.example if isinstance(x, Slot) else x for x in both)
            np.testing.assert_allclose(np.broadcast_to(simplified, plain.shape), plain, 1e-14)


@entries_with("faster")
def test_a_faster_version_has_the_same_values(entry):
    for tape, step in steps_of(entry.function, transform=chain(np.negative)):
        for point in POINT, -POINT, POINT - 0.5:
            args = [
                Replay(tape, [x])(point[None], dtype=x.dtype)[0] if isinstance(x, Slot) else x
                for x in step.args
            ]
            np.testing.assert_array_equal(entry.faster(step)(*args), entry.function(*args))


@entries_with("may_alias")
def test_a_function_that_may_alias_does(entry):
    a, b = POINT[:3], POINT[3:6]
    if entry.function is logic.select:
        assert entry.function(MASK | True, a, b, 0) is a
    else:
        assert entry.function(MASK & False, a, b) is b


@entries_with("along_axes")
def test_a_function_along_the_last_axis_takes_each_row_apart(entry):
    steps = [x for _, x in steps_of(entry.function) if x.args[-1] in (-1, (-1,))]
    x, *rest = examples(steps[0])
    np.testing.assert_array_equal(entry.function(x[:, 1:], *rest), steps[0].result.example[:, 1:])


@entries_with("joins_tiles")
def test_the_tiles_of_a_reduction_join_to_the_whole(entry):
    for _, step in steps_of(entry.function):
        if step.result.size == 1:
            args = examples(step)
            tiles = [
                entry.function(*(x[..., tile] if isinstance(x, np.ndarray) else x for x in args))
                for tile in (slice(2), slice(2, None))
            ]
            np.testing.assert_allclose(entry.joins_tiles(step.args)(*tiles), step.result.example)


@entries_with(lambda entry: entry.neutral is not None)
def test_the_neutral_element(entry):
    np.testing.assert_array_equal(entry.function(POINT, entry.neutral), POINT)


@entries_with("associative")
def test_an_associative_function_takes_its_arguments_in_any_order(entry):
    f = entry.function
    a, b, c = POINT.reshape(3, -1)
    np.testing.assert_allclose(f(f(a, b), c), f(b, f(c, a)))


@entries_with("idempotent")
def test_an_idempotent_function(entry):
    x = MASK if entry.function in BOOLEAN else POINT
    np.testing.assert_array_equal(entry.function(x, x), x)


@entries_with("zero_factors")
def test_a_zero_factor_gives_zero(entry):
    for i in range(entry.zero_factors):
        args = [POINT] * arity(entry.function)
        args[i] = 0 * POINT
        assert not entry.function(*args).any()


@entries_with("absorbing")
def test_an_absorbing_version_differs_only_at_zero(entry):
    a, b = POINT.reshape(2, -1)
    np.testing.assert_array_equal(entry.absorbing(a, b), entry.function(a, b))
    with np.errstate(all="ignore"):
        assert not entry.absorbing(np.zeros(3), np.array([0, np.inf, np.nan])).any()


@entries_with("exact_zero")
def test_an_exact_zero_is_one_in_longer_floats_too(entry):
    grid = np.array([5e-324, 1e-300, 0.5, 1, 1 + 2e-16, 3, 1e300])
    args = np.meshgrid(*[np.r_[grid, -grid]] * arity(entry.function))
    with np.errstate(all="ignore"):
        is_zero = entry.function(*args) == 0
        assert not entry.function(*(x.astype(np.longdouble) for x in args))[is_zero].any()


@entries_with("divides")
def test_a_division_grows_as_its_last_argument_shrinks(entry):
    assert entry.function(*[1.0] * (arity(entry.function) - 1), 1e-200) == pytest.approx(1e200)


@entries_with("may_wrap")
def test_small_integers_wrap(entry):
    args = np.array([[127, -127], [3, 3]])[: arity(entry.function)]
    assert (entry.function(*args.astype("int8")) != entry.function(*args)).any()


@entries_with(lambda entry: entry.usual_outcome is not None)
def test_the_usual_outcome_is_that_at_ordinary_numbers(entry):
    args = POINT.reshape(2, -1)[: arity(entry.function)]
    assert (entry.function(*args) == entry.usual_outcome).all()


@entries_with("is_ordering")
def test_an_ordering_turns_round_with_its_arguments(entry):
    a, b = POINT.reshape(2, -1)
    assert (entry.function(a, b) != entry.function(b, a)).all()


@entries_with("shared_by_branches")
def test_a_function_that_branches_share_is_elementwise_in_one_argument(entry):
    assert entry.is_elementwise and arity(entry.function) == 1


@entries_with("series")
def test_a_series_is_in_all_but_the_last_argument(entry):
    count, scale = entry.series
    assert count == arity(entry.function) - 1
    assert 0 < scale(np.float64(4.0)).eval(mode="FAST_COMPILE") <= 4


@pytest.mark.parametrize(
    ("function", "cost"),
    [
        (np.add, 3 * 0.7),
        (np.exp, 3 * 8),
        (np.power, 3 * 20),
        (special.sigmoid, 3 * 2),
        (special.softplus, 3 * 8),
        (scipy_special.gammaln, 3 * 20),
        (scipy_special.gammainc, 3 * 150),
        (special.hyp2f1, 3 * 500),
        (shapes.reshape_batch, 0),
        (logic.select, 0),
        (np.take, 4 * 1.2),
        (reductions.reduce_axes, 6 * 2),
        (reductions.dot, 6 * 0.4),
        (scipy_special.softmax, 6 * 20),
        (products.matmul, 6 * 2 + 4 * 3 / 16),
        (linalg.solve, 6 * 30),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_the_costs_on_which_seeded_results_depend(function, cost):
    _, step = next(steps_of(function))
    assert step_cost(step) == cost


@pytest.mark.parametrize("function", HELD_CONSTANT[:2])
def test_what_is_held_constant_has_no_jacobian(function):
    tape, step = next(steps_of(function))
    assert slots_in(step.args) and not Jacobians(tape, np.arange(SIZE), 1e6).of(step.result)
