"""Keep a fork from hanging the child, or a solve on another thread of the parent.

A child has only the thread that forked, so a lock that another thread held is never released.
And OpenBLAS ends its worker threads before every fork, so a call that is using them never returns.
"""

import functools
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from traceback import walk_stack
from types import FrameType

from tqdm.std import TqdmDefaultWriteLock

from cvxnear.runtime.threads import SETTING_LIMITS, is_threaded, one_thread

# A native call that lasts longer is a whole solver or factorisation, made of many calls to BLAS.
LONGEST_BLAS_SECONDS = 1.0
POLL_SECONDS = 1e-3  # about one product at the sizes where BLAS starts to use its threads
# A thread is solving if a function on its stack has a name that starts with one of these.
# CVXPY's `unpack` counts because it evaluates the objective, which may call BLAS.
SOLVING_PREFIXES = ("cvxnear.", "cvxpy.problems.problem.unpack")
# A thread whose innermost function starts with one of these may be waiting for the forking thread.
WAITING_PREFIXES = ("threading.", "cvxnear.runtime.threads.", "cvxnear.runtime.forks.")

_held_during_fork = ExitStack()  # the lock and the BLAS limit, which are released after the fork


def guard_forks() -> None:
    """Register hooks that make `os.fork` safe during a solve. Windows has no fork to guard."""
    if not hasattr(os, "register_at_fork"):
        return
    os.register_at_fork(
        before=_pause_blas_workers, after_in_parent=_resume_blas, after_in_child=_resume_blas
    )
    in_each_child(_reset_tqdm_locks)
    if sys.version_info < (3, 12):
        in_each_child(_reset_cached_property_locks)


def in_each_child(action: Callable[[], object]) -> None:
    """Have every forked child call `action` first."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)


def _pause_blas_workers() -> None:
    """Before a fork, if other threads are solving, wait until BLAS's worker threads are idle.

    BLAS is limited to one thread, so that no new call uses the workers. A call that began before
    the limit has returned once its caller has moved on to another bytecode instruction.
    """
    _held_during_fork.enter_context(SETTING_LIMITS)
    if not (_solving_threads() and is_threaded()):
        return
    _held_during_fork.enter_context(one_thread())
    maybe_in_blas = _solving_threads()
    deadline = time.monotonic() + LONGEST_BLAS_SECONDS
    while maybe_in_blas and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS)
        maybe_in_blas &= _solving_threads()  # keeps the threads that have not moved


def _resume_blas() -> None:
    """After a fork, restore BLAS's thread limit and release the lock that guards it."""
    _held_during_fork.pop_all().close()


def _solving_threads() -> set[tuple[FrameType, int]]:
    """The frame and instruction of each other thread that is solving, and not waiting."""
    frames = sys._current_frames()
    del frames[threading.get_ident()]
    return {(frame, frame.f_lasti) for frame in frames.values() if _is_solving(frame)}


def _is_solving(innermost: FrameType) -> bool:
    """Whether the thread with this innermost frame is inside a solve, and not waiting on a lock."""
    function_names = [
        f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"
        for frame, _ in walk_stack(innermost)
    ]
    if function_names[0].startswith(WAITING_PREFIXES):
        return False
    return any(name.startswith(SOLVING_PREFIXES) for name in function_names)


def _reset_cached_property_locks() -> None:
    """In a forked child, give every `cached_property` of cvxnear's classes a fresh lock.

    In Python 3.11 all instances share the property's one lock, which another thread may have held.
    """
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("cvxnear.")]
    module_globals = [value for module in modules for value in vars(module).values()]
    classes = {value for value in module_globals if isinstance(value, type)}
    for cls in classes:
        for member in vars(cls).values():
            if isinstance(member, functools.cached_property):
                vars(member)["lock"] = threading.RLock()


def _reset_tqdm_locks() -> None:
    """In a forked child, release the two locks that tqdm takes to make, draw or close any bar.

    Another thread of the parent may have held them, and tqdm does not reset them after `os.fork`.
    """
    TqdmDefaultWriteLock.th_lock._at_fork_reinit()
    process_lock = getattr(TqdmDefaultWriteLock, "mp_lock", None)
    if process_lock:
        process_lock._semlock._after_fork()  # forgets that a thread of the parent holds it
