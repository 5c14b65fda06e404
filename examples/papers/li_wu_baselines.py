"""What li_wu.py compares against: the paper's rivals, pivoted QR, and the printed update."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh, qr
from sklearn.neighbors import NearestNeighbors

Array = NDArray[np.float64]

# Section 4.2.3 of the paper.
SIGMA = DELTA = 1e-4
MFFS_RHO = 1e8
UDFS_GAMMA = UDFS_LAMBDA = 1e-5
# Not stated there.
UDFS_NEIGHBOURS = 5
UDFS_ITERATIONS = 20
TINY = 1e-50  # keeps out zero denominators and subnormal numbers


def printed_iterates(A: Array, X: Array, Y: Array, rho: float) -> Iterator[tuple[Array, Array]]:
    """The start, then updates (12) to (15) with no safeguard, without end."""
    G = A.T @ A
    while True:
        yield X, Y
        X = _printed_update(X, G @ Y.T + rho * X, G @ X @ Y @ Y.T + rho * X @ X.T @ X)
        Y = _printed_update(Y, X.T @ G, X.T @ G @ X @ Y)


def _printed_update(Z: Array, pull: Array, push: Array) -> Array:
    gradient = push - pull
    return Z - np.where(gradient < 0, np.maximum(Z, SIGMA), Z) * gradient / (push + DELTA)


def mffs_scores(A: Array, p: int, iterations: int, rng: np.random.Generator) -> Array:
    """MFFS (Wang et al., 2015): the same objective, by the multiplicative updates (8) and (9)."""
    gram = _gram(A)
    X, Yt = rng.random((2, A.shape[1], p))
    GX = gram(X)
    for _ in range(iterations):
        push = GX @ (Yt.T @ Yt) + X @ (MFFS_RHO * (X.T @ X))
        X = X * (gram(Yt) + MFFS_RHO * X) / (push + TINY) + TINY
        GX = gram(X)
        Yt = Yt * GX / (Yt @ (X.T @ GX) + TINY) + TINY
    return np.linalg.norm(X, axis=1)


def _gram(A: Array) -> Callable[[Array], Array]:
    if len(A) < A.shape[1] / 2:
        return lambda V: A.T @ (A @ V)
    G = A.T @ A
    return lambda V: G @ V


def qr_scores(A: Array) -> Array:
    """Higher for the columns that pivoted QR takes sooner. It starts afresh once none adds rank."""
    left = np.arange(A.shape[1])
    order = []
    while left.size:
        pivots = qr(A[:, left], mode="r", pivoting=True)[1]
        order += left[pivots[: len(A)]].tolist()
        left = left[pivots[len(A) :]]
    return -np.argsort(order).astype(float)


def udfs_scores(A: Array, n_clusters: int) -> Array:
    """UDFS (Yang et al., 2011): minimise tr(WᵀMW) + γ‖W‖₂,₁ over WᵀW = I, by reweighting.

    M grows with the square of each feature, so on raw data it selects the faintest ones. Each
    feature is therefore scaled to unit length, and one that is all zero is left out.
    """
    lengths = np.linalg.norm(A, axis=0)
    scores = np.zeros(A.shape[1])
    scores[lengths > 0] = raw_udfs_scores(A[:, lengths > 0] / lengths[lengths > 0], n_clusters)
    return scores


def raw_udfs_scores(A: Array, n_clusters: int) -> Array:
    M = A.T @ _local_discriminants(A) @ A
    norms = np.full(A.shape[1], 0.5)
    for _ in range(UDFS_ITERATIONS):
        weights = UDFS_GAMMA / (2 * np.maximum(norms, 1e-8))
        W = eigh(M + np.diag(weights), subset_by_index=(0, n_clusters - 1))[1]
        norms = np.linalg.norm(W, axis=1)
    return norms


def _local_discriminants(A: Array) -> Array:
    """The sum over neighbourhoods of H(BBᵀ + λI)⁻¹H, where H centres and B is the centred data."""
    size = UDFS_NEIGHBOURS + 1
    H = np.eye(size) - 1 / size
    total = np.zeros((len(A), len(A)))
    for rows in NearestNeighbors(n_neighbors=size).fit(A).kneighbors(A, return_distance=False):
        B = H @ A[rows]
        total[np.ix_(rows, rows)] += H @ np.linalg.solve(B @ B.T + UDFS_LAMBDA * np.eye(size), H)
    return total
