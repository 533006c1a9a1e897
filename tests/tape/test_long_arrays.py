"""Long tapes keep no array for each step, and give the same bits on any number of threads."""

import os
import subprocess
import sys
import textwrap
import threading
import tracemalloc

import numpy as np
import pytensor.tensor as pt
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_normality._core import budget as _budget
from pymc_normality._core.density import Density
from pymc_normality._tape import replay
from pymc_normality._tape.function import GraphFunction
from pymc_normality._tape.threads import allowed_threads, blas_for

X = np.random.default_rng(0).normal(size=200_000)
POINTS = np.linspace(0.5, 1.5, 7)[:, None]


def bound(build):
    """Return the batch function, after the passes, of a graph that is built on one parameter."""
    theta = pt.vector(shape=(1,))
    return GraphFunction([theta], [build(theta)], "numpy", optimize=True).bind([np.ones(1)], {})


def test_memory_does_not_grow_with_the_steps():
    def chain(x, sin):
        for _ in range(30):
            x = sin(x) * 1.01
        return x.sum()

    tracemalloc.start()
    function = bound(lambda theta: chain(theta * X, pt.sin))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 5 * X.nbytes
    np.testing.assert_allclose(function(POINTS[:1])[0], chain(0.5 * X, np.sin))


def test_an_op_without_a_rule_is_recorded_on_true_values():
    # The index is in range only if the values differ.
    def build(theta):
        x = theta * X
        return x[pt.argmax(x) + X.size * pt.eq(x.max(), x.min())]

    np.testing.assert_allclose(bound(build)(POINTS)[0], POINTS[:, 0] * X.max())


def test_threads_change_nothing(monkeypatch):
    seen = set()
    for_each = replay.for_each

    def watched(work, items, threads):
        for_each(lambda item: (seen.add(threading.get_ident()), work(item)), items, threads)

    monkeypatch.setattr(replay, "for_each", watched)
    function = bound(lambda theta: pt.exp(theta * X).sum())
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(replay, "allowed_threads", lambda threads=threads: threads)
        with _budget.spending(_budget.Budget()) as budget:
            results.append((function(POINTS)[0].tolist(), budget.spent))
        assert (seen == {threading.get_ident()}) == (threads == 1)
    assert results[0] == results[1]
    with _budget.spending(_budget.Budget(max_seconds=-1)), pytest.raises(_budget.OutOfTime):
        function(POINTS)


def test_the_users_limit_holds():
    with threadpool_limits(1):
        assert allowed_threads() == 1


def test_blas_is_held_to_one_thread_until_the_last_of_overlapping_calls_ends():
    def threads():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    small, large = (Density(None, None, ["x"] * size) for size in (5, 5000))
    with threadpool_limits(2):
        before = threads()
        allowed = allowed_threads()
        with blas_for(large):
            assert threads() == before
        first, second = blas_for(small), blas_for(small)
        first.__enter__()
        with pytest.raises(KeyboardInterrupt), second:
            first.__exit__(None, None, None)
            assert allowed_threads() == allowed and 1 in threads()
            raise KeyboardInterrupt
        assert threads() == before


@pytest.mark.slow
@pytest.mark.parametrize("first_out", [0, 1])
def test_blas_has_its_threads_back_whichever_of_two_threads_ends_first(first_out):
    """In a process of its own, where no limit of the tests' has made the main thread the owner."""
    code = f"""
        from concurrent.futures import ThreadPoolExecutor
        from threadpoolctl import threadpool_info
        from pymc_normality._core.density import Density
        from pymc_normality._tape.threads import blas_for

        threads = lambda: [x["num_threads"] for x in threadpool_info()]
        before = threads()
        limit = blas_for(Density(None, None, ["x"]))
        pools = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        for pool in pools:
            pool.submit(limit.__enter__).result()
        assert 1 in threads()
        for pool in pools[{first_out}], pools[1 - {first_out}]:
            pool.submit(limit.__exit__, None, None, None).result()
        assert threads() == before, (before, threads())
    """
    env = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", textwrap.dedent(code)], env=env, check=True)
