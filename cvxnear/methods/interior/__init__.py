"""A primal-dual interior-point method with Mehrotra's predictor and corrector."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.methods.interior.barriers import Corrector
from cvxnear.methods.interior.estimate import InteriorPlan, least_lifted_seconds, unliftable_term
from cvxnear.methods.interior.interior_settings import SETTINGS
from cvxnear.methods.interior.merged_cones import merge_small_cones
from cvxnear.methods.interior.newton_system import PrimalSystem
from cvxnear.methods.interior.root_system import RootSystem
from cvxnear.methods.interior.term_groups import Member, TermGroup, grouped
from cvxnear.methods.method import Method, Step
from cvxnear.model import Options, Point
from cvxnear.model.declined import Declined
from cvxnear.reduce.implied_faces import face_bases
from cvxnear.reduce.presolve import Prepared
from cvxnear.reduce.reduction import Chain
from cvxnear.reduce.standard_form import EliminateEqualities, StandardForm
from cvxnear.runtime.memory import fits_in_memory

LONGEST_SECONDS = SETTINGS.longest_seconds


class Interior(Method[None]):
    """Minimises a convex quadratic plus Σ g(A x + b), subject to bounds, along the central path.

    Each g is a box, a ball, a second-order or semidefinite cone, −log det, an entrywise penalty or
    a norm; other terms are lifted to their epigraphs. Equalities are eliminated, and hold at every
    iterate. The multipliers y satisfy ∇(quadratic) + Σ Aᵀy = 0 at the optimum, on the unknowns
    without bounds.

    Scaling: Nesterov and Todd's, in every cone. The model itself is not rescaled; its guessed sizes
    set the start and the units of the residuals.

    Stopping: it asks for the judge once the share that is left of the first residuals, and the
    relative error of complementarity, are both within the goal. It is stuck after a few steps
    without progress, or when rounding errors leave no step. If it is blocked while still far from
    feasible, its start was too small, and it starts again from a wider one.

    Reference: S. Mehrotra, On the implementation of a primal-dual interior point method, SIAM
    Journal on Optimization 2 (1992).

    It usually needs 5 to 20 iterations, on degenerate or badly conditioned models too, but each one
    factorises a dense matrix over all the unknowns or all the rows.
    """

    name = "INTERIOR"
    paper = "mehrotra1992"
    budget = 60
    patience = 6
    horizon = 60
    meets_rounding = True

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        """Raises Declined for a term without a barrier, or for too much time or memory."""
        if term := unliftable_term(prepared.model):
            raise Declined(f"{term.label} needs a cone for which it has no barrier")
        if cls.estimate(prepared) > min(options.time_limit_secs or math.inf, LONGEST_SECONDS):
            raise Declined("the model is too large for an interior-point method")
        if not fits_in_memory(prepared.form(InteriorPlan).memory, options.max_memory_gb):
            raise Declined("its matrices would not fit in memory")
        return cls

    @staticmethod
    def estimate(prepared: Prepared, most: float = LONGEST_SECONDS) -> float:
        """The seconds of a whole solve. Infinite if there can be none, or plainly not in `most`."""
        if unliftable_term(prepared.model):
            return math.inf
        if least_lifted_seconds(prepared.model) >= most / SETTINGS.typical_iterations:
            return math.inf
        return prepared.form(InteriorPlan).seconds

    def __init__(self, prepared: Prepared, options: Options, warm: None = None) -> None:
        """Reduces the model to standard form, and starts at a point that meets its equalities."""
        plan = prepared.form(InteriorPlan)
        reduced = plan.reduced or prepared
        elimination = EliminateEqualities()
        standard = elimination.apply(reduced)
        self.reductions = Chain([plan.reductions, elimination])
        self.model = standard.model
        self.space = standard.space
        self.objective_scale = standard.scales.objective_scale

        self.standard = standard
        # Without curvature the optimum is seldom unique, or strictly complementary.
        has_penalty = not all(term.function.is_constraint for term in self.model.terms)
        self.is_linear = not self.model.curvature.any() and (
            self.model.linear is not None or not has_penalty
        )
        self.first_system = plan.system
        is_schur = plan.system is not PrimalSystem
        self.can_change_system = is_schur and _can_afford_primal_system(reduced, options)
        self.deadline = time.perf_counter() + (options.time_limit_secs or math.inf)
        self._start(1.0)

    def _start(self, width: float) -> None:
        """Start afresh, with slacks and multipliers that are `width` times their guessed sizes."""
        standard = self.standard
        self.width = width
        self.x = standard.start
        self.dx = np.zeros(self.x.size)
        self.gradient = self.model.gradient(self.x)
        slopes = np.maximum(np.abs(self.gradient), SETTINGS.first_slope * standard.scales.slope)
        mu = max(self.objective_scale, dense.largest(slopes * standard.scales.unit))
        mu *= width**2
        self.groups = _start_groups(standard, mu, width, self.first_system is PrimalSystem)
        self.degree = max(sum(group.barrier.degree for group in self.groups), 1)
        # Where the optimum is not bounded, a barrier would push its slack away for ever. A linear
        # cost of μ times this vector holds it back, and vanishes in the limit.
        gradients = (group.map.adjoint(group.multiplier) for group in self.groups)
        self.damping = -SETTINGS.damping / mu * sum(gradients, np.zeros(self.x.size))

        self.system = self.first_system(self.model, self.groups, self.space)
        self.blocked_steps = 0
        self.infeasibility = 1.0  # the share that is left of the first primal and dual residuals
        self.complementarity = 1.0  # its relative error
        self.idle_steps = 0
        self.mu = self._mean_gap()
        self.least_mu = self.mu  # since the iterate became feasible

    def step(self, goal: float) -> Step:
        """Take one Newton step, and estimate the infeasibility and the error of complementarity."""
        if self.blocked_steps >= SETTINGS.most_blocked_steps and self.width < SETTINGS.widest:
            self._start(SETTINGS.widening * self.width)
        try:
            with np.errstate(all="ignore"):
                length = self._newton_step(goal)
        except np.linalg.LinAlgError:
            return Step(self.infeasibility, self.complementarity, is_stuck=True)
        if length is None:
            return Step(self.infeasibility, self.complementarity / SETTINGS.judge_margin)
        was_feasible = self.infeasibility <= goal
        is_idle = length < SETTINGS.short_step or (was_feasible and self.mu >= self.least_mu)
        self.idle_steps = self.idle_steps + 1 if is_idle else 0
        is_blocked = length < SETTINGS.blocked_step and self.infeasibility > SETTINGS.far_out
        self.blocked_steps = self.blocked_steps + 1 if is_blocked else 0
        self.least_mu = min(self.least_mu, self.mu) if was_feasible else self.mu
        self.infeasibility *= 1 - length
        self.complementarity = self._complementarity(goal)
        is_late = time.perf_counter() > self.deadline
        is_stuck = self.idle_steps >= SETTINGS.most_idle_steps or is_late
        return Step(self.infeasibility, self.complementarity, is_stuck)

    def _complementarity(self, goal: float) -> float:
        """μ relative to the objective; near the goal, also how far each pair is from complementary.

        That error falls only as √μ where both of a pair vanish, as they often do in a linear model.
        """
        scale = self.objective_scale
        if self.is_linear:  # its guess has no data to go by, and may be far too small
            scale = max(scale, dense.dot(np.abs(self.gradient), np.abs(self.x)) / self.degree)
        gap = self.mu / scale / SETTINGS.gap_share
        if max(gap, self.infeasibility) > goal:
            return gap
        errors = (
            g.barrier.complementarity_error(g.size, self.objective_scale) for g in self.groups
        )
        error = SETTINGS.judge_margin * max(errors, default=0.0)
        return max(gap, min(error, SETTINGS.linear_margin * gap) if self.is_linear else error)

    def _mean_gap(self) -> float:
        """μ: the mean product of slack and multiplier."""
        return sum(group.barrier.gap() for group in self.groups) / self.degree

    def _newton_step(self, goal: float) -> float | None:
        """Find the search direction and step along it. Returns the step length.

        If the Schur complement has lost its accuracy, the primal system takes over. That is dear,
        so an iterate near the goal is first left to the judge: no step is taken, and None returned.
        """
        for group in self.groups:
            group.linearise(self.x)
        if not self._needs_primal_system():
            centring, inverse_step = self._predict_and_correct()
            is_near = max(self.infeasibility, self.complementarity / SETTINGS.judge_margin) <= goal
            if is_near and self._needs_primal_system():
                return None
        if self._needs_primal_system():
            self.system = PrimalSystem(self.model, self.groups, self.space)
            centring, inverse_step = self._predict_and_correct()
        length = _step_length(centring, inverse_step)
        if not math.isfinite(length + dense.largest(self.dx)):
            raise np.linalg.LinAlgError("the step overflowed")
        for group in self.groups:
            group.take_step(length)
        self.x = self.x + length * self.dx
        self.gradient = self.model.gradient(self.x)
        self.mu = self._mean_gap()
        return length

    def _needs_primal_system(self) -> bool:
        """Whether the last solve was too inaccurate, and the primal system can take over.

        The Schur complement loses digits very near the optimum, above all on a norm.
        """
        return self.system.error > SETTINGS.largest_error and self.can_change_system

    def _predict_and_correct(self) -> tuple[float, float]:
        """Set the search direction by Mehrotra's predictor and correctors, with one factorisation.

        Returns the centring parameter σ, and 1 over the step length to the boundary.
        """
        self._factorise()
        self._solve_for_direction(0.0, Corrector.NONE)
        predictor_inverse_step = self._inverse_step(1.0)
        shortfall = 1 - 1 / predictor_inverse_step
        centring = max(shortfall**SETTINGS.centring_power, SETTINGS.least_centring)
        mu = centring * self.mu
        self._solve_for_direction(mu, Corrector.PLAIN)
        pairs = sum(centring < limit for limit in SETTINGS.corrector_pairs_below)
        for corrector in (Corrector.PLAIN, Corrector.DOUBLED) * pairs:
            if not all(g.barrier.allows_step(SETTINGS.least_step_to_correct) for g in self.groups):
                break
            self._solve_for_direction(mu, corrector)
        inverse_step = self._inverse_step(SETTINGS.fraction_if_full)
        if not inverse_step < SETTINGS.corrector_harm * predictor_inverse_step:
            self._solve_for_direction(mu, Corrector.NONE)
            inverse_step = self._inverse_step(SETTINGS.fraction_if_full)
        if self._is_in_linear_endgame() and isinstance(self.system, PrimalSystem):
            self._refine_direction(mu)
            inverse_step = self._inverse_step(SETTINGS.fraction_if_full)
        return centring, inverse_step

    def _is_in_linear_endgame(self) -> bool:
        return self.is_linear and self.complementarity < SETTINGS.refined_from

    def _factorise(self) -> None:
        """Factorise Newton's equations: through their root, once the usual way loses a pivot."""
        if self._is_in_linear_endgame() and type(self.system) is PrimalSystem:
            with suppress(np.linalg.LinAlgError):
                self.system.factorise()
                if not (self.system.has_lost_pivot and RootSystem.fits(self.model)):
                    return
            if RootSystem.fits(self.model):
                self.system = RootSystem(self.model, self.groups, self.space)
        if isinstance(self.system, RootSystem):
            # Add the proximal term ½ Σ (proximal_share · μ / xₖ²) Δxₖ², with xₖ as a size.
            # Along the optimal face the barrier's curvature is about μ / x², so it hardly acts.
            # In the Hessian's null space it keeps the gradient's rounding error from moving x far.
            unit = self.standard.scales.unit
            sizes = unit * max(dense.largest(self.x / unit), 1.0)
            self.system.proximal = math.sqrt(SETTINGS.proximal_share * self.mu) / sizes
        self.system.factorise()

    def _refine_direction(self, mu: float) -> None:
        """One step of iterative refinement, which is added up in the cones' scaled spaces.

        Where the optimum is not unique Δx stays long, and the Hessian magnifies the rounding error
        of A Δx by 1/μ. That would be left in the multipliers.
        """
        from_groups = (group.target_gradient(mu, Corrector.REFINED) for group in self.groups)
        self.dx = self.dx + self.system.solve(sum(from_groups, self.gradient) + mu * self.damping)

    def _solve_for_direction(self, mu: float, corrector: Corrector) -> None:
        """Set Δx and the groups' directions to Newton's, towards the central point of μ."""
        from_groups = (group.target_gradient(mu, corrector) for group in self.groups)
        self.dx = self.system.solve(sum(from_groups, self.gradient) + mu * self.damping)

    def _inverse_step(self, least: float) -> float:
        """1 over the step length to the nearest boundary of any cone; or `least`, if that is more.

        The semidefinite cones come last, since a known bound can spare them their eigenvalues.
        """
        for group in (*self.system.others, *self.system.cones):
            least = group.barrier.inverse_step(least)
        return least

    def _standard_multipliers(self, gradient: Array, ys: dict[TermGroup, Array]) -> list[Array]:
        """The groups' multipliers `ys` term by term, and then those of the equalities.

        The latter cancel what the former leave of `gradient`, which is the objective's.
        """
        by_term: dict[int, Array] = {}
        for group, y in ys.items():
            by_term |= group.by_term(y)
            gradient = gradient + group.map.adjoint(y)
        return [*(by_term[k] for k in range(len(by_term))), self.space.multipliers(gradient)]

    def point(self) -> Point:
        """The iterate in the original model, with each cone made exactly complementary.

        Otherwise the judge would see only a product of μ where slack and multiplier are both off
        by √μ. This way it sees that error in stationarity. A linear model has no distance that
        would determine x so closely, and only its bounds are made complementary.
        """
        ys = {group: group.multiplier for group in self.groups}
        slacks: dict[int, Array] = {}
        for cones in self.system.cones:
            barrier = cones.barrier
            if self.is_linear or barrier.weight:
                slack = barrier.slack()
            else:
                slack, ys[cones] = barrier.complementary_pair(cones.size, self.objective_scale)
            slacks |= cones.by_term(slack)
        multipliers = self._standard_multipliers(self.gradient, ys)
        projected = tuple(slacks[floor.term] for floor in self.model.floors)
        x = self.standard.on_bounds(self.x, multipliers) if self.is_linear else self.x
        return self.reductions.invert(Point(x, multipliers, projected))

    def proposals(self) -> Iterator[list[Array]]:
        """The multipliers without the objective. If they diverge, they prove infeasibility."""
        ys = {group: group.multiplier for group in self.groups}
        multipliers = self._standard_multipliers(np.zeros(self.x.size), ys)
        yield self.reductions.invert(Point(self.x, multipliers)).multipliers

    def rays(self) -> Iterator[Array]:
        """The last search direction, in the original model's unknowns."""
        yield self.reductions.invert(Point(self.dx, [])).x

    def state(self) -> None:
        """There is no warm start: a point near the boundary is no start for another solve."""


def _start_groups(
    standard: StandardForm, mu: float, width: float, may_merge: bool
) -> list[TermGroup]:
    """The model's terms in groups, whose barriers start at μ. Small cones may be merged."""
    faces = face_bases(standard, standard.space, standard.start)
    parts = zip(standard.model.terms, standard.scales.arguments, faces, strict=True)
    groups = grouped([Member(k, term, size, face) for k, (term, size, face) in enumerate(parts)])
    if may_merge:
        groups = merge_small_cones(groups, standard.model.size)
    return [kind(members, standard.start, mu, width) for kind, members in groups]


def _can_afford_primal_system(prepared: Prepared, options: Options) -> bool:
    """Whether a whole solve with a matrix over all the unknowns fits the time and the memory."""
    seconds, memory = PrimalSystem.costs(prepared.model)
    time_limit = options.time_limit_secs or LONGEST_SECONDS
    is_in_time = SETTINGS.typical_iterations * seconds < time_limit
    return is_in_time and fits_in_memory(memory, options.max_memory_gb)


def _step_length(centring: float, inverse_step: float) -> float:
    """The step length, at most 1, given σ and 1 over the step length to the boundary.

    It goes a fraction of the way to the boundary, which is larger the longer the step can be.
    """
    shortest = SETTINGS.fraction_if_short
    longest = max(SETTINGS.fraction_if_full, 1 - centring / 2)
    fraction = shortest + (longest - shortest) / max(inverse_step, 1.0)
    return fraction / max(inverse_step, fraction)
