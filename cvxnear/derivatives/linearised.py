"""The optimality conditions of a model, linearised at its answer.

Let the Lagrangian's gradient change by g, and the argument of term k by δₖ, both at a fixed x and
y. The answer then moves by the (dx, dy) that solve

    H dx + Σ Aₖᵀ dyₖ + g = 0,    Aₖ dx + δₖ = Jₖ wₖ,    dyₖ = ρₖ (wₖ − Jₖ wₖ),

where H is the Hessian of the quadratic part and Jₖ the derivative of the term's prox. The system
is symmetric, so the same solve serves as its adjoint.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxnear.derivatives.tangent_system import Fit, TangentSystem
from cvxnear.derivatives.tangent_terms import tangent_terms
from cvxnear.derivatives.unweighted import LiftedWoodbury, without_weight
from cvxnear.linalg import Array, dense
from cvxnear.linalg.matrix import Matrix
from cvxnear.model import Model, Point, Term
from cvxnear.model.functions import Numbers

# A kink within this many eps of the answer cannot be told from one at it.
KINK_REACH = 10.0
# Over a shorter reach than this, the rounding errors of a prox could pass for a kink.
LEAST_REACH = 1e-9
KINKED = "the answer is not differentiable here, as a constraint or penalty is only just active"


class Response(NamedTuple):
    """How the answer moves. The last multiplier is that of the bounds, if there are any."""

    x: Array
    multipliers: list[Array]
    caveat: str  # why this is only a least-squares solution, or that of one side; else empty


class Linearised:
    """The derivative of a model's answer, from an optimal point that is accurate to `eps`.

    `point.of_bounds` has the upper bounds' multipliers less the lower ones', if there are bounds.
    """

    def __init__(self, model: Model, point: Point, eps: float) -> None:
        model, point = _with_bounds_as_term(model, point)
        self.reach = max(KINK_REACH * eps, LEAST_REACH)
        self.terms, curvature = tangent_terms(model, point)
        self.unweighted = unweighted = without_weight(model, point, self.terms)
        if unweighted is None:
            self.system = TangentSystem(model, self.terms, curvature, eps)
        else:
            terms, curvature = tangent_terms(unweighted.model, unweighted.point, is_even=True)
            solver = LiftedWoodbury(unweighted) if unweighted.held else None
            eps /= unweighted.condition
            self.system = TangentSystem(unweighted.model, terms, curvature, eps, solver)

    def response(self, gradient: Array, shifts: Sequence[Numbers] = ()) -> Response:
        """The move of the answer for the changes g = `gradient` and δₖ = shifts[k].

        To raise a bound by d is to shift the last term by −d. Without `shifts`, g may be a loss's
        gradient in x. The loss's derivative in any g and δ is then ⟨dx, g⟩ + Σ ⟨dyₖ, δₖ⟩.
        With them, `gradient` may be overwritten.
        """
        if self.unweighted is None:
            dx, dys, fit = self.system.solve(gradient, shifts)
        else:
            dz, dys, fit = self.system.solve(*self.unweighted.changes(gradient, shifts))
            dx, dys = self.unweighted.invert(dz, dys)
        is_kinked = fit is Fit.EXACT and self._has_kink(dx, dys, shifts)
        return Response(dx, dys, KINKED if is_kinked else fit.value)

    def _has_kink(self, dx: Array, dys: Sequence[Array], shifts: Sequence[Numbers]) -> bool:
        """Whether a move this way or the opposite, by a few eps, changes what is active."""
        changes = [
            term.relative_change(term.term.map.apply(dx) + (shifts[k] if shifts else 0.0), dys[k])
            for k, term in enumerate(self.terms)
        ]
        factor = self.reach / (max(map(dense.largest, changes), default=0.0) or np.inf)
        pairs = zip(self.terms, changes, strict=True)
        return any(term.has_kink(factor * change, self.reach) for term, change in pairs)


def _with_bounds_as_term(model: Model, point: Point) -> tuple[Model, Point]:
    """The same model and point, with any bounds as a last term."""
    bounds = model.bounds
    if not bounds.index.size:
        return model, point
    assert point.of_bounds is not None
    term = Term(Matrix.picking(bounds.index, model.size), 0.0, bounds.interval, "the bounds")
    no_bounds = bounds.subset(slice(0))
    with_term = replace(model, bounds=no_bounds, terms=(*model.terms, term))
    return with_term, Point(point.x, [*point.multipliers, point.of_bounds])
