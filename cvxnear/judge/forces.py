"""What a dual residual is measured against: the forces that it sums, at the point being judged.

A *force* is a term of the Lagrangian's gradient, and an *energy* is a force times the size of its
unknown. Where the objective exerts no force, the floor comes from the unknowns that share a
constraint with this one.
"""

from typing import NamedTuple

import numpy as np

from cvxnear.judge.sizes import DUST, LEAST_SHARE, TINY, is_unseen, own_sizes, term_sizes
from cvxnear.kernels import Array, dense
from cvxnear.kernels.entries import pick, spread, typical
from cvxnear.model import Floor, Model, Point, Square, Term

# An unknown that the objective barely sees is held by constraints, to this share of their forces.
HELD_SHARE = 0.1
# Multipliers grow without limit near infeasibility. Only this share of them counts, for their
# rounding, so that large ones cannot excuse a wrong point.
MULTIPLIER_SHARE = 1e-4
# An eigendecomposition leaves noise in every entry. At the default eps, this share of the heaviest
# entry's force allows some tens of roundings.
NOISE_SHARE = 1e-7
# A row of a matrix has no more energy than this many times that of its typical entry.
ROW_SPREAD = 10.0
# Where two light rows cross, an entry is lighter still, as their product predicts. It is resolved
# to this many times eps of that.
LIGHT_PAIR = 3e3
# The entries of a row from which its energy is estimated.
ROW_SAMPLE = 32
# An energy this far below the largest changes the objective by some tens of roundings.
LOST_ENERGY = 1e-14
# Stationarity is resolved to this many times eps of residuals that have a variable of their own.
NAMED_ROOM = 5.0
# A force passes along a chain of at most this many constraints.
MOST_SWEEPS = 8


class Forces(NamedTuple):
    unknowns: Array  # the size of each entry of the gradient
    multipliers: list[Array]  # the size of each term's multiplier, `condensed`
    energy: float  # that of a typical unknown


def measure_forces(model: Model, point: Point, sizes: Array, most: float) -> Forces:
    """`most` limits the energy that may excuse an error in a multiplier."""
    own = without_dust(model, _of_objective(model, point, sizes), sizes)
    energy = typical(own, sizes if point.x.all() else sizes * (own_sizes(model, point.x) > 0))
    floors = {floor.term: floor for floor in model.floors}
    others = [k for k in range(len(model.terms)) if k not in floors]
    forces, squares = _with_row_floors(model, own, sizes, energy), sizes**2 if others else sizes
    rows = {k: _RowSizes.of(model.terms[k], squares) for k in others}
    for _ in range(MOST_SWEEPS if others else 0):
        energies, held, seen = np.minimum(forces * sizes, energy), own, np.count_nonzero(forces)
        energies *= squares
        for k in others:
            term, y = model.terms[k], point.multipliers[k]
            natural = rows[k].natural_multiplier(energies) * term.function.is_active(y)
            held = np.maximum(held, HELD_SHARE * pushed(term, natural))
        forces = _with_row_floors(model, held, sizes, energy)
        if np.count_nonzero(forces) in (seen, forces.size):
            break
    if not own.all():  # some may be tied to the objective by nothing that is active, or by dust
        least = np.where(forces > 0, DUST * (own == 0), HELD_SHARE * LEAST_SHARE)
        forces = np.maximum(forces, least * energy / sizes)
    energies = np.minimum(forces * sizes, min(energy, most)) * squares if others else forces
    multipliers = []
    for k, (term, y) in enumerate(zip(model.terms, point.multipliers, strict=True)):
        if k in floors:
            span, packing = forces[floors[k].span], floors[k].cone.packing
            size = np.minimum(span[packing.diagonal], most / sizes[floors[k].diagonal])
            size += np.abs(y[packing.diagonal])
            if MULTIPLIER_SHARE * size.max() > span.min():
                np.maximum(span, packing.outer(np.sqrt(MULTIPLIER_SHARE * size)), out=span)
        else:
            natural, whole = rows[k].natural_multiplier(energies), rows[k].whole
            natural = np.where(natural > 0, natural, min(energy, most) / (whole + TINY))
            size = term.function.condensed(term.function.pooled(np.abs(y) + natural))
            push = pushed(term, term.function.pooled(np.abs(y)))
            np.maximum(forces, MULTIPLIER_SHARE * push, out=forces)
        multipliers.append(size)
    return Forces(forces, multipliers, energy)


def named_share(model: Model, x: Array, sizes: Array, forces: Forces) -> float:
    """Of the forces, that count where the user's variables hold the residuals of the squares.

    The terms of the user's gradient are then those residuals, and not the data that they cancel.
    """
    own = model.weight * np.abs(x - model.target)
    own += 0.0 if model.linear is None else np.abs(model.linear)
    for square in model.squares:
        own += pushed(square, square.map.apply(x) + square.offset)
    share = NAMED_ROOM * dense.dot(own, sizes) / dense.dot(forces.unknowns, sizes)
    return float(np.clip(share, LEAST_SHARE**2, 1.0))


def without_dust(model: Model, forces: Array, sizes: Array | float) -> Array:
    """Zero the forces whose energy is lost in the objective's rounding, except in a PSD matrix."""
    if len(model.blocks) == len(model.floors):
        return forces
    is_dust = forces * sizes < LOST_ENERGY * (forces * sizes).max()
    for floor in model.floors:
        is_dust[floor.span] = False
    return np.where(is_dust, 0.0, forces)


def pushed(term: Term | Square, multipliers: Array) -> Array:
    """The root of the sum of the squares of the terms in each entry of Aᵀy."""
    return np.sqrt(term.map.squared.adjoint(multipliers**2))


def _of_objective(model: Model, point: Point, sizes: Array) -> Array:
    """The size of the terms of the objective's gradient."""
    forces = np.abs(model.target)
    np.maximum(forces, sizes, out=forces)
    forces *= model.weight
    if model.squares:
        forces += LEAST_SHARE * (model.curvature - model.weight) * sizes
    for square in model.squares:
        forces += pushed(square, np.hypot(square.map.apply(point.x), square.offset))
    if len(model.blocks) > len(model.floors):
        forces[is_unseen(model, sizes)] = 0.0
    for floor in model.floors:
        _allow_for_noise(forces[floor.span], model.curvature[floor.span], sizes[floor.span])
    if model.linear is not None:
        forces += np.abs(model.linear)
    penalties = [k for k, term in enumerate(model.terms) if not term.function.is_constraint]
    if not penalties:
        return forces
    unseen, gentlest = forces == 0, np.full(model.size, np.inf)
    for k in penalties:
        term = model.terms[k]
        y = point.multipliers[k]
        forces += pushed(term, term.function.pooled(np.abs(y)) if term.function.cone else y)
        steepness = spread(term.function.steepness(term_sizes(term, sizes) + TINY), term.map.size)
        push = pushed(term, steepness)
        gentlest = np.where(push > 0, np.minimum(gentlest, push), gentlest)
    return forces + np.where(unseen & np.isfinite(gentlest), LEAST_SHARE * gentlest, 0.0)


def _allow_for_noise(forces: Array, curvature: Array, sizes: Array) -> None:
    if sizes.min() < NOISE_SHARE * sizes.max():
        roots = np.sqrt(curvature)
        np.maximum(forces, NOISE_SHARE * (roots * sizes).max() * roots, out=forces)


class _RowSizes(NamedTuple):
    term: Term
    whole: Array  # its `term_sizes`
    divisor: Array  # those, times the square of what they are without the constant

    @classmethod
    def of(cls, term: Term, squares: Array) -> "_RowSizes":
        """For the squares of the sizes of the unknowns."""
        moving = term.map.squared.apply(squares)
        whole = np.sqrt(moving + term.offset**2)
        return cls(term, whole, np.where(moving * whole > 0, moving * whole, np.inf))

    def natural_multiplier(self, energies: Array) -> Array:
        """The one that would match the forces on the unknowns that make up most of its row.

        Each energy is given times the square of its unknown's size.
        """
        return self.term.function.pooled(self.term.map.squared.apply(energies) / self.divisor)


def _with_row_floors(model: Model, forces: Array, sizes: Array, energy: float) -> Array:
    """An entry of a PSD matrix with little or no weight is held in place by its row and column."""
    for floor in model.floors:
        own, span = forces[floor.span], floor.span
        rows, packing = row_energies(floor, own, sizes[span]), floor.cone.packing
        held = np.minimum(ROW_SPREAD * rows, HELD_SHARE * energy)
        if held.max() > own.min() * sizes[span].min():
            forces = forces.copy()
            both = packing.outer(rows * (LIGHT_PAIR / energy) ** 0.5)
            least = np.minimum(packing.lesser(held), both) / sizes[span]
            forces[span] = np.maximum(own, least, out=least)
    return forces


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
