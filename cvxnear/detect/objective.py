"""Read a weighted sum of non-affine atoms as pieces."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

import cvxpy as cp
import numpy as np

from cvxnear.detect import affine, matrix_products
from cvxnear.detect.affine import SPARSE, Affine, densified, flat_constant
from cvxnear.detect.interpreter import Interpreter
from cvxnear.detect.linear_atoms import kept_shape
from cvxnear.detect.lowering import lowered
from cvxnear.detect.pieces import (
    Piece,
    SumOfSquares,
    affine_argument,
    are_equal,
    conjugate_transpose,
    packing_of,
)
from cvxnear.expressions.conic_forms import real_form
from cvxnear.expressions.kinds import describe, kind, title
from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import Entries, Flat, accumulate, is_scalar, pick, spread
from cvxnear.model.declined import Declined
from cvxnear.model.functions import (
    Function,
    LogDet,
    MatrixForm,
    MaxNorm,
    Norm,
    Nuclear,
    Numbers,
    Penalty,
    Semidefinite,
    Spectral,
)
from cvxnear.runtime.memory import hold

# These three concern the matrix P of a quad_form.
LARGEST_ORDER = 4000  # the eigendecomposition of a larger P takes too long
ZERO_EIGENVALUE = 1e-14  # of the largest eigenvalue or diagonal entry: a smaller one is rounding
NEGATIVE_EIGENVALUE = 1e-8  # of the largest: data can leave a semidefinite P this far below zero


class SumReader:
    """Reads Σ weights·atoms into `pieces`, and the `linear` terms that some atoms also leave.

    The method `_read_<kind>` is the rule for that kind of atom. It takes a weight for each of the
    atom's outputs, which DCP makes nonnegative for a convex atom and nonpositive for a concave one.
    An atom that has no rule, or whose rule raises Declined, is lowered.
    """

    def __init__(self, interpreter: Interpreter, owner: str) -> None:
        self.interpreter = interpreter
        self.owner = owner  # "the objective" or "constraint 3", for messages
        self.pieces: list[Piece] = []
        self.linear: list[Affine] = []

    def read(self, atoms: Entries) -> None:
        """Read the sum of atoms.values[k] times output number atoms.columns[k], atom by atom."""
        for atom, weights in self._weights_by_atom(atoms.columns, atoms.values):
            piece_count = len(self.pieces)
            linear_count = len(self.linear)
            try:
                getattr(self, f"_read_{kind(atom).lower()}", self._lower)(atom, weights)
            except Declined:
                del self.pieces[piece_count:], self.linear[linear_count:]
                self._lower(atom, weights)
            hold(sum(piece.argument.bytes for piece in self.pieces[piece_count:]))

    def _lower(self, atom: cp.Expression, weights: Array) -> None:
        """Lower the atom. A complex quadratic form is read as a real one instead."""
        if kind(atom) == "QuadForm" and (in_reals := real_form(atom)) is not None:
            atoms, _ = self.interpreter.affine(in_reals).scale(weights).split_atoms()
            if atoms is not None:
                self.read(atoms)
                return
        self.linear.append(lowered(self.interpreter, atom).scale(weights))

    def _weights_by_atom(
        self, outputs: Array, weights: Flat
    ) -> Iterator[tuple[cp.Expression, Array]]:
        """Yield each atom that has one of the `outputs`, with the total weight on each of its own.

        The interpreter numbers the outputs of all atoms consecutively. It is told that these atoms
        are accounted for.
        """
        if not outputs.size:
            return
        _, first_start = self.interpreter.atom_at(outputs.min())
        last_atom, last_start = self.interpreter.atom_at(outputs.max())
        size = last_start + last_atom.size - first_start
        totals = accumulate(outputs - first_start, weights, size)
        mentions = accumulate(outputs - first_start, 1.0, size)
        if np.iscomplexobj(totals):
            raise Declined(f"{self.owner} has complex weights")
        position = 0
        while position < size:
            atom, _ = self.interpreter.atom_at(first_start + position)
            span = slice(position, position + atom.size)
            if mentions[span].any():
                self.interpreter.accounted.add(id(atom))
                yield atom, totals[span]
            position = span.stop

    def _unsupported(self, atom: cp.Expression) -> Declined:
        return Declined(f"{self.owner} has the term {describe(atom)} ({title(atom)})")

    def _add_piece(self, atom: cp.Expression, argument: Affine, function: Function) -> None:
        self.pieces.append(Piece(argument, function, self._label(atom), atom))

    def _label(self, atom: cp.Expression) -> str:
        return f"the {kind(atom)} term of {self.owner}"

    def _argument(self, atom: cp.Expression, real: bool = True) -> Affine:
        """The atom's first argument. Declines unless that is affine, and real if so asked."""
        return affine_argument(self.interpreter, atom.args[0], atom, real)

    def _read_quad_over_lin(self, atom: cp.Expression, weights: Array) -> None:
        """w ‖z‖² / c, for a constant c > 0. That is also how CVXPY writes sum_squares."""
        divisor = self.interpreter.affine(atom.args[1])
        if divisor.parts or not divisor.constant > 0:
            raise self._unsupported(atom)
        self._add_squares(atom, _weights_on_argument(atom, weights) / divisor.constant)

    def _read_power(self, atom: cp.Expression, weights: Array) -> None:
        """Σ w z². Other powers are declined."""
        if atom.p.value != 2:
            raise self._unsupported(atom)
        self._add_squares(atom, weights)

    def _add_squares(self, atom: cp.Expression, weights: Flat) -> None:
        """Σ w |z|² for the atom's argument z. That may be made of norms, |·| and hinges."""
        inner_atoms, rest = self.interpreter.affine(atom.args[0]).split_atoms()
        if inner_atoms is not None and not (rest.parts or np.any(rest.constant)):
            # If each entry is a multiple c·f of one output, its square is c² f².
            rows = inner_atoms.row_numbers()
            if np.diff(rows).all():
                of_outputs = pick(weights, rows) * inner_atoms.values**2
                inner = list(self._weights_by_atom(inner_atoms.columns, of_outputs))
                if all(_has_simple_square(inner_atom) for inner_atom, _ in inner):
                    for inner_atom, inner_weights in inner:
                        self._add_square_of_atom(inner_atom, inner_weights)
                    return
        self._add_affine_squares(atom, self._argument(atom, real=False), weights)

    def _add_square_of_atom(self, atom: cp.Expression, weights: Array) -> None:
        """Σ w f², for an atom f that `_has_simple_square`."""
        if is_entrywise_abs(atom):
            self._add_squares(atom, weights)
        elif kind(atom) == "Pnorm":
            self._add_squares(atom, _weights_on_argument(atom, weights))
        else:
            self._add_squared_hinge(atom, weights)

    def _add_affine_squares(self, atom: cp.Expression, argument: Affine, weights: Flat) -> None:
        """Σ w |z|² for an affine z. Its real and imaginary parts each get the weights."""
        if not self.interpreter.all_finite:  # a NaN with zero weight is allowed; scaling clears it
            argument = argument.scale(np.not_equal(weights, 0).astype(float))
        argument = _as_real(argument, atom)
        if argument.size > atom.args[0].size and not is_scalar(weights):
            weights = np.tile(weights, 2)
        self._add_piece(atom, argument, SumOfSquares(cast(Numbers, weights)))

    def _read_quadform(self, atom: cp.Expression, weights: Array) -> None:
        """w zᵀPz, for a constant real P, as a weighted sum of squares.

        Unless P is diagonal, write w P = D V Λ Vᵀ D with D² its diagonal. Then it is Σ λ (VᵀD z)².
        Without D, the eigenvalues that belong to variables in small units would pass for rounding.
        """
        z = self._argument(atom)
        P = self.interpreter.value(atom.args[1])
        if isinstance(P, Affine) or np.iscomplexobj(P) or P.ndim != 2:
            raise self._unsupported(atom)
        P = P * weights[0]
        diagonal = P.diagonal()
        if (diagonal < -ZERO_EIGENVALUE * diagonal.max()).any():
            raise _indefinite(atom)
        nonzeros = P.count_nonzero() if isinstance(P, SPARSE) else np.count_nonzero(P)
        if nonzeros == np.count_nonzero(diagonal):
            self._add_piece(atom, z, SumOfSquares(np.maximum(diagonal, 0.0)))
            return

        if z.size > LARGEST_ORDER or not self.interpreter.all_finite:
            raise self._unsupported(atom)
        P = densified(P)
        d = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
        eigenvalues, V = dense.eigh((P + P.T) / (2 * np.outer(d, d)))
        if eigenvalues[0] < -NEGATIVE_EIGENVALUE * eigenvalues[-1]:
            raise _indefinite(atom)
        eigenvalues = np.where(eigenvalues > ZERO_EIGENVALUE * eigenvalues[-1], eigenvalues, 0.0)
        rotated = matrix_products.multiply(V.T * d, z._replace(shape=(z.size, 1)), on_left=True)
        self._add_piece(atom, rotated, SumOfSquares(eigenvalues))

    def _read_pnorm(self, atom: cp.Expression, weights: Array) -> None:
        """w ‖z‖₂ over all entries. Other p, and norms along an axis, are declined."""
        if atom.p != 2 or atom.size > 1:
            raise self._unsupported(atom)
        self._add_euclidean_norm(atom, weights[0])

    def _add_euclidean_norm(self, atom: cp.Expression, weight: float) -> None:
        argument = self._argument(atom, real=False)
        if weight:
            self._add_piece(atom, _as_real(argument, atom), Norm(weight))

    def _read_abs(self, atom: cp.Expression, weights: Flat) -> None:
        """Σ w |z|, a penalty with the slopes −w and w. For one complex z it is a Euclidean norm."""
        if self._argument(atom, real=False).is_complex and is_modulus(atom):
            self._add_euclidean_norm(atom, np.sum(weights))
            return
        argument, weights = _drop_unweighted(self._argument(atom), weights)
        self._add_piece(atom, argument, Penalty(-weights, weights))

    def _read_norm1(self, atom: cp.Expression, weights: Array) -> None:
        """w ‖z‖₁, as a sum of absolute values."""
        self._read_abs(atom, _weights_on_argument(atom, weights))

    def _read_huber(self, atom: cp.Expression, weights: Array) -> None:
        """Σ w huber(z, M): that is w z² up to |z| = M, and has the slope ±2wM beyond."""
        argument, weights = _drop_unweighted(self._argument(atom), weights)
        threshold = self.interpreter.affine(atom.M)
        if threshold.parts or len(atom.args) != 1:
            raise self._unsupported(atom)
        slope = 2 * weights * threshold.constant
        self._add_piece(atom, argument, Penalty(-slope, slope, 1 / (2 * weights)))

    def _read_maximum(self, atom: cp.Expression, weights: Array) -> None:
        """w·max(a, b) = w b + w (a − b)₊. For a minimum w ≤ 0, and it is w b + |w| (b − a)₊."""
        difference, b = self._as_hinge(atom)
        self.linear.append(b.scale(weights))
        difference, weights = _drop_unweighted(difference, np.abs(weights))
        self._add_piece(atom, difference, Penalty(0.0, weights))

    _read_minimum = _read_maximum

    def _add_squared_hinge(self, atom: cp.Expression, weights: Array) -> None:
        """Σ w max(z, 0)², or the same with a minimum. Anything else in place of 0 is declined."""
        difference, b = self._as_hinge(atom)
        if b.parts or np.any(b.constant):
            raise self._unsupported(atom)
        difference, weights = _drop_unweighted(difference, weights)
        self._add_piece(atom, difference, Penalty(0.0, np.inf, 1 / (2 * weights)))

    def _as_hinge(self, atom: cp.Expression) -> tuple[Affine, Affine]:
        """(a − b, b) for max(a, b), and (b − a, b) for min(a, b). A constant is taken for b."""
        if len(atom.args) != 2:
            raise self._unsupported(atom)
        constant_last = sorted(atom.args, key=lambda arg: arg.is_constant())
        a, b = (affine_argument(self.interpreter, arg, atom, real=True) for arg in constant_last)
        difference = affine.add([a, b.scale(-1.0)], atom.shape)
        sign = 1.0 if kind(atom) == "maximum" else -1.0
        return difference.scale(sign), b.broadcast(atom.shape)

    def _read_norm_inf(self, atom: cp.Expression, weights: Array) -> None:
        """w ‖z‖∞ over all entries. Norms along an axis are declined."""
        if atom.size > 1:
            raise self._unsupported(atom)
        self._add_max_norm(atom, self._argument(atom), weights[0])

    def _read_max(self, atom: cp.Expression, weights: Array) -> None:
        """w maxₖ cₖ|zₖ| with cₖ ≥ 0, which is w ‖c ∘ z‖∞.

        The maximum of a single entry is that entry, as in the induced norm of one column.
        """
        inner_atoms, rest = self.interpreter.affine(atom.args[0]).split_atoms()
        if inner_atoms is None or atom.size > 1 or rest.parts or np.any(rest.constant):
            raise self._unsupported(atom)
        if atom.args[0].size == 1:
            self.read(inner_atoms.scale(weights[0]))
            return
        factors = spread(inner_atoms.values, inner_atoms.columns.size)
        if not np.diff(inner_atoms.row_numbers()).all() or (factors < 0).any():
            raise self._unsupported(atom)

        # An output that appears several times counts with its largest factor.
        outputs, output_of_entry = np.unique(inner_atoms.columns, return_inverse=True)
        largest_factors = np.zeros(outputs.size)
        np.maximum.at(largest_factors, output_of_entry, factors)
        scaled = []
        for inner, c in self._weights_by_atom(outputs, largest_factors):
            if kind(inner) != "abs":
                raise self._unsupported(atom)
            z, c = _drop_unweighted(self._argument(inner), c)
            scaled.append(z.scale(c))
        self._add_max_norm(atom, affine.concatenate(scaled), weights[0])

    def _add_max_norm(self, atom: cp.Expression, argument: Affine, weight: float) -> None:
        if weight:
            self._add_piece(atom, argument, MaxNorm(weight))

    def _read_normnuc(self, atom: cp.Expression, weights: Array) -> None:
        """w times the nuclear norm, the sum of the singular values."""
        if weights[0]:
            self.pieces.append(self.singular_value_piece(atom, partial(Nuclear, weights[0])))

    def _read_sigma_max(self, atom: cp.Expression, weights: Array) -> None:
        """w times the spectral norm, the largest singular value."""
        if weights[0]:
            self.pieces.append(self.singular_value_piece(atom, partial(Spectral, weights[0])))

    def singular_value_piece(
        self, atom: cp.Expression, make_function: Callable[[MatrixForm], Function]
    ) -> Piece:
        """The piece for a function of the singular values of the atom's argument.

        The function is told whether the matrix is Hermitian, since eigenvalues are then cheaper.
        """
        is_complex = bool(atom.args[0].is_complex())
        matrix = self._argument(atom, real=not is_complex)
        if len(matrix.shape) != 2:
            raise Declined(f"the argument of {describe(atom)} is not a matrix")
        points = self.interpreter.random_points
        is_square = matrix.shape[0] == matrix.shape[1]
        is_hermitian = is_square and are_equal(matrix, conjugate_transpose(matrix), points)
        function = make_function(MatrixForm(matrix.shape, is_complex, is_hermitian))
        return Piece(matrix, function, self._label(atom), atom, is_complex)

    def _read_log_det(self, atom: cp.Expression, weights: Array) -> None:
        """w log det A, with w ≤ 0. With w = 0, its domain A ⪰ 0 still holds."""
        matrix = self._argument(atom, real=False)
        packing = packing_of(matrix, self._label(atom))
        function = LogDet(packing, -weights[0]) if weights[0] else Semidefinite(packing)
        self._add_piece(atom, matrix, function)


def _indefinite(atom: cp.Expression) -> ValueError:
    """Not a Declined, which would lower the atom: CVXPY 1.6 would silently drop a part of it."""
    return ValueError(f"the matrix of {describe(atom)} is indefinite")


def is_entrywise_abs(atom: cp.Expression) -> bool:
    """Whether the atom is |z| entry by entry, as an ℓ1 norm over one entry at a time also is."""
    return kind(atom) == "abs" or (kind(atom) == "norm1" and atom.size == atom.args[0].size)


def _has_simple_square(atom: cp.Expression) -> bool:
    """Whether the atom is |z|, a Euclidean norm or a hinge, whose squares have rules."""
    name = kind(atom)
    is_norm = name == "Pnorm" and atom.p == 2
    return is_norm or is_entrywise_abs(atom) or name in ("maximum", "minimum")


def is_modulus(atom: cp.Expression) -> bool:
    """Whether the atom is |z| of one complex number, which is a Euclidean norm."""
    return kind(atom) in ("abs", "norm1") and atom.args[0].size == 1 and atom.args[0].is_complex()


def _as_real(argument: Affine, atom: cp.Expression) -> Affine:
    """The atom's argument in real numbers: its real parts, and then any imaginary ones.

    A factored product may have complex factors and yet be real, so CVXPY is asked which it is.
    """
    if not argument.is_complex:
        return argument
    return argument.realified() if atom.args[0].is_complex() else argument.real()


def _weights_on_argument(atom: cp.Expression, weights: Array) -> Flat:
    """For an atom that sums along axes, the weight of the output that each entry goes into."""
    if weights.size == 1:
        return weights[0]
    return flat_constant(weights.reshape(kept_shape(atom)), atom.args[0].shape)


def _drop_unweighted(argument: Affine, weights: Flat) -> tuple[Affine, Array]:
    """The argument's entries that have a nonzero weight, as a vector, and those weights."""
    weights = spread(weights, argument.size)
    if weights.all():
        return argument._replace(shape=(argument.size,)), weights
    used = np.flatnonzero(weights)
    return argument.take(used), weights[used]
