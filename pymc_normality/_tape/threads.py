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
MAX_THREADS = 8  # elementwise work waits for memory beyond this, and each holds its own arrays

T = TypeVar("T")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _OneBlasThread:
    """A context that limits BLAS to one thread for as long as the first thread to enter is inside.

    NumPy and SciPy each have a pool that spins after its work. On small matrices, where the two
    take turns, those pools only fight for the cores. Only the thread that set a limit can lift it,
    so a call in another thread leaves the limit alone, and may lose it halfway.
    """

    def __init__(self) -> None:
        self._lock = Lock()
        self._limit = ExitStack()
        self._owner: int | None = None
        self._depth = 0  # the owner's calls that are under way
        self.allowed = 0  # the user's number of threads while the limit is on, and else zero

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
                self._owner = None
                self.allowed = 0


_ONE_BLAS_THREAD = _OneBlasThread()


def blas_for(density: Density) -> AbstractContextManager[None]:
    """Return a context with BLAS on one thread, unless this density's matrices can use more."""
    return nullcontext() if density.size > SMALL_ORDER or density.is_large else _ONE_BLAS_THREAD


def allowed_threads() -> int:
    """Return how many threads a replay may use: as many as the user allows BLAS, up to a limit.

    That number follows ``OMP_NUM_THREADS``, ``threadpool_limits`` and the CPU affinity.
    """
    allowed = _ONE_BLAS_THREAD.allowed
    if not allowed:
        allowed = min((x.num_threads or 1 for x in _blas().lib_controllers), default=1)
    return min(MAX_THREADS, allowed)


def for_each(work: Callable[[T], None], items: Iterable[T], threads: int) -> None:
    """Call ``work`` on each item, on so many threads.

    The items are read in the calling thread, only a little ahead of the work, so an iterator can
    stop the work by raising.
    """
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
