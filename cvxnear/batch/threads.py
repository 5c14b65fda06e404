"""Keep BLAS to one thread while a worker is busy, so that workers do not fight over the cores."""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _controller() -> ThreadpoolController:
    """Scanning the loaded libraries takes longer than a small solve."""
    return ThreadpoolController()


def _limit() -> Any:
    return _controller().limit(limits=1, user_api="blas")


class ProcessLimit:
    """OpenBLAS has one limit for the process, which lasts from the first worker in to the last out.

    threadpoolctl lets only the thread that set that limit lift it, so a keeper thread does both.
    """

    def __init__(self) -> None:
        self.lock, self.users, self.cleanup = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self._start_keeper()
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.cleanup.close()

    def _start_keeper(self) -> None:
        """A plain thread, since executors refuse all work once the main thread has ended."""
        held, released = threading.Event(), threading.Event()

        def keep() -> None:
            try:
                with _limit():
                    held.set()
                    released.wait()
            finally:
                held.set()

        keeper = threading.Thread(target=keep, daemon=True)
        with suppress(RuntimeError):  # Python 3.12 may refuse a thread then; only speed is lost
            keeper.start()
            self.cleanup.callback(keeper.join)
            self.cleanup.callback(released.set)
            held.wait()


PROCESS_LIMIT = ProcessLimit()


@contextmanager
def one_thread() -> Iterator[None]:
    with PROCESS_LIMIT, _limit():  # a BLAS built on OpenMP has a limit for each calling thread
        yield
