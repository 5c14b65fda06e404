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


class SigintHandlerGuard:
    """A context manager that preserves the handler of SIGINT, and that threads may share.

    The first thread to enter saves the handler, and the last one to leave restores it.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.threads_inside = 0
        self.saved_handler: int | None = None

    def __enter__(self) -> None:
        with self.lock:
            if not self.threads_inside:
                self.saved_handler = _get_handler(signal.SIGINT)
            self.threads_inside += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            if self.threads_inside == 1:
                self._restore_handler()
            self.threads_inside -= 1

    def forget_other_threads(self) -> None:
        """In a forked child, restore the handler and start anew: the threads inside are gone."""
        if self.threads_inside:
            self._restore_handler()
        self.lock = threading.Lock()
        self.threads_inside = 0

    def _restore_handler(self) -> None:
        if _get_handler(signal.SIGINT) != self.saved_handler:
            _set_handler(signal.SIGINT, self.saved_handler)


# Wrap each solve of OSQP or SCS in this. They install a SIGINT handler and save the old one in a
# global without a lock. After two solves have overlapped, Python's handler would never come back.
KEEP_CTRL_C = SigintHandlerGuard()
in_each_child(KEEP_CTRL_C.forget_other_threads)
