"""A cheap guess at the answer: one gradient step on the objective, then one step for each term.

Only the sizes of its entries are used. Each step works on the unknowns that its term reads.
"""

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.cg import conjugate_gradients
from cvxnear.linalg.entries import is_scalar, pick, spread, typical
from cvxnear.linalg.maps import LinearMap, Slice
from cvxnear.model import Model, Term
from cvxnear.reduce.rough_sizes import LONGEST_CHAIN

# The gradient step treats no unknown as flatter than this share of a typical one.
LEAST_CURVATURE = 1e-3
# Linear constraints on many variables get at most this many steps of conjugate gradients.
MOST_CG_STEPS = 60
# Those steps stop at this relative residual, which is ample for a size.
CG_TOLERANCE = 1e-3


def rough_answer(model: Model, start: Array, curvature: Array) -> Array:
    """A point within the bounds whose entries have about the sizes of the answer's.

    `curvature` is the diagonal of the objective's Hessian.
    """
    x = start.copy()
    if model.squares or model.linear is not None:
        _take_gradient_step(model, x, curvature)
    is_free = np.ones(model.size, bool)
    is_free[model.bounds.index[model.bounds.fixed]] = False
    gradient_at_zero = None
    for k, term in enumerate(model.terms):
        function = term.function
        if function.barrier and isinstance(term.map, Slice):
            if gradient_at_zero is None or not term.local.is_narrow:  # many small ones share it
                gradient_at_zero = model.gradient(x) - model.curvature * x
            _balance_diagonal(model, term, x, gradient_at_zero)
        elif function.cone:
            if model.floor_of(k) is None:
                _raise_negative_diagonal(term, x)
        elif function.cones and not function.second_order:
            continue  # its rows are in different units, so no step can weigh them
        elif function.is_constraint:
            _approach_constraint(model, term, x, is_free)
        else:
            _approach_penalty_minimum(term, x, curvature)
    for floor in model.floors:
        if not is_scalar(floor.offset):
            lowest = -pick(floor.offset, floor.cone.packing.diagonal)
            x[floor.diagonal] = floor.sign * np.maximum(floor.sign * x[floor.diagonal], lowest)
    return model.bounds.clip(x)


def penalty_slopes(term: Term, argument_sizes: Array) -> Array:
    """The size of a penalty's slope in each unknown of `term.local.columns`."""
    steepness = term.function.typical_slope(argument_sizes)
    return term.local.column_sizes(spread(steepness, argument_sizes.size))


def _steepest_slopes(term: Term, z: Array) -> Array:
    """A penalty's slopes, as if every entry of its argument z were as large as the largest."""
    return penalty_slopes(term, np.full(z.size, dense.largest(z) or 1.0))


def _take_gradient_step(model: Model, x: Array, curvature: Array) -> None:
    """Move x, in place, by an exact line search along the diagonally scaled gradient."""
    gradient = model.gradient(x)
    direction = gradient - _outweighed_costs(model, x)
    direction /= np.maximum(curvature, LEAST_CURVATURE * typical(curvature))
    direction[curvature == 0] = 0.0
    second_derivative = dense.dot(direction, model.gradient(x + direction) - gradient)
    if second_derivative > 0:
        x -= direction * min(dense.dot(direction, gradient) / second_derivative, 1.0)


def _outweighed_costs(model: Model, x: Array) -> Array | float:
    """The linear costs that are less steep than the penalties, and zero for the others.

    The gradient step leaves them out: against a ridge alone they would carry x very far.
    """
    penalties = [t for t in model.terms if not (t.function.is_constraint or t.function.cone)]
    if model.linear is None or not penalties:
        return 0.0
    slopes = np.zeros(model.size)
    for term in penalties:
        slopes[term.local.columns] += _steepest_slopes(term, term.argument(x))
    return np.where(np.abs(model.linear) < slopes, model.linear, 0.0)


def _balance_diagonal(model: Model, term: Term, x: Array, gradient_at_zero: Array) -> None:
    """Move each diagonal entry z of a log det's argument to the minimum over it alone, if any.

    With slope 2h at z = 0, curvature c and barrier weight w, that solves c z + 2h = w / z.
    `gradient_at_zero` holds the objective's slope in each unknown where that unknown is zero.
    """
    assert isinstance(term.map, Slice) and term.function.cone
    diagonal = term.function.cone.packing.diagonal
    weight = term.function.barrier
    unknowns = term.map.span.start + diagonal
    curvature = model.curvature[unknowns]
    offset = pick(term.offset, diagonal)
    half_slope = (term.map.sign * gradient_at_zero[unknowns] - curvature * offset) / 2
    without_cancellation = np.abs(half_slope) + np.sqrt(half_slope**2 + curvature * weight)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(
            half_slope > 0, weight / without_cancellation, without_cancellation / curvature
        )
    x[unknowns] = np.where(np.isfinite(z), term.map.sign * (z - offset), x[unknowns])


def _raise_negative_diagonal(term: Term, x: Array) -> None:
    """Move x, in place, so that a cone's argument nears a nonnegative diagonal.

    Unlike a projection, that needs no eigendecomposition.
    """
    assert term.function.cone
    diagonal = term.function.cone.packing.diagonal
    change = np.zeros(term.map.size)
    change[diagonal] = np.maximum(-term.argument(x)[diagonal], 0.0)
    if change.any():
        x[term.local.columns] += _descent_step(term.local.map, change)


def _approach_constraint(model: Model, term: Term, x: Array, is_free: Array) -> None:
    """Clip x to the bounds and move it, in place, towards a constraint that is not a cone."""
    local = term.local
    if isinstance(local.columns, slice):
        model.bounds.clip(x)
    else:
        x[local.columns] = np.clip(x[local.columns], *model.bounds.at(local.columns))
    z = term.argument(x)
    change = term.function.prox(z, 1.0) - z
    if len(model.blocks) > LONGEST_CHAIN and term.function.interval and change.any():
        steps = min(len(model.blocks), MOST_CG_STEPS)
        x[local.columns] += _least_squares_step(local.map, change, is_free[local.columns], steps)
    else:
        x[local.columns] += _descent_step(local.map, change)


def _approach_penalty_minimum(term: Term, x: Array, curvature: Array) -> None:
    """Move x, in place, towards a zero argument, as far as the slope outweighs the curvature.

    Only moves away from zero are kept: the others would shrink a size that the data need.
    """
    columns = term.local.columns
    z = term.argument(x)
    before = x[columns]
    curvature = curvature[columns]
    furthest = np.full(before.size, np.inf)
    np.divide(_steepest_slopes(term, z), curvature, furthest, where=curvature > 0)
    after = before + np.clip(_descent_step(term.local.map, -z), -furthest, furthest)
    x[columns] = np.where(np.abs(after) > np.abs(before), after, before)


def _row_weights(linear_map: LinearMap, is_counted: Array) -> Array:
    """1 / ‖row‖² over the unknowns at which `is_counted` is 1, and zero for an empty row."""
    squared_norms = linear_map.squared.apply(is_counted)
    return np.divide(1.0, squared_norms, np.zeros_like(squared_norms), where=squared_norms > 0)


def _descent_step(linear_map: LinearMap, change: Array) -> Array:
    """One steepest-descent step from zero towards A d = change, with the rows of A normalised."""
    weights = _row_weights(linear_map, np.ones(linear_map.width))
    step = linear_map.adjoint(weights * change)
    image = linear_map.apply(step)
    curvature = dense.dot(weights * image, image)
    return step * (dense.dot(step, step) / curvature) if curvature > 0 else step


def _least_squares_step(linear_map: LinearMap, change: Array, is_free: Array, steps: int) -> Array:
    """Solve A d = change roughly for the free unknowns, by conjugate gradients.

    In a chain of variables, each step passes the data on to the next one.
    """
    mask = is_free.astype(float)
    weights = _row_weights(linear_map, mask)

    def weighted_adjoint(residual: Array) -> Array:
        return mask * linear_map.adjoint(weights * residual)

    def normal_product(step: Array) -> Array:
        return weighted_adjoint(linear_map.apply(step))

    right_side = weighted_adjoint(change)
    return conjugate_gradients(normal_product, right_side, np.copy, CG_TOLERANCE, steps)
