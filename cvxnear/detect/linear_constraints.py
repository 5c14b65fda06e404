"""Merge all linear constraints into bounds and general rows, and share the multipliers back."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cvxnear.detect.affine import Affine
from cvxnear.detect.constant_rows import ConstantRows
from cvxnear.detect.lowering import Rows, sort_rows
from cvxnear.linalg import Array
from cvxnear.linalg.entries import is_scalar, joined, pick, spread
from cvxnear.linalg.matrix import Matrix
from cvxnear.model import Bounds, Term
from cvxnear.model.functions import Interval

Real = Array | float  # a flat array, or a scalar that stands for a constant one

# A gather with this many entries is handled alone, which spares copying it.
LARGE = 10_000
LOWER, UPPER = 0, 1


class OneSided(NamedTuple):
    """Entries `rows` of a batch, each values · x[columns], that limit x from one side."""

    batch: int
    rows: Array | slice
    columns: Array
    values: Real
    side: int
    limit: Real  # on x itself


class LinearConstraints:
    """Entries that read one unknown become bounds. The tightest ones share its multiplier."""

    def __init__(
        self, arguments: Sequence[Affine], intervals: Sequence[Interval], constants: ConstantRows
    ) -> None:
        self.width = width = constants.width
        large = [k for k, a in enumerate(arguments) if a.size >= LARGE and a.gather is not None]
        self.batches = [sorted(set(range(len(arguments))) - set(large)), *([k] for k in large)]
        self.spans: list[list[slice]] = []
        self.general: list[Array] = []
        found: list[OneSided] = []
        general = []
        for number, batch in enumerate(self.batches):
            rows = sort_rows(own := [arguments[k] for k in batch], width)
            lower = _shifted(rows.joined([intervals[k].lower for k in batch]), rows.constant)
            upper = _shifted(rows.joined([intervals[k].upper for k in batch]), rows.constant)
            found += _limits(number, rows, lower, upper)
            chosen, matrix = _general_rows(own, rows, lower, upper, constants)
            self.spans.append(rows.spans)
            self.general.append(chosen)
            if chosen.size:
                ends = (spread(pick(limit, chosen), chosen.size) for limit in (lower, upper))
                general.append((matrix, *ends))
        self._tighten(found)
        self.term = None
        if general:
            matrices, lowers, uppers = zip(*general, strict=True)
            whole, lower, upper = Matrix.stacked(matrices), joined(lowers), joined(uppers)
            limits = Interval(lower, upper)
            self.term = Term(whole, 0.0, limits, "the general linear constraints")

    def _tighten(self, found: list[OneSided]) -> None:
        """Set `bounds`, and note which entries attain them."""
        ends = np.full(self.width, -np.inf), np.full(self.width, np.inf)
        for limits in found:
            tighter = np.maximum if limits.side == LOWER else np.minimum
            tighter.at(ends[limits.side], limits.columns, limits.limit)
        self.shares = [(one, ends[one.side][one.columns] == one.limit) for one in found]
        index = np.flatnonzero((ends[LOWER] > -np.inf) | (ends[UPPER] < np.inf))
        kept = (end if index.size == end.size else end[index] for end in ends)
        self.bounds = Bounds(index, *kept)

    def multipliers(self, of_bounds: Array, of_rows: Array | None) -> list[Array]:
        """The multiplier of each expression."""
        ys = [np.zeros(max((span.stop for span in spans), default=0)) for spans in self.spans]
        for side, sign in ((LOWER, -1.0), (UPPER, 1.0)):
            active = np.zeros(self.width, bool)
            active[self.bounds.where] = of_bounds[side] != 0
            own = [(limits, tight) for limits, tight in self.shares if limits.side == side]
            chosen = [np.flatnonzero(tight & active[limits.columns]) for limits, tight in own]
            read = [limits.columns[k] for (limits, _), k in zip(own, chosen, strict=True)]
            if not read:
                continue
            counts = np.bincount(np.concatenate(read), minlength=self.width)[self.bounds.where]
            share = np.zeros(self.width)
            share[self.bounds.where] = sign * of_bounds[side] / np.maximum(counts, 1)
            for (limits, _), k, columns in zip(own, chosen, read, strict=True):
                rows = k if isinstance(limits.rows, slice) else limits.rows[k]
                ys[limits.batch][rows] += share[columns] / pick(limits.values, k)
        if of_rows is not None:
            start = 0
            for y, rows in zip(ys, self.general, strict=True):
                y[rows] = of_rows[start : (start := start + rows.size)]
        found = {
            k: y[span]
            for y, batch, spans in zip(ys, self.batches, self.spans, strict=True)
            for k, span in zip(batch, spans, strict=True)
        }
        return [found[k] for k in range(len(found))]


def _general_rows(
    arguments: Sequence[Affine], rows: Rows, lower: Real, upper: Real, constants: ConstantRows
) -> tuple[Array, Matrix | None]:
    """The rows that limit several unknowns, and those that read none and are false."""
    chosen, matrix = rows.general, rows.matrix
    if matrix is not None:
        bounded = np.isfinite(pick(lower, chosen)) | np.isfinite(pick(upper, chosen))
        if not bounded.all():
            kept = spread(bounded, chosen.size)
            chosen, matrix = chosen[kept], matrix.take(kept)
    if not np.all(rows.values):
        constant = rows.positions(spread(rows.values == 0, rows.columns.size))
        excess = np.maximum(pick(lower, constant), -pick(upper, constant))
        if np.any(excess > 0):
            allowed = rows.joined([constants.allowance(own) for own in arguments])
            excess = excess - pick(allowed, constant)
        if (false := constant[spread(excess > 0, constant.size)]).size:
            constants.has_false = True
            empty = Matrix.of([], false.size, constants.width)
            matrix = empty if matrix is None else Matrix.stacked([matrix, empty])
            chosen = np.append(chosen, false)
    return chosen, matrix


def _limits(batch: int, rows: Rows, lower: Real, upper: Real) -> Iterator[OneSided]:
    """What the entries that read one unknown demand of it, by the sign of their coefficient."""
    for sign in (1, -1):
        chosen = np.asarray(sign * rows.values > 0)
        if not np.any(chosen):
            continue
        positions, columns, values = rows.single, rows.columns, rows.values
        if not np.all(chosen):
            positions = rows.positions(chosen)
            columns, values = columns[chosen], pick(values, chosen)
        for side, limit in enumerate((lower, upper)[::sign]):
            if not (is_scalar(limit) and np.isinf(limit)):
                on_x = pick(limit, positions) / values
                yield OneSided(batch, positions, columns, values, side, on_x)


def _shifted(limit: Real, constant: Real) -> Real:
    """limit − constant, where an infinite limit stays as it is."""
    if is_scalar(limit):
        return limit - constant if np.isfinite(limit) else limit
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(limit), limit - constant, limit)
