"""Algorithm 1 of Li and Wu (Symmetry 14, 462, 2022), with a line search. Plain arrays only.

For data A ≥ 0 (n × m), find X ≥ 0 (m × p) and Y ≥ 0 (p × m) at which

    F(X, Y) = ½‖A − AXY‖²_F + (ρ/4)‖XᵀX − I‖²_F

is stationary. With G = AᵀA, and ∘ and / taken entrywise, the paper's updates are

    X ← X − X̄ ∘ ∇_X F / (GXYYᵀ + ρXXᵀX + δ)    (12),  ∇_X F = GXYYᵀ + ρXXᵀX − GYᵀ − ρX
    Y ← Y − Ȳ ∘ ∇_Y F / (XᵀGXY + δ)            (13),  ∇_Y F = XᵀGXY − XᵀG

A full step can raise F. It does point downhill, so it is followed only as far as the lowest F on
the way, which a polynomial gives exactly. A is assumed to have unit Frobenius norm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array

Factors = tuple[Array, Array]
Gram = Callable[[Array], Array]

SIGMA = 1e-4  # lets an entry leave zero; the paper's value
DELTA = 1e-12  # keeps denominators positive; the paper's 1e-4 would swamp them at unit norm
EXACT_FIT = 1e-6  # below this F, progress is measured absolutely: F may be heading for zero
FLUSH_BELOW = 1e-60  # entries decay geometrically, and subnormal numbers slow BLAS down


class Point(NamedTuple):
    """The factors, with the products that the updates and the objective share."""

    X: Array
    Y: Array
    GX: Array
    XtX: Array
    XtGX: Array
    YYt: Array

    def objective(self, rho: float) -> float:
        """F(X, Y), expanded so that the n × m residual is never formed."""
        misfit = 1 - 2 * _inner(self.GX.T, self.Y) + _inner(self.XtGX, self.YYt)
        overlap = self.XtX - np.eye(len(self.XtX))
        return max(misfit, 0.0) / 2 + rho / 4 * _inner(overlap, overlap)


class Factorization(NamedTuple):
    point: Point  # the last one
    history: list[float]  # F at the start and after every iteration
    converged: bool


def gram_operator(A: Array | sp.csr_array) -> Gram:
    """The map V ↦ AᵀAV. AᵀA is formed only if it has no more entries than A stores."""
    if A.shape[1] ** 2 > A.size:
        return lambda V: A.T @ (A @ V)
    G = A.T @ A
    dense = G if isinstance(G, np.ndarray) else G.toarray()
    return lambda V: dense @ V


def factorize(gram: Gram, start: Factors, rho: float, tol: float, max_iter: int) -> Factorization:
    """Iterate until F falls by at most tol × F in one step, or `max_iter` times."""
    X, Y = start
    GX = gram(X)
    point = Point(X, np.asfortranarray(Y), GX, X.T @ X, X.T @ GX, Y @ Y.T)
    history = [point.objective(rho)]
    for _ in range(max_iter):
        X, GX = _update_X(gram, point, rho)
        XtGX = X.T @ GX
        Y = _update_Y(point.Y.T, GX, XtGX).T
        candidate = Point(X, Y, GX, X.T @ X, XtGX, Y @ Y.T)
        before, after = history[-1], candidate.objective(rho)
        if after <= before:  # only rounding can make it higher
            point = candidate
        history.append(min(before, after))
        if before - after <= tol * max(before, EXACT_FIT):
            return Factorization(point, history, converged=True)
    return Factorization(point, history, converged=False)


def _update_X(gram: Gram, at: Point, rho: float) -> tuple[Array, Array]:
    """Update (12), shortened where that lowers F. Returns X and GX."""
    denominator = at.GX @ at.YYt + at.X @ (rho * at.XtX)
    gradient = denominator - gram(at.Y.T) - rho * at.X
    D = _paper_step(at.X, gradient, denominator)
    GD = gram(at.X + D) - at.GX  # unlike gram(D), this keeps rounding from building up in GX
    # (X + tD)ᵀ(X + tD) − I = E + tS + t²Q, so F(X + tD, Y) is a quartic in t.
    E, XtD, Q = at.XtX - np.eye(len(at.XtX)), at.X.T @ D, D.T @ D
    S = XtD + XtD.T
    t = _best_step(
        _inner(gradient, D),
        _inner(D.T @ GD, at.YYt) / 2 + rho / 4 * (_inner(S, S) + 2 * _inner(E, Q)),
        rho / 2 * _inner(S, Q),
        rho / 4 * _inner(Q, Q),
    )
    return _moved(at.X, t, D), _moved(at.GX, t, GD)


def _update_Y(Yt: Array, GX: Array, XtGX: Array) -> Array:
    """Update (13), shortened where that lowers F. Works on Yᵀ, which is laid out as X is."""
    denominator = Yt @ XtGX
    gradient = denominator - GX
    D = _paper_step(Yt, gradient, denominator)
    t = _best_step(_inner(gradient, D), _inner(XtGX, D.T @ D) / 2)
    return _moved(Yt, t, D)


def _paper_step(Z: Array, gradient: Array, denominator: Array) -> Array:
    """The full step of (12) or (13): −Z̄ ∘ gradient / (denominator + δ).

    Z̄ is Z, raised to σ where the gradient is negative: (14) and (15).
    """
    step = np.maximum(Z, SIGMA * (gradient < 0))
    step *= gradient
    step /= -DELTA - denominator
    return step


def _best_step(*coefficients: float) -> float:
    """The t in [0, 1] that minimises c₁t + c₂t² + …"""
    change = np.array([*reversed(coefficients), 0.0])
    turning_points = np.roots(np.polyder(change)).real
    candidates = np.clip([1.0, 0.0, *turning_points], 0, 1)
    return float(candidates[np.argmin(np.polyval(change, candidates))])


def _moved(Z: Array, t: float, D: Array) -> Array:
    moved = t * D
    moved += Z
    moved[moved < FLUSH_BELOW] = 0
    return moved


def _inner(U: Array, V: Array) -> float:
    return float(np.einsum("ij,ij->", U, V))
