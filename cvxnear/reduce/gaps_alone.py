"""Restate a determinant model with its gaps as the only unknowns, for Newton's equations."""

from dataclasses import replace

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import Entries
from cvxnear.linalg.matrix import Matrix
from cvxnear.model import Bounds, Model, Term, VariableBlock
from cvxnear.model.functions import LogDet, Semidefinite
from cvxnear.model.gaps import Gaps
from cvxnear.psd import Packing
from cvxnear.reduce.reduction import Reduction


class GapsAlone(Reduction[Model, Array]):
    """Makes the known entries constants, and eliminates the variables that have no gap.

    Let Z = [[A, B], [Bᵀ, D]], with every gap in D. Then Z ⪰ 0 and log det Z depend on the gaps only
    through the Schur complement D − BᵀA⁻¹B, which is small if the gaps are few.
    """

    def __init__(self, gaps: Gaps, x: Array, variances: Array) -> None:
        """`x` has the known entries. The new unknowns are correlations, under the `variances`."""
        self.packing = gaps.packing
        self.free = np.flatnonzero(gaps.is_free)
        self.known = np.where(gaps.is_free, 0.0, x)
        self.units = self.packing.outer(np.sqrt(variances))[self.free]
        self.members = np.unique(self.packing.coordinates(self.free))

    def apply(self, model: Model, /) -> Model:
        """Raises LinAlgError if the block without gaps is not definite."""
        lower, upper = model.bounds.at(self.free)
        index = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        bounds = Bounds(index, (lower / self.units)[index], (upper / self.units)[index])
        block = VariableBlock("the gaps", self.free.shape, 0)
        zeros = np.zeros(self.free.size)
        terms = tuple(self._of_gaps(term) for term in model.terms)
        return Model((block,), zeros, zeros, None, bounds, terms=terms)

    def invert(self, correlations: Array, /) -> Array:
        x = self.known.copy()
        x[self.free] = correlations * self.units
        return x

    def _of_gaps(self, term: Term) -> Term:
        """The term on its Schur complement. A limit on the condition keeps the whole matrix."""
        offset = term.argument(self.known)
        function = term.function
        rows = self.free
        if isinstance(function, LogDet | Semidefinite):
            packing = Packing(self.members.size, self.packing.is_complex)
            offset = packing.pack(_schur_complement(self.packing.full(offset), self.members))
            function = replace(function, packing=packing)
            rows = self.packing.positions(packing, self.members).searchsorted(self.free)
        entries = Entries(rows, np.arange(rows.size), self.units)
        return Term(Matrix(entries, (offset.size, rows.size)), offset, function, term.label)


def _schur_complement(matrix: Array, members: Array) -> Array:
    """D − BᵀA⁻¹B, where D is the principal block of `members` and A is that of the others."""
    others = np.setdiff1d(np.arange(len(matrix)), members)
    block = matrix[np.ix_(members, members)]
    if not others.size:
        return block
    factor = dense.cholesky(matrix[np.ix_(others, others)].copy(order="F"))
    if factor is None:
        raise np.linalg.LinAlgError("the block without gaps is not definite")
    border = matrix[np.ix_(others, members)]
    return block - dense.times(dense.adjoint(border), dense.cholesky_solve(factor, border))
