"""State a Hermitian request as a real one, and read the answer back.

X = A + iB has the real form [[A, −B], [B, A]], with the same eigenvalues, each twice, and twice the
squared norm. The real problem is convex and is unchanged by the rotation that multiplying by i
stands for. So the mean of an optimum and its rotation is an optimum of that form, as are its duals.
"""

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.formulation import EntryValues, Formulation


def real_form(matrix: Array) -> Array:
    """[[A, −B], [B, A]] for the matrix A + iB, or for each in a stack."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def complex_form(matrix: Array) -> Array:
    """The A + iB whose real form is nearest to the matrix, or to each in a stack."""
    n = matrix.shape[-1] // 2
    halves = matrix / 2
    real = halves[..., :n, :n] + halves[..., n:, n:]
    imaginary = halves[..., n:, :n] - halves[..., :n, n:]
    return real + 1j * imaginary


def real_formulation(
    formulation: Formulation, gaps: Array | None
) -> tuple[Formulation, Array | None]:
    """A formulation with a complex target and fixed values, and its mask of gaps, in real form."""
    n = len(formulation.target)
    weights = formulation.weights
    if weights is not None:
        # Bᵢᵢ is 0 whatever its weight. Without one it would be an unknown that nothing determines.
        of_imaginary = weights.copy()
        diagonal = weights.diagonal()
        np.fill_diagonal(of_imaginary, np.where(diagonal > 0, diagonal, weights.max(axis=1)))
        weights = np.block([[weights, of_imaginary], [of_imaginary, weights]])
    real = formulation._replace(
        target=real_form(formulation.target),
        weights=weights,
        constraints=[
            constraint._replace(entries=_real_entries(constraint.entries, n))
            for constraint in formulation.constraints
        ],
        trace=2 * formulation.trace if formulation.trace else None,
        is_real_form=True,
    )
    return real, None if gaps is None else np.tile(gaps, (2, 2))


def _real_entries(entries: EntryValues, n: int) -> EntryValues:
    """Where complex entries lie in the upper triangle of the real form, and their values there."""
    rows, columns, values = entries
    i, j, imaginary = (field[rows != columns] for field in (rows, columns, values.imag))
    return EntryValues(
        np.concatenate([rows, n + rows, i, j]),
        np.concatenate([columns, n + columns, n + j, n + i]),
        np.concatenate([values.real, values.real, -imaginary, imaginary]),
    )
