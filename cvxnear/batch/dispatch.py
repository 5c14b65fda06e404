"""Run tasks in order, here or in chunks on an executor, so that one failure costs one result."""

import os
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures  # its pools cannot be imported once the main thread has ended
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from itertools import islice
from typing import Any, TypeVar

import cvxpy as cp

from cvxnear.reporting.text import abridged
from cvxnear.runtime.threads import BEST_ALONE, is_alone, one_thread
from cvxnear.solve.monitor import progress_bar

T = TypeVar("T")
Task = Callable[[], Any]

# A chunk holds at most this many tasks and matrix entries: enough to hide the cost of a round trip.
CHUNK_TASKS, CHUNK_ENTRIES = 32, 200_000
CHUNKS_PER_WORKER = 3  # in flight, so that no worker waits for its next one
ERRORS_SHOWN = 5  # in the message; the error holds them all
# The arguments of a ProcessPoolExecutor, which it keeps in private attributes of the same names.
POOL_SETTINGS = ("mp_context", "initializer", "initargs", "max_tasks_per_child")


class BatchError(cp.SolverError):
    """Some problems of a batch failed, and all the others were solved.

    `errors` maps the index of each failure to its exception. `results` is what the call would have
    returned, with None (in an array or a DataFrame, NaN) in those places.
    """

    __module__ = "cvxnear"  # pickles use the public name

    def __init__(self, message: str, errors: dict[int, Exception], results: Any) -> None:
        super().__init__(message)
        self.errors, self.results = errors, results

    def __reduce__(self) -> tuple[object, ...]:
        return BatchError, (str(self), self.errors, self.results)


def raise_failures(errors: dict[int, Exception], results: object, names: Sequence[str]) -> None:
    if not errors:
        return
    summary = f"{len(errors)} of {len(names)} failed; the others are in this error's `results`."
    failures = (f"{names[k]}: {type(error).__name__}: {error}" for k, error in errors.items())
    lines = abridged(failures, len(errors), ERRORS_SHOWN, ", in this error's `errors`.")
    raise BatchError("\n".join([summary, *lines]), errors, results) from next(iter(errors.values()))


def nothing() -> None:
    """The task that keeps the place of an item with no work for a worker."""


def attempt(task: Callable[[], T]) -> T | Exception:
    """The task's result, or its exception."""
    try:
        return task()
    except Exception as error:
        return error


def outcomes(
    tasks: Iterable[Task],
    count: int,
    entries: int,
    executor: Executor | None,
    at_once: int = CHUNK_TASKS,
) -> Iterator[Any]:
    """The result or exception of each task, in order. Tasks are drawn only as there is room.

    `entries` is the size of the largest task's matrices. A chunk has up to `at_once` tasks.
    """
    with ExitStack() as cleanup:
        if executor is None:
            if count and entries <= BEST_ALONE**2 and is_alone():
                cleanup.enter_context(one_thread())
            stream: Iterator[object] = map(attempt, tasks)
        else:
            pool = cleanup.enter_context(closing(Pool(executor)))
            if pool.owns_process:
                cleanup.enter_context(one_thread())
            share = count // (2 * CHUNKS_PER_WORKER * pool.workers)
            size = min(at_once, CHUNK_ENTRIES // max(entries, 1), share)
            stream = pool.run(iter(tasks), max(size, 1))
        yield from stream


@contextmanager
def counting(progress: bool | None, total: int) -> Iterator[Callable[[int], object]]:
    """Yields a function that adds finished problems to a progress bar, if there is one."""
    bar = progress_bar(progress, total=total, desc="cvxnear", unit="problem")
    with nullcontext() if bar is None else bar:
        yield (lambda count: None) if bar is None else bar.update


class Chunk:
    """One round trip's tasks. Dask would search and hash a list, but passes this on as it is."""

    def __init__(self, tasks: list[Task], owns_process: bool) -> None:
        self.tasks = tasks
        self.token = uuid.uuid4().hex
        self.sender = os.getpid()
        self.owns_process = owns_process  # whether the sender's process runs nothing else

    def __dask_tokenize__(self) -> str:
        return self.token


def run_chunk(chunk: Chunk) -> list[object]:
    """The outcome of each task. BLAS is limited unless other threads of the sender could see it."""
    may_limit = chunk.owns_process or os.getpid() != chunk.sender
    with one_thread() if may_limit else nullcontext():
        return [attempt(task) for task in chunk.tasks]


class Pool:
    """The caller's executor, with a bound on the work in flight and a second try for lost work."""

    def __init__(self, executor: Executor) -> None:
        if not callable(getattr(executor, "submit", None)):
            raise TypeError(f"executor={executor!r} is not a concurrent.futures.Executor")
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor()
        self.executor, self.workers = executor, _count_workers(executor)
        self.flying: deque[tuple[list[Task], Future]] = deque()
        self.spare: Executor | None = None
        # Whether this is a thread pool, and its workers are the caller's only company.
        threads = getattr(executor, "_threads", None)
        self.owns_process = isinstance(threads, set) and is_alone(but_for=threads)

    def run(self, tasks: Iterator[Task], size: int) -> Iterator[object]:
        while chunk := list(islice(tasks, size)):
            self.flying.append((chunk, self._submit(chunk)))
            if len(self.flying) >= CHUNKS_PER_WORKER * self.workers:
                yield from self._land()
        while self.flying:
            yield from self._land()

    def close(self) -> None:
        for _, future in self.flying:
            future.cancel()
        if self.spare is not None:
            self.spare.shutdown(cancel_futures=True)

    def _submit(self, tasks: list[Task]) -> Future:
        """A refusal becomes a failed future, so that it costs no result that is already in."""
        chunk = Chunk(tasks, self.owns_process)
        sent = attempt(lambda: self.executor.submit(run_chunk, chunk))
        if _has_lost_a_process(sent):
            self._replace_processes()
            sent = attempt(lambda: self.executor.submit(run_chunk, chunk))
        if not isinstance(sent, Exception):
            return sent
        refused: Future = Future()
        refused.set_exception(sent)
        return refused

    def _replace_processes(self) -> None:
        """A ProcessPoolExecutor that has lost one worker refuses all work from then on."""
        if self.spare is not None:
            self.spare.shutdown()
        own = vars(self.executor)
        settings = {name: own[f"_{name}"] for name in POOL_SETTINGS if f"_{name}" in own}
        self.executor = self.spare = futures.ProcessPoolExecutor(self.workers, **settings)

    def _land(self) -> list[object]:
        tasks, future = self.flying[0]
        results = attempt(future.result)
        self.flying.popleft()
        return self._one_by_one(tasks) if isinstance(results, Exception) else results

    def _one_by_one(self, tasks: list[Task]) -> list[object]:
        """Run the tasks of a lost chunk alone, so that only the one at fault fails again."""
        for _, future in self.flying:
            with suppress(Exception):
                future.result()
        return [self._alone(task) for task in tasks]

    def _alone(self, task: Task) -> object:
        return attempt(lambda: self._submit([task]).result()[0])


def _has_lost_a_process(outcome: object) -> bool:
    if not isinstance(outcome, BrokenExecutor):
        return False
    from concurrent.futures.process import BrokenProcessPool

    return isinstance(outcome, BrokenProcessPool)


def _count_workers(executor: Executor) -> int:
    """Executors have no public size: read those of the standard library's and of Dask's."""
    count = getattr(executor, "_max_workers", None)
    if count is None and (threads := getattr(getattr(executor, "_client", None), "nthreads", None)):
        count = sum(threads().values())
    return count or os.cpu_count() or 1
