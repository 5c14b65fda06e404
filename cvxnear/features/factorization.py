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
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array

Data: TypeAlias = Array | sp.csr_array  # A
FactorPair = tuple[Array, Array]  # X and Y
GramProduct = Callable[[Array], Array]  # V ↦ GV


@dataclass(frozen=True)
class FactorizationSettings:
    """The constants of the updates, for data of unit Frobenius norm."""

    sigma: float = 1e-4  # σ lets an entry leave zero; the paper's value
    delta: float = 1e-12  # δ keeps denominators positive; the paper's 1e-4 would swamp them
    exact_fit: float = 1e-6  # below this F, which may tend to zero, progress is measured absolutely
    flush_below: float = 1e-60  # entries decay geometrically, and subnormal numbers slow BLAS down


SETTINGS = FactorizationSettings()


class FactorsWithProducts(NamedTuple):
    """X and Y, with the products that the updates and the objective share. XtX is XᵀX."""

    X: Array
    Y: Array
    GX: Array
    XtX: Array
    XtGX: Array
    YYt: Array

    def objective(self, rho: float) -> float:
        """F(X, Y), expanded so that the n × m residual is never formed."""
        # ‖A − AXY‖² = ‖A‖² − 2⟨XᵀG, Y⟩ + ⟨XᵀGX, YYᵀ⟩, and ‖A‖ = 1.
        misfit = 1 - 2 * _inner(self.GX.T, self.Y) + _inner(self.XtGX, self.YYt)
        orthogonality_error = self.XtX - np.eye(len(self.XtX))
        return max(misfit, 0.0) / 2 + rho / 4 * _inner(orthogonality_error, orthogonality_error)


class Factorization(NamedTuple):
    """The last factors, and how the iteration came to them."""

    factors: FactorsWithProducts
    history: list[float]  # F at the start and after every iteration
    converged: bool


def gram_operator(A: Data) -> GramProduct:
    """The map V ↦ AᵀAV. AᵀA is formed only if it has no more entries than A stores."""
    if A.shape[1] ** 2 > A.size:
        return lambda V: A.T @ (A @ V)
    G = A.T @ A
    dense = G if isinstance(G, np.ndarray) else G.toarray()
    return lambda V: dense @ V


def factorize(
    gram: GramProduct, start: FactorPair, rho: float, tol: float, max_iter: int
) -> Factorization:
    """Update X and Y in turn, until F falls by at most tol × F in one step, or `max_iter` times."""
    X, Y = start
    GX = gram(X)
    current = FactorsWithProducts(X, np.asfortranarray(Y), GX, X.T @ X, X.T @ GX, Y @ Y.T)
    history = [current.objective(rho)]
    for _ in range(max_iter):
        X, GX = _update_X(gram, current, rho)
        XtGX = X.T @ GX
        Y = _update_Y(current.Y.T, GX, XtGX).T
        candidate = FactorsWithProducts(X, Y, GX, X.T @ X, XtGX, Y @ Y.T)
        before = history[-1]
        after = candidate.objective(rho)
        if after <= before:  # only rounding can make it higher
            current = candidate
        history.append(min(before, after))
        if before - after <= tol * max(before, SETTINGS.exact_fit):
            return Factorization(current, history, converged=True)
    return Factorization(current, history, converged=False)


def _update_X(gram: GramProduct, current: FactorsWithProducts, rho: float) -> tuple[Array, Array]:
    """The new X and GX, after the paper's update (12) with an exact line search on F."""
    X = current.X
    denominator = current.GX @ current.YYt + X @ (rho * current.XtX)
    gradient = denominator - gram(current.Y.T) - rho * X
    D = _multiplicative_step(X, gradient, denominator)
    GD = gram(X + D) - current.GX  # unlike gram(D), this keeps rounding from building up in GX
    # (X + tD)ᵀ(X + tD) − I = E + tS + t²Q, so F(X + tD, Y) is a quartic in t.
    E = current.XtX - np.eye(len(current.XtX))
    XtD = X.T @ D
    S = XtD + XtD.T
    Q = D.T @ D
    t = _best_step_length(
        _inner(gradient, D),
        _inner(D.T @ GD, current.YYt) / 2 + rho / 4 * (_inner(S, S) + 2 * _inner(E, Q)),
        rho / 2 * _inner(S, Q),
        rho / 4 * _inner(Q, Q),
    )
    return _take_step(X, t, D), _take_step(current.GX, t, GD)


def _update_Y(Yt: Array, GX: Array, XtGX: Array) -> Array:
    """The new Yᵀ, after the paper's update (13) with an exact line search on F.

    It works on the transpose, which is laid out in memory as X is.
    """
    denominator = Yt @ XtGX
    gradient = denominator - GX
    D = _multiplicative_step(Yt, gradient, denominator)
    # F(X, Y + tDᵀ) is a quadratic in t.
    t = _best_step_length(_inner(gradient, D), _inner(XtGX, D.T @ D) / 2)
    return _take_step(Yt, t, D)


def _multiplicative_step(Z: Array, gradient: Array, denominator: Array) -> Array:
    """The paper's full step for a factor Z ≥ 0: −Z̄ ∘ gradient / (denominator + δ).

    Z̄ is Z, raised to σ where the gradient is negative, so that a zero can grow: (14) and (15).
    """
    step = np.maximum(Z, SETTINGS.sigma * (gradient < 0))  # np.where is slower on random signs
    step *= gradient
    step /= -SETTINGS.delta - denominator
    return step


def _best_step_length(*coefficients: float) -> float:
    """The t in [0, 1] that minimises c₁t + c₂t² + …, for the coefficients c₁, c₂, …"""
    polynomial = np.array([*reversed(coefficients), 0.0])
    turning_points = np.roots(np.polyder(polynomial)).real
    candidates = np.clip([1.0, 0.0, *turning_points], 0, 1)
    return float(candidates[np.argmin(np.polyval(polynomial, candidates))])


def _take_step(Z: Array, t: float, D: Array) -> Array:
    """Z + tD, with negative and vanishingly small entries set to zero."""
    moved = t * D
    moved += Z
    moved[moved < SETTINGS.flush_below] = 0
    return moved


def _inner(U: Array, V: Array) -> float:
    """The Frobenius inner product ⟨U, V⟩."""
    return float(np.einsum("ij,ij->", U, V))
