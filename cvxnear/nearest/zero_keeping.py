"""`keep_zeros=True`: a matrix is solved on its pattern, or else densely with its zeros fixed."""

from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array
from cvxnear.model.sparse_repair import EdgeList
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.capacity import require_memory_for_sparse
from cvxnear.nearest.input_matrix import read_matrix
from cvxnear.nearest.nearest_report import NearestError, NearestWarning
from cvxnear.nearest.pattern_call import PatternCall
from cvxnear.nearest.request import EntryArguments, Notes, Request
from cvxnear.nearest.single_call import call_on_matrix, label_report
from cvxnear.nearest.sparse_input import NOT_SPARSE, read_sparse
from cvxnear.nearest.stack_call import StackCall
from cvxnear.nearest.stacks import ListStack, as_stack
from cvxnear.nearest.tables import Table, read_aligned, read_table
from cvxnear.reporting.errors import raise_failures
from cvxnear.reporting.notices import warn_caller
from cvxnear.runtime.dispatch import attempt
from cvxnear.solve.sparse_policy import takes_dense_pattern


class ZeroKeepingCall:
    """The arguments of one call, for a matrix or a stack in any container."""

    def __init__(
        self, settings: CallSettings, full_output: bool, executor: Executor | None
    ) -> None:
        for name in ("rank", "factors"):
            settings.refuse_together(name, keep_zeros=True)
        self.settings = settings
        self.full_output = full_output
        self.executor = executor

    def run(self, data: Any, arguments: EntryArguments) -> object:
        """The answers in the input's container, or under `full_output` their reports."""
        if sp.issparse(data):
            return self._on_sparse(data, arguments)
        if isinstance(data, list | tuple) and any(map(sp.issparse, data)):
            return self._in_turn(ListStack(data, self.settings.name), arguments)
        require_memory_for_sparse((data, *arguments), self.settings)
        stack = as_stack(data, self.settings.name)
        if stack is None:
            return self._on_table(data, arguments)
        arguments = arguments._replace(fixed=_stack_masks(stack, arguments.fixed))
        return StackCall(stack, arguments, self.settings, self.full_output, self.executor).run()

    def _on_sparse(self, data: Any, arguments: EntryArguments) -> object:
        if obstacle := self._obstacle(arguments, data.shape[0]):
            raise ValueError(f"{obstacle} {NOT_SPARSE}. If it is small, pass it with toarray().")
        notes = Notes()
        edges = read_sparse(data, self.settings.name, self.settings, notes)
        # The other arguments are aligned with a table that takes no memory.
        table = Table(np.broadcast_to(0.0, data.shape))
        return self._on_pattern(edges, data, table, arguments, notes)

    def _on_table(self, data: Any, arguments: EntryArguments) -> object:
        settings = self.settings
        table = read_table(data, settings.name)
        if self._suits_pattern(table, arguments):
            notes = Notes()
            request = Request(
                table.values, table.names(), EntryArguments(), settings, settings.name
            )
            matrix = read_matrix(request, notes)
            return self._on_pattern(EdgeList.of_dense(matrix), matrix, table, arguments, notes)
        arguments = arguments._replace(fixed=_with_zeros(arguments.fixed, table))
        return call_on_matrix(data, arguments, settings, self.full_output)

    def _suits_pattern(self, table: Table, arguments: EntryArguments) -> bool:
        """Whether a dense table is real and has no gaps, and is better solved on its pattern."""
        values = table.values
        n = len(values)
        if self.settings.is_shrinking or np.iscomplexobj(values) or self._obstacle(arguments, n):
            return False
        is_blank = np.isnan(values)
        if (is_blank & is_blank.T).any() or not takes_dense_pattern(n, (values == 0).any()):
            return False
        weights = read_aligned(arguments.weights, "weights", table)
        return weights is None or bool(weights.size == n and weights.all())

    def _obstacle(self, arguments: EntryArguments, n: int) -> str:
        """The first argument that a solve on the pattern does not take, or the empty string."""
        settings = self.settings
        is_given = {
            "fixed": arguments.fixed is not None,
            "lower": arguments.lower is not None,
            "upper": arguments.upper is not None,
            "a matrix of weights": n > 1 and getattr(arguments.weights, "shape", ()) == (n, n),
            "keep_variances=False": not (settings.keep_diagonal or settings.is_shrinking),
            "max_condition": settings.max_condition is not None,
            "decimals": settings.decimals is not None,
            "dtype": settings.dtype is not None,
            "verify=True": settings.options.verify,
            f"solver={settings.options.solver}": settings.options.solver != "AUTO",
        }
        return next((name for name, given in is_given.items() if given), "")

    def _on_pattern(
        self, edges: EdgeList, given: Any, table: Table, arguments: EntryArguments, notes: Notes
    ) -> object:
        """Solve a matrix that has been read, and answer in the container of `given` and `table`."""
        request = Request(table.values, table.names(), arguments, self.settings, self.settings.name)
        call = PatternCall(request, edges, given, notes, self.full_output)
        try:
            if self.settings.is_shrinking:
                report = call.shrink()
            else:
                weights = read_aligned(arguments.weights, "weights", table)
                report = call.repair(weights, self.executor)
        except NearestError as error:
            label_report(error.report, table)
            raise
        if self.full_output:
            return label_report(report, table)
        for warning in report.warnings:
            warn_caller(warning, NearestWarning)
        return table.labelled(report.matrix)

    def _in_turn(self, stack: ListStack, arguments: EntryArguments) -> list[object]:
        """The answers for a list with sparse matrices. If any fails, it raises a BatchError."""
        calls = (partial(self.run, stack.item(k), arguments) for k in range(len(stack)))
        outcomes = list(map(attempt, calls))
        errors = {k: error for k, error in enumerate(outcomes) if isinstance(error, Exception)}
        answers = [None if k in errors else outcome for k, outcome in enumerate(outcomes)]
        raise_failures(errors, answers, stack.names())
        return answers


def _with_zeros(fixed: Any, table: Table) -> Array:
    """The argument `fixed`, in the table's order, with the zeros off the diagonal marked too."""
    values = table.values
    is_zero = np.where(np.isnan(values), values.T, values) == 0
    is_zero &= is_zero.T
    np.fill_diagonal(is_zero, False)
    mask = read_aligned(fixed, "fixed", table)
    if mask is None:
        return is_zero
    return np.where(is_zero, 1.0, mask) if mask.shape == values.shape else mask


def _stack_masks(stack: ListStack, fixed: Any) -> list[Array]:
    """For each matrix of a stack, the argument `fixed` with its zeros marked too."""
    each = as_stack(fixed, "fixed")
    if each is not None and len(each) != len(stack):
        raise ValueError(f"fixed has {len(each)} matrices, but {stack.name} has {len(stack)}")
    masks = []
    for k in range(len(stack)):
        try:
            table = stack.table(k)
        except ValueError:  # that matrix gets this error later, and the others their answers
            masks.append(np.zeros((1, 1), bool))
        else:
            masks.append(_with_zeros(fixed if each is None else each.item(k), table))
    return masks
