"""A model with a limit on the condition number, and the plain repairs that stand in for it."""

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
        limit = next((g for g in functions if isinstance(g, Conditioned)), None)
        if limit is None or len(model.blocks) > 1 or model.squares or model.rank:
            raise Declined("the model is not a repair of one matrix under a limit on its condition")
        self.limit_term = next(k for k, g in enumerate(functions) if g is limit)
        self.limit = limit.limit
        self.cone = limit.cone
        self.packing = limit.packing
        self.offset = spread(model.terms[self.limit_term].offset, self.packing.size)

        cones = [k for k in range(len(functions)) if not (model.rows and k == model.rows.term)]
        floors = {k: self._implied_floor(k) for k in cones}
        self.floor_term = max(floors, key=floors.__getitem__)
        self.least_floor = floors[self.floor_term]

        diagonal = self.packing.diagonal
        lower, upper = model.bounds.at(diagonal)
        self.min_variances = lower + self.offset[diagonal]
        max_variances = upper + self.offset[diagonal]
        self.smallest_variable = int(max_variances.argmin())
        self.max_floor = float(max_variances.min())  # no eigenvalue floor exceeds a variance
        if not max(self.least_floor, self.min_variances.max() / self.limit) < self.max_floor:
            raise Declined("the variances leave no room for the limit on the condition")

        self.weights, elementwise = product_weights(model)
        self.is_elementwise = elementwise is not None
        gradient = model.gradient(np.zeros(model.size))
        minimiser = np.divide(-gradient, model.weight, np.zeros(model.size), where=model.weight > 0)
        self.centre = model.bounds.clip(minimiser) + self.offset  # Z, if there were no cone
        # Its largest eigenvalue, which is about that of the answer under a loose limit.
        self.top = float(dense.eigenvalues(self.packing.unpack(self.centre))[-1])
        if not self.top > 0:
            raise Declined("the target has no positive eigenvalue")

    def _implied_floor(self, k: int) -> float:
        """The c for which term k says Z ⪰ c·I. Raises Declined if it says anything else."""
        term = self.model.terms[k]
        is_on_x = (
            isinstance(term.map, Slice) and term.map.size == self.model.size and term.map.sign > 0
        )
        is_cone = k == self.limit_term or term.function.is_bare_cone
        if not (is_on_x and is_cone):
            raise Declined(f"{term.label} is beyond a floor and explicit linear constraints")
        shift = self.offset - term.offset
        diagonal = shift[self.packing.diagonal]
        shift[self.packing.diagonal] = 0.0
        rounding = SAME * (diagonal.max() + dense.largest(self.offset))
        if shift.any() or (diagonal.max() > 0 and np.ptp(diagonal) > rounding):
            raise Declined(f"the floor of {term.label} is not a multiple of the identity")
        return float(diagonal.max())

    def repair(self, floor: float, ceiling_dual: Array) -> Model:
        """The model: minimise f(X) + ⟨P, X⟩ subject to Z ⪰ floor·I and the linear constraints.

        P is `ceiling_dual`, the packed multiplier of the upper limit on the eigenvalues.
        """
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
        """The model's point, from that of the `repair` with this floor t and multiplier P.

        The limit's multiplier is P − S, where S is that of the repair's floor. While t rests on
        `least_floor` the limit takes only the share of S that has the trace limit · tr P, and the
        rest goes to the cone that sets that floor.
        """
        model = self.model
        diagonal = self.packing.diagonal
        multipliers = [np.zeros(term.map.size) for term in model.terms]
        minus_s = repaired.multipliers[0]
        trace_s = -minus_s[diagonal].sum()
        balanced_trace = max(self.limit * ceiling_dual[diagonal].sum(), 0.0)
        if floor <= self.least_floor * (1 + SAME) and trace_s > balanced_trace:
            share = balanced_trace / trace_s
            multipliers[self.floor_term] = (1 - share) * minus_s
            minus_s = share * minus_s
        multipliers[self.limit_term] += minus_s + ceiling_dual * self.packing.multiplicity()
        if model.rows:
            multipliers[model.rows.term] = repaired.multipliers[1]
        argument = model.terms[model.floors[0].term].argument(repaired.x)
        return Point(repaired.x, multipliers, (argument,))
