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

from dataclasses import replace

import numpy as np

from cvxnear.verification import kkt
from cvxnear.verification.arrays import (
    NOISE_LEVELS,
    SUM_ERROR,
    Array,
    Unit,
    finite,
    inner,
    is_square,
    largest,
    ratio,
    transposed,
)
from cvxnear.verification.checks import Check
from cvxnear.verification.conditions import Condition, Duals, absolute_seeds, seeds_of
from cvxnear.verification.covers import cover_in_units, diagonal, outer
from cvxnear.verification.entry_sizes import ByVariable, sizes
from cvxnear.verification.linear import Unsupported
from cvxnear.verification.statement import Statement
from cvxnear.verification.stationarity import Lagrangian, Step
from cvxnear.verification.tape import Node, Values
from cvxnear.verification.units import Units, needs_one_unit, pulls, typical_point

CHECKS = ("dual feasibility", "certificate")
RADIUS = 100  # a certificate must exclude every point up to this many times the data's size
SIGNIFICANT = 1e-4  # a row whose term in h is below this share of the largest sets no size
STEPS_PER_ROUND = 50  # of the search for subgradients, which goes on in the next round
ROUND_COST = 3  # in such steps, for the gradient and the trial point
SHORTER, LONGER = 3.0, 0.8  # the change in stiffness after a step that overshot, or did not


def check_certificate(statement: Statement, duals: Duals, tol: float) -> list[Check]:
    """The checks in CHECKS. Raises Unsupported if they cannot be done."""
    statement.require_checkable(duals)
    if not duals:
        raise Unsupported("there is no constraint to hold a certificate")
    if not all(np.isfinite(dual).all() for dual in duals.values()):
        note = "a dual is not finite or has the wrong size"
        return [Check(name, False, note=note) for name in CHECKS]
    start = {v: statement.domains[v].clip(x) for v, x in statement.origin().items()}
    values = statement.tape.forward(start)
    units = _units(statement, values, duals)
    signs, inside = [], {}
    for c, y in duals.items():
        unit = units.row(c, values) / units.cost
        unit = np.where(unit > 0, unit, 1 / units.cost)
        signs.append((c, outside := c.negative_part(y * unit)))
        inside[c] = y - outside / unit
    inside = kkt.signed(inside)
    proof = _proof(statement, values, units, inside)
    if proof.passed and not _holds_far_away(statement, values, units, inside):
        note = "feasible points far beyond the data's size are not excluded"
        proof = replace(proof, passed=None, note=note)
    return [kkt.worst("dual feasibility", signs, tol), proof]


def combination(duals: Duals, values: Values) -> float:
    """h(x). Weight on a row with an infinite bound makes it -inf."""
    return sum(inner(y, np.where(y == 0, 0, c.value(values))) for c, y in duals.items())


def _units(statement: Statement, values: Values, duals: Duals) -> Units:
    """A certificate has no natural length, so its own largest term is the unit."""
    pull = {c: np.abs(y * finite(c.value(values))) for c, y in duals.items()}
    top = max(map(largest, pull.values()))
    by_row = not needs_one_unit(statement, values, duals, 0.0)
    size = sizes(statement, values, by_row, {c: p >= SIGNIFICANT * top for c, p in pull.items()})
    spread = statement.tape.spread(values, size, 2)
    cost = max(top, *(largest(y * c.spread(spread)) for c, y in duals.items())) or 1.0
    return _sized(statement, values, size, cost)


def _sized(statement: Statement, values: Values, size: ByVariable, cost: float) -> Units:
    """Units in which every entry of every variable does the same work, `cost`."""
    spread = statement.tape.spread(values, size, 2)
    return Units(size, {v: 1 / s for v, s in size.items()}, 1.0, spread, spread).stiffened(cost)


def _holds_far_away(statement: Statement, values: Values, units: Units, duals: Duals) -> bool:
    """Whether the proof holds with each entry so large that its terms in h are of unit size.

    Noise in a multiplier that should be zero would spoil that, and any certificate will do. So
    the multipliers below each share in NOISE_LEVELS are dropped in turn.
    """
    for level in NOISE_LEVELS:
        kept = {
            c: _denoised(c, y, units.row(c, values) / units.cost, level) for c, y in duals.items()
        }
        probes = [typical_point(statement, units.size)]
        terms = pulls(statement.tape, values, probes, seeds_of(kept))
        uncancelled = statement.tape.absolute_backward(values, absolute_seeds(kept))
        terms = {v: np.maximum(t, uncancelled[v].real) / units.cost for v, t in terms.items()}
        size = {v: _far_size(s, terms[v]) for v, s in units.size.items()}
        if _proof(statement, values, _sized(statement, values, size, units.cost), kept).passed:
            return True
    return False


def _denoised(c: Condition, dual: Array, unit: Unit, level: float) -> Array:
    """The dual, still in its cone, with zeros in the rows where dual · unit is below `level`."""
    kept = np.abs(dual) * unit >= level
    if c.cone == "semidefinite":
        return dual * outer(diagonal(kept))
    return dual * (kept[0] if c.cone == "second-order" else kept)


def _far_size(size: Unit, terms: Array) -> Unit:
    """The size, raised to 1 / term in each entry or row that has a term."""
    if not isinstance(size, np.ndarray):
        return max(size, largest(ratio(1, terms)))
    if not is_square(size.shape):
        return np.maximum(size, ratio(1, terms))
    has_term = (terms + transposed(terms)).any(axis=-1)
    far = has_term / diagonal(cover_in_units(terms, size))
    return outer(np.sqrt(np.maximum(diagonal(size), far)))


def _proof(statement: Statement, values: Values, units: Units, duals: Duals) -> Check:
    """Descend on h. The residual is the data's size over the radius that is proved empty.

    Each round takes one proximal gradient step. A step that falls less than it promised is taken
    again, shorter; any other is followed by Nesterov's momentum, which restarts when h rises.
    """
    best, rounding = np.inf, SUM_ERROR * units.cost
    affine = all(side.affine for c in duals for side in c.sides)
    one_step = affine and not any(domain.bounded for domain in statement.domains.values())
    subgradients: dict[tuple[Node, ...], Array] = {}
    last, height, age, spent = values, np.inf, 0, 0
    while True:
        lagrangian = Lagrangian(statement, values, units, duals, 0.0)
        for kink in lagrangian.kinks:
            kink.u = subgradients.get(kink.args, kink.u)
        step = lagrangian.search(0, STEPS_PER_ROUND)
        subgradients = {kink.args: kink.u for kink in lagrangian.kinks}
        here = combination(duals, values)
        margin, slope, promised = _minorant(values, units, step, here)
        if margin > rounding:
            best = min(best, slope / margin)
        reached = statement.tape.forward(step.point)
        there = combination(duals, reached)
        refuted = there <= rounding and _within_bounds(statement, reached, units)
        if best <= 1 / RADIUS or one_step or refuted or here == -np.inf:
            note = f"feasible points within {RADIUS} times the data's size are not excluded"
            return Check.measured("certificate", best, 1 / RADIUS, note)
        spent += ROUND_COST + lagrangian.steps
        if spent > ROUND_COST * lagrangian.max_steps:
            note = "the search for a proof ran out of steps"
            return Check("certificate", None, best, 1 / RADIUS, note)
        unfinished = sum(kink.shortfall(kink.u, reached) for kink in lagrangian.kinks)
        if not there - unfinished <= promised + rounding:
            units, values = units.stiffened(SHORTER), values if np.isfinite(here) else last
            continue
        if lagrangian.exhausted and there > here:
            continue
        age = age + 1 if there < height else 0
        ahead = {v: x + age / (age + 3) * (x - last[v]) for v, x in step.point.items()}
        units, values = units.stiffened(LONGER), statement.tape.forward(ahead)
        last, height = reached, there


def _within_bounds(statement: Statement, values: Values, units: Units) -> bool:
    """A step projects a variable with a cone on that alone, so it may end outside the bounds."""
    clipped = {v: domain.clip(values[v]) for v, domain in statement.domains.items()}
    return units.distance(values, clipped) <= SUM_ERROR


def _minorant(values: Values, units: Units, step: Step, here: float) -> tuple[float, float, float]:
    """The margin, ‖r‖ in units of the sizes, and the most that h is after a short enough step."""
    linear = here - step.shortfall
    offset = curvature = squares = 0.0
    for v, x in step.point.items():
        r = (values[v] - x) * units.force[v] / units.size[v]
        linear += inner(step.gradient[v], x - values[v])
        offset += inner(r, x)
        curvature += inner(r, values[v] - x) / 2
        squares += inner(r * units.size[v], r * units.size[v])
    return linear - offset, float(np.sqrt(squares)), linear + curvature
