"""A call on many matrices: solve them in chunks or one by one, and gather answers and errors."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.nearest_report import NearestError, NearestReport, NearestWarning
from cvxnear.nearest.repair import solve_request
from cvxnear.nearest.request import EntryArguments, Request
from cvxnear.nearest.single_call import label_report
from cvxnear.nearest.stacks import AnswerSlots, ListStack, as_stack
from cvxnear.nearest.tables import Table
from cvxnear.nearest.vectorised import can_vectorise, chunk_length, solve_chunk
from cvxnear.reporting.errors import raise_failures
from cvxnear.reporting.notices import warn_caller
from cvxnear.runtime.dispatch import Task, empty_task, progress_counter, run_tasks
from cvxnear.runtime.text import abridged, listing

BLANK = "blank"  # the status of a matrix without data
BLANK_NOTE = "Every entry is missing, so the matrix was left blank."
WARNINGS_SHOWN = 3  # different ones, in the single warning that a stack issues
FEWEST_CHUNKS = 12  # for an executor, so that even a short stack keeps its workers busy
# A matrix's position in the stack, its table, and its report or error.
MatrixOutcome = tuple[int, Table, NearestReport | Exception]
ProgressCounter = Callable[[int], object]  # it is told how many more matrices are done


class StackCall:
    """Repairs every matrix of a stack, in this process or on an executor."""

    def __init__(
        self,
        stack: ListStack,
        arguments: EntryArguments,
        settings: CallSettings,
        full_output: bool,
        executor: Executor | None,
    ) -> None:
        self.stack = stack
        self.arguments = arguments
        self.settings = settings
        self.full_output = full_output
        self.executor = executor
        self.answers: AnswerSlots = (
            [None] * len(stack) if full_output else stack.empty_answers(settings.dtype or float)
        )
        self.stacked_arguments = _stacked_arguments(arguments, stack)

    def run(self) -> object:
        """The answers in the stack's own container, or under `full_output` a list of reports.

        If any matrix fails, it raises a BatchError that holds the others.
        """
        errors = {}
        with progress_counter(self.settings.options.progress, len(self.stack)) as count_done:
            remaining = self._solve_in_chunks(count_done)
            if remaining:
                with closing(self._solve_one_by_one(remaining)) as solved:
                    errors = self._gather(solved, count_done)
        answers = self.answers if self.full_output else self.stack.as_given(self.answers)
        raise_failures(errors, answers, self.stack.names() if errors else ())
        return answers

    def _solve_in_chunks(self, count_done: ProgressCounter) -> list[int]:
        """Store the answers that vectorised solves find. Returns the positions still unsolved."""
        stack = self.stack
        is_unsolved = np.ones(len(stack), bool)
        chunks = list(self._chunk_tasks())
        tasks = (task for _, task in chunks)
        solved = run_tasks(tasks, len(chunks), stack.largest_size(), self.executor, at_once=1)
        for (positions, _), chunk in zip(chunks, solved, strict=True):
            if isinstance(chunk, Exception):  # one by one, only a matrix that is at fault fails
                continue
            positions = positions[chunk.positions]
            if self.full_output:
                for k, report in zip(positions.tolist(), chunk.reports, strict=True):
                    self.answers[k] = label_report(report, stack.table(k))
            else:
                stack.store_all(self.answers, positions, chunk.matrices)
            is_unsolved[positions] = False
            count_done(positions.size)
        return np.flatnonzero(is_unsolved).tolist()

    def _chunk_tasks(self) -> Iterator[tuple[Array, Task]]:
        """The positions and the task of each chunk of matrices that can be solved as one array."""
        if self.stacked_arguments:
            return
        for positions, table, values in self.stack.groups_by_labels(self.settings.options):
            order = len(table.values)
            try:
                arguments = self.arguments.aligned(table)
            except ValueError:  # each matrix gets that error later
                continue
            if not can_vectorise(order, arguments, self.settings):
                continue
            length = chunk_length(order)
            if self.executor is not None:
                length = min(length, math.ceil(len(values) / FEWEST_CHUNKS))
            for start in range(0, len(values), length):
                span = slice(start, start + length)
                task = partial(
                    solve_chunk, values[span], arguments.weights, self.settings, self.full_output
                )
                yield positions[span], task

    def _solve_one_by_one(self, positions: list[int]) -> Generator[MatrixOutcome, None, None]:
        """Read and solve each of these matrices as a task of its own, and yield them in order."""
        stack = self.stack
        settings = replace(self.settings, options=replace(self.settings.options, progress=False))
        # The position, the table and any error in reading it, for each task that is under way.
        in_flight: deque[tuple[int, Table, ValueError | None]] = deque()

        def tasks() -> Iterator[Task]:
            # Matrices with the same labels share their aligned arguments, which are pickled once.
            aligned_to = None
            for k in positions:
                try:
                    table = stack.table(k)
                    if self.stacked_arguments or not _have_same_labels(table, aligned_to):
                        arguments = self._arguments_of(k).aligned(table)
                        labels = table.names()
                        aligned_to = table
                except ValueError as error:
                    in_flight.append((k, Table(np.empty((0, 0))), error))
                    yield empty_task
                else:
                    in_flight.append((k, table, None))
                    request = Request(table.values, labels, arguments, settings, settings.name)
                    yield partial(solve_member, request, self.full_output)

        for outcome in run_tasks(tasks(), len(positions), stack.largest_size(), self.executor):
            k, table, reading_error = in_flight.popleft()
            yield k, table, reading_error or outcome

    def _arguments_of(self, k: int) -> EntryArguments:
        """The arguments for matrix k: of each one that is a stack itself, its item k."""
        items = {name: stack.item(k) for name, stack in self.stacked_arguments.items()}
        return self.arguments._replace(**items)

    def _gather(
        self, solved: Iterator[MatrixOutcome], count_done: ProgressCounter
    ) -> dict[int, Exception]:
        """Store the answers, issue their warnings as one, and return the errors by position."""
        solver = self.settings.options.solver
        names = self.stack.names()
        errors: dict[int, Exception] = {}
        names_by_warning: dict[str, list[str]] = {}
        rerouted = []
        for k, table, outcome in solved:
            count_done(1)
            if isinstance(outcome, NearestError):
                label_report(outcome.report, table)
            if isinstance(outcome, Exception):
                errors[k] = outcome
                continue
            if solver not in ("AUTO", outcome.route) and outcome.status != BLANK:
                rerouted.append(f"{outcome.route} solved {names[k]}: {outcome.reason}.")
            if self.full_output:
                self.answers[k] = label_report(outcome, table)
                continue
            self.stack.store(self.answers, k, table, outcome.matrix)
            for warning in outcome.warnings:
                names_by_warning.setdefault(warning, []).append(names[k])
        if rerouted and self.executor is not None:  # a warning in another process does not reach us
            warn_caller(f"{solver} cannot take {len(rerouted)} of the matrices. {rerouted[0]}")
        _warn_once(names_by_warning)
        return errors


def solve_member(request: Request, full_output: bool) -> NearestReport:
    """A worker's task: solve one matrix of a stack, and return no more than the caller will use.

    A matrix without any data stays blank, as the first windows of a rolling estimate are.
    """
    if np.isnan(request.values).all():
        report = NearestReport(BLANK, "NONE", "there is no data", notes=(BLANK_NOTE,))
        report.matrix = request.values.astype(request.settings.dtype or float)
        report.input = request.values.copy()
        report.warnings = report.notes
        return report
    report = solve_request(request, full_output)
    if full_output:
        return report
    return replace(report, input=None, duals={}, cone_multiplier=None, history=())


def _warn_once(names_by_warning: dict[str, list[str]]) -> None:
    """Issue one NearestWarning with the first few warnings, and the matrices that drew each."""
    lines = (f"{listing(names)}: {warning}" for warning, names in names_by_warning.items())
    if shown := abridged(lines, len(names_by_warning), WARNINGS_SHOWN, ": see full_output=True."):
        warn_caller("\n".join(shown), NearestWarning)


def _stacked_arguments(arguments: EntryArguments, stack: ListStack) -> dict[str, ListStack]:
    """The arguments that are stacks themselves, by name. Their length and keys must match."""
    stacked = {}
    for name, data in arguments._asdict().items():
        argument = as_stack(data, name)
        if argument is None:
            continue
        if len(argument) != len(stack):
            raise ValueError(
                f"{name} has {len(argument)} matrices, but {stack.name} has {len(stack)}"
            )
        keys = argument.keys
        if keys is not None and stack.keys is not None and not keys.equals(stack.keys):
            raise ValueError(f"the keys of {name} do not match those of {stack.name}")
        stacked[name] = argument
    return stacked


def _have_same_labels(table: Table, other: Table | None) -> bool:
    if other is None:
        return False
    return table.labels == other.labels and table.values.shape == other.values.shape
