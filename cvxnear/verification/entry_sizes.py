"""The size of every entry of every variable: the unit in which its error is measured.

Entry (i, j) of a square matrix has the size dᵢdⱼ, where dᵢ² is the variance Xᵢᵢ. A variance may be
zero but for noise, so it counts as no less than its *data scale*: the least value at which its
term would be as large as the rest of a row of the model that it appears in.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from cvxnear.verification.arrays import (
    Array,
    Unit,
    diagonal,
    finite,
    is_square,
    largest,
    outer,
    ratio,
    transposed,
)
from cvxnear.verification.conditions import StandardConstraint, absolute_seeds
from cvxnear.verification.rank_one_bounds import rank_one_bound
from cvxnear.verification.recorded_problem import RecordedProblem
from cvxnear.verification.tape import Node, Values

ByVariable = dict[Node, Unit]
RowMasks = dict[StandardConstraint, Array]  # some of the rows of each constraint

SEPARATE_VARIABLES = 8  # with more, those of one shape are sized together, in one pass of the tape
NEARLY_ACTIVE = 1e-3  # a row with less slack than this, relative to its constant, counts as data
MAX_LINKS = 3  # a unit is handed on through at most this many rows; each costs two passes
VARIANCE_ROUNDING = 1e-15  # the error that a decomposition leaves in a variance, over the largest


def entry_sizes(
    problem: RecordedProblem, values: Values, by_row: bool, active_rows: RowMasks | None = None
) -> ByVariable:
    """The size of each entry of each variable or, without `by_row`, one size for each variable.

    A square matrix takes its sizes from its value and from the constants in the rows that it
    appears in. Rows without a constant then hand those sizes on to the other entries in them.
    If `active_rows` are given, only their constants count towards a variable's overall size.
    """
    at_origin = problem.tape.forward(problem.origin())
    overall = _overall_sizes(problem, values, at_origin, active_rows)
    scales = _scales_from_constants(problem, values, at_origin)
    if len(overall) > SEPARATE_VARIABLES:  # variables that were sized together must not share data
        for variable, scale in scales.items():
            if scale.any():
                from_data = min(overall[variable], largest(scale))
                overall[variable] = max(largest(values[variable]), from_data)
    sizes: ByVariable = dict(overall)
    squares = [variable for variable in overall if is_square(variable.expr.shape)]
    if not (by_row and squares):
        return sizes
    settled: ByVariable = {}  # the sizes that rest on data, with zeros in the other entries
    for _ in range(MAX_LINKS):
        for matrix in squares:
            if scales[matrix].any():
                scale = np.minimum(scales[matrix], overall[matrix])
                sizes[matrix], settled[matrix] = _matrix_size(values[matrix], scale)
        all_square = len(squares) == len(overall)
        if all_square and all(np.all(settled.get(matrix, 0)) for matrix in squares):
            break
        linked = _scales_from_sizes(problem, values, settled)
        for variable in overall.keys() - squares:
            sizes[variable] = _linked_size(values[variable], linked[variable], overall[variable])
        if not any(linked[matrix][scales[matrix] == 0].any() for matrix in squares):
            break  # no entry of a square matrix has gained a scale
        scales = {
            matrix: np.where(scales[matrix] > 0, scales[matrix], linked[matrix])
            for matrix in squares
        }
    return sizes


def raise_rounded_variances(sizes: ByVariable, values: Values) -> ByVariable | None:
    """The sizes, with each variance that may be a rounded zero raised; None if there is none.

    Such a variance is below VARIANCE_ROUNDING times the largest with which it has a nonzero
    covariance, and it takes that one's size.
    """
    raised = {}
    for variable, size in sizes.items():
        if isinstance(size, np.ndarray) and is_square(size.shape):
            variances = diagonal(size)
            coupled = np.where(values[variable] != 0, variances[..., None, :], 0).max(axis=-1)
            is_rounding = variances < VARIANCE_ROUNDING * coupled
            if is_rounding.any():
                raised[variable] = outer(np.sqrt(np.where(is_rounding, coupled, variances)))
    return sizes | raised if raised else None


def _matrix_size(x: Array, scale: Array) -> tuple[Array, Array]:
    """Sizes ddᵀ that bound both |x| and its entries' data scales, for a square matrix x.

    A row without a scale is made as large as the smallest row that has one. The second result is
    ddᵀ with zeros in those rows.
    """
    scale = np.maximum(scale, transposed(scale))
    # The scale of entry (i, j) is ignored if both (i, i) and (j, j) have one.
    is_diagonal = np.eye(x.shape[-1], dtype=bool)
    scale = scale * (is_diagonal | ~outer(diagonal(scale) > 0))
    has_scale = scale.any(axis=-1)
    d = np.sqrt(diagonal(rank_one_bound(np.maximum(np.abs(x), scale))))
    d = np.maximum(d, d[has_scale].min())
    return outer(d), outer(np.where(has_scale, d, 0))


def _linked_size(x: Array, linked: Array, overall: float) -> Unit:
    """The size of a variable x that is not square: `overall`, or less in some entries.

    An entry that shares a row with a square matrix has a scale linked > 0 from that row. Its size
    is then max(|x|, linked), up to `overall`.
    """
    size = np.where(linked > 0, np.minimum(np.maximum(np.abs(x), linked), overall), overall)
    return overall if np.all(size == overall) else size


def _scales_from_constants(problem: RecordedProblem, values: Values, at_origin: Values) -> Values:
    """Each entry's data scale from the rows that hold a constant, or zero if it is in none."""
    magnitudes = {variable: np.abs(values[variable]) for variable in problem.domains}
    terms = problem.tape.propagate(values, magnitudes, norm=1)

    def row_size(constant: Array, variable_terms: Array) -> Array:
        return np.where(constant != 0, np.maximum(np.abs(constant), variable_terms), 0)

    return _data_scales(
        problem,
        values,
        lambda node: row_size(at_origin[node], terms[node]),
        lambda constraint: row_size(constraint.value(at_origin), constraint.sum_of_sides(terms)),
    )


def _scales_from_sizes(problem: RecordedProblem, values: Values, settled: ByVariable) -> Values:
    """Each entry's data scale from the rows that it shares with entries of `settled` size."""
    terms = problem.tape.propagate(values, settled, norm=1)
    return _data_scales(
        problem,
        values,
        lambda node: terms.get(node, np.zeros(node.expr.shape)),
        lambda constraint: constraint.sum_of_sides(terms),
    )


def _data_scales(
    problem: RecordedProblem,
    values: Values,
    argument_size: Callable[[Node], Array],
    constraint_size: Callable[[StandardConstraint], Array],
) -> Values:
    """For each entry of each variable, 1 / Σ (|coefficient| / row's size), or zero if in no row.

    That is about the least of row's size / |coefficient|, and takes one reverse pass. The rows are
    the entries of the affine arguments of nonlinear atoms, and those of the constraints. The two
    functions give their sizes; a row of size zero does not count.
    """
    tape = problem.tape
    arguments = [arg for node in tape.atoms if node in tape.nonlinear for arg in node.args]
    seeds = [
        (arg, finite(ratio(1, argument_size(arg))))
        for arg in arguments
        if arg.varies and arg.is_affine
    ]
    row_weights = {
        constraint: finite(ratio(1, constraint_size(constraint)))
        for constraint in problem.supported + problem.implied
    }
    totals = tape.absolute_backward(values, seeds + absolute_seeds(row_weights))
    return {variable: finite(ratio(1, total.real)) for variable, total in totals.items()}


def _overall_sizes(
    problem: RecordedProblem, values: Values, at_origin: Values, active_rows: RowMasks | None
) -> dict[Node, float]:
    """One size for each variable: its largest entry or, if larger, what would match the data.

    The data are the objective's targets or, for a variable with none, the constants of the active
    constraints. If `active_rows` are given, their constants are the only data.
    """
    largest_entry = {variable: largest(values[variable]) for variable in problem.domains}
    targets = _targets(problem, values, at_origin) if active_rows is None else {}
    is_separate = len(largest_entry) <= SEPARATE_VARIABLES
    groups = defaultdict(list)
    for variable in largest_entry:
        groups[variable if is_separate else variable.expr.shape].append(variable)
    sizes: dict[Node, float] = {}
    for group in groups.values():
        gains = problem.objective_tape.propagate(values, dict.fromkeys(group, 1.0), norm=1)
        pairs = [(size, largest(gains[node])) for node, size in targets.items() if node in gains]
        needed = _size_to_match(pairs)
        if not needed:
            needed = _size_to_match(
                _constraint_data(problem, values, at_origin, group, active_rows)
            )
        sizes |= {variable: max(largest_entry[variable], needed) for variable in group}
    default = max(sizes.values(), default=0) or 1.0  # for a variable that is zero and has no data
    return {variable: size or default for variable, size in sizes.items()}


def _size_to_match(pairs: list[tuple[float, float]]) -> float:
    """The least size for which gain · size ≥ datum in every pair (datum, gain) with gain > 0."""
    return max((datum / gain for datum, gain in pairs if gain > 0), default=0.0)


def _targets(problem: RecordedProblem, values: Values, at_origin: Values) -> dict[Node, float]:
    """For each affine argument of a nonlinear atom in the objective, its largest constant.

    For ‖X − C‖ that is max |Cᵢⱼ|. Entries on which the objective puts no weight are left out.
    """
    tape = problem.objective_tape
    fits = [node for node in tape.nonlinear if all(arg.is_affine for arg in node.args)]
    weights = tape.backward(values, [(problem.objective, 1.0)], stop=fits).weights
    targets = {}
    for node in fits:
        weight = weights.get(node, np.ones(()))
        for arg in node.args:
            if arg.varies:
                is_counted = weight != 0 if weight.shape == arg.expr.shape else True
                targets[arg] = largest(at_origin[arg] * is_counted)
    return targets


def _constraint_data(
    problem: RecordedProblem,
    values: Values,
    at_origin: Values,
    group: list[Node],
    active_rows: RowMasks | None,
) -> list[tuple[float, float]]:
    """A pair (datum, gain) for each constraint that holds a variable of the group.

    The datum is the size of its other terms: the constants of its active rows, and the other
    variables. The gain is the most that a row moves when the group's entries move by one.
    """
    gains = problem.tape.propagate(values, dict.fromkeys(group, 1.0), norm=1)
    other_sizes = {
        variable: largest(values[variable]) for variable in problem.domains if variable not in gains
    }
    other_terms = problem.tape.propagate(values, other_sizes, norm=1)
    pairs = []
    for constraint in problem.supported:
        gain = largest(constraint.sum_of_sides(gains))
        if not gain:
            continue
        constant = np.abs(finite(constraint.value(at_origin)))
        if active_rows is not None:
            is_active = active_rows[constraint]
        elif constraint.cone == "semidefinite":
            top_eigenvalue = np.linalg.eigvalsh(constraint.value(values))[-1]
            is_active = top_eigenvalue >= -NEARLY_ACTIVE * constant
        else:
            is_active = constraint.value(values).real >= -NEARLY_ACTIVE * constant
        datum = largest(constant * is_active + constraint.sum_of_sides(other_terms))
        pairs.append((datum, gain))
    return pairs
