"""The optimality conditions at one point, each as its largest relative entry."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from cvxnear.expressions.kinds import title
from cvxnear.verification import cone_as_domain, log_det_checks, refitting
from cvxnear.verification.arrays import (
    ROUNDING_ERROR,
    Array,
    Unit,
    finite,
    hermitian,
    inner,
    largest,
    ratio,
)
from cvxnear.verification.checks import Check, Unsupported, all_passed
from cvxnear.verification.conditions import Duals, StandardConstraint, clip_negative
from cvxnear.verification.convex_sets import indefiniteness
from cvxnear.verification.entry_sizes import entry_sizes
from cvxnear.verification.nonlinear import NONSMOOTH, SYMMETRIC
from cvxnear.verification.rank_one_bounds import rank_one_bound
from cvxnear.verification.recorded_problem import RecordedProblem
from cvxnear.verification.scopes import OUTERMOST, Scope
from cvxnear.verification.stationarity import Lagrangian, ProjectedStep
from cvxnear.verification.tape import Values
from cvxnear.verification.units import Units, choose_units, has_spectral_term

DUAL_CHECKS = ("dual feasibility", "complementarity", "stationarity", "gap")
# If the Lagrangian stops falling within this share of `tol`, its slope disproves nothing.
STIFF_SHARE = 0.1
PROJECTION_ERROR = 1e-13  # of a projection on a cone, relative to the largest entry projected
# No check passes a residual of more than this many tolerances in an entry's own units. At the
# default tolerance that keeps a correlation within 1e-4.
MAX_TOLERANCES = 20
TRIAL_STEPS = 300  # of a search that leaves some kinks out, before one that covers them all

Residual = tuple[StandardConstraint | str, Unit]  # where it is, and its entries


def check_largest(name: str, residuals: Iterable[Residual], limit: float) -> Check:
    """Check that no entry of the residuals is above `limit`. NaN counts as infinite.

    If the check fails, its note says where the largest entry is.
    """
    peak = 0.0
    place = ""
    for owner, residual in residuals:
        size = largest(residual)
        if not size <= peak:
            peak = np.inf if np.isnan(size) else size
            place = owner if isinstance(owner, str) else f"constraint {owner.position}"
            if np.size(residual) > 1:
                entry = np.unravel_index(np.argmax(np.abs(residual)), np.shape(residual))
                place += f", entry {list(map(int, entry))}"
    return Check.measured(name, peak, limit, place)


@dataclass
class KktPoint:
    """A point whose optimality conditions are to be checked, with the units and the tolerance."""

    problem: RecordedProblem
    values: Values  # of every node, at the point
    units: Units
    tol: float

    def feasibility(self) -> Check:
        """Check the variables' attributes, the domains of the atoms, and the constraints."""
        residuals: list[Residual] = []
        for variable, domain in self.problem.domains.items():
            x = self.values[variable]
            size = self.units.size[variable]
            violation = domain.violation(x, size)
            for discrete in domain.discrete:
                violation = max(violation, largest((x - discrete.project(x)) / size))
            residuals.append((f"attributes of {variable.expr.name()}", violation))
        for node in self.problem.tape.nonlinear:
            if node.kind in SYMMETRIC and (matrix := node.args[-1]).varies:
                skew = self.values[matrix] - hermitian(self.values[matrix])
                unit = rank_one_bound(self.units.node_size[matrix])
                residuals.append((f"symmetry in {title(node.expr)}", skew / unit))
            for edge in node.edges:
                if edge.is_attainable:
                    z = node.args[edge.position]
                    clearance = edge.clearance(self.values[z], self.units.node_size[z])
                    residuals.append((f"domain of {title(node.expr)}", np.minimum(clearance, 0)))
        for constraint in self.problem.constraints + self.problem.implied:
            unit = np.maximum(self.units.of_rows(constraint, self.values), np.finfo(float).tiny)
            residuals.append((constraint, constraint.violation(self.values, unit)))
        return check_largest("primal feasibility", residuals, self.tol)

    def optimality(self, duals: Duals) -> list[Check]:
        """Check dual feasibility, complementarity, stationarity and the gap, for these duals.

        Raises Unsupported if those checks cannot be done.
        """
        self.problem.require_checkable(duals)
        for constraint, dual in duals.items():
            if not np.isfinite(dual).all():
                position = constraint.position
                note = f"the dual of constraint {position} is not finite or has the wrong size"
                return [Check(name, False, note=note) for name in DUAL_CHECKS]
        if has_spectral_term(self.problem, self.values, duals, objective_weight=1.0):
            checks = self._checks_with_variable_units(duals)
        else:
            checks = self._checks_with_entry_units(duals)
        refutation = self._refute_by_exact_fit() if all_passed(checks) else None
        if refutation is None:
            return checks
        return [refutation if check.name == refutation.name else check for check in checks]

    def _checks_with_entry_units(self, duals: Duals) -> list[Check]:
        """The four checks on the duals, with a unit for each entry.

        If they fail, constraints such as X >> F get a second try. Their duals are then checked in
        their own, coarser units, and X by a step that is projected on the cone and needs no dual.
        """
        checks = self._dual_checks(duals, self.units, self.tol)
        if all_passed(checks):
            return checks
        cones = cone_as_domain.find_cones(self.problem)
        if not cones:
            return checks
        coarse_units = cone_as_domain.in_units_of_duals(self.units, cones, duals)
        coarse = self._dual_checks(duals, coarse_units, self.tol)
        if not all_passed(coarse):
            return checks
        with_domains = replace(self, problem=cone_as_domain.with_domains(self.problem, cones))
        other_duals = {
            constraint: dual for constraint, dual in duals.items() if constraint not in cones
        }
        limit = self._limit(_multiplier_size(duals, self.units))
        fine = with_domains._stationarity(clip_negative(other_duals), self.units, limit, limit)
        if not all_passed(fine):
            return checks
        dual_feasibility, complementarity, *_ = coarse
        return [dual_feasibility, complementarity, *fine]

    def _checks_with_variable_units(self, duals: Duals) -> list[Check]:
        """The four checks on the duals, with one unit for each variable.

        A check that passes is inconclusive if its residual could be large for a small entry.
        """
        sizes = entry_sizes(self.problem, self.values, by_row=False)
        units = choose_units(self.problem, self.values, sizes)
        conclusive = MAX_TOLERANCES * self.tol / units.coarseness(self.units)
        note = "a spectral term is checked in one unit, which cannot resolve the smallest entries"
        return [
            check.undecided(note) if check.passed and (check.residual or 0) > conclusive else check
            for check in self._dual_checks(duals, units, min(self.tol, conclusive))
        ]

    def _dual_checks(self, duals: Duals, units: Units, goal: float) -> list[Check]:
        """Check dual feasibility, complementarity, stationarity and the gap, in these units.

        The search for subgradients aims below `goal`. A failure that the rounding error of large
        multipliers could explain is inconclusive.
        """
        multiplier_size = _multiplier_size(duals, units)
        limit = self._limit(multiplier_size)
        scales = {
            constraint: units.of_duals(constraint, self.values)
            for constraint in duals
            if constraint.cone != "zero"
        }
        infeasibility = (
            (constraint, _dual_infeasibility(constraint, duals[constraint], scale))
            for constraint, scale in scales.items()
        )
        complementarity = (
            (constraint, self._complementarity(constraint, duals[constraint], scale, units))
            for constraint, scale in scales.items()
        )
        checks = [
            check_largest("dual feasibility", infeasibility, limit),
            check_largest("complementarity", complementarity, limit),
            *self._stationarity(clip_negative(duals), units, limit, goal),
        ]
        note = "the multipliers are so large that rounding could explain this"
        noise = PROJECTION_ERROR * multiplier_size
        return [
            check.undecided(note)
            if check.passed is False and (check.residual or 0) < noise
            else check
            for check in checks
        ]

    def _limit(self, multiplier_size: float) -> float:
        """The largest residual allowed: tol, times the multipliers' relative size, within limits.

        That is the residual that a relative error of `tol` in the multipliers would leave.
        """
        return self.tol * min(max(multiplier_size, 1.0), MAX_TOLERANCES)

    def _complementarity(
        self, constraint: StandardConstraint, dual: Array, dual_scale: Unit, units: Units
    ) -> Array:
        """min(slack, dual), each in its units, in the order of the constraint's cone."""
        slack = -constraint.value(self.values)
        unit = units.of_rows(constraint, self.values)
        if constraint.cone == "entrywise":
            return np.maximum(np.minimum(ratio(slack, unit).real, (dual * dual_scale).real), 0)
        # ⟨slack, dual⟩ is unchanged if the slack is divided by what multiplies the dual. Then
        # min(s, y) = s + (y − s)₋, with the negative part taken in the cone. This form does not
        # subtract two large numbers where y is far larger than s.
        balance = np.sqrt(unit) * np.sqrt(dual_scale)
        slack = ratio(slack, balance)
        minimum = slack + constraint.negative_part(dual * balance - slack, balance)
        return ratio(minimum * balance, unit)

    def _refute_by_exact_fit(self) -> Check | None:
        """Look for a feasible, better and distant point towards the objective's exact fit.

        If there is one, return a stationarity check that does not pass. Otherwise return None.
        """
        cost = self.problem.cost(self.values)
        for point in refitting.trial_points(self.problem, self.values):
            distance = self.units.distance(self.values, point)
            if not distance > MAX_TOLERANCES * self.tol:
                continue
            values = self.problem.tape.forward(point)
            if not self.problem.cost(values) < cost - ROUNDING_ERROR * abs(cost):
                continue
            feasibility = replace(self, values=values).feasibility()
            if feasibility.passed:
                note = "the gradient is small, but a feasible point this far away is better"
                # A violation above rounding might be what made that point better.
                passed = False if (feasibility.residual or 0) <= ROUNDING_ERROR else None
                return Check("stationarity", passed, distance, self.tol, note)
        return None

    def _stationarity(self, duals: Duals, units: Units, limit: float, goal: float) -> list[Check]:
        """Check stationarity and the gap.

        The first searches use rules alone, which are fast: for the inner of two nested nonsmooth
        atoms, and then for the outer. If they are inconclusive for want of a rule, the last one
        takes proximal steps.
        """
        innermost = Lagrangian(self.problem, self.values, units, duals, 1.0)
        checks = self._search_and_check(innermost, duals, limit, goal)
        if checks[0].passed is not None or not innermost.unsearched:
            return checks
        if any(node.kind in NONSMOOTH for node in innermost.unsearched):
            outermost = Lagrangian(self.problem, self.values, units, duals, 1.0, OUTERMOST)
            if outermost.unsearched:  # then it is likely to be in vain
                outermost.max_steps = TRIAL_STEPS
            retried = self._search_and_check(outermost, duals, limit, goal)
            if retried[0].passed:
                return retried
        try:
            complete = Lagrangian(self.problem, self.values, units, duals, 1.0, Scope("all", goal))
            return self._search_and_check(complete, duals, limit, goal)
        except Unsupported as reason:
            return [check.undecided(str(reason)) for check in checks]

    def _search_and_check(
        self, lagrangian: Lagrangian, duals: Duals, limit: float, goal: float
    ) -> list[Check]:
        """Search for subgradients with a residual below `goal`; check stationarity and the gap.

        If stationarity fails for a reason that need not be the point's fault, both are undecided.
        """
        if not lagrangian.has_gradient:
            note = "an atom has no gradient here"
            return [Check(name, None, note=note) for name in ("stationarity", "gap")]
        guess = self.problem.cone_multiplier()
        if guess is not None:
            lagrangian.warm_start(guess, goal / 2)
        step = lagrangian.search(goal / 2)
        moves = lagrangian.units.relative_moves(self.values, step.point)
        residuals: list[Residual] = [
            (variable.expr.name(), move) for variable, move in moves.items()
        ]
        residuals.append(("a subgradient", step.residual))
        stationarity = check_largest("stationarity", residuals, limit)
        gap = max(
            self._relative_gap(step, duals, lagrangian.units),
            log_det_checks.decrease_along_axes(self.problem, self.values, duals),
        )
        checks = [stationarity, Check.measured("gap", gap, self.tol)]
        if stationarity.passed:
            return checks
        if lagrangian.unsearched:
            note = f"only one subgradient of {title(lagrangian.unsearched[0].expr)} was tried"
        elif lagrangian.ran_out_of_steps:
            note = f"the search for subgradients ran out of its {lagrangian.max_steps} steps"
        elif lagrangian.has_minimum_within(step, STIFF_SHARE * self.tol):
            note = "a term is so stiff that an error well within the tolerance could explain this"
        else:
            return checks
        return [check.undecided(note) for check in checks]

    def _relative_gap(self, step: ProjectedStep, duals: Duals, units: Units) -> float:
        """|f(x) − the linearised Lagrangian at x⁺|, over the total size of the terms in it."""
        gap = step.fenchel_gap
        total_size = units.cost
        for variable, x_next in step.point.items():
            x = self.values[variable]
            gap += inner(step.gradient[variable], x - x_next)
            total_size += np.sum(np.abs(step.gradient[variable]) * units.size[variable])
            total_size += np.sum(np.abs(x) * units.gradient[variable])
        for constraint, dual in duals.items():
            gap -= inner(dual, finite(constraint.value(self.values)))
            total_size += np.sum(np.abs(dual) * units.of_rows(constraint, self.values))
        return abs(gap) / total_size


def _multiplier_size(duals: Duals, units: Units) -> float:
    """The largest term that a multiplier adds to the gradient, relative to the gradient's unit."""
    sizes = (
        largest(dual * constraint.sum_of_sides(units.dual_scale))
        for constraint, dual in duals.items()
    )
    return max(sizes, default=0.0)


def _dual_infeasibility(constraint: StandardConstraint, dual: Array, scale: Unit) -> Unit:
    """The part of the dimensionless dual · scale that is outside its cone.

    A semidefinite dual with entries above one is measured relative to those.
    """
    scaled = dual * scale
    if constraint.cone != "semidefinite":
        return constraint.negative_part(scaled, scale)
    return indefiniteness(scaled / rank_one_bound(np.maximum(np.abs(scaled), 1)))
