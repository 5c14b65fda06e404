"""Eliminate equalities, by writing the moves that keep them as Δx = T u for free unknowns u.

`Subspace` holds some unknowns fixed. `NullSpace` also keeps general rows, at the price of a dense
QR factorisation, which only a method that factorises dense matrices anyway can afford.
"""

import numpy as np
import scipy.linalg

from cvxnear.linalg import Array, dense

DEPENDENT_PIVOT = 1e-11  # among rows of unit length, a smaller one shows a row that others imply
ROUNDED_COUPLING = 1e-14  # between unknowns in their units, a smaller one is rounding error
SMALL_BASIS = 70  # on so few unknowns, one product with T is faster than applying its parts


class Subspace:
    """The moves that leave some unknowns fixed. T is the free unknowns' columns of the identity."""

    def __init__(self, width: int, fixed: Array) -> None:
        """x has `width` unknowns, and `fixed` holds the distinct positions of the fixed ones."""
        self.width = width
        self.size = width - fixed.size  # of u
        self.is_free = np.ones(width, bool)
        self.is_free[fixed] = False
        self.free: Array | slice = self.is_free if fixed.size else slice(None)

    def reduce(self, gradient: Array) -> Array:
        """Tᵀ gradient: the gradient in the free unknowns."""
        return gradient[self.free]

    def reduce_hessian(self, upper: Array) -> Array:
        """The upper triangle of Tᵀ H T, from that of H."""
        if self.size == self.width:
            return upper
        return dense.principal(upper, np.flatnonzero(self.is_free))

    def expand(self, u: Array) -> Array:
        """T u: the move of all the unknowns."""
        move = np.zeros(self.width)
        move[self.free] = u
        return move


class NullSpace(Subspace):
    """The moves that also keep rows @ x = values, by the null-space method.

    QR with column pivoting picks one basic unknown for each independent row. The basic unknowns
    then follow the free ones: Δx[basic] = −coupling @ u.
    """

    def __init__(self, rows: Array, values: Array, fixed: Array, unit: Array) -> None:
        """`unit` is the typical size of each unknown, in which the pivots are compared."""
        super().__init__(unit.size, fixed)
        self.rows = rows
        self.values = values
        self.basic = fixed[:0]
        self.basis: Array | None = None  # T itself, if it is small
        movable = np.flatnonzero(self.is_free)
        scaled = rows[:, movable] * unit[movable]
        if scaled.any():
            self._eliminate(scaled, movable, unit)
        if self.basic.size and self.size and self.width <= SMALL_BASIS:
            self.basis = np.eye(self.width)[:, self.free]
            self.basis[self.basic] = -self.coupling

    def _eliminate(self, scaled: Array, movable: Array, unit: Array) -> None:
        """Choose the basic unknowns, and solve the rows for them.

        With the pivoted columns written as Q [R₁ R₂], the basic columns have the inverse R₁⁻¹Qᵀ,
        and the coupling is R₁⁻¹R₂. `scaled` is the rows on the `movable` unknowns, in their units.
        """
        lengths = dense.row_norms(scaled)
        lengths[lengths == 0] = 1.0
        q, r, order = scipy.linalg.qr(
            scaled / lengths[:, None], mode="economic", pivoting=True, check_finite=False
        )
        rank = int(np.count_nonzero(np.abs(r.diagonal()) > DEPENDENT_PIVOT))
        rest = rank + np.argsort(order[rank:])  # ascending, so that an upper triangle stays one
        self.basic = movable[order[:rank]]
        self.free = movable[order[rest]]
        self.is_free[self.basic] = False
        self.size -= rank
        right_sides = np.hstack([q[:, :rank].T / lengths, r[:rank, rest] / unit[self.free]])
        solved = dense.triangular_solve(r[:rank, :rank], right_sides)
        # Such noise alone would make a move that nothing reads look slightly curved, and so huge.
        coupling = solved[:, len(scaled) :]
        coupling[np.abs(coupling) * unit[self.free] < ROUNDED_COUPLING] = 0.0
        solved *= unit[self.basic, None]
        self.inverse = solved[:, : len(scaled)].copy()
        self.coupling = solved[:, len(scaled) :].copy()

    def make_feasible(self, x: Array) -> Array:
        """Change the basic unknowns of x, in place, so that it meets the rows. Returns x."""
        if self.basic.size:
            residual = dense.times(self.rows, x) - self.values
            x[self.basic] -= dense.times(self.inverse, residual)
        return x

    def reduce(self, gradient: Array) -> Array:
        """Tᵀ gradient: the gradient in the free unknowns, when the basic ones follow them."""
        if self.basis is not None:
            return gradient.dot(self.basis)
        if not self.basic.size:
            return gradient[self.free]
        return gradient[self.free] - dense.times(self.coupling.T, gradient[self.basic])

    def reduce_hessian(self, upper: Array) -> Array:
        """The upper triangle of Tᵀ H T, from that of H.

        For the coupling C, and f and b for free and basic, that is H_ff + Cᵀ K + Kᵀ C, where
        K = H_bb C / 2 − H_bf.
        """
        if self.basis is not None:
            return dense.congruence(self.basis, upper)
        free_block = super().reduce_hessian(upper)
        if not self.basic.size:
            return free_block
        is_upper = self.basic[:, None] <= np.arange(self.width)
        basic_rows = np.where(is_upper, upper[self.basic], upper.T[self.basic])
        k = dense.times(basic_rows[:, self.basic], self.coupling) / 2 - basic_rows[:, self.free]
        return dense.add_cross_gram(free_block, self.coupling.T, k.T)

    def reduce_rows(self, rows: Array) -> Array:
        """rows · T: what the rows make of the free unknowns, when the basic ones follow them."""
        if not self.basic.size:
            return rows[:, self.free]
        return rows[:, self.free] - dense.times(rows[:, self.basic], self.coupling)

    def expand(self, u: Array) -> Array:
        """T u: the move of all the unknowns, in which the basic ones follow the free ones."""
        if self.basis is not None:
            return self.basis.dot(u)
        move = np.zeros(self.width)
        move[self.free] = u
        if self.basic.size:
            move[self.basic] = -dense.times(self.coupling, u)
        return move

    def multipliers(self, gradient: Array) -> Array:
        """The rows' multipliers y for which gradient + rowsᵀ y vanishes on the basic unknowns."""
        if not self.basic.size:
            return np.zeros(len(self.rows))
        return -dense.times(self.inverse.T, gradient[self.basic])
