"""What a dual residual is measured against: the forces that it sums, at the point being judged.

A *force* is a term of the Lagrangian's gradient, and an *energy* is a force times the size of its
unknown. Where the objective exerts no force, the floor comes from the unknowns that share a
constraint with this one.
"""

from typing import NamedTuple

import numpy as np

from cvxnear.judge.sizes import LEAST_SHARE, TINY, term_sizes
from cvxnear.kernels.dense import Array
from cvxnear.kernels.entries import spread, typical
from cvxnear.model.problem import Floor, Model
from cvxnear.model.result import Point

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
ROW_SAMPLE = 32
MOST_SWEEPS = 8


class Forces(NamedTuple):
    unknowns: Array  # the size of each entry of the gradient
    multipliers: list[Array]  # the size of each entry of each term's multiplier
    energy: float  # that of a typical unknown


def measure_forces(model: Model, point: Point, sizes: Array) -> Forces:
    own = _of_objective(model, point, sizes)
    energy = typical(own, sizes)
    floors = {floor.term: floor for floor in model.floors}
    others = [k for k in range(len(model.terms)) if k not in floors]
    forces, natural = _with_row_floors(model, own, sizes, energy), {}
    for _ in range(MOST_SWEEPS if others else 0):
        energies, held, seen = np.minimum(forces * sizes, energy), own, np.count_nonzero(forces)
        for k in others:
            term, y = model.terms[k], point.multipliers[k]
            natural[k] = _natural_multiplier(model, k, sizes, energies)
            allowed = HELD_SHARE * natural[k] * term.function.is_active(y)
            allowed += MULTIPLIER_SHARE * term.function.pooled(np.abs(y))
            held = np.maximum(held, np.sqrt(term.map.squared.adjoint(allowed**2)))
        forces = _with_row_floors(model, held, sizes, energy)
        if np.count_nonzero(forces) in (seen, forces.size):
            break
    if not forces.all():  # nothing active ties these to the objective
        forces = np.where(forces > 0, forces, HELD_SHARE * LEAST_SHARE * energy / sizes)
    multipliers = []
    for k, (term, y) in enumerate(zip(model.terms, point.multipliers, strict=True)):
        if k in floors:
            floor, diagonal = floors[k], floors[k].cone.packing.diagonal
            roots = np.sqrt(np.abs(y[diagonal]) + forces[floor.diagonal])
            multipliers.append(floor.cone.packing.outer(roots))
            span = forces[floor.span]
            np.maximum(span, MULTIPLIER_SHARE * multipliers[-1], out=span)
        else:
            least = _natural_multiplier(model, k, sizes, np.minimum(forces * sizes, energy))
            multipliers.append(term.function.pooled(np.abs(y) + least + TINY))
    return Forces(forces, multipliers, energy)


def _of_objective(model: Model, point: Point, sizes: Array) -> Array:
    """The size of the terms of the objective's gradient."""
    forces = np.abs(model.target)
    np.maximum(forces, sizes, out=forces)
    forces *= model.weight
    if model.squares:
        forces += LEAST_SHARE * (model.curvature - model.weight) * sizes
    for square in model.squares:
        terms = square.map.apply(point.x) ** 2 + square.offset**2
        forces += np.sqrt(square.map.squared.adjoint(terms))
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
        forces += np.sqrt(term.map.squared.adjoint(point.multipliers[k] ** 2))
        steepness = spread(term.function.steepness(term_sizes(term, sizes) + TINY), term.map.size)
        push = np.sqrt(term.map.squared.adjoint(steepness**2))
        gentlest = np.where(push > 0, np.minimum(gentlest, push), gentlest)
    return forces + np.where(unseen & np.isfinite(gentlest), LEAST_SHARE * gentlest, 0.0)


def _allow_for_noise(forces: Array, curvature: Array, sizes: Array) -> None:
    if sizes.min() < NOISE_SHARE * sizes.max():
        roots = np.sqrt(curvature)
        np.maximum(forces, NOISE_SHARE * (roots * sizes).max() * roots, out=forces)


def _natural_multiplier(model: Model, k: int, sizes: Array, energies: Array) -> Array:
    """The multiplier that would match the forces on the unknowns that make up most of its row."""
    term = model.terms[k]
    whole = term_sizes(term, sizes)
    shares = np.divide(1.0, whole, np.zeros(whole.size), where=whole > 0)
    energy = term.map.squared.apply(sizes**2 * energies) * shares * shares
    return term.function.pooled(energy * shares)


def _with_row_floors(model: Model, forces: Array, sizes: Array, energy: float) -> Array:
    """An entry of a PSD matrix with little or no weight is held in place by its row and column."""
    for floor in model.floors:
        own, span = forces[floor.span], floor.span
        rows = np.minimum(_row_energies(floor, own, sizes[span]), HELD_SHARE * energy)
        if rows.max() > own.min() * sizes[span].min():
            forces = forces.copy()
            least = floor.cone.packing.lesser(rows) / sizes[span]
            forces[span] = np.maximum(own, least, out=least)
    return forces


def _row_energies(floor: Floor, forces: Array, sizes: Array) -> Array:
    """From a sample of each row. A row without any force takes after the lightest one with."""
    sample = floor.cone.packing.row_sample(ROW_SAMPLE)
    energies = forces[sample] * sizes[sample]
    counts = np.count_nonzero(energies, axis=1)
    logs = np.log(energies, out=np.zeros(energies.shape), where=energies > 0).sum(axis=1)
    if not counts.any():
        return np.full(counts.size, typical(forces, sizes) if forces.any() else 0.0)
    rows = ROW_SPREAD * np.exp(logs / np.maximum(counts, 1))
    return np.where(counts > 0, rows, rows[counts > 0].min())
