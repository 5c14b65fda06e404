"""Keep Ctrl-C working after solvers in C have run on several threads."""

import ctypes
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

# Unlike the signal module, these see the handler that is really installed, and work on any thread.
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


class SharedContext:
    """A context for the whole process: the first thread in opens it, and the last out closes it."""

    def __init__(self, context: Callable[[], AbstractContextManager[None]]) -> None:
        self.context = context
        self.reset()

    def reset(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.opened = self.context()
                self.opened.__enter__()
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.opened.__exit__(None, None, None)


@contextmanager
def _restoring_handler() -> Iterator[None]:
    handler = _get_handler(signal.SIGINT)
    yield
    if _get_handler(signal.SIGINT) != handler:
        _set_handler(signal.SIGINT, handler)


# Wrap each solve of OSQP or SCS in this. They install their own SIGINT handler, and keep the old
# one in a global without a lock, so after two solves have overlapped theirs would stay for good.
KEEP_CTRL_C = SharedContext(_restoring_handler)
if hasattr(os, "register_at_fork"):  # a child process has none of the threads that were inside
    os.register_at_fork(after_in_child=KEEP_CTRL_C.reset)
