"""Drop the unknowns that nothing reads, as where cones hold only some blocks of a matrix."""

from dataclasses import replace

import numpy as np

from cvxnear.linalg import Array
from cvxnear.linalg.maps import Slice
from cvxnear.model import Model, Point, VariableBlock
from cvxnear.reduce.presolve import Prepared
from cvxnear.reduce.reduction import Reduction
from cvxnear.reduce.restriction import Restriction

MOST_USED = 0.9  # of the unknowns; a model with more gains too little from being built again


class DropUnused(Reduction[Prepared, Point]):
    """Restricts a model to the unknowns that it uses, as one variable. All its rows stay."""

    restriction: Restriction | None = None

    def apply(self, prepared: Prepared, /) -> Prepared:
        """The model without its unused unknowns; or the same model, if those are few."""
        is_used = _used_unknowns(prepared.model)
        count = np.count_nonzero(is_used)
        if not 0 < count <= MOST_USED * is_used.size:
            return prepared
        self.restriction = Restriction(
            is_used, (VariableBlock("the used unknowns", (int(count),), 0),)
        )
        model = self.restriction.apply(prepared.model)
        assert len(model.terms) == len(prepared.model.terms)
        scales = prepared.scales
        scales = replace(scales, unit=scales.unit[is_used], slope=scales.slope[is_used])
        return Prepared(model, scales)

    def invert(self, point: Point, /) -> Point:
        """The point with zeros for the dropped unknowns."""
        if self.restriction is None:
            return point
        return point._replace(x=self.restriction.widened(point.x))


def _used_unknowns(model: Model) -> Array:
    """A mask of the unknowns that have a cost or a bound, or that a square or a term reads."""
    is_used = model.weight > 0
    is_used[model.bounds.where] = True
    if model.linear is not None:
        is_used |= model.linear != 0
    for mapped in model.mapped:
        if isinstance(mapped.map, Slice):
            is_used[mapped.map.span] = True
    if is_used.all():  # spare the products below
        return is_used
    for mapped in model.mapped:
        if not isinstance(mapped.map, Slice):
            is_used[mapped.local.columns] |= mapped.local.normal_diagonal != 0
    return is_used
