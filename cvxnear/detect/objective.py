"""Read a weighted sum of non-affine atoms as pieces."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

import cvxpy as cp
import numpy as np

from cvxnear.detect import affine
from cvxnear.detect.affine import SPARSE, Affine, densified, flat_constant
from cvxnear.detect.interpreter import Interpreter
from cvxnear.detect.linear_atoms import kept_shape
from cvxnear.detect.pieces import (
    Piece,
    Squares,
    affine_argument,
    are_equal,
    eigenvalue_ceiling,
    mirrored,
    packing_of,
)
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

MOST_DECOMPOSED = 4000  # the order of a quad_form's matrix; a larger one takes too long to factor
NULL_WEIGHT = 1e-14  # of the largest diagonal entry or eigenvalue: a smaller one is a rounded zero
INDEFINITE = 1e-8  # of the largest eigenvalue: data can leave a PSD matrix this far below zero


class SumReader:
    """Collects `pieces`, and the `linear` terms that rewriting an atom leaves behind.

    The method `_read_<kind>` is the rule for that kind of atom, and takes a weight for each entry.
    """

    def __init__(self, interpreter: Interpreter, owner: str) -> None:
        self.interpreter, self.owner = interpreter, owner
        self.pieces: list[Piece] = []
        self.linear: list[Affine] = []

    def read(self, atoms: Entries) -> None:
        for atom, weights in self._claim(atoms.columns, atoms.values):
            rule = getattr(self, f"_read_{kind(atom).lower()}", None)
            if rule is None:
                raise self._unknown(atom)
            count = len(self.pieces)
            rule(atom, weights)
            hold(sum(piece.argument.bytes for piece in self.pieces[count:]))

    def _claim(self, outputs: Array, values: Flat) -> Iterator[tuple[cp.Expression, Array]]:
        """Mark each atom among the outputs as read, and yield it with its entries' weights."""
        if not outputs.size:
            return
        first = self.interpreter.atom_at(outputs.min())[1]
        last, start = self.interpreter.atom_at(outputs.max())
        totals = accumulate(outputs - first, values, start + last.size - first)
        present = accumulate(outputs - first, 1.0, totals.size)
        if np.iscomplexobj(totals):
            raise Declined(f"{self.owner} has complex weights")
        position = 0
        while position < totals.size:
            atom = self.interpreter.atom_at(first + position)[0]
            span = slice(position, position + atom.size)
            if present[span].any():
                self.interpreter.accounted.add(id(atom))
                yield atom, totals[span]
            position = span.stop

    def _unknown(self, atom: cp.Expression) -> Declined:
        return Declined(f"{self.owner} has the term {describe(atom)} ({title(atom)})")

    def _add(self, atom: cp.Expression, argument: Affine, function: Function) -> None:
        self.pieces.append(Piece(argument, function, self._label(atom), atom))

    def _label(self, atom: cp.Expression) -> str:
        return f"the {kind(atom)} term of {self.owner}"

    def _argument(self, atom: cp.Expression, real: bool = True) -> Affine:
        return affine_argument(self.interpreter, atom.args[0], atom, real)

    def _read_quad_over_lin(self, atom: cp.Expression, weights: Array) -> None:
        divisor = self.interpreter.affine(atom.args[1])
        if divisor.parts or not divisor.constant > 0:
            raise self._unknown(atom)
        self._squares(atom, _over_argument(atom, weights) / divisor.constant)

    def _read_power(self, atom: cp.Expression, weights: Array) -> None:
        if atom.p.value != 2:
            raise self._unknown(atom)
        self._squares(atom, weights)

    def _squares(self, atom: cp.Expression, weights: Flat) -> None:
        """Σ weights · |argument|², where the argument may itself be a norm, |·| or a hinge."""
        inner, argument = self.interpreter.affine(atom.args[0]).split_atoms()
        if inner is None:
            if not self.interpreter.all_finite:
                argument = argument.scale(1.0 * (weights != 0))
            argument = _in_reals(argument, atom)
            if argument.size > atom.args[0].size and not is_scalar(weights):
                weights = np.tile(weights, 2)
            self._add(atom, argument, Squares(cast(Numbers, weights)))
            return
        rows = inner.row_numbers()
        if argument.parts or np.any(argument.constant) or (np.diff(rows) == 0).any():
            raise self._unknown(atom)
        for base, totals in self._claim(inner.columns, pick(weights, rows) * inner.values**2):
            if kind(base) == "abs" or (kind(base) == "norm1" and base.size == base.args[0].size):
                self._squares(base, totals)
            elif kind(base) == "Pnorm" and base.p == 2:
                self._squares(base, _over_argument(base, totals))
            elif kind(base) in ("maximum", "minimum"):
                self._squared_hinge(base, totals)
            else:
                raise self._unknown(atom)

    def _read_quadform(self, atom: cp.Expression, weights: Array) -> None:
        vector, matrix = self._argument(atom), self.interpreter.value(atom.args[1])
        if isinstance(matrix, Affine) or np.iscomplexobj(matrix) or matrix.ndim != 2:
            raise self._unknown(atom)
        matrix = matrix * weights[0]
        diagonal = matrix.diagonal()
        count = matrix.count_nonzero() if isinstance(matrix, SPARSE) else np.count_nonzero(matrix)
        if (diagonal < -NULL_WEIGHT * diagonal.max()).any():
            raise Declined(f"the matrix of {describe(atom)} is indefinite")
        if count == np.count_nonzero(diagonal):
            self._add(atom, vector, Squares(np.maximum(diagonal, 0.0)))
            return
        if vector.size > MOST_DECOMPOSED or not self.interpreter.all_finite:
            raise self._unknown(atom)
        matrix = densified(matrix)
        units = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
        values, vectors = dense.eigh((matrix + matrix.T) / (2 * np.outer(units, units)))
        if values[0] < -INDEFINITE * values[-1]:
            raise Declined(f"the matrix of {describe(atom)} is indefinite")
        column = vector._replace(shape=(vector.size, 1))
        rotated = affine.multiply(vectors.T * units, column, on_left=True)
        self._add(atom, rotated, Squares(np.where(values > NULL_WEIGHT * values[-1], values, 0.0)))

    def _read_pnorm(self, atom: cp.Expression, weights: Array) -> None:
        if atom.p != 2 or atom.size > 1:
            raise self._unknown(atom)
        self._norm(atom, weights[0])

    def _norm(self, atom: cp.Expression, weight: float) -> None:
        argument = self._argument(atom, real=False)
        if weight:
            self._add(atom, _in_reals(argument, atom), Norm(weight))

    def _read_abs(self, atom: cp.Expression, weights: Flat) -> None:
        if self._argument(atom, real=False).is_complex and is_modulus(atom):
            self._norm(atom, np.sum(weights))
            return
        argument, weights = _where_weighted(self._argument(atom), weights)
        self._add(atom, argument, Penalty(-weights, weights))

    def _read_norm1(self, atom: cp.Expression, weights: Array) -> None:
        self._read_abs(atom, _over_argument(atom, weights))

    def _read_huber(self, atom: cp.Expression, weights: Array) -> None:
        argument, weights = _where_weighted(self._argument(atom), weights)
        threshold = self.interpreter.affine(atom.M)
        if threshold.parts or len(atom.args) != 1:
            raise self._unknown(atom)
        slope = 2 * weights * threshold.constant
        self._add(atom, argument, Penalty(-slope, slope, 1 / (2 * weights)))

    def _read_maximum(self, atom: cp.Expression, weights: Array) -> None:
        """w · max(a, b) = w b + w (a − b)₊; for a minimum w is negative, and the hinge flips."""
        difference, second = self._hinge(atom)
        self.linear.append(second.scale(weights))
        difference, weights = _where_weighted(difference, np.abs(weights))
        self._add(atom, difference, Penalty(0.0, weights))

    _read_minimum = _read_maximum

    def _squared_hinge(self, atom: cp.Expression, weights: Array) -> None:
        difference, second = self._hinge(atom)
        if second.parts or np.any(second.constant):
            raise self._unknown(atom)
        difference, weights = _where_weighted(difference, weights)
        self._add(atom, difference, Penalty(0.0, np.inf, 1 / (2 * weights)))

    def _hinge(self, atom: cp.Expression) -> tuple[Affine, Affine]:
        if len(atom.args) != 2:
            raise self._unknown(atom)
        ordered = sorted(atom.args, key=lambda arg: arg.is_constant())
        first, second = (affine_argument(self.interpreter, a, atom, real=True) for a in ordered)
        difference = affine.add([first, second.scale(-1.0)], atom.shape)
        sign = 1.0 if kind(atom) == "maximum" else -1.0
        return difference.scale(sign), second.broadcast(atom.shape)

    def _read_norm_inf(self, atom: cp.Expression, weights: Array) -> None:
        if atom.size > 1:
            raise self._unknown(atom)
        self._max_norm(atom, self._argument(atom), weights[0])

    def _read_max(self, atom: cp.Expression, weights: Array) -> None:
        """The largest of some multiples of absolute values, or the induced norm of one column."""
        inner, rest = self.interpreter.affine(atom.args[0]).split_atoms()
        if inner is None or atom.size > 1 or rest.parts or np.any(rest.constant):
            raise self._unknown(atom)
        if atom.args[0].size == 1:
            self.read(inner.scale(weights[0]))
            return
        factors = spread(inner.values, inner.columns.size)
        if not np.diff(inner.row_numbers()).all() or (factors < 0).any():
            raise self._unknown(atom)
        outputs, slots = np.unique(inner.columns, return_inverse=True)
        largest, arguments = np.zeros(outputs.size), []
        np.maximum.at(largest, slots, factors)
        for base, own in self._claim(outputs, largest):
            if kind(base) != "abs":
                raise self._unknown(atom)
            argument, own = _where_weighted(self._argument(base), own)
            arguments.append(argument.scale(own))
        self._max_norm(atom, affine.concatenate(arguments), weights[0])

    def _max_norm(self, atom: cp.Expression, argument: Affine, weight: float) -> None:
        if weight:
            self._add(atom, argument, MaxNorm(weight))

    def _read_normnuc(self, atom: cp.Expression, weights: Array) -> None:
        if weights[0]:
            self.pieces.append(self.singular(atom, partial(Nuclear, weights[0])))

    def _read_sigma_max(self, atom: cp.Expression, weights: Array) -> None:
        if weights[0]:
            self.pieces.append(self.singular(atom, partial(Spectral, weights[0])))

    def singular(self, atom: cp.Expression, function: Callable[[MatrixForm], Function]) -> Piece:
        """A function of the singular values of the atom's argument."""
        is_complex = bool(atom.args[0].is_complex())
        matrix = self._argument(atom, real=not is_complex)
        if len(matrix.shape) != 2:
            raise Declined(f"the argument of {describe(atom)} is not a matrix")
        is_square, points = matrix.shape[0] == matrix.shape[1], self.interpreter.points
        is_hermitian = is_square and are_equal(matrix, mirrored(matrix), points)
        form = MatrixForm(matrix.shape, is_complex, is_hermitian)
        return Piece(matrix, function(form), self._label(atom), atom, is_complex)

    def _read_log_det(self, atom: cp.Expression, weights: Array) -> None:
        matrix = self._argument(atom, real=False)
        packing = packing_of(matrix, self._label(atom))
        function = LogDet(packing, -weights[0]) if weights[0] else Semidefinite(packing)
        self._add(atom, matrix, function)

    def _read_lambda_max(self, atom: cp.Expression, weights: Array) -> None:
        bound = self.interpreter.add_block("lambda_max", ())
        self.linear.append(bound.scale(weights[0]))
        self.pieces += eigenvalue_ceiling(self.interpreter, atom, 1.0, bound, self._label(atom))


def is_modulus(atom: cp.Expression) -> bool:
    """Whether the atom is |z| of one complex number, which is a Euclidean norm."""
    return kind(atom) in ("abs", "norm1") and atom.args[0].size == 1 and atom.args[0].is_complex()


def _in_reals(argument: Affine, atom: cp.Expression) -> Affine:
    """Factored products keep complex factors even if they are real, so CVXPY is asked."""
    if not argument.is_complex:
        return argument
    return argument.realified() if atom.args[0].is_complex() else argument.real()


def _over_argument(atom: cp.Expression, weights: Array) -> Flat:
    """The weights of a reduction's outputs, spread over the entries that it reduces."""
    if weights.size == 1:
        return weights[0]
    return flat_constant(weights.reshape(kept_shape(atom)), atom.args[0].shape)


def _where_weighted(argument: Affine, weights: Flat) -> tuple[Affine, Array]:
    weights = spread(weights, argument.size)
    if weights.all():
        return argument._replace(shape=(argument.size,)), weights
    used = np.flatnonzero(weights)
    return argument.take(used), weights[used]
