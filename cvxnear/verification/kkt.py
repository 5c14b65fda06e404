"""The optimality conditions at one point, each as its largest relative entry."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from cvxnear.verification import arrays, folding, logarithms, refitting
from cvxnear.verification.arrays import SUM_ERROR, Array, Unit, finite, inner, largest, ratio
from cvxnear.verification.checks import Check, all_passed
from cvxnear.verification.conditions import Condition, Duals
from cvxnear.verification.covers import cover
from cvxnear.verification.entry_sizes import sizes
from cvxnear.verification.statement import Statement
from cvxnear.verification.stationarity import Lagrangian
from cvxnear.verification.tape import Values
from cvxnear.verification.units import Units, measure, needs_one_unit

DUAL_CHECKS = ("dual feasibility", "complementarity", "stationarity", "gap")
# If the Lagrangian stops falling within this share of `tol`, its slope disproves nothing.
STIFF_SHARE = 0.1
PROJECTION_ERROR = 1e-13  # of a projection on a cone, relative to the largest entry projected
# No check passes a residual of more than this many tolerances in an entry's own units. At the
# default tolerance that keeps a correlation within 1e-4.
ROUGH = 20


def worst(name: str, parts: Iterable[tuple[Condition | str, Unit]], tol: float) -> Check:
    """The largest entry among the residuals, and where it is. NaN counts as infinite."""
    top, place = 0.0, ""
    for owner, residual in parts:
        size = largest(residual)
        if not size <= top:
            top = np.inf if np.isnan(size) else size
            place = owner if isinstance(owner, str) else f"constraint {owner.position}"
            if np.size(residual) > 1:
                entry = np.unravel_index(np.argmax(np.abs(residual)), np.shape(residual))
                place += f", entry {list(map(int, entry))}"
    return Check.measured(name, top, tol, place)


def signed(duals: Duals) -> Duals:
    """The duals with negative inequality multipliers zeroed, which keeps the Lagrangian convex."""
    return {c: np.maximum(y.real, 0) if c.cone == "entrywise" else y for c, y in duals.items()}


@dataclass
class Candidate:
    """A point, with the units to judge it in."""

    statement: Statement
    values: Values
    units: Units
    tol: float

    def feasibility(self) -> Check:
        parts: list[tuple[Condition | str, Unit]] = []
        for v, domain in self.statement.domains.items():
            x, size = self.values[v], self.units.size[v]
            outside = domain.violation(x, size)
            for whole in domain.discrete:
                outside = max(outside, largest((x - whole.project(x)) / size))
            parts.append((f"attributes of {v.expr.name()}", outside))
        for z in (n.args[0] for n in self.statement.tape.curved if n.kind == "lambda_max"):
            skew = self.values[z] - arrays.hermitian(self.values[z])
            parts.append(("symmetry in lambda_max", skew / cover(self.units.spread[z])))
        for c in self.statement.conditions + self.statement.implied:
            unit = np.maximum(self.units.row(c, self.values), np.finfo(float).tiny)
            parts.append((c, c.violation(self.values, unit)))
        return worst("primal feasibility", parts, self.tol)

    def optimality(self, duals: Duals) -> list[Check]:
        """The checks in DUAL_CHECKS. Raises Unsupported if they cannot be done."""
        self.statement.require_checkable(duals)
        if broken := [c.position for c, y in duals.items() if not np.isfinite(y).all()]:
            note = f"the dual of constraint {broken[0]} is not finite or has the wrong size"
            return [Check(name, False, note=note) for name in DUAL_CHECKS]
        if needs_one_unit(self.statement, self.values, duals, 1.0):
            checks = self._in_one_unit(duals)
        else:
            checks = self._in_own_units(duals)
        if all_passed(checks) and (refuted := self._refitted()):
            return [refuted if check.name == refuted.name else check for check in checks]
        return checks

    def _in_own_units(self, duals: Duals) -> list[Check]:
        """The checks with a unit for each entry, and a second try with the cones as attributes."""
        checks = self._conditions(duals, self.units, self.tol)
        if all_passed(checks) or not (cones := folding.congruences(self.statement)):
            return checks
        loose = self._conditions(duals, folding.loosened(self.units, cones, duals), self.tol)
        if not all_passed(loose):
            return checks
        folded = replace(self, statement=folding.folded(self.statement, cones))
        rest = {c: y for c, y in duals.items() if c not in cones}
        limit = self._limit(self._load(duals, self.units))
        strict = folded._stationarity(signed(rest), self.units, limit, limit)
        return [*loose[: -len(strict)], *strict] if all_passed(strict) else checks

    def _in_one_unit(self, duals: Duals) -> list[Check]:
        """The checks with one unit for each variable. They pass only if that is fine enough."""
        units = measure(
            self.statement, self.values, sizes(self.statement, self.values, by_row=False)
        )
        enough = ROUGH * self.tol / units.coarseness(self.units)
        note = "a spectral term is checked in one unit, which cannot resolve the smallest entries"
        return [
            replace(c, passed=None, note=note) if c.passed and (c.residual or 0) > enough else c
            for c in self._conditions(duals, units, min(self.tol, enough))
        ]

    def _conditions(self, duals: Duals, units: Units, goal: float) -> list[Check]:
        """The checks in DUAL_CHECKS. The search for subgradients aims below `goal`."""
        load = self._load(duals, units)
        limit = self._limit(load)
        cones = [c for c in duals if c.cone != "zero"]
        gains = {c: c.level(c.spread(units.leverage)) for c in cones}
        signs = ((c, self._wrong_sign(c, duals[c] * gains[c])) for c in cones)
        slacks = ((c, self._complementarity(c, duals[c], gains[c], units)) for c in cones)
        checks = [
            worst("dual feasibility", signs, limit),
            worst("complementarity", slacks, limit),
            *self._stationarity(signed(duals), units, limit, goal),
        ]
        note = "the multipliers are so large that rounding could explain this"
        noise = PROJECTION_ERROR * load
        noisy = [c for c in checks if c.passed is False and (c.residual or 0) < noise]
        return [replace(c, passed=None, note=note) if c in noisy else c for c in checks]

    @staticmethod
    def _load(duals: Duals, units: Units) -> float:
        """The largest force of a multiplier on an entry, relative to the objective's there."""
        return max((largest(y * c.spread(units.leverage)) for c, y in duals.items()), default=0.0)

    def _limit(self, load: float) -> float:
        """The residual that a relative error of `tol` in the multipliers explains, up to ROUGH."""
        return self.tol * min(max(load, 1.0), ROUGH)

    @staticmethod
    def _wrong_sign(c: Condition, dual: Array) -> Unit:
        """The part of a scaled dual outside its cone. A large semidefinite one is its own unit."""
        if c.cone == "semidefinite":
            dual = dual / cover(np.maximum(np.abs(dual), 1))
        return c.dual_violation(dual)

    def _complementarity(self, c: Condition, dual: Array, gain: Unit, units: Units) -> Array:
        """min(slack, multiplier), in the order of the constraint's cone."""
        slack, unit = -c.value(self.values), units.row(c, self.values)
        if c.cone == "entrywise":
            return np.maximum(np.minimum(ratio(slack, unit).real, (dual * gain).real), 0)
        # ⟨slack, dual⟩ is unchanged if the slack is divided by what multiplies the dual. Then
        # min(s, y) = s + (y − s)₋, with the negative part taken in the cone. This form does not
        # subtract two large numbers where y is far larger than s.
        root = np.sqrt(unit) * np.sqrt(gain)
        slack = ratio(slack, root)
        least = slack + c.negative_part(dual * root - slack)
        return ratio(least * root, unit)

    def _refitted(self) -> Check | None:
        """A verdict against stationarity, if a feasible point far from this one is better."""
        cost = self.statement.cost(self.values)
        for point in refitting.trial_points(self.statement, self.values):
            distance = self.units.distance(self.values, point)
            if not distance > ROUGH * self.tol:
                continue
            values = self.statement.tape.forward(point)
            if not self.statement.cost(values) < cost - SUM_ERROR * abs(cost):
                continue
            if (feasibility := replace(self, values=values).feasibility()).passed:
                note = "the gradient is small, but a feasible point this far away is better"
                # A violation above rounding might be what made that point better.
                passed = False if (feasibility.residual or 0) <= SUM_ERROR else None
                return Check("stationarity", passed, distance, self.tol, note)
        return None

    def _stationarity(self, duals: Duals, units: Units, limit: float, goal: float) -> list[Check]:
        """Of two nested kinks only one is searched at a time: the inner, and then the outer."""
        lagrangian = Lagrangian(self.statement, self.values, units, duals, 1.0)
        checks = self._searched(lagrangian, duals, limit, goal)
        if checks[0].passed is None and lagrangian.guessed:
            outer = Lagrangian(self.statement, self.values, units, duals, 1.0, outermost=True)
            if (retried := self._searched(outer, duals, limit, goal))[0].passed:
                return retried
        return checks

    def _searched(
        self, lagrangian: Lagrangian, duals: Duals, limit: float, goal: float
    ) -> list[Check]:
        if (guess := self.statement.cone_multiplier()) is not None:
            lagrangian.prime(guess, goal / 2)
        step, units = lagrangian.search(goal / 2), lagrangian.units
        moves = [(v.expr.name(), d) for v, d in units.moves(self.values, step.point).items()]
        check = worst("stationarity", [*moves, ("a subgradient", step.residual)], limit)
        gap, unit = step.shortfall, units.cost
        for v, x in step.point.items():
            gap += inner(step.gradient[v], self.values[v] - x)
            unit += np.sum(np.abs(step.gradient[v]) * units.size[v])
            unit += np.sum(np.abs(self.values[v]) * units.force[v])
        for c, dual in duals.items():
            gap -= inner(dual, finite(c.value(self.values)))
            unit += np.sum(np.abs(dual) * units.row(c, self.values))
        hidden = logarithms.gain_along_axes(self.statement, self.values, duals)
        checks = [check, Check.measured("gap", max(abs(gap) / unit, hidden), self.tol)]
        if check.passed:
            return checks
        if lagrangian.guessed:
            note = f"only one subgradient of {lagrangian.guessed[0]} was tried"
        elif lagrangian.exhausted:
            note = f"the search for subgradients ran out of its {lagrangian.max_steps} steps"
        elif lagrangian.turns_within(step, STIFF_SHARE * self.tol):
            note = "a term is so stiff that an error well within the tolerance could explain this"
        else:
            return checks
        return [replace(c, passed=None, note=note) for c in checks]
