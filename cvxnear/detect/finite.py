"""Errors for NaN and infinity, with the position of the entry."""

from collections.abc import Iterator
from typing import TypeAlias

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
from cvxnear.model import Block

Owner: TypeAlias = cp.Minimize | cp.Maximize | cp.Constraint
ADVICE = "Only an entry with zero weight may be missing, and only a bound may be infinite."
# The entries that are searched for the one to name.
MOST_SUSPECTS = 100


class NotFinite(ValueError):
    """The data are at fault, so no other solver is tried."""


def check_piece(piece: Piece, blocks: list[Block], owner: Owner) -> None:
    """`owner` is the objective or constraint that the piece comes from."""
    argument, function = piece.argument, piece.function
    steepness = function.steepness(np.ones(argument.size))
    bad = ~np.isfinite(spread(argument.constant, argument.size))
    if function is NONPOSITIVE:
        bad &= argument.constant != -np.inf
    if not all(np.isfinite(a).all() for a in (*coefficients(argument.parts), steepness)):
        raise not_finite(piece.label, owner)
    if bad.any():
        raise not_finite(piece.label, owner, _entries_read(argument, bad, blocks))


def check_constants(problem: cp.Problem) -> None:
    """The check for a model that was not understood: infinity passes in inequalities only."""
    if any(_offenders(problem.objective)):
        raise not_finite("the objective", problem.objective)
    for k, constraint in enumerate(problem.constraints):
        is_inequality = kind(constraint) in ("Inequality", "NonPos", "NonNeg")
        if any(np.isnan(value) or not is_inequality for _, _, value in _offenders(constraint)):
            raise not_finite(f"constraint {k}", constraint)


def not_finite(label: str, owner: Owner, suspects: set[tuple[int, ...]] | None = None) -> NotFinite:
    """Point at an entry of the user's own array; `suspects` tells which, if some are harmless."""
    offenders = list(_offenders(owner))
    offenders.sort(key=lambda o: (o[1] not in (suspects or ()), not np.isnan(o[2])))
    if not offenders:
        return NotFinite(f"{label} is not finite: it divides by zero or overflows.")
    leaf, position, value = offenders[0]
    name = f"the Parameter {leaf.name()}" if isinstance(leaf, cp.Parameter) else "a constant"
    place = f"at entry {position} of {name} of shape {leaf.shape}" if position else f"as {name}"
    return NotFinite(f"{label} has {'NaN' if np.isnan(value) else 'Inf'} {place}. {ADVICE}")


def _offenders(owner: Owner) -> Iterator[tuple[cp.Expression, tuple[int, ...], complex]]:
    for leaf in (*owner.constants(), *owner.parameters()):
        value = leaf_value(leaf)
        if sp.issparse(value):
            triplets = value.tocoo()
            for k in np.flatnonzero(~np.isfinite(triplets.data)):
                yield leaf, tuple(int(axis[k]) for axis in triplets.coords), triplets.data[k]
        else:
            values = np.asarray(value)
            for position in map(tuple, np.argwhere(~np.isfinite(values)).tolist()):
                yield leaf, position, values[position]


def _entries_read(argument: Affine, rows: Array, blocks: list[Block]) -> set[tuple[int, ...]]:
    """The indices, in their variables, of the unknowns that the chosen rows read."""
    found: set[tuple[int, ...]] = set()
    for source, entries in argument.take(np.flatnonzero(rows)[:MOST_SUSPECTS]).parts:
        for block in blocks if source is None else ():
            inside = (entries.columns >= block.start) & (entries.columns < block.span.stop)
            own = block.entries(entries.columns[inside])
            found.update(own, (entry[::-1] for entry in own if block.packing))
    return found
