"""Name the constraints, and the entries of variables, that a certificate of infeasibility uses."""

from collections.abc import Iterator, Sequence

import cvxpy as cp
import numpy as np

from cvxnear.detect.pieces import Multipliers, Piece
from cvxnear.detect.reading import DualRule, ProblemReading
from cvxnear.expressions.kinds import describe
from cvxnear.linalg import Array
from cvxnear.linalg.parts import rewrite_parts, transpose_parts
from cvxnear.reporting.report import MOST_NAMED, Conflict

Entry = tuple[str, tuple[int, ...]]  # the name of a variable, and an index into it


def name_conflicts(
    reading: ProblemReading, constraints: Sequence[cp.Constraint], certificate: Multipliers
) -> tuple[Conflict, ...]:
    """A Conflict for each constraint or attribute with a nonzero multiplier, up to MOST_NAMED."""
    numbers: dict[str, int | None] = {}  # by description
    entries: dict[str, list[Entry]] = {}
    for number, k, y in _nonzero_multipliers(reading.dual_rules, certificate):
        piece = reading.pieces[k]
        if number is None:
            text = piece.label
        else:
            text = f"constraint {number}: {describe(constraints[number])}"
        numbers[text] = number
        entries.setdefault(text, []).extend(_heaviest_entries(reading, piece, y))
        if len(numbers) >= MOST_NAMED:
            break
    return tuple(
        Conflict(number, text, tuple(dict.fromkeys(entries[text])))
        for text, number in numbers.items()
    )


def _nonzero_multipliers(
    rules: Sequence[DualRule], multipliers: Multipliers
) -> Iterator[tuple[int | None, int, Array]]:
    """Yield (constraint number, piece number, multiplier) for each multiplier that is not zero.

    Where several constraints share a piece, each gets the multiplier with the others' rows zeroed.
    Pieces that come from no constraint, such as attributes, come last and have the number None.
    """
    nonzero = {k for k, y in multipliers.items() if y.any()}
    without_constraint = nonzero.copy()
    for number, rule in enumerate(rules):
        without_constraint.difference_update(rule.pieces)
        for k in rule.pieces:
            if k in nonzero and multipliers[k][rule.rows].any():
                y = np.zeros_like(multipliers[k])
                y[rule.rows] = multipliers[k][rule.rows]
                yield number, k, y
    for k in sorted(without_constraint):
        yield None, k, multipliers[k]


def _heaviest_entries(reading: ProblemReading, piece: Piece, y: Array) -> list[Entry]:
    """The entries of variables where |A|ᵀ|y| is largest, for the piece's map A and multiplier y.

    They are listed in the order of the unknowns. Of a cone's multiplier, only the diagonal counts.
    """
    cone = piece.function.cone
    if cone:
        y = y * np.eye(cone.packing.n).ravel()
    magnitudes = rewrite_parts(piece.argument.parts, np.abs)
    weights = transpose_parts(magnitudes, np.abs(y), reading.width)
    used = np.flatnonzero(weights)
    heaviest_first = used[np.argsort(-weights[used], kind="stable")]
    unknowns = np.sort(heaviest_first[:MOST_NAMED])

    entries = []
    for block in reading.blocks:
        is_in_block = (unknowns >= block.start) & (unknowns < block.span.stop)
        entries += [(block.name, index) for index in block.entries(unknowns[is_in_block])]
    return entries
