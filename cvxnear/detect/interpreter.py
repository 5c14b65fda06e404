"""Evaluate a CVXPY expression tree, without recursion, to an affine expression of the unknowns."""

import bisect
import cmath
import math
from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.expressions.leaf import Leaf

from cvxnear.detect import linear_atoms, loops
from cvxnear.detect.affine import ATOMS, Affine, Constant, concatenate, densified, masked_product
from cvxnear.detect.alike import SMALLEST_BATCH
from cvxnear.detect.cancellation import generic_points
from cvxnear.detect.linear_atoms import Value, is_linear
from cvxnear.detect.noise import Noise
from cvxnear.expressions.kinds import describe, kind, title
from cvxnear.expressions.trees import post_order
from cvxnear.linalg import Array
from cvxnear.linalg.entries import Entries, spread
from cvxnear.linalg.matrix import BYTES_PER_LISTED
from cvxnear.linalg.parts import Part
from cvxnear.model import VariableBlock
from cvxnear.model.declined import Declined
from cvxnear.model.problem import AUXILIARY
from cvxnear.psd import Packing
from cvxnear.runtime.memory import has_room, hold, release, require_room

# The cache of shared subexpressions is emptied above this many numbers, to bound its memory.
CACHE_SIZE = 2_000_000
# A large model's cache may hold this many more for each unknown: a few copies of its variables.
CACHE_SIZE_PER_UNKNOWN = 8
# The Python objects of one cached result take about as much memory as this many numbers.
OBJECT_OVERHEAD = 50
# The memory of a cached result with at most this many entries is not worth counting exactly.
SMALL_RESULT = 1000
# So few operands on the stack, as in any short expression, are not worth the time to count.
FEW_OPERANDS = 2
# An operand with at most this many coefficients takes less memory than CVXPY's node for it.
SMALL_OPERAND = 100
# For each entry of a result while it is made: its position, column, value and constant.
BYTES_PER_ENTRY = 40
# Reading a batch may call for a value that is read as a batch again. This bounds that recursion.
MOST_NESTED = 3

# These atoms are defined wherever their arguments are.
DEFINED_EVERYWHERE = ("abs", "huber", "maximum", "minimum")
# CVXPY evaluates these on sparse matrices. Other atoms may fail on them, or misread them.
ACCEPTING_SPARSE = {
    *("AddExpression", "NegExpression", "MulExpression", "multiply", "DivExpression"),
    *("index", "transpose", "Sum", "conj", "real", "imag", "wrap"),
}


class Folding(NamedTuple):
    """Symmetries that the constraints impose on variables, which then need fewer unknowns.

    Variables are given by their positions in the interpreter's list.
    """

    symmetric: Collection[int] = ()  # the variables that equal their transposes
    # Triples (A, B, sign), for which A + sign · iB is stored as one Hermitian matrix.
    pairs: Sequence[tuple[int, int, float]] = ()


class Place(NamedTuple):
    """Where a user's variable is stored: it is a block Z, or with a factor Re(factor · Z).

    A stack of symmetric matrices has a block for each, and a variable without entries has none.
    """

    block: int
    factor: complex | None = None
    length: int = 1  # the number of consecutive blocks


class Interpreter:
    """Evaluates CVXPY expressions to `Affine` expressions of one vector x of real unknowns.

    Each variable gets a block of x. A non-affine atom is not opened: its outputs are numbered
    like further unknowns, and the caller decides what it means. With `clears_noise`, constants
    that are only rounding error are set to zero.
    """

    def __init__(
        self, variables: Sequence[cp.Variable], folding: Folding, clears_noise: bool = False
    ) -> None:
        self.noise = Noise() if clears_noise else None
        self.blocks: list[VariableBlock] = []
        self.width = 0  # the length of x
        self.atoms: list[cp.Expression] = []  # the non-affine atoms met so far
        self.atom_starts: list[int] = []  # the number of each one's first output
        self.atom_width = 0  # the number of all their outputs
        self.accounted: set[int] = set()  # the ids of the atoms that the caller has dealt with
        self.lowered: dict[int, Affine] = {}  # by the id of an atom, what stands for it
        # By the id of an atom that `loops` has made, the atoms whose outputs it has, end to end.
        self.merged: dict[int, Sequence[cp.Expression]] = {}
        # The constraints that lowering has made and that are still to be read, with their origins.
        self.implied: list[tuple[cp.Constraint, cp.Expression | cp.Constraint]] = []
        self.auxiliaries: list[cp.Variable] = []  # the variables that lowering has made
        self.all_finite = True  # whether all the data so far are free of NaN and infinity
        self.variables: dict[int, Affine] = {}  # by CVXPY's id, as is `places`
        self.places: dict[int, Place] = {}
        for real, imaginary, sign in folding.pairs:
            self._add_hermitian_pair(variables[real], variables[imaginary], sign)
        for k, variable in enumerate(variables):
            if variable.id not in self.variables:
                first = len(self.blocks)
                self._add_variable(variable, k in folding.symmetric, variable.name())
                self.places[variable.id] = Place(first, length=len(self.blocks) - first)
        self.cache: dict[Hashable, tuple[cp.Expression, Value]] = {}
        self.cache_size = 0
        self.batch_depth = 0
        self.numberings: dict[tuple[int, ...], Array] = {}  # by shape

    @property
    def random_points(self) -> Array:
        """Two random values of x, at which expressions are tested for cancellation."""
        return generic_points(self.width)

    def placeholder(self, value: Affine, **attributes: bool) -> cp.Variable:
        """A new CVXPY variable that is read as `value`."""
        variable = cp.Variable(value.shape, "...", var_id=self._spare_id(), **attributes)
        self.variables[variable.id] = value
        return variable

    def adopt(self, variable: cp.Variable) -> None:
        """Give a block of x to a variable that CVXPY has made up, and a new id."""
        variable.id = self._spare_id()
        self.auxiliaries.append(variable)
        self._add_variable(variable, False, AUXILIARY)

    def _spare_id(self) -> int:
        """A negative id, since one from CVXPY's counter could be an unpickled variable's."""
        return -1 - len(self.variables)

    def add_block(self, name: str, shape: tuple[int, ...], **layout: Any) -> Affine:
        """Append the unknowns of a new variable to x, and return that variable's expression."""
        block = VariableBlock(name, shape, self.width, **layout)
        self.blocks.append(block)
        self.width += block.size
        return Affine(shape, _variable_parts(block))

    def _add_hermitian_pair(self, real: cp.Variable, imaginary: cp.Variable, sign: float) -> None:
        """Store a symmetric and a skew variable as the Hermitian block real + sign·i·imaginary."""
        n = int(real.shape[0])
        self.places[real.id] = Place(len(self.blocks), 1.0)
        self.places[imaginary.id] = Place(len(self.blocks), -1j * sign)
        name = f"({real.name()} {'+' if sign > 0 else '-'} i {imaginary.name()})"
        hermitian = self.add_block(name, (n, n), packing=Packing(n, is_complex=True))
        real_part, imaginary_part = hermitian.parts
        self.variables[real.id] = Affine((n, n), (real_part,))
        self.variables[imaginary.id] = Affine((n, n), (imaginary_part,)).scale(-1j * sign).real()

    def _add_variable(self, variable: cp.Variable, is_symmetric: bool, name: str) -> None:
        """Give a variable its block of x. A symmetric or Hermitian one stores only a triangle."""
        attributes = variable.attributes
        shape = tuple(map(int, variable.shape))
        is_complex = bool(variable.is_complex())
        is_declared = any(attributes[key] for key in ("symmetric", "PSD", "NSD", "hermitian"))
        if 0 in shape:
            value = Affine(shape, ())
        elif not (is_symmetric or is_declared):
            value = self.add_block(name, shape, is_complex=is_complex)
        elif is_complex and attributes["symmetric"]:
            raise Declined(f"the variable {variable.name()} is complex symmetric")
        else:
            packing = Packing(shape[-1], is_complex)
            matrices = [
                self.add_block(f"{name}{list(index) or ''}", shape[-2:], packing=packing)
                for index in np.ndindex(shape[:-2])
            ]
            value = concatenate(matrices)._replace(shape=shape)
        self.variables[variable.id] = value

    def affine(self, expression: cp.Expression) -> Affine:
        """The value of the expression as an Affine, even if it is constant."""
        value = linear_atoms.as_affine(self.value(expression), expression.shape)
        return self.noise.cleared(expression, value, self.random_points) if self.noise else value

    def value(self, root: cp.Expression) -> Value:
        """Evaluate a tree to an Affine, or to a plain (perhaps sparse) array if it is constant.

        This is a stack machine. An atom is visited twice: first to schedule its arguments, and
        then to replace their values, on top of the stack of operands, by its value.
        """
        pending = [(root, False)]
        operands: list[Value] = []
        reserved: list[tuple[int, int]] = []  # the position and the bytes of each large operand
        while pending:
            node, has_operands = pending.pop()
            if has_operands:
                first = len(operands) - len(node.args)
                operands[first:] = [self._apply_atom(node, operands[first:])]
                _reserve_memory_of_top(operands, reserved)
            elif id(node) in self.cache:
                operands.append(self.cache[id(node)][1])
            elif not node.args:
                operands.append(self._leaf(node))
            elif 0 in node.shape:
                operands.append(np.zeros(node.shape))
            elif len(node.args) >= SMALLEST_BATCH and (batched := self._read_as_batch(node)):
                operands.append(self.remember(node, batched))
            elif is_linear(node) or (_is_instance(node, Atom) and node.is_constant()):
                pending.append((node, True))
                pending.extend((arg, False) for arg in reversed(node.args))
            else:
                operands.append(self.remember(node, self._add_atom(node)))
        for _, size in reserved:
            release(size)
        return operands[0]

    def _read_as_batch(self, node: cp.Expression) -> Value | None:
        """The value of a long sum or stack, if its arguments can be read together; else None."""
        if self.batch_depth >= MOST_NESTED:
            return None
        self.batch_depth += 1
        value = loops.read_long_sum_or_stack(self, node)
        self.batch_depth -= 1
        return value

    def remember(self, node: cp.Expression, value: Value, key: Hashable = None) -> Value:
        """Cache a node's value under `key` or the node's id, and return the value.

        The cache is emptied first if it has grown too large, or memory is short.
        """
        size = value.size
        if size > SMALL_RESULT and isinstance(value, Affine):
            size = np.size(value.constant) + value.coefficients
            if value.is_factored:
                size += value.size
        self.cache_size += OBJECT_OVERHEAD + size
        is_full = self.cache_size > CACHE_SIZE + CACHE_SIZE_PER_UNKNOWN * self.width
        if is_full or (size > SMALL_RESULT and not has_room(BYTES_PER_LISTED * self.cache_size)):
            self.cache = {}
            self.cache_size = 0
        self.cache[key or id(node)] = node, value  # holding the node keeps its id from being reused
        return value

    def _leaf(self, node: cp.Expression) -> Value:
        """The value of a Variable, Constant or Parameter."""
        if isinstance(node, cp.Variable):
            return self.variables[node.id]
        if not _is_instance(node, Leaf):
            raise Declined(f"the model has the term {describe(node)} ({title(node)})")
        return self.remember(node, self.admit(leaf_value(node)))

    def admit(self, value: Any) -> Constant:
        """Convert a user's constant to an array of doubles, dense, CSR or CSC.

        If it has a NaN or an infinity, `all_finite` becomes False.
        """
        if type(value) is np.ndarray and value.dtype.char in "dD":  # the usual case, made fast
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
        """A callback for NumPy's floating-point errors: record that some number is not finite."""
        self.all_finite = False

    def _apply_atom(self, node: cp.Expression, values: list[Any]) -> Value:
        """The value of an affine or constant atom, from the `values` of its arguments."""
        name = kind(node)
        if Affine not in map(type, values):
            return self.remember(node, self._apply_to_constants(name, node, values))
        require_room(BYTES_PER_ENTRY * math.prod(node.shape), "An expression of this model")
        if name in linear_atoms.SELECTING:
            return self._select(name, node, values[0])
        if name == "DivExpression" and (sp.issparse(values[1]) or not np.all(values[1])):
            self.all_finite = False  # it may divide by zero
        if name not in linear_atoms.RULES:  # a constant, as exp(x⁰) is, in spite of its variable
            constants = [_constant_of(value, node) for value in values]
            return self.remember(node, self._apply_to_constants(name, node, constants))
        try:
            return self.remember(node, linear_atoms.RULES[name](node, *values))
        except Declined:  # too large a product with non-affine atoms, which must be lowered first
            return self.remember(node, self._add_atom(node))

    def _select(self, name: str, node: cp.Expression, argument: Affine) -> Value:
        """The value of an atom of kind `name` that only picks entries, such as an index.

        A loop makes a new node X.T or vec(X) each time round. These are cached by what they do,
        so that all share one result.
        """
        key = None
        if name in linear_atoms.RESHAPING and isinstance(node.args[0], cp.Variable):
            key = (name, id(node.args[0]), repr(node.get_data()))
            if key in self.cache:
                return self.cache[key][1]
        shape = node.args[0].shape
        if shape not in self.numberings:
            self.numberings[shape] = linear_atoms.numbering(shape)
        selected = linear_atoms.select(node, argument, self.numberings[shape])
        return self.remember(node, selected, key)

    def _apply_to_constants(self, name: str, node: cp.Expression, values: list[Any]) -> Constant:
        """The value of an atom of kind `name` whose arguments are the constant `values`.

        CVXPY evaluates it, except where a shortcut saves a copy or a zero weight hides a NaN.
        """
        if name == "NegExpression" and not node.shape and type(values[0]) is np.ndarray:
            return np.asarray(-values[0])
        if name not in ACCEPTING_SPARSE or len(node.shape) > 2:
            values = [densified(value) for value in values]
        first = values[0]
        if name == "Promote":
            return np.broadcast_to(first.reshape(()), node.shape)
        if name == "transpose" and (node.axes is None or tuple(node.axes) == (1, 0)):
            return first.T
        if name == "NegExpression":
            is_broadcast_scalar = not sp.issparse(first) and first.size and not any(first.strides)
            return np.broadcast_to(-first.flat[0], node.shape) if is_broadcast_scalar else -first
        if name == "multiply" and not self.all_finite and not any(map(sp.issparse, values)):
            # A zero in either factor hides a NaN or an infinity in the other.
            return np.where(values[1] == 0, 0.0, masked_product(*values)) * np.ones(node.shape)
        if name in ("max", "min", "norm_inf") and 0 in node.args[0].shape:
            raise Declined(f"{describe(node)} has no entries")
        with np.errstate(all="ignore"):
            value = self.admit(node.numeric(values))
        return value if sp.issparse(value) else value.reshape(node.shape)

    def _add_atom(self, node: cp.Expression) -> Affine:
        """Number the outputs of a non-affine atom, and return the expression that reads them."""
        self.atoms.append(node)
        self.atom_starts.append(self.atom_width)
        outputs = np.arange(self.atom_width, self.atom_width + node.size)
        self.atom_width += node.size
        return Affine(node.shape, (Part(ATOMS, Entries(None, outputs, 1.0)),))

    def atom_at(self, output: int) -> tuple[cp.Expression, int]:
        """The non-affine atom that has the output with this number, and its first output's."""
        k = bisect.bisect_right(self.atom_starts, output) - 1
        return self.atoms[k], self.atom_starts[k]

    def unread_with_domain(self) -> list[cp.Expression]:
        """The non-affine atoms that went unused, but may restrict the variables all the same.

        In CVXPY, 0 · log(x) still requires x ≥ 0, and so does an entry that indexing drops.
        """
        unread = (atom for atom in self.atoms if id(atom) not in self.accounted)
        return [atom for atom in unread if any(map(_may_restrict_domain, post_order([atom])))]


def _reserve_memory_of_top(operands: list[Value], reserved: list[tuple[int, int]]) -> None:
    """Count a new, large top operand against the memory limit, and release those it replaced.

    Operands pile up while a long sum or stack is read. `reserved` has the position and the bytes
    of each one that is counted, and is updated in place.
    """
    position = len(operands) - 1
    while reserved and reserved[-1][0] >= position:
        _, size = reserved.pop()
        release(size)
    top = operands[-1]
    if position > FEW_OPERANDS and isinstance(top, Affine) and top.coefficients > SMALL_OPERAND:
        size = top.bytes
        reserved.append((position, size))
        hold(size)


def _constant_of(value: Value, parent: cp.Expression) -> Constant:
    """The argument of a constant atom as an array."""
    if not isinstance(value, Affine):
        return value
    if value.parts:
        raise Declined(f"{describe(parent)} has a variable but counts as constant")
    return spread(value.constant, value.size).reshape(value.shape)


def leaf_value(leaf: Leaf) -> Any:
    """The value of a Constant or Parameter, dense or sparse."""
    # CVXPY warns when `value` is read from a Parameter with a sparsity pattern.
    is_sparse = getattr(leaf, "sparse_idx", None) and hasattr(type(leaf), "value_sparse")
    value = leaf.value_sparse if is_sparse else leaf.value
    if value is None:
        raise cp.error.ParameterError(f"The Parameter {leaf.name()} has no value.")
    return value


def _is_instance(node: cp.Expression, base: type) -> bool:
    """`isinstance`, without its cost on CVXPY's abstract classes.

    `indicator` and `partial_optimize` are neither an Atom nor a Leaf.
    """
    return base in type(node).__mro__


def _may_restrict_domain(node: cp.Expression) -> bool:
    """False if the node is surely defined for all values of its arguments, as a square is."""
    name = kind(node)
    if name in ("power", "Pnorm"):
        return not (is_linear(node) or getattr(node.p, "value", node.p) == 2)
    if name == "quad_over_lin":
        return not (node.args[1].is_constant() and np.all(node.args[1].value > 0))
    return bool(node.args) and name not in DEFINED_EVERYWHERE and not is_linear(node)


def _variable_parts(block: VariableBlock) -> tuple[Part, ...]:
    """The map from x to a variable's entries: its real part, and its imaginary part if any."""
    if block.packing is None:
        count = math.prod(block.shape)
        columns = np.arange(block.start, block.start + count)
        real_part = Part(None, Entries(None, columns, 1.0))
        if not block.is_complex:
            return (real_part,)
        return real_part, Part(None, Entries(None, columns + count, 1j))
    columns = block.table()
    real_part = Part(None, Entries(None, columns, 1.0))
    if not block.packing.is_complex:
        return (real_part,)
    # The imaginary parts of the strict upper triangle follow the real parts. Their sign flips
    # below the diagonal, and on the diagonal their coefficient is zero.
    i, j = np.divmod(np.arange(columns.size), block.packing.n)
    imaginary_columns = np.where(i == j, columns, columns - np.maximum(i, j) + block.packing.reals)
    return real_part, Part(None, Entries(None, imaginary_columns, 1j * np.sign(j - i)))
