"""Interpret the expressions that a loop has built as one array, a level of their trees at a time.

Reading a small node costs far more in calls than in arithmetic, and here a hundred like nodes share
those calls. Whatever does not fit raises `Irregular`, and is then read node by node.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxnear.detect import affine, linear_atoms
from cvxnear.detect.affine import Affine, constant_affine, densified
from cvxnear.detect.linear_atoms import Value, is_linear, numbering
from cvxnear.expressions.kinds import kind
from cvxnear.linalg import Array
from cvxnear.linalg.entries import Entries, pick
from cvxnear.linalg.matrix import BYTES_PER_LISTED
from cvxnear.runtime.memory import has_room

Nodes = Sequence[cp.Expression]
FEWEST = 6  # like nodes; fewer are read sooner one by one
LARGEST = 1100  # entries of a node; the arithmetic on a larger one outweighs its calls
MOST_NUMBERS = 4e6  # in one array, which keeps the memory modest
MOST_PRODUCTS = 250  # of numbers, in one of two matrices; a larger one keeps its factors
DEEPEST = 40  # levels of a tree, which is well within Python's limit on recursion
# Of a node, on average. A recursion such as x ← A x + b meets its nodes again and again.
MOST_VISITS = 3
SPARSE_SHARE = 0.4  # of nonzeros, below which it pays to leave out the products with zeros
INDEXING = ("index", "special_index")
STACKING = ("Hstack", "Vstack")
ENTRYWISE = ("NegExpression", "conj", "real", "imag", "wrap")


class Irregular(Exception):
    """The expressions are better read one by one."""


class Stack(NamedTuple):
    """The entries of expression k lie in the vector `whole`, from starts[k] on."""

    whole: Affine
    starts: Array

    @classmethod
    def of(cls, whole: Affine, count: int) -> "Stack":
        """Of so many expressions of one size, end to end."""
        return cls(whole._replace(shape=(whole.size,)), whole.size // count * np.arange(count))

    @property
    def is_shared(self) -> bool:
        """Whether all are one expression."""
        return not self.starts.any()

    def take(self, positions: Array) -> Affine:
        """From each expression in turn, its row of the positions; or the only row."""
        _require(_fits(self.starts.size * positions.shape[-1]))
        places = (self.starts[:, None] + positions).ravel()
        is_all = places.size == self.whole.size and (places[1:] > places[:-1]).all()
        return self.whole if is_all else self.whole.take(places)

    def broadcast(self, own: tuple[int, ...], shape: tuple[int, ...]) -> Affine:
        """Each expression in turn, from its own shape to that one."""
        return self.take(_broadcast_positions(own, shape))

    def mapped(self, positions: Array, factors: Array) -> Affine:
        """Σⱼ factors[k, i, j] · (entry positions[i, j] of expression k), for each k and i."""
        count, (size, terms) = self.starts.size, positions.shape
        whole = affine.shortened(self.whole)
        coefficients = sum(own.columns.size for _, own in whole.parts) / whole.size
        _require(_fits(count * positions.size * max(coefficients, 1)))
        flat = np.broadcast_to(factors, (count, size, terms)).ravel()
        places = (self.starts[:, None] + positions.ravel()).ravel()
        kept = np.flatnonzero(flat != 0)
        return whole.transform(Entries(kept // terms, places[kept], flat[kept]), (count * size,))


class Alike:
    """One reading of some expressions. `value` interprets a single one.

    `atoms` gives the outputs of like non-affine nodes, end to end; or None if it has no way to.
    """

    def __init__(
        self,
        value: Callable[[cp.Expression], Value],
        atoms: Callable[["Alike", Nodes], Affine | None],
    ) -> None:
        self.value, self.atoms = value, atoms
        self.seen: set[int] = set()  # the ids of the nodes that have been read together
        self.visits = self.depth = 0

    def read(self, nodes: Nodes) -> Stack:
        """The nodes may be of any kinds and shapes."""
        members, stacks = zip(*self.groups(nodes), strict=True)
        if len(stacks) == 1:
            return stacks[0]
        starts, end = np.zeros(len(nodes), int), 0
        for own, stack in zip(members, stacks, strict=True):
            starts[own], end = stack.starts + end, end + stack.whole.size
        return Stack(affine.concatenate([stack.whole for stack in stacks]), starts)

    def joined(self, nodes: Nodes) -> Affine:
        """The entries of all the nodes, end to end."""
        stack, sizes = self.read(nodes), np.array([math.prod(node.shape) for node in nodes])
        shifts = (stack.starts - sizes.cumsum() + sizes).repeat(sizes)
        is_all = shifts.size == stack.whole.size and not shifts.any()
        return stack.whole if is_all else stack.whole.take(shifts + np.arange(shifts.size))

    def groups(self, nodes: Nodes) -> list[tuple[list[int], Stack]]:
        """The numbers of the nodes of each form, with their values."""
        forms = defaultdict[tuple, list[int]](list)
        for k, node in enumerate(nodes):
            forms[_form(node)].append(k)
        self.depth += 1
        _require(self.depth <= DEEPEST)
        found = [(own, self._of_one_form([nodes[k] for k in own])) for own in forms.values()]
        self.depth -= 1
        return found

    def _of_one_form(self, nodes: Nodes) -> Stack:
        distinct = {id(node): node for node in nodes}
        if len(distinct) < len(nodes):
            numbers = {key: k for k, key in enumerate(distinct)}
            whole, starts = self._of_one_form(list(distinct.values()))
            return Stack(whole, starts[[numbers[id(node)] for node in nodes]])
        first, count = nodes[0], len(nodes)
        size = math.prod(first.shape)
        _require(size > 0 and (count == 1 or _fits(count * size)))
        if count >= FEWEST and type(first) is cp.Constant:
            _require(size <= LARGEST)
            return Stack.of(_constants(nodes), count)
        if count >= FEWEST and first.args:
            self.seen.update(distinct)
            self.visits += count
            _require(self.visits <= MOST_VISITS * len(self.seen))
            if (stack := self._by_rule(nodes)) is not None:
                return stack
        _require(count == 1 or size <= LARGEST)
        values = [linear_atoms.as_affine(self.value(node), node.shape) for node in nodes]
        _require(count < FEWEST or not any(own.is_factored for own in values))
        return Stack.of(affine.concatenate(values), count)

    def _by_rule(self, nodes: Nodes) -> Stack | None:
        first, name = nodes[0], kind(nodes[0])
        if name in linear_atoms.SELECTING:
            return self._selected(nodes)
        _require(math.prod(first.shape) <= LARGEST)
        if name in ENTRYWISE:
            argument, starts = self._argument(nodes, 0)
            return Stack(linear_atoms.RULES[name](first, argument), starts)
        if name in self.RULES:
            whole = self.RULES[name](self, nodes)
        else:
            whole = None if any(map(is_linear, nodes)) else self.atoms(self, nodes)
        return None if whole is None else Stack.of(whole, len(nodes))

    def _argument(self, nodes: Nodes, position: int) -> Stack:
        return self.read([node.args[position] for node in nodes])

    def _selected(self, nodes: Nodes) -> Stack:
        first, argument = nodes[0], self._argument(nodes, 0)
        numbers = [numbering(first.args[0].shape)]
        if kind(first) in INDEXING:
            _require(math.prod(first.shape) <= LARGEST)
            positions = np.array([node.numeric(numbers) for node in nodes], int)
            return Stack.of(argument.take(positions.reshape(len(nodes), -1)), len(nodes))
        positions = np.asarray(first.numeric(numbers), int).ravel()
        if argument.is_shared:
            return Stack(argument.whole.take(positions), argument.starts)
        return Stack.of(argument.take(positions), len(nodes))

    def added(self, nodes: Nodes) -> Affine:
        """The summands of all the nodes are read together, so their numbers may differ."""
        shape, size = nodes[0].shape, math.prod(nodes[0].shape)
        summands = [arg for node in nodes for arg in node.args]
        owners = np.arange(len(nodes)).repeat([len(node.args) for node in nodes])
        total, sums = (len(nodes) * size,), []
        for own, stack in self.groups(summands):
            whole, places = stack.broadcast(summands[own[0]].shape, shape), owners[own]
            if not np.array_equal(places, np.arange(len(nodes))):
                whole = whole.move((size * places[:, None] + np.arange(size)).ravel(), total)
            sums.append(whole)
        return affine.add(sums, total)

    def stacked(self, nodes: Nodes) -> Affine:
        whole = self.joined([arg for node in nodes for arg in node.args])
        positions = linear_atoms.arrangement(nodes[0])
        return whole if positions is None else Stack.of(whole, len(nodes)).take(positions)

    def _summed(self, nodes: Nodes) -> Affine | None:
        first, shape = nodes[0], nodes[0].args[0].shape
        if math.prod(first.shape) > 1:
            return None
        whole = self._argument(nodes, 0).broadcast(shape, shape)
        return whole.move(np.arange(len(nodes)).repeat(math.prod(shape)), (len(nodes),))

    def _traces(self, nodes: Nodes) -> Affine | None:
        if len(shape := nodes[0].args[0].shape) != 2:
            return None
        return self._argument(nodes, 0).mapped(numbering(shape).diagonal()[None], np.ones(1))

    def _factors(self, nodes: Nodes) -> tuple[Stack, Stack, int]:
        """The variable and the constant factor of a product, and the position of the constant."""
        left, right = self._argument(nodes, 0), self._argument(nodes, 1)
        _require(not (left.whole.parts and right.whole.parts))
        return (right, left, 0) if right.whole.parts else (left, right, 1)

    def _multiplied(self, nodes: Nodes) -> Affine:
        (variable, constant, side), first = self._factors(nodes), nodes[0]
        factors = constant.broadcast(first.args[side].shape, first.shape).constant
        if kind(first) == "DivExpression":
            _require(side == 1 and bool(np.all(factors)))
            factors = 1 / factors
        positions = _broadcast_positions(first.args[1 - side].shape, first.shape)
        is_sparse = np.ndim(factors) and np.mean(factors != 0) < SPARSE_SHARE
        if is_sparse and variable.whole.split_atoms()[0] is None:  # an atom must stay in sight
            return variable.mapped(positions[:, None], factors.reshape(len(nodes), -1, 1))
        return variable.take(positions).scale(factors)

    def _products(self, nodes: Nodes) -> Affine | None:
        first, second = (arg.shape for arg in nodes[0].args)
        if not (0 < len(first) <= 2 and 0 < len(second) <= 2):
            return None
        (p, q), (_, r), count = (1, *first)[-2:], (*second, 1)[:2], len(nodes)
        variable, constant, side = self._factors(nodes)
        shape, inner = ((p, q), (q, r))[:: 1 - 2 * side]
        _require(_fits(count * math.prod(shape)))
        places = constant.starts[:, None, None] + numbering(shape)
        matrices = np.broadcast_to(pick(constant.whole.constant, places), places.shape)
        if min(p, r) > 1:
            _require(p * q * r <= MOST_PRODUCTS)
        elif variable.is_shared and variable.whole.parts:
            shared = variable.whole._replace(shape=inner)
            if side == 0:
                return affine.multiply(matrices.reshape(-1, q), shared, on_left=True)
            wide = affine.multiply(np.hstack(list(matrices)), shared, on_left=False)
            return wide.take(numbering((p, count, r)).swapaxes(0, 1))
        _require(_fits(count * p * q * r))
        i, j = np.divmod(np.arange(p * r), r)
        if side == 0:
            return variable.mapped(numbering(inner).T[j], matrices[:, i])
        return variable.mapped(numbering(inner)[i], matrices.swapaxes(1, 2)[:, j])

    RULES: dict[str, Callable[["Alike", Nodes], Affine | None]] = {
        "AddExpression": added,
        "Hstack": stacked,
        "Vstack": stacked,
        "Sum": _summed,
        "trace": _traces,
        "multiply": _multiplied,
        "DivExpression": _multiplied,
        "MulExpression": _products,
    }


def _form(node: cp.Expression) -> tuple:
    """What the nodes that share a rule have in common."""
    name = kind(node)
    if name == "AddExpression" or not (name and node.args):
        return type(node), name, node.shape
    has_data = name in linear_atoms.SELECTING and name not in INDEXING
    detail = repr(node.get_data()) if has_data else name == "power" and type(node.args[0])
    return name, node.shape, detail, *[arg.shape for arg in node.args]


def _broadcast_positions(own: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    is_same = math.prod(own) == math.prod(shape)
    return (numbering(own) if is_same else np.broadcast_to(numbering(own), shape)).ravel()


def _constants(leaves: Nodes) -> Affine:
    values = [leaf.value for leaf in leaves]
    if set(map(type, values)) != {np.ndarray}:
        values = [densified(value).reshape(leaves[0].shape) for value in values]
    numbers = np.array(values).ravel()
    numbers = numbers.astype(complex if numbers.dtype.kind == "c" else float, copy=False)
    _require(bool(np.isfinite(numbers).all()))
    return constant_affine(numbers, numbers.shape)


def _fits(numbers: float) -> bool:
    """Whether an array of so many numbers is modest, and there is room to work on it."""
    return numbers <= MOST_NUMBERS and has_room(BYTES_PER_LISTED * numbers)


def _require(is_regular: bool) -> None:
    if not is_regular:
        raise Irregular
