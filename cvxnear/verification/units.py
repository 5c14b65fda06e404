"""The units in which residuals are measured. They come from the model and the point."""

from dataclasses import dataclass

import numpy as np

from cvxnear.verification.arrays import Array, Unit, finite, is_square, largest, ratio
from cvxnear.verification.atom_domains import is_barrier
from cvxnear.verification.checks import Unsupported
from cvxnear.verification.conditions import (
    CURVED,
    Duals,
    StandardConstraint,
    absolute_seeds,
    seeds_of,
)
from cvxnear.verification.entry_sizes import MAX_LINKS, ByVariable, entry_sizes
from cvxnear.verification.nonlinear import SPECTRAL_NONSMOOTH
from cvxnear.verification.rank_one_bounds import scaled_rank_one_bound
from cvxnear.verification.recorded_problem import RecordedProblem
from cvxnear.verification.tape import Node, Tape, Values

PROBE_MARGIN = 0.5  # of an argument's size: this far inside its domain, an atom's slope is typical


@dataclass
class Units:
    """The typical size of each quantity in the optimality conditions, by which it is divided.

    A variable has one number, or one for each entry; for a square matrix these form some ddᵀ.
    """

    size: ByVariable  # of each variable's entries
    gradient: ByVariable  # of the entries of the Lagrangian's gradient in each variable
    cost: float  # of the objective: size × gradient, for the variable with most entries
    node_size: Values  # how far each node moves when the variables move by their size
    # How far a unit multiplier on each node moves the gradient, relative to the gradient's unit.
    # So dual · dual_scale has no dimension.
    dual_scale: Values

    def of_rows(self, constraint: StandardConstraint, values: Values) -> Unit:
        """The unit of each row of a constraint: how far it can move, or else its larger side."""
        movement = constraint.sum_of_sides(self.node_size)
        return constraint.cone_preserving(np.maximum(movement, constraint.larger_side(values)))

    def of_duals(self, constraint: StandardConstraint, values: Values) -> Unit:
        """One over the unit of each row's dual, in a form that keeps the dual's cone."""
        scale = constraint.sum_of_sides(self.dual_scale)
        if constraint.cone not in CURVED:
            return constraint.cone_preserving(scale)
        # The row's unit times the dual's is the same in all rows of one cone.
        unit = self.of_rows(constraint, values)
        return unit * (scale / unit).max(axis=0)

    def step_length(self, variable: Node) -> Unit:
        """The step length at which a gradient of typical size moves each entry by its size."""
        return self.size[variable] / self.gradient[variable]

    def relative_moves(self, start: Values, end: Values) -> Values:
        """(end − start) / size, for each variable in `end`."""
        return {
            variable: (x - start[variable]) / self.size[variable] for variable, x in end.items()
        }

    def distance(self, start: Values, end: Values) -> float:
        """The largest entry of |end − start| / size, over the variables in `end`."""
        return max(map(largest, self.relative_moves(start, end).values()), default=0.0)

    def coarseness(self, finer: "Units") -> float:
        """The largest factor by which an entry's size or gradient exceeds the one in `finer`."""
        factors = [largest(unit / finer.size[variable]) for variable, unit in self.size.items()]
        for variable, unit in self.gradient.items():
            factors.append(largest(unit / finer.gradient[variable]))
        return max(factors, default=1.0)

    def with_gradient_times(self, factor: float) -> "Units":
        """These units for an objective `factor` times as large. Step lengths fall by as much."""
        gradient = {variable: unit * factor for variable, unit in self.gradient.items()}
        dual_scale = {node: scale / factor for node, scale in self.dual_scale.items()}
        return Units(self.size, gradient, self.cost * factor, self.node_size, dual_scale)


def has_spectral_term(
    problem: RecordedProblem, values: Values, duals: Duals, objective_weight: float
) -> bool:
    """Whether lambda_max, or the nuclear or spectral norm, has a nonzero weight in the Lagrangian.

    Their subgradients can be searched only with one unit for the whole of each variable.
    """
    if not any(node.kind in SPECTRAL_NONSMOOTH for node in problem.tape.nonlinear):
        return False
    seeds = [(problem.objective, np.asarray(objective_weight)), *seeds_of(duals)]
    weights = problem.tape.backward(values, seeds).weights
    return any(node.kind in SPECTRAL_NONSMOOTH for node in weights)


def choose_units(problem: RecordedProblem, values: Values, size: ByVariable | None = None) -> Units:
    """The units for the point in `values`. By default, every entry has a `size` of its own.

    The unit of the gradient is the size of the objective's gradient, entry by entry. A variable
    that is not in the objective takes it from those with which it shares a constraint.
    """
    size = size or entry_sizes(problem, values, by_row=True)
    probes = [problem.origin(), typical_point(problem, size)]
    objective_seeds = [(problem.objective, np.ones(()))]
    terms = gradient_terms(problem.objective_tape, values, probes, objective_seeds)
    gradient = {
        variable: _gradient_unit(term, size[variable])
        for variable, term in terms.items()
        if term.any()
    }
    cost = _cost_unit(size, gradient)
    if not problem.objective.varies:  # zero duals fit, and a solver's noise in them is absolute
        cost = max([cost, *map(largest, size.values())])
    for _ in range(MAX_LINKS):
        without_unit = [variable for variable in size if variable not in gradient]
        if not without_unit:
            break
        # Give each row the multiplier that would balance the gradients whose unit is known.
        dual_scale = _dual_scale(problem, values, gradient)
        multipliers = {
            constraint: finite(ratio(1, constraint.sum_of_sides(dual_scale)))
            for constraint in problem.supported
        }
        terms = gradient_terms(problem.tape, values, probes, absolute_seeds(multipliers))
        for variable in without_unit:
            if terms[variable].any():
                gradient[variable] = _gradient_unit(terms[variable], size[variable])
    gradient = {variable: gradient.get(variable, cost / size[variable]) for variable in size}
    node_size = problem.tape.propagate(values, size, norm=2, local=True)
    if not all(np.isfinite(unit).all() for unit in (cost, *size.values(), *gradient.values())):
        raise Unsupported("the data are so large that the objective's terms overflow")
    return Units(size, gradient, cost, node_size, _dual_scale(problem, values, gradient))


def evaluate_inside_domains(problem: RecordedProblem, point: Values) -> Values:
    """The value of every node at `point`. From now on, atoms keep a margin from their edges."""
    tape = problem.tape
    values = tape.forward(point)
    edges = [(node, edge) for node in tape.atoms for edge in node.edges if edge.is_attainable]
    if not edges:
        return values
    node_size = tape.propagate(values, entry_sizes(problem, values, True), norm=2, local=True)
    for node, edge in edges:
        edge.size = node_size[node.args[edge.position]]
    return tape.forward(point)


def typical_point(problem: RecordedProblem, size: ByVariable) -> Values:
    """The point with every entry at its size, except that square matrices are diagonal."""
    point = problem.origin()
    for variable, unit in size.items():
        shape = variable.expr.shape
        pattern = np.eye(shape[-1]) if is_square(shape) else 1
        point[variable] = point[variable] + unit * pattern
    return point


def gradient_terms(
    tape: Tape, values: Values, probes: list[Values], seeds: list[tuple[Node, Array]]
) -> Values:
    """How large each entry of the gradient of Σ ⟨seed, node⟩ gets, or any one term of that entry.

    The gradient may vanish at the point in `values`, so it is also taken at the `probes`. That
    leaves out barriers and exponentials, whose slopes never vanish, and could be huge there.
    """
    peaks: Values = {variable: np.zeros(variable.expr.shape) for variable in tape.variables}
    steep = [
        node
        for node in tape.nonlinear
        if node.kind in ("exp", "xexp") or is_barrier(node.expr, node.kind)
    ]
    for probe in (None, *probes):
        if probe is None:  # the atoms that have no slope in CVXPY have slopes of about one
            derivatives = tape.backward(values, seeds, unknown_slope=1.0)
        else:
            derivatives = tape.backward(_values_at_probe(tape, probe), seeds, stop=steep)
        for variable, gradient in derivatives.gradient.items():
            peak = np.maximum(np.abs(gradient), derivatives.largest_term[variable])
            peaks[variable] = np.maximum(peaks[variable], finite(peak))
    return peaks


def _values_at_probe(tape: Tape, probe: Values) -> Values:
    """The nodes' values at a probe, with arguments moved away from edges where slopes are huge."""
    values = tape.forward(probe)
    for node in tape.atoms:
        for edge in node.edges:
            z = node.args[edge.position]
            values[z] = edge.moved_inside(values[z], PROBE_MARGIN)
    return values


def _gradient_unit(terms: Array, size: Unit) -> Unit:
    """A positive bound on a gradient's terms, in the form of `size`: a number, ffᵀ or an array."""
    if not isinstance(size, np.ndarray):
        return largest(terms)
    if is_square(size.shape):
        return scaled_rank_one_bound(terms, size)
    return np.maximum(terms, largest(terms) * (size / size.max()))


def _cost_unit(size: ByVariable, gradient: ByVariable) -> float:
    """The largest size × gradient in the variable with most entries, or 1 if there is none."""
    candidates = (
        (variable.expr.size, largest(unit * size[variable])) for variable, unit in gradient.items()
    )
    _, cost = max(candidates, default=(0, 0.0))
    return cost or 1.0


def _dual_scale(problem: RecordedProblem, values: Values, gradient: ByVariable) -> Values:
    """For each entry of each node, the 2-norm of its coefficients over the gradient's units."""
    inverses = {variable: 1 / unit for variable, unit in gradient.items()}
    return problem.tape.propagate(values, inverses, norm=2)
