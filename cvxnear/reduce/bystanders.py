"""Leave out the variables of a matrix that a search for the least violation does not need.

Any point of least violation will do. So a variable that no limit needs is left uncorrelated with
the rest, and only the others are solved for: often a handful out of hundreds.
"""

from dataclasses import replace

import numpy as np

from cvxnear.linalg import Array
from cvxnear.linalg.entries import spread
from cvxnear.linalg.maps import Operator
from cvxnear.model import Floor, Model, Result, Square, Term
from cvxnear.model.functions import HALF_SQUARE
from cvxnear.reduce.reduction import Reduction
from cvxnear.reduce.restriction import Restriction


class WithoutBystanders(Reduction[Model, Result]):
    """Drops the matrix's variables that no limit needs. The multipliers then mean nothing."""

    restriction: Restriction | None = None

    def apply(self, model: Model, /) -> Model:
        """The model on the principal submatrix that the limits need; unchanged if none can go."""
        packing = model.blocks[0].packing
        if not (packing and len(model.blocks) == len(model.floors) == 1):
            return model
        (floor,) = model.floors
        cone = model.terms[floor.term]
        others = [mapped for mapped in model.mapped if mapped is not cone]
        if not cone.function.is_bare_cone or any(isinstance(m.map, Operator) for m in others):
            return model
        self.diagonal_point = _diagonal_point(model, floor)
        is_needed = _needed_by_entries(model, floor, self.diagonal_point)
        for mapped in others:
            is_needed |= _needed_by_rows(mapped, self.diagonal_point)
        members = np.union1d(*packing.coordinates(np.flatnonzero(is_needed)))
        if members.size == packing.n:
            return model
        self.restriction = Restriction.to_submatrix(
            model, members if members.size else np.arange(1)
        )
        return self.restriction.apply(model)

    def invert(self, result: Result, /) -> Result:
        if self.restriction is None or result.x is None:
            return result
        x = self.diagonal_point.copy()
        x[self.restriction.positions] = result.x
        return replace(result, x=x)


def _diagonal_point(model: Model, floor: Floor) -> Array:
    """The diagonal matrix whose variances are at their targets, or else at the floor."""
    at = floor.diagonal
    lowest = -floor.sign * spread(floor.offset, model.size)[at]
    wanted = np.where(model.weight[at] > 0, model.target[at], lowest)
    x = np.zeros(model.size)
    x[at] = np.clip(wanted, *model.bounds.at(at))
    return x


def _needed_by_entries(model: Model, floor: Floor, x: Array) -> Array:
    """The unknowns at which the diagonal matrix x misses its target, a bound or the floor."""
    slack = floor.sign * x + floor.offset
    is_needed = slack != 0
    is_needed[floor.diagonal] = slack[floor.diagonal] < 0
    is_needed |= (model.weight > 0) & (model.target != x)
    return is_needed | (model.bounds.clip(x.copy()) != x)


def _needed_by_rows(mapped: Square | Term, x: Array) -> Array:
    """The unknowns that it reads, except in rows of one unknown that cost nothing at x."""
    rows = mapped.map.written
    z = mapped.map.apply(x) + mapped.offset
    function = mapped.function if isinstance(mapped, Term) else HALF_SQUARE
    is_needed = (function.prox(z, 1.0) != z) | (rows.lengths > 1) | (not function.elementwise)
    return rows.squared.adjoint(is_needed.astype(float)) > 0
