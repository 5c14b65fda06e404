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

LARGEST_SINGLE_THREADED = 150  # up to this order, BLAS's threads cost more than they save
UNTHREADED = 25  # up to this order, a decomposition starts no threads
UNTHREADED_ENTRIES = 5000  # BLAS starts no threads for a product with so few entries
# Where NumPy's wheels keep their libraries.
NUMPY_FOLDERS = ("numpy.libs", "numpy/.dylibs", "numpy/.libs")
# The threads of these modules serve a notebook, a progress bar or a pool of processes, and run
# none of the program's computations.
SERVICE_MODULES = (
    "IPython.core.history",
    "ipykernel.",
    "tqdm.",
    "concurrent.futures.process",
    "multiprocessing.queues",
)

SETTING_LIMITS = threading.RLock()  # held from reading the limits to setting them, and over a fork


def is_alone(but_for: Collection[threading.Thread] = ()) -> bool:
    """Whether no other thread runs the program's code, leaving aside the threads in `but_for`."""
    others = set(threading.enumerate()).difference([threading.current_thread()], but_for)
    return all(map(_is_service, others))


def _is_service(thread: threading.Thread) -> bool:
    """Whether the thread only serves a notebook, a progress bar or a pool of processes.

    That is judged by the module of the function that the thread runs, or else of its class.
    """
    target = getattr(thread, "_target", None) or type(thread)
    return str(getattr(target, "__module__", "")).startswith(SERVICE_MODULES)


@functools.cache
def _all_blas() -> ThreadpoolController:
    """Every BLAS that is loaded. Scanning for them takes longer than a small solve."""
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _scipy_blas() -> ThreadpoolController:
    """Every loaded BLAS but the private copy in NumPy's wheel, which single solves hardly call.

    That one is not limited because, after a fork, setting a limit starts a library's threads.
    They spin for a while, and two spinning pools would take the cores from the solve.
    """
    paths = [library.filepath for library in _all_blas().lib_controllers]
    kept = [path for path in paths if not Path(path).parent.as_posix().endswith(NUMPY_FOLDERS)]
    return _all_blas().select(filepath=kept)


@contextmanager
def _limit_to_one_thread(blas: ThreadpoolController) -> Iterator[None]:
    """Hold these libraries to one thread.

    A library that already has one thread is skipped. So when two threads overlap here, only the
    first saves and restores a process-wide limit. On OpenMP, limits are per thread: both set one.
    """
    with ExitStack() as cleanup:
        with SETTING_LIMITS:
            threaded = [
                library.filepath for library in blas.lib_controllers if library.num_threads != 1
            ]
            if threaded:
                cleanup.enter_context(blas.select(filepath=threaded).limit(limits=1))
        yield


def is_threaded() -> bool:
    """Whether any BLAS would now use more than one thread."""
    return any(library.num_threads != 1 for library in _all_blas().lib_controllers)


def one_thread() -> AbstractContextManager[object]:
    """Hold every BLAS to one thread, whatever other threads there are."""
    return _limit_to_one_thread(_all_blas())


def threads_for(
    order: float, entries: float, in_numpy: bool = False
) -> AbstractContextManager[object]:
    """A context that holds BLAS to one thread, if that is faster and no other thread can notice.

    `order` is that of the model's largest matrix, and `entries` counts those of its linear maps.
    NumPy's own BLAS is held only for work that is `in_numpy`, as that on a stack is.
    """
    threads_pay_off = order > LARGEST_SINGLE_THREADED
    starts_no_threads = order <= UNTHREADED and entries <= UNTHREADED_ENTRIES
    if threads_pay_off or starts_no_threads or not is_alone():
        return nullcontext()
    return _limit_to_one_thread(_all_blas() if in_numpy else _scipy_blas())
