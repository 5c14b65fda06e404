"""Make the multipliers cancel on the unknowns that cost nothing, such as a Lyapunov matrix.

Its gradient has only the constraints' terms, and the judge wants those to cancel to a small share
of eps. A method would need several more digits for that, and may not have them. Multipliers that
are right to eps can be moved there instead. The judge then checks the whole point again.
"""

import numpy as np

from cvxnear.judge.sizes import TINY
from cvxnear.linalg import Array, dense, normal
from cvxnear.linalg.entries import joined, spans
from cvxnear.linalg.maps import Stacked
from cvxnear.linalg.subspace import Subspace
from cvxnear.model import Model, Point
from cvxnear.reduce.presolve import Prepared

# The constraints may not determine those unknowns. This relative ridge makes up for it,
RIDGE = 1e-11
# and a second pass makes up for the ridge.
PASSES = 2
# A multiplier that is not zero counts as at least this share of the largest in its term.
LEAST_SHARE = 1e-3


def balanced(prepared: Prepared, point: Point, eps: float) -> Point | None:
    """The point, with the least relative change of y that makes Aᵀy zero on costless unknowns.

    None if there is nothing to cancel, Aᵀy exceeds eps of its terms, or the factorisation fails.
    Also None if an inequality's or a cone's multiplier would change by more than a share eps,
    which would spoil complementarity.
    """
    model = prepared.model
    is_costless = _costless(model)
    if not (is_costless.any() and model.terms):
        return None
    maps = Stacked([term.map for term in model.terms], model.size)
    sizes, is_equality = _multiplier_sizes(prepared, point)
    squares = np.zeros(model.size)  # of the terms of Aᵀy
    for linear_map, span in zip(maps.maps, maps.spans, strict=True):
        squares += linear_map.squared.adjoint(sizes[span] ** 2)
    space = Subspace(model.size, np.flatnonzero(~is_costless | (squares == 0)))
    squares = space.reduce(squares)
    before = joined(point.multipliers)
    if not 0 < dense.largest(space.reduce(maps.adjoint(before)) / np.sqrt(squares)) <= eps:
        return None

    # y ← y − D A (Aᵀ D A)⁻¹ Aᵀ y, for D = diag(sizes²).
    solver = normal.cheapest(maps.maps, space)
    after = before
    try:
        solver.factorise(RIDGE * squares, [sizes[span] ** 2 + TINY for span in maps.spans])
        for _ in range(PASSES):
            step = space.expand(solver(space.reduce(maps.adjoint(after))))
            after = after - sizes**2 * maps.apply(step)
    except np.linalg.LinAlgError:
        return None
    if not (is_equality | (np.abs(after - before) <= eps * sizes)).all():
        return None
    places = spans([y.size for y in point.multipliers])
    return point._replace(multipliers=[after[place] for place in places])


def _multiplier_sizes(prepared: Prepared, point: Point) -> tuple[Array, Array]:
    """For the rows of all terms, the size of each multiplier, and whether it is an equality's."""
    scales = prepared.scales
    sizes = []
    equalities = []
    for term, y, scale in zip(
        prepared.model.terms, point.multipliers, scales.arguments, strict=True
    ):
        limits = term.function.interval
        is_equality = np.equal(*limits.ends(y.size)) if limits else np.zeros(y.size, bool)
        magnitudes = term.function.evened_sizes(np.abs(y))
        least = LEAST_SHARE * dense.largest(magnitudes * scale) * term.function.is_active(y)
        sizes.append(magnitudes + np.where(is_equality, scales.objective_scale, least) / scale)
        equalities.append(is_equality)
    return joined(sizes), np.concatenate(equalities)


def _costless(model: Model) -> Array:
    """Marks the unknowns without a cost or a bound, outside any PSD matrix that has a cost."""
    has_cost = model.curvature > 0
    if model.linear is not None:
        has_cost |= model.linear != 0
    for term in model.terms:
        if not term.function.is_constraint:
            has_cost[term.local.columns] |= term.local.normal_diagonal > 0
    for floor in model.floors:
        has_cost[floor.span] = has_cost[floor.span].any()
    has_cost[model.bounds.where] = True
    return ~has_cost
