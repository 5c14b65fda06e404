"""Guesses at the sizes of the answer, from which the methods take their metrics.

They come from a rough answer: one gradient step on the objective, then one step towards each term.
A bad guess costs time and nothing else, because the judge never sees it.
"""

from dataclasses import dataclass

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.cg import conjugate_gradients
from cvxnear.linalg.entries import is_scalar, pick, spread, typical
from cvxnear.linalg.maps import LinearMap, Slice
from cvxnear.model import Floor, Model, Term
from cvxnear.model.term_sizes import pushed, term_sizes
from cvxnear.reduce.rough_sizes import (
    DUST,
    LONGEST_CHAIN,
    felt,
    is_unseen,
    row_energies,
    variable_sizes,
    without_dust,
)

# A limit counts as at least this share of the terms in its row, and a free variance as its square.
LEAST_SHARE = 1e-2
# An unknown that the objective barely sees is held by constraints, to this share of their energy.
HELD_SHARE = 0.1
# A row of a matrix has no more energy than this many times that of its typical entry.
ROW_SPREAD = 10.0
# A guess this far below the size of what the variable is combined with comes from cancellation, or
# from a slack that one step has hardly moved. INTERIOR jams if it starts so far inside the answer.
IMPLAUSIBLE = 0.03
# The first gradient step treats no unknown as flatter than this share of a typical one.
LEAST_CURVATURE = 1e-3
# No unknown counts as lighter than this share of the mean, unless its whole row is.
LEAST_ENERGY = 1e-5
# A warm start compares about this many scales with those that it was made for.
COMPARED = 1000
# A ridge counts as no curvature below this share of the energy of the other costs. A distance to
# data always counts: a penalty that dwarfs it usually stands for a constraint, and is met.
FAINT = 0.01
# Linear constraints on many variables are met in at most this many steps, to this relative error.
MOST_LINKS, ROUGH = 60, 1e-3


@dataclass(frozen=True)
class Scales:
    """Every field scales with the data, so a change of units changes nothing else."""

    unit: Array  # of each unknown; for entry (i, j) of a PSD matrix, √(varianceᵢ varianceⱼ)
    slope: Array  # of each entry of the gradient
    energy: float  # the objective's typical change when one unknown moves by its unit
    arguments: tuple[Array, ...]  # of each entry of each term's argument

    def decades(self) -> Array:
        """The logarithms of some units and slopes, by which two guesses can be compared."""
        stride = 1 + self.unit.size // COMPARED
        return np.log10(np.append(self.unit[::stride], self.slope[::stride]))


def measure(model: Model, near: Array | None = None) -> Scales:
    """The scales for an answer that is `near` a given point, or else near a rough guess."""
    target, curvature, stated = model.target, model.curvature, None
    if len(model.blocks) > len(model.floors):
        stated = variable_sizes(model, np.zeros(model.size))
        seen = ~is_unseen(model, stated)
        target, curvature = seen * target, seen * curvature
    guess = np.abs(_rough_answer(model, target.copy(), curvature) if near is None else near)
    if stated is not None:  # a step has divided by dust
        guess[DUST * guess > stated] = 0.0
    unit = _units(model, guess)
    arguments = tuple(_argument_scale(model, k, unit) for k in range(len(model.terms)))
    energies = curvature * unit**2
    pushes = [] if model.linear is None else [np.abs(model.linear)]
    for term, scale in zip(model.terms, arguments, strict=True):
        pushes += [] if term.function.is_constraint else [_push(term, scale)]
    if pushes:  # an unknown without curvature takes its energy from linear costs and penalties
        others = sum(pushes) * unit
        is_ridge = not (model.target.any() or model.squares)
        energies = np.where(energies > FAINT * is_ridge * others, energies, others)
    energy = typical(without_dust(model, energies, 1.0))
    slope = np.maximum(energies, _least_energies(model, energies, unit, energy), out=energies)
    slope /= unit
    pairs = zip(model.terms, arguments, strict=True)
    arguments = tuple(s if t.function.is_constraint else felt(t, s, energy) for t, s in pairs)
    return Scales(unit, slope, energy, arguments)


def _least_energies(model: Model, energies: Array, unit: Array, energy: float) -> Array | float:
    """A light unknown is held in place by heavier ones, unless its whole row is light."""
    least = max(HELD_SHARE * energy, LEAST_ENERGY * float(energies.mean()))
    found: Array | float = least
    for floor in model.floors:
        rows = ROW_SPREAD * row_energies(floor, energies[floor.span], 1.0)
        if 0 < rows.min() < least:
            found = np.full(model.size, found)
            found[floor.span] = floor.cone.packing.lesser(np.minimum(rows, least))
    return found


def _units(model: Model, guess: Array) -> Array:
    """One unit for each variable, and for a PSD matrix one for each row and column."""
    unit = np.zeros(model.size)
    for block in model.blocks:
        unit[block.span] = guess[block.span].max()
    if len(model.blocks) > 1 or model.squares or not unit.all():
        inherited = variable_sizes(model, unit)
        for block in model.blocks:
            if unit[block.start] < IMPLAUSIBLE * (size := inherited[block.span].max()):
                unit[block.span], guess[block.span] = size, size
    for floor in model.floors:
        deviations = np.sqrt(_variances(model, floor, guess[floor.span], unit[floor.span.start]))
        unit[floor.span] = floor.cone.packing.outer(deviations)
    return unit


def _rough_answer(model: Model, x: Array, curvature: Array) -> Array:
    if model.squares or model.linear is not None:  # an exact line search along a scaled gradient
        gradient = model.gradient(x)
        direction = gradient - _resisted(model, x)
        direction /= np.maximum(curvature, LEAST_CURVATURE * typical(curvature))
        direction[curvature == 0] = 0.0
        bend = dense.dot(direction, model.gradient(x + direction) - gradient)
        if bend > 0:
            x -= direction * min(dense.dot(direction, gradient) / bend, 1.0)
    for k, term in enumerate(model.terms):
        if term.function.barrier and isinstance(term.map, Slice):
            _balance_diagonal(model, term, x)
        elif not (term.function.is_constraint or term.function.cone):
            x += _penalty_move(term, x, curvature)
        elif term.function.cone is None:
            z = term.argument(model.bounds.clip(x))
            change = term.function.prox(z, 1.0) - z
            is_chain = len(model.blocks) > LONGEST_CHAIN and term.function.interval and change.any()
            x += _chained_move(model, term, change) if is_chain else _least_move(term.map, change)
        elif model.floor_of(k) is None:  # raise a negative diagonal, which needs no decomposition
            change, diagonal = np.zeros(term.map.size), term.function.cone.packing.diagonal
            change[diagonal] = np.maximum(-term.argument(x)[diagonal], 0.0)
            x += _least_move(term.map, change) if change.any() else 0.0
    for floor in model.floors:
        if not is_scalar(floor.offset):
            lowest = -pick(floor.offset, floor.cone.packing.diagonal)
            x[floor.diagonal] = floor.sign * np.maximum(floor.sign * x[floor.diagonal], lowest)
    return model.bounds.clip(x)


def _resisted(model: Model, x: Array) -> Array | float:
    """The linear costs that a penalty outweighs. Against a ridge alone they would go very far."""
    penalties = [t for t in model.terms if not (t.function.is_constraint or t.function.cone)]
    if model.linear is None or not penalties:
        return 0.0
    pushes = sum(_push_at(term, term.argument(x)) for term in penalties)
    return np.where(np.abs(model.linear) < pushes, model.linear, 0.0)


def _balance_diagonal(model: Model, term: Term, x: Array) -> None:
    """Move each variance alone to where the objective balances the barrier, if it does."""
    assert isinstance(term.map, Slice) and term.function.cone
    diagonal, weight = term.function.cone.packing.diagonal, term.function.barrier
    at, z = term.map.span.start + diagonal, term.argument(x)[diagonal]
    curvature = model.curvature[at]
    half = (term.map.sign * model.gradient(x)[at] - curvature * z) / 2
    larger = np.abs(half) + np.sqrt(half**2 + curvature * weight)
    with np.errstate(divide="ignore", invalid="ignore"):
        balanced = np.where(half > 0, weight / larger, larger / curvature)
    x[at] += term.map.sign * np.where(np.isfinite(balanced), balanced - z, 0.0)


def _penalty_move(term: Term, x: Array, curvature: Array) -> Array:
    """Towards the penalty's minimum, as far as its slope outweighs the curvature.

    Only moves away from zero are kept: the others would shrink a unit that the data need.
    """
    z = term.argument(x)
    push = _push_at(term, z)
    furthest = np.divide(push, curvature, np.full(x.size, np.inf), where=curvature > 0)
    move = np.clip(_least_move(term.map, -z), -furthest, furthest)
    return np.where(np.abs(x + move) > np.abs(x), move, 0.0)


def _push(term: Term, scale: Array) -> Array:
    """The size of a penalty's slope in each unknown."""
    return pushed(term, spread(term.function.steepness(scale), scale.size))


def _push_at(term: Term, z: Array) -> Array:
    """The same, as if every entry of the argument were its largest."""
    return _push(term, np.full(z.size, dense.largest(z) or 1.0))


def _least_move(linear_map: LinearMap, change: Array) -> Array:
    """One steepest-descent step towards linear_map(move) = change, with its rows normalised."""
    lengths = linear_map.squared.apply(np.ones(linear_map.adjoint(change).size))
    weights = np.divide(1.0, lengths, np.zeros_like(lengths), where=lengths > 0)
    move = linear_map.adjoint(weights * change)
    image = linear_map.apply(move)
    bend = dense.dot(weights * image, image)
    return move * (dense.dot(move, move) / bend) if bend > 0 else move


def _chained_move(model: Model, term: Term, change: Array) -> Array:
    """The same by conjugate gradients, whose every step passes the data on to the next variable."""
    linear_map, is_free = term.map, np.ones(model.size)
    is_free[model.bounds.index[model.bounds.fixed]] = 0.0
    lengths = linear_map.squared.apply(is_free)
    weights = np.divide(1.0, lengths, np.zeros_like(lengths), where=lengths > 0)

    def pulled(misses: Array) -> Array:
        return is_free * linear_map.adjoint(weights * misses)

    def product(move: Array) -> Array:
        return pulled(linear_map.apply(move))

    steps = min(len(model.blocks), MOST_LINKS)
    return conjugate_gradients(product, pulled(change), np.copy, ROUGH, steps)


def _variances(model: Model, floor: Floor, guess: Array, size: float) -> Array:
    """The scale of each diagonal entry of a matrix whose largest entry is about `size`."""
    packing = floor.cone.packing
    lower, upper = model.bounds.at(floor.diagonal)
    variances = guess[packing.diagonal]
    if not (lower == upper).all():
        # Xᵢⱼ² ≤ Xᵢᵢ Xⱼⱼ, and no variance is taken to exceed the largest entry of its row.
        entries = packing.magnitudes(guess)
        needed = (entries**2 / np.maximum(entries.max(axis=0), dense.NEAR_ZERO)).max(axis=1)
        # A variance without a target is disturbed by the heaviest, in inverse proportion to weight.
        roots = np.sqrt(model.curvature[floor.diagonal])
        heaviest = (roots * variances).max()
        disturbed = np.divide(
            heaviest, roots, np.full(roots.size, size), where=roots * heaviest > 0
        )
        has_target = (model.weight[floor.diagonal] > 0) & (model.target[floor.diagonal] != 0)
        least = LEAST_SHARE**2 * np.minimum(disturbed, size) * ~has_target
        free = np.maximum(np.minimum(needed, np.abs(upper)), least)
        variances = np.where(lower == upper, variances, np.maximum(free, variances))
    return np.where(variances > 0, variances, typical(variances) if variances.any() else size)


def _argument_scale(model: Model, k: int, unit: Array) -> Array:
    term = model.terms[k]
    moved, function = term_sizes(term, unit, constant=False), term.function
    if function.interval:
        stated = function.limits(moved.size)
        within = np.clip(stated, LEAST_SHARE * moved, moved)
        return np.where(moved > 0, within, np.minimum(stated, 1.0))
    if function.cone and model.floor_of(k) is None:
        # A ceiling far above X makes the argument large, and it is then rounded at that size.
        own = function.condensed(moved)
        offset = np.abs(pick(term.offset, function.cone.packing.diagonal))
        own = np.where(own > 0, np.maximum(own, LEAST_SHARE**2 * offset), offset)
        return function.cone.packing.outer(np.sqrt(np.where(own > 0, own, moved.max() or 1.0)))
    if function.cone or not moved.all():
        return np.broadcast_to(moved.max() or 1.0, moved.shape)
    return moved
