"""Walk an expression tree, without recursion, into the affine algebra."""

import bisect
import cmath
import math
from collections.abc import Collection, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.expressions.leaf import Leaf

from cvxnear.detect import linear_atoms, loops
from cvxnear.detect.affine import ATOMS, Affine, Constant, densified, masked_product
from cvxnear.detect.cancellation import generic_points
from cvxnear.detect.linear_atoms import Value, is_linear
from cvxnear.detect.noise import Noise
from cvxnear.expressions.kinds import describe, kind, title
from cvxnear.expressions.trees import post_order
from cvxnear.linalg import Array
from cvxnear.linalg.entries import Entries
from cvxnear.linalg.matrix import BYTES_PER_LISTED
from cvxnear.linalg.parts import Part
from cvxnear.model import Block
from cvxnear.model.declined import Declined
from cvxnear.psd import Packing
from cvxnear.runtime.memory import has_room, hold, release, require_room

# Results are remembered for shared subexpressions, up to this many entries and more per unknown.
REMEMBERED, REMEMBERED_PER_UNKNOWN = 2_000_000, 8
OVERHEAD = 50  # what a result's Python objects take, in such entries
COUNTED_FROM = 1000  # entries; the memory of a smaller result is not worth counting exactly
FEW_WAITING = 2  # results: so few, as in any short expression, are not worth the time to count
HELD_FROM = 100  # coefficients; a result with fewer takes less memory than CVXPY's own node
BYTES_PER_ENTRY = 40  # of a result while it is made: positions, columns, values and constants
# Reading many arguments together may call for a value, which may have many again. That recurses.
MOST_NESTED = 3
# These atoms are defined wherever their arguments are.
UNRESTRICTED = ("abs", "huber", "maximum", "minimum")
# CVXPY evaluates these on sparse matrices. Other atoms may fail on them, or misread them.
KEEPING_SPARSE = {
    *("AddExpression", "NegExpression", "MulExpression", "multiply", "DivExpression"),
    *("index", "transpose", "Sum", "conj", "real", "imag", "wrap"),
}


class Folding(NamedTuple):
    """What the constraints make of some variables, by their positions. See `Symmetry`."""

    symmetric: Collection[int] = ()
    pairs: Sequence[tuple[int, int, float]] = ()


class Place(NamedTuple):
    """A variable is this block; or, with a factor, the real part of its product with that."""

    block: int
    factor: complex | None = None


class Interpreter:
    """Numbers the unknowns of the variables, and the outputs of the non-affine atoms it meets."""

    def __init__(
        self, variables: Sequence[cp.Variable], folding: Folding, clears_noise: bool = False
    ) -> None:
        self.noise = Noise() if clears_noise else None
        self.blocks: list[Block] = []
        self.width = self.atom_width = 0
        self.atoms: list[cp.Expression] = []
        self.atom_starts: list[int] = []
        self.accounted: set[int] = set()  # the ids of the atoms that have been read
        self.all_finite = True
        self.variables: dict[int, Affine] = {}
        self.places: dict[int, Place] = {}
        for real, imaginary, sign in folding.pairs:
            self._pair(variables[real], variables[imaginary], sign)
        for k, variable in enumerate(variables):
            if variable.id not in self.variables:
                self.places[variable.id] = Place(len(self.blocks))
                self.variables[variable.id] = self._variable(variable, k in folding.symmetric)
        self.known: dict[Hashable, tuple[cp.Expression, Value]] = {}
        self.held = self.nesting = 0
        self.numberings: dict[tuple[int, ...], Array] = {}

    @cached_property
    def points(self) -> Array:
        """Generic values of the variables' unknowns."""
        return generic_points(self.width)

    def add_block(self, name: str, shape: tuple[int, ...], **layout: Any) -> Affine:
        block = Block(name, shape, self.width, **layout)
        self.blocks.append(block)
        self.width += block.size
        return Affine(shape, _parts(block))

    def _pair(self, real: cp.Variable, imaginary: cp.Variable, sign: float) -> None:
        n, number = int(real.shape[0]), len(self.blocks)
        name = f"({real.name()} {'+' if sign > 0 else '-'} i {imaginary.name()})"
        whole = self.add_block(name, (n, n), packing=Packing(n, is_complex=True))
        self.variables[real.id] = whole._replace(parts=whole.parts[:1])
        skew = whole._replace(parts=whole.parts[1:])
        self.variables[imaginary.id] = skew.scale(-1j * sign).real()
        self.places |= {real.id: Place(number, 1.0), imaginary.id: Place(number, -1j * sign)}

    def _variable(self, variable: cp.Variable, symmetric: bool) -> Affine:
        attributes, shape = variable.attributes, tuple(map(int, variable.shape))
        if len(shape) > 2 or 0 in shape:
            raise Declined(f"the variable {variable.name()} has shape {shape}")
        is_complex = bool(variable.is_complex())
        if symmetric or any(attributes[name] for name in ("symmetric", "PSD", "NSD", "hermitian")):
            if is_complex and attributes["symmetric"]:
                raise Declined(f"the variable {variable.name()} is complex symmetric")
            return self.add_block(variable.name(), shape, packing=Packing(shape[0], is_complex))
        return self.add_block(variable.name(), shape, is_complex=is_complex)

    def affine(self, expression: cp.Expression) -> Affine:
        found = linear_atoms.as_affine(self.value(expression), expression.shape)
        return self.noise.cleared(expression, found, self.points) if self.noise else found

    def value(self, root: cp.Expression) -> Value:
        """An Affine, or a plain (perhaps sparse) array for a constant expression."""
        pending = [(root, False)]
        results: list[Value] = []
        large: list[tuple[int, int]] = []  # the position and the bytes of each large result
        while pending:
            node, ready = pending.pop()
            if ready:
                first = len(results) - len(node.args)
                results[first:] = [self._combine(node, results[first:])]
                _account_for_last(results, large)
            elif id(node) in self.known:
                results.append(self.known[id(node)][1])
            elif not node.args:
                results.append(self._leaf(node))
            elif 0 in node.shape:
                results.append(np.zeros(node.shape))
            elif len(node.args) >= loops.FEWEST and (found := self._of_many(node)):
                results.append(self.remember(node, found))
            elif is_linear(node) or _required(node, Atom).is_constant():
                pending.append((node, True))
                pending.extend((arg, False) for arg in reversed(node.args))
            else:
                results.append(self.remember(node, self._atom(node)))
        for _, size in large:
            release(size)
        return results[0]

    def _of_many(self, node: cp.Expression) -> Value | None:
        if self.nesting >= MOST_NESTED:
            return None
        self.nesting += 1
        found = loops.of_many(self, node)
        self.nesting -= 1
        return found

    def remember(self, node: cp.Expression, value: Value, key: Hashable = None) -> Value:
        size = value.size
        if size > COUNTED_FROM and isinstance(value, Affine):
            size = np.size(value.constant) + value.coefficients + value.size * value.is_factored
        self.held += OVERHEAD + size
        is_full = self.held > REMEMBERED + REMEMBERED_PER_UNKNOWN * self.width
        if is_full or (size > COUNTED_FROM and not has_room(BYTES_PER_LISTED * self.held)):
            self.known, self.held = {}, 0
        self.known[key or id(node)] = node, value  # holding the node keeps ids from being reused
        return value

    def _leaf(self, node: cp.Expression) -> Value:
        if isinstance(node, cp.Variable):
            return self.variables[node.id]
        return self.remember(node, self.admit(leaf_value(_required(node, Leaf))))

    def admit(self, value: Any) -> Constant:
        """Take in a constant: note in `all_finite` whether it is, and convert it to doubles."""
        if type(value) is np.ndarray and value.dtype.char in "dD":
            is_finite = np.isfinite(value).all() if value.ndim else cmath.isfinite(value)
            self.all_finite &= bool(is_finite)
            return value
        if not sp.issparse(value):
            value = np.asarray(value)
        elif value.ndim != 2:
            value = value.toarray()
        elif value.format not in ("csr", "csc"):  # the other formats lack indexing or arithmetic
            value = value.tocsr()
        value = value.astype(complex if value.dtype.kind == "c" else float, copy=False)
        self.all_finite &= bool(np.isfinite(value.data if sp.issparse(value) else value).all())
        return value

    def note_overflow(self, *_: object) -> None:
        self.all_finite = False

    def _combine(self, node: cp.Expression, values: list[Any]) -> Value:
        name = kind(node)
        if Affine not in map(type, values):
            return self.remember(node, self._constant(name, node, values))
        require_room(BYTES_PER_ENTRY * math.prod(node.shape), "An expression of this model")
        if name in linear_atoms.SELECTING:
            return self._select(name, node, values[0])
        if name == "DivExpression" and (sp.issparse(values[1]) or not np.all(values[1])):
            self.all_finite = False
        if name not in linear_atoms.RULES:
            raise Declined(f"{describe(node)} has a variable but counts as constant")
        return self.remember(node, linear_atoms.RULES[name](node, *values))

    def _select(self, name: str, node: cp.Expression, argument: Affine) -> Value:
        """A loop makes a new X.T or vec(X) each time round, and all share one result."""
        shape, key = node.args[0].shape, None
        if name in linear_atoms.RESHAPING and isinstance(node.args[0], cp.Variable):
            key = name, id(node.args[0]), repr(node.get_data())
            if key in self.known:
                return self.known[key][1]
        if shape not in self.numberings:
            self.numberings[shape] = linear_atoms.numbering(shape)
        selected = linear_atoms.select(node, argument, self.numberings[shape])
        return self.remember(node, selected, key)

    def _constant(self, name: str, node: cp.Expression, values: list[Any]) -> Constant:
        if name == "NegExpression" and not node.shape and type(values[0]) is np.ndarray:
            return np.asarray(-values[0])
        if name not in KEEPING_SPARSE or len(node.shape) > 2:
            values = [densified(value) for value in values]
        if name == "Promote":
            return np.broadcast_to(values[0].reshape(()), node.shape)
        if name == "transpose" and (node.axes is None or tuple(node.axes) == (1, 0)):
            return values[0].T
        if name == "NegExpression":
            repeated = not sp.issparse(values[0]) and values[0].size and not any(values[0].strides)
            return np.broadcast_to(-values[0].flat[0], node.shape) if repeated else -values[0]
        if name == "multiply" and not self.all_finite and not any(map(sp.issparse, values)):
            return np.where(values[1] == 0, 0.0, masked_product(*values)) * np.ones(node.shape)
        if name in ("max", "min", "norm_inf") and 0 in node.args[0].shape:
            raise Declined(f"{describe(node)} has no entries")
        with np.errstate(all="ignore"):
            value = self.admit(node.numeric(values))
        return value if sp.issparse(value) else value.reshape(node.shape)

    def _atom(self, node: cp.Expression) -> Affine:
        self.atoms.append(node)
        self.atom_starts.append(self.atom_width)
        outputs = np.arange(self.atom_width, self.atom_width + node.size)
        self.atom_width += node.size
        return Affine(node.shape, (Part(ATOMS, Entries(None, outputs, 1.0)),))

    def atom_at(self, output: int) -> tuple[cp.Expression, int]:
        """The atom that has this output, and the number of its first one."""
        k = bisect.bisect_right(self.atom_starts, output) - 1
        return self.atoms[k], self.atom_starts[k]

    def check_unread(self) -> None:
        """An atom that indexing or a zero has removed still confines its argument to its domain."""
        for atom in self.atoms:
            is_unread = id(atom) not in self.accounted
            if is_unread and any(map(_may_restrict, post_order([atom]))) and atom.domain:
                raise Declined(f"the unused term {describe(atom)} restricts the variables")


def _account_for_last(results: list[Value], large: list[tuple[int, int]]) -> None:
    """Hold the memory of a large result while it waits for its siblings, as in a long stack.

    The results that it was made from are gone.
    """
    position, result = len(results) - 1, results[-1]
    while large and large[-1][0] >= position:
        release(large.pop()[1])
    if position > FEW_WAITING and isinstance(result, Affine) and result.coefficients > HELD_FROM:
        size = result.bytes
        large.append((position, size))
        hold(size)


def leaf_value(leaf: Leaf) -> Any:
    """The value of a Constant or Parameter, dense or sparse."""
    # CVXPY warns when `value` is read from a Parameter with a sparsity pattern.
    is_sparse = getattr(leaf, "sparse_idx", None) and hasattr(type(leaf), "value_sparse")
    value = leaf.value_sparse if is_sparse else leaf.value
    if value is None:
        raise cp.error.ParameterError(f"The Parameter {leaf.name()} has no value.")
    return value


def _required(node: cp.Expression, base: type) -> cp.Expression:
    """Declines what is neither atom nor leaf, such as `indicator` and `partial_optimize`."""
    if base not in type(node).__mro__:  # faster than isinstance on CVXPY's abstract classes
        raise Declined(f"the model has the term {describe(node)} ({title(node)})")
    return node


def _may_restrict(node: cp.Expression) -> bool:
    name = kind(node)
    if name in ("power", "Pnorm"):
        return not (is_linear(node) or getattr(node.p, "value", node.p) == 2)
    if name == "quad_over_lin":
        return not (node.args[1].is_constant() and np.all(node.args[1].value > 0))
    return bool(node.args) and name not in UNRESTRICTED and not is_linear(node)


def _parts(block: Block) -> tuple[Part, ...]:
    if block.packing is None:
        count = math.prod(block.shape)
        real = Entries(None, np.arange(block.start, block.start + count), 1.0)
        imaginary = Entries(None, real.columns + count, 1j)
        return (Part(None, real), Part(None, imaginary))[: 1 + block.is_complex]
    table = block.table()
    real_part = Part(None, Entries(None, table, 1.0))
    if not block.packing.is_complex:
        return (real_part,)
    i, j = np.divmod(np.arange(table.size), block.packing.n)
    columns = np.where(i == j, table, table - np.maximum(i, j) + block.packing.reals)
    return real_part, Part(None, Entries(None, columns, 1j * np.sign(j - i)))
