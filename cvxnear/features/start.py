"""A start for the factorization that comes from the data.

The updates only refine their start: they seldom move a column of X to other features. So each
column begins at one feature, chosen greedily for how much of the data it explains beyond those
before it (Farahat, Ghodsi and Kamel, 2011).
"""

from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxnear.features.factorization import Factors, Gram
from cvxnear.linalg import Array

Data: TypeAlias = Array | sp.csr_array
# A feature of which this little is left, as a share of its square, is explained already.
EXPLAINED = 1e-20
# Updated sums lose their digits, so they are measured again once they have fallen by this factor.
STALE = 1e-8
# The length of the rest of a column of X. An entry of zero would be slow to grow.
FILL = 0.01
LEAST_BATCH = 16  # vectors in one product, below which BLAS is slow


def greedy_start(A: Data, gram: Gram, p: int, rng: np.random.RandomState) -> Factors:
    """X with unit columns, and the best multiple of a Y that gives each feature to its likes."""
    squares = (A * A).sum(axis=0)
    X = FILL * np.outer(np.sqrt(squares), rng.uniform(0.5, 1, p))
    X[_greedy(A, squares, p), np.arange(p)] = 1.0
    X /= np.linalg.norm(X, axis=0)
    GX = gram(X)
    Y = (GX / np.maximum((X * GX).sum(axis=0), np.finfo(float).tiny)).T
    return X, Y * ((GX.T * Y).sum() / ((X.T @ GX) * (Y @ Y.T)).sum())


class Residual:
    """R = A − QWᵀ: what the chosen features leave unexplained. It is never formed.

    Feature j would explain `overlaps[j] / lengths[j]` = ‖Rᵀrⱼ‖² / ‖rⱼ‖² more.
    """

    def __init__(self, A: Data, batch: int) -> None:
        self.A, self.batch = A, batch
        self.Q, self.W = np.zeros((A.shape[0], 0)), np.zeros((A.shape[1], 0))
        self._measure()

    def remove(self, feature: int) -> None:
        q = self._times(np.eye(len(self.W), 1, -feature))[:, 0]
        q -= self.Q @ (self.Q.T @ q)
        q /= np.linalg.norm(q) or 1.0
        w = self._back(q)
        self.overlaps += w * (w * (w @ w) - 2 * self._back(self._times(w)))
        self.lengths -= w * w
        self.Q, self.W = np.column_stack([self.Q, q]), np.column_stack([self.W, w])
        if self.overlaps.max() < STALE * self.measured:
            self._measure()

    def _measure(self) -> None:
        """A batch of columns at a time, or of rows if they are fewer."""
        n, m = self.A.shape
        self.lengths, self.overlaps = np.zeros(m), np.zeros(m)
        for start in range(0, side := min(n, m), self.batch):
            units = np.eye(side, min(self.batch, side - start), -start)
            if m <= n:
                columns, at = self._times(units), slice(start, start + self.batch)
                self.lengths[at] = (columns**2).sum(axis=0)
                self.overlaps[at] = (self._back(columns) ** 2).sum(axis=0)
            else:
                rows = self._back(units)
                self.lengths += (rows**2).sum(axis=1)
                self.overlaps += (self._back(self._times(rows)) * rows).sum(axis=1)
        self.measured, self.least = self.overlaps.max(), STALE * self.lengths

    def _times(self, V: Array) -> Array:
        return self.A @ V - self.Q @ (self.W.T @ V)

    def _back(self, U: Array) -> Array:
        return self.A.T @ U - self.W @ (self.Q.T @ U)


def _greedy(A: Data, squares: Array, p: int) -> list[int]:
    """Once the chosen features explain everything, the choice starts afresh among the others."""
    chosen: list[int] = []
    while len(chosen) < min(p, int(np.count_nonzero(squares))):
        left = Residual(A, max(p, LEAST_BATCH))
        while len(chosen) < p:
            usable = left.lengths > np.maximum(EXPLAINED * squares, left.least)
            usable[chosen] = False
            if not usable.any():
                break
            (candidates,) = usable.nonzero()
            chosen.append(int(candidates[(left.overlaps[usable] / left.lengths[usable]).argmax()]))
            left.remove(chosen[-1])
    return chosen + np.flatnonzero(squares == 0)[: p - len(chosen)].tolist()
