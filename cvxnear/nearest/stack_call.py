"""A call on many matrices: solve them in chunks or one by one, and gather answers and errors."""

import math
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.nearest_report import NearestError, NearestReport, NearestWarning
from cvxnear.nearest.request import EntryArguments, Request
from cvxnear.nearest.single_call import label_report
from cvxnear.nearest.stack_reading import shared_arguments, with_stack_axes
from cvxnear.nearest.stack_weights import read_weight_vectors
from cvxnear.nearest.stacks import AnswerSlots, ListStack, as_stack
from cvxnear.nearest.tables import Table, read_aligned
from cvxnear.nearest.universe import (
    LEFT_BLANK,
    absence_warning,
    solve_present,
    universes,
    widen_report,
    widened,
)
from cvxnear.nearest.vectorised import SolvedChunk, can_vectorise, chunk_length, solve_chunk
from cvxnear.reporting.errors import raise_failures
from cvxnear.reporting.notices import warn_caller
from cvxnear.runtime.dispatch import Task, empty_task, progress_counter, run_tasks
from cvxnear.runtime.text import abridged, listing

BLANK = "blank"  # the status of a matrix without data
BLANK_NOTE = f"Every entry is missing, so the matrix was {LEFT_BLANK}."
WARNINGS_SHOWN = 3  # different ones, in the single warning that a stack issues
FEWEST_CHUNKS = 12  # for an executor, so that even a short stack keeps its workers busy
# A matrix's position in the stack, its table, and its report or error.
MatrixOutcome = tuple[int, Table, NearestReport | Exception]
ProgressCounter = Callable[[int], object]  # it is told how many more matrices are done


class ChunkTask(NamedTuple):
    """Matrices that one task solves as one array."""

    positions: Array  # in the stack
    is_absent: Array  # marks their variables without data, which the task does not see
    task: Task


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
        self.vectors = read_weight_vectors(arguments.weights, stack)
        self.arguments = arguments._replace(weights=None) if self.vectors else arguments
        self.settings = settings
        self.full_output = full_output
        self.executor = executor
        self.answers: AnswerSlots = (
            [None] * len(stack) if full_output else stack.empty_answers(settings.dtype or float)
        )
        self.stacked_arguments = _stacked_arguments(self.arguments, stack)
        self.positions_by_warning: dict[str, list[int]] = {}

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
        if self.positions_by_warning:
            warn_once(self.positions_by_warning, self.stack.names())
        answers = self.answers if self.full_output else self.stack.as_given(self.answers)
        raise_failures(errors, answers, self.stack.names() if errors else ())
        return answers

    def _solve_in_chunks(self, count_done: ProgressCounter) -> list[int]:
        """Store the answers that vectorised solves find. Returns the positions still unsolved."""
        stack = self.stack
        is_unsolved = np.ones(len(stack), bool)
        chunks = list(self._chunks())
        tasks = (chunk.task for chunk in chunks)
        outcomes = run_tasks(tasks, len(chunks), stack.largest_size(), self.executor, at_once=1)
        for chunk, solved in zip(chunks, outcomes, strict=True):
            if isinstance(solved, SolvedChunk):  # else, one by one, only a matrix at fault fails
                positions = chunk.positions[solved.is_solved]
                self._store_chunk(solved, positions, chunk.is_absent)
                is_unsolved[positions] = False
                count_done(positions.size)
        return np.flatnonzero(is_unsolved).tolist()

    def _store_chunk(self, solved: SolvedChunk, positions: Array, is_absent: Array) -> None:
        """Store the reports or the matrices of a chunk, with its absent variables put back."""
        if self.full_output:
            for k, report in zip(positions.tolist(), solved.reports, strict=True):
                table = self.stack.table(k)
                if is_absent.any():
                    widen_report(report, is_absent, table.names())
                self.answers[k] = label_report(report, table)
            return
        for k, warning in solved.warnings.items():
            self.positions_by_warning.setdefault(warning, []).append(int(positions[k]))
        matrices = solved.matrices.astype(self.settings.dtype or solved.matrices.dtype, copy=False)
        if is_absent.any():
            matrices = widened(matrices, is_absent)
            warning = absence_warning(is_absent, self.stack.table(positions[0]).names())
            self.positions_by_warning.setdefault(warning, []).extend(positions.tolist())
        self.stack.store_all(self.answers, positions, matrices)

    def _chunks(self) -> Iterator[ChunkTask]:
        """The chunks of matrices that have the same labels and the same variables with data."""
        for positions, table, values in self.stack.groups_by_labels(self.settings.options):
            try:
                arguments = self._arguments_of_group(positions, table)
            except ValueError:  # each matrix gets that error later
                continue
            if arguments is None:
                continue
            for members, is_absent in universes(values):
                present = values if members.size == len(values) else values[members]
                of_members = arguments if present is values else arguments.subset(members)
                labels = table.names()
                if is_absent.any():
                    present = _without(present, is_absent)
                    of_members = of_members.mapped(partial(_without, is_absent=is_absent))
                    labels = list(compress(labels, ~is_absent))
                if can_vectorise(present, of_members, self.settings):
                    for span, task in self._tasks(present, of_members, labels):
                        yield ChunkTask(positions[members[span]], is_absent, task)

    def _arguments_of_group(self, positions: Array, table: Table) -> EntryArguments | None:
        """The arguments of matrices with this table's labels, as `read_stack` takes them.

        None if a shape is wrong. Raises ValueError if one cannot be read.
        """
        n = len(table.values)
        varying = {
            name: np.array([read_aligned(stack.item(k), name, table) for k in positions])
            for name, stack in self.stacked_arguments.items()
        }
        if self.vectors:
            varying["weights"] = self.vectors.aligned(positions, table)
        others = self.arguments._replace(**dict.fromkeys(varying)).aligned(table)
        shared = shared_arguments(others, n)
        shaped = {name: with_stack_axes(items, name, n) for name, items in varying.items()}
        if shared is None or any(items is None for items in shaped.values()):
            return None
        return shared._replace(**shaped)

    def _tasks(
        self, values: Array, arguments: EntryArguments, labels: Sequence[Hashable]
    ) -> Iterator[tuple[slice, Task]]:
        """Cut matrices and their arguments into spans of a suitable length, each with its task."""
        settings = self.settings
        length = chunk_length(values, arguments, settings)
        if self.executor is not None:
            length = min(length, math.ceil(len(values) / FEWEST_CHUNKS))
        for start in range(0, len(values), length):
            span = slice(start, start + length)
            data = values[span], arguments.subset(span)
            yield span, partial(solve_chunk, *data, settings, labels, self.full_output)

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
                    if self.vectors:
                        (weights,) = self.vectors.aligned(np.array([k]), table)
                        arguments = arguments._replace(weights=weights)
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
        """Store the answers and their warnings, and return the errors by position."""
        solver = self.settings.options.solver
        names = self.stack.names()
        errors: dict[int, Exception] = {}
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
                self.positions_by_warning.setdefault(warning, []).append(k)
        if rerouted and self.executor is not None:  # a warning in another process does not reach us
            warn_caller(f"{solver} cannot take {len(rerouted)} of the matrices. {rerouted[0]}")
        return errors


def solve_member(request: Request, full_output: bool) -> NearestReport:
    """A worker's task: solve one matrix of a stack, and return no more than the caller will use.

    A matrix without any data stays blank, as the first windows of a rolling estimate are.
    """
    if np.isnan(request.values).all():
        report = NearestReport(BLANK, "NONE", "there is no data", notes=(BLANK_NOTE,))
        report.matrix = request.values.real.astype(request.settings.dtype or float)
        report.input = request.values.copy()
        if request.settings.rank_scale:
            report.kind = request.settings.kind
            report.ranks = report.input.copy()
            report.input_ranks = report.input.copy()
        report.warnings = report.notes
        return report
    report = solve_present(request, full_output)
    if full_output:
        return report
    return replace(report, input=None, duals={}, cone_multiplier=None, history=())


def warn_once(positions_by_warning: dict[str, list[int]], names: list[str]) -> None:
    """Issue one NearestWarning with the first few warnings, and the matrices that drew each.

    Blanks can be seen in the answer, so the warnings about them come last.
    """
    warnings = sorted(positions_by_warning, key=lambda warning: LEFT_BLANK in warning)
    lines = (
        f"{listing([names[k] for k in sorted(positions_by_warning[warning])])}: {warning}"
        for warning in warnings
    )
    shown = abridged(lines, len(warnings), WARNINGS_SHOWN, ": see full_output=True.")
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


def _without(stack: Array, is_absent: Array) -> Array:
    """Matrices, or vectors of shape (count, 1, n), without the absent variables."""
    columns = stack[:, :, ~is_absent]
    return columns[:, ~is_absent] if stack.shape[1] > 1 else columns


def _have_same_labels(table: Table, other: Table | None) -> bool:
    if other is None:
        return False
    return table.labels == other.labels and table.values.shape == other.values.shape
