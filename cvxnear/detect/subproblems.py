"""Split a problem into subproblems that share no variable, each with its unknowns renumbered."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxnear.detect.pieces import Piece, SumOfSquares
from cvxnear.detect.reading import ProblemReading, blocks_read
from cvxnear.linalg import Array
from cvxnear.linalg.entries import spans
from cvxnear.linalg.parts import renumber_parts
from cvxnear.model import VariableBlock


class ConnectedProblem(NamedTuple):
    """One independent subproblem: minimise Σ pieces + Σ squares + linear·x + constant."""

    blocks: tuple[VariableBlock, ...]  # laid end to end in x
    pieces: dict[int, Piece]  # by their numbers in the whole problem
    linear: Array | None
    is_rooted: bool  # the user minimises a norm, and the objective here is half its square
    squares: Sequence[Piece] = ()  # sums of squares that a rewrite has made, without a number
    constant: float = 0.0

    @property
    def width(self) -> int:
        """The number of unknowns."""
        return self.blocks[-1].span.stop


def independent_groups(
    reading: ProblemReading, eliminated: set[int]
) -> tuple[list[list[int]], list[list[int]]]:
    """The connected components of the graph that joins two blocks if some piece reads both.

    Returns the numbers of each component's blocks, and those of its pieces. The `eliminated`
    blocks are in none, and a piece that reads nothing goes with the first block.
    """
    count = len(reading.blocks)
    kept = [k for k in range(count) if k not in eliminated]
    one_group = [kept], [list(range(len(reading.pieces)))]
    if len(kept) == 1:
        return one_group

    starts = np.array([block.start for block in reading.blocks])
    first_blocks = []  # of each piece
    links = [np.zeros((2, 0), int)]
    for piece in reading.pieces:
        read = blocks_read(starts, piece.argument.parts)
        if read.tolist() == kept:
            return one_group
        first_blocks.append(read[0] if read.size else kept[0])
        links.append(np.stack([read[:-1], read[1:]]))
    edges = np.concatenate(links, axis=1)
    graph = sp.coo_array((np.ones(edges.shape[1]), tuple(edges)), shape=(count, count))
    labels = connected_components(graph, directed=False)[1].tolist()

    block_groups: dict[int, list[int]] = {}
    for k in kept:
        block_groups.setdefault(labels[k], []).append(k)
    piece_groups: dict[int, list[int]] = {label: [] for label in block_groups}
    for k, first in enumerate(first_blocks):
        if labels[first] in piece_groups:
            piece_groups[labels[first]].append(k)
    return list(block_groups.values()), list(piece_groups.values())


def subproblem_of(
    reading: ProblemReading, block_numbers: list[int], piece_numbers: list[int]
) -> ConnectedProblem:
    """The problem restricted to some blocks and the pieces that read them.

    If its objective is one Euclidean norm, that is replaced by half its square, which is smooth
    and has the same minimiser.
    """
    blocks = tuple(reading.blocks[k] for k in block_numbers)
    pieces = {k: reading.pieces[k] for k in piece_numbers}
    linear = reading.linear
    if len(blocks) < len(reading.blocks):
        if linear is not None:
            linear = np.concatenate([linear[block.span] for block in blocks])
        blocks, new_numbers = _laid_end_to_end(blocks)
        for k, piece in pieces.items():
            pieces[k] = piece.with_parts(renumber_parts(piece.argument.parts, new_numbers))
    if linear is not None and not linear.any():
        linear = None

    costs = [k for k, piece in pieces.items() if not piece.function.is_constraint]
    is_rooted = False
    if len(costs) == 1 and linear is None:
        cost = pieces[costs[0]]
        weight, is_rooted = cost.function.squares or (0.0, False)
        if is_rooted:
            pieces[costs[0]] = cost._replace(function=SumOfSquares(weight / 2))
    return ConnectedProblem(blocks, pieces, linear, is_rooted)


def _laid_end_to_end(
    blocks: Sequence[VariableBlock],
) -> tuple[tuple[VariableBlock, ...], Callable[[Array], Array]]:
    """The blocks without gaps between them, and the map from old to new numbers of unknowns."""
    new_starts = [span.start for span in spans([block.size for block in blocks])]
    moved = tuple(replace(b, start=start) for b, start in zip(blocks, new_starts, strict=True))
    old_starts = np.array([block.start for block in blocks])
    shifts = np.array(new_starts) - old_starts

    def new_numbers(columns: Array) -> Array:
        return columns + shifts[old_starts.searchsorted(columns, "right") - 1]

    return moved, new_numbers
