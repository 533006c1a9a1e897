"""Share independent pieces of work among as many threads as the user allows."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

MOST_THREADS = 8  # elementwise work waits for memory beyond this, and each holds its own arrays

T = TypeVar("T")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def allowed_threads() -> int:
    """Those of BLAS, which follow ``OMP_NUM_THREADS``, ``threadpool_limits`` and CPU affinity."""
    return min(MOST_THREADS, *([x.num_threads or 1 for x in _blas().lib_controllers] or [1]))


def for_each(work: Callable[[T], None], items: Iterable[T], threads: int) -> None:
    """The items are read in this thread, only a little ahead of the work, so it can be stopped."""
    if threads == 1:
        for item in items:
            work(item)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: list[Future[None]] = []
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > 2 * threads:
                running.pop(0).result()
        for future in running:
            future.result()
