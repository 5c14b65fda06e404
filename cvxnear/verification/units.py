"""The units in which residuals are measured. They come from the model and the point."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cvxnear.verification.arrays import Array, Unit, balanced, finite, largest
from cvxnear.verification.conditions import Condition, Duals, seeds_of
from cvxnear.verification.linear import Unsupported
from cvxnear.verification.nonlinear import SPECTRAL_KINKS
from cvxnear.verification.statement import Statement
from cvxnear.verification.tape import Node, Values
from cvxnear.verification.variances import graded

ByVariable = dict[Node, Unit]
Masks = dict[Condition, Array]  # some of the rows of each constraint

SEPARATE_VARIABLES = 8  # with more, those of one shape are sized together, in one pass of the tape
NEARLY_ACTIVE = 1e-3  # a row with less slack than this, beside its constant, counts as data
# The least ratio between the work (size × force) of two rows. The projection on the cone sees its
# square root, and so still has eight digits for the lightest row.
LIGHTEST = 1e-16
# Rows that barely count in the objective converge last. In the conditions on multipliers,
# their deviation and force count up to this many times larger.
LIGHT_ALLOWANCE = 5


@dataclass
class Units:
    """A variable's size and force are numbers, or matrices of the form ddᵀ."""

    size: ByVariable  # of each variable's entries
    force: ByVariable  # of the entries of the gradient in each variable
    cost: float  # size × force of the variable with most entries: the unit of the objective
    spread: Values  # how much each node moves when the variables move by their size
    leverage: Values  # the relative force on the variables of a unit multiplier on each node

    def row(self, c: Condition, values: Values) -> Unit:
        """The unit of each row of a constraint."""
        return c.level(np.maximum(c.spread(self.spread), c.magnitude(values)))

    def moves(self, start: Values, end: Values) -> Values:
        """The change in each variable of `end`, relative to its size."""
        return {v: (x - start[v]) / self.size[v] for v, x in end.items()}

    def distance(self, start: Values, end: Values) -> float:
        return max(map(largest, self.moves(start, end).values()), default=0.0)

    def stiffened(self, factor: float) -> "Units":
        """The same sizes under larger forces, which make a gradient step shorter."""
        force = {v: f * factor for v, f in self.force.items()}
        leverage = {node: a / factor for node, a in self.leverage.items()}
        return Units(self.size, force, self.cost * factor, self.spread, leverage)


def needs_one_unit(statement: Statement, values: Values, duals: Duals, weight: float) -> bool:
    """Whether the Lagrangian has a spectral kink, whose subgradients are searched in one unit."""
    if not any(node.kind in SPECTRAL_KINKS for node in statement.tape.curved):
        return False
    seeds = [(statement.objective, np.asarray(weight)), *seeds_of(duals)]
    weights = statement.tape.backward(values, seeds).weights
    return any(node.kind in SPECTRAL_KINKS for node in weights)


def sizes(
    statement: Statement, values: Values, by_row: bool, rows: Masks | None = None
) -> ByVariable:
    """Each variable's own size, or the size it would need to match the data if that is larger.

    A variable may be zero but for noise, so its value alone is no unit. The data are the targets
    of the objective or, for a variable with none, the active constraints (or the given `rows`).
    With `by_row`, a semidefinite matrix takes its units from the variances that are known.
    """
    tape, size = statement.tape, {v: largest(values[v]) for v in statement.domains}
    at_origin = tape.forward(statement.origin())
    targets = {} if rows is not None else _targets(statement, values, at_origin)
    groups = defaultdict(list)
    for v in size:
        groups[v if len(size) <= SEPARATE_VARIABLES else v.expr.shape].append(v)
    result: dict[Node, float] = {}
    for group in groups.values():
        gains = statement.objective_tape.spread(values, dict.fromkeys(group, 1.0), 1)
        pairs = [(aim, largest(gains[node])) for node, aim in targets.items() if node in gains]
        needed = _matching(pairs) or _matching(_rows(statement, values, at_origin, group, rows))
        result |= {v: max(size[v], needed) for v in group}
    fallback = max(result.values(), default=0) or 1.0
    result = {v: s or fallback for v, s in result.items()}
    return graded(statement, values, at_origin, result) if by_row else dict(result)


def _matching(pairs: list[tuple[float, float]]) -> float:
    """The size at which a variable, multiplied by each gain, is as large as the datum."""
    return max((datum / gain for datum, gain in pairs if gain > 0), default=0.0)


def _targets(statement: Statement, values: Values, at_origin: Values) -> dict[Node, float]:
    """The largest constant in each affine argument of a nonlinear term, where it has weight."""
    tape, targets = statement.objective_tape, {}
    fits = [node for node in tape.curved if all(arg.affine for arg in node.args)]
    weights = tape.backward(values, [(statement.objective, 1.0)], stop=fits).weights
    for node in fits:
        for arg in node.args:
            if arg.varies:
                weight = weights.get(node, np.ones(()))
                counted = weight != 0 if weight.shape == arg.expr.shape else True
                targets[arg] = largest(at_origin[arg] * counted)
    return targets


def _rows(
    statement: Statement, values: Values, at_origin: Values, group: list[Node], rows: Masks | None
) -> list[tuple[float, float]]:
    """For each constraint, the size of its terms without the group, and the group's gain in it."""
    gains = statement.tape.spread(values, dict.fromkeys(group, 1.0), 1)
    rest = {v: largest(values[v]) for v in statement.domains if v not in gains}
    others = statement.tape.spread(values, rest, 1)
    pairs = []
    for c in statement.known:
        if gain := largest(c.spread(gains)):
            constant = np.abs(finite(c.value(at_origin)))
            if rows is not None:
                counted = rows[c]
            elif c.cone == "semidefinite":
                counted = np.linalg.eigvalsh(c.value(values))[-1] >= -NEARLY_ACTIVE * constant
            else:
                counted = c.value(values).real >= -NEARLY_ACTIVE * constant
            pairs.append((largest(constant * counted + c.spread(others)), gain))
    return pairs


def measure(statement: Statement, values: Values, by_row: bool = True) -> Units:
    """Units for the point in `values`. Forces are the objective's gradient there and at zero."""
    size, tape = sizes(statement, values, by_row), statement.objective_tape
    pulls: Values = dict.fromkeys(size, np.zeros(()))
    for where in (values, tape.forward(statement.origin())):
        with suppress(Unsupported):  # the objective need not be differentiable at zero
            pull = tape.backward(where, [(statement.objective, 1.0)])
            for v, gradient in pull.gradient.items():
                pulls[v] = np.maximum(pulls[v], finite(np.maximum(np.abs(gradient), pull.peak[v])))
    work = {v: _work(pulls[v], s) for v, s in size.items()}
    working = ((v.expr.size, largest(w)) for v, w in work.items() if largest(w))
    _, cost = max(working, default=(0, 1.0))
    # No variable is judged by a smaller unit of the objective than the one with most entries.
    force = {
        v: (w * max(cost / largest(w), 1) if largest(w) else cost) / size[v]
        for v, w in work.items()
    }
    return _units(statement, values, size, force, cost)


def for_optimality(statement: Statement, values: Values, units: Units, duals: Duals) -> Units:
    """The units, with more room for the rows of a matrix that count little in the objective.

    With size = ddᵀ and force = ffᵀ, row i does the work dᵢfᵢ. A light row has both raised by up to
    LIGHT_ALLOWANCE, and fᵢ further to the multipliers' force on it. No row ends with more work
    than the heaviest, so large multipliers cannot loosen a check without limit.
    """
    uneven = [v for v, size in units.size.items() if np.ndim(size)]
    if not uneven:
        return units
    if needs_one_unit(statement, values, duals, 1.0):
        return measure(statement, values, by_row=False)
    peak = statement.tape.backward(values, seeds_of(duals)).peak
    size, force = dict(units.size), dict(units.force)
    for v in uneven:
        d, f, load = (np.sqrt(finite(np.diagonal(a[v]))) for a in (size, force, peak))
        heaviest = (d * f).max()
        room = np.minimum.reduce([d.max() / d, f.max() / f, np.sqrt(heaviest / (d * f))])
        room = np.minimum(room, LIGHT_ALLOWANCE)
        d = d * room
        # Large multipliers bring rounding to the projection, and every row must stand above it.
        noise = np.sqrt(LIGHTEST) * ((load * d) ** 2).max() / heaviest
        f = np.clip(np.maximum(load, noise / d), f * room, heaviest / d)
        size[v], force[v] = np.outer(d, d), np.outer(f, f)
    return _units(statement, values, size, force, units.cost)


def _units(
    statement: Statement, values: Values, size: ByVariable, force: ByVariable, cost: float
) -> Units:
    leverage = statement.tape.spread(values, {v: 1 / f for v, f in force.items()}, 2)
    return Units(size, force, cost, statement.tape.spread(values, size, 2), leverage)


def _work(pull: Array, size: Unit) -> Unit:
    """Force times size. It varies from row to row by no more than the sizes can explain."""
    if not isinstance(size, np.ndarray) or not size.ndim:
        return largest(pull) * size
    return balanced(pull * size, max((size.min() / size.max()) ** 2, LIGHTEST))
