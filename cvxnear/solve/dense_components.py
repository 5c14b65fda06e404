"""Solve components of a sparse repair as dense matrices: as one array, and what it leaves alone."""

from dataclasses import replace

import numpy as np

from cvxnear.judge.distance_bound import DistanceJudge, result_with_gap
from cvxnear.judge.verdict import cut_short
from cvxnear.linalg import Array
from cvxnear.linalg.dense import CHOLESKY_ERROR
from cvxnear.linalg.maps import Slice
from cvxnear.model import Bounds, Model, Term, VariableBlock
from cvxnear.model.functions import Semidefinite
from cvxnear.model.result import OPTIMAL, UNCHANGED, VALID_REASON
from cvxnear.model.sparse_repair import SparseResult
from cvxnear.model.stack import Repairs
from cvxnear.psd import Packing
from cvxnear.reduce.components import ComponentGroup
from cvxnear.solve import driver, sparse_policy
from cvxnear.solve.monitor import MOMENT, Budget


class DenseComponents:
    """A group with unit variances, as a stack. Each matrix starts as its target, with no dual."""

    def __init__(self, group: ComponentGroup, budget: Budget) -> None:
        repair, order = group.repair, group.order
        self.budget = budget
        self.options = sparse_policy.for_stacks(budget.options)
        self.members, rows = np.divmod(repair.rows, order)
        self.places = self.members, rows, repair.columns % order
        self.judge = DistanceJudge(repair, budget.options.eps, self.members)
        self.identity = np.eye(order)
        self.targets = np.tile(self.identity, (group.component_count, 1, 1))
        self.targets[self.places] = self.targets.swapaxes(1, 2)[self.places] = repair.targets
        self.weights = repair.weights.reshape(-1, order)
        self.rounding = order * CHOLESKY_ERROR
        self.is_valid = np.linalg.eigvalsh(self.targets)[:, 0] >= -self.rounding
        self.is_optimal = self.is_valid.copy()
        self.matrices = self.targets.copy()
        self.duals = np.zeros(self.targets.shape)

    def solve(self) -> SparseResult:
        """A matrix passes by the usual conditions, or by the bound on its distance."""
        if self.is_valid.all():
            return unchanged(self.judge.repair.targets)
        if not self.budget.exhausted:
            self._solve_as_array(np.flatnonzero(~self.is_valid))
        result, is_left = self._judged()
        for k in np.flatnonzero(is_left).tolist():
            if not self.budget.exhausted:
                self._solve_single(k)
        if is_left.any():
            result, _ = self._judged()
        result.route, result.reason = sparse_policy.STACK_ROUTE
        if result.is_finished:
            return result
        limit = self.budget.exhausted
        if not limit and self.options.max_iters:
            limit = f"max_iters={self.options.max_iters}"
        return unfinished(result, limit)

    def _judged(self) -> tuple[SparseResult, Array]:
        """The result for the matrices once they are made valid, and a mask of those that fail.

        Dividing the entries by 1 + e is adding e to the diagonal, and scaling that back to 1.
        """
        least = np.linalg.eigvalsh(self.matrices)[:, 0]
        shifts = np.where(self.is_valid, 0.0, np.maximum(2 * self.rounding - least, 0.0))
        x = self.matrices[self.places] / (1 + shifts[self.members])
        distances, bounds, gaps, misfits = self.judge.of_stack(x, self.duals, self.places)
        gaps[self.is_optimal] = gaps[self.is_optimal].clip(max=self.judge.eps)
        distance, least_distance = np.linalg.norm([distances, bounds], axis=1).tolist()
        result = result_with_gap(x, distance, least_distance, gaps.max(), self.judge.eps)
        is_rough = (misfits > self.judge.eps) & ~self.is_optimal
        result.is_resolved = not is_rough.any()
        return result, is_rough | (gaps > self.judge.eps)

    def _repairs(self, chosen: Array) -> tuple[Repairs, Array, Array]:
        """These matrices without weights, and the factors from their entries and duals to ours.

        Entry (i, j) is scaled by √(wᵢwⱼ), over the largest weight of its matrix.
        """
        targets = self.targets[chosen]
        sizes = self.weights[chosen].max(axis=1, keepdims=True)
        variances = self.weights[chosen] / sizes
        roots = np.sqrt(variances[:, :, None] * variances[:, None])
        repairs = Repairs(targets * roots, variances, np.ones((1, len(self.identity))), 0.0)
        if not targets.all():
            is_free = (targets != 0) & (self.identity == 0)
            kept = self.identity * variances[:, None]
            lower, upper = (np.where(is_free, side, kept) for side in (-np.inf, np.inf))
            repairs = repairs._replace(lower=lower, upper=upper)
        return repairs, 1 / roots, roots * sizes[:, :, None] ** 2

    def _solve_as_array(self, chosen: Array) -> None:
        repairs, to_entries, to_duals = self._repairs(chosen)
        repaired = driver.solve_stack(repairs, self.options)
        self._store(chosen, repaired.matrices * to_entries, repaired.duals * to_duals)
        self.is_optimal[chosen] = repaired.is_optimal

    def _solve_single(self, k: int) -> None:
        """Give matrix k every attempt of the general policy."""
        chosen = np.array([k])
        repairs, to_entries, to_duals = self._repairs(chosen)
        packing = Packing(len(self.identity))
        target = packing.pack(repairs.targets[0])
        fixed = np.union1d(packing.diagonal, np.flatnonzero(target == 0))
        cone = Semidefinite(packing)
        model = Model(
            (VariableBlock("X", self.identity.shape, 0, packing),),
            packing.multiplicity(),
            target,
            None,
            Bounds(fixed, target[fixed], target[fixed]),
            terms=(Term(Slice(slice(0, packing.size), 1.0, packing.size), 0.0, cone, "the cone"),),
        )
        seconds = max(self.budget.seconds_left, MOMENT) if self.options.time_limit_secs else None
        most = self.options.max_iters or sparse_policy.HORIZON
        options = replace(self.options, time_limit_secs=seconds, max_iters=most)
        (result,) = driver.solve([model], options)
        if result.x is not None:
            dual = cone.dual_matrix(result.multipliers[0])
            self._store(chosen, packing.full(result.x) * to_entries, dual * to_duals)
            self.is_optimal[k] = result.status == OPTIMAL

    def _store(self, chosen: Array, matrices: Array, duals: Array) -> None:
        """Keep the finite ones of these answers, with their exact diagonal, zeros and symmetry."""
        is_finite = np.isfinite(matrices + duals).all(axis=(1, 2))
        targets = self.targets[chosen]
        is_free = (targets != 0) & (self.identity == 0)
        matrices = np.where(is_free, (matrices + matrices.swapaxes(1, 2)) / 2, targets)
        self.matrices[chosen[is_finite]] = matrices[is_finite]
        self.duals[chosen[is_finite]] = duals[is_finite]


def unfinished(result: SparseResult, limit: str) -> SparseResult:
    """The result with a note on why it ended: at that limit of the user's, or by stalling."""
    cause = f"reached {limit}" if limit else "stopped improving"
    result.notes.append(f"{result.route} {cause}.")
    return cut_short(result) if limit else result


def unchanged(targets: Array) -> SparseResult:
    """The result of a repair whose target has been found semidefinite."""
    result = result_with_gap(targets, 0.0, 0.0, 0.0, 0.0)
    return replace(result, route=UNCHANGED, reason=VALID_REASON)
