"""Find the multipliers that CVXPY does not expose, and measure stationarity with them.

With g the gradient of the Lagrangian's smooth part, x is stationary if some subgradients u of
the kinked terms make -(g + Aᵀu) normal to the variables' domains. Then the projected step

    x⁺ = Π(x - t (g + Aᵀu))

does not move. The best u solves the dual of a proximal step on the Lagrangian, which is found
here by accelerated projected ascent. Any u gives a valid bound, so the search stops as soon as
one is good enough; away from kinks the first one is.
"""

from dataclasses import dataclass

import numpy as np

from cvxnear.verification.arrays import Array, Unit, finite, inner, largest, ratio
from cvxnear.verification.conditions import Duals, seeds_of
from cvxnear.verification.kinks import of_atom, of_bounds
from cvxnear.verification.nonlinear import KINKS, SMOOTH
from cvxnear.verification.statement import Statement
from cvxnear.verification.tape import Node, Tape, Values
from cvxnear.verification.units import Units

PROBE = 1e-6  # the relative move that measures a derivative: small, and far above rounding
SETTLED = 1e-3  # the search may end when u moves by this fraction of the residual
# A search may visit WORK array entries, counting NODE_WORK for the overhead of each node.
WORK, NODE_WORK = 2e8, 500
MIN_STEPS, MAX_STEPS = 1000, 5000  # the limits on that budget, for huge and for tiny models
PRIMING_STEPS, PRIMING_GOAL = 100, 1 / 4  # a short search, with room left for the guess's error
POWER_STEPS, POWER_MARGIN = 12, 1.2  # that many steps come within this factor of the norm
STEPS_PER_TEST = 5  # a test for the end costs about as much as a step


@dataclass
class Step:
    point: Values  # x⁺
    gradient: Values  # g + Aᵀu
    residual: float
    shortfall: float  # of the linearised Lagrangian below the true one, at x


class Lagrangian:
    """weight · f + Σ ⟨dual, g⟩ near the point in `values`.

    The subgradients searched are those of the kinks with affine arguments, or of the `outermost`.
    """

    def __init__(
        self,
        statement: Statement,
        values: Values,
        units: Units,
        duals: Duals,
        weight: float,
        outermost: bool = False,
    ) -> None:
        self.domains, self.values, self.units = statement.domains, values, units
        seeds = [(statement.objective, np.asarray(weight * statement.sense)), *seeds_of(duals)]
        kinked = [n for n in statement.tape.atoms if n.kind in KINKS]
        free = {n for n in kinked if outermost or all(a.affine for a in n.args)}
        pull = statement.tape.backward(values, seeds, stop=free)
        self.smooth, self.whole, self.seeds, self.free = pull.gradient, statement.tape, seeds, free
        # An idle lambda_max still has a multiplier for the symmetry of its argument.
        idle = {n: np.zeros(n.expr.shape) for n in kinked if n.kind == "lambda_max"}
        weights = idle | pull.weights
        self.kinks = [of_atom(n, w, values, units) for n, w in weights.items() if n in free]
        domains = self.domains.items()
        self.kinks += [of_bounds(v, d, units) for v, d in domains if d.cone and d.bounded]
        self.tape = Tape(arg for kink in self.kinks for arg in kink.args)
        # These get one subgradient of possibly many, which can prove but not disprove.
        fixed = (pull.weights.keys() - free) | self.tape.curved
        self.guessed = sorted(type(n.expr).__name__ for n in fixed if n.kind not in SMOOTH)
        work = sum(NODE_WORK + node.expr.size for node in [*self.tape.nodes, *self.domains])
        self.max_steps = int(np.clip(WORK / (work + 1), MIN_STEPS, MAX_STEPS))
        self.steps, self.exhausted = 0, False

    def _pull(self, us: list[Array]) -> Values:
        """Aᵀu."""
        seeds = [seed for kink, u in zip(self.kinks, us, strict=True) for seed in kink.seeds(u)]
        return self.tape.backward(self.values, seeds).gradient

    def _linearised(self, point: Values) -> Values:
        """The kinks' arguments at `point`, to first order."""
        if not self.tape.curved:
            return self.tape.forward(point)
        x = self.values
        near = self.tape.forward({v: x[v] + PROBE * (point[v] - x[v]) for v in self.tape.variables})
        return {node: x[node] + finite(a - x[node]) / PROBE for node, a in near.items()}

    def _length(self, v: Node) -> Unit:
        return self.units.size[v] / self.units.force[v]

    def _descend(self, us: list[Array], assumed: Values) -> tuple[Values, Values]:
        """x⁺ and g + Aᵀu. An `assumed` multiplier takes the place of a variable's projection."""
        pulled, point, gradient = self._pull(us), {}, {}
        for v, domain in self.domains.items():
            length = self._length(v)
            gradient[v] = domain.subspace(self.smooth[v] + pulled.get(v, 0))
            if v in assumed:
                point[v] = self.values[v] - length * (gradient[v] - assumed[v])
            else:
                point[v] = domain.project(self.values[v] - length * gradient[v], np.sqrt(length))
        return point, gradient

    def _distance(self, us: list[Array], others: list[Array]) -> float:
        trios = zip(self.kinks, us, others, strict=True)
        return max((largest((u - other) * kink.leverage) for kink, u, other in trios), default=0.0)

    def _ascend(self, us: list[Array], values: Values, damping: float = 1) -> list[Array]:
        pairs = zip(self.kinks, us, strict=True)
        return [kink.ascend(u, kink.argument(values), kink.rate / damping) for kink, u in pairs]

    def _step(self, us: list[Array], assumed: Values) -> Step:
        point, gradient = self._descend(us, assumed)
        moved = self.units.distance(self.values, point)
        residual = max(moved, self._distance(us, self._ascend(us, self.values)))
        pairs = zip(self.kinks, us, strict=True)
        shortfall = sum(kink.shortfall(u, self.values) for kink, u in pairs)
        return Step(point, gradient, residual, shortfall)

    def _is_accurate(self, us: list[Array], point: Values) -> bool:
        """Whether the exact proximal step is at least half as long as this one.

        The two end within √(2 · gap) of each other, for the duality gap of u.
        """
        values = self.tape.forward(point)
        gap = sum(abs(kink.shortfall(u, values)) for kink, u in zip(self.kinks, us, strict=True))
        moves = {v: x - self.values[v] for v, x in point.items()}
        return 8 * gap <= sum(inner(d, d / self._length(v)) for v, d in moves.items())

    def _lipschitz(self) -> float:
        """The dual gradient's Lipschitz constant, in the rates' metric, by power iteration."""
        rng, norm, unit = np.random.default_rng(0), 1.0, np.sqrt(self.units.cost)
        x = self.values
        us = [rng.normal(0, unit, np.shape(kink.u)) for kink in self.kinks]
        for _ in range(POWER_STEPS):
            pulled = self._pull([u * np.sqrt(k.rate) for k, u in zip(self.kinks, us, strict=True)])
            moved = self._linearised({v: x[v] + self._length(v) * g for v, g in pulled.items()})
            us = [finite(k.argument(moved) - k.argument(x)) * k.rate**0.5 for k in self.kinks]
            norm = np.sqrt(sum(inner(u, u) for u in us)) / unit
            us = [ratio(u, norm) for u in us]
        return POWER_MARGIN * norm or 1.0

    def turns_within(self, step: Step, distance: float) -> bool:
        """Whether the Lagrangian has stopped falling, that far along the step."""
        x, length = self.values, self.units.distance(self.values, step.point)
        if not distance < length < np.inf:
            return False
        moves = {v: (end - x[v]) * (distance / length) for v, end in step.point.items()}
        there = self.whole.forward({v: x[v] + move for v, move in moves.items()})
        smooth = self.whole.backward(there, self.seeds, stop=self.free).gradient
        slope = sum(inner(step.gradient[v], move) for v, move in moves.items())
        return 0 < -slope < sum(inner(smooth[v] - self.smooth[v], moves[v]) for v in moves)

    def prime(self, multiplier: Array, goal: float) -> None:
        """Start the search from the u that fits a guess at the first cone's multiplier.

        This takes no projection on that cone, and a wrong guess costs only time.
        """
        cones = [v for v, d in self.domains.items() if d.cone and v.expr.shape == multiplier.shape]
        if cones and self.kinks and self._step([kink.u for kink in self.kinks], {}).residual > goal:
            assumed = {cones[0]: self.domains[cones[0]].cone * finite(multiplier)}
            self.search(PRIMING_GOAL * goal, PRIMING_STEPS, assumed)
            self.exhausted = False

    def search(self, goal: float, max_steps: int = 0, assumed: Values | None = None) -> Step:
        """Move each kink's u. Returns the first step within `goal`, or else the best one found."""
        assumed = assumed or {}
        us = ahead = [kink.u for kink in self.kinks]
        best = self._step(us, assumed)
        if best.residual <= goal or not self.kinks:
            return best
        damping, age = self._lipschitz(), 0
        for count in range(1, (max_steps or self.max_steps) + 1):
            self.steps += 1
            point, _ = self._descend(ahead, assumed)
            new = self._ascend(ahead, self._linearised(point), damping)
            trios = list(zip(self.kinks, us, new, strict=True))
            steps = zip(trios, ahead, strict=True)
            uphill = sum(inner(ratio(n - a, k.rate), n - u) for (k, u, n), a in steps)
            age = age + 1 if uphill >= 0 else 0
            before, us, ahead = ahead, new, [n + age / (age + 3) * (n - u) for _, u, n in trios]
            if count % STEPS_PER_TEST == 0:
                step = self._step(us, assumed)
                best = step if max_steps else min(best, step, key=lambda s: s.residual)
                moved = self.units.distance(self.values, point)
                settled = damping * self._distance(us, before) <= SETTLED * moved
                if best.residual <= goal or (settled and self._is_accurate(us, step.point)):
                    break
        else:
            self.exhausted = True
        for kink, u in zip(self.kinks, us, strict=True):
            kink.u = u
        return best
