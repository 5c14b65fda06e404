"""The optimality conditions at one point, each as its largest relative entry."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from cvxnear.verification import arrays, logarithms
from cvxnear.verification.arrays import Array, Unit, finite, inner, largest, ratio
from cvxnear.verification.checks import Check
from cvxnear.verification.conditions import Condition, Duals
from cvxnear.verification.statement import Statement
from cvxnear.verification.stationarity import Lagrangian
from cvxnear.verification.tape import Values
from cvxnear.verification.units import Units, for_optimality

DUAL_CHECKS = ("dual feasibility", "complementarity", "stationarity", "gap")
# If the Lagrangian stops falling within this share of `tol`, its slope disproves nothing.
STIFF_SHARE = 0.1
PROJECTION_ERROR = 1e-13  # of a projection on a cone, relative to the largest entry projected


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
            parts.append(("symmetry in lambda_max", skew / (largest(self.units.spread[z]) or 1)))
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
        units = for_optimality(self.statement, self.values, self.units, duals)
        cones = [c for c in duals if c.cone != "zero"]
        gains = {c: c.level(c.spread(units.leverage)) for c in cones}
        signs = ((c, c.dual_violation(duals[c] * gains[c])) for c in cones)
        slacks = ((c, self._complementarity(c, duals[c], gains[c], units)) for c in cones)
        checks = [
            worst("dual feasibility", signs, self.tol),
            worst("complementarity", slacks, self.tol),
            *self._stationarity(signed(duals), units),
        ]
        forces = (largest(y * gains.get(c, c.spread(units.leverage))) for c, y in duals.items())
        noise = PROJECTION_ERROR * max(forces, default=0.0)
        note = "the multipliers are so large that rounding could explain this"
        noisy = [c for c in checks if c.passed is False and (c.residual or 0) < noise]
        return [replace(c, passed=None, note=note) if c in noisy else c for c in checks]

    def _complementarity(self, c: Condition, dual: Array, gain: Unit, units: Units) -> Array:
        """min(slack, multiplier), in the order of the constraint's cone."""
        slack, unit = -c.value(self.values), units.row(c, self.values)
        if c.cone == "entrywise":
            return np.maximum(np.minimum(ratio(slack, unit).real, (dual * gain).real), 0)
        # ⟨slack, dual⟩ is unchanged if the slack is divided by what multiplies the dual. Then
        # min(s, y) = y + (s − y)₋, with the negative part taken in the cone.
        root = np.sqrt(unit * gain)
        least = dual * root + c.negative_part(ratio(slack, root) - dual * root)
        return ratio(least * root, unit)

    def _stationarity(self, duals: Duals, units: Units) -> list[Check]:
        """Of two nested kinks only one is searched at a time: the inner, and then the outer."""
        lagrangian = Lagrangian(self.statement, self.values, units, duals, 1.0)
        checks = self._searched(lagrangian, duals)
        if checks[0].passed is None and lagrangian.guessed:
            outer = Lagrangian(self.statement, self.values, units, duals, 1.0, outermost=True)
            if (retried := self._searched(outer, duals))[0].passed:
                return retried
        return checks

    def _searched(self, lagrangian: Lagrangian, duals: Duals) -> list[Check]:
        if (guess := self.statement.cone_multiplier()) is not None:
            lagrangian.prime(guess, self.tol / 2)
        step, units = lagrangian.search(self.tol / 2), lagrangian.units
        moves = [(v.expr.name(), d) for v, d in units.moves(self.values, step.point).items()]
        check = worst("stationarity", [*moves, ("a subgradient", step.residual)], self.tol)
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
