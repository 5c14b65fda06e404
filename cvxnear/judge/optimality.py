"""The optimality conditions at a point: feasibility, stationarity and the duality gap."""

from typing import NamedTuple

import numpy as np

from cvxnear.judge import barriers
from cvxnear.judge.forces import Forces, measure_forces, named_share
from cvxnear.judge.rank import slackness
from cvxnear.judge.sizes import (
    LEAST_SHARE,
    TINY,
    argument_yardsticks,
    felt,
    term_sizes,
    unknown_sizes,
)
from cvxnear.kernels import Array, dense
from cvxnear.kernels.entries import spread
from cvxnear.model import Model, Point

# The gap adds up the residuals of all entries, so it may be this many times eps.
GAP_ALLOWANCE = 10.0
# Coupled squares are assumed to be at most this badly conditioned, when a residual of stationarity
# is turned into what the objective could still gain.
WORST_CONDITION = 1e7
# The relative error of an entry that has been through an eigendecomposition.
NOISE = 1e-13


class Residuals(NamedTuple):
    """Each is the largest relative entry. A point is optimal if all three are at most eps."""

    primal: float  # feasibility, and complementarity of the terms
    dual: float  # stationarity, and complementarity of the bounds and cones
    gap: float  # over GAP_ALLOWANCE
    bound_multipliers: Array  # positive at an upper bound, negative at a lower one
    energy: float  # the objective's typical change when one unknown moves by its size
    is_exact_fit: bool = False  # the objective is zero, and so are all the multipliers

    @property
    def worst(self) -> float:
        return float(np.max([self.primal, self.dual, self.gap]))


def residuals(model: Model, point: Point, eps: float) -> Residuals:
    """Measure the point. Under a rank limit a cone's dual may be indefinite.

    The multipliers of the bounds are not an input: they are the part of the Lagrangian's gradient
    that a projected gradient step finds blocked.
    """
    x, bounds = point.x, model.bounds
    sizes, whole = unknown_sizes(model, x), barriers.objective_size(model, x)
    forces = measure_forces(model, point, sizes, barriers.MULTIPLIER_ROOM * whole / model.size)
    share = named_share(model, x, sizes, forces) if model.has_named_residuals else 1.0
    bounded = x[bounds.where]
    infeasibility = dense.largest((bounds.interval.prox(bounded) - bounded) / sizes[bounds.where])
    primal, dual, gap, penalties = [infeasibility], [0.0], 0.0, 0.0
    yardsticks = argument_yardsticks(model, x, sizes)
    for term, y, yardstick in zip(model.terms, point.multipliers, yardsticks, strict=True):
        z = term.argument(x)
        if not term.function.is_constraint:
            yardstick = felt(term, yardstick, forces.energy)
        seen = y if model.rank is None else 0 * y  # which spares decomposing the dual
        mismatch = term.function.mismatch(
            z, seen, yardstick, force := forces.multipliers.pop(0), eps
        )
        primal.append(mismatch.primal)
        dual.append(mismatch.dual)
        if model.rank and (cone := term.function.cone):
            dual.append(slackness(cone, z, y, yardstick, force))
            gap += abs(dense.dot(y, z))
        gap, penalties = gap + mismatch.gap, penalties + term.function.value(z)
    noise = _noise(model, sizes)
    pull, value = model.gradient_and_value(x)
    value += penalties
    for term, y in zip(model.terms, point.multipliers, strict=True):
        if not term.function.is_constraint:
            pull += term.map.adjoint(y)
    imbalance, multipliers = _imbalance(model, point, pull, sizes, forces)
    relative = np.divide(imbalance, forces.unknowns, out=forces.unknowns)
    dual.append(float(relative.max()) / min(_root_share(model, value, forces), share))
    gain = _possible_gain(model, imbalance, sizes, scratch=relative)
    gap += abs(bounds.interval.support(multipliers) - dense.dot(multipliers, bounded))
    noise += NOISE * dense.dot(np.abs(multipliers), sizes[bounds.where])
    of_barriers = (gap + barriers.possible_gain(model, gain, sizes)) / whole
    gap = (gap + gain) / (_gap_yardstick(model, x, value, pull, imbalance, sizes) + noise / eps)
    gap = max(gap, of_barriers) / GAP_ALLOWANCE
    if gap > eps and _fit(model, x, sizes) <= eps:
        gap = 0.0
    found = Residuals(float(np.max(primal)), float(np.max(dual)), gap, multipliers, forces.energy)
    needs_zeros = model.has_named_residuals or not found.worst <= eps
    if needs_zeros and _is_exact_fit(model, x, sizes, eps):
        violation = _infeasibility(model, x, sizes, eps)
        return Residuals(violation, 0.0, 0.0, 0 * multipliers, forces.energy, True)
    return found


def _imbalance(
    model: Model, point: Point, pull: Array, sizes: Array, forces: Forces
) -> tuple[Array, Array]:
    """The size of what the bounds leave of the Lagrangian's gradient, and their multipliers."""
    gradient, bounds = pull.copy(), model.bounds
    for term, y in zip(model.terms, point.multipliers, strict=True):
        if term.function.is_constraint:
            gradient += term.map.adjoint(y)
    bounded, own = point.x[bounds.where], gradient[bounds.where]
    force, size = forces.unknowns[bounds.where], sizes[bounds.where]
    step = own / force  # on a large matrix every further array would add to the peak of memory
    np.subtract(bounded, np.multiply(step, size, out=step), out=step)
    blocked = (
        bounds.fixed | ((step < bounds.lower) & (own > 0)) | ((step > bounds.upper) & (own < 0))
    )
    np.minimum(np.maximum(step, bounds.lower, out=step), bounds.upper, out=step)
    step -= bounded
    still_moving = np.multiply(np.divide(step, size, out=step), force, out=step)[blocked]
    multipliers = np.negative(np.multiply(own, blocked, out=step), out=step)
    own[blocked] = still_moving
    gradient[bounds.where] = own
    return np.abs(gradient, out=gradient), multipliers


def _root_share(model: Model, value: float, forces: Forces) -> float:
    """The gradient of an unsquared norm divides by its value, which magnifies the residual."""
    if model.root_constant is None:
        return 1.0
    distance = (2 * max(value + model.root_constant, 0.0) / forces.energy) ** 0.5
    return float(np.clip(distance, LEAST_SHARE**2, 1.0))


def _possible_gain(model: Model, imbalance: Array, sizes: Array, scratch: Array) -> float:
    """How far the Lagrangian could still fall, if no unknown moves by more than its size."""
    firmness = model.weight + model.curvature / WORST_CONDITION if model.squares else model.weight
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        moves = np.divide(imbalance, firmness, out=scratch)
    return dense.dot(imbalance, np.fmin(moves, sizes, out=moves))


def _gap_yardstick(
    model: Model, x: Array, value: float, pull: Array, imbalance: Array, sizes: Array
) -> float:
    """The objective's value, and its change when the unknowns move by their size.

    Only the part of its gradient counts that the constraints balance; the rest is an error.
    `pull`, which is that gradient, is overwritten.
    """
    balanced = dense.dot(np.abs(pull, out=pull), sizes) - dense.dot(imbalance, sizes)
    total = value + max(balanced, 0.0)
    if model.linear is not None:
        total += dense.dot(np.abs(model.linear), np.maximum(np.abs(x), LEAST_SHARE * sizes))
    for square in model.squares:
        total += dense.dot(np.abs(square.map.apply(x) + square.offset), np.abs(square.offset))
    return total + TINY


def _noise(model: Model, sizes: Array) -> float:
    """What rounding the unknowns adds to the objective at its minimum."""
    noise = NOISE**2 * dense.dot(model.curvature * sizes, sizes)
    for term in model.terms:
        if not term.function.is_constraint:
            noise += term.function.value(NOISE * term_sizes(term, sizes))
    return noise


def _fit(model: Model, x: Array, sizes: Array) -> float:
    """The largest relative change of the objective's data that would make it zero at x."""
    if model.linear is not None or model.barriers:
        return np.inf
    misses = [dense.largest(np.where(model.weight > 0, x - model.target, 0.0) / sizes)]
    for square in model.squares:
        image = square.map.apply(x)
        size = np.maximum(np.abs(image), LEAST_SHARE * term_sizes(square, sizes)) + TINY
        misses.append(dense.largest((image + square.offset) / size))
    for term in model.terms:
        if not term.function.is_constraint:
            z, size = term.argument(x), term.function.pooled(term_sizes(term, sizes)) + TINY
            gentle = spread(term.function.steepness(size), z.size) / size + TINY
            nearest = term.function.prox(z, gentle if term.function.elementwise else gentle[0])
            misses.append(dense.largest((z - nearest) / size))
    return float(np.max(misses))


def _is_exact_fit(model: Model, x: Array, sizes: Array, eps: float) -> bool:
    """A feasible point with an objective of zero is optimal, whatever multipliers came with it."""
    return _fit(model, x, sizes) <= max(LEAST_SHARE * eps, min(NOISE, eps))


def _infeasibility(model: Model, x: Array, sizes: Array, eps: float) -> float:
    bounded = x[model.bounds.where]
    moves = (model.bounds.interval.prox(bounded) - bounded) / sizes[model.bounds.where]
    found = [dense.largest(moves)]
    for term, size in zip(model.terms, argument_yardsticks(model, x, sizes), strict=True):
        if term.function.is_constraint:
            z = term.argument(x)
            found.append(term.function.mismatch(z, np.zeros(z.size), size, size, eps).primal)
    return float(np.max(found))
