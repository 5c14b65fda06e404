"""Keep BLAS to one thread where that is faster, and where no other thread can notice.

OpenBLAS has one limit for the whole process. If another thread entered a `threadpool_limits` block
while ours was set, as scikit-learn's estimators do, it would note 1 as the original and restore
that after we had left. So a solve sets the limit only if its thread is alone.
"""

import functools
import threading
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path

from threadpoolctl import ThreadpoolController

from cvxnear.linalg.dense import UNTHREADED

BEST_ALONE = 150  # up to this order, BLAS's threads cost more than they save
UNTHREADED_ENTRIES = 5000  # it starts none for a product with so few entries
# Where NumPy's wheels keep their libraries.
NUMPY_FOLDERS = "numpy.libs", "numpy/.dylibs", "numpy/.libs"
# The threads of these modules serve a notebook, a progress bar or a pool of processes, and run
# none of the program's own computations.
SERVICES = (
    "IPython.core.history",
    "ipykernel.",
    "tqdm.",
    "concurrent.futures.process",
    "multiprocessing.queues",
)

SETTING_LIMITS = threading.RLock()  # held from reading the limits to setting them, and over a fork


def is_alone(but_for: Collection[threading.Thread] = ()) -> bool:
    """Whether the calling thread is the only one that runs the program's code, but for those."""
    others = set(threading.enumerate()).difference([threading.current_thread()], but_for)
    return all(map(_is_service, others))


def _is_service(thread: threading.Thread) -> bool:
    """Judged by the module of the function that the thread runs, or else of its class."""
    work = getattr(thread, "_target", None) or type(thread)
    return str(getattr(work, "__module__", "")).startswith(SERVICES)


@functools.cache
def _all_blas() -> ThreadpoolController:
    """Every BLAS that is loaded. Scanning for them takes longer than a small solve."""
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _kernels_blas() -> ThreadpoolController:
    """Without a BLAS that NumPy's wheel keeps to itself, which the kernels hardly use.

    After a fork, to limit a pool starts its threads, and two pools that spin crowd out the solve.
    """
    paths = [library.filepath for library in _all_blas().lib_controllers]
    kept = [path for path in paths if not Path(path).parent.as_posix().endswith(NUMPY_FOLDERS)]
    return _all_blas().select(filepath=kept)


@contextmanager
def _limited(blas: ThreadpoolController) -> Iterator[None]:
    """Hold these libraries to one thread.

    One that has a single thread already is left out. So of two workers that overlap, only the
    first restores a limit that they share, and a BLAS on OpenMP gets a limit for each of them.
    """
    with ExitStack() as cleanup:
        with SETTING_LIMITS:
            if threaded := [own.filepath for own in blas.lib_controllers if own.num_threads != 1]:
                cleanup.enter_context(blas.select(filepath=threaded).limit(limits=1))
        yield


def is_threaded() -> bool:
    """Whether any BLAS would now use more than one thread."""
    return any(library.num_threads != 1 for library in _all_blas().lib_controllers)


def one_thread() -> AbstractContextManager[object]:
    """Hold every BLAS to one thread, whatever other threads there are."""
    return _limited(_all_blas())


def threads_for(order: float, entries: float) -> AbstractContextManager[object]:
    """One thread, where that is faster on matrices of this order and maps of so many entries."""
    if order > BEST_ALONE or (order <= UNTHREADED and entries <= UNTHREADED_ENTRIES):
        return nullcontext()
    return _limited(_kernels_blas()) if is_alone() else nullcontext()
