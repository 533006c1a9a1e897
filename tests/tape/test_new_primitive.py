"""One entry in the table gives an operation its value, Hessian, cost and proof of concavity."""

import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_normality._laplace.nested.from_model import hierarchy_of
from pymc_normality._model.graphs import cache
from pymc_normality._tape.derivatives import TooDenseError, central_difference, formulas
from pymc_normality._tape.function import GraphFunction
from pymc_normality._tape.jacobian import Jacobians
from pymc_normality._tape.primitives import facts, table
from pymc_normality._tape.primitives.facts import Facts
from pymc_normality._tape.primitives.table import Primitive, op_rule, register
from pymc_normality._verdict.diagnosis import posterior_of

POINTS = np.random.default_rng(0).normal(size=(2, 3))


@pytest.fixture(autouse=True)
def restored_table():
    """The table without the two operations that these tests add, should it ever have them.

    The graph cache holds the rules that it found, so it must not outlive them either.
    """
    saved = [(x, dict(x)) for x in (table.PRIMITIVES, table.SCALAR_OPS, table.OP_RULES)]
    for function in (np.cosh, np.sort):
        table.PRIMITIVES.pop(function, None)
    table.SCALAR_OPS.pop("Cosh", None)
    table.OP_RULES.pop("SortOp", None)
    cache.forget()
    yield
    cache.forget()
    for registry, entries in saved:
        registry.clear()
        registry.update(entries)


def recorded(build):
    x = pt.vector(shape=(3,))
    return GraphFunction([x], [build(x)], "numpy").bind([np.ones(3)], {})


def functions_on(tape):
    return [step.function for step in tape.steps]


def test_one_entry_gives_the_value_the_hessian_the_cost_and_the_proof():
    def cosh(x):
        return (np.exp(x) + np.exp(-x)) / 2

    def slope(y, x):
        return np.sinh(x)

    def concavity(x):
        curvature = facts.CONVEX if x.curvature == facts.AFFINE else facts.UNKNOWN
        return Facts(x.varies, curvature, facts.positive_if_finite(x))

    before = recorded(lambda x: -pt.cosh(x).sum())
    register(
        Primitive(
            cosh,
            scalar_ops=("Cosh",),
            elementwise=True,
            cost=17.0,
            slope=formulas(slope),
            concavity=concavity,
        )
    )
    after = recorded(lambda x: -pt.cosh(x).sum())
    assert cosh in functions_on(after.tape) and np.cosh not in functions_on(after.tape)
    np.testing.assert_allclose(after(POINTS)[0], -np.cosh(POINTS).sum(axis=1))
    assert after.cost - before.cost == pytest.approx(3 * (17 - table.UFUNC_COST))
    assert after.is_concave(np.arange(3)) and not before.is_concave(np.arange(3))

    with pm.Model() as model:  # the gradient has a cosh, whose slope is then in the Hessian
        u = pm.Normal("u", pm.Normal("mu"), shape=2)
        pm.Potential("y", pt.sinh(u).sum())
    posterior = posterior_of(model)
    hierarchy, _ = hierarchy_of(posterior, ["u"])
    assert slope in functions_on(posterior.recordings[hierarchy.density][1].tape)
    assert not hierarchy.dense.any()
    np.testing.assert_allclose(hierarchy.derivatives(POINTS)[2], 1 - np.sinh(POINTS[:, 1:]), 1e-13)


def test_the_example_in_the_manual():
    page = (Path(__file__).parents[2] / "docs" / "tape.md").read_text(encoding="utf-8")
    cosh, sort = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(cosh, names := {})
    exec(sort, names)
    assert recorded(lambda x: -pt.cosh(2 * x).sum()).is_concave(np.arange(3))
    function = recorded(pt.sort)
    assert np.sort in functions_on(function.tape)
    np.testing.assert_array_equal(function(POINTS)[0], np.sort(POINTS))


@pytest.mark.parametrize("has_entry", [False, True])
def test_a_ufunc_of_which_nothing_is_stated_is_differenced_and_proves_nothing(has_entry):
    if has_entry:
        register(Primitive(np.cosh, scalar_ops=("Cosh",)))
    function = recorded(lambda x: -pt.cosh(x))
    assert function.cost == pytest.approx(2 * 3 * table.UFUNC_COST)
    assert not function.is_concave(np.arange(3))
    Jacobians(function.tape, np.arange(3), 100).entries(function.outputs[0])
    assert central_difference in functions_on(function.tape)


def test_another_function_of_which_nothing_is_stated_has_no_jacobian():
    op_rule("SortOp")(lambda tape, node, x, *axis: tape.call(np.sort, x, -1))
    function = recorded(pt.sort)
    assert table.step_cost(function.tape.steps[-1]) == 3 * table.FUNCTION_COST
    assert not function.is_concave(np.arange(3))
    with pytest.raises(TooDenseError):
        Jacobians(function.tape, np.arange(3), 100).entries(function.outputs[0])


@pytest.mark.parametrize("entry", [Primitive(np.exp), Primitive(np.exp2, scalar_ops=("Exp",))])
def test_nothing_has_two_entries(entry):
    with pytest.raises(ValueError, match="already has an entry"):
        register(entry)
