"""Choose how to solve (diag(d) + Σ Aᵀ diag(w) A) u = b many times, by the estimated cost.

The choice is among the direct solvers of `normal_solvers` and conjugate gradients. Without the
rows that read several unknowns, the matrix must still be positive definite.
"""

import math
from collections.abc import Sequence

import numpy as np

from cvxnear.linalg import Array, cost
from cvxnear.linalg.cg import conjugate_gradients
from cvxnear.linalg.maps import LinearMap, Operator
from cvxnear.linalg.normal_solvers import (
    TYPICAL_SOLVES,
    BlockDiagonal,
    DenseCholesky,
    NormalSolver,
    SparseWoodbury,
)
from cvxnear.linalg.subspace import Subspace


def cheapest(
    maps: Sequence[LinearMap],
    space: Subspace,
    evenly_weighted: Sequence[int] = (),
    stiff: Sequence[int] = (),
) -> NormalSolver:
    """The solver of the normal equations that should take the least time in a typical run.

    `evenly_weighted` numbers the maps whose weights will all be equal, and `stiff` those that
    will have some weights far above all the others.
    """
    best = _cheapest_dense(maps, space, evenly_weighted)
    if TYPICAL_SOLVES * PreconditionedCG.product_seconds(maps) < best.seconds:
        iterative = PreconditionedCG(maps, space, evenly_weighted, stiff)
        if iterative.seconds < best.seconds:
            best = iterative
    return SparseWoodbury.cheaper_than(best.seconds, maps, space) or best


def _cheapest_dense(
    maps: Sequence[LinearMap], space: Subspace, evenly_weighted: Sequence[int]
) -> NormalSolver:
    """The cheapest of the direct solvers whose cost is known without estimating any fill."""
    cholesky = DenseCholesky(maps, space)
    by_blocks = (
        BlockDiagonal(maps, space, k) for k in evenly_weighted if k in cholesky.regressions
    )
    return min([cholesky, *by_blocks], key=lambda solver: solver.seconds)


class PreconditionedCG(NormalSolver):
    """Conjugate gradients, which give way to a direct solver if they take too many steps.

    The preconditioner holds some maps exactly, and only the diagonal of the others.
    """

    is_exact = False

    TYPICAL_STEPS = 8  # in a well-conditioned solve
    CALLS_PER_STEP = 20  # of NumPy, beside the products
    REDUCTION = 1e-3  # of the residual; each solve corrects the last, so a few digits are enough
    MOST_STEPS = 300  # in one solve; the next one goes on from there
    STIFF_SLOWDOWN = 30  # the factor on the steps if stiff rows are not in the preconditioner
    TAKEOVER_SHARE = (
        0.2  # a direct solver takes over once the steps have cost this share of its run
    )
    REVIEW_GROWTH = 1.5  # one is looked for whenever the time spent has grown by this factor

    def __init__(
        self,
        maps: Sequence[LinearMap],
        space: Subspace,
        evenly_weighted: Sequence[int] = (),
        stiff: Sequence[int] = (),
    ) -> None:
        """`evenly_weighted` and `stiff` are as in `cheapest`."""
        super().__init__(maps, space)
        self.evenly_weighted = evenly_weighted
        self.direct: NormalSolver | None = None
        self.steps = 0
        self.solves = 0
        self.next_review = 0.0  # the seconds spent at which a direct solver is next looked for
        products = self.product_seconds(maps)
        self.held_exactly, self.preconditioner = self._choose_preconditioner(stiff, products)
        self.factor_seconds = self.preconditioner.factor_seconds
        self.step_seconds = products / self.TYPICAL_STEPS + self.preconditioner.solve_seconds
        self.solve_seconds = self.TYPICAL_STEPS * self.step_seconds

    @classmethod
    def product_seconds(cls, maps: Sequence[LinearMap]) -> float:
        """The time of a typical solve without its preconditioner: A and Aᵀ in every step."""
        products = 2 * sum(linear_map.seconds for linear_map in maps)
        return cls.TYPICAL_STEPS * (products + cls.CALLS_PER_STEP * cost.CALL)

    def _choose_preconditioner(
        self, stiff: Sequence[int], products: float
    ) -> tuple[list[int], NormalSolver]:
        """The numbers of the maps that the preconditioner holds exactly, and its solver.

        It holds all the explicit rows, if that costs less than the `products` of a solve. Failing
        that it holds the stiff ones, at almost any cost: otherwise a solve would end as soon as it
        has met those. Failing that too, it is diagonal.
        """
        explicit = [k for k, a in enumerate(self.maps) if not isinstance(a, Operator)]
        stiff = [k for k in stiff if k in explicit]
        for held, allowed in (explicit, products), (stiff, self.STIFF_SLOWDOWN * products):
            if not held:
                continue
            held_maps = [self.maps[k] for k in held]
            solver = SparseWoodbury.cheaper_than(TYPICAL_SOLVES * allowed, held_maps, self.space)
            if solver and self.TYPICAL_STEPS * solver.solve_seconds <= allowed:
                return held, solver
        return [], SparseWoodbury([], self.space, cutoff=1)

    def reweighting_seconds(self, linear_map: LinearMap) -> float:
        """Uneven weights take more steps, and a matrix product has no cheap factor to turn to."""
        return math.inf if isinstance(linear_map, Operator) else 0.0

    def factorise(self, diagonal: Array, weights: Sequence[Array]) -> None:
        """Factorise the preconditioner, or the direct solver if one has taken over."""
        self.diagonal = diagonal
        self.weights = weights
        if self.direct:
            self.direct.factorise(diagonal, weights)
            self.factor_seconds = self.direct.factor_seconds
            self.solve_seconds = self.direct.solve_seconds
            return
        for k in set(range(len(weights))) - set(self.held_exactly):
            diagonal = diagonal + self.space.reduce(self.maps[k].squared.adjoint(weights[k]))
        self.preconditioner.factorise(diagonal, [weights[k] for k in self.held_exactly])

    def __call__(self, b: Array) -> Array:
        """A few digits of the solution; or all of them, once a direct solver has taken over."""
        return self.accurately(b, self.REDUCTION)

    def accurately(self, b: Array, reduction: float) -> Array:
        if not self.direct and self.steps * self.step_seconds > self.next_review:
            self._consider_direct_solver()
        if self.direct:
            return self.direct(b)
        limit = self.steps + round(self.MOST_STEPS * math.log(reduction, self.REDUCTION))
        u = conjugate_gradients(
            self._multiply, b, self.preconditioner, reduction, limit - self.steps
        )
        self.has_fallen_short |= self.steps >= limit
        self.solves += 1
        self.solve_seconds = self.step_seconds * self.steps / self.solves
        return u

    def _multiply(self, u: Array) -> Array:
        """(diag(d) + Σ Aᵀ diag(w) A) u, which counts as one step."""
        self.steps += 1
        x = self.space.expand(u)
        pairs = zip(self.maps, self.weights, strict=True)
        parts = (linear_map.adjoint(w * linear_map.apply(x)) for linear_map, w in pairs)
        return self.diagonal * u + self.space.reduce(sum(parts, np.zeros(x.size)))

    def _consider_direct_solver(self) -> None:
        """Switch to a direct solver, if its whole run is cheaper than the steps so far predict."""
        spent = self.steps * self.step_seconds
        self.next_review = self.REVIEW_GROWTH * spent
        budget = spent / max(self.TAKEOVER_SHARE, self.solves / TYPICAL_SOLVES)
        best = _cheapest_dense(self.maps, self.space, self.evenly_weighted)
        # Estimating a sparse factor costs a share of it, so none beyond the budget is tried.
        best = SparseWoodbury.cheaper_than(min(budget, best.seconds), self.maps, self.space) or best
        if best.seconds < budget:
            self.direct = best
            self.factorise(self.diagonal, self.weights)
