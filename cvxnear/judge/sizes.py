"""What a primal residual is measured against: the terms that it sums, at the point being judged.

Where those terms vanish, a small share of the size that the data give the variable stands in.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from cvxnear.kernels import Array, dense
from cvxnear.kernels.entries import is_scalar, pick, spread
from cvxnear.model import Floor, Model, Square, Term

# The least size of an entry, as a share of its variable's. A variance is the square of a
# deviation, so it gets the square of this share.
LEAST_SHARE = 1e-2
# A size this far below another of the same quantity is rounding dust, and says nothing.
DUST = 1e-12
# The smallest part of a semidefinite constraint, such as t·I in X ⪰ t·I, is resolved to this many
# times eps, for as long as that asks no more than LEAST_SHARE² eps of the whole.
SMALL_PART = 1e3
# What is left of a sum that cancels, such as 0.3 − 0.2 − 0.1, beside the size of its terms.
CANCELLATION = 4 * dense.ROUNDING
# A size passes along a chain of at most this many variables that have no data of their own.
LONGEST_CHAIN = 3
# A penalty's entry counts as large enough to cost this share of a typical energy.
FELT_ENERGY = 1e-6
# Stands in for a size of zero, so that only a residual of zero passes beside it.
TINY = 1e-100


def own_sizes(model: Model, x: Array) -> Array:
    """|x|; for entry (i, j) of a PSD matrix, at least √(varianceᵢ varianceⱼ)."""
    sizes = np.abs(x)
    for floor in model.floors:
        span = sizes[floor.span]
        np.maximum(span, floor.cone.pooled(span), out=span)
    return sizes


def stated_sizes(model: Model) -> Array:
    """The sizes that the data alone give the unknowns: those at the target, within its bounds."""
    return unknown_sizes(model, model.bounds.clip(model.target.copy()))


def stated_variances(model: Model) -> list[Array]:
    """Each floor's diagonal of `stated_sizes`, which a fixed diagonal gives without any work."""
    sizes = cache(lambda: stated_sizes(model))
    return [
        np.abs(model.bounds.at(floor.diagonal)[0])
        if _has_stated_variances(model, floor)
        else sizes()[floor.diagonal]
        for floor in model.floors
    ]


def unknown_sizes(model: Model, x: Array) -> Array:
    """`own_sizes`, with those that vanish raised to a share of their variable's size."""
    is_one_matrix = len(model.blocks) == len(model.floors) == 1
    if is_one_matrix and _has_stated_variances(model, model.floors[0]):
        return own_sizes(model, x)
    sizes = np.abs(x)
    whole = variable_sizes(model, sizes)
    variances = [_variances(model, floor, sizes, whole) for floor in model.floors]
    raised = np.maximum(sizes, LEAST_SHARE * whole)
    for floor, own in zip(model.floors, variances, strict=True):
        raised[floor.span] = np.maximum(sizes[floor.span], floor.cone.packing.outer(np.sqrt(own)))
    return np.maximum(raised, TINY, out=raised)


def term_sizes(term: Term | Square, sizes: Array, constant: bool = True) -> Array:
    """The root of the sum of the squares of the terms in each entry of A x + b, or of A x."""
    return np.sqrt(term.map.squared.apply(sizes**2) + constant * term.offset**2)


def argument_yardsticks(model: Model, x: Array, sizes: Array) -> Iterator[Array]:
    """What an error in the argument of each term is relative to, `condensed`."""
    own = cache(lambda: np.maximum(own_sizes(model, x), LEAST_SHARE**2 * sizes))
    for k, term in enumerate(model.terms):
        is_cone = term.function.cone is not None
        yield _of_cone(model, k, x, sizes) if is_cone else _within_limits(term, own(), sizes)


def _of_cone(model: Model, k: int, x: Array, sizes: Array) -> Array:
    term = model.terms[k]
    assert term.function.cone is not None
    diagonal, floor = term.function.cone.packing.diagonal, model.floor_of(k)
    offset = np.abs(pick(term.offset, diagonal))
    if floor is not None:  # polishing meets it exactly, so not even a zero variance has any slack
        own = np.abs(x[floor.diagonal]) + offset + dense.ROUNDING * sizes[floor.diagonal]
    else:
        whole = term_sizes(term, sizes)
        least = LEAST_SHARE**2 * np.where(whole[diagonal] > 0, whole[diagonal], whole.max())
        smallest = _smallest_part(model, term, x, diagonal, spread(offset, diagonal.size))
        own = np.maximum(np.minimum(SMALL_PART * smallest, whole[diagonal]), least)
    return np.maximum(own, TINY)


def _within_limits(term: Term, own: Array, sizes: Array) -> Array:
    """A constraint is measured against its own limit, down to a share of the terms in its row."""
    whole = term.function.pooled(term_sizes(term, sizes))
    actual = term.function.pooled(term_sizes(term, own))
    limits = term.function.limits(whole.size)
    limits = np.where(limits > DUST * whole, limits, np.inf)
    found = np.where(whole > 0, np.clip(limits, LEAST_SHARE * actual, whole), np.minimum(limits, 1))
    return np.maximum(found, TINY)


def _smallest_part(model: Model, term: Term, x: Array, entries: Array, offset: Array) -> Array:
    """For each of the entries, the least that the constant or any one variable adds to it."""
    smallest = np.where(offset > 0, offset, np.inf)
    read = _by_block(model, np.add, term.map.squared.adjoint(np.ones(term.map.size))) > 0
    for k in np.flatnonzero(read):
        span, alone = model.blocks[k].span, np.zeros(model.size)
        alone[span] = x[span] ** 2
        part = np.sqrt(term.map.squared.apply(alone)[entries])
        smallest = np.where(part > 0, np.minimum(part, smallest), smallest)
    return smallest


def _has_stated_variances(model: Model, floor: Floor) -> bool:
    lower, upper = model.bounds.at(floor.diagonal)
    return bool((lower == upper).all() and (floor.sign * lower > 0).all())


def _variances(model: Model, floor: Floor, sizes: Array, whole: Array) -> Array:
    """A variance that the constraints fix has that size, however small it is beside the others."""
    own, whole = sizes[floor.diagonal], whole[floor.diagonal]
    if not is_scalar(floor.offset):  # above a negative floor, the diagonal does not bound the rest
        own = np.maximum(own, np.minimum(pick(floor.offset, floor.cone.packing.diagonal), whole))
    ceiling = np.abs(model.bounds.at(floor.diagonal)[int(floor.sign > 0)])
    ceiling = np.where(ceiling > 0, ceiling, dense.ROUNDING * whole)
    return np.maximum(own, np.minimum(LEAST_SHARE**2 * whole, ceiling))


def variable_sizes(model: Model, sizes: Array) -> Array:
    """For each unknown, the size of its variable, or less where the objective is steep."""
    curvature = model.curvature
    energy = dense.largest(curvature * np.maximum(sizes, np.abs(model.target)) ** 2)
    energy = max([energy, *(dense.largest(square.offset) ** 2 for square in model.squares)])
    if energy:  # squares of dust must not make every unknown tiny beside a penalty's data
        penalties = [term for term in model.terms if not term.function.is_constraint]
        values = (t.function.value(spread(t.offset, t.map.size)) for t in penalties)
        energy = max([energy, *(value for value in values if DUST * value > energy)])
    affordable = np.divide(energy, curvature, np.full(model.size, np.inf), where=curvature > 0)
    affordable = np.sqrt(affordable) if energy else np.full(model.size, np.inf)
    lengths = [block.size for block in model.blocks]
    whole = _by_block(model, np.maximum, sizes)
    by_objective, known = _by_block(model, np.minimum, affordable), max(whole.max(), 1.0)
    by_bounds = _by_bounds(model, known)
    for _ in range(min(len(model.blocks), LONGEST_CHAIN)):
        inherited = _inherited(model, np.minimum(whole.repeat(lengths), affordable), known)
        least = _least_of(np.concatenate([inherited, [by_objective, by_bounds]]), known)
        if (least <= whole).all():
            break
        whole = np.maximum(whole, least)
    whole = np.where(whole > 0, whole, whole.max() or 1.0)
    return np.minimum(np.repeat(whole, lengths), affordable)


def is_unseen(model: Model, sizes: Array) -> Array:
    """The unknowns whose coefficients in the objective's squares are dust beside its data."""
    coupled = max([0.0, *(dense.largest(square.offset) for square in model.squares)])
    data = np.where(model.weight > 0, np.sqrt(model.weight) * np.abs(model.target), coupled)
    unseen = np.sqrt(model.curvature) * sizes < DUST * data
    for floor in model.floors:  # variances many decades apart are no dust
        unseen[floor.span] = False
    return unseen


def _inherited(model: Model, whole: Array, known: float) -> Array:
    """For each coupling term and variable, the size at which it would match the term's rest."""
    terms, gains = model.couplings
    weights, parts = _by_block(model, np.add, gains), _by_block(model, np.add, gains * whole**2)
    # Summed from both ends, since subtracting a variable's part would cancel the others.
    others = np.zeros(parts.shape)
    others[:, 1:] = parts.cumsum(axis=1)[:, :-1]
    others[:, :-1] += parts[:, ::-1].cumsum(axis=1)[:, -2::-1]
    for term, own, weight in zip(terms, others, weights, strict=True):
        if isinstance(term, Square) or not term.function.is_constraint:
            own += np.dot(term.offset, term.offset)
        elif term.function.cone is None:  # a limit may be distant, so it is a last resort
            limits = term.function.limits(term.map.size)
            limit = np.dot(term.offset, term.offset) + (limits[limits < np.inf] ** 2).sum()
            alone = own <= DUST**2 * limit
            own[alone] = np.minimum(limit, known**2 * weight[alone])
    return np.sqrt(np.divide(others, weights, np.zeros(weights.shape), where=weights > 0))


def _by_bounds(model: Model, known: float) -> Array:
    """For each variable, the size that its bounds allow, but no more than a `known` one."""
    if not model.bounds.index.size:
        return np.zeros(len(model.blocks))
    allowed = np.full(model.size, np.inf)
    allowed[model.bounds.where] = np.maximum(np.abs(model.bounds.lower), np.abs(model.bounds.upper))
    allowed = _by_block(model, np.maximum, allowed)
    return np.where(allowed < np.inf, np.minimum(allowed, known), 0.0)


def felt(term: Term, size: Array, energy: float) -> Array:
    """The sizes of a penalty's argument, with dust raised to where the objective could feel it."""
    steepest = term.function.steepness(np.full(size.size, np.inf))
    return np.maximum(size, FELT_ENERGY * energy / np.where(steepest, steepest, np.inf))


def _least_of(candidates: Array, known: float) -> Array:
    """The least plausible entry of each column; zero if there is none.

    Dust in a constant suggests a tiny size, and dust in a coefficient a huge one. A size that is
    `known` to occur tells the two apart.
    """
    finite = np.where(candidates < known / DUST, candidates, 0.0)
    dust = DUST * np.minimum(finite.max(axis=0), known)
    least = np.where(finite > dust, finite, np.inf).min(axis=0)
    return np.where(np.isfinite(least), least, 0.0)


def _by_block(model: Model, reduction: np.ufunc, values: Array) -> Array:
    return reduction.reduceat(values, model.starts, axis=-1)
