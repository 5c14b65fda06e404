"""Rough sizes of whole variables and of their energies, from which the scales are guessed.

An *energy* is the change of the objective when one unknown moves by its size.
"""

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import pick, spread, typical
from cvxnear.model import Floor, Model, Square, Term

# A size this far below another of the same quantity is left over from rounding, and says nothing.
DUST = 1e-12
# A size passes along a chain of at most this many variables that have no data of their own.
LONGEST_CHAIN = 3
# A penalty's entry counts as large enough to cost this share of a typical energy.
FELT_ENERGY = 1e-6
# The entries of a row from which its energy is estimated.
ROW_SAMPLE = 32
# An energy this far below the largest changes the objective by some tens of roundings.
LOST_ENERGY = 1e-14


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


def without_dust(model: Model, forces: Array, sizes: Array | float) -> Array:
    """Zero the forces whose energy is lost in the objective's rounding, except in a PSD matrix."""
    if len(model.blocks) == len(model.floors):
        return forces
    is_dust = forces * sizes < LOST_ENERGY * (forces * sizes).max()
    for floor in model.floors:
        is_dust[floor.span] = False
    return np.where(is_dust, 0.0, forces)


def row_energies(floor: Floor, forces: Array, sizes: Array | float) -> Array:
    """From a sample of each row. A row without any force takes after the lightest one with."""
    packing = floor.cone.packing
    columns, sample = packing.row_sample(ROW_SAMPLE)
    energies = forces[sample] * pick(sizes, sample)
    seen = energies > 0
    if not seen.any():
        return np.full(packing.n, typical(forces, sizes) if forces.any() else 0.0)
    logs, counts = np.log(np.where(seen, energies, 1.0)), np.maximum(seen.sum(axis=1), 1)
    rows = logs.sum(axis=1) / counts
    for _ in range(0 if seen.all() else 2):  # a row with holes may only meet heavy or light columns
        effects = np.where(seen.any(axis=1), rows - rows[seen.any(axis=1)].mean(), 0.0)
        rows = (seen * (logs - effects[columns])).sum(axis=1) / counts
    return np.exp(np.where(seen.any(axis=1), rows, rows[seen.any(axis=1)].min()))
