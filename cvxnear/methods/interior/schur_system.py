"""Newton's equations through their Schur complement on the rows, as in most SDP solvers."""

import math
from collections.abc import Sequence

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.entries import spans
from cvxnear.linalg.maps import Slice, row_lengths
from cvxnear.linalg.matrix import Matrix
from cvxnear.linalg.subspace import NullSpace
from cvxnear.methods.interior.interior_settings import SETTINGS
from cvxnear.methods.interior.newton_system import (
    MATRIX_COPIES,
    NewtonSystem,
    regularised_cholesky,
)
from cvxnear.methods.interior.schur_block import SchurBlock
from cvxnear.methods.interior.term_groups import SemidefiniteGroup, TermGroup
from cvxnear.model import Model

SOLVE_DECOMPOSITIONS = 6  # a cone's share of an iteration's solves, in eigendecompositions
ScaledMoves = dict[SemidefiniteGroup, Array]  # of each group's matrices, in its scaled space


class SchurSystem(NewtonSystem):
    """Eliminates the matrix variables, if each has one cone, whose Hessian H has a known inverse.

    All else is rows R with R Δx = C η for multipliers η. C is D⁻¹ for a group of terms, I for the
    objective's squares, and 0 for equalities. With B for the columns of R at the unknowns outside
    the matrices, v for their move, and g for the gradient,

        (R H⁻¹ Rᵀ + C) η = B v − R H⁻¹ g,    Bᵀη = −g outside the matrices.
    """

    @staticmethod
    def costs(model: Model) -> tuple[float, float]:
        """The seconds to form and factorise the Schur complement, and its bytes.

        They are infinite unless the cones are exactly the terms on whole variables, one for each.
        """
        row_maps = [mapped.map for mapped in model.mapped if not isinstance(mapped.map, Slice)]
        if len(row_maps) + len(model.floors) < len(model.mapped):
            return math.inf, math.inf
        if sum(bool(term.function.cone) for term in model.terms) > len(model.floors):
            return math.inf, math.inf
        single_entry_rows = _weighted_unknowns(model).size + model.bounds.index.size
        lengths = np.append(np.ones(single_entry_rows, int), row_lengths(row_maps))
        count = lengths.size
        nonzeros = float(lengths.sum())
        outside = model.size - sum(floor.cone.packing.size for floor in model.floors)
        seconds = cost.cholesky(count) + cost.cholesky(outside) + cost.FLOP * count**2 * outside
        entries: float = count**2 + (count + outside) * outside
        for floor in model.floors:
            block_seconds, _ = SchurBlock.plan(floor.cone.packing, lengths)
            seconds += block_seconds + 4 * cost.PASS * count**2
            seconds += SOLVE_DECOMPOSITIONS * floor.cone.prox_seconds(0)
            used = min(floor.cone.packing.size, nonzeros)
            entries += used * (used + count)
        return seconds, 8.0 * (MATRIX_COPIES * entries + 2 * nonzeros)

    def __init__(self, model: Model, groups: Sequence[TermGroup], space: NullSpace) -> None:
        """Stacks the rows R: the groups', then the objective's, then the equalities."""
        super().__init__(model, groups, space)
        self.is_outside_matrices = np.ones(model.size, bool)  # of the matrices
        for group in self.cones:
            for span in group.variable_spans:
                self.is_outside_matrices[span] = False
        weighted = _weighted_unknowns(model)
        soft = [group.rows for group in self.others]
        soft += [square.map.written for square in model.squares]
        soft.append(Matrix.picking(weighted, model.size).scaled(np.sqrt(model.weight[weighted])))
        fixing = Matrix.picking(model.bounds.index[model.bounds.fixed], model.size)
        equalities = [self._not_implied_by_faces(rows) for rows in (fixing, Matrix(space.rows))]
        self.rows = Matrix.stacked(soft + equalities)
        self.group_spans = spans([group.size.size for group in self.others])
        self.constant_c = np.zeros(self.rows.size)  # C's diagonal, but for the groups' rows
        self.constant_c[: sum(rows.size for rows in soft)] = 1.0
        self.blocks = self._schur_blocks() if self.rows.size else []
        self.b = self.rows.columns(self.is_outside_matrices).array()

    def _schur_blocks(self) -> list[SchurBlock]:
        """For each matrix variable, what forms its share of R H⁻¹ Rᵀ."""
        blocks = []
        for group in self.cones:
            for k, span in enumerate(group.variable_spans):
                is_in_variable = np.zeros(self.model.size, bool)
                is_in_variable[span] = True
                blocks.append(SchurBlock(group.barrier, k, self.rows.columns(is_in_variable)))
        return blocks

    def _not_implied_by_faces(self, equalities: Matrix) -> Matrix:
        """The equalities that a random move within the cones' faces can violate.

        The others hold by themselves, and their pivots would be rounding errors.
        """
        if all(member.face is None for group in self.cones for member in group.members):
            return equalities
        rng = np.random.default_rng(0)
        outside = self.is_outside_matrices.astype(float)
        move = outside.copy()
        for group in self.cones:
            gradient = rng.normal(size=group.size.size) / group.size
            scaled = group.barrier.scaled_inverse_hessian(gradient)
            move += group.map.adjoint(group.barrier.unscaled(scaled))
        rounding = SETTINGS.implied_row**2 * equalities.squared.apply(move**2)
        is_violated = equalities.apply(move) ** 2 > rounding
        return equalities.take(is_violated | (equalities.squared.apply(outside) > 0))

    def factorise(self) -> None:
        """Factorise M = R H⁻¹ Rᵀ + C + B Γ Bᵀ, and then Bᵀ M⁻¹ B for the unknowns outside.

        The diagonal Γ adds a multiple of those unknowns' own equations, which keeps M definite.
        """
        self.needs_no_refinement = False
        self.inverse_hessians = [group.hessian(inverse=True) for group in self.others]
        matrix, sizes = self._sum_of_blocks()
        self._add_c(matrix, sizes)
        if self.b.size:
            lengths = (self.b**2 / np.where(sizes > 0, sizes, np.inf)[:, None]).sum(axis=0)
            self.gamma = 1 / np.where(lengths > 0, lengths, 1.0)
            matrix += dense.times(self.b * self.gamma, self.b.T).T
        self.factor = regularised_cholesky(matrix.T, np.maximum(sizes, matrix.diagonal()))
        self.solved_b = dense.cholesky_solve(self.factor, self.b)
        outer = dense.times(self.b.T, self.solved_b)
        self.outer_factor = regularised_cholesky(outer, outer.diagonal())

    def _sum_of_blocks(self) -> tuple[Array, Array]:
        """R H⁻¹ Rᵀ over all the matrices, and its diagonal as it would be if nothing cancelled."""
        count = self.rows.size
        total = None
        sizes = np.zeros(count)
        for block in self.blocks:
            matrix, block_sizes = block.form()
            if not matrix.flags.c_contiguous:
                matrix = matrix.T  # it is symmetric
            total = matrix if total is None else np.add(total, matrix, out=total)
            sizes += block_sizes
        return np.zeros((count, count)) if total is None else total, sizes

    def _add_c(self, matrix: Array, sizes: Array) -> None:
        """Add C, the rows' inverse Hessian, to the Schur complement and to its diagonal's sizes.

        A ball's C is a difference, I less a block of rank one. Its relative error is recorded.
        """
        c_diagonal = self.constant_c.copy()
        self.cancellation_error = 0.0
        for inverse, span in zip(self.inverse_hessians, self.group_spans, strict=True):
            c_diagonal[span] = inverse.diagonal
            u = inverse.vectors
            if u is None:
                continue
            scaled_u = (u.T * inverse.coefficients).T
            block = matrix[span, span]
            for ball, left, right in zip(spans([u.shape[1]] * len(u)), scaled_u, u, strict=True):
                block[ball, ball] += np.multiply.outer(left, right)
            sizes[span] += (scaled_u * u).ravel()
            error = dense.CHOLESKY_ERROR * (u * u).sum(axis=1).max()
            self.cancellation_error = max(self.cancellation_error, error)
        np.fill_diagonal(matrix, matrix.diagonal() + c_diagonal)
        sizes += c_diagonal

    def _times_c(self, eta: Array) -> Array:
        """C η: the move of the rows that goes with the multipliers η."""
        result = self.constant_c * eta
        for inverse, span in zip(self.inverse_hessians, self.group_spans, strict=True):
            result[span] = inverse.times(eta[span])
        return result

    def solve(self, gradient: Array) -> Array:
        """The Newton direction Δx for that gradient. It also sets the groups' directions."""
        scaled_moves, eta, dx, error = self._solve_with_refinement(gradient)
        self.error = max(error, self.cancellation_error)
        for cones, move in scaled_moves.items():
            cones.barrier.set_scaled_direction(move)
        row_moves = self._times_c(eta)  # R Δx, without the rounding that D would magnify
        for group, span in zip(self.others, self.group_spans, strict=True):
            group.set_argument_direction(row_moves[span])
        return self.space.expand(dx[self.space.free])

    def _solve_with_refinement(self, gradient: Array) -> tuple[ScaledMoves, Array, Array, float]:
        """Solve Newton's equations, and refine the solution until it settles or stalls.

        Returns the matrices' moves, the rows' multipliers η, Δx, and the last relative change. The
        moves stay in the scaled space, since H⁻¹ would magnify their rounding errors by 1/μ².
        """
        moves = {cones: 0 * cones.barrier.scaled_point for cones in self.cones}
        eta = np.zeros(self.rows.size)
        dx = np.zeros(gradient.size)
        residual = gradient
        error = math.inf
        for refinement in range(1 + SETTINGS.most_refinements):
            last_moves = dict(moves)
            self._correct(residual, moves, eta, dx)
            if self.needs_no_refinement:  # as an earlier solve with this factor has shown
                return moves, eta, dx, 0.0
            if refinement:
                last_error = error
                error = _relative_change(last_moves, moves)
                self.needs_no_refinement = refinement == 1 and error < SETTINGS.refined_error
                has_settled = error**2 < SETTINGS.refined_error * min(last_error, 1.0)
                if has_settled or not error <= SETTINGS.refinement_stall * last_error:
                    break
            residual = gradient + self.rows.adjoint(eta)
            for cones, move in moves.items():
                residual -= cones.map.adjoint(cones.barrier.gradient_for(move))
        return moves, eta, dx, error

    def _correct(self, residual: Array, moves: ScaledMoves, eta: Array, dx: Array) -> None:
        """One pass of block elimination, which updates the moves, η and Δx in place.

        It removes the residual of stationarity, and then that of the rows' R Δx = C η.
        """
        self._move_matrices(residual, moves, dx)
        change = dense.cholesky_solve(self.factor, self.rows.apply(dx) - self._times_c(eta))
        if self.b.size:
            outer_residual = residual[self.is_outside_matrices] + dense.times(self.b.T, change)
            v = -dense.cholesky_solve(self.outer_factor, outer_residual)
            change += dense.times(self.solved_b, v)
            dx[self.is_outside_matrices] += v + self.gamma * residual[self.is_outside_matrices]
        eta += change
        self._move_matrices(self.rows.adjoint(change), moves, dx)

    def _move_matrices(self, gradient: Array, moves: ScaledMoves, dx: Array) -> None:
        """Subtract H⁻¹ gradient from the matrices' scaled moves, and write them into Δx."""
        dx *= self.is_outside_matrices
        for cones in self.cones:
            barrier = cones.barrier
            moves[cones] = moves[cones] - barrier.scaled_inverse_hessian(cones.map.apply(gradient))
            dx += cones.map.adjoint(barrier.unscaled(moves[cones]))


def _relative_change(before: ScaledMoves, after: ScaledMoves) -> float:
    """The largest change of an entry of the matrices' moves, relative to the scaled iterate."""
    changes = ((after[cones] - before[cones]) / cones.barrier.geometric_means for cones in before)
    return max(map(dense.largest, changes), default=0.0)


def _weighted_unknowns(model: Model) -> Array:
    """The positions of the unknowns that have a weight in the objective, and are not fixed."""
    is_weighted = model.weight > 0
    is_weighted[model.bounds.index[model.bounds.fixed]] = False
    return np.flatnonzero(is_weighted)
