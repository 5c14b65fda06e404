"""A start for the factorization that comes from the data.

The updates only refine their start: they seldom move a column of X to other features. So each
column begins at one feature, chosen greedily for how much of the data it explains beyond those
before it (Farahat, Ghodsi and Kamel, 2011).
"""

import numpy as np
import scipy.sparse as sp

from cvxnear.features.factorization import Factors, Gram
from cvxnear.kernels import Array

# What a feature explains is measured on this many random combinations of the samples.
SKETCH = 200
# A feature of which this little is left, as a share of its square, is explained already.
EXPLAINED = 1e-10
# The length of the rest of a column of X. An entry of zero would be slow to grow.
FILL = 0.01


def greedy_start(A: Array | sp.csr_array, gram: Gram, p: int, rng: np.random.RandomState) -> Factors:
    """X with unit columns, and the best multiple of a Y that gives each feature to its likes."""
    squares = (A * A).sum(axis=0)
    chosen, norms = _greedy(_sketch(A, rng), squares, p), np.sqrt(squares)
    X = FILL * np.outer(norms, rng.uniform(0.5, 1, p))
    X[chosen, np.arange(p)] = 1.0
    X /= np.linalg.norm(X, axis=0)
    GX = gram(X)
    Y = (GX / np.maximum((X * GX).sum(axis=0), np.finfo(float).tiny)).T
    return X, Y * ((GX.T * Y).sum() / ((X.T @ GX) * (Y @ Y.T)).sum())


def _sketch(A: Array | sp.csr_array, rng: np.random.RandomState) -> Array:
    """A few rows B with BᵀB ≈ AᵀA. They do not depend on the order of the features."""
    if A.shape[0] <= SKETCH:
        return A.toarray() if sp.issparse(A) else np.asarray(A)
    basis = np.linalg.qr(A @ (A.T @ rng.standard_normal((A.shape[0], SKETCH))))[0]
    return (A.T @ basis).T


def _greedy(sketch: Array, squares: Array, p: int) -> list[int]:
    """Once the chosen features explain everything, the choice starts afresh among the others."""
    chosen: list[int] = []
    free, left = np.ones(squares.size, bool), 0 * sketch
    while len(chosen) < p:
        lengths = (left**2).sum(axis=0)
        if not (usable := free & (lengths > EXPLAINED * squares)).any():
            left = sketch * free
            lengths = (left**2).sum(axis=0)
            usable = free & (lengths > 0)
        gains = ((left @ left.T @ left) * left).sum(axis=0) / np.where(usable, lengths, 1.0)
        chosen.append(best := int(np.where(usable, gains, free - 2.0).argmax()))
        free[best] = False
        if usable[best]:
            left = left - np.outer(left[:, best] / lengths[best], left[:, best] @ left)
    return chosen
