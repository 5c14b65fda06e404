"""The user's problem as `minimise f(x)` with constraints g(x) = 0, g(x) ≤ 0 or g(x) ⪯ 0."""

import cvxpy as cp
import numpy as np

from cvxnear.verification.arrays import Array, dense, finite, largest, value_of
from cvxnear.verification.checks import Unsupported
from cvxnear.verification.conditions import (
    Duals,
    StandardConstraint,
    eigenvalue_limit_as_cone,
    sides_of,
)
from cvxnear.verification.domain import Domain
from cvxnear.verification.inlining import inlined
from cvxnear.verification.tape import Tape, Values, record, require_known_data

HUGE = 1e30  # a stand-in for a missing entry, which any weight but zero lets through


class RecordedProblem:
    """A CVXPY problem's objective and constraints on one tape. It never writes to the problem."""

    def __init__(self, problem: cp.Problem) -> None:
        self.status = problem.status
        self.solution = problem.solution
        problem = inlined(problem)
        for item in (problem.objective, *problem.constraints):
            require_known_data(item)
        self.cvxpy_problem = problem
        self.sense = 1 if isinstance(problem.objective, cp.Minimize) else -1

        listed = list(enumerate(problem.constraints))  # a dual counts for each time it is listed
        as_cones = [(position, eigenvalue_limit_as_cone(item)) for position, item in listed]
        implied = [(position, cone) for position, cone in as_cones if cone is not None]
        sides = [sides_of(constraint) for _, constraint in listed + implied]
        roots = record([problem.objective.expr, *(side for group in sides for side in group)])
        self.objective = roots[0]
        side_nodes = iter(roots[1:])
        constraints = [
            StandardConstraint(constraint, position, [next(side_nodes) for _ in group])
            for (position, constraint), group in zip(listed + implied, sides, strict=True)
        ]
        self.constraints = constraints[: len(listed)]
        # Those whose cone is one for which duals can be checked.
        self.supported = [item for item in self.constraints if item.cone != "other"]
        # The limits on eigenvalues once more, as cones. They have no duals, and only let
        # feasibility be tested in each entry's units.
        self.implied = constraints[len(listed) :]

        self.tape = Tape(roots)
        self.objective_tape = Tape([self.objective])
        self.domains = {variable: Domain(variable.expr) for variable in self.tape.variables}
        self.log_dets = [node for node in self.tape.nonlinear if node.kind == "log_det"]
        for node in self.log_dets:  # log_det(X) confines a symmetric variable X to the cone
            domain = self.domains.get(node.args[0])
            if domain and domain.is_symmetric and not domain.cone_sign:
                domain.cone_sign = 1

    def origin(self) -> Values:
        """The point at which every variable is zero."""
        return {
            variable: np.zeros(variable.expr.shape, complex if domain.is_complex else float)
            for variable, domain in self.domains.items()
        }

    def point(self) -> Values | None:
        """The values now in the variables, or None if one of them has none."""
        point = {}
        for variable, zero in self.origin().items():
            value = value_of(variable.expr)
            if value is None:
                return None
            point[variable] = zero + value.reshape(zero.shape)  # complex if the variable is
        return point

    def duals(self) -> Duals:
        """The duals now in the constraints, for those that have one. A misshapen one is NaN."""
        duals = {constraint: constraint.dual() for constraint in self.supported}
        return {constraint: dual for constraint, dual in duals.items() if dual is not None}

    def cone_multiplier(self) -> Array | None:
        """The multiplier that the last solve reported for its first cone, if it did."""
        report = getattr(self.solution, "attr", {}).get(cp.settings.EXTRA_STATS)
        guess = getattr(report, "cone_multiplier", None)
        return None if guess is None else dense(guess)

    def cost(self, values: Values) -> float:
        """The objective at `values`, negated if it is maximised, so that less is better."""
        return self.sense * float(values[self.objective].real.item())

    def require_checkable(self, duals: Duals) -> None:
        """Raise Unsupported unless multipliers could prove something about this problem."""
        for constraint in self.constraints:
            name = f"constraint {constraint.position}"
            if constraint.cone == "other":
                raise Unsupported(f"{name} is a {type(constraint.original).__name__}")
            if constraint not in duals:
                raise Unsupported(f"{name} has no dual value")
        self.require_continuous()
        if not self.cvxpy_problem.is_dcp():
            raise Unsupported("the problem is not DCP")

    def require_continuous(self) -> None:
        """Raise Unsupported if a variable has integer or boolean entries."""
        for variable, domain in self.domains.items():
            if domain.discrete:
                raise Unsupported(f"{variable.expr.name()} has integer or boolean entries")

    def fill_missing(self) -> None:
        """Zero the entries of constants that are missing (NaN, or infinite in the objective).

        That is right only if zero weights remove them. So the problem is evaluated at a random
        point with huge numbers in their place, and Unsupported is raised if anything changes.
        """
        in_objective = set(self.objective_tape.nodes)
        gaps = []
        for node in self.tape.nodes:
            constant = node.constant
            if constant is None:
                continue
            is_missing = ~np.isfinite(constant) if node in in_objective else np.isnan(constant)
            if is_missing.any():
                gaps.append((node, constant, is_missing))
        if not gaps:
            return
        rng = np.random.default_rng(0)
        point = {variable: x + rng.uniform(1, 2, x.shape) for variable, x in self.origin().items()}
        roots = [self.objective, *(side for item in self.constraints for side in item.sides)]
        outcomes = []
        for size in (HUGE, -HUGE, 0):  # zero comes last, and stays in the nodes
            for node, constant, is_missing in gaps:
                filling = size * rng.uniform(1, 2, is_missing.shape)
                node.constant = np.where(is_missing, filling, constant)
            values = self.tape.forward(point)
            outcomes.append(np.concatenate([values[root].ravel() for root in roots]))
        *with_huge, with_zero = outcomes
        if any(largest(finite(outcome - with_zero)) > 0 for outcome in with_huge):
            raise Unsupported("a constant has a NaN or infinite entry that no zero weight removes")
