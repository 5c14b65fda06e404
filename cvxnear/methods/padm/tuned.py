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
from cvxnear.linalg.entries import joined, spans, typical
from cvxnear.linalg.maps import Slice
from cvxnear.methods.method import Method, Step
from cvxnear.methods.padm import penalty
from cvxnear.methods.padm.copies import ConeCopy, Copy, EigenvalueCopy, PiecewiseCopy, in_batches
from cvxnear.methods.padm.excursion import Excursion
from cvxnear.methods.padm.xstep import Projection, Splitting, x_step
from cvxnear.model import Floor, Options, Point, Term
from cvxnear.model.functions import Numbers, Semidefinite
from cvxnear.model.weights import per_variable
from cvxnear.psd.graded import is_graded
from cvxnear.psd.tracking import TrackedProjection
from cvxnear.reduce.presolve import Prepared

# Bounds get a stiffer copy where they hold back a cost this many times steeper than is typical.
STEEP = 100.0
# Where the slopes are this many times what a cone's weights explain, they set its penalty instead.
OUTWEIGHED = 10.0
# Linearised projections can make a feasible model diverge, so they stop at this many signs of it.
# They resume below this share of the residual at the last sign: a low penalty gives such signs too.
DIVERGENCES_TRACKED, CLEARED = 2, 0.5
RELAXATION = 1.8  # the method converges for any factor below 2
# A projection may be off by as much as the residual. That share of it holds behind an answer; and
# under a long history of the acceleration, which would learn the errors.
FINAL_SHARE, SHARE_IF_REMEMBERED = 0.3, 0.2
# An excursion measures its estimates when the residual has changed by this factor, and within this
# factor of the goal. That spares most steps several passes over the entries.
DRIFT = 2.0


class TunedState(NamedTuple):
    """For each copy, in the model's units."""

    arguments: list[Array]
    multipliers: Sequence[Numbers]
    tunings: Sequence[Numbers]


class TunedIteration(Method[TunedState]):
    name = "PADM"

    def __init__(
        self, prepared: Prepared, options: Options, warm: TunedState | None = None
    ) -> None:
        self.model, self.scales = model, scales = prepared.model, prepared.scales
        self.splitting = Splitting.cheapest(model)
        self.seconds = self.splitting.seconds
        self.xstep = x_step(self.splitting, scales.energy)
        self.is_fixed, self.is_bounded = np.zeros((2, model.size), bool)
        self.is_fixed[self.splitting.fixed.index] = True
        self.is_bounded[model.bounds.where] = True
        self.copies = [self._copy(k, term) for k, term in self.splitting.terms.items()]
        sizes = [copy.scale.size for copy in self.copies]
        self.spans, length = spans(sizes), sum(sizes)
        self.proxes = in_batches(self.copies, self.spans)
        memory = 0 if options.accelerate is False else default_memory(length)
        self.anderson = Anderson(length, memory, self._relaxation())
        self.share = SHARE_IF_REMEMBERED if length < SINGLE_FROM else 1.0
        self.schedule = penalty.Schedule(length < FEW_UNKNOWNS) if options.beta is None else None
        if warm is None or [z.size for z in warm.arguments] != sizes:
            start = model.bounds.clip(model.target.copy())
            arguments = [copy.first_argument(start) for copy in self.copies]
            warm = TunedState(
                arguments, [0.0] * len(sizes), [self._first_tuning(start)] * len(sizes)
            )
        self._restart(warm._replace(tunings=[options.beta or tuning for tuning in warm.tunings]))
        self.residual_norm, self.divergences, self.cleared_at = np.inf, 0, 0.0
        self.paused_at: Numbers = 0.0

    def start_at(self, point: Point) -> None:
        """Go on from another solver's point. Copied bounds take up what is left of the gradient."""
        pairs = zip(self.model.terms, point.multipliers, strict=True)
        left = self.model.gradient(point.x)
        for term, y in pairs:
            term.local.add_adjoint(left, y)
        terms, given = self.splitting.terms, list(point.multipliers)
        ys = [given[k] if k < len(given) else -term.map.apply(left) for k, term in terms.items()]
        arguments = [term.argument(point.x) for term in terms.values()]
        self._restart(TunedState(arguments, ys, [1.0] * len(ys)))

    def _copy(self, k: int, term: Term) -> Copy:
        scales, floor, is_bounds = self.scales, self.model.floor_of(k), k == len(self.model.terms)
        scale = term.map.apply(scales.unit) if is_bounds else scales.arguments[k]
        if cone := term.function.cone:
            return self._cone_copy(term, cone, scale, floor)
        if term.function.interval:
            moved = term.local.row_sizes(scales.unit)
            if is_bounds:
                steepness = term.map.apply(scales.slope * scales.unit) / scales.energy
                moved /= np.sqrt(np.maximum(steepness / STEEP, 1.0))
            scale = np.where(moved > 0, moved, scale)
        kind = PiecewiseCopy if self.splitting.is_piecewise(term) else Copy
        return kind(term, scale, scales.energy)

    def _cone_copy(self, term: Term, cone: Semidefinite, scale: Array, floor: Floor | None) -> Copy:
        stiffness = self._stiffness(floor) if floor else 1 / cone.condensed(scale)
        if term.function.is_bare_cone:
            copy = ConeCopy(term, scale, cone, stiffness, floor)
        else:
            copy = EigenvalueCopy(term, scale, stiffness, floor, self.scales.energy)
        if floor:  # its `scale` is that of its largest variance throughout
            copy.diagonal_sizes = self.scales.unit[floor.diagonal]
            lower, upper = floor.limits(self.model.bounds, cone.packing.diagonal)
            copy.variances = lower if np.array_equal(lower, upper) else None
        return copy

    def _stiffness(self, floor: Floor) -> Array:
        """Per-variable penalties halfway, in logarithms, between the weights' and the units'."""
        packing, unit = floor.cone.packing, self.scales.unit[floor.diagonal]
        weights = self.model.curvature[floor.span] / packing.multiplicity()
        if not weights.any():
            return 1 / unit
        span, scales = floor.span, self.scales
        lift = typical(scales.slope[span]) / typical(self.model.curvature[span], scales.unit[span])
        if lift > OUTWEIGHED:
            weights *= lift
        w = per_variable(packing, weights, weights > 0)
        sizes = w * unit
        return w * np.sqrt(self._largest_partners(floor, sizes) / (sizes * self.scales.energy))

    def _largest_partners(self, floor: Floor, sizes: Array) -> Numbers:
        """For each variable, the largest size among those that the objective links it with."""
        if not is_graded(sizes):
            return float(sizes.max())
        is_linked = (self.model.target[floor.span] != 0) | (self.model.weight[floor.span] == 0)
        links = floor.cone.packing.magnitudes(1.0 * is_linked) > 0
        return np.maximum((links * sizes).max(axis=1), sizes)

    def _relaxation(self) -> Numbers:
        """One plain step finds the multiplier of an equality, and a longer one overshoots it."""
        if not any(copy.equal.any() for copy in self.copies):
            return RELAXATION
        return np.where(joined([copy.equal for copy in self.copies]), 1.0, RELAXATION)

    def _first_tuning(self, start: Array) -> float:
        """A penalty suits the ratio of the forces to the entries. Bounds that hold the start far
        from the target raise that above the weights.
        """
        roots = np.sqrt(self.model.weight)
        held = roots * (start - self.model.target)
        held[self.splitting.fixed.index] = 0.0
        size = dense.norm(roots * start)
        return float(np.clip(dense.norm(held) / size, 1.0, penalty.LARGEST_STEP)) if size else 1.0

    def _restart(self, state: TunedState) -> None:
        """Set the penalties, and express the state's z and y in them."""
        for copy, tuning in zip(self.copies, state.tunings, strict=True):
            copy.tune(tuning)
        parts = zip(self.copies, state.arguments, state.multipliers, strict=True)
        self.next = joined([c.root * z + y / (self.scales.energy * c.root) for c, z, y in parts])
        self.xstep.prepare(joined([copy.root for copy in self.copies]))
        self.anderson.reset()
        self.excursion: Excursion | None = None
        self.estimated = Step(0.0, 0.0), 0.0  # as last measured, with the residual's norm
        self.reviewed_at: tuple[Array, Array, float] | None = None  # v, z and the residual's norm
        weights = [self._residual_weights(copy) for copy in self.copies]
        sides = (joined([pair[k] for pair in weights]) for k in (0, 1))
        self.weights: list[Array] = [side.astype(self.anderson.dtype) for side in sides]

    def _residual_weights(self, copy: Copy) -> tuple[Array, Array]:
        """The factors from the fixed-point residual to the relative primal and dual residuals."""
        root, floor, model = copy.root, copy.floor, self.model
        if floor is None:
            return 1 / (root * copy.scale), np.where(copy.equal, 0.0, root * copy.scale)
        span = floor.span
        dual = model.curvature[span] / root + self.scales.energy * root
        dual /= self.scales.slope[span]
        dual[self.is_fixed[span]] = 0.0
        scale = np.where(self.is_bounded[span], self.scales.unit[span], copy.scale[0])
        return 1 / (root * scale), dual

    def step(self, goal: float) -> Step:
        if self.schedule and self.reviewed_at and self.schedule.tick():
            self._catch_up()
            self.schedule.reviewed(self._review(self.schedule, *self.reviewed_at))
        is_suspect = (
            self.divergences >= DIVERGENCES_TRACKED and self.residual_norm > self.cleared_at
        )
        tolerance = 0 if is_suspect else self.share * self.residual_norm
        if excursion := self._excursion(tolerance):
            self._record(excursion.residual(self.next))
            self.is_exact = self.has_jumped = False
            estimates = self._scaled_estimates(goal) or self._estimates()
        else:
            self.v = self.next
            self._evaluate(tolerance)
            estimates = self._estimates()
        if max(estimates.primal, estimates.dual) <= goal and not self.is_exact:
            self.settle()
            estimates = self._estimates()
        if self.has_jumped:
            self.anderson.skip()
        self.next = self.anderson.next(self.next if self.excursion else self.v, self.rounded)
        self.reviewed_at = self.reviewed_at or (self.v, self.z, self.residual_norm)
        return estimates

    def settle(self) -> None:
        if not self.is_exact:
            if self.excursion:
                self.v = self.excursion.anchor + self.excursion.change
                self._end(self.excursion)
            self._evaluate(FINAL_SHARE * self.residual_norm, is_final=True)

    def _lone_cone(self) -> tuple[TrackedProjection, Projection] | None:
        """The two halves of an iteration, if it may go on excursions."""
        if len(self.copies) != 1 or self.splitting.rows or self.anderson.dtype != np.float32:
            return None
        (copy,), whole = self.copies, Slice(slice(0, self.model.size), 1.0, self.model.size)
        if type(copy) is ConeCopy and isinstance(self.xstep, Projection) and copy.term.map == whole:
            return copy.projection, self.xstep
        return None

    def _excursion(self, tolerance: float) -> Excursion | None:
        """Begin, continue or end one. During it, `next` is measured from the anchor."""
        if self.excursion:
            if not self.excursion.projection.can_linearise(dense.norm(self.next), tolerance):
                self._end(self.excursion)
        elif self.reviewed_at and (halves := self._lone_cone()):
            change = halves[0].change(self.next)
            if halves[0].can_linearise(dense.norm(change), tolerance):
                self.excursion, self.next = Excursion(*halves), change
                self.anderson.shift(self.excursion.anchor, self.anderson.dtype)
        return self.excursion

    def _end(self, excursion: Excursion) -> None:
        self.excursion, self.next = None, excursion.anchor + self.next
        self.anderson.shift(-excursion.anchor, float)
        self.anderson.skip()

    def _catch_up(self) -> None:
        """An excursion leaves v and z behind. `_reflect` then brings up x and the residual."""
        if excursion := self.excursion:
            self.v, self.z = excursion.anchor + excursion.change, excursion.image + excursion.moved

    def _evaluate(self, tolerance: float, is_final: bool = False) -> None:
        """z, x and the residual at v, with projections that are right to about `tolerance`."""
        found = [prox(self.v[span], tolerance, is_final) for prox, span in self.proxes]
        self.is_exact = all(projected.is_exact for projected in found)
        self.has_jumped = any(projected.has_jumped for projected in found)
        self.v = joined([projected.argument for projected in found])
        self.z = joined([projected.image for projected in found])
        self._reflect()

    def _reflect(self) -> None:
        reflected = self.z - self.v
        reflected += self.z
        self.residual = self.xstep.advance(reflected)
        self.residual -= self.z
        self._record(self.residual)

    def _record(self, residual: Array) -> None:
        self.rounded = residual.astype(self.anderson.dtype, copy=False)
        self.residual_norm = dense.norm(self.rounded)

    def _estimates(self) -> Step:
        largest = dense.largest_finite if math.isfinite(self.residual_norm) else dense.largest
        primal, dual = (largest(self.rounded * weights) for weights in self.weights)
        if rows := self.splitting.rows:
            z = rows.matrix.apply(self.xstep.x)
            misses = (z - rows.interval.prox(z)) / self.scales.arguments[rows.term]
            primal = max(primal, dense.largest(misses))
        self.estimated = Step(primal, dual), self.residual_norm
        return Step(primal, dual)

    def _scaled_estimates(self, goal: float) -> Step | None:
        """Far from the goal, the last ones serve in proportion to the residual's norm."""
        last, norm = self.estimated
        ratio = self.residual_norm / norm if norm else 0.0
        if 1 / DRIFT < ratio < DRIFT and ratio * max(last.primal, last.dual) > DRIFT * goal:
            return Step(ratio * last.primal, ratio * last.dual)
        return None

    def _review(
        self, schedule: penalty.Schedule, earlier_v: Array, earlier_z: Array, earlier_norm: float
    ) -> bool:
        """Adapt the penalties to the moves since the last review, and say whether they changed."""
        primal_move, y = self.z - earlier_z, self.v - self.z
        dual_move = self.v - earlier_v - primal_move
        self.reviewed_at = self.v, self.z, self.residual_norm
        self.seconds = self.splitting.seconds
        if penalty.BRISK * self.residual_norm < earlier_norm:
            return False
        diverging = dense.norm(dual_move) > penalty.DIVERGING * dense.norm(primal_move)
        if diverging and self.divergences < penalty.MOST_DIVERGENCES:
            # The multipliers may be running along a certificate, whose direction depends on the
            # penalties' proportions. Keep those, so that the direction can settle.
            self.divergences, self.cleared_at = self.divergences + 1, CLEARED * self.residual_norm
            tunings = [copy.tuning * penalty.LARGEST_STEP for copy in self.copies]
            price = 0.0
            schedule.hold()
        else:
            tunings = self._tunings(primal_move, dual_move, y)
            each, change = self.splitting.costs()
            price = change / each
        changes = zip(self.copies, tunings, strict=True)
        if not schedule.grants([tuning / copy.tuning for copy, tuning in changes], price):
            return False
        del primal_move, dual_move  # a restart is the peak of a large solve's memory
        residual: Array = self.rounded if self.excursion else self.residual
        arguments = self._arguments(self.z + residual)
        self._restart(TunedState(arguments, self._multipliers(y), tunings))
        return True

    def _tunings(self, primal_move: Array, dual_move: Array, y: Array) -> list[Numbers]:
        wanted, least = list[Numbers | None](), penalty.IDLE * dense.norm(primal_move)
        for copy, at in zip(self.copies, self.spans, strict=True):
            tuning = copy.reviewed(primal_move[at], dual_move[at], y[at])
            is_idle = max(dense.norm(primal_move[at]), dense.norm(dual_move[at])) < least
            if is_idle and tuning is not None and not isinstance(copy, PiecewiseCopy):
                tuning = np.maximum(tuning, copy.tuning)
            wanted.append(tuning)
        is_floor = [copy.floor is not None for copy in self.copies]
        return penalty.tethered(wanted, is_floor, [bool(c.equal.any()) for c in self.copies])

    def _arguments(self, z: Array) -> list[Array]:
        return [z[span] / copy.root for copy, span in zip(self.copies, self.spans, strict=True)]

    def _multipliers(self, y: Array) -> list[Array]:
        pairs = zip(self.copies, self.spans, strict=True)
        return [y[span] * copy.root * self.scales.energy for copy, span in pairs]

    def _of_terms(self, y: Array, of_rows: Array) -> list[Array]:
        """The multipliers of the model's terms, from the copies' scaled ones and the x-step's."""
        found = dict(zip(self.splitting.terms, self._multipliers(y), strict=True))
        return [found.get(k, of_rows) for k in range(len(self.model.terms))]

    def point(self) -> Point:
        y = self.v - self.z
        for copy, span in zip(self.copies, self.spans, strict=True):
            copy.balance(y[span], self.residual[span])
        arguments = dict(zip(self.splitting.terms, self._arguments(self.z), strict=True))
        projected = tuple(arguments[floor.term] for floor in self.model.floors)
        x = self.xstep.x
        return Point(x, self._of_terms(y, self.xstep.row_multipliers), projected)

    def pause(self) -> None:
        if self.excursion:
            self._catch_up()
            self._reflect()
        self.rows_before = self.xstep.row_multipliers
        if self.splitting.rows:  # one more plain step shows how their multipliers grow
            self.v = self.v + self.residual
            self._evaluate(0.0)
        self.drift, self.paused_at = self.xstep.x - self.paused_at, self.xstep.x

    def proposals(self) -> Iterator[list[Array]]:
        of_rows = self.xstep.row_multipliers
        if self.splitting.rows:
            yield self._of_terms(0 * self.residual, self.rows_before)
        yield self._of_terms(self.residual, of_rows - self.rows_before)
        yield self._of_terms(self.v - self.z, of_rows)

    def rays(self) -> Iterator[Array]:
        yield self.drift

    def state(self) -> TunedState:
        tunings = [copy.tuning for copy in self.copies]
        return TunedState(self._arguments(self.z), self._multipliers(self.v - self.z), tunings)
