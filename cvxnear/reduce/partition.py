"""Solve the diagonal blocks of a matrix apart, where nothing joins them.

If every entry between two sets of variables is aimed at zero and may be zero, the answer is zero
there, and so is its multiplier: the blocks' optimality conditions are then those of the whole.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from cvxnear.judge.verdict import overall
from cvxnear.linalg import Array
from cvxnear.model import Model, Result
from cvxnear.model.result import INFEASIBLE
from cvxnear.model.shape import is_one_cone
from cvxnear.psd.graded import is_graded
from cvxnear.reduce.restriction import Restriction

# Blocks of one scale are joined until they have this order, below which a solve is mostly overhead.
LEAST_ORDER = 40


class Partition:
    """The one reduction that turns a model into several. It comes before the others."""

    def apply(self, model: Model) -> list[Model]:
        """The model's independent parts, or the model itself."""
        groups = _independent_groups(model)
        self.restrictions = [Restriction.to_submatrix(model, group) for group in groups]
        return [restriction.apply(model) for restriction in self.restrictions] or [model]

    def invert(self, results: Sequence[Result]) -> Result:
        """The whole model's result. One part's certificate is enough for all."""
        if not self.restrictions:
            return results[0]
        status = overall(results)
        parts = list(zip(self.restrictions, results, strict=True))
        if status == INFEASIBLE:
            parts = [next(part for part in parts if part[1].status == INFEASIBLE)]
        whole = Result.summary(status, [result for _, result in parts])
        for restriction, result in parts:
            restriction.add_to(whole, result)
        if any(result.x is None for _, result in parts):
            whole.x = None
        count = len(self.restrictions)
        whole.notes.append(f"The matrix has {count} independent parts, which were solved apart.")
        return whole


def _independent_groups(model: Model) -> list[Array]:
    """The variables of each part. Empty for one part, or for a small matrix of one scale."""
    packing = model.blocks[0].packing
    if not (packing and is_one_cone(model)) or model.squares or model.rank:
        return []
    first_row = packing.diagonal - np.arange(packing.n)
    if model.target[first_row].all():
        return []
    variances = np.abs(model.target[packing.diagonal])
    variances[variances == 0] = variances.max()
    if packing.n < 2 * LEAST_ORDER and not is_graded(variances):
        return []
    if (model.bounds.at(packing.diagonal)[1] < 0).any():  # presolve compares those with the rest
        return []
    groups = _merged(list(_components(_adjacency(model))), variances)
    return groups if len(groups) > 1 else []


def _adjacency(model: Model) -> Array:
    """Which pairs of variables have an entry that may not be zero, or share a constraint."""
    (floor,) = model.floors
    packing = floor.cone.packing
    bounds = model.bounds
    is_link = (model.target != 0) | (model.weight == 0) | (floor.offset != 0)
    if model.linear is not None:
        is_link |= model.linear != 0
    is_link[bounds.where] |= (bounds.lower > 0) | (bounds.upper < 0)
    adjacency = packing.magnitudes(is_link.astype(np.float32)) > 0
    if model.rows:  # each constraint joins all its variables to its first one
        entries = model.rows.matrix.entries()
        rows = entries.row_numbers()
        coordinates = packing.coordinates(entries.columns)
        first = coordinates[0][rows.searchsorted(rows)]
        for variables in coordinates:
            adjacency[first, variables] = adjacency[variables, first] = True
    return adjacency


def _components(adjacency: Array) -> Iterator[Array]:
    """The members of each connected component of a dense graph, by breadth-first search."""
    is_left = np.ones(len(adjacency), bool)
    while is_left.any():
        was_left = is_left.copy()
        frontier = np.arange(is_left.size) == is_left.argmax()
        while frontier.any():
            is_left &= ~frontier
            frontier = adjacency[frontier].any(axis=0) & is_left
        yield np.flatnonzero(was_left & ~is_left)


def _merged(groups: list[Array], variances: Array) -> list[Array]:
    """The groups with small ones put together, unless one would be lost in the other's rounding."""
    groups.sort(key=lambda group: -variances[group].max())
    merged = groups[:1]
    for group in groups[1:]:
        largest = np.array([variances[merged[-1]].max(), variances[group].max()])
        is_small = min(merged[-1].size, group.size) < LEAST_ORDER
        if is_small and not is_graded(largest):
            merged[-1] = np.union1d(merged[-1], group)
        else:
            merged.append(group)
    return merged
