"""Find what a Python loop has built, and read it as a batch: sums, stacks, atoms and constraints.

`alike` does the reading.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine
from cvxnear.detect.alike import (
    LARGEST_ARRAY,
    LARGEST_NODE,
    SMALLEST_BATCH,
    AffineBatch,
    BatchReader,
    Nodes,
    NotBatchable,
)
from cvxnear.detect.linear_atoms import Value
from cvxnear.expressions.kinds import is_cvxpys, kind
from cvxnear.linalg import Array
from cvxnear.linalg.entries import spread

if TYPE_CHECKING:
    from cvxnear.detect.interpreter import Interpreter

# An atom of an argument with more entries is not merged, since it may show a symmetry or a weight.
LARGEST_MERGED = 64
LINEAR_CONSTRAINTS = ("Equality", "Inequality")


def read_long_sum_or_stack(interpreter: "Interpreter", node: cp.Expression) -> Value | None:
    """The value of a sum or a stack, with its many arguments read as a batch.

    Returns None if it must be read node by node, as when it is constant or has non-finite data.
    """
    name = kind(node)
    is_small_sum = name == "AddExpression" and node.size <= LARGEST_NODE
    if (is_small_sum or name in ("Hstack", "Vstack")) and interpreter.all_finite:
        with _attempt(interpreter):
            reader = BatchReader(interpreter.value, _AtomMerger(interpreter))
            value = BatchReader.RULES[name](reader, [node])
            if value is not None and value.parts and interpreter.all_finite:
                return value._replace(shape=node.shape)
    return None


def merged_constraints(
    interpreter: "Interpreter", constraints: Sequence[cp.Constraint]
) -> Iterator[tuple[list[int], Affine]]:
    """Merge constraints on vectors that have the same form, variables and merged atoms.

    Yields each group's indices in `constraints`, and its concatenated expressions. Constraints
    that can be read as a batch but not merged have their values cached in the interpreter.
    """
    by_form = defaultdict[Hashable, list[int]](list)
    for k, constraint in enumerate(constraints):
        name = kind(constraint)
        if name in LINEAR_CONSTRAINTS or name == "PSD":
            by_form[name, constraint.expr.shape, *map(type, constraint.args)].append(k)
    for indices in by_form.values():
        if len(indices) < SMALLEST_BATCH or not interpreter.all_finite or interpreter.noise:
            continue
        nodes = [constraints[k].expr for k in indices]
        with _attempt(interpreter):
            values = BatchReader(interpreter.value, _AtomMerger(interpreter)).concatenated(nodes)
            is_vector = len(nodes[0].shape) < 2 or 1 in nodes[0].shape
            may_merge = is_vector and kind(constraints[indices[0]]) in LINEAR_CONSTRAINTS
            for members, rows in _mergeable_groups(interpreter, nodes, values, may_merge):
                if not _limits_squares(interpreter, rows):
                    yield [indices[k] for k in members], rows


@contextmanager
def _attempt(interpreter: "Interpreter") -> Iterator[None]:
    """Read a batch, or give up and discard the atoms merged for it, whose nodes are read again."""
    count = len(interpreter.atoms)
    try:
        yield
    except NotBatchable:
        new_atoms = map(id, interpreter.atoms[count:])
        interpreter.accounted.update(key for key in new_atoms if key in interpreter.merged)


def _limits_squares(interpreter: "Interpreter", rows: Affine) -> bool:
    """Whether the rows put constant limits on squares. Read apart, those are balls or bounds."""
    atoms, rest = rows.split_atoms()
    if atoms is None or rest.parts:
        return False
    used = (interpreter.atom_at(output)[0] for output in np.unique(atoms.columns))
    return any(kind(atom) == "power" and atom.p.value == 2 for atom in used)


def _mergeable_groups(
    interpreter: "Interpreter", nodes: Nodes, values: Affine, may_merge: bool = True
) -> Iterator[tuple[list[int], Affine]]:
    """Yield the large groups of nodes that read the same variables, as indices and values.

    `values` has the entries of all the nodes, end to end. The groups go by variable so that
    merging does not couple independent parts of the model. The values of the other nodes are
    cached in the interpreter.
    """
    if not interpreter.all_finite:  # only the interpreter knows where a zero weight hides a NaN
        raise NotBatchable
    count = len(nodes)
    size = values.size // count
    starts = size * np.arange(count)
    groups = _group_by_variables(interpreter, values, count) if may_merge else _singletons(count)
    for members in groups:
        if len(members) >= SMALLEST_BATCH:
            rows = _without_empty_parts(AffineBatch(values, starts[members]).take(np.arange(size)))
            if rows.parts:
                yield members, rows
        elif not values.is_factored:
            for k in members:
                value = _without_empty_parts(values.take_consecutive(k * size, nodes[k].shape))
                # A real node must not inherit a complex type from the others in its batch.
                if value.parts and (not value.is_complex or nodes[k].is_complex()):
                    interpreter.remember(nodes[k], value)


def _singletons(count: int) -> list[list[int]]:
    return [[k] for k in range(count)]


def _group_by_variables(interpreter: "Interpreter", values: Affine, count: int) -> list[list[int]]:
    """Group `count` concatenated expressions by the variables, atoms and products they read."""
    variable_starts = np.array([block.start for block in interpreter.blocks])
    variables = variable_starts.size
    products = variables + len(interpreter.atom_starts)
    if count * products > LARGEST_ARRAY:
        return _singletons(count)
    size = values.size // count
    # A row for each expression, and a column for each variable, each atom and each product.
    reads = np.zeros((count, products + len(values.parts)), bool)
    for k, (source, entries) in enumerate(values.parts):
        column: Array | int
        if source is affine.ATOMS:
            column = (
                variables + np.searchsorted(interpreter.atom_starts, entries.columns, "right") - 1
            )
        elif source is not None:
            column = products + k
        elif variables > 1:
            column = variable_starts.searchsorted(entries.columns, "right") - 1
        else:
            column = 0
        reads[entries.row_numbers() // size, column] = True
    groups = defaultdict[bytes, list[int]](list)
    for k, row in enumerate(reads):
        groups[row.tobytes()].append(k)
    return list(groups.values())


def _without_empty_parts(value: Affine) -> Affine:
    return value._replace(parts=tuple(part for part in value.parts if part.entries.columns.size))


class _AtomMerger:
    """Replaces many small atoms of one form by a single atom of a long vector or of a matrix.

    For example, exp(z₁), exp(z₂), … become the entries of exp((z₁, z₂, …)), and ‖z₁‖, ‖z₂‖, … the
    norms of a matrix's rows. That is one atom to read or to lower, and one term to solve.
    """

    def __init__(self, interpreter: "Interpreter") -> None:
        self.interpreter = interpreter

    def __call__(self, reader: BatchReader, nodes: Nodes) -> Affine | None:
        """The outputs of non-affine nodes of one form, end to end; None if no rule merges them.

        Nodes that read the same variables are merged if they are many. The others stay separate.
        """
        first = nodes[0]
        make_atom = _merging_rule(nodes)
        if make_atom is None or any(arg.size > LARGEST_MERGED for arg in first.args):
            return None
        by_position = list(zip(*(node.args for node in nodes), strict=True))
        arguments = [reader.concatenated(args) for args in by_position]
        leading = next((k for k, values in enumerate(arguments) if values.parts), 0)
        merged: list[int] = []
        outputs = []
        for members, _ in _mergeable_groups(
            self.interpreter, by_position[leading], arguments[leading]
        ):
            group = [nodes[k] for k in members]
            stand_ins = [
                self._stand_in(group, k, AffineBatch.split(values, len(nodes)), members)
                for k, values in enumerate(arguments)
            ]
            atom = make_atom(stand_ins)
            self.interpreter.merged[id(atom)] = group
            outputs.append(self.interpreter.affine(atom))
            merged += members
        separate = sorted(set(range(len(nodes))) - set(merged))
        outputs += [self.interpreter.affine(nodes[k]) for k in separate]
        starts = first.size * np.argsort(merged + separate)
        return AffineBatch(affine.concatenate(outputs), starts).take(np.arange(first.size))

    def _stand_in(
        self, group: Nodes, position: int, batch: AffineBatch, members: list[int]
    ) -> cp.Expression:
        """A matrix whose rows are the group's arguments at `position`: the batch's `members`."""
        first = group[0]
        shape = first.args[position].shape
        new_shape = first.shape if is_cvxpys(first, Elementwise) else shape
        rows = AffineBatch(batch.vector, batch.starts[members]).broadcast(shape, new_shape)
        is_complex = rows.is_complex and any(node.args[position].is_complex() for node in group)
        rows = _without_empty_parts(rows if is_complex else rows.real())
        matrix_shape = len(group), rows.size // len(group)
        if not rows.parts:
            return cp.Constant(spread(rows.constant, rows.size).reshape(matrix_shape))
        return self.interpreter.placeholder(rows._replace(shape=matrix_shape), complex=is_complex)


def _merging_rule(nodes: Nodes) -> Callable[[list[cp.Expression]], cp.Expression] | None:
    """How to make one atom that applies the nodes' function to each row of its arguments."""
    first = nodes[0]
    if is_cvxpys(first, Elementwise):
        return first.copy
    if first.size > 1:
        return None
    if kind(first) == "Pnorm" and first.p == 2:
        return lambda args: cp.norm(args[0], axis=1)
    if type(first) is cp.log_sum_exp:
        return lambda args: cp.log_sum_exp(args[0], axis=1)
    if kind(first) == "quad_over_lin" and all(_is_positive(node.args[1]) for node in nodes):
        return lambda args: cp.square(cp.norm(args[0] / args[1].value ** 0.5, axis=1))
    return None


def _is_positive(divisor: cp.Expression) -> bool:
    value = divisor.value if divisor.is_constant() else None
    return value is not None and value > 0
