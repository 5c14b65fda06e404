"""Guesses at the sizes of the answer, from which the methods take their metrics.

They come from a rough answer. A bad guess costs time and nothing else, because the judge never
sees it. The *unit cost* of an unknown is the change of the objective when it moves by its unit.
"""

from dataclasses import dataclass

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import pick, typical
from cvxnear.model import Floor, Model, Term
from cvxnear.model.implied_sizes import implied_sizes
from cvxnear.model.problem import AUXILIARY
from cvxnear.model.term_sizes import Rows
from cvxnear.reduce.rough_answer import penalty_slopes, rough_answer
from cvxnear.reduce.rough_sizes import NOISE, has_negligible_curvature, variable_sizes

# A limit counts as at least this share of the terms in its row, and a free variance as its square.
LEAST_SHARE = 1e-2
# A guess this far below the size of what the variable is combined with comes from cancellation, or
# from a slack that one step has hardly moved. INTERIOR jams if it starts so far inside the answer.
IMPLAUSIBLE = 0.03
# An unknown that the objective barely sees is held by constraints, to this share of their cost.
LEAST_SHARE_OF_TYPICAL = 0.1
# No unknown counts as having less than this share of the mean unit cost, unless its whole row has.
LEAST_SHARE_OF_MEAN = 1e-5
# A row of a matrix has no more unit cost than this many times that of its typical entry.
ROW_SPREAD = 10.0
# The entries of a row from which its typical unit cost is estimated.
ROW_SAMPLE = 32
# A ridge counts as no curvature below this share of the unit cost of the other costs. A distance to
# data always counts: a penalty that dwarfs it usually stands for a constraint, and is met.
FAINT_RIDGE = 0.01
# An entry of a penalty's argument counts as large enough to cost this share of a typical unit cost.
LEAST_PENALTY_COST = 1e-6
# A unit cost this far below the largest changes the objective by some tens of rounding errors.
NEGLIGIBLE_COST = 1e-14
# A warm start compares about this many scales with those that it was made for.
COMPARED = 1000


@dataclass(frozen=True)
class Scales:
    """The guessed sizes. All scale with the data, so a change of units changes nothing else."""

    unit: Array  # of each unknown; for entry (i, j) of a PSD matrix, √(varianceᵢ varianceⱼ)
    slope: Array  # of each entry of the gradient
    objective_scale: float  # the objective's typical change when one unknown moves by its unit
    arguments: tuple[Array, ...]  # of each entry of each term's argument

    def decades(self) -> Array:
        """The logarithms of some units and slopes, by which two guesses can be compared."""
        stride = 1 + self.unit.size // COMPARED
        return np.log10(np.append(self.unit[::stride], self.slope[::stride]))


def measure(model: Model, near: Array | None = None) -> Scales:
    """The scales for an answer that is `near` a given point, or else near a rough guess."""
    target = model.target
    curvature = model.curvature
    sizes_by_data = None
    if len(model.blocks) > len(model.floors):
        sizes_by_data = variable_sizes(model, np.zeros(model.size))
        is_curved = ~has_negligible_curvature(model, sizes_by_data)
        target = is_curved * target
        curvature = is_curved * curvature
    guess = np.abs(rough_answer(model, target, curvature) if near is None else near)
    if sizes_by_data is not None:  # so large an entry comes from a division by rounding error
        guess[NOISE * guess > sizes_by_data] = 0.0
    has_guess = np.maximum.reduceat(guess + curvature, model.starts) > 0
    unit = _with_implied_units(model, _units(model, guess), has_guess)
    arguments = [_argument_sizes(model, k, unit) for k in range(len(model.terms))]
    unit_costs = _unit_costs(model, curvature, unit, arguments)
    objective_scale = _typical_cost(model, unit_costs)
    slope = np.maximum(
        unit_costs, _least_unit_costs(model, unit_costs, objective_scale), out=unit_costs
    )
    slope /= unit
    for k, term in enumerate(model.terms):
        if not term.function.is_constraint:
            arguments[k] = np.maximum(arguments[k], _least_penalty_arguments(term, objective_scale))
    return Scales(unit, slope, objective_scale, tuple(arguments))


def _units(model: Model, guess: Array) -> Array:
    """The unit of each unknown: its variable's largest guess, or √(XᵢᵢXⱼⱼ) in a PSD matrix.

    The guesses of a variable that is implausibly small are raised in place.
    """
    lengths = [block.size for block in model.blocks]
    block_units = np.maximum.reduceat(guess, model.starts)
    unit = block_units.repeat(lengths)
    if len(model.blocks) > 1 or model.squares or not block_units.all():
        plausible = np.maximum.reduceat(variable_sizes(model, unit), model.starts)
        is_too_small = block_units < IMPLAUSIBLE * plausible
        if is_too_small.any():
            unit = np.where(is_too_small, plausible, block_units).repeat(lengths)
            np.copyto(guess, unit, where=is_too_small.repeat(lengths))
    for floor in model.floors:
        variances = _variances(model, floor, guess[floor.span], unit[floor.span.start])
        unit[floor.span] = floor.cone.packing.outer(np.sqrt(variances))
    return unit


def _with_implied_units(model: Model, unit: Array, has_guess: Array) -> Array:
    """The units, with those that cones imply for auxiliary unknowns and for any without a guess."""
    is_free = np.array([block.name == AUXILIARY for block in model.blocks])
    if model.has_small_cones:
        is_free |= ~has_guess
    if not is_free.any():
        return unit
    is_free = model.outside_floors(is_free.repeat([block.size for block in model.blocks]))
    return implied_sizes(Rows(model), unit, is_free, with_matrices=True)


def _variances(model: Model, floor: Floor, guess: Array, size: float) -> Array:
    """The size of each diagonal entry of a PSD matrix whose largest entry is about `size`."""
    packing = floor.cone.packing
    lower, upper = model.bounds.at(floor.diagonal)
    is_fixed = lower == upper
    variances = guess[packing.diagonal]
    if not is_fixed.all():
        # Xᵢⱼ² ≤ Xᵢᵢ Xⱼⱼ, and no variance is taken to exceed the largest entry of its row.
        entries = packing.magnitudes(guess)
        needed = (entries**2 / np.maximum(entries.max(axis=0), dense.NEAR_ZERO)).max(axis=1)
        least = np.minimum(needed, np.abs(upper))
        has_target = (model.weight[floor.diagonal] > 0) & (model.target[floor.diagonal] != 0)
        if not has_target.all():
            disturbance = _disturbances(model.curvature[floor.diagonal], variances, size)
            least = np.where(has_target, least, np.maximum(least, LEAST_SHARE**2 * disturbance))
        variances = np.where(is_fixed, variances, np.maximum(least, variances))
    if variances.all():
        return variances
    return np.where(variances > 0, variances, typical(variances) if variances.any() else size)


def _disturbances(curvature: Array, variances: Array, size: float) -> Array:
    """How far each variance moves, up to `size`, for the cost of the most costly one."""
    roots = np.sqrt(curvature)
    costliest = (roots * variances).max()
    moves = np.divide(costliest, roots, np.full(roots.size, size), where=roots * costliest > 0)
    return np.minimum(moves, size)


def _argument_sizes(model: Model, k: int, unit: Array) -> Array:
    """The size of each entry of the argument of term k."""
    term = model.terms[k]
    function = term.function
    if floor := model.floor_of(k):
        return np.broadcast_to(unit[floor.span].max() or 1.0, term.map.size)
    row_sizes = term.local.row_sizes(unit)
    if function.interval:
        limits = function.limits(row_sizes.size)
        within_rows = np.clip(limits, LEAST_SHARE * row_sizes, row_sizes)
        return np.where(row_sizes > 0, within_rows, np.minimum(limits, 1.0))
    if function.cone:
        # A ceiling far above X makes the argument large, and it is then rounded at that size.
        packing = function.cone.packing
        diagonal = function.sizes_for_mismatch(row_sizes)
        offset = np.abs(pick(term.offset, packing.diagonal))
        diagonal = np.where(diagonal > 0, np.maximum(diagonal, LEAST_SHARE**2 * offset), offset)
        return packing.outer(np.sqrt(np.where(diagonal > 0, diagonal, row_sizes.max() or 1.0)))
    if function.cones:
        sizes = function.evened_sizes(np.hypot(row_sizes, term.offset))
        return np.where(sizes > 0, sizes, 1.0)
    if not row_sizes.all():
        return np.broadcast_to(row_sizes.max() or 1.0, row_sizes.shape)
    return row_sizes


def _least_penalty_arguments(term: Term, objective_scale: float) -> Array:
    """The size below which an entry of a penalty's argument would cost next to nothing."""
    steepest = term.function.typical_slope(np.full(term.map.size, np.inf))
    return LEAST_PENALTY_COST * objective_scale / np.where(steepest, steepest, np.inf)


def _unit_costs(model: Model, curvature: Array, unit: Array, arguments: list[Array]) -> Array:
    """curvature · unit² for each unknown; without curvature, its other costs' slope · unit."""
    unit_costs = curvature * unit**2
    if model.linear is None and all(term.function.is_constraint for term in model.terms):
        return unit_costs
    slopes = np.zeros(model.size) if model.linear is None else np.abs(model.linear)
    for term, sizes in zip(model.terms, arguments, strict=True):
        if not term.function.is_constraint:
            slopes[term.local.columns] += penalty_slopes(term, sizes)
    by_slopes = slopes * unit
    is_ridge = not (model.target.any() or model.squares)
    threshold = FAINT_RIDGE * by_slopes if is_ridge else 0.0
    return np.where(unit_costs > threshold, unit_costs, by_slopes)


def _typical_cost(model: Model, unit_costs: Array) -> float:
    """The geometric mean, without the unit costs outside PSD matrices that are lost in rounding."""
    if len(model.blocks) == len(model.floors):
        return typical(unit_costs)
    is_negligible = unit_costs < NEGLIGIBLE_COST * unit_costs.max()
    for floor in model.floors:
        is_negligible[floor.span] = False
    return typical(np.where(is_negligible, 0.0, unit_costs))


def _least_unit_costs(model: Model, unit_costs: Array, objective_scale: float) -> Array | float:
    """A lower limit on each unit cost, since constraints tie cheap unknowns to costly ones.

    A row of a PSD matrix that is cheap as a whole gets a lower limit of its own.
    """
    least = max(
        LEAST_SHARE_OF_TYPICAL * objective_scale, LEAST_SHARE_OF_MEAN * float(unit_costs.mean())
    )
    limits = None
    for floor in model.floors:
        row_limits = ROW_SPREAD * _row_unit_costs(floor, unit_costs[floor.span])
        if 0 < row_limits.min() < least:
            if limits is None:
                limits = np.full(model.size, least)
            limits[floor.span] = floor.cone.packing.pairwise_minimum(np.minimum(row_limits, least))
    return least if limits is None else limits


def _row_unit_costs(floor: Floor, unit_costs: Array) -> Array:
    """The geometric mean of the positive unit costs in a sample of each row of a PSD matrix.

    A row without any takes the least of the other rows' means.
    """
    packing = floor.cone.packing
    columns, positions = packing.row_sample(ROW_SAMPLE)
    sample = unit_costs[positions]
    is_positive = sample > 0
    if is_positive.all():
        return np.exp(np.log(sample).sum(axis=1) / columns.size)
    if not is_positive.any():
        return np.full(packing.n, typical(unit_costs) if unit_costs.any() else 0.0)
    logs = np.log(np.where(is_positive, sample, 1.0))
    counts = np.maximum(is_positive.sum(axis=1), 1)
    has_any = is_positive.any(axis=1)
    means = logs.sum(axis=1) / counts
    # A row with gaps may meet only costly or only cheap columns, so take out the columns' effects.
    for _ in range(2):
        effects = np.where(has_any, means - means[has_any].mean(), 0.0)
        means = (is_positive * (logs - effects[columns])).sum(axis=1) / counts
    return np.exp(np.where(has_any, means, means[has_any].min()))
