"""The status of a sparse repair with unit variances, from a lower bound on its distance.

For any S ⪰ 0, every feasible X has ⟨S, X⟩ ≥ 0, and entries within ±1. So, with h = wᵢwⱼ,

    distance² ≥ 2 Σ min {h (x − target)² − 2 Sᵢⱼ x : |x| ≤ 1} − 2 trace S,

where the sum is over the edges. That holds for every such S, and is tight at the optimal one.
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

    def consider(self, supernodes: Supernodes, x: Array, factor: Array) -> float:
        """Note a point and the multiplier S = factor·factorᵀ. Returns the least gap so far."""
        multipliers = supernodes.sampled(factor, factor)
        distance, bound = self._distances(x, multipliers, np.vdot(factor, factor))
        if distance < self.distance:
            self.nearest = x
            self.distance = distance
        self.bound = np.minimum(np.maximum(bound, self.bound), self.distance)
        return self._gaps(self.distance, self.bound, supernodes.extension.rounding).item()

    def verdict(self, supernodes: Supernodes) -> SparseResult:
        """The result for the nearest point so far. Raises LinAlgError unless it is semidefinite."""
        rounding = supernodes.extension.rounding
        if not supernodes.cholesky(self.nearest, 1 + rounding):
            raise np.linalg.LinAlgError("the candidate is not semidefinite")
        gap = self._gaps(self.distance, self.bound, rounding).item()
        return result_with_gap(self.nearest, self.distance.item(), self.bound.item(), gap, self.eps)

    def of_stack(self, x: Array, duals: Array, places: tuple[Array, ...]) -> tuple[Array, ...]:
        """For each component of a stack: its distance, the bound on that, and the relative gap.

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
        return distances, bounds, self._gaps(distances, bounds, order * CHOLESKY_ERROR)

    def _distances(self, x: Array, multipliers: Array, traces: Any) -> tuple[Array, Array]:
        """The distance of x, and the lower bound from an S with these entries and traces."""
        targets = self.repair.targets
        moves = np.clip(multipliers / self.weights, -1 - targets, 1 - targets)
        terms = self.weights * moves**2 - 2 * multipliers * (targets + moves)
        distances = np.sqrt(2 * self._sums(self.weights * (x - targets) ** 2))
        bounds = np.sqrt(2 * np.fmax(self._sums(terms) - traces, 0.0))
        return distances, np.minimum(bounds, distances)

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
