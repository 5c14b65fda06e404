"""Bases for the faces on which a model's semidefinite cones lie, given its equalities.

`faces` finds the vectors N with Z N = 0 that bounds and single rows force, and records them in
the cone. With the null space of all the equalities at hand, a random point shows the others: the
directions in which Z vanishes wherever the equalities hold. A barrier needs both kinds removed.
"""

import numpy as np
import scipy.linalg

from cvxnear.linalg import Array, dense
from cvxnear.linalg.dense import adjoint
from cvxnear.linalg.subspace import NullSpace
from cvxnear.model import Term
from cvxnear.psd import Packing
from cvxnear.psd.spectral import face_basis
from cvxnear.reduce.presolve import Prepared

ZERO_SINGULAR_VALUE = 1e-11  # relative to the largest, for a matrix at a random point


def face_equations(packing: Packing, null: Array) -> Array:
    """The rows that map a packed Z to the real numbers of Z N, for N = `null`.

    Entry i of Z v is ⟨Z, H⟩ for the Hermitian part H of v eᵢᵀ; i v gives its imaginary part.
    """
    halves = np.eye(packing.n)[:, None, None, :] * null.T[:, :, None] / 2
    if packing.is_complex:
        halves = np.concatenate([halves, 1j * halves])
    rows = packing.pack_stack(halves + adjoint(halves)) * packing.multiplicity()
    return rows.reshape(-1, packing.size)


def face_bases(prepared: Prepared, space: NullSpace, start: Array) -> list[Array | None]:
    """For each term, columns that span its face; None unless it is a cone without interior.

    The equalities hold at `start` plus any move in `space`. The columns are orthonormal when the
    cone's matrix is scaled to its guessed diagonal.
    """
    scales = prepared.scales
    moves = np.random.default_rng(0).uniform(-1, 1, (2, space.size)) * scales.unit[space.free]
    points = [start + space.expand(move) for move in moves]
    pairs = zip(prepared.model.terms, scales.arguments, strict=True)
    return [_face_at(points, term, size) for term, size in pairs]


def _face_at(points: list[Array], term: Term, size: Array) -> Array | None:
    """A basis of the joint range of a cone's matrices at the points, unless that is everything.

    `size` is the guessed size of the term's argument. A face that the cone records comes first.
    """
    cone = term.function.cone
    if not cone or term.function.barrier:
        return None
    if cone.null is not None:
        return face_basis(np.sqrt(cone.sizes_for_mismatch(size))[:, None] * cone.null)
    matrices = cone.packing.stack(np.array([term.argument(x) / size for x in points]))
    stacked = matrices.reshape(-1, cone.packing.n)
    gram = dense.gram(stacked.T)
    if dense.cholesky(gram - ZERO_SINGULAR_VALUE * gram.trace() * np.eye(len(gram))) is not None:
        return None  # clearly of full rank, so the SVD can be spared
    _, values, vectors = scipy.linalg.svd(stacked, full_matrices=False, check_finite=False)
    is_nonzero = values > ZERO_SINGULAR_VALUE * values[0]
    return adjoint(vectors[is_nonzero]) if 0 < is_nonzero.sum() < is_nonzero.size else None
