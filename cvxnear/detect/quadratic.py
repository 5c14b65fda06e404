"""Merge all sums of squares into one weight and target for each unknown, and what is left."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, cast

import numpy as np

from cvxnear.detect.affine import Affine
from cvxnear.detect.lowering import as_rows, sort_rows
from cvxnear.detect.pieces import Piece, Squares
from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import Entries, accumulate, is_scalar, pick, spread
from cvxnear.linalg.maps import Operator
from cvxnear.linalg.parts import Part
from cvxnear.model import Square


class Quadratic(NamedTuple):
    """½ Σ weight (x − target)² + the squares + constant."""

    weight: Array
    target: Array
    squares: tuple[Square, ...]
    constant: float


def merge_squares(pieces: Sequence[Piece], width: int) -> Quadratic:
    arguments, weights, label = [], [], ""
    factored: list[tuple[Affine, str]] = []
    for argument, function, name, *_ in pieces:
        weight = 2 * cast(Squares, function).weight
        written = as_rows(argument, width)
        if written is None:
            factored.append((argument.scale(np.sqrt(weight)), name))
        else:
            arguments.append(written)
            weights.append(weight)
            label = name if written.gather is None else label
    squares, leftover = _merge_products(factored, width)
    rows = sort_rows(arguments, width)
    weight = rows.joined(weights)
    if rows.matrix is not None:
        roots = spread(np.sqrt(pick(weight, rows.general)), rows.general.size)
        if roots.any():
            offset = roots * pick(rows.constant, rows.general)
            squares.append(Square(rows.matrix.scaled(roots), offset, label))
    weight = pick(weight, rows.single)
    constant = spread(pick(rows.constant, rows.single), rows.columns.size)
    columns, values = rows.columns, rows.values
    strengths = weight * values**2
    if not np.all(strengths):
        used = spread(strengths != 0, columns.size)
        leftover += 0.5 * float(np.sum(pick(weight, ~used) * constant[~used] ** 2))
        columns, constant = columns[used], constant[used]
        values, strengths = pick(values, used), pick(strengths, used)
    total, target = accumulate(columns, strengths, width), np.zeros(width)
    # Σ sₖ(x − tₖ)² = (Σ sₖ)(x − t̄)² + Σ sₖ(tₖ − t̄)², for the weighted mean t̄. Where the tₖ all
    # agree, that value is kept without rounding.
    targets = -constant if is_scalar(values) and values == 1 else -constant / values
    target[columns] = targets
    if (disputed := columns[target.take(columns) != targets]).size:
        mean = accumulate(columns, strengths * targets, width)[disputed] / total[disputed]
        target[disputed] = mean
        targets -= target[columns]
        leftover += 0.5 * dense.dot(strengths * targets, targets)
    return Quadratic(total, target, tuple(squares), leftover)


def _merge_products(terms: Sequence[tuple[Affine, str]], width: int) -> tuple[list[Square], float]:
    """Σ ½‖aₖ∘M + bₖ‖² for one product M is ½‖a∘M + b‖² plus a constant, with a² = Σ aₖ²."""
    groups: dict[Hashable, list[tuple[Affine, str]]] = {}
    for k, (argument, label) in enumerate(terms):
        key = None
        if len(terms) > 1 and len(argument.parts) == 1 and argument.parts[0].entries.rows is None:
            argument = argument.take(np.argsort(argument.parts[0].entries.columns, kind="stable"))
            key = _product(argument)
        groups.setdefault(key or k, []).append((argument, label))
    squares, leftover = [], 0.0
    for group in groups.values():
        argument, label = group[0]
        if len(group) > 1:
            gains = np.array([spread(z.parts[0].entries.values, z.size) for z, _ in group])
            offsets = np.array([spread(z.constant, z.size) for z, _ in group])
            gain = np.sqrt((gains**2).sum(axis=0))
            shares = gains / np.where(gain > 0, gain, 1.0)
            offset = (shares * offsets).sum(axis=0)
            leftover += 0.5 * float(((offsets - shares * offset) ** 2).sum())
            source, entries = argument.parts[0]
            merged = Part(source, Entries(None, entries.columns, gain))
            argument = Affine(argument.shape, (merged,), offset)
        offset = spread(argument.constant, argument.size)
        squares.append(Square(Operator(argument.parts, argument.size, width), offset, label))
    return squares, leftover


def _product(argument: Affine) -> Hashable:
    """What identifies the entries of L X R that a real expression scales, if it is of that form."""
    ((source, after),) = argument.parts
    inner = Affine(source.shape, source.parts).gather
    if inner is None or argument.is_complex:
        return None
    arrays = source.left, source.right, inner.columns, inner.values, after.columns
    return source.shape, *(None if a is None else np.asarray(a).tobytes() for a in arrays)
