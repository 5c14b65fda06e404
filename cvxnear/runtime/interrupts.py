"""Keep Ctrl-C working after solvers in C have run on several threads."""

import ctypes
import os
import signal
import threading

# Unlike the signal module, these see the handler that is really installed, and work on any thread.
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


class HandlerGuard:
    """Wrap each solve of OSQP or SCS in `with KEEP_CTRL_C:`.

    They install their own SIGINT handler, and keep the old one in a global without a lock. When two
    solves overlap, theirs stays for good. So the first thread in notes the handler, and the last
    one out puts it back. The solves themselves still run side by side.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.handler = _get_handler(signal.SIGINT)
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users and _get_handler(signal.SIGINT) != self.handler:
                _set_handler(signal.SIGINT, self.handler)


KEEP_CTRL_C = HandlerGuard()
if hasattr(os, "register_at_fork"):  # a child process has none of the threads that were inside
    os.register_at_fork(after_in_child=KEEP_CTRL_C.reset)
