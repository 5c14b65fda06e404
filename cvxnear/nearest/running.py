"""Solve one matrix or a stack, and hand the answers back in the caller's own containers."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxnear.batch.dispatch import Task, outcomes, raise_failures
from cvxnear.nearest.answers import NearestError, NearestReport, NearestWarning
from cvxnear.nearest.request import Extras, Request, Settings, labels_of
from cvxnear.nearest.solving import solve
from cvxnear.nearest.stacks import Stack, as_stack
from cvxnear.nearest.tables import Table, listing, read_table
from cvxnear.reporting.notices import warn_caller

BLANK = "blank"
BLANK_NOTE = "Every entry is missing, so the matrix was left blank."
WARNINGS_SHOWN = 3


def run(
    data: Any, extras: Extras, settings: Settings, full_output: bool, executor: Executor | None
) -> Any:
    stack = as_stack(data, settings.name)
    if stack is not None:
        return _run_stack(stack, extras, settings, full_output, executor)
    table = read_table(data, settings.name)
    try:
        report = solve(Request(table.values, labels_of(table), extras.aligned(table), settings))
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
) -> Any:
    feeder = Feeder(stack, extras, settings, full_output)
    results = [None] * len(stack) if full_output else stack.empty()
    errors, names = {}, stack.names()
    warned: dict[str, list[str]] = {}
    declined = []
    stream = outcomes(feeder, len(stack), stack.entries(), executor, settings.options.progress)
    for k, outcome in enumerate(stream):
        table = feeder.tables.popleft()
        if isinstance(table, Exception) or isinstance(outcome, Exception):
            errors[k] = table if isinstance(table, Exception) else outcome
            if isinstance(outcome, NearestError):
                _dress(outcome.report, table)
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
        warn_caller(
            f"{settings.options.solver} cannot take {len(declined)} of the matrices. {declined[0]}"
        )
    _warn_once(warned)
    results = results if full_output else stack.finish(results)
    raise_failures(errors, results, names)
    return results


def _warn_once(warned: dict[str, list[str]]) -> None:
    lines = [f"{listing(names)}: {warning}" for warning, names in warned.items()]
    if len(lines) > WARNINGS_SHOWN:
        lines[WARNINGS_SHOWN:] = [f"and {len(lines) - WARNINGS_SHOWN} more: see full_output=True."]
    if lines:
        warn_caller("\n".join(lines), NearestWarning)


class Feeder:
    """The tasks of a stack. `tables` has the table of each one drawn, or why it has none."""

    def __init__(self, stack: Stack, extras: Extras, settings: Settings, full_output: bool) -> None:
        self.stack, self.extras, self.full_output = stack, extras, full_output
        self.settings = replace(settings, options=replace(settings.options, progress=False))
        self.tables: deque[Any] = deque()
        self.last: tuple[Table, Any, Extras] | None = None
        self.stacked = {}
        for name, data in extras._asdict().items():
            if (own := as_stack(data, name)) is not None:
                _require_same_keys(own, stack)
                self.stacked[name] = own

    def __iter__(self) -> Iterator[Task]:
        for k in range(len(self.stack)):
            try:
                table = self.stack.table(k)
                task: Task = partial(solve_member, self._request(k, table), self.full_output)
                self.tables.append(table)
            except ValueError as error:
                task = tuple  # keeps the place
                self.tables.append(error)
            yield task

    def _request(self, k: int, table: Table) -> Request:
        """Matrices with the same labels share their extras, which then travel once in a chunk."""
        if self.stacked or self.last is None or not _same_labels(self.last[0], table):
            own = {name: stack.item(k) for name, stack in self.stacked.items()}
            self.last = table, labels_of(table), self.extras._replace(**own).aligned(table)
        return Request(table.values, self.last[1], self.last[2], self.settings)


def _require_same_keys(own: Stack, stack: Stack) -> None:
    if len(own) != len(stack):
        raise ValueError(f"{own.name} has {len(own)} matrices, but {stack.name} has {len(stack)}")
    if own.keys is not None and stack.keys is not None and not own.keys.equals(stack.keys):
        raise ValueError(f"the keys of {own.name} do not match those of {stack.name}")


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
