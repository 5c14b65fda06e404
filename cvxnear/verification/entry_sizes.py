"""The size of every entry of every variable: the unit in which its error is measured.

Entry (i, j) of a square matrix has the size dᵢdⱼ, where dᵢ² is the variance Xᵢᵢ. A variance may be
zero but for noise, so it counts as no less than its own datum: the least value at which it would
weigh as much as the rest of a row of the model that it appears in.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from cvxnear.verification.arrays import Array, Unit, finite, is_square, largest, ratio, transposed
from cvxnear.verification.conditions import Condition, absolute_seeds
from cvxnear.verification.covers import cover, diagonal, outer
from cvxnear.verification.statement import Statement
from cvxnear.verification.tape import Node, Values

ByVariable = dict[Node, Unit]
Masks = dict[Condition, Array]  # some of the rows of each constraint

SEPARATE_VARIABLES = 8  # with more, those of one shape are sized together, in one pass of the tape
NEARLY_ACTIVE = 1e-3  # a row with less slack than this, beside its constant, counts as data
LINKS = 3  # a unit is handed on through at most this many rows; each costs two passes of the tape
ROUNDING = 1e-15  # the error that a decomposition leaves in a variance, relative to the largest


def sizes(
    statement: Statement, values: Values, by_row: bool, rows: Masks | None = None
) -> ByVariable:
    """The size of each entry or, without `by_row`, one size for each variable.

    `rows` are those that count as data for the one size; see `_overall_sizes`.
    """
    at_origin = statement.tape.forward(statement.origin())
    overall = _overall_sizes(statement, values, at_origin, rows)
    data = _data_from_constants(statement, values, at_origin)
    for v, own in data.items():  # variables that were sized together must not share their data
        if len(overall) > SEPARATE_VARIABLES and own.any():
            overall[v] = max(largest(values[v]), min(overall[v], largest(own)))
    result: ByVariable = dict(overall)
    squares = [v for v in overall if is_square(v.expr.shape)]
    if not (by_row and squares):
        return result
    known: ByVariable = {}
    for _ in range(LINKS):
        for v in squares:
            if data[v].any():
                result[v], known[v] = _matrix_size(values[v], np.minimum(data[v], overall[v]))
        if len(squares) == len(overall) and all(np.all(known.get(v, 0)) for v in squares):
            break
        linked = _data_from_sizes(statement, values, known)
        for v in overall.keys() - squares:
            result[v] = _linked_size(values[v], linked[v], overall[v])
        if not any(linked[v][data[v] == 0].any() for v in squares):
            break
        data = {v: np.where(data[v] > 0, data[v], linked[v]) for v in squares}
    return result


def above_rounding(size: ByVariable, values: Values) -> ByVariable | None:
    """The sizes with each variance that may be a rounded zero raised; None if there is none.

    Such a variance is below ROUNDING times one with which it has a covariance, and is given that.
    """
    raised = {}
    for v, s in size.items():
        if isinstance(s, np.ndarray) and is_square(s.shape):
            own = diagonal(s)
            partner = (own[..., None, :] * (values[v] != 0)).max(axis=-1)
            if (is_dust := own < ROUNDING * partner).any():
                raised[v] = outer(np.sqrt(np.where(is_dust, partner, own)))
    return size | raised if raised else None


def _matrix_size(x: Array, data: Array) -> tuple[Array, Array]:
    """ddᵀ for a square matrix, and the same with zeros in the rows that have no data.

    A row's data are on its diagonal or, failing that, anywhere in it. One with none is at least as
    large as the smallest row that has some.
    """
    identity = np.eye(x.shape[-1], dtype=bool)
    data = np.maximum(data, transposed(data))
    data = data * (identity | ~outer(diagonal(data) > 0))
    has_data = data.any(axis=-1)
    d = np.sqrt(diagonal(cover(np.maximum(np.abs(x), data))))
    d = np.maximum(d, d[has_data].min())
    return outer(d), outer(d * has_data)


def _linked_size(x: Array, linked: Array, overall: float) -> Unit:
    """One size for a variable that is not square, but less where a matrix's row gives it less."""
    size = np.where(linked > 0, np.minimum(np.maximum(np.abs(x), linked), overall), overall)
    return overall if np.all(size == overall) else size


def _data_from_constants(statement: Statement, values: Values, at_origin: Values) -> Values:
    """Each entry's datum from the rows that hold a constant, or zero if it is in none."""
    terms = statement.tape.spread(values, {v: np.abs(values[v]) for v in statement.domains}, 1)

    def weight(constant: Array, term: Array) -> Array:
        return np.where(constant != 0, np.maximum(np.abs(constant), term), 0)

    return _data(
        statement,
        values,
        lambda node: weight(at_origin[node], terms[node]),
        lambda c: weight(c.value(at_origin), c.spread(terms)),
    )


def _data_from_sizes(statement: Statement, values: Values, known: ByVariable) -> Values:
    """Each entry's datum from the rows that it shares with entries of `known` size."""
    terms = statement.tape.spread(values, known, 1)
    return _data(
        statement,
        values,
        lambda node: terms.get(node, np.zeros(node.expr.shape)),
        lambda c: c.spread(terms),
    )


def _data(
    statement: Statement,
    values: Values,
    of_argument: Callable[[Node], Array],
    of_constraint: Callable[[Condition], Array],
) -> Values:
    """For each entry, 1 / Σ |coefficient| / weight, over the rows that have a weight.

    That is about the least of weight / |coefficient|, and takes one reverse pass. The rows are
    those of the constraints, and the entries of the affine arguments of nonlinear terms.
    """
    tape = statement.tape
    arguments = [arg for node in tape.atoms if node in tape.curved for arg in node.args]
    seeds = [(a, finite(ratio(1, of_argument(a)))) for a in arguments if a.varies and a.affine]
    rows = statement.known + statement.implied
    seeds += absolute_seeds({c: finite(ratio(1, of_constraint(c))) for c in rows})
    totals = tape.absolute_backward(values, seeds)
    return {v: finite(ratio(1, total.real)) for v, total in totals.items()}


def _overall_sizes(
    statement: Statement, values: Values, at_origin: Values, rows: Masks | None
) -> dict[Node, float]:
    """Each variable's largest entry, or the size it would need to match the data if that is larger.

    The data are the targets of the objective or, for a variable with none, the active constraints
    (or the given `rows`).
    """
    size = {v: largest(values[v]) for v in statement.domains}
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
    return {v: s or fallback for v, s in result.items()}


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
