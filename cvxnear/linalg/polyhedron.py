"""Projection on {lower ≤ A x ≤ upper}, through the dual QP in the m multipliers."""

import numpy as np
import osqp
import scipy.sparse as sp

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array
from cvxnear.runtime.interrupts import KEEP_CTRL_C

# On the Gram matrix of unit diagonal. It makes dependent rows harmless; on contradictory rows it
# leaves a residual and a huge multiplier, which points along the Farkas certificate.
RIDGE = 1e-11
WARM_ROUNDS = 3  # of active-set updates from the last projection's set; more may only cycle
ROUNDS_AFTER_OSQP = 8  # of active-set updates from OSQP's set, which is nearly right
ROUNDING = 1e-13  # relative: a bound that is missed by less is missed by a rounding error
# OSQP only has to tell the active bounds, whose multipliers stand well above its tolerance.
OSQP_SETTINGS = {"eps_abs": 1e-9, "eps_rel": 1e-9, "eps_dual_inf": 1e-8, "max_iter": 4000}
LEAST_ACTIVE = 1e-7  # of OSQP's largest multiplier: a smaller one counts as zero
FARTHEST = 1e6  # times the largest violation: a farther bound would only spoil OSQP's scaling


class DualProjection:
    """Finds y with A x = values − G y inside the bounds, for the Gram matrix G = A K⁻¹ Aᵀ.

    The projection in the metric K is then x = x₀ − K⁻¹Aᵀy, where values = A x₀, and y minimises
    ½ yᵀGy − valuesᵀy + upperᵀy₊ − lowerᵀy₋. OSQP, set up once and warm-started, finds which bounds
    are active. Successive projections mostly share them, so the last active set is tried first; a
    Cholesky solve on it gives y to rounding.
    """

    def __init__(self, gram: Array, lower: Array, upper: Array) -> None:
        """The rows are scaled so that the Gram matrix has a unit diagonal."""
        diagonal = gram.diagonal()
        self.row_factors = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        self.gram = gram * np.multiply.outer(self.row_factors, self.row_factors)
        self.lower = lower * self.row_factors
        self.upper = upper * self.row_factors
        self.is_equality = lower == upper
        # The active set: +1 at the upper bound, −1 at the lower, and 0 between them.
        self.sides = self.is_equality.astype(int)
        self.factored: tuple[Array, Array] | None = None  # active rows, and their Cholesky factor
        self.solver: osqp.OSQP | None = None

    def __call__(self, values: Array) -> Array:
        """The multipliers y of the projection of a point whose rows have these values."""
        values = values * self.row_factors
        if self.is_equality.all():
            return self._solve_on_active_set(values) * self.row_factors
        y = self._update_active_set(values, rounds=1 if self.solver is None else WARM_ROUNDS)
        if y is None:
            from_osqp = self._solve_with_osqp(values)
            y = self._update_active_set(values, ROUNDS_AFTER_OSQP)
            if y is None:
                y = from_osqp
        return y * self.row_factors

    def _update_active_set(self, values: Array, rounds: int) -> Array | None:
        """The primal-dual active-set method: its multipliers, or None if `rounds` are too few.

        A round frees the rows whose multiplier has the wrong sign, and adds the violated ones.
        """
        tolerance = ROUNDING * dense.largest(values)
        for _ in range(rounds):
            y = self._solve_on_active_set(values)
            projected = values - dense.times(self.gram, y)
            sides = np.where(self.is_equality | (self.sides * y > 0), self.sides, 0)
            is_inactive = self.sides == 0
            sides[is_inactive & (projected > self.upper + tolerance)] = 1
            sides[is_inactive & (projected < self.lower - tolerance)] = -1
            if np.array_equal(sides, self.sides):
                return y
            self.sides = sides
        return None

    def _solve_on_active_set(self, values: Array) -> Array:
        """The multipliers that put the active rows on their bounds, and are zero on the others.

        One step of refinement removes the error of the ridge.
        """
        y = np.zeros_like(values)
        active = np.flatnonzero(self.sides)
        if not active.size:
            return y
        if self.factored is None or not np.array_equal(active, self.factored[0]):
            factor = dense.cholesky(self.gram[np.ix_(active, active)] + RIDGE * np.eye(active.size))
            if factor is None:
                raise np.linalg.LinAlgError("the constraints' Gram matrix is not semidefinite")
            self.factored = active, factor
        _, factor = self.factored
        excess = (values - np.where(self.sides > 0, self.upper, self.lower))[active]
        with_ridge = dense.cholesky_solve(factor, excess)
        y[active] = with_ridge + dense.cholesky_solve(factor, RIDGE * with_ridge)
        return y

    def _solve_with_osqp(self, values: Array) -> Array:
        """OSQP's multipliers, which also set the active set.

        Its QP has one unknown for each equality and each finite side of an inequality. If the QP is
        unbounded, the rows contradict each other, and the result is a long step along its ray.
        """
        has_upper = np.flatnonzero(np.isfinite(self.upper))
        has_lower = np.flatnonzero(np.isfinite(self.lower) & ~self.is_equality)
        rows = np.concatenate([has_upper, has_lower])
        signs = np.repeat([1.0, -1.0], [has_upper.size, has_lower.size])
        bounds = np.concatenate([self.upper[has_upper], self.lower[has_lower]])
        slacks = signs * (bounds - values[rows])
        violations = np.where(self.is_equality[rows], slacks, np.minimum(slacks, 0))
        unit = max(dense.largest(violations), dense.NEAR_ZERO)
        cost = np.minimum(slacks, FARTHEST * unit) / unit
        if self.solver is None:
            self.solver = self._set_up_osqp(rows, signs, cost)
        self.solver.update(q=cost)
        with KEEP_CTRL_C:
            result = self.solver.solve(raise_error=False)
        if result.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
            raise KeyboardInterrupt
        is_unbounded = "dual infeasible" in result.info.status
        solution = result.dual_inf_cert / RIDGE if is_unbounded else result.x
        is_active = self.is_equality[rows] | (solution > LEAST_ACTIVE * dense.largest(solution))
        y = unit * np.bincount(rows, signs * np.where(is_active, solution, 0.0), len(values))
        self.sides = np.where(self.is_equality, 1, np.sign(y)).astype(int)
        return y

    def _set_up_osqp(self, rows: Array, signs: Array, cost: Array) -> osqp.OSQP:
        """OSQP for the dual QP on these signed rows, with nonnegative unknowns for inequalities."""
        hessian = self.gram[np.ix_(rows, rows)] * np.multiply.outer(signs, signs)
        solver = osqp.OSQP()
        solver.setup(
            sp.csc_matrix(np.triu(hessian)),
            cost,
            sp.identity(rows.size, format="csc"),
            np.where(self.is_equality[rows], -np.inf, 0.0),
            np.full(rows.size, np.inf),
            verbose=False,
            **OSQP_SETTINGS,
        )
        return solver
