"""Merge all sums of squares into one weight and target for each unknown, and what is left."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, cast

import numpy as np

from cvxnear.detect.affine import Affine
from cvxnear.detect.pieces import Piece, SumOfSquares
from cvxnear.detect.written_rows import SplitRows, as_rows, sort_rows
from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import Entries, accumulate, is_scalar, pick, spread
from cvxnear.linalg.maps import Operator
from cvxnear.linalg.parts import Part
from cvxnear.model import Square
from cvxnear.model.functions import Numbers


class Quadratic(NamedTuple):
    """½ Σ weight (x − target)² + the squares + constant."""

    weight: Array
    target: Array
    squares: tuple[Square, ...]  # those whose rows read several unknowns
    constant: float


def merge_squares(pieces: Sequence[Piece], width: int) -> Quadratic:
    """The sum of pieces Σ w z², as a Quadratic in `width` unknowns.

    Rows that read one unknown go into its weight and target, and all other explicit rows into one
    Square. A product L X R that is too large to write as rows is a Square by itself.
    """
    explicit = []
    weights = []
    label = ""  # for the Square of explicit rows: that of the last piece that may have some
    factored = []
    for piece in pieces:
        weight = 2 * cast(SumOfSquares, piece.function).weight
        written = as_rows(piece.argument, width)
        if written is None:
            factored.append((piece.argument.scale(np.sqrt(weight)), piece.label))
            continue
        explicit.append(written)
        weights.append(weight)
        if written.gather is None:
            label = piece.label
    squares, constant = _merge_products(factored, width)

    rows = sort_rows(explicit, width)
    row_weights = rows.joined(weights)
    if rows.matrix is not None:
        roots = spread(np.sqrt(pick(row_weights, rows.general)), rows.general.size)
        if roots.any():
            offset = roots * pick(rows.constant, rows.general)
            squares.append(Square(rows.matrix.scaled(roots), offset, label))
    weight, target, constant = _merge_single_rows(rows, row_weights, width, constant)
    return Quadratic(weight, target, tuple(squares), constant)


def _merge_single_rows(
    rows: SplitRows, row_weights: Numbers, width: int, constant: float
) -> tuple[Array, Array, float]:
    """Write constant + Σ ½ w (a xᵢ + b)² as ½ Σ weight (x − target)² + a new constant.

    The sum is over the rows that read at most one unknown. Each is ½ s (xᵢ − t)², with s = w a²
    and t = −b/a. For the rows on one unknown, with the mean t̄ of their t weighted by s,

        Σ s (x − t)² = (Σ s)(x − t̄)² + Σ s (t − t̄)².
    """
    columns = rows.columns
    w = pick(row_weights, rows.single)
    a = rows.values
    b = spread(pick(rows.constant, rows.single), columns.size)
    s = w * a**2
    if not np.all(s):  # some rows are constant
        is_used = spread(s != 0, columns.size)
        constant += 0.5 * float(np.sum(pick(w, ~is_used) * b[~is_used] ** 2))
        columns = columns[is_used]
        a = pick(a, is_used)
        b = b[is_used]
        s = pick(s, is_used)

    weight = accumulate(columns, s, width)
    t = -b if is_scalar(a) and a == 1 else -b / a
    target = np.zeros(width)
    target[columns] = t
    # The mean is taken only where the t differ, so that elsewhere the target is not rounded.
    differing = columns[target.take(columns) != t]
    if differing.size:
        target[differing] = accumulate(columns, s * t, width)[differing] / weight[differing]
        t -= target[columns]
        constant += 0.5 * dense.dot(s * t, t)
    return weight, target, constant


def _merge_products(
    products: Sequence[tuple[Affine, str]], width: int
) -> tuple[list[Square], float]:
    """Σ ½‖z‖² over labelled factored expressions z, as Squares plus a constant.

    Expressions that scale the same entries of the same product L X R share one Square.
    """
    groups: dict[Hashable, list[tuple[Affine, str]]] = {}
    for k, (argument, label) in enumerate(products):
        key = None
        parts = argument.parts
        if len(products) > 1 and len(parts) == 1 and parts[0].entries.rows is None:
            argument = argument.take(np.argsort(parts[0].entries.columns, kind="stable"))
            key = _product_key(argument)
        groups.setdefault(key or k, []).append((argument, label))

    squares = []
    constant = 0.0
    for group in groups.values():
        argument, label = group[0]
        if len(group) > 1:
            argument, remainder = _merge_scalings([z for z, _ in group])
            constant += remainder
        offset = spread(argument.constant, argument.size)
        squares.append(Square(Operator(argument.parts, argument.size, width), offset, label))
    return squares, constant


def _merge_scalings(arguments: Sequence[Affine]) -> tuple[Affine, float]:
    """Write Σ ½‖aₖ∘M + bₖ‖², for one product M, as ½‖a∘M + b‖² + c. Returns a∘M + b, and c.

    Entry by entry, a² = Σ aₖ² and b = Σ aₖbₖ / a.
    """
    all_a = np.array([spread(z.parts[0].entries.values, z.size) for z in arguments])
    all_b = np.array([spread(z.constant, z.size) for z in arguments])
    a = np.sqrt((all_a**2).sum(axis=0))
    directions = all_a / np.where(a > 0, a, 1.0)
    b = (directions * all_b).sum(axis=0)
    c = 0.5 * float(((all_b - directions * b) ** 2).sum())
    product, entries = arguments[0].parts[0]
    merged = Part(product, Entries(None, entries.columns, a))
    return Affine(arguments[0].shape, (merged,), b), c


def _product_key(argument: Affine) -> Hashable:
    """A key that is equal for expressions which scale the same entries of the same L M R.

    It is None unless the expression is real, and each entry of M is a multiple of one unknown.
    """
    ((product, selection),) = argument.parts
    inner = Affine(product.shape, product.parts).gather
    if inner is None or argument.is_complex:
        return None
    arrays = product.left, product.right, inner.columns, inner.values, selection.columns
    return product.shape, *(None if a is None else np.asarray(a).tobytes() for a in arrays)
