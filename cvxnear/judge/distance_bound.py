"""The status of a sparse repair with unit variances, from a lower bound on its distance.

For any S ⪰ 0, every feasible X has ⟨S, X⟩ ≥ 0, and entries within ±1. So, with h = wᵢwⱼ,

    distance² ≥ 2 Σ min {h (x − target)² − 2 Sᵢⱼ x : |x| ≤ 1} − 2 trace S,

where the sum is over the edges. That holds for every such S, and is tight at the optimal one.

Edges with a large h dominate that gap. So stationarity is also measured without the weights:

    misfit = ½ Σ (x − x*)² / Σ (x − target)²,  where x* = target + Sᵢⱼ / h, clipped to ±1.

Under equal weights the misfit is at most the relative gap, to first order.
"""

from typing import Any

import numpy as np

from cvxnear.judge.verdict import NEARLY
from cvxnear.linalg import Array
from cvxnear.linalg.dense import CHOLESKY_ERROR
from cvxnear.linalg.supernodes import Supernodes
from cvxnear.model.result import INACCURATE, OPTIMAL, USER_LIMIT
from cvxnear.model.sparse_repair import SparseRepair, SparseResult

# The distance may exceed its bound by as much as moving each entry by this many of the rounding
# errors of a factorisation. An answer keeps a margin of a few, so that it can be factorised.
ROUNDINGS = 10


class DistanceJudge:
    """Decides from a repair and a candidate alone. `components` says whose each edge is."""

    def __init__(self, repair: SparseRepair, eps: float, components: Array | None = None) -> None:
        self.repair = repair
        self.eps = eps
        self.weights = repair.edge_weights()
        self.components = components
        # The best that has been considered. Dropping every edge is always feasible.
        self.nearest = np.zeros(self.weights.size)
        self.distance = np.sqrt(2 * self._sums(self.weights * repair.targets**2))
        self.bound = np.zeros(self.distance.size)
        self.misfit = np.inf

    def consider(self, supernodes: Supernodes, x: Array, factor: Array) -> float:
        """Note a point and the multiplier S = factor·factorᵀ. Returns the gap of the best point.

        That is the nearest one; but among those that pass, the one with the least misfit.
        """
        rounding = supernodes.extension.rounding
        multipliers = supernodes.sampled(factor, factor)
        distance, bound = self._distances(x, multipliers, np.vdot(factor, factor))
        self.bound = np.minimum(np.maximum(bound, self.bound), np.minimum(distance, self.distance))
        gap = self._gaps(distance, self.bound, rounding).item()
        best_gap = self._gaps(self.distance, self.bound, rounding).item()
        misfit = self._misfits(x, multipliers, rounding).item()
        both_pass = max(gap, best_gap) <= self.eps
        is_better = misfit < self.misfit if both_pass else distance < self.distance
        if is_better:
            self.nearest = x
            self.distance = distance
            self.misfit = misfit
            return gap
        return best_gap

    def verdict(self, supernodes: Supernodes) -> SparseResult:
        """The result for the nearest point so far. Raises LinAlgError unless it is semidefinite."""
        rounding = supernodes.extension.rounding
        if not supernodes.cholesky(self.nearest, 1 + rounding):
            raise np.linalg.LinAlgError("the candidate is not semidefinite")
        gap = self._gaps(self.distance, self.bound, rounding).item()
        distance, bound = self.distance.item(), self.bound.item()
        result = result_with_gap(self.nearest, distance, bound, gap, self.eps)
        result.is_resolved = self.misfit <= self.eps
        return result

    def of_stack(self, x: Array, duals: Array, places: tuple[Array, ...]) -> tuple[Array, ...]:
        """For each component of a stack: its distance, the bound on that, its gap and misfit.

        `duals` has a dense S for each, with the edges at `places`. An S is first made semidefinite,
        by adding one share or one amount to each diagonal entry, whichever adds less in all.
        """
        order = duals.shape[1]
        diagonals = np.abs(duals.diagonal(0, 1, 2))
        roots = np.sqrt(np.where(diagonals > 0, diagonals, np.finfo(float).tiny))
        least = np.linalg.eigvalsh(duals / roots[:, :, None] / roots[:, None])[:, 0]
        by_share = -least * diagonals.sum(axis=1)
        by_amount = -np.linalg.eigvalsh(duals)[:, 0] * order
        traces = diagonals.sum(axis=1) + np.minimum(by_share, by_amount).clip(min=0)
        distances, bounds = self._distances(x, duals[places], traces)
        rounding = order * CHOLESKY_ERROR
        gaps = self._gaps(distances, bounds, rounding)
        return distances, bounds, gaps, self._misfits(x, duals[places], rounding)

    def _distances(self, x: Array, multipliers: Array, traces: Any) -> tuple[Array, Array]:
        """The distance of x, and the lower bound from an S with these entries and traces."""
        targets = self.repair.targets
        moves = self._best_moves(multipliers)
        terms = self.weights * moves**2 - 2 * multipliers * (targets + moves)
        distances = np.sqrt(2 * self._sums(self.weights * (x - targets) ** 2))
        bounds = np.sqrt(2 * np.fmax(self._sums(terms) - traces, 0.0))
        return distances, np.minimum(bounds, distances)

    def _best_moves(self, multipliers: Array) -> Array:
        """The move of each edge from its target that minimises the Lagrangian."""
        targets = self.repair.targets
        return np.clip(multipliers / self.weights, -1 - targets, 1 - targets)

    def _misfits(self, x: Array, multipliers: Array, rounding: float) -> Array:
        """½ Σ (move − best move)² / Σ move², without weights, and beyond rounding."""
        moves = x - self.repair.targets
        errors = np.abs(moves - self._best_moves(multipliers)) - ROUNDINGS * rounding
        squares = self._sums(errors.clip(min=0) ** 2)
        return squares / np.maximum(2 * self._sums(moves**2), np.finfo(float).eps ** 2)

    def _gaps(self, distances: Array, bounds: Array, rounding: float) -> Array:
        """The share by which each distance may exceed the least one, beyond rounding."""
        excess = distances - bounds - ROUNDINGS * rounding * np.sqrt(2 * self._sums(self.weights))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(excess <= 0, 0.0, excess / bounds)

    def _sums(self, terms: Array) -> Array:
        if self.components is None:
            return terms.sum(keepdims=True)
        return np.bincount(self.components, terms)


def result_with_gap(
    x: Array, distance: float, least: float, gap: float, eps: float
) -> SparseResult:
    """The result of a feasible point whose distance is within that share of the least one."""
    status = OPTIMAL if gap <= eps else INACCURATE if gap <= min(NEARLY * eps, 1) else USER_LIMIT
    return SparseResult(
        status,
        x=x,
        primal_residual=0.0,
        dual_residual=0.0,
        gap=gap,
        worst=gap,
        unique=True,
        distance=distance,
        least_distance=least,
    )
