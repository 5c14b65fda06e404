"""Rough sizes of whole variables, inferred from the data that they are combined with.

The *unit cost* of an unknown is the change of the objective when that unknown moves by its size.
"""

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import joined, spread
from cvxnear.model import Model, Square, Term

# A size this far below another of the same quantity is rounding error, and says nothing.
NOISE = 1e-12
# A size passes along a chain of at most this many variables that have no data of their own.
LONGEST_CHAIN = 3


def variable_sizes(model: Model, sizes: Array) -> Array:
    """For each unknown, a plausible size of its variable, or less where the objective is steep.

    A variable is at least as large as its largest entry in `sizes`. It is raised to the least of
    the sizes that the objective, its bounds and the terms that read it suggest.
    """
    block_count = len(model.blocks)
    lengths = [block.size for block in model.blocks]
    affordable = _affordable_sizes(model, sizes)
    block_sizes = np.maximum.reduceat(sizes, model.starts)
    known_size = max(block_sizes.max(), 1.0)
    if not model.curvature.any():  # nothing but the limits stops the unknowns
        known_size = max(known_size, _nearest_limit(model))
    by_objective = np.minimum.reduceat(affordable, model.starts)
    by_bounds = _sizes_by_bounds(model, known_size)
    couplings = Couplings(model, known_size)
    every_block = np.arange(block_count)
    blocks = np.concatenate([couplings.blocks, every_block, every_block])
    for _ in range(min(block_count, LONGEST_CHAIN)):
        by_terms = couplings.matching_sizes(np.minimum(block_sizes.repeat(lengths), affordable))
        candidates = np.concatenate([by_terms, by_objective, by_bounds])
        least = _least_plausible(candidates, blocks, block_count, known_size)
        if (least <= block_sizes).all():
            break
        block_sizes = np.maximum(block_sizes, least)
    block_sizes = np.where(block_sizes > 0, block_sizes, block_sizes.max() or 1.0)
    return np.minimum(block_sizes.repeat(lengths), affordable)


def _nearest_limit(model: Model) -> float:
    """The least size of the unknowns at which a bound or a constraint's constant matters; or 0."""
    bounds = model.bounds
    sizes = [bounds.interval.limits(bounds.index.size)]
    for term in model.terms:
        if term.function.is_constraint:
            limits = np.where(
                term.offset != 0, np.abs(term.offset), term.function.limits(term.map.size)
            )
            gains = term.local.row_sizes(np.ones(model.size))
            sizes.append(limits[gains > 0] / gains[gains > 0])
    least = min(part.min(initial=np.inf) for part in sizes)
    return float(least) if least < np.inf else 0.0


def has_negligible_curvature(model: Model, sizes: Array) -> Array:
    """For each unknown, whether its part of the objective's squares is rounding error.

    That is, √curvature · size is noise beside the data of those squares.
    """
    largest_offset = max([0.0, *(dense.largest(square.offset) for square in model.squares)])
    data = np.where(model.weight > 0, np.sqrt(model.weight) * np.abs(model.target), largest_offset)
    is_negligible = np.sqrt(model.curvature) * sizes < NOISE * data
    for floor in model.floors:  # the variances of a matrix may well be many decades apart
        is_negligible[floor.span] = False
    return is_negligible


class Couplings:
    """The pairs of a term (or square) and a variable that it reads, ordered by term.

    Only pairs that occur are listed, so the memory is linear in the size of the model.
    """

    def __init__(self, model: Model, known_size: float) -> None:
        terms = model.coupling_terms
        unknowns = np.arange(model.size if terms else 0)
        columns = [unknowns[term.local.columns] for term in terms]
        self.known_size = known_size
        # One element for each unknown that each term reads.
        self.columns = np.concatenate([unknowns[:0], *columns])
        self.coefficients = joined([term.local.normal_diagonal for term in terms])
        term_numbers = np.arange(len(terms)).repeat([read.size for read in columns])
        block_numbers = model.starts.searchsorted(self.columns, "right") - 1
        # One element for each pair.
        self.pair_starts = _run_starts(term_numbers * len(model.blocks) + block_numbers)
        self.terms = term_numbers[self.pair_starts]
        self.blocks = block_numbers[self.pair_starts]
        self.weights = np.add.reduceat(self.coefficients, self.pair_starts)
        constants = np.reshape([_squared_constants(term) for term in terms], (-1, 2))
        self.data, self.limits = constants[self.terms].T

    def matching_sizes(self, sizes: Array) -> Array:
        """For each pair, the size s at which the variable would match the rest of the term.

        With Aᵥ the variable's columns, s² ‖Aᵥ‖² = ‖data‖² + Σ ‖Aᵤ diag(sizes)‖² over the other
        variables u. A constraint's limit may be distant, so it counts only if nothing else does.
        """
        parts = np.add.reduceat(self.coefficients * sizes[self.columns] ** 2, self.pair_starts)
        rest = _sums_of_others(parts, self.terms) + self.data
        by_limits = np.minimum(self.limits, self.known_size**2 * self.weights)
        rest = np.where(rest <= NOISE**2 * self.limits, by_limits, rest)
        return np.sqrt(np.divide(rest, self.weights, np.zeros(rest.size), where=self.weights > 0))


def _squared_constants(term: Square | Term) -> tuple[float, float]:
    """The squared norms of a cost's data and of a constraint's limits. A cone has neither."""
    if isinstance(term, Square) or not term.function.is_constraint:
        return float(np.dot(term.offset, term.offset)), 0.0
    if term.function.cone or (term.function.cones and not term.function.second_order):
        return 0.0, 0.0
    limits = term.function.limits(term.map.size)
    return 0.0, float(np.dot(term.offset, term.offset) + (limits[limits < np.inf] ** 2).sum())


def _run_starts(labels: Array) -> Array:
    """The positions at which a run of equal labels begins."""
    is_first = np.ones(labels.size, bool)
    is_first[1:] = labels[1:] != labels[:-1]
    return np.flatnonzero(is_first)


def _sums_of_others(values: Array, groups: Array) -> Array:
    """For each nonnegative value, the sum of the others in its group. The groups are ascending.

    Subtracting a group's largest value from its total would cancel the rest, so it is kept apart.
    """
    order = np.lexsort((-values, groups))
    largest_at = order[_run_starts(groups)]
    smaller = values.copy()
    smaller[largest_at] = 0.0
    sums = np.bincount(groups, smaller)[groups] - smaller
    largest = np.bincount(groups[largest_at], values[largest_at])[groups]
    largest[largest_at] = 0.0
    return sums + largest


def _affordable_sizes(model: Model, sizes: Array) -> Array:
    """For each unknown, the size at which its square alone would equal the largest unit cost.

    It is infinite where the objective has no curvature.
    """
    curvature = model.curvature
    largest_cost = dense.largest(curvature * np.maximum(sizes, np.abs(model.target)) ** 2)
    largest_cost = max(
        [largest_cost, *(dense.largest(square.offset) ** 2 for square in model.squares)]
    )
    affordable = np.full(model.size, np.inf)
    if not largest_cost:
        return affordable
    # Squares whose data are rounding error must not make everything tiny beside a penalty's data.
    penalties = [term for term in model.terms if not term.function.is_constraint]
    values = [term.function.value(spread(term.offset, term.map.size)) for term in penalties]
    largest_cost = max([largest_cost, *(value for value in values if NOISE * value > largest_cost)])
    return np.sqrt(np.divide(largest_cost, curvature, affordable, where=curvature > 0))


def _sizes_by_bounds(model: Model, known_size: float) -> Array:
    """For each variable, the size that its bounds allow, up to `known_size`; zero if unbounded."""
    bounds = model.bounds
    if not bounds.index.size:
        return np.zeros(len(model.blocks))
    allowed = np.full(model.size, np.inf)
    allowed[bounds.where] = np.maximum(np.abs(bounds.lower), np.abs(bounds.upper))
    allowed = np.maximum.reduceat(allowed, model.starts)
    return np.where(allowed < np.inf, np.minimum(allowed, known_size), 0.0)


def _least_plausible(sizes: Array, blocks: Array, block_count: int, known_size: float) -> Array:
    """For each variable, the least plausible of the sizes that `blocks` assigns to it, or zero.

    Rounding error in a constant suggests a tiny size, and in a coefficient a huge one. A size that
    is known to occur in the model tells the two apart.
    """
    sizes = np.where(sizes < known_size / NOISE, sizes, 0.0)
    largest = np.zeros(block_count)
    np.maximum.at(largest, blocks, sizes)
    is_plausible = sizes > NOISE * np.minimum(largest, known_size)[blocks]
    least = np.full(block_count, np.inf)
    np.minimum.at(least, blocks[is_plausible], sizes[is_plausible])
    return np.where(least < np.inf, least, 0.0)
