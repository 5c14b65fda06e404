"""The optimality conditions at a point: feasibility, stationarity and the duality gap."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxnear.judge import determinants
from cvxnear.judge.forces import Forces
from cvxnear.judge.rank import slackness
from cvxnear.judge.sizes import LEAST_SHARE, TINY, Sizes
from cvxnear.judge.two_sided import WeightedCone
from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import spread
from cvxnear.model import Floor, Model, Point
from cvxnear.model.term_sizes import Rows, pushed, term_sizes

# The gap adds up the residuals of all entries, so it may be this many times eps.
GAP_ALLOWANCE = 10.0
# Coupled squares are assumed to be at most this badly conditioned, when a residual of stationarity
# is turned into what the objective could still gain.
WORST_CONDITION = 1e7
# The relative error of an entry that has been through an eigendecomposition.
NOISE = 1e-13
# Stationarity is resolved to this many times eps of residuals that have a variable of their own.
NAMED_ROOM = 5.0


class Residuals(NamedTuple):
    """Each is the largest relative entry. A point is optimal if all three are at most eps."""

    primal: float  # feasibility, and complementarity of the terms
    dual: float  # stationarity, and complementarity of the bounds and cones
    gap: float  # over GAP_ALLOWANCE
    bound_multipliers: Array  # positive at an upper bound, negative at a lower one
    energy: float  # the objective's least change when an unknown that it reads moves by its size
    is_exact_fit: bool = False  # the objective is zero, and so are all the multipliers

    @property
    def worst(self) -> float:
        return float(np.max([self.primal, self.dual, self.gap]))


class Conditions:
    """Measures the points of one model. Under a rank limit a cone's dual may be indefinite."""

    def __init__(self, model: Model, eps: float) -> None:
        self.model = model
        self.eps = eps
        self.sizes = Sizes(model)
        self.rows = self.sizes.rows
        self.forces = Forces(model, self.rows)

    def row_energies(self, x: Array, floor: Floor) -> tuple[Array, Array]:
        """The size of each variance of a floor, and the objective's change if it moves by that."""
        sizes = self.sizes.of_unknowns(x)
        row_sizes = np.hypot(self.rows.terms(sizes), self.rows.offset)
        unpushed = Point(x, [np.zeros(term.map.size) for term in self.model.terms])
        natural = self.forces.measure(unpushed, sizes, row_sizes, np.inf).multipliers[floor.term]
        return sizes[floor.diagonal], natural * sizes[floor.diagonal]

    def residuals(self, point: Point) -> Residuals:
        """The multipliers of the bounds are not an input: they are the part of the Lagrangian's
        gradient that a projected gradient step finds blocked.
        """
        model, rows, eps = self.model, self.rows, self.eps
        x, bounds = point.x, model.bounds
        sizes = self.sizes.of_unknowns(x)
        row_sizes = np.hypot(rows.terms(sizes), rows.offset)
        yardsticks = self.sizes.of_arguments(x, sizes, row_sizes)
        objective_size = determinants.objective_size(model, x)
        most_energy = determinants.MULTIPLIER_ROOM * objective_size / model.size
        forces, multiplier_sizes, energy = self.forces.measure(point, sizes, row_sizes, most_energy)

        # Each multiplier is a subgradient of its term. For a constraint that includes feasibility.
        bounded = x[bounds.where]
        outside = dense.largest((bounds.interval.prox(bounded) - bounded) / sizes[bounds.where])
        primal, dual = [outside], [0.0]
        gap = penalties = 0.0
        each = zip(model.terms, point.multipliers, yardsticks, multiplier_sizes, strict=True)
        for term, y, size, force in each:
            z = term.argument(x)
            seen = y if model.rank is None else 0 * y  # which spares decomposing the dual
            mismatch = term.function.mismatch(z, seen, size, force, eps)
            primal.append(mismatch.primal)
            dual.append(mismatch.dual)
            gap += mismatch.gap
            penalties += term.function.value(z)
            if model.rank and (cone := term.function.cone):
                dual.append(slackness(cone, z, y, size, force))
                gap += abs(dense.dot(y, z))

        # The Lagrangian is stationary.
        pull, value = model.gradient_and_value(x)
        value += penalties
        if not all(term.function.is_constraint for term in model.terms):
            pull += rows.adjoint(point.multipliers, of_constraints=False)
        gradient = rows.adjoint(point.multipliers, of_constraints=True)
        gradient += pull
        imbalance, multipliers = _imbalance(model, x, gradient, sizes, forces)
        share = min(_root_share(model, value, energy), _named_share(model, x, sizes, forces))
        relative = np.divide(imbalance, forces, out=forces)
        dual.append(float(relative.max()) / share)

        # The duality gap is small beside the objective.
        gain = _possible_gain(model, imbalance, sizes, scratch=relative)
        gap += abs(bounds.interval.support(multipliers) - dense.dot(multipliers, bounded))
        noise = _noise(rows, sizes, row_sizes)
        noise += NOISE * dense.dot(np.abs(multipliers), sizes[bounds.where])
        of_barriers = (gap + determinants.possible_gain(model, gain, sizes)) / objective_size
        gap = (gap + gain) / (_gap_yardstick(model, x, value, pull, imbalance, sizes) + noise / eps)
        gap = max(gap, of_barriers) / GAP_ALLOWANCE
        found = Residuals(float(np.max(primal)), float(np.max(dual)), gap, multipliers, energy)
        if self._weighted_cone and max(found.primal, found.dual) <= eps:
            return self._in_the_weights_metric(found, point, sizes)
        if found.worst <= eps and not model.has_named_residuals:
            return found

        # A feasible point with an objective of zero is optimal, whatever its multipliers are.
        fit = _fit(rows, x, sizes, row_sizes)
        if fit <= max(LEAST_SHARE * eps, min(NOISE, eps)):
            violation = max(outside, _violation(model, x, yardsticks, eps))
            return Residuals(violation, 0.0, 0.0, 0 * multipliers, energy, is_exact_fit=True)
        return found._replace(gap=0.0) if gap > eps >= fit else found

    @cached_property
    def _weighted_cone(self) -> WeightedCone | None:
        return WeightedCone.of(self.model)

    def _in_the_weights_metric(self, found: Residuals, point: Point, sizes: Array) -> Residuals:
        """With the distance from the Lagrangian's minimum in place of the gap, which it bounds."""
        model, bounds = self.model, self.model.bounds
        assert self._weighted_cone is not None
        of_bounds = found.bound_multipliers if point.of_bounds is None else point.of_bounds
        room = np.abs(bounds.interval.pressed(of_bounds) - point.x[bounds.where])
        is_pressed = room <= self.eps * sizes[bounds.where]
        slope = np.zeros(model.size) if model.linear is None else model.linear.copy()
        slope[bounds.where] += of_bounds * is_pressed
        if rows := model.rows:
            y, z = point.multipliers[rows.term], rows.matrix.apply(point.x)
            room = np.abs(rows.interval.pressed(y) - z)
            is_pressed = room <= self.eps * term_sizes(model.terms[rows.term], sizes)
            slope += rows.matrix.adjoint(y * is_pressed)
        distance = self._weighted_cone.residual(point.x, slope, sizes)
        return found._replace(dual=max(found.dual, distance), gap=min(found.gap, distance))


def _imbalance(
    model: Model, x: Array, gradient: Array, sizes: Array, forces: Array
) -> tuple[Array, Array]:
    """The size of what the bounds leave of the Lagrangian's gradient, and their multipliers.

    `gradient` is overwritten.
    """
    bounds = model.bounds
    bounded, own = x[bounds.where], gradient[bounds.where]
    force, size = forces[bounds.where], sizes[bounds.where]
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


def _root_share(model: Model, value: float, energy: float) -> float:
    """The gradient of an unsquared norm divides by its value, which magnifies the residual."""
    if model.root_constant is None:
        return 1.0
    distance = (2 * max(value + model.root_constant, 0.0) / energy) ** 0.5
    return float(np.clip(distance, LEAST_SHARE**2, 1.0))


def _named_share(model: Model, x: Array, sizes: Array, forces: Array) -> float:
    """The share of the forces that counts, if the user's variables hold the squares' residuals.

    The terms of the user's gradient are then those residuals, and not the data that they cancel.
    """
    if not model.has_named_residuals:
        return 1.0
    own = model.weight * np.abs(x - model.target)
    own += 0.0 if model.linear is None else np.abs(model.linear)
    for square in model.squares:
        own += pushed(square, square.map.apply(x) + square.offset)
    share = NAMED_ROOM * dense.dot(own, sizes) / dense.dot(forces, sizes)
    return float(np.clip(share, LEAST_SHARE**2, 1.0))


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


def _noise(rows: Rows, sizes: Array, row_sizes: Array) -> float:
    """What rounding the unknowns adds to the objective at its minimum."""
    noise = NOISE**2 * dense.dot(rows.model.curvature * sizes, sizes)
    return noise + sum(function.value(NOISE * row_sizes[span]) for function, span in rows.functions)


def _fit(rows: Rows, x: Array, sizes: Array, row_sizes: Array) -> float:
    """The largest relative change of the objective's data that would make it zero at x."""
    model = rows.model
    if model.linear is not None or model.barriers:
        return np.inf
    misses = [dense.largest(np.where(model.weight > 0, x - model.target, 0.0) / sizes)]
    if rows.is_constraint.all():
        return misses[0]
    image = rows.map.apply(x)
    z = image + rows.offset
    of_squares = np.maximum(np.abs(image), LEAST_SHARE * row_sizes) + TINY
    misses.append(dense.largest((z / of_squares)[rows.of_squares]))
    for function, span in rows.functions:
        if not function.is_constraint:
            size = function.pooled(row_sizes[span]) + TINY
            gentle = spread(function.steepness(size), size.size) / size + TINY
            nearest = function.prox(z[span], gentle if function.elementwise else gentle[0])
            misses.append(dense.largest((z[span] - nearest) / size))
    return float(np.max(misses))


def _violation(model: Model, x: Array, yardsticks: list[Array], eps: float) -> float:
    """The largest relative violation of a term that is a constraint."""
    found = [0.0]
    for term, size in zip(model.terms, yardsticks, strict=True):
        if term.function.is_constraint:
            z = term.argument(x)
            found.append(term.function.mismatch(z, np.zeros(z.size), size, size, eps).primal)
    return float(np.max(found))
