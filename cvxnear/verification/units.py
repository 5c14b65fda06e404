"""The units in which residuals are measured. They come from the model and the point."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cvxnear.verification.arrays import Array, Unit, finite, is_square, largest, ratio
from cvxnear.verification.conditions import Condition, Duals, absolute_seeds, seeds_of
from cvxnear.verification.covers import cover_in_units
from cvxnear.verification.entry_sizes import LINKS, ByVariable, sizes
from cvxnear.verification.linear import Unsupported
from cvxnear.verification.nonlinear import SPECTRAL_KINKS
from cvxnear.verification.statement import Statement
from cvxnear.verification.tape import Node, Tape, Values


@dataclass
class Units:
    """A size or a force is a number, or one for each entry. For a cone it has the form ddᵀ."""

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

    def coarseness(self, finer: "Units") -> float:
        """The largest factor by which a size or a force here exceeds the one in `finer`."""
        factors = [largest(self.size[v] / finer.size[v]) for v in self.size]
        factors += [largest(self.force[v] / finer.force[v]) for v in self.force]
        return max(factors, default=1.0)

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


def measure(statement: Statement, values: Values, size: ByVariable | None = None) -> Units:
    """Units for the point in `values`, with the given sizes or else each entry's own.

    An entry's force is the size of the objective's gradient in it. A variable that is not in the
    objective takes its force from the variables with which it shares a constraint.
    """
    size = size or sizes(statement, values, by_row=True)
    tape = statement.tape
    probes = [statement.origin(), typical_point(statement, size)]
    objective = [(statement.objective, np.ones(()))]
    pulled = pulls(statement.objective_tape, values, probes, objective)
    force = {v: _force(pull, size[v]) for v, pull in pulled.items() if pull.any()}
    works = ((v.expr.size, largest(f * size[v])) for v, f in force.items())
    cost = max(works, default=(0, 0.0))[1] or 1.0
    for _ in range(LINKS):
        if not (unforced := [v for v in size if v not in force]):
            break
        leverage = _leverage(statement, values, force)
        multipliers = {c: finite(ratio(1, c.spread(leverage))) for c in statement.known}
        pulled = pulls(tape, values, probes, absolute_seeds(multipliers))
        force |= {v: _force(pulled[v], size[v]) for v in unforced if pulled[v].any()}
    force = {v: force.get(v, cost / s) for v, s in size.items()}
    spread = tape.spread(values, size, 2, local=True)
    if not all(np.isfinite(unit).all() for unit in (cost, *size.values(), *force.values())):
        raise Unsupported("the data are so large that the objective's terms overflow")
    return Units(size, force, cost, spread, _leverage(statement, values, force))


def typical_point(statement: Statement, size: ByVariable) -> Values:
    """Every variable at its size, and every square one diagonal."""
    point = statement.origin()
    for v, s in size.items():
        point[v] = point[v] + s * (np.eye(v.expr.shape[-1]) if is_square(v.expr.shape) else 1)
    return point


def pulls(
    tape: Tape, values: Values, probes: list[Values], seeds: list[tuple[Node, Array]]
) -> Values:
    """The largest term in each entry of the gradient of Σ ⟨seed, node⟩.

    The gradient may vanish at the point in `values`, so it is also taken at the `probes`.
    """
    result: Values = {v: np.zeros(v.expr.shape) for v in tape.variables}
    for probe in (None, *probes):
        with suppress(Unsupported):  # a term need not be differentiable at a probe
            pull = tape.backward(values if probe is None else tape.forward(probe), seeds)
            for v, gradient in pull.gradient.items():
                result[v] = np.maximum(
                    result[v], finite(np.maximum(np.abs(gradient), pull.peak[v]))
                )
    return result


def _force(pull: Array, size: Unit) -> Unit:
    """A bound on the pull that is nowhere zero, and has the same form as the size."""
    if not isinstance(size, np.ndarray):
        return largest(pull)
    if is_square(size.shape):
        return cover_in_units(pull, size)
    return np.maximum(pull, largest(pull) * (size / size.max()))


def _leverage(statement: Statement, values: Values, force: ByVariable) -> Values:
    return statement.tape.spread(values, {v: 1 / f for v, f in force.items()}, 2)
