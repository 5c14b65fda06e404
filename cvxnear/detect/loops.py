"""Find what a Python loop has built, and read it as a batch: sums, stacks, atoms and constraints.

`alike` does the reading.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np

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
from cvxnear.expressions.kinds import kind
from cvxnear.linalg import Array
from cvxnear.linalg.entries import spread

if TYPE_CHECKING:
    from cvxnear.detect.interpreter import Interpreter

# An atom of an argument with more entries is not merged, since it may show a symmetry or a weight.
LARGEST_MERGED = 64
LINEAR_CONSTRAINTS = ("Equality", "Inequality")
HINGES = {"maximum": cp.maximum, "minimum": cp.minimum}


def read_long_sum_or_stack(interpreter: "Interpreter", node: cp.Expression) -> Value | None:
    """The value of a sum or a stack, with its many arguments read as a batch.

    Returns None if it must be read node by node, as when it is constant or has non-finite data.
    """
    name = kind(node)
    is_small_sum = name == "AddExpression" and node.size <= LARGEST_NODE
    if (is_small_sum or name in ("Hstack", "Vstack")) and interpreter.all_finite:
        with suppress(NotBatchable):
            reader = BatchReader(interpreter.value, _AtomMerger(interpreter))
            value = BatchReader.RULES[name](reader, [node])
            if value is not None and value.parts and interpreter.all_finite:
                return value._replace(shape=node.shape)
    return None


def merged_constraints(
    interpreter: "Interpreter", constraints: Sequence[cp.Constraint]
) -> Iterator[tuple[list[int], Affine]]:
    """Merge linear constraints on vectors that have the same form and the same variables.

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
        with suppress(NotBatchable):
            values = BatchReader(interpreter.value, _refuse_atoms).concatenated(nodes)
            if values.split_atoms()[0] is not None:
                continue
            is_vector = len(nodes[0].shape) < 2 or 1 in nodes[0].shape
            may_merge = is_vector and kind(constraints[indices[0]]) in LINEAR_CONSTRAINTS
            for members, rows in _mergeable_groups(interpreter, nodes, values, may_merge):
                yield [indices[k] for k in members], rows


def _refuse_atoms(reader: BatchReader, nodes: Nodes) -> None:
    """Give up a batch of constraints as soon as it has non-affine atoms."""
    raise NotBatchable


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
    """Group `count` concatenated expressions by the variables and factored products they read."""
    variable_starts = np.array([block.start for block in interpreter.blocks])
    variables = variable_starts.size
    if count * variables > LARGEST_ARRAY:
        return _singletons(count)
    size = values.size // count
    # A row for each expression, and a column for each variable and then for each product.
    reads = np.zeros((count, variables + len(values.parts)), bool)
    for k, (source, entries) in enumerate(values.parts):
        column: Array | int
        if source is not None:
            column = variables + k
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
    """Replaces many small atoms of one form by a single entrywise atom of a long vector.

    For example, |z₁|, |z₂|, … become the entries of |(z₁, z₂, …)|, which is one term to solve.
    """

    def __init__(self, interpreter: "Interpreter") -> None:
        self.interpreter = interpreter

    def __call__(self, reader: BatchReader, nodes: Nodes) -> Affine | None:
        """The concatenated outputs of non-affine nodes of one form; None if they cannot merge.

        Squares, sums of squares, moduli, Huber functions and hinges can.
        """
        first = nodes[0]
        name = kind(first)
        arguments = [node.args[0] for node in nodes]
        if name == "power" and all(node.p.value == 2 for node in nodes):
            return self._squares(reader, nodes, _inside_norms(arguments), np.ones(len(nodes)))
        if name == "quad_over_lin" and first.size == 1:
            divisors = _real_constants(reader.concatenated([node.args[1] for node in nodes]))
            if divisors is not None and (divisors > 0).all():
                return self._squares(reader, nodes, arguments, divisors)
        if name == "abs":
            return self._entrywise(reader, nodes, lambda z, _: cp.abs(z))
        if name == "huber":
            thresholds = _real_constants(reader.concatenated([node.M for node in nodes]))
            if thresholds is not None and np.ptp(thresholds) == 0:
                return self._entrywise(reader, nodes, lambda z, _: cp.huber(z, first.M))
        if name in HINGES and len(first.args) == 2 and arguments[0].shape == first.shape:
            second_arguments = reader.read([node.args[1] for node in nodes])
            kinks = _real_constants(second_arguments.broadcast(first.args[1].shape, first.shape))
            if kinks is not None:
                by_node = kinks.reshape(len(nodes), -1)
                return self._entrywise(
                    reader, nodes, lambda z, members: HINGES[name](z, by_node[members].ravel())
                )
        return None

    def _squares(
        self, reader: BatchReader, nodes: Nodes, arguments: Nodes, divisors: Array
    ) -> Affine:
        """The concatenated outputs of nodes |zₖ|² / dₖ or Σ |zₖ|² / dₖ, by one cp.square.

        The zₖ are the `arguments`, and the dₖ the `divisors`.
        """
        node_size = nodes[0].size

        def merge(members: list[int], rows: Affine) -> Affine:
            outputs = len(members) * node_size
            destinations = np.arange(rows.size) // (rows.size // outputs)
            if rows.is_complex and any(arguments[k].is_complex() for k in members):
                squares = self._new_atom(cp.square, rows.realified())  # |z|² = Re² + Im²
                destinations = np.tile(destinations, 2)
            else:
                squares = self._new_atom(cp.square, rows.real())
            sums = squares.move(destinations, (outputs,))
            return sums.scale(1 / divisors[members].repeat(node_size))

        return self._merged_outputs(reader, nodes, arguments, merge)

    def _entrywise(
        self,
        reader: BatchReader,
        nodes: Nodes,
        make_atom: Callable[[cp.Expression, list[int]], cp.Expression],
    ) -> Affine:
        """The concatenated outputs of entrywise atoms. Those of complex arguments do not merge.

        make_atom(z, members) builds the atom of the vector z that replaces those of the nodes.
        """

        def merge(members: list[int], rows: Affine) -> Affine | None:
            if rows.is_complex and any(nodes[k].args[0].is_complex() for k in members):
                return None
            return self._new_atom(lambda z: make_atom(z, members), rows.real())

        return self._merged_outputs(reader, nodes, [node.args[0] for node in nodes], merge)

    def _new_atom(
        self, make_atom: Callable[[cp.Expression], cp.Expression], argument: Affine
    ) -> Affine:
        """Read make_atom(z), for a placeholder variable z whose value is `argument`."""
        placeholder = self.interpreter.placeholder(argument._replace(shape=(argument.size,)))
        return self.interpreter.affine(make_atom(placeholder))

    def _merged_outputs(
        self,
        reader: BatchReader,
        nodes: Nodes,
        arguments: Nodes,
        merge: Callable[[list[int], Affine], Affine | None],
    ) -> Affine:
        """The outputs of all the nodes, end to end in their order, merged where that is possible.

        merge(members, rows) gives the outputs of a group of nodes from their concatenated
        `arguments`, or None. Nodes that are not merged are read as separate atoms.
        """
        merged: list[int] = []
        outputs = []
        if arguments[0].size <= LARGEST_MERGED:
            values = reader.concatenated(arguments)
            for members, rows in _mergeable_groups(self.interpreter, arguments, values):
                output = merge(members, rows)
                if output is not None:
                    merged += members
                    outputs.append(output)
        separate = sorted(set(range(len(nodes))) - set(merged))
        outputs += [self.interpreter.affine(nodes[k]) for k in separate]
        size = nodes[0].size
        starts = size * np.argsort(merged + separate)
        return AffineBatch(affine.concatenate(outputs), starts).take(np.arange(size))


def _inside_norms(nodes: Nodes) -> Nodes:
    """The zₖ, if all the nodes are |zₖ| or all are ‖zₖ‖₂ for one shape; otherwise the nodes."""
    is_modulus = all(kind(node) == "abs" for node in nodes)
    is_norm = all(kind(node) == "Pnorm" and node.p == 2 and node.size == 1 for node in nodes)
    if is_modulus or (is_norm and len({node.args[0].shape for node in nodes}) == 1):
        return [node.args[0] for node in nodes]
    return nodes


def _real_constants(value: Affine) -> Array | None:
    """The entries of an expression that is a real constant; otherwise None."""
    return None if value.parts or value.is_complex else spread(value.constant, value.size)
