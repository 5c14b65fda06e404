"""Put a few free unknowns on the diagonal of a model's matrix, so that it has one variable.

Such unknowns are slacks with a square cost, or the skew part of a plain matrix variable. Each k
becomes target + k⁺ − k⁻, with k⁺ and k⁻ as two more variances. The cone keeps them nonnegative, and
the cost ½w(k⁺² + k⁻²) makes one of them zero, so it equals the old cost.
"""

from dataclasses import replace

import numpy as np

from cvxnear.linalg import Array
from cvxnear.linalg.entries import Entries, spread
from cvxnear.linalg.maps import Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.model import Bounds, Model, Point, Term, VariableBlock
from cvxnear.model.declined import Declined
from cvxnear.model.functions import Interval, Semidefinite
from cvxnear.model.weights import per_variable
from cvxnear.psd import Packing
from cvxnear.reduce.presolve import Prepared
from cvxnear.reduce.reduction import Reduction
from cvxnear.reduce.scales import Scales

# A decomposition costs the cube of the order, so the slacks may add this share to it,
LARGEST_GROWTH = 0.25
# or this many rows.
FEW_ROWS = 20


class SlacksOnDiagonal(Reduction[Prepared, Point]):
    """Appends two diagonal entries for each free unknown. The matrix's own entries stay first."""

    def __init__(self, prepared: Prepared) -> None:
        """Raises Declined unless the model is one real matrix and a few free unknowns."""
        model = prepared.model
        if model.squares or len(model.floors) != 1 or len(model.terms) != 2 or model.rows is None:
            raise Declined("the model has more than one cone and linear constraints")
        self.model = model
        self.rows = model.rows
        (self.floor,) = model.floors
        is_slack = np.ones(model.size, bool)
        is_slack[self.floor.span] = False
        self.slacks = np.flatnonzero(is_slack)
        packing = self.floor.cone.packing
        is_few = 2 * self.slacks.size <= max(FEW_ROWS, LARGEST_GROWTH * packing.n)
        are_free = model.weight[self.slacks].all() and not is_slack[model.bounds.where].any()
        is_bare = model.terms[self.floor.term].function.is_bare_cone
        if not (is_few and are_free and is_bare) or packing.is_complex:
            raise Declined("the other variables are not a few free ones with a square cost")
        self.packing = Packing(packing.n + 2 * self.slacks.size)
        self.positive, self.negative = self.packing.diagonal[packing.n :].reshape(2, -1)
        self.centre = np.where(is_slack, model.target, 0.0)  # where each slack costs least
        if model.linear is not None:
            self.centre[self.slacks] -= model.linear[self.slacks] / model.weight[self.slacks]
        self.prepared = self.apply(prepared)

    def apply(self, prepared: Prepared, /) -> Prepared:
        """The model in one larger matrix, with each slack's two signed parts on its diagonal."""
        model, floor, size = self.model, self.floor, self.packing.size
        null = floor.cone.null
        if null is not None:
            null = np.vstack([null, np.zeros((2 * self.slacks.size, null.shape[1]))])
        offset = self._padded(floor.offset) if np.ndim(floor.offset) else 0.0
        whole = Slice(slice(0, size), floor.sign, size)
        cone = Term(whole, offset, Semidefinite(self.packing, null), model.terms[floor.term].label)
        bounds = model.bounds
        larger = Model(
            (VariableBlock("the matrix with its slacks", (self.packing.n,) * 2, 0, self.packing),),
            self._weights(),
            self._padded(model.target[floor.span]),
            None if model.linear is None else self._padded(model.linear[floor.span]),
            Bounds(bounds.index - floor.span.start, bounds.lower, bounds.upper),
            terms=(cone, self._general_rows()),
        )
        return Prepared(larger, self._scales(prepared.scales, larger))

    def invert(self, point: Point, /) -> Point:
        size = self.floor.cone.packing.size
        x = self.centre.copy()
        x[self.floor.span] = point.x[:size]
        x[self.slacks] += point.x[self.positive] - point.x[self.negative]
        return Point(x, self.multipliers(point.multipliers), (point.projected[0][:size],))

    def multipliers(self, of_larger: list[Array]) -> list[Array]:
        """The multipliers of the original terms."""
        of_cone, of_rows = of_larger
        of_cone = of_cone[: self.floor.cone.packing.size]
        return [of_cone, of_rows] if self.floor.term == 0 else [of_rows, of_cone]

    def _padded(self, packed: Array | float) -> Array:
        """The larger matrix with these entries in its leading block, and zeros elsewhere."""
        padded = np.zeros(self.packing.size)
        padded[: self.floor.cone.packing.size] = packed
        return padded

    def _weights(self) -> Array:
        """The new entries get weights of the form wᵢwⱼ, so they add no elementwise ones."""
        model, packing = self.model, self.floor.cone.packing
        of_matrix = model.weight[self.floor.span]
        is_fitted = of_matrix > 0
        is_fitted[model.bounds.index[model.bounds.fixed] - self.floor.span.start] = False
        of_variables = per_variable(packing, of_matrix / packing.multiplicity(), is_fitted)
        of_slacks = np.tile(np.sqrt(model.weight[self.slacks]), 2)
        weights = self.packing.outer(np.append(of_variables, of_slacks))
        weights *= self.packing.multiplicity()
        weights[: packing.size] = of_matrix
        return weights

    def _general_rows(self) -> Term:
        """The constraints, with k⁺ − k⁻ for each slack and its centre moved into the limits."""
        k, matrix, limits = self.rows
        entries = matrix.entries()
        rows, values = entries.row_numbers(), spread(entries.values, entries.columns.size)
        columns = np.arange(self.model.size) - self.floor.span.start
        columns[self.slacks] = self.positive
        first = Entries(rows, columns[entries.columns], values)
        is_slack = np.isin(entries.columns, self.slacks)
        columns[self.slacks] = self.negative
        second = Entries(rows[is_slack], columns[entries.columns[is_slack]], -values[is_slack])
        larger = Matrix.of([first, second], matrix.size, self.packing.size)
        shift = matrix.apply(self.centre)
        moved = Interval(limits.lower - shift, limits.upper - shift)
        return Term(larger, 0.0, moved, self.model.terms[k].label)

    def _scales(self, scales: Scales, larger: Model) -> Scales:
        """A row keeps the size of the matrix's own terms in it: a slack's guess may be far off."""
        variances = scales.unit[self.floor.diagonal]
        of_slacks = np.full(2 * self.slacks.size, variances.min())
        unit = self.packing.outer(np.sqrt(np.append(variances, of_slacks)))
        squares = np.zeros(self.model.size)
        squares[self.floor.span] = scales.unit[self.floor.span] ** 2
        of_rows = np.sqrt(self.rows.matrix.squared.apply(squares))
        of_rows = np.where(of_rows > 0, of_rows, scales.arguments[self.rows.term])
        return replace(scales, unit=unit, slope=larger.weight * unit, arguments=(unit, of_rows))
