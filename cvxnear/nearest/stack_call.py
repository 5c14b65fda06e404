"""Solve one matrix or a stack, and hand the answers back in the caller's own containers."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxnear.batch.dispatch import Task, counting, nothing, outcomes, raise_failures
from cvxnear.linalg import Array
from cvxnear.nearest import vectorised
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.capacity import require_room
from cvxnear.nearest.nearest_report import NearestError, NearestReport, NearestWarning
from cvxnear.nearest.repair import solve_request
from cvxnear.nearest.request import Extras, Request
from cvxnear.nearest.stacks import ListStack, Results, as_stack
from cvxnear.nearest.tables import Table, read_table
from cvxnear.reporting.notices import warn_caller
from cvxnear.reporting.text import abridged, listing

BLANK = "blank"  # the status of a matrix without data
BLANK_NOTE = "Every entry is missing, so the matrix was left blank."
WARNINGS_SHOWN = 3  # different ones, in the single warning that a stack issues
FEWEST_CHUNKS = 12  # for an executor, so that even a short stack keeps its workers busy
Outcome = tuple[int, Table, NearestReport | Exception]  # of the matrix at that position


def run(
    data: object,
    extras: Extras,
    settings: CallSettings,
    full_output: bool,
    executor: Executor | None,
) -> object:
    settings.refuse("factors", fixed=extras.fixed, lower=extras.lower, upper=extras.upper)
    require_room((data, *extras), settings)
    stack = as_stack(data, settings.name)
    if stack is not None:
        return _run_stack(stack, extras, settings, full_output, executor)
    table = read_table(data, settings.name)
    extras = extras.aligned(table)
    if vectorised.can_take(len(table.values), extras, settings) and not settings.options.progress:
        found = vectorised.solve_together(table.values[None], extras.weights, settings, full_output)
        if found.reports:
            return _dress(found.reports[0], table)
        if found.positions.size:
            return table.dress(found.matrices[0])
    try:
        request = Request(table.values, table.names(), extras, settings, settings.name)
        report = solve_request(request, full_output)
    except NearestError as error:
        _dress(error.report, table)
        raise
    if full_output:
        return _dress(report, table)
    for warning in report.warnings:
        warn_caller(warning, NearestWarning)
    return table.dress(report.matrix)


def _dress(report: NearestReport, table: Table) -> NearestReport:
    report.matrix, report.input = table.dress(report.matrix), table.dress(report.input)
    report.cone_multiplier = table.dress(report.cone_multiplier)
    report.loadings = table.dress_rows(report.loadings)
    report.duals = {name: table.dress(dual) for name, dual in report.duals.items()}
    if report.amounts is not None:
        report.amounts = {name: table.dress(own) for name, own in report.amounts.items()}
    report.labels = None if table.labels is None else tuple(table.labels)
    return report


def _run_stack(
    stack: ListStack,
    extras: Extras,
    settings: CallSettings,
    full_output: bool,
    executor: Executor | None,
) -> object:
    results: Results = [None] * len(stack) if full_output else stack.empty(settings.dtype or float)
    job = StackCall(stack, extras, _stacked_extras(extras, stack), settings, full_output, executor)
    with counting(settings.options.progress, len(stack)) as count:
        left = job.solve_together(results, count)
        with closing(job.solve_each(left)) as solved:
            errors = _collect(job, solved, results, count) if left else {}
    answer = results if full_output else stack.finish(results)
    raise_failures(errors, answer, stack.names() if errors else ())
    return answer


def _collect(
    job: "StackCall", solved: Iterator[Outcome], results: Results, count: Callable[[int], object]
) -> dict[int, Exception]:
    """Store the answers, warn once, and return the errors."""
    stack, settings = job.stack, job.settings
    errors: dict[int, Exception] = {}
    warned: dict[str, list[str]] = {}
    names, declined = stack.names(), []
    for k, table, outcome in solved:
        count(1)
        if isinstance(outcome, NearestError):
            _dress(outcome.report, table)
        if isinstance(outcome, Exception):
            errors[k] = outcome
            continue
        if settings.options.solver not in ("AUTO", outcome.route) and outcome.status != BLANK:
            declined.append(f"{outcome.route} solved {names[k]}: {outcome.reason}.")
        if job.full_output:
            results[k] = _dress(outcome, table)
            continue
        stack.store(results, k, table, outcome.matrix)
        for warning in outcome.warnings:
            warned.setdefault(warning, []).append(names[k])
    if declined and job.executor is not None:  # a warning in another process does not reach us
        solver = settings.options.solver
        warn_caller(f"{solver} cannot take {len(declined)} of the matrices. {declined[0]}")
    _warn_once(warned)
    return errors


@dataclass
class StackCall:
    stack: ListStack
    extras: Extras
    stacked: dict[str, ListStack]  # the extras that differ from matrix to matrix
    settings: CallSettings
    full_output: bool
    executor: Executor | None

    def solve_together(self, results: Results, count: Callable[[int], object]) -> list[int]:
        """Store what can be solved in chunks of one array. Returns the positions that are left."""
        stack, left, chunks = self.stack, np.ones(len(self.stack), bool), list(self._chunks())
        tasks = (task for _, task in chunks)
        stream = outcomes(tasks, len(chunks), stack.entries(), self.executor, at_once=1)
        for (positions, _), found in zip(chunks, stream, strict=True):
            if isinstance(found, Exception):  # one by one, only a matrix that is at fault fails
                continue
            positions = positions[found.positions]
            for k, report in zip(positions.tolist(), found.reports, strict=False):
                results[k] = _dress(report, stack.table(k))
            if not self.full_output:
                stack.store_all(results, positions, found.matrices)
            left[positions] = False
            count(positions.size)
        return np.flatnonzero(left).tolist()

    def _chunks(self) -> Iterator[tuple[Array, Task]]:
        for positions, table, values in () if self.stacked else self.stack.runs():
            try:
                extras, n = self.extras.aligned(table), len(table.values)
            except ValueError:  # each matrix gets that error later
                continue
            if not vectorised.can_take(n, extras, self.settings):
                continue
            given = extras.weights, self.settings, self.full_output
            length = vectorised.chunk_length(n)
            if self.executor is not None:
                length = min(length, -(-len(values) // FEWEST_CHUNKS))
            for at in (slice(k, k + length) for k in range(0, len(values), length)):
                yield positions[at], partial(vectorised.solve_together, values[at], *given)

    def solve_each(self, positions: list[int]) -> Generator[Outcome, None, None]:
        stack, quiet = self.stack, replace(self.settings.options, progress=False)
        tables: deque[tuple[int, Table, ValueError | None]] = deque()  # of the tasks in flight
        each = replace(self.settings, options=quiet)

        def tasks() -> Iterator[Task]:
            """Matrices with the same labels share their extras, which travel once in a chunk."""
            last = None
            for k in positions:
                try:
                    table = stack.table(k)
                    if self.stacked or last is None or not _same_labels(last, table):
                        own = {name: extra.item(k) for name, extra in self.stacked.items()}
                        aligned = self.extras._replace(**own).aligned(table)
                        labels, last = table.names(), table
                except ValueError as error:
                    tables.append((k, Table(np.empty((0, 0))), error))
                    yield nothing
                else:
                    tables.append((k, table, None))
                    request = Request(table.values, labels, aligned, each, each.name)
                    yield partial(solve_member, request, self.full_output)

        for outcome in outcomes(tasks(), len(positions), stack.entries(), self.executor):
            k, table, failure = tables.popleft()
            yield k, table, failure or outcome


def _warn_once(warned: dict[str, list[str]]) -> None:
    lines = (f"{listing(names)}: {warning}" for warning, names in warned.items())
    if shown := abridged(lines, len(warned), WARNINGS_SHOWN, ": see full_output=True."):
        warn_caller("\n".join(shown), NearestWarning)


def _stacked_extras(extras: Extras, stack: ListStack) -> dict[str, ListStack]:
    """The extras that give each matrix of the stack a value of its own."""
    stacked = {}
    for name, data in extras._asdict().items():
        if (own := as_stack(data, name)) is None:
            continue
        if len(own) != len(stack):
            raise ValueError(f"{name} has {len(own)} matrices, but {stack.name} has {len(stack)}")
        if own.keys is not None and stack.keys is not None and not own.keys.equals(stack.keys):
            raise ValueError(f"the keys of {name} do not match those of {stack.name}")
        stacked[name] = own
    return stacked


def _same_labels(one: Table, other: Table) -> bool:
    return one.labels == other.labels and one.values.shape == other.values.shape


def solve_member(request: Request, full_output: bool) -> NearestReport:
    """A worker's part. The windows before a rolling estimate has any data stay blank."""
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
