"""One request as a Model, and the way back from its multipliers to the request's limits."""

from typing import NamedTuple

import numpy as np

from cvxnear.kernels import Array, Packing
from cvxnear.model import Block, Bounds, Model, Term
from cvxnear.model.functions import Semidefinite
from cvxnear.model.maps import Slice
from cvxnear.nearest.terms import Limits

LOWER, UPPER = 0, 1
SIDES = {"fixed": (LOWER, UPPER), "lower": (LOWER,), "upper": (UPPER,)}


class Restriction(NamedTuple):
    kind: str  # a key of SIDES
    description: str
    limits: Limits

    @property
    def positions(self) -> Array:
        """Of its entries, among the packed ones."""
        return self.limits.columns * (self.limits.columns + 1) // 2 + self.limits.rows


class Formulation(NamedTuple):
    """minimise ½‖weights ∘ (X − target)‖²  subject to  X ⪰ min_eig·I  and the restrictions."""

    name: str
    target: Array
    weights: Array | None
    min_eig: float
    restrictions: list[Restriction]

    def model(self, rank: int | None) -> Model:
        packing = Packing(len(self.target))
        weight = packing.multiplicity()
        if self.weights is not None:
            weight *= packing.pack(self.weights.T) ** 2
        target = np.where(weight > 0, packing.pack(self.target.T), 0.0)
        offset = np.bincount(packing.diagonal) * -self.min_eig if self.min_eig else 0.0
        whole = Slice(slice(0, packing.size), 1.0, packing.size)
        floor = Term(whole, offset, Semidefinite(packing), "the eigenvalue floor")
        block = Block(self.name, self.target.shape, 0, packing)
        bounds = self._bounds(packing.size)
        return Model((block,), weight, target, None, bounds, terms=(floor,), rank=rank)

    def _bounds(self, size: int) -> Bounds:
        ends = np.full(size, -np.inf), np.full(size, np.inf)
        for restriction in self.restrictions:
            at = restriction.positions
            for side in SIDES[restriction.kind]:
                tighter = np.maximum if side == LOWER else np.minimum
                ends[side][at] = tighter(ends[side][at], restriction.limits.values)
        index = np.flatnonzero(np.isfinite(ends[LOWER]) | np.isfinite(ends[UPPER]))
        return Bounds(index, ends[LOWER][index], ends[UPPER][index])

    def duals(self, bounds: Bounds, multipliers: Array) -> list[Array]:
        """For each restriction, with CVXPY's signs. The first to attain a bound gets all of it."""
        left, duals = multipliers.copy(), []
        for restriction in self.restrictions:
            slots = np.searchsorted(bounds.index, restriction.positions)
            duals.append(np.zeros(slots.size))
            for side in SIDES[restriction.kind]:
                tight = (bounds.lower, bounds.upper)[side][slots] == restriction.limits.values
                sign = -1 if side == LOWER and restriction.kind == "fixed" else 1
                duals[-1][tight] += sign * left[side, slots[tight]]
                left[side, slots[tight]] = 0.0
        return duals
