"""Merge all linear constraints into bounds and general rows, and map the multipliers back."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cvxnear.detect.affine import Affine
from cvxnear.detect.constant_rows import ConstantRows
from cvxnear.detect.pieces import Multipliers
from cvxnear.detect.written_rows import SplitRows, sort_rows
from cvxnear.linalg import Array
from cvxnear.linalg.entries import is_scalar, joined, pick, spread
from cvxnear.linalg.matrix import Matrix
from cvxnear.model import Bounds, Term
from cvxnear.model.functions import Interval, Numbers

# A piece with this many rows is not stacked with others: that would save no time, and copy it.
LARGE_PIECE = 10_000
# The sides of a bound, as they index a result's bound multipliers.
LOWER = 0
UPPER = 1


class StackedPieces(NamedTuple):
    """Some pieces whose rows were stacked, to be sorted into bounds and general rows together."""

    numbers: list[int]  # of the pieces
    spans: list[slice]  # the rows of each in the stack
    general: Array  # the rows of the stack that became general rows of the model


class OneSidedBounds(NamedTuple):
    """Rows of a stack, each coefficients[k] · x[columns[k]], that all bound x from one side."""

    stack: int
    rows: Array | slice  # a slice stands for all
    columns: Array
    coefficients: Numbers
    side: int  # LOWER or UPPER
    limit: Numbers  # on x[columns] itself


class LinearConstraints:
    """Constraints lower ≤ argument ≤ upper, by piece, as the `bounds` and one `term` of a Model.

    A row that reads one unknown is a bound on it, and the tightest bounds are kept. The other rows
    make up the term, which is None if there are none.
    """

    def __init__(
        self, constraints: dict[int, tuple[Affine, Interval]], constant_rows: ConstantRows
    ) -> None:
        self.width = constant_rows.width
        self.stacks: list[StackedPieces] = []
        one_sided: list[OneSidedBounds] = []
        matrices = []
        lowers = []
        uppers = []
        for numbers in _pieces_to_stack(constraints):
            arguments = [constraints[k][0] for k in numbers]
            intervals = [constraints[k][1] for k in numbers]
            rows = sort_rows(arguments, self.width)
            lower = _shifted(rows.joined([i.lower for i in intervals]), rows.constant)
            upper = _shifted(rows.joined([i.upper for i in intervals]), rows.constant)
            one_sided += _one_sided_bounds(len(self.stacks), rows, lower, upper)
            general, matrix = _general_rows(arguments, rows, lower, upper, constant_rows)
            self.stacks.append(StackedPieces(numbers, rows.spans, general))
            if matrix is not None and general.size:
                matrices.append(matrix)
                lowers.append(spread(pick(lower, general), general.size))
                uppers.append(spread(pick(upper, general), general.size))

        self._keep_tightest(one_sided)
        self.term = None
        if matrices:
            limits = Interval(joined(lowers), joined(uppers))
            self.term = Term(
                Matrix.stacked(matrices), 0.0, limits, "the general linear constraints"
            )

    def _keep_tightest(self, one_sided: list[OneSidedBounds]) -> None:
        """Set `bounds` to the tightest limits on each unknown, and note which rows attain them."""
        lower = np.full(self.width, -np.inf)
        upper = np.full(self.width, np.inf)
        for bounds in one_sided:
            if bounds.side == LOWER:
                np.maximum.at(lower, bounds.columns, bounds.limit)
            else:
                np.minimum.at(upper, bounds.columns, bounds.limit)
        # For each side, its one-sided bounds, each with a mask of the rows that are the tightest.
        self.tightest: tuple[list[tuple[OneSidedBounds, Array]], ...] = ([], [])
        for bounds in one_sided:
            limits = lower if bounds.side == LOWER else upper
            self.tightest[bounds.side].append((bounds, limits[bounds.columns] == bounds.limit))
        bounded = np.flatnonzero((lower > -np.inf) | (upper < np.inf))
        if bounded.size < self.width:
            lower = lower[bounded]
            upper = upper[bounded]
        self.bounds = Bounds(bounded, lower, upper)

    def invert_multipliers(self, of_bounds: Array, of_term: Array | None) -> Multipliers:
        """The multiplier of each piece, from those of the model's bounds and general rows."""
        ys = [np.zeros(max((span.stop for span in s.spans), default=0)) for s in self.stacks]
        self._share_bound_multipliers(ys, LOWER, of_bounds[LOWER])
        self._share_bound_multipliers(ys, UPPER, of_bounds[UPPER])
        if of_term is not None:
            start = 0
            for y, stack in zip(ys, self.stacks, strict=True):
                y[stack.general] = of_term[start : start + stack.general.size]
                start += stack.general.size
        return {
            k: y[span]
            for y, stack in zip(ys, self.stacks, strict=True)
            for k, span in zip(stack.numbers, stack.spans, strict=True)
        }

    def _share_bound_multipliers(self, ys: list[Array], side: int, multipliers: Array) -> None:
        """Add the `multipliers` of the bounds on one side to `ys`, those of each stack's rows.

        The rows that attain a bound share its multiplier equally, each divided by its coefficient.
        A lower bound's is nonnegative in the model, and so changes sign.
        """
        if not self.tightest[side]:
            return
        is_active = np.zeros(self.width, bool)
        is_active[self.bounds.where] = multipliers != 0
        sharing = []
        for bounds, is_tightest in self.tightest[side]:
            chosen = np.flatnonzero(is_tightest & is_active[bounds.columns])
            sharing.append((bounds, chosen, bounds.columns[chosen]))
        all_columns = np.concatenate([columns for _, _, columns in sharing])
        counts = np.bincount(all_columns, minlength=self.width)[self.bounds.where]
        sign = -1.0 if side == LOWER else 1.0
        share = np.zeros(self.width)
        share[self.bounds.where] = sign * multipliers / np.maximum(counts, 1)
        for bounds, chosen, columns in sharing:
            rows = chosen if isinstance(bounds.rows, slice) else bounds.rows[chosen]
            ys[bounds.stack][rows] += share[columns] / pick(bounds.coefficients, chosen)


def _pieces_to_stack(constraints: dict[int, tuple[Affine, Interval]]) -> list[list[int]]:
    """The pieces' numbers in groups: each large one of plain bounds alone, and first all others."""
    together = []
    alone = []
    for k, (argument, _) in constraints.items():
        if argument.size >= LARGE_PIECE and argument.gather is not None:
            alone.append([k])
        else:
            together.append(k)
    return [together, *alone] if together else alone


def _one_sided_bounds(
    stack: int, rows: SplitRows, lower: Numbers, upper: Numbers
) -> Iterator[OneSidedBounds]:
    """The bounds on x from the rows lower ≤ a·xᵢ ≤ upper. Where a < 0, the two sides swap."""
    for sign, limits in ((1, (lower, upper)), (-1, (upper, lower))):
        has_sign = np.asarray(sign * rows.values > 0)
        if not has_sign.any():
            continue
        positions = rows.single
        columns = rows.columns
        coefficients = rows.values
        if not has_sign.all():
            positions = rows.positions(has_sign)
            columns = columns[has_sign]
            coefficients = pick(coefficients, has_sign)
        for side, limit in zip((LOWER, UPPER), limits, strict=True):
            if not (is_scalar(limit) and np.isinf(limit)):
                limit_on_x = pick(limit, positions) / coefficients
                yield OneSidedBounds(stack, positions, columns, coefficients, side, limit_on_x)


def _general_rows(
    arguments: Sequence[Affine],
    rows: SplitRows,
    lower: Numbers,
    upper: Numbers,
    constant_rows: ConstantRows,
) -> tuple[Array, Matrix | None]:
    """The positions and the matrix of the rows that read several unknowns and have a finite limit.

    Rows that read no unknown and are false are appended, so that the model is found infeasible.
    """
    positions = rows.general
    matrix = rows.matrix
    if matrix is not None:
        has_limit = np.isfinite(pick(lower, positions)) | np.isfinite(pick(upper, positions))
        if not has_limit.all():
            has_limit = spread(has_limit, positions.size)
            positions = positions[has_limit]
            matrix = matrix.take(has_limit)
    if np.all(rows.values):
        return positions, matrix

    empty_rows = rows.positions(spread(rows.values == 0, rows.columns.size))
    violation = np.maximum(pick(lower, empty_rows), -pick(upper, empty_rows))
    if np.any(violation > 0):
        tolerance = rows.joined([constant_rows.tolerance(argument) for argument in arguments])
        violation = violation - pick(tolerance, empty_rows)
    false_rows = empty_rows[spread(violation > 0, empty_rows.size)]
    if not false_rows.size:
        return positions, matrix
    constant_rows.has_false_row = True
    zeros = Matrix.of([], false_rows.size, constant_rows.width)
    matrix = zeros if matrix is None else Matrix.stacked([matrix, zeros])
    return np.append(positions, false_rows), matrix


def _shifted(limit: Numbers, constant: Numbers) -> Numbers:
    """limit − constant, where an infinite limit stays as it is."""
    if is_scalar(limit):
        return limit - constant if np.isfinite(limit) else limit
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(limit), limit - constant, limit)
