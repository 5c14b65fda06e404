"""Take a full two-sided weight out of a model before it is linearised, by X = T Z Tᵀ.

In X, the normal equations have the fourth power of the weight's condition number, and no cheap
factor. In Z they are a multiple of the identity, plus one small matrix for the active rows.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxnear.derivatives.tangent_terms import TangentTerm
from cvxnear.linalg import Array, dense
from cvxnear.linalg.elimination import definite_factor
from cvxnear.linalg.entries import Entries, is_scalar, joined, pick, spans, spread
from cvxnear.linalg.maps import Operator, Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.linalg.normal_solvers import NormalSolver, can_hold_dense
from cvxnear.linalg.parts import Part, Sandwich
from cvxnear.linalg.subspace import Subspace
from cvxnear.model import Model, Point, Term
from cvxnear.model.functions import Interval, Numbers
from cvxnear.model.weights import TwoSided


def without_weight(model: Model, point: Point, terms: Sequence[TangentTerm]) -> "Unweighted | None":
    """The rewrite, if the model is one such square, cones on X itself, and linear constraints."""
    packing = model.blocks[0].packing
    if not (packing and len(model.blocks) == len(model.squares) == 1) or model.weight.any():
        return None
    held = {}
    for k, term in enumerate(model.terms):
        function = term.function
        if function.interval and isinstance(term.map, Matrix):
            if rows := terms[k].rows():
                held[k] = np.asarray(rows.chosen) & (term.map.lengths > 0)
        elif not (isinstance(term.map, Slice) and (function.is_bare_cone or function.barrier)):
            return None
    square = TwoSided.of(model.squares[0], packing)
    root = square and square.root()
    if root is None or not can_hold_dense(sum(mask.sum() for mask in held.values()) ** 2):
        return None
    return Unweighted(model, point, root, {k: mask for k, mask in held.items() if mask.any()})


class Unweighted:
    """The `model` and `point` in Z. The rows that are `held`, by term, are its last term.

    It has the same linearisation as the original, though its target is another.
    """

    def __init__(self, model: Model, point: Point, root: Array, held: dict[int, Array]) -> None:
        packing = model.blocks[0].packing
        assert packing is not None
        self.original = model
        self.packing = packing
        self.root = root
        self.inverse = dense.triangular_solve(root, np.eye(packing.n))
        self.held = held
        # An error in Z may be this many times larger in X, relative to their sizes.
        self.condition = float(np.linalg.cond(root / dense.row_norms(root)[:, None])) ** 2
        self.cones = [k for k, term in enumerate(model.terms) if term.function.cone]
        z = self._congruent(self.inverse, point.x)
        cones = [model.terms[k] for k in self.cones]
        terms = [replace(term, offset=self._in_z(term.offset)) for term in cones]
        ys = [self._pulled(root, point.multipliers[k]) for k in self.cones]
        self.rows = Matrix.of([], 0, model.size)
        if held:
            parts = [model.terms[k].map.written.take(mask) for k, mask in held.items()]
            self.rows = Matrix.stacked(parts)
            values = self.rows.apply(point.x)
            terms.append(Term(self._lifted_rows(), 0.0, Interval(values, values), "the rows"))
            ys.append(joined([point.multipliers[k][mask] for k, mask in held.items()]))
        weight = packing.multiplicity()
        self.model = Model(model.blocks, weight, z, None, model.bounds, terms=tuple(terms))
        self.point = Point(z, ys)

    def _congruent(self, t: Array, packed: Array) -> Array:
        """t M tᵀ, packed."""
        return self.packing.pack(dense.congruence(t.T, self.packing.unpack(packed)))

    def _in_z(self, packed: Numbers) -> Numbers:
        """T⁻¹ M T⁻ᵀ. A scalar stands for the zero matrix."""
        return packed if is_scalar(packed) else self._congruent(self.inverse, np.asarray(packed))

    def _pulled(self, t: Array, gradient: Array) -> Array:
        """The gradient in M, from that in t M tᵀ."""
        multiplicity = self.packing.multiplicity()
        return multiplicity * self._congruent(t.T, gradient / multiplicity)

    def _lifted_rows(self) -> Operator:
        n = self.packing.n
        whole = Part(None, Entries(None, self.packing.table(), 1.0))
        entries = self.rows.entries()
        i, j = self.packing.coordinates(entries.columns)
        product = Sandwich(self.root, (whole,), (n, n), self.root.T)
        part = Part(product, entries._replace(columns=i * n + j))
        return Operator((part,), self.rows.size, self.packing.size)

    def changes(self, gradient: Array, shifts: Sequence[Numbers]) -> tuple[Array, list[Numbers]]:
        """The changes of the Lagrangian's gradient and of the terms' arguments, in Z."""
        in_z = [self._in_z(shifts[k]) for k in self.cones] if shifts else []
        if shifts and self.held:
            parts = [spread(pick(shifts[k], mask), mask.sum()) for k, mask in self.held.items()]
            in_z.append(joined(parts))
        return self._pulled(self.root, gradient), in_z

    def invert(self, dz: Array, dys: Sequence[Array]) -> tuple[Array, list[Array]]:
        """The moves of X and of the original terms' multipliers."""
        multipliers = [np.zeros(term.map.size) for term in self.original.terms]
        for k, dy in zip(self.cones, dys, strict=False):
            multipliers[k] = self._pulled(self.inverse, dy)
        places = spans([mask.sum() for mask in self.held.values()])
        for (k, mask), span in zip(self.held.items(), places, strict=True):
            multipliers[k][mask] = dys[-1][span]
        return self._congruent(self.root, dz), multipliers


class LiftedWoodbury(NormalSolver):
    """Solves with c·multiplicity + Aᵀ diag(w) A, for the rows A of an `Unweighted` model."""

    def __init__(self, unweighted: Unweighted) -> None:
        model = unweighted.model
        super().__init__([model.terms[-1].map], Subspace(model.size, np.zeros(0, int)))
        self.unweighted = unweighted

    def factorise(self, diagonal: Array, weights: Sequence[Array]) -> None:
        """Factorise W⁻¹ + A D⁻¹Aᵀ. For Xᵢⱼ and Xₖₗ that has (PᵢₖPⱼₗ + PᵢₗPⱼₖ)/2c, P = T Tᵀ."""
        (lifted,) = self.maps
        rows = self.unweighted.rows
        self.diagonal = diagonal
        is_single = rows.lengths == 1
        _, columns, values = rows.take(is_single).entries()
        i, j = self.unweighted.packing.coordinates(columns)
        p = dense.times(self.unweighted.root, self.unweighted.root.T)
        pairs = p[np.ix_(i, i)] * p[np.ix_(j, j)] + p[np.ix_(i, j)] * p[np.ix_(j, i)]
        gram = np.zeros((rows.size, rows.size), order="F")
        gram[np.ix_(is_single, is_single)] = pairs * np.outer(values, values) / (2 * diagonal[0])
        for k in np.flatnonzero(~is_single).tolist():
            row = lifted.adjoint(np.eye(1, rows.size, k)[0])
            gram[k] = gram[:, k] = lifted.apply(row / diagonal)
        np.fill_diagonal(gram, gram.diagonal() + 1 / weights[0])
        self.factor = definite_factor(gram)

    def __call__(self, b: Array) -> Array:
        (lifted,) = self.maps
        correction = dense.cholesky_solve(self.factor, lifted.apply(b / self.diagonal))
        return (b - lifted.adjoint(correction)) / self.diagonal
