"""The further condition for a distance ‖W (X − C) Wᵀ‖ whose weight W is badly conditioned.

Its gradient sums terms of the heaviest direction's size in every entry, so a small residual says
nothing about the light directions. But a change of variable X = T Z Tᵀ removes the weight, and one
projection then gives the X that minimises the Lagrangian. The candidate must be near that.
"""

from typing import NamedTuple, Self

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.model import Floor, Model
from cvxnear.model.shape import is_one_cone
from cvxnear.model.weights import TwoSided
from cvxnear.psd.spectral import Spectrum, face_basis

# Up to this condition number of W, with columns of unit length, the residuals suffice.
WELL_CONDITIONED = 100.0
# The candidate may be this many times eps from the minimiser, since polishing has moved it.
ROOM = 10.0


class WeightedCone(NamedTuple):
    floor: Floor
    root: Array  # T
    target: Array  # T⁻¹ (C − floor) T⁻ᵀ

    @classmethod
    def of(cls, model: Model) -> Self | None:
        """None unless the model is such a distance, with one floor and linear constraints."""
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
        return cls(floor, root, dense.congruence(inverse.T, above_floor))

    def residual(self, x: Array, slope: Array, sizes: Array) -> float:
        """The largest relative distance of x from the least of square + slope·x on the floor."""
        packing, null = self.floor.cone.packing, self.floor.cone.null
        moved = self.target - dense.congruence(
            self.root, packing.unpack(slope / packing.multiplicity())
        )
        face = None if null is None else face_basis(self.root.T @ null)
        factor = dense.times(self.root, Spectrum(moved, face).factor())
        least = packing.pack(dense.gram(factor)) - self.floor.offset
        return dense.largest((x - least) / sizes) / ROOM
