"""The iteration of semismooth Newton-CG on the dual."""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.methods.method import Method, Step
from cvxnear.methods.newton import bending, line_search
from cvxnear.methods.newton.determinant import Determinant
from cvxnear.methods.newton.dual import DualFunction, DualPoint
from cvxnear.methods.newton.dual_hessian import DualHessian
from cvxnear.methods.newton.newton_settings import SETTINGS
from cvxnear.model import Model, Options, Point
from cvxnear.model.declined import Declined
from cvxnear.psd.refinement import Refinement
from cvxnear.psd.spectral import Spectrum
from cvxnear.reduce.presolve import Prepared

PER_UNKNOWN = 24  # doubles at the peak of memory, or about 12 n² in all
TINY = 1e-150  # keeps a divisor, and its square, above zero


class Linearisation(NamedTuple):
    """The last eigendecomposition of a solve, which predicts a first step for nearby data."""

    spectrum: Spectrum
    image: Array  # B u
    argument: Array  # target − Bᵀy, in single precision
    contraction: float


class NewtonState(NamedTuple):
    """A warm start: the multipliers, and for a large matrix the linearisation at them."""

    y: Array
    linearisation: Linearisation | None


class Newton(Method[NewtonState]):
    """Semismooth Newton-CG on the dual of

        minimise ½‖u − target‖²  subject to  u ⪰ 0,  lower ≤ B u ≤ upper.

    Scaling: that of `Plain`, which absorbs two-sided weights and gives B rows of unit norm.
    Stopping: every iterate is stationary, so the judge is called once each constraint holds to the
    goal, relative to its units.
    Reference: Qi and Sun (2006); Borsdorf and Higham (2010).

    A step solves (B Π₊′ Bᵀ + μI) d = B u − bound on the active set that a projected gradient step
    finds. Each trial of the line search is one iteration, and costs one eigendecomposition. Four
    things go beyond the papers:

    - Early decompositions and the conjugate gradients run in single precision.
    - μ = ‖residual‖ / radius, where the radius grows after a full step and shrinks after a short
      one. Each constraint is measured in its units, so small variances converge with large ones.
    - A step on the diagonal follows each entry's curve instead of its tangent (see `bending`).
    - The last steps refine a factor of u or of its multiplier, and need no decomposition.
    """

    name = "NEWTON"
    paper = "qi2006newton"
    budget = 500
    patience = 2
    horizon = 30

    current: DualPoint
    direction: Array | None  # the step that the line search is trying, if one is under way
    step_length: float  # the share of it that is tried next
    backtracks: int  # in this search so far
    refined: tuple[DualPoint, Point] | None  # the answer, once refinement has reached it

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        """This class, or `Determinant` for a log_det. Raises Declined under elementwise weights."""
        if prepared.model.barriers:
            return Determinant.choose(prepared, options)
        if prepared.plain.weight is not None:
            raise Declined("the objective has elementwise weights")
        return cls

    @classmethod
    def footprint(cls, model: Model) -> float:
        """The bytes of memory at the peak."""
        return 8.0 * PER_UNKNOWN * model.size

    def __init__(
        self, prepared: Prepared, options: Options, warm: NewtonState | None = None
    ) -> None:
        self.plain = prepared.plain
        self.dual = DualFunction(self.plain)
        self.hessian = DualHessian(self.dual)
        units = self.plain.units
        # The radius counts in the constraints' units, so this is the data's norm in a typical one.
        self.data_radius = 1.0
        if units.size:
            self.data_radius = self.dual.data_norm * units.size**0.5 / dense.norm(units)
        self.radius = SETTINGS.radius_growth * self.data_radius
        self.contraction = 1.0  # the next error is about this times the square of the last
        self.failed_searches = 0
        self.has_started = False
        self.last_move = np.zeros(self.dual.count)
        self._accept(self._first_point(warm))

    def step(self, goal: float) -> Step:
        """Refine to the answer if it is near, and otherwise make one trial of the line search."""
        if not self.has_started:  # the first iteration is the starting point itself
            self.has_started = True
        elif self.direction is None and self._should_refine(goal) and self._refine(goal):
            return Step(goal, 0.0, is_measured=False)
        else:
            self._try_step(goal)
        return Step(self.current.error, 0.0, self.failed_searches >= SETTINGS.max_failed_searches)

    def settle(self) -> None:
        """Make sure that the current point has eigenvectors in double precision."""
        if self.refined:
            return
        if not self.current.spectrum.is_double:
            self._accept(self.dual.evaluate(self.current.y, in_double=True))
        elif self.backtracks:  # the search has freed the eigenvectors, and goes on where it is
            self.current = self.dual.evaluate(self.current.y, in_double=True)

    def require_double_precision(self) -> None:
        """Stop using single precision, for a caller who knows that it cannot resolve the data."""
        self.dual.allows_single = False
        self.settle()

    def point(self) -> Point:
        """The primal point and the multipliers, in the model's coordinates."""
        return self.refined[1] if self.refined else self.dual.model_point(self.current)

    def proposals(self) -> Iterator[list[Array]]:
        """Candidate certificates of infeasibility: y, and the direction in which it diverges."""
        return self.plain.proposals(self.last_move, self.current.y)

    def state(self) -> NewtonState:
        """A warm start for nearby data."""
        last = self.refined[0] if self.refined else self.current
        if not self._can_linearise:
            return NewtonState(last.y, None)
        spectrum = copy(last.spectrum).for_derivatives_only()
        argument = dense.single(self.dual.argument(last.y))
        return NewtonState(last.y, Linearisation(spectrum, last.image, argument, self.contraction))

    @property
    def _can_linearise(self) -> bool:
        """Whether an old eigendecomposition in single precision may stand in for a new one."""
        return self.dual.allows_single and self.plain.face is None

    def _first_point(self, warm: NewtonState | None) -> DualPoint:
        """The dual function at y = 0, or at the multipliers of a warm start.

        If the data have moved little, those first take a Newton step with the old Hessian, on the
        residual that the old decomposition predicts.
        """
        dual = self.dual
        if warm is None:
            return dual.evaluate(np.zeros(dual.count), not dual.allows_single, is_first=True)
        y = self.plain.bounds.valid_multiplier(warm.y)
        old = warm.linearisation
        if old is not None and self._can_linearise:
            change = dense.single(dual.argument(y)) - old.argument
            if dense.norm(change) <= SETTINGS.max_data_change * dense.norm(old.argument):
                self.contraction = old.contraction
                image = old.image + self.hessian.image_derivative(old.spectrum, change)
                predicted = dual.point_from_image(y, old.spectrum, image)
                step = self._solve(predicted, -predicted.residual, SETTINGS.prediction_accuracy)
                return dual.evaluate(self._projected_step(predicted, step), in_double=True)
        return dual.evaluate(y, in_double=not dual.allows_single)

    def _should_refine(self, goal: float) -> bool:
        """Whether the answer is not reached yet, but so near that the last Hessian will do."""
        error = self.current.error
        rate = max(self.contraction, SETTINGS.min_contraction) * error
        is_fast = rate < 1 / SETTINGS.min_refinement_gain
        is_near = rate * error < SETTINGS.refine_below_error
        is_done = error <= goal and self.current.spectrum.is_double
        return self._can_linearise and is_fast and is_near and not is_done

    def _refine(self, goal: float) -> bool:
        """Alternate chord steps on y with corrections of a factor of Π₊, with no decomposition.

        Returns whether that reached the goal, and then stores the answer in `refined`. If not, the
        first step is left as the `direction` of a line search.
        """
        dual = self.dual
        refinement = Refinement(dual.packing, self.current.spectrum)
        self.current.spectrum.round_vectors()
        self.direction = self._newton_direction(self.current, goal)
        y = self._projected_step(self.current, self.direction)
        tolerance = SETTINGS.refinement_share * goal
        factor_tolerance = tolerance * self.plain.units.min()
        required = refinement.measure(dual.argument(y))
        if not refinement.correct():
            return False
        while True:
            required /= SETTINGS.min_refinement_gain
            factor_error = refinement.measure(dual.argument(y))
            if not factor_error < required:
                return False
            if factor_error <= factor_tolerance:
                last = dual.point_from_factor(y, refinement)
                if last.error <= goal:
                    parts = refinement.parts(dual.argument(y))
                    if parts is not None:
                        self.refined = last, dual.model_point(last, parts)
                    return parts is not None
            if not refinement.correct():
                return False
            trial = dual.point_from_factor(y, refinement)
            if trial.error > tolerance:
                y = self._projected_step(trial, self._newton_direction(trial, goal))

    def _expected_rate(self, point: DualPoint) -> float:
        """The factor by which an exact Newton step should multiply the error at this point."""
        return min(self.contraction * point.error, SETTINGS.slowest_rate)

    def _try_step(self, goal: float) -> None:
        """One trial of the line search: accept it, shorten it for the next call, or give it up.

        A search that fails in double precision ends in a projected gradient step.
        """
        current = self.current
        self.refined = None
        if self.direction is None:
            self.direction = self._newton_direction(current, goal)
        current.spectrum.free_vectors()
        expected_error = self._expected_rate(current) * current.error
        in_double = current.spectrum.is_double or expected_error < SETTINGS.double_below_error
        y = self._projected_step(current, self.step_length * self.direction)
        trial = self.dual.evaluate(y, in_double)
        outcome = line_search.compare(current, trial, self.plain.units)
        if outcome.is_progress:
            self.failed_searches = 0
            self._update_contraction(trial)
            self._update_radius(trial)
        elif outcome.rise > outcome.rounding and self.backtracks < SETTINGS.max_backtracks:
            self.backtracks += 1
            self.step_length *= outcome.backtrack_factor
            return
        elif current.spectrum.is_double:
            self.failed_searches += 1
            self.dual.allows_single = False
            trial = self.dual.gradient_step(current)
        elif not in_double:  # single precision has nothing more to give
            trial = self.dual.evaluate(trial.y, in_double=True)
        self.last_move = trial.y - current.y
        self._accept(trial)

    def _update_contraction(self, accepted: DualPoint) -> None:
        """Measure the constant of quadratic convergence: the new error over the old one squared."""
        measured = accepted.error / max(self.current.error, TINY) ** 2
        if accepted.spectrum.is_double and not self.current.spectrum.is_double:
            # The first error in double precision may be mostly the rounding of the step before.
            measured = min(measured, 2 * self.contraction)
        self.contraction = measured

    def _update_radius(self, accepted: DualPoint) -> None:
        """Grow the trust radius after a full step, or set it to twice a step that was shortened."""
        if self.backtracks:
            move = (accepted.y - self.current.y) / self._multiplier_sizes(self.current)
            self.radius = 2 * dense.norm(move) + TINY
        else:
            largest = SETTINGS.max_radius * self.data_radius
            self.radius = min(SETTINGS.radius_growth * self.radius, largest)

    def _accept(self, point: DualPoint) -> None:
        """Move to this point, and end any line search."""
        self.current = point
        self.direction = None
        self.backtracks = 0
        self.step_length = 1.0
        self.refined = None

    def _projected_step(self, point: DualPoint, step: Array) -> Array:
        """y + step, with zero for each inequality whose multiplier would take the wrong sign."""
        y = point.y + step
        signs = np.where(point.active, point.active, point.y)
        y[~self.dual.is_equality & (y * signs < 0)] = 0.0
        return y

    def _newton_direction(self, point: DualPoint, goal: float) -> Array:
        """An inexact Newton step, solved no better than its rate of convergence or the goal needs.

        It allows for the curves of the diagonal entries, if that leaves it a descent direction.
        """
        useful = min(self._expected_rate(point) / 2, SETTINGS.loosest_solve)
        sufficient = SETTINGS.solve_share * goal / max(point.error, goal)
        accuracy = max(useful, sufficient, SETTINGS.tightest_solve)
        curved_rhs = bending.right_hand_side(self.dual, point, self._damping(point))
        if curved_rhs is not None:
            step = self._solve(point, curved_rhs, accuracy)
            if dense.dot(step, point.residual) < 0:
                return step
        return self._solve(point, -point.residual, accuracy)

    def _solve(self, point: DualPoint, rhs: Array, accuracy: float) -> Array:
        """The step that zeroes the inactive multipliers and solves the damped Newton equations,
        with this right-hand side, on the active set.
        """
        is_active = point.active != 0
        inactive_step = np.where(is_active, 0.0, -point.y)
        if inactive_step.any():
            rhs = rhs - self.hessian.times(point.spectrum, inactive_step)
        damping = self._damping(point)
        return inactive_step + self.hessian.solve(point.spectrum, is_active, damping, rhs, accuracy)

    def _damping(self, point: DualPoint) -> Array:
        """μ for each constraint: ‖relative residual‖ / radius, times its unit over its multiplier's
        size. That keeps the step, relative to those sizes, within the radius.
        """
        units = self.plain.units
        relative = dense.norm(point.residual / np.maximum(units, np.abs(point.image)))
        return relative / self.radius * units / self._multiplier_sizes(point)

    def _multiplier_sizes(self, point: DualPoint) -> Array:
        """The size that each multiplier's step is measured against: its unit, plus a share of |y|.

        That share lets the multiplier of a small variance grow geometrically to the large ones.
        """
        share = min(SETTINGS.max_multiplier_growth / self.radius, 1.0)
        return self.plain.units + np.abs(point.y) * share
