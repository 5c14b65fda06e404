"""The user's problem as `minimise f(x)` with constraints g(x) = 0, g(x) ≤ 0 or g(x) ⪯ 0."""

import cvxpy as cp
import numpy as np

from cvxnear.verification.arrays import Array, dense, finite, largest, value_of
from cvxnear.verification.conditions import Condition, Duals, as_cone, sides_of
from cvxnear.verification.domain import Domain
from cvxnear.verification.inlining import inlined
from cvxnear.verification.linear import Unsupported
from cvxnear.verification.tape import Tape, Values, record

HUGE = 1e30  # a stand-in for a missing entry, which any weight but zero lets through


class Statement:
    """A problem's expressions on one tape. Nothing here writes to the problem."""

    def __init__(self, problem: cp.Problem) -> None:
        self.status, self.solution = problem.status, problem.solution
        self.problem = problem = inlined(problem)
        self.sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
        given = list(enumerate(problem.constraints))  # a dual counts for each time it is listed
        implied = [(k, cone) for k, c in given if (cone := as_cone(c)) is not None]
        sides = [sides_of(c) for _, c in given + implied]
        roots = record([problem.objective.expr, *(side for group in sides for side in group)])
        self.objective, rest = roots[0], iter(roots[1:])
        conditions = [
            Condition(c, position, [next(rest) for _ in group])
            for (position, c), group in zip(given + implied, sides, strict=True)
        ]
        # The implied conditions have no duals. They only sharpen the test of feasibility.
        self.conditions, self.implied = conditions[: len(given)], conditions[len(given) :]
        self.tape, self.objective_tape = Tape(roots), Tape([self.objective])
        self.domains = {v: Domain(v.expr) for v in self.tape.variables}
        self.log_dets = [node for node in self.tape.curved if node.kind == "log_det"]
        for argument in (node.args[0] for node in self.log_dets):
            if (domain := self.domains.get(argument)) and domain.symmetric:
                domain.cone = domain.cone or 1
        self.known = [c for c in self.conditions if c.cone != "other"]

    def origin(self) -> Values:
        kinds = {v: complex if domain.complex else float for v, domain in self.domains.items()}
        return {v: np.zeros(v.expr.shape, kind) for v, kind in kinds.items()}

    def generic_point(self, rng: np.random.Generator) -> Values:
        """A random point, at which nothing cancels by chance."""
        return {v: x + rng.uniform(1, 2, x.shape) for v, x in self.origin().items()}

    def point(self) -> Values | None:
        """The values now in the variables."""
        found = {v: x for v in self.domains if (x := value_of(v.expr)) is not None}
        if len(found) < len(self.domains):
            return None
        return {v: x + found[v].reshape(x.shape) for v, x in self.origin().items()}

    def duals(self) -> Duals:
        """The duals now in the constraints, for those that have one. A misshapen one is NaN."""
        return {c: dual for c in self.known if (dual := c.dual()) is not None}

    def cone_multiplier(self) -> Array | None:
        """The multiplier that the last solve reported for its first cone, if it did."""
        report = getattr(self.solution, "attr", {}).get(cp.settings.EXTRA_STATS)
        guess = getattr(report, "cone_multiplier", None)
        return None if guess is None else dense(guess)

    def cost(self, values: Values) -> float:
        return self.sense * float(values[self.objective].real.item())

    def require_checkable(self, duals: Duals) -> None:
        """Raise Unsupported unless multipliers could prove something about this problem."""
        for c in self.conditions:
            if c.cone == "other":
                raise Unsupported(f"constraint {c.position} is a {type(c.constraint).__name__}")
            if c not in duals:
                raise Unsupported(f"constraint {c.position} has no dual value")
        self.require_continuous()
        if not self.problem.is_dcp():
            raise Unsupported("the problem is not DCP")

    def require_continuous(self) -> None:
        for v, domain in self.domains.items():
            if domain.discrete:
                raise Unsupported(f"{v.expr.name()} has integer or boolean entries")

    def fill_missing(self) -> None:
        """Zero the entries of constants that are missing (NaN, or infinite in the objective).

        Raises Unsupported if what stands in for them makes a difference to the problem.
        """
        in_objective = set(self.objective_tape.nodes)
        gaps = {}
        for node in self.tape.nodes:
            if node.constant is not None and not (known := np.isfinite(node.constant)).all():
                gap = ~known if node in in_objective else np.isnan(node.constant)
                if gap.any():
                    gaps[node] = gap, node.constant
        if not gaps:
            return
        rng, outcomes = np.random.default_rng(0), []
        point = self.generic_point(rng)
        for size in (HUGE, -HUGE, 0):
            for node, (gap, given) in gaps.items():
                node.constant = np.where(gap, size * rng.uniform(1, 2, gap.shape), given)
            values = self.tape.forward(point)
            roots = [self.objective, *(side for c in self.conditions for side in c.sides)]
            outcomes.append(np.concatenate([values[root].ravel() for root in roots]))
        if any(largest(finite(other - outcomes[-1])) > 0 for other in outcomes[:-1]):
            raise Unsupported("a constant has a NaN or infinite entry that no zero weight removes")
