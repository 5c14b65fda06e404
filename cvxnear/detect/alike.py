"""Interpret the many similar expressions that a Python loop builds as one batch.

Reading a small node costs far more in Python calls than in arithmetic. So the trees are read
together, one level at a time, and all nodes of one form share those calls. Whatever does not fit
raises `NotBatchable`, and is then read node by node.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from numbers import Number
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cvxnear.detect import affine, linear_atoms
from cvxnear.detect.affine import Affine, constant_affine, densified
from cvxnear.detect.linear_atoms import INDEXING, Value, is_linear, matrix_shapes, numbering
from cvxnear.detect.matrix_products import multiply, sum_duplicates
from cvxnear.expressions.kinds import is_cvxpys, kind
from cvxnear.linalg import Array
from cvxnear.linalg.entries import Entries, pick
from cvxnear.linalg.matrix import BYTES_PER_LISTED
from cvxnear.runtime.memory import has_room

Nodes = Sequence[cp.Expression]

# Fewer nodes of one form than this are read faster one by one.
SMALLEST_BATCH = 6
# On a node with more entries than this, the arithmetic outweighs the calls that a batch saves.
LARGEST_NODE = 1100
# No array of a batch has more numbers than this, which keeps the memory modest.
LARGEST_ARRAY = 4e6
# A product of two matrices with more multiplications than this is better kept factored.
MOST_MULTIPLICATIONS = 250
# The most levels of a tree that are read, which is well within Python's limit on recursion.
MOST_DEPTH = 40
# The most visits to a node, on average. A recursion x ← A x + b meets its nodes again and again.
MOST_VISITS = 3
# Below this fraction of nonzeros in a constant factor, it pays to skip the products with zero.
SPARSE_FRACTION = 0.4

# These atoms treat every entry alike, so their usual rule applies to a whole batch at once.
ENTRYWISE = ("NegExpression", "conj", "real", "imag", "wrap")


class NotBatchable(Exception):
    """The expressions cannot be read as a batch, or are better read one by one."""


class AffineBatch(NamedTuple):
    """The values of many expressions. Expression k's entries begin at starts[k] in `vector`.

    Expressions that are the same node share their entries.
    """

    vector: Affine
    starts: Array

    @classmethod
    def split(cls, concatenated: Affine, count: int) -> "AffineBatch":
        """The batch of `count` expressions of equal size, which lie end to end."""
        vector = concatenated._replace(shape=(concatenated.size,))
        return cls(vector, vector.size // count * np.arange(count))

    @property
    def is_shared(self) -> bool:
        """Whether all the expressions are one and the same."""
        return not self.starts.any()

    def take(self, positions: Array) -> Affine:
        """Index every expression, and concatenate the results.

        `positions` has one row of flat positions for each expression, or one row for all.
        """
        _require(_fits(self.starts.size * positions.shape[-1]))
        chosen = (self.starts[:, None] + positions).ravel()
        is_everything = chosen.size == self.vector.size and (chosen[1:] > chosen[:-1]).all()
        return self.vector if is_everything else self.vector.take(chosen)

    def broadcast(self, old_shape: tuple[int, ...], new_shape: tuple[int, ...]) -> Affine:
        """Broadcast every expression from one shape to the other, and concatenate the results."""
        return self.take(_broadcast_positions(old_shape, new_shape))

    def weighted_sums(self, positions: Array, factors: Array) -> Affine:
        """Σⱼ factors[k, i, j] · (entry positions[i, j] of expression k), for each k and then i."""
        count = self.starts.size
        size, terms = positions.shape
        vector = sum_duplicates(self.vector)
        row_length = vector.coefficients / vector.size
        _require(_fits(count * positions.size * max(row_length, 1)))
        factors = np.broadcast_to(factors, (count, size, terms)).ravel()
        columns = (self.starts[:, None] + positions.ravel()).ravel()
        nonzeros = np.flatnonzero(factors != 0)
        sums = Entries(nonzeros // terms, columns[nonzeros], factors[nonzeros])
        return vector.transform(sums, (count * size,))


class BatchReader:
    """Reads many expression trees at once, by grouping the nodes of each level by their form.

    `read_one` interprets a single node. `read_atoms` gives the concatenated outputs of non-affine
    nodes of one form, or None if it cannot batch them.
    """

    def __init__(
        self,
        read_one: Callable[[cp.Expression], Value],
        read_atoms: Callable[["BatchReader", Nodes], Affine | None],
    ) -> None:
        self.read_one = read_one
        self.read_atoms = read_atoms
        self.visited: set[int] = set()  # the ids of the nodes that have been read in a batch
        self.visits = 0
        self.depth = 0

    def read(self, nodes: Nodes) -> AffineBatch:
        """The values of the nodes, which may be of any kinds and shapes."""
        groups = self._read_by_form(nodes)
        if len(groups) == 1:
            return groups[0][1]
        starts = np.zeros(len(nodes), int)
        end = 0
        for members, batch in groups:
            starts[members] = end + batch.starts
            end += batch.vector.size
        return AffineBatch(affine.concatenate([batch.vector for _, batch in groups]), starts)

    def concatenated(self, nodes: Nodes) -> Affine:
        """One vector with the entries of all the nodes, end to end in their order."""
        vector, starts = self.read(nodes)
        sizes = np.array([math.prod(node.shape) for node in nodes])
        # How far each entry lies from its place in the result.
        shifts = (starts - sizes.cumsum() + sizes).repeat(sizes)
        is_in_order = shifts.size == vector.size and not shifts.any()
        return vector if is_in_order else vector.take(shifts + np.arange(shifts.size))

    def _read_by_form(self, nodes: Nodes) -> list[tuple[list[int], AffineBatch]]:
        """Group the nodes by form. For each group, give its indices in `nodes` and its values."""
        by_form = defaultdict[tuple, list[int]](list)
        for k, node in enumerate(nodes):
            by_form[_form(node)].append(k)
        self.depth += 1
        _require(self.depth <= MOST_DEPTH)
        groups = [
            (members, self._read_group([nodes[k] for k in members])) for members in by_form.values()
        ]
        self.depth -= 1
        return groups

    def _read_group(self, nodes: Nodes) -> AffineBatch:
        """The values of nodes of one form: by a batched rule if they are many, else one by one."""
        distinct = {id(node): node for node in nodes}
        if len(distinct) < len(nodes):
            index_of = {key: k for k, key in enumerate(distinct)}
            vector, starts = self._read_group(list(distinct.values()))
            return AffineBatch(vector, starts[[index_of[id(node)] for node in nodes]])
        first = nodes[0]
        count = len(nodes)
        size = math.prod(first.shape)
        _require(size > 0 and (count == 1 or _fits(count * size)))
        if count >= SMALLEST_BATCH and type(first) is cp.Constant:
            _require(size <= LARGEST_NODE)
            return AffineBatch.split(_concatenated_constants(nodes), count)
        if count >= SMALLEST_BATCH and first.args:
            self.visited.update(distinct)
            self.visits += count
            _require(self.visits <= MOST_VISITS * len(self.visited))
            batch = self._apply_rule(nodes)
            if batch is not None:
                return batch
        _require(count == 1 or size <= LARGEST_NODE)
        values = [linear_atoms.as_affine(self.read_one(node), node.shape) for node in nodes]
        _require(count < SMALLEST_BATCH or not any(value.is_factored for value in values))
        return AffineBatch.split(affine.concatenate(values), count)

    def _apply_rule(self, nodes: Nodes) -> AffineBatch | None:
        """The values of atoms of one form, by the batched rule for their kind; None without one."""
        first = nodes[0]
        name = kind(first)
        if name in linear_atoms.SELECTING:
            return self._selections(nodes)
        _require(math.prod(first.shape) <= LARGEST_NODE)
        if name in ENTRYWISE:
            vector, starts = self._read_argument(nodes, 0)
            return AffineBatch(linear_atoms.RULES[name](first, vector), starts)
        if name in self.RULES:
            values = self.RULES[name](self, nodes)
        elif any(map(is_linear, nodes)):
            return None
        else:
            values = self.read_atoms(self, nodes)
        return None if values is None else AffineBatch.split(values, len(nodes))

    def _read_argument(self, nodes: Nodes, position: int) -> AffineBatch:
        """The values of node.args[position] for all the nodes."""
        return self.read([node.args[position] for node in nodes])

    def _selections(self, nodes: Nodes) -> AffineBatch:
        """The values of atoms that only pick entries of their argument, such as X[i, j] or X.T.

        CVXPY's evaluation on an array of flat positions shows which entries they pick.
        """
        first = nodes[0]
        arguments = self._read_argument(nodes, 0)
        numbers = [numbering(first.args[0].shape)]
        if kind(first) in INDEXING:  # each node has its own index
            _require(math.prod(first.shape) <= LARGEST_NODE)
            positions = np.array([node.numeric(numbers) for node in nodes], int)
            return AffineBatch.split(arguments.take(positions.reshape(len(nodes), -1)), len(nodes))
        positions = np.asarray(first.numeric(numbers), int).ravel()
        if arguments.is_shared:
            return AffineBatch(arguments.vector.take(positions), arguments.starts)
        return AffineBatch.split(arguments.take(positions), len(nodes))

    def _additions(self, nodes: Nodes) -> Affine:
        """The concatenated values of nodes a + b + …, which may differ in their number of terms.

        The terms of all the nodes are read together, and each is added into its node's entries.
        """
        count = len(nodes)
        shape = nodes[0].shape
        size = math.prod(shape)
        terms = [arg for node in nodes for arg in node.args]
        node_of_term = np.arange(count).repeat([len(node.args) for node in nodes])
        summands = []
        for members, batch in self._read_by_form(terms):
            values = batch.broadcast(terms[members[0]].shape, shape)
            owners = node_of_term[members]
            if not np.array_equal(owners, np.arange(count)):
                destinations = (size * owners[:, None] + np.arange(size)).ravel()
                values = values.move(destinations, (count * size,))
            summands.append(values)
        return affine.add(summands, (count * size,))

    def _stacks(self, nodes: Nodes) -> Affine:
        """The concatenated values of hstack or vstack nodes with the same shapes of arguments."""
        arguments = self.concatenated([arg for node in nodes for arg in node.args])
        positions = linear_atoms.arrangement(nodes[0])
        if positions is None:
            return arguments
        return AffineBatch.split(arguments, len(nodes)).take(positions)

    def _totals(self, nodes: Nodes) -> Affine | None:
        """The vector of the values of cp.sum nodes; None unless each sums to one number."""
        if math.prod(nodes[0].shape) > 1:
            return None
        shape = nodes[0].args[0].shape
        arguments = self._read_argument(nodes, 0).broadcast(shape, shape)
        node_of_entry = np.arange(len(nodes)).repeat(math.prod(shape))
        return arguments.move(node_of_entry, (len(nodes),))

    def _traces(self, nodes: Nodes) -> Affine | None:
        """The vector of the values of cp.trace nodes; None unless each is of one matrix."""
        shape = nodes[0].args[0].shape
        if len(shape) != 2:
            return None
        diagonal = numbering(shape).diagonal()
        return self._read_argument(nodes, 0).weighted_sums(diagonal[None], np.ones(1))

    def _read_factors(self, nodes: Nodes) -> tuple[AffineBatch, AffineBatch, bool]:
        """The nodes' variable factors, their constant ones, and whether those are on the left."""
        left = self._read_argument(nodes, 0)
        right = self._read_argument(nodes, 1)
        _require(not (left.vector.parts and right.vector.parts))
        return (right, left, True) if right.vector.parts else (left, right, False)

    def _entrywise_products(self, nodes: Nodes) -> Affine:
        """The concatenated values of nodes that multiply or divide entrywise by a constant."""
        first = nodes[0]
        variables, constants, on_left = self._read_factors(nodes)
        left, right = first.args
        factors = constants.broadcast(left.shape if on_left else right.shape, first.shape).constant
        if kind(first) == "DivExpression":
            _require(not on_left and bool(np.all(factors)))
            factors = 1 / factors
        positions = _broadcast_positions(right.shape if on_left else left.shape, first.shape)
        is_sparse = np.ndim(factors) and np.mean(factors != 0) < SPARSE_FRACTION
        # A non-affine atom is not dropped, since it restricts x even with a zero weight.
        if is_sparse and variables.vector.split_atoms()[0] is None:
            return variables.weighted_sums(positions[:, None], factors.reshape(len(nodes), -1, 1))
        return variables.take(positions).scale(factors)

    def _matrix_products(self, nodes: Nodes) -> Affine | None:
        """The concatenated values of nodes Aₖ @ Mₖ or Mₖ @ Aₖ, for constant matrices Aₖ.

        Each is a p × q matrix times a q × r one. Returns None for scalar or batched factors.
        """
        left, right = nodes[0].args
        if not (0 < len(left.shape) <= 2 and 0 < len(right.shape) <= 2):
            return None
        (p, q), (_, r) = matrix_shapes(left.shape, right.shape)
        count = len(nodes)
        variables, constants, on_left = self._read_factors(nodes)
        constant_shape = (p, q) if on_left else (q, r)
        variable_shape = (q, r) if on_left else (p, q)
        _require(_fits(count * math.prod(constant_shape)))
        positions = constants.starts[:, None, None] + numbering(constant_shape)
        matrices = np.broadcast_to(pick(constants.vector.constant, positions), positions.shape)
        if min(p, r) > 1:
            _require(p * q * r <= MOST_MULTIPLICATIONS)
        elif variables.is_shared and variables.vector.parts:
            # All the Mₖ are one M, so the Aₖ are stacked into a single product.
            shared = variables.vector._replace(shape=variable_shape)
            if on_left:
                return multiply(matrices.reshape(-1, q), shared, on_left=True)
            side_by_side = multiply(np.hstack(list(matrices)), shared, on_left=False)
            return side_by_side.take(numbering((p, count, r)).swapaxes(0, 1))
        _require(_fits(count * p * q * r))
        i, j = np.divmod(np.arange(p * r), r)
        if on_left:  # entry (i, j) is row i of A times column j of M
            return variables.weighted_sums(numbering(variable_shape).T[j], matrices[:, i])
        return variables.weighted_sums(numbering(variable_shape)[i], matrices.swapaxes(1, 2)[:, j])

    RULES: dict[str, Callable[["BatchReader", Nodes], Affine | None]] = {
        "AddExpression": _additions,
        "Hstack": _stacks,
        "Vstack": _stacks,
        "Sum": _totals,
        "trace": _traces,
        "multiply": _entrywise_products,
        "DivExpression": _entrywise_products,
        "MulExpression": _matrix_products,
    }


def _form(node: cp.Expression) -> tuple:
    """A key that is equal for nodes that one batched rule can read: their kind and shapes."""
    name = kind(node)
    if name == "AddExpression" or not (node.args and (name or is_cvxpys(node, Atom))):
        return type(node), name, node.shape
    detail: object = None
    if name in linear_atoms.SELECTING and name not in INDEXING:
        detail = repr(node.get_data())  # such as the order of a reshape
    elif name == "Pnorm":
        detail = node.p
    elif name not in linear_atoms.SELECTING and is_cvxpys(node, Elementwise):
        detail = tuple(map(_datum, node.get_data() or ()))  # such as an exponent
    return name or type(node), node.shape, detail, *[arg.shape for arg in node.args]


def _datum(item: Any) -> Hashable:
    """A key that is equal only for equal numbers, or for one and the same expression."""
    if type(item) is cp.Constant and item.size == 1:
        return densified(item.value).item()
    return item if isinstance(item, Number) else id(item)


def _broadcast_positions(old_shape: tuple[int, ...], new_shape: tuple[int, ...]) -> Array:
    """For each entry of an array that is broadcast to `new_shape`, its flat position before."""
    positions = numbering(old_shape)
    if positions.size != math.prod(new_shape):
        positions = np.broadcast_to(positions, new_shape)
    return positions.ravel()


def _concatenated_constants(leaves: Nodes) -> Affine:
    """The entries of cp.Constants of one shape, end to end. They must all be finite."""
    values = [leaf.value for leaf in leaves]
    if set(map(type, values)) != {np.ndarray}:
        values = [densified(value).reshape(leaves[0].shape) for value in values]
    numbers = np.array(values).ravel()
    numbers = numbers.astype(complex if numbers.dtype.kind == "c" else float, copy=False)
    _require(bool(np.isfinite(numbers).all()))
    return constant_affine(numbers, numbers.shape)


def _fits(size: float) -> bool:
    """Whether an array of this size is allowed in a batch, and there is memory to work on it."""
    return size <= LARGEST_ARRAY and has_room(BYTES_PER_LISTED * size)


def _require(is_batchable: bool) -> None:
    """Give up reading as a batch, unless the condition holds."""
    if not is_batchable:
        raise NotBatchable
