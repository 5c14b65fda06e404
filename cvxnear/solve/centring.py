"""Move the gaps of a repaired matrix to the maximum determinant, and leave the rest as it is.

That is one model, `Gaps.relaxed`. A chordal pattern solves it in closed form. Otherwise INTERIOR
and PADM try it, the cheaper one first, unless the repair leaves the gaps no room at all.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array
from cvxnear.methods.interior import Interior
from cvxnear.methods.method import Method, first_able
from cvxnear.methods.padm.tuned import TunedIteration, TunedState
from cvxnear.methods.padm.xstep import Splitting
from cvxnear.model import Model, Options
from cvxnear.model.functions import Numbers
from cvxnear.reduce.gaps_alone import GapsAlone
from cvxnear.reduce.iteration_cost import admm_iteration_seconds
from cvxnear.reduce.presolve import Prepared
from cvxnear.reduce.scales import measure
from cvxnear.solve.chordal_centre import chordal_centre
from cvxnear.solve.face import Face
from cvxnear.solve.monitor import Monitor
from cvxnear.solve.progress import Progress


@dataclass(frozen=True)
class CentringSettings:
    """Ridges and residuals are in the units of a correlation."""

    # A gap is off by about the ridge. Below this one, Newton's equations often drown in rounding.
    ridge: float = 1e-7
    # Under a floor or a limit on the condition a gap is off by the root, and a smaller ridge works.
    ridge_under_limits: float = 1e-10
    # Those two are for this eps. They grow with a larger one, to stay above the repair's error.
    usual_eps: float = 1e-7
    # A closed form has no such equations. Its ridge is this share of eps, which the judge allows,
    closed_form_share: float = 0.1
    # but no less than a Cholesky factor can resolve.
    least_ridge: float = 1e-12
    # INTERIOR tries these multiples of the ridge, until it can resolve one.
    ridge_factors: tuple[float, ...] = (1.0, 10.0, 100.0, 1000.0)

    # INTERIOR goes first if its estimate is below that of this many iterations of PADM,
    usual_padm_iterations: int = 40
    # or below so many seconds, since it is the more accurate.
    negligible_seconds: float = 0.05
    # After PADM has failed, INTERIOR may take so many seconds by its estimate.
    longest_seconds: float = 2.0

    # PADM's penalty stays fixed, because a review would take the large multipliers for divergence.
    # The best one rises with the share of known entries, from the first of these to the second.
    betas: tuple[float, float] = (2.0, 14.0)
    padm_goal: float = 1e-5  # a gap is then usually as accurate
    interior_goal: float = 1e-7  # for its duality gap, which bounds the squared error of the gaps
    reached: float = 1e-4  # a method that stalls above this residual has not found the centre
    horizon: int = 60  # iterations before a slow pace counts as a stall
    most_iterations: int = 500
    # PADM stops after so many already, once it has taken `longest_seconds` by its estimate.
    most_costly_iterations: int = 150


SETTINGS = CentringSettings()


class Centre(NamedTuple):
    """The filled matrix. It meets the limits on its eigenvalues only up to the ridge."""

    x: Array
    is_reached: bool = True


class Centring:
    """The search for the maximum determinant among the optima of one repair.

    Its models skip presolve and the judge, whose tolerances are wider than the ridge.
    """

    def __init__(self, face: Face, monitor: Monitor) -> None:
        self.face = face
        self.gaps = face.gaps
        self.monitor = monitor
        is_one_cone = self.gaps.is_one_cone(face.variances)
        self.ridge = SETTINGS.ridge if is_one_cone else SETTINGS.ridge_under_limits
        self.ridge *= max(monitor.options.eps / SETTINGS.usual_eps, 1.0)

    def centre(self) -> Centre | None:
        """None if the repair's optimum is the only one."""
        ridge = max(SETTINGS.closed_form_share * self.monitor.options.eps, SETTINGS.least_ridge)
        x = chordal_centre(self.face, ridge)
        if x is not None:
            return Centre(x)
        if self.face.holds_every_gap():
            return None
        model = self.gaps.relaxed(self.face.x, self.face.variances, self.ridge)
        padm_seconds = SETTINGS.usual_padm_iterations * admm_iteration_seconds(model.terms)
        cheap_seconds = max(padm_seconds, SETTINGS.negligible_seconds)
        if centre := self._by_interior(0.0, cheap_seconds):
            return centre
        centre = self._without_floor(model) or self._by_padm(model)
        if centre.is_reached:
            return centre
        return self._by_interior(cheap_seconds, SETTINGS.longest_seconds) or centre

    def _by_interior(self, least_seconds: float, most_seconds: float) -> Centre | None:
        """The centre by INTERIOR. None if it fails, or if its estimate is not between the two.

        Newton's equations have a row for each gap, or for each known entry if those are fewer.
        """
        face = self.face
        alone = GapsAlone(self.gaps, face.x, face.variances)
        has_few_gaps = 2 * alone.free.size < face.x.size
        for factor in SETTINGS.ridge_factors:
            model = self.gaps.relaxed(face.x, face.variances, factor * self.ridge)
            solved = alone.apply(model) if has_few_gaps else model
            near = np.ones(solved.size) if has_few_gaps else face.x
            prepared = Prepared(solved, measure(solved, near))
            is_in_range = least_seconds <= Interior.estimate(prepared, most_seconds) < most_seconds
            is_able = is_in_range and first_able((Interior,), prepared, self.monitor.options)
            if self.monitor.exhausted or not is_able:
                break
            interior = Interior(prepared, Options())
            if self._iterate(interior, SETTINGS.interior_goal, Interior.budget):
                x = interior.point().x
                return Centre(alone.invert(x) if has_few_gaps else x)
        return None

    def _without_floor(self, model: Model) -> Centre | None:
        """The centre by PADM on one cone in place of two, if a floor binds only on the face."""
        face, packing = self.face, self.gaps.packing
        if self.gaps.floor is None or len(model.terms) == 1:
            return None
        floor, log_det = model.terms
        held = face.units * packing.pack(face.held_by_floor(face.null_vectors(face.multipliers[0])))
        centre = self._by_padm(replace(model, terms=(replace(log_det, offset=-held),)))
        slack = floor.argument(centre.x)
        meets_floor = packing.is_definite(slack, SETTINGS.reached * face.variances)
        return centre if centre.is_reached and meets_floor else None

    def _by_padm(self, model: Model) -> Centre:
        """The centre by PADM, from the repair's optimum and with multipliers that hold its face."""
        if self.monitor.exhausted:
            return Centre(self.face.x, is_reached=False)
        prepared = Prepared(model, measure(model, self.face.x))
        terms = Splitting.cheapest(model).terms.values()  # the cones, the log_det and the bounds
        arguments = [term.argument(self.face.x) for term in terms]
        multipliers: list[Numbers] = [*self.face.multipliers]
        multipliers += [0.0] * (len(terms) - len(multipliers))
        beta = float(np.interp(1 - self.gaps.is_free.mean(), (0, 1), SETTINGS.betas))
        start = TunedState(arguments, multipliers, [beta] * len(terms))
        padm = TunedIteration(prepared, Options(beta=beta), start)
        padm.error_share = 0.0  # rough projections would lose the matrix beside such multipliers
        affordable = int(SETTINGS.longest_seconds / admm_iteration_seconds(model.terms))
        most = min(max(affordable, SETTINGS.most_costly_iterations), SETTINGS.most_iterations)
        is_reached = self._iterate(padm, SETTINGS.padm_goal, most)
        return Centre(model.bounds.clip(padm.point().x.copy()), is_reached)

    def _iterate(self, method: Method, goal: float, most: int) -> bool:
        """Step until the goal, a stall or the end of the budget, and say whether that is enough."""
        progress = Progress()
        for iteration in range(1, most + 1):
            # With a goal of zero it measures nothing against multipliers, which are huge here.
            primal, dual, is_stuck, _ = method.step(0.0)
            self.monitor.record(primal, dual)
            residual = max(primal, dual)
            progress.record(iteration, residual)
            is_stalled = iteration >= SETTINGS.horizon and progress.is_hopeless(goal)
            if not residual > goal or is_stuck or is_stalled or self.monitor.exhausted:
                break
        return residual <= SETTINGS.reached
