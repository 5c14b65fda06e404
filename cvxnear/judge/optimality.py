"""The optimality conditions at a point: subgradients, stationarity and the duality gap.

Each residual is divided, entry by entry, by the sizes of `sizes.py` and `dual_sizes.py`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxnear.judge import determinants, gap
from cvxnear.judge.dual_sizes import DualMeasure, DualSizes
from cvxnear.judge.rank import complementarity_under_rank
from cvxnear.judge.sizes import LEAST_SHARE, TINY, PrimalSizes, Sizes
from cvxnear.judge.two_sided import WeightedCone
from cvxnear.linalg import Array, dense
from cvxnear.model import Floor, Model, Point
from cvxnear.model.functions import Function
from cvxnear.model.functions.cone import EVEN

# Stationarity is resolved to this many times eps of residuals that have a variable of their own.
NAMED_ROOM = 5.0


class Residuals(NamedTuple):
    """Each is the largest relative entry. A point is optimal if all three are at most eps."""

    primal: float  # feasibility, and complementarity of the terms
    dual: float  # stationarity, and complementarity of the bounds and cones
    gap: float  # over GAP_ALLOWANCE
    bound_multipliers: Array  # positive at an upper bound, negative at a lower one
    least_cost: float  # the objective's least change when an unknown in it moves by its size
    is_exact_fit: bool = False  # the objective is zero, and so are all the multipliers

    @property
    def worst(self) -> float:
        return float(np.max([self.primal, self.dual, self.gap]))


class TermErrors(NamedTuple):
    """How far the multipliers of all terms are from being subgradients."""

    primal: float
    dual: float
    gap: float  # the sum of their shares of the duality gap
    penalties: float  # the sum of their values


class Conditions:
    """Measures the points of one model. Under a rank limit a cone's dual may be indefinite."""

    def __init__(self, model: Model, eps: float) -> None:
        self.model = model
        self.eps = eps
        self.sizes = Sizes(model)

    @cached_property
    def dual_measure(self) -> DualMeasure:
        return DualMeasure(self.model, self.sizes.rows)

    def residuals(self, point: Point) -> Residuals:
        """The point's residuals. It need not bring the multipliers of the bounds: they are the part
        of the Lagrangian's gradient that a projected gradient step finds blocked.
        """
        model, rows, eps = self.model, self.sizes.rows, self.eps
        x, bounds = point.x, model.bounds
        sizes = self.sizes.at(x)
        arguments = self.sizes.of_arguments(x, sizes)
        log_det_scale = determinants.objective_size(model, x)
        most_cost = determinants.MULTIPLIER_ROOM * log_det_scale / model.size
        dual_sizes = self.dual_measure(point, sizes, most_cost)

        # Each multiplier is a subgradient of its term. For a constraint that includes feasibility.
        bounded = x[bounds.where]
        bound_sizes = sizes.unknowns[bounds.where]
        outside = dense.largest((bounds.interval.prox(bounded) - bounded) / bound_sizes)
        terms = self._term_errors(point, sizes, arguments, dual_sizes)

        # The Lagrangian is stationary.
        objective = self._objective(point, terms.penalties)
        gradient = rows.adjoint(point.multipliers, of_constraints=True)
        gradient += objective.gradient
        imbalance, of_bounds = _projected(model, x, gradient, sizes.unknowns, dual_sizes.gradient)
        tightening = min(
            _tightening_for_norm(model, objective.value, dual_sizes.least_cost),
            _tightening_for_named_residuals(model, x, sizes.unknowns, dual_sizes.gradient),
        )
        relative = np.divide(imbalance, dual_sizes.gradient, out=dual_sizes.gradient)
        stationarity = float(relative.max()) / tightening

        # The duality gap is small beside the objective.
        slackness = terms.gap + abs(
            bounds.interval.support(of_bounds) - dense.dot(of_bounds, bounded)
        )
        gain = gap.possible_gain(model, imbalance, sizes.unknowns, scratch=relative)
        rounding = gap.rounding_of_objective(rows, sizes)
        rounding += gap.NOISE * dense.dot(np.abs(of_bounds), bound_sizes)
        scale = gap.objective_scale(model, x, objective, imbalance, sizes.unknowns)
        under_log_det = slackness + determinants.possible_gain(model, gain, sizes.unknowns)
        relative_gap = max(
            (slackness + gain) / (scale + rounding / eps), under_log_det / log_det_scale
        )

        residuals = Residuals(
            float(np.max([outside, terms.primal])),
            float(np.max([terms.dual, stationarity])),
            relative_gap / gap.GAP_ALLOWANCE,
            of_bounds,
            dual_sizes.least_cost,
        )
        if self._weighted_cone and max(residuals.primal, residuals.dual) <= eps:
            # The distance from the Lagrangian's minimum bounds the gap, so it takes its place.
            distance = self._weighted_cone.residual(point, of_bounds, sizes.unknowns, eps)
            return residuals._replace(
                dual=max(residuals.dual, distance), gap=min(residuals.gap, distance)
            )
        if residuals.worst <= eps and not model.has_named_residuals:
            return residuals

        # A feasible point with an objective of zero is optimal, whatever its multipliers are.
        misfit = gap.distance_from_exact_fit(rows, x, sizes)
        if misfit <= max(LEAST_SHARE * eps, min(gap.NOISE, eps)):
            violation = max(outside, _violation(model, x, arguments, eps))
            return Residuals(violation, 0.0, 0.0, 0 * of_bounds, residuals.least_cost, True)
        return residuals._replace(gap=0.0) if residuals.gap > eps >= misfit else residuals

    def variances_and_costs(self, x: Array, floor: Floor) -> tuple[Array, Array]:
        """The size of each variance of a floor, and the objective's change if it moves by that."""
        sizes = self.sizes.at(x)
        without_multipliers = Point(x, [np.zeros(term.map.size) for term in self.model.terms])
        natural = self.dual_measure(without_multipliers, sizes).multipliers[floor.term]
        variances = sizes.unknowns[floor.diagonal]
        return variances, natural * variances

    def _term_errors(
        self, point: Point, sizes: PrimalSizes, arguments: list[Array], dual_sizes: DualSizes
    ) -> TermErrors:
        """The residuals of y ∈ ∂g(A x + b), over all the terms g and their multipliers y."""
        model = self.model
        primal, dual = [0.0], [0.0]
        total_gap = penalties = 0.0
        for k, term in enumerate(model.terms):
            function = term.function
            z, y = term.argument(point.x), point.multipliers[k]
            size, multiplier_size = arguments[k], dual_sizes.multipliers[k]
            checked = y if model.rank is None else 0 * y  # which spares decomposing the dual
            mismatch = function.mismatch(z, checked, size, multiplier_size, self.eps)
            primal.append(mismatch.primal)
            dual.append(mismatch.dual)
            total_gap += mismatch.gap
            penalties += function.value(z)
            if not (function.elementwise or function.cone) and mismatch.primal <= self.eps:
                span = self.sizes.rows.spans[k]
                row_sizes = sizes.rows[span] * self.sizes.rows.reads_an_unknown[span]
                primal.append(
                    _error_in_small_rows(function, z, y, row_sizes, size, multiplier_size)
                )
            if model.rank and function.cone:
                dual.append(complementarity_under_rank(function.cone, z, y, size, multiplier_size))
                total_gap += abs(dense.dot(y, z))
        return TermErrors(float(np.max(primal)), float(np.max(dual)), total_gap, penalties)

    def _objective(self, point: Point, penalties: float) -> gap.Objective:
        gradient, value = self.model.gradient_and_value(point.x)
        if not all(term.function.is_constraint for term in self.model.terms):
            gradient += self.sizes.rows.adjoint(point.multipliers, of_constraints=False)
        return gap.Objective(value + penalties, gradient)

    @cached_property
    def _weighted_cone(self) -> WeightedCone | None:
        return WeightedCone.of(self.model)


def _error_in_small_rows(
    function: Function, z: Array, y: Array, row_sizes: Array, size: Array, dual_size: Array
) -> float:
    """|z − prox(z + y/rho)| in each row's own size, for a norm whose rows differ much in size.

    A norm's own check measures all its rows against their root mean square, which is `size`.
    """
    is_small = (row_sizes > 0) & (EVEN * row_sizes < size)
    if not is_small.any():
        return 0.0
    rho = function.natural_rho(size, dual_size)
    step = z - function.prox(z + y / rho, rho)
    return dense.largest(step[is_small] / (EVEN * row_sizes[is_small] + TINY))


def _projected(
    model: Model, x: Array, gradient: Array, sizes: Array, gradient_sizes: Array
) -> tuple[Array, Array]:
    """|gradient| after the bounds have absorbed what they can, and the bounds' multipliers.

    A bound absorbs an entry if a gradient step, of length size / gradient size, would cross it.
    What the step could still move before the bound is left over. `gradient` is overwritten.
    """
    bounds = model.bounds
    values, slopes = x[bounds.where], gradient[bounds.where]
    size, slope_size = sizes[bounds.where], gradient_sizes[bounds.where]
    # One array is reused throughout: on a large matrix each adds to the peak of memory.
    work = slopes / slope_size
    work *= size
    stepped = np.subtract(values, work, out=work)
    is_blocked = bounds.fixed | ((stepped < bounds.lower) & (slopes > 0))
    is_blocked |= (stepped > bounds.upper) & (slopes < 0)
    move = np.minimum(np.maximum(stepped, bounds.lower, out=work), bounds.upper, out=work)
    move -= values
    move /= size
    move *= slope_size
    left_over = move[is_blocked]
    multipliers = np.negative(np.multiply(slopes, is_blocked, out=work), out=work)
    slopes[is_blocked] = left_over
    gradient[bounds.where] = slopes
    return np.abs(gradient, out=gradient), multipliers


def _tightening_for_norm(model: Model, value: float, least_cost: float) -> float:
    """The factor on the tolerance of stationarity, if the user minimises an unsquared norm.

    Its gradient divides by the distance, so a small distance magnifies the residual.
    """
    if model.root_constant is None:
        return 1.0
    relative_distance = (2 * max(value + model.root_constant, 0.0) / least_cost) ** 0.5
    return float(np.clip(relative_distance, LEAST_SHARE**2, 1.0))


def _tightening_for_named_residuals(
    model: Model, x: Array, sizes: Array, gradient_sizes: Array
) -> float:
    """The factor on the tolerance of stationarity, if the user's variables hold the residuals.

    The terms of the user's gradient are then those residuals, and not the data that they cancel.
    """
    if not model.has_named_residuals:
        return 1.0
    terms = model.weight * np.abs(x - model.target)
    if model.linear is not None:
        terms += np.abs(model.linear)
    for square in model.squares:
        residual = square.map.apply(x) + square.offset
        terms[square.local.columns] += square.local.column_sizes(residual)
    share = NAMED_ROOM * dense.dot(terms, sizes) / dense.dot(gradient_sizes, sizes)
    return float(np.clip(share, LEAST_SHARE**2, 1.0))


def _violation(model: Model, x: Array, argument_sizes: list[Array], eps: float) -> float:
    """The largest relative violation of a term that is a constraint."""
    violations = [0.0]
    for term, size in zip(model.terms, argument_sizes, strict=True):
        if term.function.is_constraint:
            z = term.argument(x)
            violations.append(term.function.mismatch(z, np.zeros(z.size), size, size, eps).primal)
    return float(np.max(violations))
