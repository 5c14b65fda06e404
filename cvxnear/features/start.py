"""A start for the factorization that comes from the data.

The updates only refine their start: they seldom move a column of X to other features. So each
column begins at one feature, chosen greedily for how much of the data it explains beyond those
before it (Farahat, Ghodsi and Kamel, 2011).
"""

from dataclasses import dataclass

import numpy as np

from cvxnear.features.factorization import Data, FactorPair, GramProduct
from cvxnear.linalg import Array


@dataclass(frozen=True)
class GreedyStartSettings:
    """The constants of the greedy choice of features."""

    explained: float = 1e-20  # a residual of this share of a feature's squared norm is rounding
    recompute_below: float = 1e-8  # an updated sum that falls by this factor has lost its digits
    fill: float = 0.01  # the norm of the rest of a column of X: an entry of zero is slow to grow
    least_batch: int = 16  # vectors in one product, below which BLAS is slow


SETTINGS = GreedyStartSettings()


def greedy_start(A: Data, gram: GramProduct, p: int, rng: np.random.RandomState) -> FactorPair:
    """Starting factors X (m × p) and Y (p × m) for A ≈ AXY, from p greedily chosen features.

    Each column of X has unit norm, with nearly all of it on one chosen feature. Row k of Y
    regresses every feature on column k of AX alone. Y is then scaled to minimise ‖A − AXY‖.
    """
    squared_norms = (A * A).sum(axis=0)
    X = SETTINGS.fill * np.outer(np.sqrt(squared_norms), rng.uniform(0.5, 1, p))
    X[_choose_features(A, squared_norms, p), np.arange(p)] = 1.0
    X /= np.linalg.norm(X, axis=0)
    GX = gram(X)
    Y = (GX / np.maximum((X * GX).sum(axis=0), np.finfo(float).tiny)).T
    best_scale = (GX.T * Y).sum() / ((X.T @ GX) * (Y @ Y.T)).sum()  # ⟨A, AXY⟩ / ‖AXY‖²
    return X, Y * best_scale


class UnexplainedData:
    """The residual R = A − QWᵀ of the data, after projecting out the chosen features.

    Q is an orthonormal basis of those features, and W = AᵀQ. R is never formed. Choosing feature j
    next would lower ‖R‖²_F by ‖Rᵀrⱼ‖² / ‖rⱼ‖², where rⱼ is column j of R.
    """

    squared_norms: Array  # ‖rⱼ‖²
    squared_overlaps: Array  # ‖Rᵀrⱼ‖²
    norm_floors: Array  # an updated ‖rⱼ‖² below this is rounding error
    overlap_floor: float  # once every updated ‖Rᵀrⱼ‖² is below this, all are computed anew

    def __init__(self, A: Data, batch_size: int) -> None:
        self.A = A
        self.batch_size = batch_size
        self.Q = np.zeros((A.shape[0], 0))
        self.W = np.zeros((A.shape[1], 0))
        self._compute_norms()

    def project_out(self, feature: int) -> None:
        """R ← R − qwᵀ, where q is this feature's column of R at unit norm, and w = Rᵀq."""
        unit_vector = np.eye(len(self.W), 1, -feature)
        q = self._times(unit_vector)[:, 0]
        q -= self.Q @ (self.Q.T @ q)  # Gram-Schmidt a second time, against rounding error
        q /= np.linalg.norm(q) or 1.0
        w = self._transpose_times(q)
        # RᵀR loses wwᵀ, so ‖Rᵀrⱼ‖² changes by wⱼ²‖w‖² − 2wⱼ(RᵀRw)ⱼ.
        self.squared_overlaps += w * (w * (w @ w) - 2 * self._transpose_times(self._times(w)))
        self.squared_norms -= w * w
        self.Q = np.column_stack([self.Q, q])
        self.W = np.column_stack([self.W, w])
        if self.squared_overlaps.max() < self.overlap_floor:
            self._compute_norms()

    def _compute_norms(self) -> None:
        """Compute ‖rⱼ‖² and ‖Rᵀrⱼ‖² anew, from batches of R's columns, or of its rows if fewer."""
        n, m = self.A.shape
        shorter_side = min(n, m)
        self.squared_norms = np.zeros(m)
        self.squared_overlaps = np.zeros(m)
        for start in range(0, shorter_side, self.batch_size):
            count = min(self.batch_size, shorter_side - start)
            unit_vectors = np.eye(shorter_side, count, -start)
            if m <= n:
                columns = self._times(unit_vectors)
                batch = slice(start, start + count)
                self.squared_norms[batch] = (columns**2).sum(axis=0)
                self.squared_overlaps[batch] = (self._transpose_times(columns) ** 2).sum(axis=0)
            else:
                rows = self._transpose_times(unit_vectors)
                gram_times_rows = self._transpose_times(self._times(rows))
                self.squared_norms += (rows**2).sum(axis=1)
                self.squared_overlaps += (gram_times_rows * rows).sum(axis=1)
        self.overlap_floor = SETTINGS.recompute_below * self.squared_overlaps.max()
        self.norm_floors = SETTINGS.recompute_below * self.squared_norms

    def _times(self, V: Array) -> Array:
        """RV, for the residual R = A − QWᵀ."""
        return self.A @ V - self.Q @ (self.W.T @ V)

    def _transpose_times(self, U: Array) -> Array:
        """RᵀU, for the residual R = A − QWᵀ."""
        return self.A.T @ U - self.W @ (self.Q.T @ U)


def _choose_features(A: Data, squared_norms: Array, p: int) -> list[int]:
    """The indices of p columns of A, each explaining the most of what those before it leave.

    Once the chosen features explain everything, the choice starts afresh among the others.
    Features that are all zero come last.
    """
    chosen: list[int] = []
    while len(chosen) < min(p, int(np.count_nonzero(squared_norms))):
        residual = UnexplainedData(A, max(p, SETTINGS.least_batch))
        while len(chosen) < p:
            rounding_level = np.maximum(SETTINGS.explained * squared_norms, residual.norm_floors)
            is_candidate = residual.squared_norms > rounding_level
            is_candidate[chosen] = False
            if not is_candidate.any():
                break
            candidates = np.flatnonzero(is_candidate)
            gains = residual.squared_overlaps[candidates] / residual.squared_norms[candidates]
            best = int(candidates[gains.argmax()])
            chosen.append(best)
            residual.project_out(best)
    zero_features = np.flatnonzero(squared_norms == 0)
    return chosen + zero_features[: p - len(chosen)].tolist()
