"""Check a certificate of infeasibility.

Multipliers in their cones make h(x) = Σ ⟨dual, g(x)⟩ at most zero at every feasible point. A
projected step on h yields an affine minorant, margin + ⟨r, x⟩, over the variables' domains, so
no feasible point lies within margin / ‖r‖ of the origin. For affine constraints and a cone, the
step from the origin settles it. Otherwise accelerated steps go towards the minimum of h, until a
minorant proves the certificate or a point with h ≤ 0 refutes it.

Feasible points may lie far beyond the data, as at the end of a chain X₁₁ ≥ 10⁶ X₀₀, X₂₂ ≥ 10⁶ X₁₁.
So the proof is made twice: with sizes from the data, and with each entry so large that its terms
in h match the margin. The second holds only if the terms cancel in every entry, however small.
"""

import numpy as np

from cvxnear.verification.arrays import (
    NOISE_LEVELS,
    ROUNDING_ERROR,
    Array,
    Unit,
    diagonal,
    finite,
    inner,
    is_square,
    largest,
    outer,
    ratio,
    transposed,
)
from cvxnear.verification.atom_domains import MARGIN
from cvxnear.verification.checks import Check, Unsupported
from cvxnear.verification.conditions import (
    IN_COLUMNS,
    Duals,
    StandardConstraint,
    absolute_seeds,
    clip_negative,
    seeds_of,
    weighted_constraints,
)
from cvxnear.verification.entry_sizes import ByVariable, entry_sizes
from cvxnear.verification.kkt import check_largest
from cvxnear.verification.rank_one_bounds import scaled_rank_one_bound
from cvxnear.verification.recorded_problem import RecordedProblem
from cvxnear.verification.stationarity import Lagrangian, ProjectedStep
from cvxnear.verification.tape import Node, Values
from cvxnear.verification.units import Units, gradient_terms, has_spectral_term, typical_point

CHECKS = ("dual feasibility", "certificate")
RADIUS = 100  # a certificate must exclude every point up to this many times the data's size
SIGNIFICANT = 1e-4  # a row whose term in h is below this share of the largest sets no size
STEPS_PER_ROUND = 50  # of the search for subgradients, which goes on in the next round
ROUND_COST = 3  # in such steps, for the gradient and the trial point
BACKTRACK = 3.0  # divides the step length after a step that overshot
LENGTHEN = 0.8  # divides it after any other, so that it recovers slowly


def check_certificate(problem: RecordedProblem, duals: Duals, tol: float) -> list[Check]:
    """Check that the duals are in their cones, and that they prove the problem infeasible.

    Raises Unsupported if those checks cannot be done.
    """
    problem.require_checkable(duals)
    if not duals:
        raise Unsupported("there is no constraint to hold a certificate")
    if not all(np.isfinite(dual).all() for dual in duals.values()):
        note = "a dual is not finite or has the wrong size"
        return [Check(name, False, note=note) for name in CHECKS]
    start = {
        variable: problem.domains[variable].clip(x) for variable, x in problem.origin().items()
    }
    values = problem.tape.forward(start)
    units = _certificate_units(problem, values, duals)
    residuals = []
    projected = {}  # the proof uses the duals' projections on their cones
    for constraint, dual in duals.items():
        scale = units.of_rows(constraint, values) / units.cost
        scale = np.where(scale > 0, scale, 1 / units.cost)
        outside = constraint.negative_part(dual * scale, scale)
        residuals.append((constraint, outside))
        projected[constraint] = dual - outside / scale
    projected = clip_negative(projected)
    proof = _prove_infeasible(problem, values, units, projected)
    if proof.passed and not _holds_far_away(problem, values, units, projected):
        proof = proof.undecided("feasible points far beyond the data's size are not excluded")
    return [check_largest("dual feasibility", residuals, tol), proof]


def _certificate_units(problem: RecordedProblem, values: Values, duals: Duals) -> Units:
    """Units for h = Σ ⟨dual, g⟩, with the variables sized by the rows that matter in it.

    A certificate has no natural length, so the unit of h is its own largest term.
    """
    terms = {
        constraint: np.abs(dual * finite(constraint.value(values)))
        for constraint, dual in duals.items()
    }
    largest_term = max(map(largest, terms.values()))
    rows = {constraint: term >= SIGNIFICANT * largest_term for constraint, term in terms.items()}
    by_row = not has_spectral_term(problem, values, duals, objective_weight=0.0)
    size = entry_sizes(problem, values, by_row, rows)
    node_size = problem.tape.propagate(values, size, norm=2)
    variable_terms = (
        largest(dual * constraint.sum_of_sides(node_size)) for constraint, dual in duals.items()
    )
    cost = max(largest_term, *variable_terms) or 1.0
    return _units_from_sizes(problem, values, size, cost)


def _units_from_sizes(
    problem: RecordedProblem, values: Values, size: ByVariable, cost: float
) -> Units:
    """Units in which size × gradient = `cost` for every entry of every variable."""
    node_size = problem.tape.propagate(values, size, norm=2)
    gradient = {variable: 1 / unit for variable, unit in size.items()}
    return Units(size, gradient, 1.0, node_size, node_size).with_gradient_times(cost)


def _holds_far_away(problem: RecordedProblem, values: Values, units: Units, duals: Duals) -> bool:
    """Whether the duals also exclude points so large that each entry's terms in h have unit size.

    Noise in a multiplier that should be zero would spoil that, and any certificate will do. So
    the multipliers below each share in NOISE_LEVELS are dropped in turn.
    """
    for level in NOISE_LEVELS:
        kept = {}
        for constraint, dual in duals.items():
            scale = units.of_rows(constraint, values) / units.cost
            kept[constraint] = _without_noise(constraint, dual, scale, level)
        probes = [typical_point(problem, units.size)]
        probed = gradient_terms(problem.tape, values, probes, seeds_of(kept))
        uncancelled = problem.tape.absolute_backward(values, absolute_seeds(kept))
        far_sizes = {}
        for variable, size in units.size.items():
            coefficients = np.maximum(probed[variable], uncancelled[variable].real) / units.cost
            far_sizes[variable] = _far_size(size, coefficients)
        far_units = _units_from_sizes(problem, values, far_sizes, units.cost)
        if _prove_infeasible(problem, values, far_units, kept).passed:
            return True
    return False


def _without_noise(constraint: StandardConstraint, dual: Array, scale: Unit, level: float) -> Array:
    """The dual with zeros where |dual| · scale is below `level`, in a way that keeps its cone.

    A semidefinite dual loses whole rows and columns, and a list of cones loses whole cones.
    """
    is_kept = np.abs(dual) * scale >= level
    if constraint.cone == "semidefinite":
        return dual * outer(diagonal(is_kept))
    return dual * (is_kept.any(axis=0) if constraint.cone in IN_COLUMNS else is_kept)


def _far_size(size: Unit, coefficients: Array) -> Unit:
    """A variable's size, raised to 1 / coefficient wherever it has a nonzero coefficient.

    The result keeps the form of `size`: one number, one for each entry, or ddᵀ.
    """
    if not isinstance(size, np.ndarray):
        return max(size, largest(ratio(1, coefficients)))
    if not is_square(size.shape):
        return np.maximum(size, ratio(1, coefficients))
    has_coefficient = (coefficients + transposed(coefficients)).any(axis=-1)
    far = has_coefficient / diagonal(scaled_rank_one_bound(coefficients, size))
    return outer(np.sqrt(np.maximum(diagonal(size), far)))


def _prove_infeasible(
    problem: RecordedProblem, values: Values, units: Units, duals: Duals
) -> Check:
    """Descend on h = Σ ⟨dual, g⟩ until a minorant shows that h > 0 out to RADIUS, or h ≤ 0.

    The check's residual is the variables' size over the radius that is proved to be infeasible.
    Each round takes one proximal gradient step. A step that falls less than predicted is taken
    again, shorter; any other is followed by Nesterov's momentum, which restarts when h rises.
    """
    rounding = ROUNDING_ERROR * units.cost
    is_affine = all(side.is_affine for constraint in duals for side in constraint.sides)
    has_bounds = any(domain.is_bounded for domain in problem.domains.values())
    one_step_decides = is_affine and not has_bounds
    subgradients: dict[tuple[Node, ...], Array] = {}  # each round starts from the last one's
    residual = np.inf
    if not _is_inside_domains(problem, values):
        values = problem.tape.forward(typical_point(problem, units.size))
    accepted = values  # where the last accepted step ended
    h_accepted = np.inf
    since_restart = 0
    steps_spent = 0
    while True:
        lagrangian = Lagrangian(problem, values, units, duals, objective_weight=0.0)
        if not (lagrangian.has_gradient and _is_inside_domains(problem, values)):
            if values is accepted:
                raise Unsupported("the search for a proof found no point to start from")
            values = accepted  # the momentum has left an atom's domain
            continue
        for term in lagrangian.terms:
            term.u = subgradients.get(term.args, term.u)
        step = lagrangian.search(0, STEPS_PER_ROUND)
        subgradients = {term.args: term.u for term in lagrangian.terms}

        h_start = weighted_constraints(duals, values)
        margin, slope, h_predicted = _minorant(values, units, step, h_start)
        if margin > rounding:
            residual = min(residual, slope / margin)
        end = problem.tape.forward(step.point)
        h_end = weighted_constraints(duals, end) if _is_inside_domains(problem, end) else np.inf
        is_refuted = h_end <= rounding and _within_bounds(problem, end, units)
        if residual <= 1 / RADIUS or one_step_decides or is_refuted or h_start == -np.inf:
            note = f"feasible points within {RADIUS} times the data's size are not excluded"
            return Check.measured("certificate", residual, 1 / RADIUS, note)
        steps_spent += ROUND_COST + lagrangian.steps_taken
        if steps_spent > ROUND_COST * lagrangian.max_steps:
            note = "the search for a proof ran out of steps"
            return Check("certificate", None, residual, 1 / RADIUS, note)

        # What inexact subgradients add to h is not the fault of the step length.
        subgradient_error = sum(term.fenchel_gap(term.u, end) for term in lagrangian.terms)
        if not h_end - subgradient_error <= h_predicted + rounding:
            units = units.with_gradient_times(BACKTRACK)
            continue
        if lagrangian.ran_out_of_steps and h_end > h_start:
            continue  # with the search for subgradients, from the same point
        since_restart = since_restart + 1 if h_end < h_accepted else 0
        momentum = since_restart / (since_restart + 3)
        extrapolated = {
            variable: x + momentum * (x - accepted[variable]) for variable, x in step.point.items()
        }
        values = problem.tape.forward(extrapolated)
        units = units.with_gradient_times(LENGTHEN)
        accepted = end
        h_accepted = h_end


def _is_inside_domains(problem: RecordedProblem, values: Values) -> bool:
    """Whether every atom's arguments are inside its domain, by more than rounding."""
    for node in problem.tape.nonlinear:
        for edge in node.edges:
            z = node.args[edge.position]
            clearance = np.min(edge.clearance(values[z], np.abs(values[z])))
            if z.expr.is_concave() and not clearance > MARGIN:
                return False
    return True


def _within_bounds(problem: RecordedProblem, values: Values, units: Units) -> bool:
    """Whether every variable is within its entrywise bounds, to rounding.

    A step projects a variable that has a cone on the cone alone, so it may end outside them.
    """
    clipped = {
        variable: domain.clip(values[variable]) for variable, domain in problem.domains.items()
    }
    return units.distance(values, clipped) <= ROUNDING_ERROR


def _minorant(
    values: Values, units: Units, step: ProjectedStep, h_start: float
) -> tuple[float, float, float]:
    """The bound h(y) ≥ margin + ⟨r, y⟩ that a projected step of length t from x to x⁺ gives.

    Here r = (x − x⁺) / t. Returns the margin; the norm of r ∘ size; and the value that h(x⁺) does
    not exceed if t is short enough, which is h's linear model there plus ‖x − x⁺‖² / 2t.
    """
    linear_model = h_start - step.fenchel_gap
    offset = 0.0
    proximal_term = 0.0
    squared_norm = 0.0
    for variable, x_next in step.point.items():
        x = values[variable]
        size = units.size[variable]
        r = (x - x_next) * units.gradient[variable] / size
        linear_model += inner(step.gradient[variable], x_next - x)
        offset += inner(r, x_next)
        proximal_term += inner(r, x - x_next) / 2
        squared_norm += inner(r * size, r * size)
    return linear_model - offset, float(np.sqrt(squared_norm)), linear_model + proximal_term
