"""The size of each entry of the Lagrangian's gradient, and of each multiplier.

A dual residual is measured against these. An entry's size is that of the objective's own terms in
it. The multipliers' terms count only within limits, because they can be huge and cancel.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxnear.judge.sizes import LEAST_SHARE, TINY, PrimalSizes
from cvxnear.linalg import Array
from cvxnear.linalg.entries import spread
from cvxnear.model import Floor, Model, Point
from cvxnear.model.functions.cone import EVEN
from cvxnear.model.term_sizes import Rows
from cvxnear.model.weights import per_variable

# The share of the multipliers' terms that counts for an unknown which the objective does not read.
MULTIPLIER_SHARE = 0.1
# For a light unknown they raise the size by at most this factor: it is right to that many eps.
LIGHT_ROOM = 100.0
# This share of them always counts, for their own rounding.
ROUNDING_SHARE = 1e-4
# A term this far below the size of its row is lost in the row's rounding.
LOST = 1e-14
# A size passes along a chain of at most this many constraints.
MOST_SWEEPS = 8


class DualSizes(NamedTuple):
    """What the dual residuals at one point are measured against."""

    gradient: Array  # of each entry
    multipliers: list[Array]  # of each term's multiplier; for a cone, of its diagonal
    least_cost: float  # the objective's least change when an unknown in it moves by its size


class DualMeasure:
    """Measures the points of one model."""

    def __init__(self, model: Model, rows: Rows) -> None:
        self.model = model
        self.rows = rows

    def __call__(self, point: Point, primal: PrimalSizes, most_cost: float = np.inf) -> DualSizes:
        """No multiplier's natural size, times the size of its row, exceeds `most_cost`."""
        model, rows = self.model, self.rows
        shares = self._row_shares(point.x, primal.rows)
        magnitudes = np.abs(rows.multipliers(point.multipliers))
        pooled = rows.evened_sizes(magnitudes)
        of_rows = np.where(shares < 1, np.maximum(shares * pooled, magnitudes), pooled)
        of_floors = [
            np.abs(point.multipliers[f.term][f.cone.packing.diagonal]) for f in model.floors
        ]

        of_objective = self._of_objective(point, primal, of_rows, shares)
        is_unread = of_objective == 0
        least_cost = float(
            np.min(of_objective * primal.unknowns, where=~is_unread, initial=1 / TINY)
        )
        gradient = _with_multipliers(of_objective, self._of_constraints(of_rows, of_floors))
        del of_objective
        if is_unread.any():
            gradient[is_unread] = 0.0
            passed = self._passed_on(gradient, point, primal.unknowns, shares)
            passed = np.where(passed > 0, passed, LEAST_SHARE * least_cost / primal.unknowns)
            held = np.maximum(passed, self._of_constraints(of_rows, of_floors))
            gradient = np.where(is_unread, MULTIPLIER_SHARE * held, gradient)

        # A multiplier's size is what it is, plus what it would naturally be.
        multipliers = {}
        row_sizes = rows.evened_sizes(primal.rows) + TINY
        natural = self._natural_multipliers(gradient)
        natural = np.where(natural > 0, natural, least_cost / row_sizes)
        pooled += np.minimum(natural, most_cost / row_sizes)
        for k, span in rows.spans.items():
            multipliers[k] = model.terms[k].function.sizes_for_mismatch(pooled[span])
        for floor, diagonal in zip(model.floors, of_floors, strict=True):
            variances = primal.unknowns[floor.diagonal]
            natural = self._natural_diagonal(floor, gradient, variances)
            natural = np.where(natural > 0, natural, least_cost / variances)
            multipliers[floor.term] = diagonal + np.minimum(natural, most_cost / variances)
        return DualSizes(gradient, [multipliers[k] for k in range(len(model.terms))], least_cost)

    def _row_shares(self, x: Array, row_sizes: Array) -> Array:
        """For each row under a norm, the share of the norm's slope that a row of its size gets.

        The gradient of ‖z‖ is z / ‖z‖, so a row that is far smaller than the others has a smaller
        multiplier. The share is 1 for every other row.
        """
        rows = self.rows
        shares = np.ones(rows.size)
        if rows.under_norms:
            z = np.abs(rows.map.apply(x) + rows.offset)
            for function, span in rows.under_norms:
                typical = function.evened_sizes(z[span]) + TINY
                shares[span] = np.minimum(EVEN * row_sizes[span] / typical, 1.0)
        return shares

    def _of_objective(
        self, point: Point, primal: PrimalSizes, of_rows: Array, shares: Array
    ) -> Array:
        """The size of the terms of the objective's gradient; zero where it reads nothing."""
        model = self.model
        sizes = np.abs(model.target)
        is_lost = LOST * sizes > primal.unknowns
        np.maximum(sizes, primal.unknowns, out=sizes)
        sizes *= model.weight
        sizes[is_lost] = 0.0
        if model.linear is not None:
            sizes += np.abs(model.linear)
        if not self.rows.is_constraint.all():
            sizes += self._of_cost_rows(point.x, primal, of_rows, shares, is_smooth=sizes > 0)
        for floor in model.floors:
            if model.terms[floor.term].function.barrier:
                sizes[floor.span] += floor.cone.evened_sizes(np.abs(point.multipliers[floor.term]))
        return sizes

    def _of_cost_rows(
        self, x: Array, primal: PrimalSizes, of_rows: Array, shares: Array, is_smooth: Array
    ) -> Array:
        """The size of the terms that the squares and the penalties add to the gradient.

        A penalty may be flat at the point, so an unknown that nothing else reads gets a share of
        its typical slope. `is_smooth` marks those with a weight or a linear cost.
        """
        model, rows = self.model, self.rows
        is_cost = ~rows.is_constraint
        slopes = of_rows * is_cost
        if model.squares:
            slopes[rows.of_squares] = np.hypot(rows.map.apply(x), rows.offset)[rows.of_squares]
        sizes = LEAST_SHARE * (model.curvature - model.weight) * primal.unknowns
        is_smooth = is_smooth | (sizes > 0)
        if not is_smooth.all():
            sizes += LEAST_SHARE * self._gentlest_slopes(primal.rows, shares) * ~is_smooth
        sizes += rows.adjoint_terms(slopes)
        is_read = (
            primal.unknowns * rows.adjoint_terms(is_cost / np.maximum(primal.rows, TINY)) > LOST
        )
        return sizes * is_read

    def _gentlest_slopes(self, row_sizes: Array, shares: Array) -> Array:
        """Σ a² / √(Σ a² / slope²) over the penalties' rows, which is about the least |a| · slope.

        A steep penalty must not widen the tolerance beyond what a gentle one allows.
        """
        rows = self.rows
        slopes = np.zeros(rows.size)
        for function, span in rows.functions:
            if not function.is_constraint:
                slopes[span] = spread(
                    function.typical_slope(row_sizes[span] + TINY), slopes[span].size
                )
        slopes *= shares
        is_sloped = slopes > 0
        inverse = rows.adjoint_terms(is_sloped / np.maximum(slopes, TINY))
        return rows.squared.adjoint(1.0 * is_sloped) / np.where(inverse > 0, inverse, np.inf)

    def _of_constraints(self, of_rows: Array, of_floors: list[Array]) -> Array:
        """The size of the constraints' terms in the gradient, for multipliers of those sizes.

        A floor's is given by its diagonal, and adds √(SᵢᵢSⱼⱼ) to entry (i, j).
        """
        sizes = self.rows.adjoint_terms(of_rows * self.rows.is_constraint)
        for floor, diagonal in zip(self.model.floors, of_floors, strict=True):
            sizes[floor.span] += floor.cone.packing.outer(np.sqrt(diagonal))
        return sizes

    def _passed_on(self, gradient: Array, point: Point, sizes: Array, shares: Array) -> Array:
        """For each unknown whose `gradient` size is zero, that of its active constraints' terms at
        their natural multipliers. Sweep by sweep it spreads from the objective's unknowns.
        """
        model, rows = self.model, self.rows
        active_shares = shares.copy()
        for k, span in rows.spans.items():
            active_shares[span] *= model.terms[k].function.is_active(point.multipliers[k])
        passed = np.zeros(model.size)
        for _ in range(MOST_SWEEPS):
            known = gradient + passed
            of_floors = [self._natural_diagonal(f, known, sizes[f.diagonal]) for f in model.floors]
            of_rows = self._natural_multipliers(known) * active_shares
            reached = self._of_constraints(of_rows, of_floors)
            is_new = (known == 0) & (reached > 0)
            passed[is_new] = reached[is_new]
            if not is_new.any() or (is_new | (known > 0)).all():
                break
        return passed

    def _natural_multipliers(self, gradient: Array) -> Array:
        """(Σ aᵣⱼ² / gradientⱼ²)^−½ for each row r: the multiplier that its lightest unknown feels.

        It is zero if the row reads no unknown that has a gradient size and is free to move.
        """
        if not self.rows.size:
            return np.zeros(0)
        inverse = np.divide(1.0, gradient, np.zeros(gradient.size), where=gradient > TINY)
        inverse[self._fixed] = 0.0
        total = self.rows.evened_sizes(self.rows.terms(inverse))
        return 1 / np.where(total > 0, total, np.inf)

    def _natural_diagonal(self, floor: Floor, gradient: Array, variances: Array) -> Array:
        """The size of each Sᵢᵢ at which a floor would pull as hard as the objective; else zero."""
        weights = self._variable_weights[floor.term]
        return gradient[floor.diagonal] if weights is None else weights**2 * variances

    @cached_property
    def _fixed(self) -> Array:
        return self.model.bounds.index[self.model.bounds.fixed]

    @cached_property
    def _variable_weights(self) -> dict[int, Array | None]:
        """For each floor, the w whose products wᵢwⱼ best fit the objective's curvature, if any.

        The weight of a fixed entry says nothing. A missing entry takes after its row and column.
        """
        model = self.model
        is_fitted = model.curvature > 0
        is_fitted[self._fixed] = False
        weights: dict[int, Array | None] = dict.fromkeys(floor.term for floor in model.floors)
        for floor in model.floors:
            if is_fitted[floor.span].any():
                packing = floor.cone.packing
                curvature = model.curvature[floor.span] / packing.multiplicity()
                weights[floor.term] = per_variable(packing, curvature, is_fitted[floor.span])
        return weights


def _with_multipliers(of_objective: Array, of_constraints: Array) -> Array:
    """The larger of the objective's terms and the share of the constraints' that may count.

    It overwrites `of_constraints`: on a large matrix each array adds to the peak of memory.
    """
    capped = np.minimum(MULTIPLIER_SHARE / LIGHT_ROOM * of_constraints, of_objective)
    capped *= LIGHT_ROOM
    np.maximum(capped, of_objective, out=capped)
    of_constraints *= ROUNDING_SHARE
    return np.maximum(of_constraints, capped, out=of_constraints)
