"""The rewrites of a sparse repair: to unit variances, and into its connected components."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxnear.judge.verdict import overall
from cvxnear.linalg import Array
from cvxnear.model.sparse_repair import SparseRepair, SparseResult
from cvxnear.reduce.reduction import Reduction

# The least weight of a variable with an edge, as a share of the largest, that a solve can resolve.
LEAST_WEIGHT = 1e-57
# A stack holds up to this many entries, which keeps it in the cache and its task short.
STACK_ENTRIES = 100_000


class UnitVariances(Reduction[SparseRepair, SparseResult]):
    """X = floor·I + D R D, where R has a unit diagonal, and the weights take D up.

    A variance that lies on the floor forces its row to zero, so its edges are dropped.
    """

    def apply(self, repair: SparseRepair) -> SparseRepair:
        """Raises ValueError if the weighted variances are too far apart for double precision."""
        self.original = repair
        deviations = np.sqrt(repair.variances - repair.floor)
        units = deviations[repair.rows] * deviations[repair.columns]
        self.is_kept = units > 0
        self.units = units[self.is_kept]
        rows = repair.rows[self.is_kept]
        columns = repair.columns[self.is_kept]
        has_edge = np.zeros(repair.n, bool)
        has_edge[rows] = has_edge[columns] = True
        roots = np.where(has_edge, deviations * np.sqrt(repair.weights), 0.0)
        self.largest_root = float(roots.max()) or 1.0
        weights = np.where(has_edge, (roots / self.largest_root) ** 2, 1.0)
        self.targets = repair.targets[self.is_kept] / self.units
        if weights.min() < LEAST_WEIGHT or np.abs(self.targets).max(initial=0) > 1 / LEAST_WEIGHT:
            raise ValueError(
                f"the variances, weights or entries differ by more than {1 / LEAST_WEIGHT:.0e}, "
                "which double precision cannot resolve: repair the correlations instead"
            )
        return SparseRepair(rows, columns, self.targets, np.ones(repair.n), weights)

    def invert(self, result: SparseResult) -> SparseResult:
        """An entry that has not moved keeps every digit."""
        rows, columns, targets, _, weights, _ = self.original
        x = np.zeros(targets.size)
        has_moved = result.x != self.targets
        x[self.is_kept] = np.where(has_moved, result.x * self.units, targets[self.is_kept])
        roots = np.sqrt(weights)
        lost = ~self.is_kept
        dropped = 2**0.5 * scipy.linalg.norm(
            targets[lost] * roots[rows[lost]] * roots[columns[lost]]
        )
        distance, least = (
            math.hypot(length * self.largest_root * self.largest_root, dropped)
            for length in (result.distance, result.least_distance)
        )
        return replace(result, x=x, distance=distance, least_distance=least)


class ComponentGroup(NamedTuple):
    """Components of one order, as one repair in which the variables of each are consecutive."""

    repair: SparseRepair
    order: int
    is_stack: bool  # otherwise it is a single component, which stays sparse
    edges: Array  # their positions in the whole repair

    @property
    def component_count(self) -> int:
        return self.repair.n // self.order


class Components:
    """Splits a repair into groups of components. A variable without an edge is in none.

    `are_stacked` marks the components that go into stacks, from their orders and their edges.
    """

    def __init__(self, are_stacked: Callable[[Array, Array], Array]) -> None:
        self.are_stacked = are_stacked

    def apply(self, repair: SparseRepair) -> list[ComponentGroup]:
        """The groups, with the largest components first."""
        self.repair = repair
        marks = np.ones(repair.rows.size, bool)
        ends = repair.rows.astype(np.int32), repair.columns.astype(np.int32)  # as csgraph needs
        graph = sp.csr_array((marks, ends), (repair.n, repair.n))
        count, labels = connected_components(graph, directed=False)
        orders = np.bincount(labels)
        edge_counts = np.bincount(labels[repair.rows], minlength=count)
        is_stacked = self.are_stacked(orders, edge_counts)
        # A complete component has no zeros to keep, which is simpler: it is stacked with its like.
        is_complete = 2 * edge_counts == orders * (orders - 1)
        ranking = np.lexsort((is_complete, is_stacked, -orders))
        kinds = np.array([orders, is_stacked, is_complete])[:, ranking]
        labels = np.argsort(ranking)[labels]
        variables = np.argsort(labels, kind="stable")
        places = np.argsort(variables)
        edges = np.argsort(labels[repair.rows], kind="stable")
        variable_starts = np.append(0, orders[ranking].cumsum())
        edge_starts = np.append(0, edge_counts[ranking].cumsum())
        self.groups = []
        for first, last in _spans(kinds):
            start = variable_starts[first]
            members = variables[start : variable_starts[last]]
            own = edges[edge_starts[first] : edge_starts[last]]
            part = SparseRepair(
                places[repair.rows[own]] - start,
                places[repair.columns[own]] - start,
                repair.targets[own],
                repair.variances[members],
                repair.weights[members],
                repair.floor,
            )
            self.groups.append(
                ComponentGroup(part, int(kinds[0, first]), bool(kinds[1, first]), own)
            )
        return self.groups

    def invert(self, results: Sequence[SparseResult]) -> SparseResult:
        x = self.repair.targets.copy()
        for group, result in zip(self.groups, results, strict=True):
            x[group.edges] = result.x
        return SparseResult.joined(overall(results), x, results)


def _spans(kinds: Array) -> Iterator[tuple[int, int]]:
    """The first and the end of each group, among components in which like kinds are consecutive."""
    changes = np.flatnonzero(np.diff(kinds).any(axis=0)) + 1
    for start, stop in zip([0, *changes], [*changes, kinds.shape[1]], strict=True):
        order, is_stacked, _ = kinds[:, start]
        length = max(STACK_ENTRIES // order**2, 1) if is_stacked else 1
        if order > 1:
            yield from ((first, min(first + length, stop)) for first in range(start, stop, length))
