"""Find the multipliers that CVXPY does not expose, and measure stationarity with them.

Let g be the gradient of the Lagrangian's smooth part, and A the Jacobian of the arguments z of
its nonsmooth terms. Then x is stationary if some subgradients u of those terms make -(g + Aᵀu)
normal to the variables' domains, that is, if the projected step

    x⁺ = Π(x - t (g + Aᵀu))

does not move. The best u solves the dual of a proximal step on the Lagrangian, which is found
here by accelerated projected ascent. Any u gives a valid bound, so the search stops as soon as
one is good enough; where every term is differentiable, the first one is.
"""

from dataclasses import dataclass

import numpy as np

from cvxnear.verification.arrays import Array, finite, inner, largest, ratio
from cvxnear.verification.conditions import Duals, seeds_of
from cvxnear.verification.recorded_problem import RecordedProblem
from cvxnear.verification.scopes import INNERMOST, Scope, has_kink, left_out
from cvxnear.verification.tape import Tape, Values
from cvxnear.verification.units import Units

DIFFERENCE_STEP = 1e-6  # of a finite difference, relative: small, and far above rounding
SETTLED_SHARE = 1e-3  # the search may end when u moves by this share of the residual
SEARCH_WORK = 2e8  # the array entries that one search may visit, which takes seconds
NODE_WORK = 500  # Python's overhead for each node, counted in such entries
MIN_STEPS = 1000  # allowed even to a huge model, which can need hundreds
MAX_STEPS = 5000  # allowed to a tiny model, whose work would pay for far more
WARM_START_STEPS = 100  # few, since the guessed multiplier may be wrong
WARM_START_GOAL = 1 / 4  # of the search's goal, which leaves room for the guess's error
POWER_STEPS = 12  # of the power iteration for the Lipschitz constant
POWER_MARGIN = 1.2  # that many steps come within this factor of it
STEPS_PER_TEST = 5  # a test for the end costs about as much as a step

Subgradients = list[Array]  # one u for each nonsmooth term


@dataclass
class ProjectedStep:
    """A projected gradient step on the Lagrangian from x, for one choice of subgradients u."""

    point: Values  # x⁺
    gradient: Values  # g + Aᵀu
    residual: float  # the largest relative move of x, or of u in an ascent step
    fenchel_gap: float  # how far the linearised Lagrangian is below the true one, at x


class Lagrangian:
    """objective_weight · f + Σ ⟨dual, g⟩ near the point x in `values`, and its subgradients.

    The search covers the atoms in `scope`. Each of the rest keeps one fixed subgradient.
    """

    def __init__(
        self,
        problem: RecordedProblem,
        values: Values,
        units: Units,
        duals: Duals,
        objective_weight: float,
        scope: Scope = INNERMOST,
    ) -> None:
        self.domains = problem.domains
        self.problem_tape = problem.tape
        self.values = values
        self.units = units
        objective_seed = np.asarray(objective_weight * problem.sense)
        self.seeds = [(problem.objective, objective_seed), *seeds_of(duals)]

        self.searched = scope.atoms(problem.tape, values)
        derivatives = problem.tape.backward(values, self.seeds, stop=self.searched)
        self.smooth_gradient = derivatives.gradient
        self.terms = scope.terms(problem, values, units, self.searched, derivatives.weights)
        self.argument_tape = Tape(arg for term in self.terms for arg in term.args)
        # These atoms get one subgradient of possibly many, which can prove but not disprove.
        self.unsearched = left_out(problem.tape, values, self.searched, derivatives.weights)
        self.unsearched += [node for node in self.argument_tape.nonlinear if has_kink(node, values)]
        self.has_gradient = not derivatives.without_slope
        if self.argument_tape.nonlinear:
            ones = [(arg, np.ones(arg.expr.shape)) for term in self.terms for arg in term.args]
            self.has_gradient &= not self.argument_tape.backward(values, ones).without_slope

        visited = [*self.argument_tape.nodes, *self.domains]
        work_per_step = sum(NODE_WORK + node.expr.size for node in visited)
        self.max_steps = int(np.clip(SEARCH_WORK / (work_per_step + 1), MIN_STEPS, MAX_STEPS))
        self.steps_taken = 0
        self.ran_out_of_steps = False

    def search(
        self, goal: float, max_steps: int = 0, cone_multipliers: Values | None = None
    ) -> ProjectedStep:
        """Improve each term's subgradient u, by Nesterov's accelerated ascent with restarts.

        Returns the first step whose residual is within `goal`. Failing that, it returns the best
        one tested or, if `max_steps` is given, the last, from which a later search can go on.
        Any `cone_multipliers` are used in place of projections on those variables' cones.
        """
        cone_multipliers = cone_multipliers or {}
        current = [term.u for term in self.terms]
        best = self._measured_step(current, cone_multipliers)
        if best.residual <= goal or not self.terms:
            return best
        lipschitz = self._lipschitz()
        extrapolated = current
        since_restart = 0
        for count in range(1, (max_steps or self.max_steps) + 1):
            self.steps_taken += 1
            start = extrapolated
            point, _ = self._descend(start, cone_multipliers)
            previous = current
            current = self._ascend(start, self._linearised_arguments(point), lipschitz)
            # Restart the momentum when the ascent step points against the last change in u.
            alignment = sum(
                inner(ratio(u - u_start, term.step_length), u - u_previous)
                for term, u, u_start, u_previous in zip(
                    self.terms, current, start, previous, strict=True
                )
            )
            since_restart = since_restart + 1 if alignment >= 0 else 0
            momentum = since_restart / (since_restart + 3)
            extrapolated = [
                u + momentum * (u - u_previous)
                for u, u_previous in zip(current, previous, strict=True)
            ]
            if count % STEPS_PER_TEST == 0:
                step = self._measured_step(current, cone_multipliers)
                if max_steps or step.residual < best.residual:
                    best = step
                x_move = self.units.distance(self.values, point)
                is_settled = lipschitz * self._distance(current, start) <= SETTLED_SHARE * x_move
                if best.residual <= goal or (is_settled and self._is_accurate(current, step.point)):
                    break
        else:
            self.ran_out_of_steps = True
        for term, u in zip(self.terms, current, strict=True):
            term.u = u
        return best

    def warm_start(self, multiplier: Array, goal: float) -> None:
        """Move the subgradients to those that fit a guess at the multiplier of a variable's cone.

        The variable is the first with a cone and the guess's shape. This short search needs no
        projection on that cone, and a wrong guess costs only time.
        """
        candidates = [
            variable
            for variable, domain in self.domains.items()
            if domain.cone_sign and variable.expr.shape == multiplier.shape
        ]
        if not (candidates and self.terms):
            return
        if self._measured_step([term.u for term in self.terms], {}).residual > goal:
            variable = candidates[0]
            guess = {variable: self.domains[variable].cone_sign * finite(multiplier)}
            self.search(WARM_START_GOAL * goal, WARM_START_STEPS, guess)
            self.ran_out_of_steps = False

    def has_minimum_within(self, step: ProjectedStep, distance: float) -> bool:
        """Whether the Lagrangian, going from x towards x⁺, stops falling within this distance.

        It does if its slope along the step is negative at x, and positive that far along.
        """
        x = self.values
        full_distance = self.units.distance(x, step.point)
        if not distance < full_distance < np.inf:
            return False
        share = distance / full_distance
        moves = {variable: (end - x[variable]) * share for variable, end in step.point.items()}
        nearby = {variable: x[variable] + move for variable, move in moves.items()}
        tape = self.problem_tape
        gradient = tape.backward(tape.forward(nearby), self.seeds, stop=self.searched).gradient
        slope = sum(inner(step.gradient[variable], move) for variable, move in moves.items())
        rise_in_slope = sum(
            inner(gradient[variable] - self.smooth_gradient[variable], move)
            for variable, move in moves.items()
        )
        return 0 < -slope < rise_in_slope

    def _adjoint(self, subgradients: Subgradients) -> Values:
        """Aᵀu: the gradient in the variables of Σ ⟨u, z⟩, over the nonsmooth terms."""
        pairs = zip(self.terms, subgradients, strict=True)
        seeds = [seed for term, u in pairs for seed in term.seeds(u)]
        return self.argument_tape.backward(self.values, seeds).gradient

    def _linearised_arguments(self, point: Values) -> Values:
        """The nonsmooth terms' arguments at `point`, to first order around x."""
        tape = self.argument_tape
        if not tape.nonlinear:
            return tape.forward(point)
        x = self.values
        nearby = {
            variable: x[variable] + DIFFERENCE_STEP * (point[variable] - x[variable])
            for variable in tape.variables
        }
        return {
            node: x[node] + finite(value - x[node]) / DIFFERENCE_STEP
            for node, value in tape.forward(nearby).items()
        }

    def _descend(
        self, subgradients: Subgradients, cone_multipliers: Values
    ) -> tuple[Values, Values]:
        """Take the step x⁺ = Π(x − t (g + Aᵀu)), and return x⁺ and g + Aᵀu.

        For a variable with a multiplier Z in `cone_multipliers`, x⁺ = x − t (g + Aᵀu − Z).
        """
        nonsmooth_gradient = self._adjoint(subgradients)
        point = {}
        gradients = {}
        for variable, domain in self.domains.items():
            x = self.values[variable]
            t = self.units.step_length(variable)
            gradient = self.smooth_gradient[variable] + nonsmooth_gradient.get(variable, 0)
            gradient = domain.project_on_subspace(gradient)
            if variable in cone_multipliers:
                point[variable] = x - t * (gradient - cone_multipliers[variable])
            else:
                point[variable] = domain.project(x - t * gradient, np.sqrt(t))
            gradients[variable] = gradient
        return point, gradients

    def _ascend(
        self, subgradients: Subgradients, values: Values, lipschitz: float = 1
    ) -> Subgradients:
        """One proximal ascent step on each u, along its term's argument z in `values`."""
        return [
            term.ascend(u, term.argument(values), term.step_length / lipschitz)
            for term, u in zip(self.terms, subgradients, strict=True)
        ]

    def _distance(self, subgradients: Subgradients, others: Subgradients) -> float:
        """The largest entry of the difference of two sets of subgradients, in their units."""
        triples = zip(self.terms, subgradients, others, strict=True)
        differences = (largest((u - other) * term.dual_scale) for term, u, other in triples)
        return max(differences, default=0.0)

    def _measured_step(self, subgradients: Subgradients, cone_multipliers: Values) -> ProjectedStep:
        """The projected step for these subgradients, with a residual that is zero at a solution.

        x must not move in that step, nor u in an ascent step, which it does unless u ∈ ∂φ(z).
        """
        point, gradient = self._descend(subgradients, cone_multipliers)
        x_move = self.units.distance(self.values, point)
        u_move = self._distance(subgradients, self._ascend(subgradients, self.values))
        u_move += max((term.step_error() for term in self.terms), default=0.0)
        pairs = zip(self.terms, subgradients, strict=True)
        gap = sum(term.fenchel_gap(u, self.values) for term, u in pairs)
        return ProjectedStep(point, gradient, max(x_move, u_move), gap)

    def _is_accurate(self, subgradients: Subgradients, point: Values) -> bool:
        """Whether the exact proximal step is at least half as long as this one, to `point`.

        The two end within √(2 · gap) of each other, for the duality gap of the subgradients.
        """
        values = self.argument_tape.forward(point)
        pairs = zip(self.terms, subgradients, strict=True)
        gap = sum(abs(term.fenchel_gap(u, values)) for term, u in pairs)
        squared_length = 0.0
        for variable, x in point.items():
            move = x - self.values[variable]
            squared_length += inner(move, move / self.units.step_length(variable))
        return 8 * gap <= squared_length

    def _lipschitz(self) -> float:
        """The Lipschitz constant of the gradient in u, by power iteration, with a margin.

        It is ‖√S A T Aᵀ √S‖, where S holds the step lengths of u, and T those of x.
        """
        rng = np.random.default_rng(0)
        x = self.values
        unit = np.sqrt(self.units.cost)  # the length of the iterate, which keeps it in range
        iterate = [rng.normal(0, unit, np.shape(term.u)) for term in self.terms]
        norm = 1.0
        for _ in range(POWER_STEPS):
            pairs = zip(self.terms, iterate, strict=True)
            gradients = self._adjoint([u * np.sqrt(term.step_length) for term, u in pairs])
            point = {
                variable: x[variable] + self.units.step_length(variable) * gradient
                for variable, gradient in gradients.items()
            }
            moved = self._linearised_arguments(point)
            iterate = [
                finite(term.argument(moved) - term.argument(x)) * term.step_length**0.5
                for term in self.terms
            ]
            norm = np.sqrt(sum(inner(u, u) for u in iterate)) / unit
            iterate = [ratio(u, norm) for u in iterate]
        return POWER_MARGIN * norm or 1.0
