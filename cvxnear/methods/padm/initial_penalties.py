"""Make each term's copy, with a first penalty that suits the guessed scales."""

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import typical
from cvxnear.methods.padm.copies import (
    ConeCopy,
    Copy,
    EigenvalueCopy,
    PiecewiseCopy,
    SmallConesCopy,
)
from cvxnear.methods.padm.padm_settings import SETTINGS
from cvxnear.methods.padm.xstep import Splitting
from cvxnear.model import Floor, Model
from cvxnear.model.functions import Numbers, Semidefinite
from cvxnear.model.weights import per_variable
from cvxnear.psd.graded import is_graded
from cvxnear.reduce.scales import Scales


def make_copy(splitting: Splitting, scales: Scales, k: int) -> Copy:
    """The copy for the splitting's term k. The number after the model's terms is the bounds'."""
    model = splitting.model
    term = splitting.terms[k]
    if term.function.cone:
        return _cone_copy(model, scales, k, term.function.cone)
    is_bounds = k == len(model.terms)
    scale = term.map.apply(scales.unit) if is_bounds else scales.arguments[k]
    if term.function.interval:  # a row is measured by its terms, whatever its limits are
        row_sizes = term.local.row_sizes(scales.unit)
        if is_bounds:
            steepness = term.map.apply(scales.slope * scales.unit) / scales.objective_scale
            row_sizes /= np.sqrt(np.maximum(steepness / SETTINGS.steep_cost, 1.0))
        scale = np.where(row_sizes > 0, row_sizes, scale)
    if term.function.cones:
        return SmallConesCopy(term, scale, term.function.cones)
    kind = PiecewiseCopy if splitting.is_piecewise(term) else Copy
    return kind(term, scale, scales.objective_scale)


def first_tuning(model: Model, start: Array, fixed: Array) -> float:
    """The factor on all initial penalties: ‖start − target‖ / ‖start‖, weighted, and at least 1.

    A penalty should match the ratio of the multipliers to the entries, and bounds that hold the
    start far from the target have large multipliers. The `fixed` unknowns do not count.
    """
    roots = np.sqrt(model.weight)
    distances = roots * (start - model.target)
    distances[fixed] = 0.0
    size = dense.norm(roots * start)
    if not size:
        return 1.0
    return float(np.clip(dense.norm(distances) / size, 1.0, SETTINGS.largest_change))


def _cone_copy(model: Model, scales: Scales, k: int, cone: Semidefinite) -> ConeCopy:
    """The copy for term k, which holds its argument in that cone."""
    term = model.terms[k]
    scale = scales.arguments[k]
    floor = model.floor_of(k)
    penalties = (
        _floor_penalties(model, scales, floor) if floor else 1 / cone.sizes_for_mismatch(scale)
    )
    if term.function.is_bare_cone:
        copy = ConeCopy(term, scale, cone, penalties, floor)
    else:
        copy = EigenvalueCopy(term, scale, penalties, floor, scales.objective_scale)
    if floor:  # its `scale` is that of its largest variance throughout
        copy.diagonal_sizes = scales.unit[floor.diagonal]
        lower, upper = floor.bounds_on_slack(model.bounds, cone.packing.diagonal)
        copy.fixed_diagonal = lower if np.array_equal(lower, upper) else None
    return copy


def _floor_penalties(model: Model, scales: Scales, floor: Floor) -> Array:
    """The penalty pᵢ for each row of a variable's own cone.

    With weights wᵢwⱼ on the entries, the objective suggests pᵢ ∝ wᵢ, and the variances suggest
    pᵢ ∝ 1 / Xᵢᵢ. This is the geometric mean of the two.
    """
    packing = floor.cone.packing
    variances = scales.unit[floor.diagonal]
    curvature = model.curvature[floor.span]
    weights = curvature / packing.multiplicity()
    if not weights.any():
        return 1 / variances
    steepness = typical(scales.slope[floor.span]) / typical(curvature, scales.unit[floor.span])
    if steepness > SETTINGS.steep_slopes:
        weights *= steepness
    row_weights = per_variable(packing, weights, weights > 0)
    sizes = row_weights * variances
    largest = _largest_linked_sizes(model, floor, sizes)
    return row_weights * np.sqrt(largest / (sizes * scales.objective_scale))


def _largest_linked_sizes(model: Model, floor: Floor, sizes: Array) -> Numbers:
    """For each row of a matrix, the largest of the `sizes` of itself and the rows linked to it.

    Rows i and j are linked unless the objective pulls entry (i, j) to zero. If the sizes are alike,
    the largest of all serves.
    """
    if not is_graded(sizes):
        return float(sizes.max())
    is_linked = (model.target[floor.span] != 0) | (model.weight[floor.span] == 0)
    links = floor.cone.packing.magnitudes(is_linked.astype(float)) > 0
    return np.maximum(np.where(links, sizes, 0.0).max(axis=1), sizes)
