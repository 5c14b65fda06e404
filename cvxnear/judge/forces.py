"""The size of each entry of the gradient, against which a dual residual is measured.

That size is called the unknown's *force*. It is the size of the objective's own terms in that
entry. The multipliers' terms count only within limits, because they can be huge and cancel.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxnear.judge.sizes import LEAST_SHARE, TINY
from cvxnear.linalg import Array
from cvxnear.linalg.entries import spread
from cvxnear.model import Floor, Model, Point
from cvxnear.model.term_sizes import Rows
from cvxnear.model.weights import per_variable

# The share of the multipliers' terms that counts for an unknown which the objective does not read.
HELD_SHARE = 0.1
# For a light unknown they raise the force by at most this factor: it is right to that many eps.
LIGHT_ROOM = 100.0
# This share of them always counts, for their own rounding.
MULTIPLIER_SHARE = 1e-4
# A term this far below the size of its row is lost in the row's rounding.
LOST = 1e-14
# A force passes along a chain of at most this many constraints.
MOST_SWEEPS = 8


class Measured(NamedTuple):
    unknowns: Array  # the size of each entry of the gradient
    multipliers: list[Array]  # the size of each term's multiplier; for a cone, of its diagonal
    energy: (
        float  # the least change of the objective when an unknown that it reads moves by its size
    )


class Forces:
    """Measures the points of one model."""

    def __init__(self, model: Model, rows: Rows) -> None:
        self.model = model
        self.rows = rows

    def measure(self, point: Point, sizes: Array, row_sizes: Array, most: float) -> Measured:
        """`most` limits the energy, force times size, that may excuse an error in a multiplier."""
        model, rows = self.model, self.rows
        actual = rows.pooled(np.abs(rows.multipliers(point.multipliers)))
        own = self._of_objective(point, sizes, row_sizes, actual)
        is_unread = own == 0
        energy = float(np.min(own * sizes, where=~is_unread, initial=1 / TINY))
        duals = [np.abs(point.multipliers[f.term][f.cone.packing.diagonal]) for f in model.floors]
        forces = self._of_multipliers(actual, duals)
        light = np.minimum(HELD_SHARE / LIGHT_ROOM * forces, own)
        forces *= MULTIPLIER_SHARE
        np.maximum(forces, np.maximum(own, np.multiply(light, LIGHT_ROOM, out=light)), out=forces)
        del own, light
        if is_unread.any():
            forces[is_unread] = 0.0
            forces = self._passed_on(forces, point, sizes, actual, duals, energy)
        natural = self._natural(forces)
        whole = rows.pooled(row_sizes) + TINY
        natural = np.minimum(np.where(natural > 0, natural, energy / whole), most / whole)
        of_terms = {}
        for k, span in rows.spans.items():
            function = model.terms[k].function
            of_terms[k] = function.condensed(actual[span] + natural[span])
        for floor, dual in zip(model.floors, duals, strict=True):
            natural = self._natural_diagonal(floor, forces, sizes, energy)
            of_terms[floor.term] = dual + np.minimum(natural, most / sizes[floor.diagonal])
        return Measured(forces, [of_terms[k] for k in range(len(model.terms))], energy)

    def _of_objective(self, point: Point, sizes: Array, row_sizes: Array, actual: Array) -> Array:
        """The size of the terms of the objective's gradient; zero where it reads nothing."""
        model, rows = self.model, self.rows
        forces = np.abs(model.target)
        is_lost = LOST * forces > sizes
        np.maximum(forces, sizes, out=forces)
        forces *= model.weight
        forces[is_lost] = 0.0
        if model.linear is not None:
            forces += np.abs(model.linear)
        if not rows.is_constraint.all():
            forces += self._of_rows(point.x, sizes, row_sizes, actual, is_smooth=forces > 0)
        for floor in model.floors:
            if model.terms[floor.term].function.barrier:
                forces[floor.span] += floor.cone.pooled(np.abs(point.multipliers[floor.term]))
        return forces

    def _of_rows(
        self, x: Array, sizes: Array, row_sizes: Array, actual: Array, is_smooth: Array
    ) -> Array:
        """The share of the squares and the penalties in `_of_objective`."""
        model, rows = self.model, self.rows
        is_cost = ~rows.is_constraint
        slopes = actual * is_cost
        if model.squares:
            slopes[rows.of_squares] = np.hypot(rows.map.apply(x), rows.offset)[rows.of_squares]
        forces = LEAST_SHARE * (model.curvature - model.weight) * sizes
        is_smooth = is_smooth | (forces > 0)
        if not is_smooth.all():
            forces += LEAST_SHARE * self._gentlest_slopes(row_sizes) * ~is_smooth
        forces += rows.pushed(slopes)
        is_felt = sizes * rows.pushed(is_cost / np.maximum(row_sizes, TINY)) > LOST
        return forces * is_felt

    def _gentlest_slopes(self, row_sizes: Array) -> Array:
        """Σ a² / √(Σ a² / slope²) over the penalties' rows: about the least a · slope.

        A penalty may be flat at the point, and a steep one must not excuse an error in the rest.
        """
        slopes = np.zeros(self.rows.size)
        for function, span in self.rows.functions:
            if not function.is_constraint:
                slopes[span] = spread(function.steepness(row_sizes[span] + TINY), slopes[span].size)
        is_sloped = slopes > 0
        inverse = self.rows.pushed(is_sloped / np.maximum(slopes, TINY))
        return self.rows.squared.adjoint(1.0 * is_sloped) / np.where(inverse > 0, inverse, np.inf)

    def _of_multipliers(self, of_rows: Array, of_floors: list[Array]) -> Array:
        """The size of the constraints' terms in the gradient. A floor's is √(SᵢᵢSⱼⱼ)."""
        forces = self.rows.pushed(of_rows * self.rows.is_constraint)
        for floor, diagonal in zip(self.model.floors, of_floors, strict=True):
            forces[floor.span] += floor.cone.packing.outer(np.sqrt(diagonal))
        return forces

    def _passed_on(
        self,
        forces: Array,
        point: Point,
        sizes: Array,
        actual: Array,
        duals: list[Array],
        energy: float,
    ) -> Array:
        """Give the unknowns without a force that of the constraints which hold them.

        Those multipliers may vanish, so each counts with its natural size too.
        """
        model, rows = self.model, self.rows
        is_active = np.zeros(rows.size, bool)
        for k, span in rows.spans.items():
            is_active[span] = model.terms[k].function.is_active(point.multipliers[k])
        is_unread = forces == 0
        passed = np.zeros(model.size)  # from the natural sizes alone
        for _ in range(MOST_SWEEPS):
            known = forces + passed
            diagonals = [self._natural_diagonal(floor, known, sizes, 0.0) for floor in model.floors]
            reached = self._of_multipliers(self._natural(known) * is_active, diagonals)
            is_new = (known == 0) & (reached > 0)
            passed[is_new] = reached[is_new]
            if not is_new.any() or (is_new | (known > 0)).all():
                break
        held = np.maximum(passed, self._of_multipliers(actual, duals))
        held = np.where(passed > 0, held, np.maximum(held, LEAST_SHARE * energy / sizes))
        return np.where(is_unread, HELD_SHARE * held, forces)

    def _natural(self, forces: Array) -> Array:
        """(Σ aᵣⱼ² / forceⱼ²)^−½ for each row: the multiplier that its lightest unknown feels.

        It is zero if the row reads no unknown that has a force and is free to move.
        """
        if not self.rows.size:
            return np.zeros(0)
        inverse = np.divide(1.0, forces, np.zeros(forces.size), where=forces > TINY)
        inverse[self._fixed] = 0.0
        total = self.rows.pooled(self.rows.terms(inverse))
        return 1 / np.where(total > 0, total, np.inf)

    def _natural_diagonal(self, floor: Floor, forces: Array, sizes: Array, energy: float) -> Array:
        """The size of each Sᵢᵢ at which the floor would push as hard as the objective."""
        variances = sizes[floor.diagonal]
        if (weights := self._variable_weights[floor.term]) is not None:
            return weights**2 * variances
        own = forces[floor.diagonal]
        return np.where(own > 0, own, energy / variances)

    @cached_property
    def _fixed(self) -> Array:
        return self.model.bounds.index[self.model.bounds.fixed]

    @cached_property
    def _variable_weights(self) -> dict[int, Array | None]:
        """For each floor, the w whose products wᵢwⱼ best fit the objective's curvature, if any.

        The weight of a fixed entry says nothing. A missing entry takes after its row and column.
        """
        model = self.model
        counts = model.curvature > 0
        counts[self._fixed] = False
        found: dict[int, Array | None] = {}
        for floor in model.floors:
            packing, span = floor.cone.packing, floor.span
            weights = model.curvature[span] / packing.multiplicity()
            is_curved = counts[span].any()
            found[floor.term] = per_variable(packing, weights, counts[span]) if is_curved else None
        return found
