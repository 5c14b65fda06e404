"""Keep BLAS to one thread while a worker is busy, so that workers do not fight over the cores."""

import functools
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

from threadpoolctl import ThreadpoolController

from cvxnear.kernels.dense import UNTHREADED
from cvxnear.runtime.interrupts import SharedContext

BEST_ALONE = 150  # up to this order, BLAS's threads cost more than they save
UNTHREADED_ENTRIES = 5000  # it starts none for a product with so few entries
# Where NumPy's wheels keep their libraries.
NUMPY_FOLDERS = "numpy.libs", "numpy/.dylibs", "numpy/.libs"


@functools.cache
def _controller() -> ThreadpoolController:
    """Scanning the loaded libraries takes longer than a small solve."""
    return ThreadpoolController()


@functools.cache
def _kernels_controller() -> ThreadpoolController:
    """Without a BLAS that NumPy's wheel keeps to itself, which the kernels hardly use.

    After a fork, to limit a pool starts its threads, and two pools that spin crowd out the solve.
    """
    paths = [library.filepath for library in _controller().lib_controllers]
    kept = [path for path in paths if not Path(path).parent.as_posix().endswith(NUMPY_FOLDERS)]
    return _controller().select(filepath=kept)


def _limit() -> AbstractContextManager[object]:
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def _process_limit() -> Iterator[None]:
    """OpenBLAS has one limit for the process, and only the thread that set it may lift it.

    The last worker out need not be the first one in, so a keeper thread does both. It is a plain
    thread, since executors refuse all work once the main thread has ended.
    """
    held, released = threading.Event(), threading.Event()

    def keep() -> None:
        try:
            with _limit():
                held.set()
                released.wait()
        finally:
            held.set()

    keeper = threading.Thread(target=keep, daemon=True)
    with ExitStack() as cleanup:
        with suppress(RuntimeError):  # Python 3.12 may refuse a thread then; only speed is lost
            keeper.start()
            cleanup.callback(keeper.join)
            cleanup.callback(released.set)
            held.wait()
        yield


PROCESS_LIMIT = SharedContext(_process_limit)


@contextmanager
def one_thread() -> Iterator[None]:
    with PROCESS_LIMIT, _limit():  # a BLAS built on OpenMP has a limit for each calling thread
        yield


def threads_for(order: float, entries: float) -> AbstractContextManager[object]:
    """One thread, where that is faster on matrices of this order and maps of so many entries.

    No solve starts a thread, so a process's only thread stays the only one that solves. It can do
    without the keeper, whose start takes as long as a small solve.
    """
    if order > BEST_ALONE or (order <= UNTHREADED and entries <= UNTHREADED_ENTRIES):
        return nullcontext()
    if threading.active_count() > 1:
        return one_thread()
    return _kernels_controller().limit(limits=1, user_api="blas")
