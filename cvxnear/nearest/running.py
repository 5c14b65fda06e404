"""Solve one matrix or a stack, and hand the answers back in the caller's own containers."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from cvxnear.batch.dispatch import Task, nothing, outcomes, raise_failures
from cvxnear.nearest.answers import NearestError, NearestReport, NearestWarning
from cvxnear.nearest.request import Extras, Request, Settings
from cvxnear.nearest.solving import solve
from cvxnear.nearest.stacks import Results, Stack, as_stack
from cvxnear.nearest.tables import Table, read_table
from cvxnear.reporting.notices import warn_caller
from cvxnear.reporting.text import abridged, listing

BLANK = "blank"  # the status of a matrix without data
BLANK_NOTE = "Every entry is missing, so the matrix was left blank."
WARNINGS_SHOWN = 3  # different ones, in the single warning that a stack issues


def run(
    data: object, extras: Extras, settings: Settings, full_output: bool, executor: Executor | None
) -> object:
    stack = as_stack(data, settings.name)
    if stack is not None:
        return _run_stack(stack, extras, settings, full_output, executor)
    table = read_table(data, settings.name)
    try:
        report = solve(Request(table.values, table.names(), extras.aligned(table), settings))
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
    report.duals = {name: table.dress(dual) for name, dual in report.duals.items()}
    return report


def _run_stack(
    stack: Stack, extras: Extras, settings: Settings, full_output: bool, executor: Executor | None
) -> object:
    solved = _solve_each(stack, extras, settings, full_output, executor)
    results: Results = [None] * len(stack) if full_output else stack.empty()
    errors: dict[int, Exception] = {}
    warned: dict[str, list[str]] = {}
    names, declined = stack.names(), []
    for k, (table, outcome) in enumerate(solved):
        if isinstance(outcome, NearestError):
            _dress(outcome.report, table)
        if isinstance(outcome, Exception):
            errors[k] = outcome
            continue
        if settings.options.solver not in ("AUTO", outcome.route) and outcome.status != BLANK:
            declined.append(f"{outcome.route} solved {names[k]}: {outcome.reason}.")
        if full_output:
            results[k] = _dress(outcome, table)
            continue
        stack.store(results, k, table, outcome.matrix)
        for warning in outcome.warnings:
            warned.setdefault(warning, []).append(names[k])
    if declined and executor is not None:  # a warning in another process does not reach this one
        solver, count = settings.options.solver, len(declined)
        warn_caller(f"{solver} cannot take {count} of the matrices. {declined[0]}")
    _warn_once(warned)
    answer = results if full_output else stack.finish(results)
    raise_failures(errors, answer, names)
    return answer


def _solve_each(
    stack: Stack, extras: Extras, settings: Settings, full_output: bool, executor: Executor | None
) -> Iterator[tuple[Table, NearestReport | Exception]]:
    """Each matrix in turn, with its report or its error."""
    tables: deque[tuple[Table, ValueError | None]] = deque()  # of the tasks in flight
    stacked, quiet = _stacked_extras(extras, stack), replace(settings.options, progress=False)
    each = replace(settings, options=quiet)

    def tasks() -> Iterator[Task]:
        """Matrices with the same labels share their extras, which then travel once in a chunk."""
        last = None
        for k in range(len(stack)):
            try:
                table = stack.table(k)
                if stacked or last is None or not _same_labels(last, table):
                    own = extras._replace(**{name: s.item(k) for name, s in stacked.items()})
                    aligned, labels, last = own.aligned(table), table.names(), table
            except ValueError as error:
                tables.append((Table(np.empty((0, 0))), error))
                yield nothing
            else:
                tables.append((table, None))
                request = Request(table.values, labels, aligned, each)
                yield partial(solve_member, request, full_output)

    stream = outcomes(tasks(), len(stack), stack.entries(), executor, settings.options.progress)
    for outcome in stream:
        table, error = tables.popleft()
        yield table, error or outcome


def _warn_once(warned: dict[str, list[str]]) -> None:
    lines = (f"{listing(names)}: {warning}" for warning, names in warned.items())
    if shown := abridged(lines, len(warned), WARNINGS_SHOWN, ": see full_output=True."):
        warn_caller("\n".join(shown), NearestWarning)


def _stacked_extras(extras: Extras, stack: Stack) -> dict[str, Stack]:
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
    if one.labels is None or other.labels is None:
        return one.labels is other.labels and one.values.shape == other.values.shape
    return bool(one.labels.equals(other.labels))


def solve_member(request: Request, full_output: bool) -> NearestReport:
    """A worker's part. The windows before a rolling estimate has any data stay blank."""
    if np.isnan(request.values).all():
        report = NearestReport(BLANK, "NONE", "there is no data", notes=(BLANK_NOTE,))
        report.matrix, report.input = request.values.copy(), request.values.copy()
        report.warnings = report.notes
        return report
    report = solve(request)
    if full_output:
        return report
    return replace(report, input=None, duals={}, cone_multiplier=None, history=())
