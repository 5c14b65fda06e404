"""Make the multipliers cancel on the unknowns that cost nothing, such as a Lyapunov matrix.

Only constraints push on such an unknown, and the judge wants their forces to cancel to a small
share of eps. A method would need several more digits for that, and may not have them. Multipliers
that are right to eps can be moved there instead. The judge then checks the whole point again.
"""

import numpy as np

from cvxnear.judge.sizes import TINY
from cvxnear.linalg import Array, dense, normal
from cvxnear.linalg.entries import joined, spans
from cvxnear.linalg.maps import Stacked
from cvxnear.linalg.subspace import Subspace
from cvxnear.model import Model, Point
from cvxnear.reduce.presolve import Prepared

# The constraints may not determine those unknowns. This relative ridge makes up for it, and a
# second pass for the ridge.
RIDGE, PASSES = 1e-11, 2
# A multiplier that is not zero counts as at least this share of the largest in its term.
LEAST_SHARE = 1e-3


def balanced(prepared: Prepared, point: Point, eps: float) -> Point | None:
    """None if that takes a change above eps in the multiplier of an inequality or a cone.

    So the pair stays as complementary as the method has made it. The judge sees only its product.
    """
    model, scales = prepared.model, prepared.scales
    is_costless = _costless(model)
    if not (is_costless.any() and model.terms):
        return None
    sizes, equal, squares = [], [], np.zeros(model.size)
    for term, y, scale in zip(model.terms, point.multipliers, scales.arguments, strict=True):
        limits, own = term.function.interval, term.function.pooled(np.abs(y))
        equal.append(np.equal(*limits.ends(y.size)) if limits else np.zeros(y.size, bool))
        least = LEAST_SHARE * dense.largest(own * scale) * term.function.is_active(y)
        sizes.append(own + np.where(equal[-1], scales.energy, least) / scale)
        squares += term.map.squared.adjoint(sizes[-1] ** 2)
    others = np.flatnonzero(~is_costless | (squares == 0))
    space = Subspace(model.size, others)
    whole = Stacked([term.map for term in model.terms], model.size)
    size, before, squares = joined(sizes), joined(point.multipliers), space.reduce(squares)
    if not 0 < dense.largest(space.reduce(whole.adjoint(before)) / np.sqrt(squares)) <= eps:
        return None
    form, after = normal.cheapest(whole.maps, space), before
    try:
        form.factorise(RIDGE * squares, [size[span] ** 2 + TINY for span in whole.spans])
        for _ in range(PASSES):
            step = space.expand(form(space.reduce(whole.adjoint(after))))
            after = after - size**2 * whole.apply(step)
    except np.linalg.LinAlgError:
        return None
    if not (np.concatenate(equal) | (np.abs(after - before) <= eps * size)).all():
        return None
    return point._replace(multipliers=[after[span] for span in spans([y.size for y in sizes])])


def _costless(model: Model) -> Array:
    """The unknowns without a cost or a bound, unless they lie in a PSD matrix that has a cost."""
    has_cost = model.curvature > 0
    if model.linear is not None:
        has_cost |= model.linear != 0
    for term in model.terms:
        if not term.function.is_constraint:
            has_cost |= term.map.squared.adjoint(np.ones(term.map.size)) > 0
    for floor in model.floors:
        has_cost[floor.span] = has_cost[floor.span].any()
    has_cost[model.bounds.where] = True
    return ~has_cost
