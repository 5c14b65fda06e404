"""Guesses at the sizes of the answer, from which the methods take their metrics.

A bad guess costs time and nothing else: the judge never sees them.
"""

from dataclasses import dataclass

import numpy as np

from cvxnear.judge.sizes import variable_reach
from cvxnear.kernels import dense
from cvxnear.kernels.dense import Array
from cvxnear.kernels.entries import is_scalar, spread, typical
from cvxnear.model.functions import Ball, Cone, Interval
from cvxnear.model.maps import LinearMap
from cvxnear.model.problem import Floor, Model, Term

# A guess this far below the size of what the variable is combined with comes from cancellation.
CANCELLED = 1e-3


@dataclass(frozen=True)
class Scales:
    """Every field scales with the data, so a change of units changes nothing else."""

    unit: Array  # of each unknown; for entry (i, j) of a PSD matrix, √(varianceᵢ varianceⱼ)
    slope: Array  # of each entry of the gradient
    curvature: Array  # the diagonal of the objective's Hessian
    energy: float  # the objective's typical change when one unknown moves by its unit
    arguments: tuple[Array, ...]  # of each entry of each term's argument

    def sample(self) -> Array:
        """The decades of some units and slopes: a warm start only helps if they have not moved."""
        stride = 1 + self.unit.size // 1000
        return np.log10(np.append(self.unit[::stride], self.slope[::stride]))


def measure(model: Model, near: Array | None = None) -> Scales:
    """The scales for an answer that is `near` a given point, or else near a rough guess."""
    curvature = model.curvature
    unit = _units(model, _rough_answer(model, curvature) if near is None else near)
    arguments = tuple(_argument_scale(model, k, unit) for k in range(len(model.terms)))
    energies = curvature * unit**2
    push = np.zeros(()) if model.linear is None else np.abs(model.linear)
    for term, scale in zip(model.terms, arguments, strict=True):
        if not term.function.is_constraint:
            push = push + _push(term, scale)
    if push.ndim:
        energies = np.where(energies > 0, energies, push * unit)
    energy = typical(energies)
    # An unknown that the objective barely sees is held by the constraints, to their accuracy.
    least = max(0.1 * energy, 1e-5 * float(energies.mean()))
    slope = np.maximum(energies, _lowered(model, energies, least), out=energies)
    slope /= unit
    return Scales(unit, slope, curvature, energy, arguments)


def _lowered(model: Model, energies: Array, least: float) -> Array | float:
    """`least`, except where a whole row is light: nothing heavier holds such a row in place."""
    lowered: Array | float = least
    for floor in model.floors:
        packing = floor.cone.packing
        sample = energies[floor.span][packing.row_sample(32)[1]]
        logs = np.log(sample, out=np.zeros(sample.shape), where=sample > 0).sum(axis=1)
        counts = np.count_nonzero(sample, axis=1)
        limits = np.where(counts, 10 * np.exp(logs / np.maximum(counts, 1)), least)
        if limits.min() < least:
            lowered = np.full(model.size, lowered)
            lowered[floor.span] = packing.lesser(np.minimum(limits, least))
    return lowered


def _units(model: Model, near: Array) -> Array:
    guess, curvature = np.abs(near), model.curvature
    unit = np.zeros(model.size)
    for block in model.blocks:
        unit[block.span] = dense.largest(guess[block.span])
    if len(model.blocks) > 1 or model.squares or not unit.all():
        _inherit_units(model, unit)
    for floor in model.floors:
        size = unit[floor.span.start]
        deviations = np.sqrt(_variances(model, floor, guess[floor.span], size, curvature))
        uniform = deviations.min() == deviations.max()
        unit[floor.span] = deviations[0] ** 2 if uniform else floor.cone.packing.outer(deviations)
    return unit


def _rough_answer(model: Model, curvature: Array) -> Array:
    """A point of the right size: near the objective's minimum, moved towards the constraints."""
    x = model.target.copy()
    if model.squares or model.linear is not None:
        direction = model.gradient(x) / np.maximum(curvature, 1e-3 * typical(curvature))
        direction[curvature == 0] = 0.0
        bend = dense.dot(direction, model.gradient(x + direction) - model.gradient(x))
        if bend > 0:
            x -= direction * min(dense.dot(direction, model.gradient(x)) / bend, 1.0)
    for k, term in enumerate(model.terms):
        if isinstance(term.function, Interval | Ball):
            z = term.argument(model.bounds.clip(x))
            x += _least_move(term.map, term.function.prox(z) - z)
        elif not isinstance(term.function, Cone):
            x += _penalty_move(term, x, curvature)
        elif all(floor.term != k for floor in model.floors):
            z, diagonal = term.argument(x), term.function.packing.diagonal
            if z[diagonal].min() < 0:
                change = np.zeros(z.size)
                change[diagonal] = np.maximum(-z[diagonal], 0.0)
                x += _least_move(term.map, change)
    for floor in model.floors:
        if not is_scalar(floor.offset):
            lowest = -floor.offset[floor.cone.packing.diagonal]
            x[floor.diagonal] = floor.sign * np.maximum(floor.sign * x[floor.diagonal], lowest)
    return model.bounds.clip(x)


def _penalty_move(term: Term, x: Array, curvature: Array) -> Array:
    """Away from zero, towards the penalty's minimum, while its slope outweighs the curvature."""
    z = term.argument(x)
    move = _least_move(term.map, -z)
    reach = _push(term, np.full(z.size, dense.largest(z) or 1.0))
    reach = np.divide(reach, curvature, np.full(x.size, np.inf), where=curvature > 0)
    move = np.clip(move, -reach, reach)
    return np.where(np.abs(x + move) > np.abs(x), move, 0.0)


def _push(term: Term, scale: Array) -> Array:
    """The size of a penalty's slope in each unknown."""
    steepness = spread(term.function.steepness(scale), scale.size)
    return np.sqrt(term.map.squared.adjoint(steepness**2))


def _least_move(linear_map: LinearMap, change: Array) -> Array:
    """One scaled steepest-descent step towards linear_map(move) = change."""
    lengths = linear_map.squared.apply(np.ones(linear_map.adjoint(change).size))
    weights = np.divide(1.0, lengths, np.zeros_like(lengths), where=lengths > 0)
    move = linear_map.adjoint(weights * change)
    image = linear_map.apply(move)
    bend = dense.dot(weights * image, image)
    return move * (dense.dot(move, move) / bend) if bend > 0 else move


def _inherit_units(model: Model, unit: Array) -> None:
    """Give a variable whose own data vanish, or cancel, the size of what it is combined with."""
    reach = variable_reach(model, unit)
    for block in model.blocks:
        inherited = reach[block.span].max()
        if unit[block.start] < CANCELLED * inherited:
            unit[block.span] = inherited


def _variances(model: Model, floor: Floor, guess: Array, size: float, curvature: Array) -> Array:
    """The size of each diagonal entry; a free one must be able to carry its row."""
    packing = floor.cone.packing
    lower, upper = model.bounds.at(floor.diagonal)
    variances = guess[packing.diagonal]
    # The heaviest variance can disturb the others, each in inverse proportion to its weight.
    roots = np.sqrt(curvature[floor.diagonal])
    heaviest = (roots * variances).max()
    disturbed = np.divide(heaviest, roots, np.full(roots.size, size), where=roots * heaviest > 0)
    disturbed = np.minimum(disturbed, size)
    if not (lower == upper).all():
        needed = packing.magnitudes(guess).max(axis=0) ** 2 / size
        free = np.minimum(np.maximum(variances, needed), np.abs(upper))
        free = np.maximum(free, 1e-4 * disturbed)
        variances = np.where(lower == upper, variances, np.maximum(free, variances))
    variances = np.where(variances > dense.ROUNDING * disturbed, variances, 0.0)
    return np.where(variances > 0, variances, typical(variances) if variances.any() else size)


def _argument_scale(model: Model, k: int, unit: Array) -> Array:
    term = model.terms[k]
    reach = np.sqrt(term.map.squared.apply(unit**2))
    if isinstance(term.function, Interval):
        sides = np.abs([spread(b, reach.size) for b in (term.function.lower, term.function.upper)])
        stated = np.where((sides > 0) & np.isfinite(sides), sides, np.inf).min(axis=0)
        reach = np.where(reach > 0, np.clip(stated, 1e-2 * reach, reach), np.minimum(stated, 1.0))
    elif isinstance(term.function, Cone) and all(floor.term != k for floor in model.floors):
        packing = term.function.packing
        own, offset = (
            reach[packing.diagonal],
            np.abs(spread(term.offset, reach.size)[packing.diagonal]),
        )
        # A distant ceiling rounds the argument at its own size.
        own = np.where(own > 0, np.maximum(own, 1e-4 * offset), offset)
        return packing.outer(np.sqrt(np.where(own > 0, own, reach.max() or 1.0)))
    elif isinstance(term.function, Cone) or not reach.all():
        return np.broadcast_to(reach.max() or 1.0, reach.shape)
    return reach
