"""Projection on {lower ≤ A x ≤ upper}, through the dual QP in the m multipliers."""

import numpy as np
import osqp
import scipy.sparse as sp

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array
from cvxnear.runtime.interrupts import KEEP_CTRL_C

# A ridge on the unit-diagonal Gram matrix. It makes dependent rows harmless; on contradictory rows
# it leaves a residual and a huge multiplier, which points along the Farkas certificate.
RIDGE = 1e-11
# Active-set rounds may cycle, so few are tried: from the last projection's set, and from OSQP's.
WARM_ROUNDS, ACTIVE_SET_ROUNDS = 3, 8
SLACK = 1e-13  # relative: a bound that is missed by less is missed by rounding
# OSQP only has to tell the active bounds, whose multipliers stand well above its tolerance.
OSQP_SETTINGS = {"eps_abs": 1e-9, "eps_rel": 1e-9, "eps_dual_inf": 1e-8, "max_iter": 4000}
LEAST_ACTIVE = 1e-7  # of the largest multiplier
FARTHEST = 1e6  # times the largest violation: a farther bound would only spoil OSQP's scaling


class DualProjection:
    """Finds y with A x = values − G y inside the bounds, for the Gram matrix G = A K⁻¹ Aᵀ.

    The projection in the metric K is then x = x₀ − K⁻¹Aᵀy, where values = A x₀, and y minimises
    ½ yᵀGy − valuesᵀy + upperᵀy₊ − lowerᵀy₋. OSQP, set up once and warm-started, finds which bounds
    are active. Successive projections mostly share them, so the last active set is tried first; a
    Cholesky solve on it gives y to rounding.
    """

    def __init__(self, gram: Array, lower: Array, upper: Array) -> None:
        diagonal = gram.diagonal()
        self.row_factors = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        self.gram = gram * np.multiply.outer(self.row_factors, self.row_factors)
        self.lower, self.upper = lower * self.row_factors, upper * self.row_factors
        self.equal = lower == upper
        self.sides = self.equal.astype(int)  # +1 at the upper bound, −1 at the lower, 0 inside
        self.factored: tuple[Array, Array] | None = None
        self.solver: osqp.OSQP | None = None

    def __call__(self, values: Array) -> Array:
        values = values * self.row_factors
        if self.equal.all():
            return self._on_active_set(values) * self.row_factors
        y = self._settle(values, rounds=1 if self.solver is None else WARM_ROUNDS)
        if y is None:
            rough = self._osqp(values)
            y = self._settle(values, ACTIVE_SET_ROUNDS)
            y = rough if y is None else y
        return y * self.row_factors

    def _settle(self, values: Array, rounds: int) -> Array | None:
        """Primal-dual active-set rounds; the multipliers once they pass the KKT conditions."""
        slack = SLACK * dense.largest(values)
        for _ in range(rounds):
            y = self._on_active_set(values)
            reached = values - dense.times(self.gram, y)
            sides = np.where(self.equal | (self.sides * y > 0), self.sides, 0)
            inside = self.sides == 0
            sides[inside & (reached > self.upper + slack)] = 1
            sides[inside & (reached < self.lower - slack)] = -1
            if np.array_equal(sides, self.sides):
                return y
            self.sides = sides
        return None

    def _on_active_set(self, values: Array) -> Array:
        y, active = np.zeros_like(values), np.flatnonzero(self.sides)
        if not active.size:
            return y
        if self.factored is None or not np.array_equal(active, self.factored[0]):
            among = self.gram[np.ix_(active, active)] + RIDGE * np.eye(active.size)
            factor = dense.cholesky(among)
            if factor is None:
                raise np.linalg.LinAlgError("the constraints' Gram matrix is not semidefinite")
            self.factored = active, factor
        excess = (values - np.where(self.sides > 0, self.upper, self.lower))[active]
        first = dense.cholesky_solve(self.factored[1], excess)
        y[active] = first + dense.cholesky_solve(self.factored[1], RIDGE * first)
        return y

    def _osqp(self, values: Array) -> Array:
        """Solve the QP in one unknown for each equality and each finite side of an inequality."""
        above = np.flatnonzero(np.isfinite(self.upper))
        below = np.flatnonzero(np.isfinite(self.lower) & ~self.equal)
        rows = np.concatenate([above, below])
        signs = np.repeat([1.0, -1.0], [above.size, below.size])
        cost = signs * (np.concatenate([self.upper[above], self.lower[below]]) - values[rows])
        violations = np.where(self.equal[rows], cost, np.minimum(cost, 0))
        unit = max(dense.largest(violations), dense.NEAR_ZERO)
        cost = np.minimum(cost, FARTHEST * unit) / unit
        if self.solver is None:
            self.solver = self._set_up(rows, signs, cost)
        self.solver.update(q=cost)
        with KEEP_CTRL_C:
            result = self.solver.solve(raise_error=False)
        if result.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
            raise KeyboardInterrupt
        unbounded = "dual infeasible" in result.info.status
        found = result.dual_inf_cert / RIDGE if unbounded else result.x
        is_active = self.equal[rows] | (found > LEAST_ACTIVE * dense.largest(found))
        found = np.where(is_active, found, 0.0)
        y = unit * np.bincount(rows, signs * found, len(values))
        self.sides = np.where(self.equal, 1, np.sign(y)).astype(int)
        return y

    def _set_up(self, rows: Array, signs: Array, cost: Array) -> osqp.OSQP:
        hessian = self.gram[np.ix_(rows, rows)] * np.multiply.outer(signs, signs)
        solver = osqp.OSQP()
        solver.setup(
            sp.csc_matrix(np.triu(hessian)),
            cost,
            sp.identity(rows.size, format="csc"),
            np.where(self.equal[rows], -np.inf, 0.0),
            np.full(rows.size, np.inf),
            verbose=False,
            **OSQP_SETTINGS,
        )
        return solver
