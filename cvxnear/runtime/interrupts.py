"""Keep Ctrl-C working after solvers in C have run on several threads."""

import ctypes
import signal
import threading

from cvxnear.runtime.forks import in_each_child

# Unlike the signal module, these see the handler that is really installed, and work on any thread.
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


class HandlerKeeper:
    """The first thread in notes the handler of SIGINT, and the last one out puts it back."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.handler: int | None = None

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.handler = _get_handler(signal.SIGINT)
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            if self.users == 1:
                self._restore()
            self.users -= 1

    def forget_other_threads(self) -> None:
        """For a forked child, which has none of the threads that were inside."""
        if self.users:
            self._restore()
        self.lock = threading.Lock()
        self.users = 0

    def _restore(self) -> None:
        if _get_handler(signal.SIGINT) != self.handler:
            _set_handler(signal.SIGINT, self.handler)


# Wrap each solve of OSQP or SCS in this. They install their own SIGINT handler, and keep the old
# one in a global without a lock, so after two solves have overlapped theirs would stay for good.
KEEP_CTRL_C = HandlerKeeper()
in_each_child(KEEP_CTRL_C.forget_other_threads)
