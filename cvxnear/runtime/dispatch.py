"""Run tasks in order, here or in chunks on an executor, so that one failure costs one result."""

import os
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from itertools import islice
from typing import Any, TypeVar

from cvxnear.runtime.streams import progress_bar
from cvxnear.runtime.threads import LARGEST_SINGLE_THREADED, is_alone, one_thread

T = TypeVar("T")
Task = Callable[[], Any]

CHUNK_TASKS = 32  # the most tasks in a chunk: enough to hide the cost of a round trip
CHUNK_ENTRIES = 200_000  # the most matrix entries in a chunk, which bounds the size of a message
CHUNKS_PER_WORKER = 3  # in flight, so that no worker waits for its next one


def empty_task() -> None:
    """A task that does nothing. It keeps the place of an item with no work for a worker."""


def attempt(task: Callable[[], T]) -> T | Exception:
    """Call the task, and return its result or the exception that it raised."""
    try:
        return task()
    except Exception as error:
        return error


def run_tasks(
    tasks: Iterable[Task],
    count: int,
    entries: int,
    executor: Executor | None,
    at_once: int = CHUNK_TASKS,
) -> Generator[Any, None, None]:
    """Run `count` tasks, and yield the result or exception of each, in order.

    Tasks are drawn from the iterable only as the workers have room for them. `entries` is the
    size of the largest task's matrices. An executor gets up to `at_once` tasks in one message.
    """
    with ExitStack() as cleanup:
        if executor is None:
            if count and entries <= LARGEST_SINGLE_THREADED**2 and is_alone():
                cleanup.enter_context(one_thread())
            yield from map(attempt, tasks)
            return
        sender = cleanup.enter_context(closing(ChunkSender(executor)))
        if sender.may_limit_blas:
            cleanup.enter_context(one_thread())
        # Chunks are short enough to fill every worker's queue twice, which balances the load.
        balanced_size = count // (2 * CHUNKS_PER_WORKER * sender.workers)
        chunk_size = min(at_once, CHUNK_ENTRIES // max(entries, 1), balanced_size)
        yield from sender.run(iter(tasks), max(chunk_size, 1))


@contextmanager
def progress_counter(progress: bool | None, total: int) -> Iterator[Callable[[int], object]]:
    """Yield a function that adds finished problems to a progress bar, if there is one."""
    bar = progress_bar(progress, total=total, desc="cvxnear", unit="problem")
    if bar is None:
        yield lambda count: None
        return
    with bar:
        yield bar.update


class Chunk:
    """The tasks of one message to a worker. Dask would search and hash a list, but not this."""

    def __init__(self, tasks: list[Task], may_limit_blas: bool) -> None:
        self.tasks = tasks
        self.token = uuid.uuid4().hex
        self.sender_pid = os.getpid()
        self.may_limit_blas = may_limit_blas  # in the sender's process

    def __dask_tokenize__(self) -> str:
        return self.token


def run_chunk(chunk: Chunk) -> list[object]:
    """On a worker, run each task and return its result or exception.

    BLAS is held to one thread meanwhile, unless that would affect the caller's other threads.
    """
    may_limit_blas = chunk.may_limit_blas or os.getpid() != chunk.sender_pid
    with one_thread() if may_limit_blas else nullcontext():
        return [attempt(task) for task in chunk.tasks]


class ChunkSender:
    """Sends tasks to the caller's executor in chunks, and retries those of a chunk that is lost."""

    def __init__(self, executor: Executor) -> None:
        if not callable(getattr(executor, "submit", None)):
            raise TypeError(f"executor={executor!r} is not a concurrent.futures.Executor")
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor()
        self.executor = executor
        self.workers = _count_workers(executor)
        self.in_flight: deque[tuple[list[Task], Future]] = deque()
        # BLAS's thread limit belongs to the whole process. So it is set here only for a thread
        # pool whose workers are the only other threads.
        threads = getattr(executor, "_threads", None)
        self.may_limit_blas = isinstance(threads, set) and is_alone(but_for=threads)

    def run(self, tasks: Iterator[Task], chunk_size: int) -> Iterator[object]:
        """Yield each task's result or exception, in order, with few chunks in flight at a time."""
        while chunk := list(islice(tasks, chunk_size)):
            self.in_flight.append((chunk, self._submit(chunk)))
            if len(self.in_flight) >= CHUNKS_PER_WORKER * self.workers:
                yield from self._collect_oldest()
        while self.in_flight:
            yield from self._collect_oldest()

    def close(self) -> None:
        """Cancel the chunks that no worker has started."""
        for _, future in self.in_flight:
            future.cancel()

    def _submit(self, tasks: list[Task]) -> Future:
        """Send one chunk. A refusal becomes a failed future, so that earlier results are kept."""
        try:
            return self.executor.submit(run_chunk, Chunk(tasks, self.may_limit_blas))
        except Exception as error:
            refused: Future = Future()
            refused.set_exception(error)
            return refused

    def _collect_oldest(self) -> list[object]:
        """Wait for the oldest chunk in flight, and return each task's result or exception."""
        tasks, future = self.in_flight[0]
        results = attempt(future.result)
        self.in_flight.popleft()  # only now, so that `close` cancels it if the wait is interrupted
        if isinstance(results, Exception):
            return self._retry_one_by_one(tasks)
        return results

    def _retry_one_by_one(self, tasks: list[Task]) -> list[object]:
        """Run each task of a lost chunk while nothing else runs, so that it fails no other."""
        for _, future in self.in_flight:
            with suppress(Exception):
                future.result()
        return [self._run_single(task) for task in tasks]

    def _run_single(self, task: Task) -> object:
        """Send one task as a chunk, wait for it, and return its result or exception."""
        results = attempt(self._submit([task]).result)
        return results if isinstance(results, Exception) else results[0]


def _count_workers(executor: Executor) -> int:
    """The size of a standard or a Dask executor, which is not public; or else the CPU count."""
    count = getattr(executor, "_max_workers", None)
    dask_client = getattr(executor, "_client", None)
    if count is None and dask_client is not None and hasattr(dask_client, "nthreads"):
        count = sum(dask_client.nthreads().values())
    return count or os.cpu_count() or 1
