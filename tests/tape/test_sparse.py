"""Expressions in ``pytensor.sparse`` on the tape, against the same ones with dense matrices."""

import numpy as np
import pytensor
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from scipy import sparse

from pymc_normality._core.errors import NormalityError
from pymc_normality._model.graphs.tensors import lowered, runnable
from pymc_normality._tape.function import GraphFunction, joined
from pymc_normality._tape.passes.pipeline import OptimizedReplay
from pymc_normality._tape.primitives import sparse as primitives
from pymc_normality._tape.primitives.table import Primitive
from reference_models.sparse import indicators

pytestmark = pytest.mark.filterwarnings("ignore:Method .* is not implemented for sparse variables")

PYTHON = Mode(linker="py", optimizer=None)
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(2, 5, 4)) * (RNG.random((2, 5, 4)) < 0.5)
A[2] = 0
S = ps.as_sparse(sparse.csr_matrix(A))
T = ps.as_sparse(sparse.csc_matrix(B))
COUNTS = (A != 0).astype("int32")
PICKS = indicators(np.array([3, 0, 0, 2, 3]), 4).multiply(np.arange(1.0, 6)[:, None]).tocsr()
# Its second row is out of order, and has one position twice.
UNTIDY = sparse.csr_matrix(([1.0, 2, 3, 4, 0], [1, 3, 0, 3, 2], [0, 1, 4, 5]), (3, 4))

r = pt.dscalar("r")
u = pt.vector("u", shape=(5,))
v = pt.vector("v", shape=(4,))
M = pt.matrix("M", shape=(4, 2))
INPUTS = [r, u, v, M]
EXAMPLE = [np.ones(x.type.shape) for x in INPUTS]
POINTS = RNG.normal(size=(3, 18))
POINTS[0, 0] = 0  # where SciPy drops the entries of r * S from a sum

# Each gives a sparse expression and its dense twin.
FIXED = {
    "structured_dot": lambda: (ps.structured_dot(S, M), A @ M),
    "structured_dot on the right": lambda: (ps.structured_dot(M.T, T.T), M.T @ B.T),
    "dot": lambda: (ps.dot(T, v), B @ v),
    "dot on the right": lambda: (ps.dot(u, S), u @ A),
    "@": lambda: (S @ v, A @ v),
    "@ on the right": lambda: (u @ T, u @ B),
    "@ of matrices": lambda: (M.T @ S.T, M.T @ A.T),
    "true_dot": lambda: (ps.true_dot(S, M).toarray(), A @ M),
    "true_dot on the right": lambda: (ps.true_dot(M.T, T.T).toarray(), M.T @ B.T),
    "a dense copy": lambda: (S.toarray().T @ u / S.shape[0], A.T @ u / 5),
    "plus a dense matrix": lambda: (S + pt.outer(u, v), A + pt.outer(u, v)),
    "fixed arithmetic": lambda: (ps.dot((S - 2.0 * T) * B[0], v), ((A - 2 * B) * B[0]) @ v),
    "fixed sums": lambda: (ps.sp_sum(S, 0) * v, A.sum(0) * v),
    "integers": lambda: (ps.dot(sparse.csr_matrix(COUNTS), v), COUNTS @ v),
    "one entry in each row": lambda: (ps.dot(PICKS, v), PICKS.toarray() @ v),
    "no entries": lambda: (ps.dot(sparse.csr_matrix((5, 4)), v) + u, u),
    "repeated entries": lambda: (ps.dot(UNTIDY, v), UNTIDY.toarray() @ v),
}
VARYING = {
    "a sum": lambda: (ps.dot(u[0] * (S - r * T), v), u[0] * (A - r * B) @ v),
    "@ of a sum": lambda: ((S + r * T) @ v, (A + r * B) @ v),
    "a negated sum": lambda: (ps.dot(u, -(S + r * T)), u @ -(A + r * B)),
    "scaled rows": lambda: (ps.structured_dot(ps.row_scale(S, u), M), (u[:, None] * A) @ M),
    "scaled columns": lambda: (ps.col_scale(S, v).toarray(), A * v),
    "scaled csc": lambda: (ps.dot(ps.row_scale(ps.col_scale(T, v), u), v), u * (B @ v**2)),
    "times a row": lambda: (ps.sp_sum(S * v, 1), A @ v),
    "times a dense matrix": lambda: (ps.sp_sum(T * pt.outer(u, v)), u @ B @ v),
    "times a sparse matrix": lambda: (ps.sp_sum((S + r * T) * T, 0), ((A + r * B) * B).sum(0)),
    "a product": lambda: (
        ps.dot(ps.true_dot((S + r * T).T, u[0] * S), v),
        (A + r * B).T @ A @ v * u[0],
    ),
    "a dense product": lambda: (ps.dot(r * S, T.T), r * A @ B.T),
    "a diagonal": lambda: (ps.dot(ps.square_diagonal(v), M), v[:, None] * M),
    "a function of the entries": lambda: (
        ps.dot(ps.structured_exp(-(r * T).T), u),
        (pt.exp(-r * B) * (B != 0)).T @ u,
    ),
    "side by side": lambda: (
        ps.dot(u, ps.hstack([r * S, T], "csr")),
        pt.concatenate([r * u @ A, u @ B]),
    ),
    "one below another": lambda: (
        ps.dot(ps.vstack([S, r * T], "csc"), v),
        pt.concatenate([A @ v, r * B @ v]),
    ),
    "from a dense matrix": lambda: (ps.dot(ps.csr_from_dense(M).T, v), M.T @ v),
    "its shape": lambda: ((S + r * T).T.shape[0] * u, 4 * u),
}


def with_gradient(x):
    [x] = lowered([x])
    gradient = pytensor.grad(pt.sin(x).sum(), INPUTS, disconnected_inputs="ignore")
    return GraphFunction(INPUTS, [x, *gradient], "numpy").bind(EXAMPLE, {})


def functions_of(bound):
    return [step.function for step in bound.tape.leading_to(bound.outputs)]


@pytest.mark.parametrize("name", FIXED | VARYING)
def test_value_and_gradient_against_the_dense_twin(name, monkeypatch):
    monkeypatch.setattr(primitives, "MAX_DENSE_COPY", 0)  # as if the matrices were large
    ours, twin = map(with_gradient, (FIXED | VARYING)[name]())
    assert ours.outputs[0].shape == twin.outputs[0].shape
    assert_allclose(joined(ours(POINTS)), joined(twin(POINTS)), atol=1e-12)
    assert not any(isinstance(x, Primitive) for x in functions_of(ours))  # none point by point


@pytest.mark.parametrize("name", [x for x in FIXED | VARYING if "@" not in x])
def test_value_against_pytensors_own_code(name):
    """PyTensor builds ``@`` of a sparse matrix, but cannot evaluate it."""
    written, _ = (FIXED | VARYING)[name]()
    parts = np.split(POINTS[1], [1, 6, 10])
    values = {x: part.reshape(x.type.shape) for x, part in zip(INPUTS, parts, strict=True)}
    ours = GraphFunction(INPUTS, lowered([written]), "numpy").bind(EXAMPLE, {})
    expected = written.eval(values, mode=PYTHON, on_unused_input="ignore")
    assert_allclose(ours(POINTS)[0][1], expected, atol=1e-12)


@pytest.mark.parametrize("name", FIXED | VARYING)
def test_the_reference_runs_what_was_written(name):
    written, twin = (
        GraphFunction(INPUTS, runnable([x]), "numpy").reference(POINTS[1], EXAMPLE, {})
        for x in (FIXED | VARYING)[name]()
    )
    assert_allclose(written, twin, atol=1e-12)


def test_a_product_inside_a_loop():
    square = A[:4] + B[:4]
    matrix = ps.as_sparse(sparse.csr_matrix(square))
    states = pytensor.scan(
        lambda x: ps.dot(x, matrix), outputs_info=[pt.zeros(4) + v], n_steps=3, return_updates=False
    )
    ours = GraphFunction(INPUTS, lowered([states[-1]]), "numpy").bind(EXAMPLE, {})
    assert_allclose(ours(POINTS)[0], POINTS[:, 6:10] @ np.linalg.matrix_power(square, 3))
    assert not any(isinstance(x, Primitive) for x in functions_of(ours))


def test_a_function_of_the_entries_of_a_sum_is_left_to_pytensor():
    """Which entries a sum stores depends on their values."""
    x = ps.sp_sum(ps.structured_exp(r * S - r * S + T))
    with pytest.raises(NormalityError, match="cannot run on batches"):
        GraphFunction(INPUTS, lowered([x]), "numpy").bind(EXAMPLE, {})


@pytest.mark.parametrize(
    "build",
    [
        lambda free: ps.dot(S, free),
        lambda free: ps.dot(r * S, free),
        lambda free: ps.dot(PICKS, free),
        lambda free: ps.sp_sum(ps.col_scale(S, free)),
        lambda free: ps.sp_sum(r * S + S[:4]),
    ],
)
def test_shapes_that_do_not_match_are_refused(build):
    free = pt.dvector("free")
    function = GraphFunction([r, free], lowered([build(free)]), "numpy")
    with pytest.raises(NormalityError, match="cannot be evaluated"):
        function.bind([np.ones(()), np.ones(5)], {})


@pytest.mark.parametrize(
    ("build", "is_concave"),
    [
        (lambda: -pt.exp(ps.structured_dot(S, M)), True),
        (lambda: -ps.dot(ps.abs(S), pt.exp(v)), True),
        (lambda: -pt.exp(ps.dot(S - r * T, v)), True),
        (lambda: -ps.dot(S, pt.exp(v)), False),
        (lambda: -ps.dot(r * ps.abs(S), pt.exp(v)), False),
    ],
)
def test_concavity_is_proved_through_a_product(build, is_concave, monkeypatch):
    monkeypatch.setattr(primitives, "MAX_DENSE_COPY", 0)
    bound = GraphFunction(INPUTS, lowered([build().sum()]), "numpy").bind(EXAMPLE, {})
    assert bound.is_concave(np.arange(1, 18)) == is_concave


@pytest.mark.parametrize("columns", [1, 3])
def test_the_passes_merge_equal_rows(columns):
    rng = np.random.default_rng(1)
    distinct = sparse.csr_matrix(rng.normal(size=(60, 200)) * (rng.random((60, 200)) < 0.02))
    design = distinct[rng.integers(60, size=20_000)]
    beta = pt.matrix(shape=(200, columns))
    [logp] = lowered([-pt.exp(ps.structured_dot(design, beta)).sum()])
    function = GraphFunction([beta], [logp, pytensor.grad(logp, beta)], "numpy", optimize=True)
    bound = function.bind([np.zeros((200, columns))], {})
    assert isinstance(bound.evaluate, OptimizedReplay) and bound.cost < design.shape[0]

    points = rng.normal(size=(2, 200, columns))
    for point, value, gradient in zip(points, *bound(points.reshape(2, -1)), strict=True):
        assert_allclose(value, -np.exp(design @ point).sum())
        assert_allclose(gradient, -design.T @ np.exp(design @ point), atol=1e-9)
