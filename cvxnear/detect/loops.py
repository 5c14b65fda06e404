"""Where a loop's expressions are read together: long sums and stacks, atoms, and constraints."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine
from cvxnear.detect.alike import (
    FEWEST,
    LARGEST,
    MOST_NUMBERS,
    STACKING,
    Alike,
    Irregular,
    Nodes,
    Stack,
)
from cvxnear.detect.linear_atoms import Value
from cvxnear.expressions.kinds import kind
from cvxnear.linalg import Array
from cvxnear.linalg.entries import spread

if TYPE_CHECKING:
    from cvxnear.detect.interpreter import Interpreter

# Entries of an expression. A larger one stays apart, where it may show a symmetry or a weight.
LARGEST_MERGED = 64
MERGED_KINDS = ("Equality", "Inequality")
HINGES = {"maximum": cp.maximum, "minimum": cp.minimum}


def of_many(interpreter: "Interpreter", node: cp.Expression) -> Value | None:
    """The value of a sum or a stack of many arguments, if they can be read together."""
    name = kind(node)
    has_rule = name in STACKING or (name == "AddExpression" and node.size <= LARGEST)
    if has_rule and interpreter.all_finite:
        with suppress(Irregular):
            whole = Alike.RULES[name](Alike(interpreter.value, _Atoms(interpreter)), [node])
            if whole is not None and whole.parts and interpreter.all_finite:
                return whole._replace(shape=node.shape)
    return None


def merged_constraints(
    interpreter: "Interpreter", constraints: Sequence[cp.Constraint]
) -> Iterator[tuple[list[int], Affine]]:
    """The numbers of like linear constraints on the same variables, and their rows end to end.

    The values of other like constraints are left with the interpreter, which will be asked.
    """
    forms = defaultdict[Hashable, list[int]](list)
    for k, constraint in enumerate(constraints):
        if (name := kind(constraint)) in (*MERGED_KINDS, "PSD"):
            forms[name, constraint.expr.shape, *map(type, constraint.args)].append(k)
    for own in forms.values():
        if len(own) < FEWEST or not interpreter.all_finite or interpreter.noise:
            continue
        nodes, reader = [constraints[k].expr for k in own], Alike(interpreter.value, _refuse)
        with suppress(Irregular):
            whole, shape = reader.joined(nodes), nodes[0].shape
            if whole.split_atoms()[0] is not None:
                continue
            is_linear = kind(constraints[own[0]]) in MERGED_KINDS
            may_merge = is_linear and (len(shape) < 2 or 1 in shape)
            for members, rows in _by_variables(interpreter, nodes, whole, may_merge):
                yield [own[k] for k in members], rows


def _refuse(reader: Alike, nodes: Nodes) -> None:
    raise Irregular


def _by_variables(
    interpreter: "Interpreter", nodes: Nodes, whole: Affine, may_merge: bool = True
) -> Iterator[tuple[list[int], Affine]]:
    """Those of the nodes that may be merged, with their share of the whole.

    They read the same variables, so that merging joins no independent parts. The interpreter is
    told the values of the others.
    """
    if not interpreter.all_finite:  # only the interpreter knows where a zero cancels a NaN
        raise Irregular
    stack, size = Stack.of(whole, len(nodes)), whole.size // len(nodes)
    for own in _groups(interpreter, whole, len(nodes)) if may_merge else _apart(len(nodes)):
        if len(own) >= FEWEST:
            rows = _without_empty_parts(Stack(whole, stack.starts[own]).take(np.arange(size)))
            if rows.parts:
                yield own, rows
        elif not whole.is_factored:
            for k in own:
                value = _without_empty_parts(whole.run(k * size, nodes[k].shape))
                if value.parts and (not value.is_complex or nodes[k].is_complex()):
                    interpreter.remember(nodes[k], value)


def _apart(count: int) -> list[list[int]]:
    return [[k] for k in range(count)]


def _groups(interpreter: "Interpreter", whole: Affine, count: int) -> list[list[int]]:
    """Of so many expressions, end to end, those that read the same variables and products."""
    starts = np.array([block.start for block in interpreter.blocks])
    if count * starts.size > MOST_NUMBERS:
        return _apart(count)
    reads = np.zeros((count, starts.size + len(whole.parts)), bool)
    for k, (source, own) in enumerate(whole.parts):
        read: Array | int = starts.size + k if source else 0
        if source is None and starts.size > 1:
            read = starts.searchsorted(own.columns, "right") - 1
        reads[own.row_numbers() // (whole.size // count), read] = True
    groups = defaultdict[bytes, list[int]](list)
    for k, row in enumerate(reads):
        groups[row.tobytes()].append(k)
    return list(groups.values())


def _without_empty_parts(value: Affine) -> Affine:
    return value._replace(parts=tuple(part for part in value.parts if part.entries.columns.size))


class _Atoms:
    """Like entrywise atoms become one atom of a vector, and so do like sums of squares."""

    def __init__(self, interpreter: "Interpreter") -> None:
        self.interpreter = interpreter

    def __call__(self, reader: Alike, nodes: Nodes) -> Affine | None:
        first, name, arguments = nodes[0], kind(nodes[0]), [node.args[0] for node in nodes]
        if name == "power" and all(node.p.value == 2 for node in nodes):
            return self._squares(reader, nodes, _under_norms(arguments), np.ones(len(nodes)))
        if name == "quad_over_lin" and first.size == 1:
            divisors = _numbers(reader.joined([node.args[1] for node in nodes]))
            if divisors is not None and (divisors > 0).all():
                return self._squares(reader, nodes, arguments, divisors)
        if name == "abs":
            return self._entrywise(reader, nodes, lambda z, _: cp.abs(z))
        if name == "huber":
            thresholds = _numbers(reader.joined([node.M for node in nodes]))
            if thresholds is not None and not np.ptp(thresholds):
                return self._entrywise(reader, nodes, lambda z, _: cp.huber(z, first.M))
        if name in HINGES and len(first.args) == 2 and arguments[0].shape == first.shape:
            second = reader.read([node.args[1] for node in nodes])
            if (kinks := _numbers(second.broadcast(first.args[1].shape, first.shape))) is not None:
                rows = kinks.reshape(len(nodes), -1)
                return self._entrywise(
                    reader, nodes, lambda z, own: HINGES[name](z, rows[own].ravel())
                )
        return None

    def _squares(self, reader: Alike, nodes: Nodes, arguments: Nodes, divisors: Array) -> Affine:
        """Each node is the squared moduli of its argument, or their sum, over its divisor."""

        def merged(own: list[int], rows: Affine) -> Affine:
            size, entries = len(own) * nodes[0].size, np.arange(rows.size)
            is_complex = rows.is_complex and any(arguments[k].is_complex() for k in own)
            squares = self._atom(cp.square, rows.realified() if is_complex else rows.real())
            owners = np.tile(entries // (rows.size // size), 1 + is_complex)
            return squares.move(owners, (size,)).scale(1 / divisors[own].repeat(nodes[0].size))

        return self._outputs(reader, nodes, arguments, merged)

    def _entrywise(
        self, reader: Alike, nodes: Nodes, atom: Callable[[cp.Expression, list[int]], cp.Expression]
    ) -> Affine:
        """`atom` makes one for the nodes with those numbers. A complex modulus is not entrywise."""

        def merged(own: list[int], rows: Affine) -> Affine | None:
            if rows.is_complex and any(nodes[k].args[0].is_complex() for k in own):
                return None
            return self._atom(lambda z: atom(z, own), rows.real())

        return self._outputs(reader, nodes, [node.args[0] for node in nodes], merged)

    def _atom(self, atom: Callable[[cp.Expression], cp.Expression], argument: Affine) -> Affine:
        # An id from CVXPY's counter could be that of a variable which came out of a pickle.
        stand_in = cp.Variable(argument.size, "...", var_id=-1 - len(self.interpreter.variables))
        self.interpreter.variables[stand_in.id] = argument._replace(shape=(argument.size,))
        return self.interpreter.affine(atom(stand_in))

    def _outputs(
        self,
        reader: Alike,
        nodes: Nodes,
        arguments: Nodes,
        merged: Callable[[list[int], Affine], Affine | None],
    ) -> Affine:
        """Of all the nodes, end to end. Those that cannot be `merged` stay atoms of their own."""
        order, outputs, size = list[int](), [], nodes[0].size
        if arguments[0].size <= LARGEST_MERGED:
            for own, rows in _by_variables(self.interpreter, arguments, reader.joined(arguments)):
                if found := merged(own, rows):
                    order += own
                    outputs.append(found)
        others = sorted(set(range(len(nodes))) - set(order))
        outputs += [self.interpreter.affine(nodes[k]) for k in others]
        return Stack(affine.concatenate(outputs), size * np.argsort(order + others)).take(
            np.arange(size)
        )


def _under_norms(nodes: Nodes) -> Nodes:
    """Their arguments if they are moduli, or Euclidean norms of one shape; or else themselves."""
    is_modulus = all(kind(node) == "abs" for node in nodes)
    is_norm = all(kind(node) == "Pnorm" and node.p == 2 and node.size == 1 for node in nodes)
    if is_modulus or (is_norm and len({node.args[0].shape for node in nodes}) == 1):
        return [node.args[0] for node in nodes]
    return nodes


def _numbers(value: Affine) -> Array | None:
    """Its entries, if they are real constants."""
    return None if value.parts or value.is_complex else spread(value.constant, value.size)
