"""Errors for NaN and infinity in a model's data, with the position of the entry."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.detect.affine import Affine
from cvxnear.detect.interpreter import leaf_value
from cvxnear.detect.pieces import NONPOSITIVE, Piece
from cvxnear.expressions.kinds import kind
from cvxnear.linalg import Array
from cvxnear.linalg.entries import spread
from cvxnear.linalg.parts import coefficients
from cvxnear.model import VariableBlock

Owner: TypeAlias = cp.Minimize | cp.Maximize | cp.Constraint | cp.Expression
ADVICE = "Only an entry with zero weight may be missing, and only a bound may be infinite."
# The message names one entry, so it is enough to trace this many back to their variables.
MOST_TRACED = 100


class NotFinite(ValueError):
    """The model's data have a NaN or an infinity. No other solver is tried, as none could help."""


class NonFiniteEntry(NamedTuple):
    """A NaN or an infinity in one of the user's Constants or Parameters."""

    leaf: cp.Expression
    position: tuple[int, ...]
    value: complex


def check_piece(piece: Piece, blocks: list[VariableBlock], owner: Owner) -> None:
    """Raise NotFinite if a term g(A x + b) has NaN or infinity in A, in b or in g's weights.

    In A x + b ≤ 0, b may be −∞, which is an absent bound. `owner` is the objective or constraint
    that the term comes from, and `blocks` are the model's variables.
    """
    argument = piece.argument
    weights = piece.function.typical_slope(np.ones(argument.size))
    if not all(np.isfinite(array).all() for array in (*coefficients(argument.parts), weights)):
        raise not_finite(piece.label, owner)
    is_bad = ~np.isfinite(spread(argument.constant, argument.size))
    if piece.function is NONPOSITIVE:
        is_bad &= argument.constant != -np.inf
    if is_bad.any():
        raise not_finite(piece.label, owner, _indices_read(argument, is_bad, blocks))


def check_constants(problem: cp.Problem) -> None:
    """Raise NotFinite if any constant has a NaN, or has an infinity outside an inequality.

    This coarse check is for a model that could not be read, whose zero weights are not known.
    """
    if any(_non_finite_entries(problem.objective)):
        raise not_finite("the objective", problem.objective)
    for k, constraint in enumerate(problem.constraints):
        is_inequality = kind(constraint) in ("Inequality", "NonPos", "NonNeg")
        for entry in _non_finite_entries(constraint):
            if np.isnan(entry.value) or not is_inequality:
                raise not_finite(f"constraint {k}", constraint)


def not_finite(label: str, owner: Owner, suspects: set[tuple[int, ...]] | None = None) -> NotFinite:
    """The error that names a non-finite entry of the data in `owner`, which is called `label`.

    Some such entries may be harmless. So one whose index is among the `suspects` is named first,
    and then a NaN before an infinity.
    """
    entries = list(_non_finite_entries(owner))
    if not entries:
        return NotFinite(f"{label} is not finite: it divides by zero or overflows.")
    leaf, index, value = max(
        entries, key=lambda entry: (entry.position in (suspects or ()), bool(np.isnan(entry.value)))
    )
    name = f"the Parameter {leaf.name()}" if isinstance(leaf, cp.Parameter) else "a constant"
    place = f"at entry {index} of {name} of shape {leaf.shape}" if index else f"as {name}"
    return NotFinite(f"{label} has {'NaN' if np.isnan(value) else 'Inf'} {place}. {ADVICE}")


def _non_finite_entries(owner: Owner) -> Iterator[NonFiniteEntry]:
    """Every NaN and infinity in the Constants and Parameters of an objective or constraint."""
    for leaf in (*owner.constants(), *owner.parameters()):
        value = leaf_value(leaf)
        if sp.issparse(value):
            triplets = value.tocoo()
            for k in np.flatnonzero(~np.isfinite(triplets.data)):
                index = tuple(int(axis[k]) for axis in triplets.coords)
                yield NonFiniteEntry(leaf, index, triplets.data[k])
        else:
            values = np.asarray(value)
            for index in map(tuple, np.argwhere(~np.isfinite(values)).tolist()):
                yield NonFiniteEntry(leaf, index, values[index])


def _indices_read(
    argument: Affine, is_chosen: Array, blocks: list[VariableBlock]
) -> set[tuple[int, ...]]:
    """The indices, such as (i, j), of the variables' entries that the chosen rows depend on."""
    indices: set[tuple[int, ...]] = set()
    rows = argument.take(np.flatnonzero(is_chosen)[:MOST_TRACED])
    for source, entries in rows.parts:
        if source is not None:
            continue
        for block in blocks:
            is_inside = (entries.columns >= block.start) & (entries.columns < block.span.stop)
            in_block = block.entries(entries.columns[is_inside])
            indices.update(in_block)
            if block.packing:  # a symmetric matrix has one unknown for (i, j) and (j, i)
                indices.update(index[::-1] for index in in_block)
    return indices
