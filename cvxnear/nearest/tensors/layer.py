"""The forward and the backward pass of a call on tensors, on arrays that hold their numbers."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxnear.linalg import Array, portable
from cvxnear.linalg.portable import Tensor
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.nearest_report import NearestReport, NearestWarning
from cvxnear.nearest.repair import solve_request
from cvxnear.nearest.request import EntryArguments, Request
from cvxnear.nearest.stack_call import FEWEST_CHUNKS, ProgressCounter, solve_member, warn_once
from cvxnear.nearest.stack_weights import settle_ambiguity
from cvxnear.nearest.tables import read_table
from cvxnear.nearest.tensors.gradients import input_gradients, refuse_gaps
from cvxnear.nearest.universe import solve_present
from cvxnear.nearest.vectorised import can_vectorise, chunk_length, solve_chunk
from cvxnear.reporting.errors import raise_failures
from cvxnear.reporting.notices import warn_caller
from cvxnear.runtime.dispatch import progress_counter, run_tasks

# The matrices and then the fields of `EntryArguments`, in one library and with the same number of
# axes. The leading ones broadcast, and the last two are those of `read_stack`.
Inputs = tuple[Tensor, ...]
NO_GRADIENT = "There is no gradient {}. Call it on tensors that need none, or leave that out."


@dataclass(frozen=True)
class RepairLayer:
    """What a call on tensors needs besides its `Inputs`."""

    settings: CallSettings
    executor: Executor | None
    is_single: bool  # the user gave one matrix, so errors and warnings are those of one
    has_ambiguous_weights: bool  # they could be a matrix for all, or a vector for each
    differentiates: bool = False

    def differentiating(self, varied: list[bool]) -> "RepairLayer":
        """The layer for a call that needs gradients to the inputs that `varied` marks.

        Raises ValueError, naming the argument, if there are none.
        """
        settings = self.settings
        if settings.is_shrinking:
            raise ValueError("shrink has no gradient: call it on tensors that need none")
        for name in ("rank", "factors", "decimals", "max_condition", "trace"):
            if (value := getattr(settings, name)) is not None:
                raise ValueError(NO_GRADIENT.format(f"with {name}={value}"))
        if EntryArguments(*varied[1:]).fixed:
            raise ValueError(NO_GRADIENT.format("to the mask fixed"))
        return replace(self, differentiates=True)

    def forward(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """The answers, and the cones' multipliers if the layer differentiates, else zeros.

        If any matrix of a stack fails, it raises a BatchError that holds the others.
        """
        shape, values, arguments = flattened(inputs)
        xp = portable.namespace(values)
        if self.has_ambiguous_weights:
            settle_ambiguity(portable.on_host(arguments.weights[0, ...]), shape[-1])
        if self.differentiates:
            refuse_gaps(values, arguments, self.settings)
        solve = TensorSolve(self, values, arguments)
        errors = solve.run()
        matrices = xp.reshape(solve.matrices, shape)
        if errors and self.is_single and values.shape[0] == 1:
            raise errors[0]
        raise_failures(errors, matrices, solve.names() if errors else ())
        return matrices, xp.reshape(solve.duals, shape)

    def backward(self, inputs: Inputs, matrices: Tensor, duals: Tensor, gradient: Tensor) -> Inputs:
        """The gradient of each input, in its shape, from that of the answers."""
        shape, values, arguments = flattened(inputs)
        xp = portable.namespace(values)
        if not values.shape[0]:
            zeros = [None if array is None else xp.zeros_like(array) for array in inputs]
            return zeros[0], *EntryArguments(*zeros[1:])._replace(fixed=None)
        answers = (xp.reshape(array, values.shape) for array in (matrices, duals, gradient))
        gradients = input_gradients(values, arguments, self.settings, *answers)
        return tuple(
            None if found is None else _summed_to(xp.reshape(found, _lead(shape, given)), given)
            for found, given in zip(gradients, inputs, strict=True)
        )


def flattened(inputs: Inputs) -> tuple[tuple[int, ...], Tensor, EntryArguments]:
    """The shape of the answer, and the matrices and the arguments with one leading axis.

    That has length 1 in an argument that all matrices share.
    """
    values, *others = inputs
    xp = portable.namespace(values)
    leads = (array.shape[:-2] for array in inputs if array is not None)
    shape = (*np.broadcast_shapes(*leads), *values.shape[-2:])

    def for_each(array: Tensor) -> Tensor:
        each = xp.broadcast_to(array, _lead(shape, array))
        return xp.reshape(each, (math.prod(shape[:-2]), *array.shape[-2:]))

    def for_each_or_all(array: Tensor) -> Tensor:
        is_shared = math.prod(array.shape[:-2]) == 1
        return xp.reshape(array, (1, *array.shape[-2:])) if is_shared else for_each(array)

    return shape, for_each(values), EntryArguments(*others).mapped(for_each_or_all)


def _lead(shape: tuple[int, ...], array: Tensor) -> tuple[int, ...]:
    """The leading axes of `shape`, and then the last two of the array."""
    return (*shape[:-2], *array.shape[-2:])


def _summed_to(gradient: Tensor, given: Tensor) -> Tensor:
    """The gradient of an input, from that of its broadcast copies."""
    axes = tuple(k for k, length in enumerate(given.shape) if length != gradient.shape[k])
    return portable.namespace(given).sum(gradient, axis=axes, keepdims=True) if axes else gradient


class TensorSolve:
    """Solves a stack in chunks where it is, and then what those leave one by one, on the host."""

    def __init__(self, layer: RepairLayer, values: Tensor, arguments: EntryArguments) -> None:
        self.layer = layer
        self.settings = layer.settings
        self.values = values
        self.arguments = arguments
        self.count, self.order, _ = values.shape
        self.matrices = portable.full(values.shape, math.nan, values)
        self.duals = portable.namespace(values).zeros_like(self.matrices)
        self.positions_by_warning: dict[str, list[int]] = {}

    def names(self) -> list[str]:
        return [f"matrix {k}" for k in range(self.count)]

    def run(self) -> dict[int, Exception]:
        """Fill in the matrices and the duals, issue the warnings, and return the errors."""
        progress = self.count > 1 and self.settings.options.progress
        with progress_counter(progress, self.count) as count_done:
            is_left = np.ones(self.count, bool)
            if can_vectorise(self.values, self.arguments, self.settings):
                self._solve_in_chunks(is_left, count_done)
            errors = self._solve_one_by_one(np.flatnonzero(is_left).tolist(), count_done)
        if self.layer.is_single:
            for warning in self.positions_by_warning:
                warn_caller(warning, NearestWarning)
        elif self.positions_by_warning:
            warn_once(self.positions_by_warning, self.names())
        return errors

    def _solve_in_chunks(self, is_left: Array, count_done: ProgressCounter) -> None:
        """Store the answers that vectorised solves find, and clear their places in `is_left`."""
        executor = self.layer.executor if portable.is_numpy(self.values) else None
        length = chunk_length(self.values, self.arguments, self.settings)
        if executor is not None:
            length = min(length, max(self.count // FEWEST_CHUNKS, 1))
        spans = [slice(k, min(k + length, self.count)) for k in range(0, self.count, length)]
        solve = partial(
            solve_chunk, settings=self.settings, labels=range(self.order), full_output=False
        )
        tasks = (partial(solve, self.values[s, ...], self.arguments.subset(s)) for s in spans)
        outcomes = run_tasks(tasks, len(spans), self.order**2, executor, at_once=1)
        for span, solved in zip(spans, outcomes, strict=True):
            if isinstance(solved, Exception) and executor is None:  # the device's memory is full
                raise solved
            if solved is None or isinstance(solved, Exception):
                continue
            is_solved = np.zeros(self.count, bool)
            is_solved[span] = portable.on_host(solved.is_solved)
            mask = portable.beside(is_solved, self.values)
            self.matrices[mask] = solved.matrices
            self.duals[mask] = solved.duals
            positions = np.flatnonzero(is_solved).tolist()
            for k, warning in solved.warnings.items():
                self.positions_by_warning.setdefault(warning, []).append(positions[k])
            is_left[positions] = False
            count_done(len(positions))

    def _solve_one_by_one(
        self, positions: list[int], count_done: ProgressCounter
    ) -> dict[int, Exception]:
        """Copy each of these matrices to the host, and its answer back. Returns the errors."""
        xp = portable.namespace(self.values)
        errors = {}
        tasks = (partial(_solve_alone, self._request(k), *self._manner()) for k in positions)
        outcomes = run_tasks(tasks, len(positions), self.order**2, self.layer.executor)
        for k, report in zip(positions, outcomes, strict=True):
            count_done(1)
            if isinstance(report, Exception):
                errors[k] = report
                continue
            found = (report.matrix, self.matrices), (report.cone_multiplier, self.duals)
            for matrix, stack in found[: 1 + self.layer.differentiates]:
                stack[k, ...] = xp.astype(portable.beside(matrix, stack), stack.dtype)
            for warning in report.warnings:
                self.positions_by_warning.setdefault(warning, []).append(k)
        return errors

    def _manner(self) -> tuple[bool, bool]:
        return self.layer.is_single, self.layer.differentiates

    def _request(self, k: int) -> Request:
        """Matrix k and its arguments, in NumPy."""
        settings = self.settings
        if self.count > 1:
            settings = replace(settings, options=replace(settings.options, progress=False))
        arguments = self.arguments.subset(slice(k, k + 1))
        arguments = arguments.mapped(lambda data: portable.on_host(data[0, ...]))
        values = portable.on_host(self.values[k, ...])
        return Request(values, range(self.order), arguments, settings, settings.name)


def _solve_alone(request: Request, is_single: bool, full_output: bool) -> NearestReport:
    """A worker's task: solve one matrix as a call on it alone would, or else as a stack would."""
    request = request._replace(values=read_table(request.values, request.name).values)
    if not is_single:
        return solve_member(request, full_output)
    solve = solve_request if request.settings.is_correlation else solve_present
    return solve(request, full_output)
