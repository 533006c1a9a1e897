"""Share independent pieces of work among as many threads as the user allows."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import cache
from threading import Lock, get_ident
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from pymc_normality._core.density import Density

SMALL_ORDER = 600  # parameters, up to which a second thread of BLAS saves no time
MOST_THREADS = 8  # elementwise work waits for memory beyond this, and each holds its own arrays

T = TypeVar("T")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _OneBlasThread:
    """Holds BLAS to one thread for as long as the thread that came first is inside.

    NumPy and SciPy each have a pool that spins after its work. On small matrices, where the two
    take turns, those pools only fight for the cores. Only the thread that set a limit can lift it,
    so a call in another thread leaves the limit alone, and may lose it halfway.
    """

    def __init__(self) -> None:
        self._lock, self._limit = Lock(), ExitStack()
        self._owner: int | None = None
        self._depth = 0  # the owner's calls that are under way
        self.allowed = 0  # the user's own number, while it is held down

    def __enter__(self) -> None:
        with self._lock:
            if self._owner is None:
                self.allowed = allowed_threads()
                self._limit.enter_context(_blas().limit(limits=1))
                self._owner = get_ident()
            if self._owner == get_ident():
                self._depth += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            if self._owner != get_ident():
                return
            self._depth -= 1
            if not self._depth:
                self._limit.close()
                self._owner, self.allowed = None, 0


_ONE = _OneBlasThread()


def blas_for(density: Density) -> AbstractContextManager[None]:
    """BLAS on one thread within the block, unless this density's matrices can use more."""
    return nullcontext() if density.size > SMALL_ORDER or density.is_large else _ONE


def allowed_threads() -> int:
    """Those of BLAS, which follow ``OMP_NUM_THREADS``, ``threadpool_limits`` and CPU affinity."""
    found = _ONE.allowed or min([x.num_threads or 1 for x in _blas().lib_controllers] or [1])
    return min(MOST_THREADS, found)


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
