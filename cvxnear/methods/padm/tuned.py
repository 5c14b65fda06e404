"""The tuned iteration, for any model: the whole objective on one block, a copy for each term.

With z = A x + b split off for each term, and everything scaled by the root of its penalty, the
alternating direction method is a fixed-point iteration in v = z + y:

    z = prox_g(v),    x = argmin f(x) + ½‖A x + b − (2z − v)‖²,    v ← v + (A x + b − z).

Anderson acceleration extrapolates v, the penalties follow the measured curvature of their terms,
and cones are projected on only as accurately as the current residual warrants.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.anderson import FEW_UNKNOWNS, SINGLE_FROM, Anderson, default_memory
from cvxnear.linalg.entries import joined, spans
from cvxnear.methods.method import Method, Step
from cvxnear.methods.padm import penalty
from cvxnear.methods.padm.copies import Copy, PiecewiseCopy, batched_proxes
from cvxnear.methods.padm.initial_penalties import first_tuning, make_copy
from cvxnear.methods.padm.padm_settings import SETTINGS
from cvxnear.methods.padm.xstep import Splitting, x_step
from cvxnear.model import Options, Point
from cvxnear.model.functions import Numbers
from cvxnear.reduce.presolve import Prepared


class TunedState(NamedTuple):
    """A warm start: z and y for each copy, in the model's units, and its penalty's tuning."""

    arguments: list[Array]
    multipliers: Sequence[Numbers]
    tunings: Sequence[Numbers]


class ReviewPoint(NamedTuple):
    """Where the iteration stood at the last review of the penalties."""

    v: Array
    z: Array
    residual_norm: float


class TunedIteration(Method[TunedState]):
    """Scaled ADMM, as stated at the top of this module.

    `v`, `z` and `residual` = A x + b − z belong to the last step, and `next_v` starts the next.
    Each is scaled, and joins the parts of all copies.
    """

    name = "PADM"

    def __init__(
        self, prepared: Prepared, options: Options, warm: TunedState | None = None
    ) -> None:
        self.model = model = prepared.model
        self.scales = prepared.scales
        self.splitting = Splitting.cheapest(model)
        self.xstep = x_step(self.splitting, self.scales.objective_scale)
        self.is_fixed = np.zeros(model.size, bool)
        self.is_fixed[self.splitting.fixed.index] = True
        self.is_bounded = np.zeros(model.size, bool)
        self.is_bounded[model.bounds.where] = True
        self.copies = [make_copy(self.splitting, self.scales, k) for k in self.splitting.terms]
        sizes = [copy.scale.size for copy in self.copies]
        length = sum(sizes)
        self.spans = spans(sizes)
        self.proxes = batched_proxes(self.copies, self.spans)
        memory = 0 if options.accelerate is False else default_memory(length)
        self.anderson = Anderson(length, memory, self._relaxation())
        self.error_share = SETTINGS.long_history_error_share if length < SINGLE_FROM else 1.0
        self.schedule = None
        if options.beta is None:
            self.schedule = penalty.ReviewSchedule(is_small=length < FEW_UNKNOWNS)
        if warm is None or [z.size for z in warm.arguments] != sizes:
            warm = self._cold_start()
        self._restart(warm._replace(tunings=[options.beta or tuning for tuning in warm.tunings]))
        self.residual_norm = np.inf
        self.divergences = 0  # the reviews at which the multipliers seemed to diverge
        self.recovered_below = 0.0  # the residual's norm at which that suspicion is dropped
        self.x_at_pause: Numbers = 0.0

    def _cold_start(self) -> TunedState:
        """The state at the target, clipped to the bounds, with zero multipliers."""
        x = self.model.bounds.clip(self.model.target.copy())
        tuning = first_tuning(self.model, x, self.splitting.fixed.index)
        count = len(self.copies)
        arguments = [copy.first_argument(x) for copy in self.copies]
        return TunedState(arguments, [0.0] * count, [tuning] * count)

    def start_at(self, point: Point) -> None:
        """Go on from another solver's point, with the initial penalties.

        A point has no multipliers for bounds. Their copy gets those that make x stationary.
        """
        lagrangian_gradient = self.model.gradient(point.x)
        for term, y in zip(self.model.terms, point.multipliers, strict=True):
            term.local.add_adjoint(lagrangian_gradient, y)
        terms = self.splitting.terms
        multipliers = []
        for k, term in terms.items():
            if k < len(self.model.terms):
                multipliers.append(point.multipliers[k])
            else:
                multipliers.append(-term.map.apply(lagrangian_gradient))
        arguments = [term.argument(point.x) for term in terms.values()]
        self._restart(TunedState(arguments, multipliers, [1.0] * len(terms)))

    def _relaxation(self) -> Numbers:
        """The over-relaxation factor of each entry of v.

        It is 1 for equalities: one plain step finds their multiplier, and a longer one overshoots.
        """
        masks = [copy.is_equality for copy in self.copies]
        if not any(mask.any() for mask in masks):
            return SETTINGS.relaxation
        return np.where(joined(masks), 1.0, SETTINGS.relaxation)

    def _restart(self, state: TunedState) -> None:
        """Set the state's penalties, scale its z and y by them, and forget the earlier steps."""
        for copy, tuning in zip(self.copies, state.tunings, strict=True):
            copy.tune(tuning)
        objective_scale = self.scales.objective_scale
        parts = zip(self.copies, state.arguments, state.multipliers, strict=True)
        self.next_v = joined(
            [copy.root * z + y / (objective_scale * copy.root) for copy, z, y in parts]
        )
        self.xstep.prepare(joined([copy.root for copy in self.copies]))
        self.anderson.reset()
        self.last_review: ReviewPoint | None = None
        weights = [self._residual_weights(copy) for copy in self.copies]
        self.primal_weights = joined([primal for primal, _ in weights]).astype(self.anderson.dtype)
        self.dual_weights = joined([dual for _, dual in weights]).astype(self.anderson.dtype)

    def _residual_weights(self, copy: Copy) -> tuple[Array, Array]:
        """The factors from a copy's scaled residual to the relative primal and dual residuals.

        A variable's own cone supplies the answer, z in place of x. So its residual shows in the
        gradient, through the curvature and the penalty, and in the bounds that z may miss.
        """
        root = copy.root
        if copy.floor is None:
            return 1 / (root * copy.scale), np.where(copy.is_equality, 0.0, root * copy.scale)
        span = copy.floor.span
        dual = self.model.curvature[span] / root + self.scales.objective_scale * root
        dual /= self.scales.slope[span]
        dual[self.is_fixed[span]] = 0.0
        scale = np.where(self.is_bounded[span], self.scales.unit[span], copy.scale[0])
        return 1 / (root * scale), dual

    def step(self, goal: float) -> Step:
        """Review the penalties if that is due, iterate once, and extrapolate the next v.

        If the estimates reach `goal` on approximate projections, those are redone exactly.
        """
        if self.schedule and self.last_review and self.schedule.tick():
            has_changed = self._review(self.schedule, self.last_review)
            self.schedule.reviewed(has_changed)
        may_diverge = (
            self.divergences >= SETTINGS.divergences_until_exact
            and self.residual_norm > self.recovered_below
        )
        self.v = self.next_v
        self._evaluate(0.0 if may_diverge else self.error_share * self.residual_norm)
        estimates = self._estimates()
        if max(estimates.primal, estimates.dual) <= goal and not self.is_exact:
            self.settle()
            estimates = self._estimates()
        if self.has_jumped:
            self.anderson.skip()
        self.next_v = self.anderson.next(self.v, self.rounded_residual)
        if self.last_review is None:
            self.last_review = ReviewPoint(self.v, self.z, self.residual_norm)
        return estimates

    def settle(self) -> None:
        """Redo the last step in double precision, if its projections were approximate."""
        if not self.is_exact:
            self._evaluate(SETTINGS.final_error_share * self.residual_norm, is_final=True)

    def _evaluate(self, tolerance: float, is_final: bool = False) -> None:
        """Compute z, x and the residual at v, with projections that are right to `tolerance`."""
        results = [prox(self.v[span], tolerance, is_final) for prox, span in self.proxes]
        self.is_exact = all(result.is_exact for result in results)
        self.has_jumped = any(result.has_jumped for result in results)
        self.v = joined([result.argument for result in results])  # a projection may shift it
        self.z = joined([result.image for result in results])
        reflected = self.z - self.v
        reflected += self.z
        self.residual = self.xstep.advance(reflected)
        self.residual -= self.z
        self.rounded_residual: Array = self.residual.astype(self.anderson.dtype, copy=False)
        self.residual_norm = dense.norm(self.rounded_residual)

    def _estimates(self) -> Step:
        """The largest relative primal and dual residuals of the last step, estimated cheaply."""
        largest = dense.largest_finite if math.isfinite(self.residual_norm) else dense.largest
        primal = largest(self.rounded_residual * self.primal_weights)
        dual = largest(self.rounded_residual * self.dual_weights)
        rows = self.splitting.rows
        if rows:  # the x-step misses them if they contradict each other
            values = rows.matrix.apply(self.xstep.x)
            violations = (values - rows.interval.prox(values)) / self.scales.arguments[rows.term]
            primal = max(primal, dense.largest(violations))
        return Step(primal, dual)

    def _review(self, schedule: penalty.ReviewSchedule, earlier: ReviewPoint) -> bool:
        """Adapt the penalties to the moves of z and y since `earlier`. True if they changed."""
        y = self.v - self.z
        primal_move = self.z - earlier.z
        dual_move = self.v - earlier.v - primal_move
        self.last_review = ReviewPoint(self.v, self.z, self.residual_norm)
        if SETTINGS.fast_progress * self.residual_norm < earlier.residual_norm:
            return False
        is_diverging = dense.norm(dual_move) > SETTINGS.divergence_ratio * dense.norm(primal_move)
        if is_diverging and self.divergences < SETTINGS.most_divergences:
            # The multipliers may be running along a certificate, whose direction depends on the
            # penalties' proportions. Keep those, so that the direction can settle.
            self.divergences += 1
            self.recovered_below = SETTINGS.recovery_share * self.residual_norm
            tunings = [copy.tuning * SETTINGS.largest_change for copy in self.copies]
            price = 0.0
            schedule.keep_interval()
        else:
            tunings = self._proposed_tunings(primal_move, dual_move, y)
            iteration_seconds, factorisation_seconds = self.splitting.costs()
            price = factorisation_seconds / iteration_seconds
        factors = [tuning / copy.tuning for copy, tuning in zip(self.copies, tunings, strict=True)]
        if not schedule.grants(factors, price):
            return False
        del primal_move, dual_move, factors  # a restart is the peak of a large solve's memory
        arguments = self._unscaled_arguments(self.z + self.residual)
        self._restart(TunedState(arguments, self._unscaled_multipliers(y), tunings))
        return True

    def _proposed_tunings(self, primal_move: Array, dual_move: Array, y: Array) -> list[Numbers]:
        """For each copy, the tuning that balances its moves, kept in step with the others'.

        A copy that has hardly moved gives no reason to lower its penalty.
        """
        idle_below = SETTINGS.idle_share * dense.norm(primal_move)
        proposed: list[Numbers | None] = []
        for copy, span in zip(self.copies, self.spans, strict=True):
            tuning = copy.propose_tuning(primal_move[span], dual_move[span], y[span])
            is_idle = max(dense.norm(primal_move[span]), dense.norm(dual_move[span])) < idle_below
            if is_idle and tuning is not None and not isinstance(copy, PiecewiseCopy):
                tuning = np.maximum(tuning, copy.tuning)
            proposed.append(tuning)
        # A matrix that rests at zero acts as an equality, and has no curvature to guide the others.
        pairs = zip(self.copies, self.spans, strict=True)
        is_floor = [bool(copy.floor and self.z[span].any()) for copy, span in pairs]
        has_equalities = [bool(copy.is_equality.any()) for copy in self.copies]
        return penalty.kept_together(proposed, is_floor, has_equalities)

    def _unscaled_arguments(self, z: Array) -> list[Array]:
        """Each copy's part of the scaled z, in the model's units."""
        return [z[span] / copy.root for copy, span in zip(self.copies, self.spans, strict=True)]

    def _unscaled_multipliers(self, y: Array) -> list[Array]:
        """Each copy's part of the scaled y, in the model's units."""
        pairs = zip(self.copies, self.spans, strict=True)
        return [y[span] * copy.root * self.scales.objective_scale for copy, span in pairs]

    def _term_multipliers(self, y: Array, row_multipliers: Array) -> list[Array]:
        """A multiplier for each of the model's terms, from the copies' scaled y.

        The only term that can lack a copy is the general rows, which get `row_multipliers`.
        """
        by_term = dict(zip(self.splitting.terms, self._unscaled_multipliers(y), strict=True))
        return [by_term.get(k, row_multipliers) for k in range(len(self.model.terms))]

    def point(self) -> Point:
        """The candidate: x, the terms' multipliers, and the projections on the variables' cones."""
        y = self.v - self.z
        for copy, span in zip(self.copies, self.spans, strict=True):
            copy.correct_multiplier(y[span], self.residual[span])
        arguments = dict(zip(self.splitting.terms, self._unscaled_arguments(self.z), strict=True))
        projected = tuple(arguments[floor.term] for floor in self.model.floors)
        multipliers = self._term_multipliers(y, self.xstep.row_multipliers)
        return Point(self.xstep.x, multipliers, projected)

    def pause(self) -> None:
        """Measure how x has drifted since the last pause, and how the rows' multipliers grow."""
        self.earlier_row_multipliers = self.xstep.row_multipliers
        if self.splitting.rows:  # one more plain step shows that growth
            self.v = self.v + self.residual
            self._evaluate(0.0)
        self.drift = self.xstep.x - self.x_at_pause
        self.x_at_pause = self.xstep.x

    def proposals(self) -> Iterator[list[Array]]:
        """Candidates for a certificate of infeasibility, along which the multipliers diverge.

        They are the rows' multipliers alone, the growth of all in one step, and all as they are.
        """
        row_multipliers = self.xstep.row_multipliers
        if self.splitting.rows:
            yield self._term_multipliers(np.zeros_like(self.residual), self.earlier_row_multipliers)
        yield self._term_multipliers(self.residual, row_multipliers - self.earlier_row_multipliers)
        yield self._term_multipliers(self.v - self.z, row_multipliers)

    def rays(self) -> Iterator[Array]:
        """The move of x between the last two pauses, which follows a ray if there is no minimum."""
        yield self.drift

    def state(self) -> TunedState:
        """The last step's z, y and tunings, for a warm start."""
        multipliers = self._unscaled_multipliers(self.v - self.z)
        tunings = [copy.tuning for copy in self.copies]
        return TunedState(self._unscaled_arguments(self.z), multipliers, tunings)
