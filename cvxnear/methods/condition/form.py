"""A model with a limit on the condition, and the plain repairs that stand in for it."""

from dataclasses import replace

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import spread
from cvxnear.linalg.maps import Slice
from cvxnear.model import Model, Point, Term
from cvxnear.model.declined import Declined
from cvxnear.model.functions import Conditioned
from cvxnear.model.weights import SAME, product_weights
from cvxnear.reduce.presolve import Prepared


class ConditionForm:
    """A distance to one matrix X under linear constraints, with t·I ⪯ Z ⪯ limit·t·I.

    Z is X + `offset`. Any other cone on X must only say that t is at least `least_floor`.
    Raises Declined for every other model.
    """

    def __init__(self, prepared: Prepared) -> None:
        self.model = model = prepared.model
        functions = [term.function for term in model.terms]
        function = next((g for g in functions if isinstance(g, Conditioned)), None)
        if function is None or len(model.blocks) > 1 or model.squares or model.rank:
            raise Declined("the model is not a repair of one matrix under a limit on its condition")
        self.limit_term = next(k for k, g in enumerate(functions) if g is function)
        self.limit = function.limit
        self.cone = function.cone
        self.packing = function.packing
        self.offset = spread(model.terms[self.limit_term].offset, self.packing.size)

        cones = [k for k in range(len(functions)) if not (model.rows and k == model.rows.term)]
        floors = {k: self._floor_of(k) for k in cones}
        self.floor_term = max(floors, key=floors.__getitem__)
        self.least_floor = floors[self.floor_term]

        diagonal = self.packing.diagonal
        lower, upper = model.bounds.at(diagonal)
        self.least_variances = lower + self.offset[diagonal]
        self.most_variances = upper + self.offset[diagonal]
        self.most_floor = float(self.most_variances.min())  # no eigenvalue floor exceeds a variance
        if not max(self.least_floor, self.least_variances.max() / self.limit) < self.most_floor:
            raise Declined("the variances leave no room for the limit on the condition")

        self.weights, elementwise = product_weights(model)
        self.is_elementwise = elementwise is not None
        pull = model.gradient(np.zeros(model.size))
        centre = np.divide(-pull, model.weight, np.zeros(model.size), where=model.weight > 0)
        self.centre = model.bounds.clip(centre) + self.offset  # Z, if there were no cone
        # About the largest eigenvalue of the answer under a loose limit.
        self.top = float(dense.eigenvalues(self.packing.unpack(self.centre))[-1])
        if not self.top > 0:
            raise Declined("the target has no positive eigenvalue")

    def _floor_of(self, k: int) -> float:
        """The least t that term k allows."""
        term = self.model.terms[k]
        is_whole = isinstance(term.map, Slice) and term.map.size == self.model.size
        is_cone = k == self.limit_term or term.function.is_bare_cone
        if not (is_whole and isinstance(term.map, Slice) and term.map.sign > 0 and is_cone):
            raise Declined(f"{term.label} is beyond a floor and explicit linear constraints")
        excess = self.offset - term.offset
        floors = excess[self.packing.diagonal]
        excess[self.packing.diagonal] = 0.0
        noise = SAME * (floors.max() + dense.largest(self.offset))
        if excess.any() or (floors.max() > 0 and np.ptp(floors) > noise):
            raise Declined(f"the floor of {term.label} is not a multiple of the identity")
        return float(floors.max())

    def repair(self, floor: float, ceiling_dual: Array) -> Model:
        """minimise f(X) + ⟨P, X⟩ subject to Z ⪰ floor·I and the linear constraints."""
        model = self.model
        offset = self.offset.copy()
        offset[self.packing.diagonal] -= floor
        limit = model.terms[self.limit_term]
        terms = [Term(limit.map, offset, self.cone, limit.label)]
        if model.rows:
            terms.append(model.terms[model.rows.term])
        linear = ceiling_dual * self.packing.multiplicity()
        if model.linear is not None:
            linear += model.linear
        return replace(model, linear=linear, terms=tuple(terms))

    def point(self, repaired: Point, floor: float, ceiling_dual: Array) -> Point:
        """The model's point, from that of the `repair` with these arguments.

        The limit's multiplier is P − S. While t rests on `least_floor` it takes only the share of
        S that has the trace limit · tr P, and the rest goes to the cone that sets that floor.
        """
        model, diagonal = self.model, self.packing.diagonal
        ys = [np.zeros(term.map.size) for term in model.terms]
        of_floor = repaired.multipliers[0]
        floor_trace = -of_floor[diagonal].sum()
        balanced = max(self.limit * ceiling_dual[diagonal].sum(), 0.0)
        if floor <= self.least_floor * (1 + SAME) and floor_trace > balanced:
            ys[self.floor_term] = (1 - balanced / floor_trace) * of_floor
            of_floor = balanced / floor_trace * of_floor
        ys[self.limit_term] += of_floor + ceiling_dual * self.packing.multiplicity()
        if model.rows:
            ys[model.rows.term] = repaired.multipliers[1]
        return Point(repaired.x, ys, (model.terms[model.floors[0].term].argument(repaired.x),))
