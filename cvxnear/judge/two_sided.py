"""The further condition for a distance ‖W (X − C) Wᵀ‖ whose weight W is badly conditioned.

Its gradient sums terms of the heaviest direction's size in every entry, so a small residual says
nothing about the light directions. But a change of variable X = T Z Tᵀ removes the weight, and one
projection then gives the X that minimises the Lagrangian. The candidate must be near that.
"""

from typing import NamedTuple, Self

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.model import Floor, Model, Point
from cvxnear.model.shape import is_one_cone
from cvxnear.model.weights import TwoSided
from cvxnear.psd.spectral import Spectrum, face_basis

# Up to this condition number of W, with columns of unit length, the residuals suffice.
WELL_CONDITIONED = 100.0
# The candidate may be this many times eps from the minimiser, since polishing has moved it.
ROOM = 10.0


class WeightedCone(NamedTuple):
    """A distance ‖W (X − C) Wᵀ‖ over one cone, in the variable Z that removes W."""

    model: Model
    floor: Floor
    root: Array  # T
    target: Array  # T⁻¹ (C − floor) T⁻ᵀ

    @classmethod
    def of(cls, model: Model) -> Self | None:
        """None unless the model is a two-sided distance, with one cone and linear constraints."""
        if len(model.squares) != 1 or model.weight.any() or not is_one_cone(model):
            return None
        (floor,) = model.floors
        if floor.sign < 0:
            return None
        packing = floor.cone.packing
        square = TwoSided.of(model.squares[0], packing)
        if square is None or (root := square.root()) is None:
            return None
        inverse = dense.triangular_solve(root, np.eye(packing.n))
        if dense.largest(dense.row_norms(inverse.T)[:, None] * root) <= WELL_CONDITIONED:
            return None
        above_floor = packing.unpack(packing.pack(square.centre()) + floor.offset)
        return cls(model, floor, root, dense.congruence(inverse.T, above_floor))

    def residual(self, point: Point, of_bounds: Array, sizes: Array, eps: float) -> float:
        """The largest relative distance of the point from the Lagrangian's minimum on the floor.

        `of_bounds` are the bounds' multipliers that x implies, for a point that brings none.
        """
        packing, null = self.floor.cone.packing, self.floor.cone.null
        of_bounds = of_bounds if point.of_bounds is None else point.of_bounds
        slope = packing.unpack(self._slope(point, of_bounds, eps * sizes) / packing.multiplicity())
        face = None if null is None else face_basis(self.root.T @ null)
        spectrum = Spectrum(self.target - dense.congruence(self.root, slope), face)
        least = packing.pack(dense.gram(dense.times(self.root, spectrum.factor())))
        return dense.largest((point.x + self.floor.offset - least) / sizes) / ROOM

    def _slope(self, point: Point, of_bounds: Array, tolerances: Array) -> Array:
        """The Lagrangian's linear part. A multiplier counts only if its constraint is active."""
        model, bounds = self.model, self.model.bounds
        slope = np.zeros(model.size) if model.linear is None else model.linear.copy()
        slack = np.abs(bounds.interval.active_limits(of_bounds) - point.x[bounds.where])
        slope[bounds.where] += np.where(slack <= tolerances[bounds.where], of_bounds, 0.0)
        if rows := model.rows:
            y = point.multipliers[rows.term]
            slack = np.abs(rows.interval.active_limits(y) - rows.matrix.apply(point.x))
            is_active = slack <= model.terms[rows.term].local.row_sizes(tolerances)
            slope += rows.matrix.adjoint(np.where(is_active, y, 0.0))
        return slope
