"""Keep a fork from hanging the child, or a solve on another thread of the parent.

A child has only the thread that forked, so a lock that another thread held stays held for good.
And OpenBLAS ends its threads before every fork, so a product that they were sharing never ends.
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
# A thread is solving if its stack has one of these. CVXPY's `unpack` evaluates the objective.
SOLVING = "cvxnear.", "cvxpy.problems.problem.unpack"
# If its innermost function is one of these, it may be waiting for the thread that forks.
WAITING = "threading.", "cvxnear.runtime.threads.", "cvxnear.runtime.forks."

_during_fork = ExitStack()


def guard_forks() -> None:
    """Register the hooks of this module. Windows has no fork."""
    if not hasattr(os, "register_at_fork"):
        return
    os.register_at_fork(before=_idle_blas, after_in_parent=_resume, after_in_child=_resume)
    in_each_child(_free_progress_bars)
    if sys.version_info < (3, 12):
        in_each_child(_free_cached_properties)


def in_each_child(action: Callable[[], object]) -> None:
    """Have every forked child call `action` first."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)


def _idle_blas() -> None:
    """If other threads are solving, leave BLAS's own threads without work until `_resume`.

    Under a limit of one thread, no new call gives them any. A call that began before the limit is
    over once its caller has moved on to another instruction.
    """
    _during_fork.enter_context(SETTING_LIMITS)
    if not (_solving_threads() and is_threaded()):
        return
    _during_fork.enter_context(one_thread())
    in_calls = _solving_threads()
    deadline = time.monotonic() + LONGEST_BLAS_SECONDS
    while in_calls and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS)
        in_calls &= _solving_threads()


def _resume() -> None:
    _during_fork.pop_all().close()


def _solving_threads() -> set[tuple[FrameType, int]]:
    """The frame and instruction of each other thread that is solving, and not waiting."""
    frames = sys._current_frames()
    del frames[threading.get_ident()]
    return {(frame, frame.f_lasti) for frame in frames.values() if _is_solving(frame)}


def _is_solving(innermost: FrameType) -> bool:
    places = [
        f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"
        for frame, _ in walk_stack(innermost)
    ]
    return not places[0].startswith(WAITING) and any(own.startswith(SOLVING) for own in places)


def _free_cached_properties() -> None:
    """Python 3.11 gives each `cached_property` one lock, for all the instances of its class."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("cvxnear.")]
    items = [item for module in modules for item in vars(module).values()]
    for cls in {item for item in items if isinstance(item, type)}:
        for member in vars(cls).values():
            if isinstance(member, functools.cached_property):
                vars(member)["lock"] = threading.RLock()


def _free_progress_bars() -> None:
    """tqdm takes two locks to make, draw or close any bar, and frees neither after `os.fork`."""
    TqdmDefaultWriteLock.th_lock._at_fork_reinit()
    if shared := getattr(TqdmDefaultWriteLock, "mp_lock", None):
        shared._semlock._after_fork()  # forgets that a thread of the parent holds it
