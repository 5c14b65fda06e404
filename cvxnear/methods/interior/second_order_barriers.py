"""The barriers of second-order cones {(head, tail): ‖tail‖ ≤ head}, and of Euclidean balls.

Several cones of one dimension are the columns of a matrix. A single one stays a vector, so that
its scalars are plain numbers, which take a tenth of the time of arrays.
"""

from typing import Any

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.methods.interior.barriers import Barrier, BlockHessian, Corrector


class SecondOrderBarrier(Barrier):
    """Keeps each consecutive (head, tail) of w, which is its slack s, in a second-order cone.

    The Nesterov-Todd scaling W is η times a hyperbolic rotation, and v = W⁻¹s = Wλ is the scaled
    point. Δs and Δλ are kept in the scaled space. a ∘ b is (⟨a, b⟩, a₀ b_tail + b₀ a_tail).
    """

    def __init__(self, heads: Array, length: int, mus: Array) -> None:
        """Starts on the axes of cones with `length` entries, each with its own head and μ."""
        self.degree = heads.size
        self.first_heads: Any = heads if heads.size > 1 else heads[0]
        mu = mus if heads.size > 1 else mus[0]
        axis = np.eye(1, length)[0]
        self.s = np.multiply.outer(axis, self.first_heads)
        self.multipliers = np.multiply.outer(axis, mu / self.first_heads)

    def _as_slacks(self, w: Array, is_move: bool = False) -> Array:
        """The slacks that w stands for; or for a move of w, their moves."""
        return w.reshape(self.s.shape, order="F")

    def _in_w(self, points: Array) -> Array:
        """The entries of the cones that belong to w, end to end."""
        return points.ravel(order="F")

    def gap(self) -> float:
        return dense.dot(self.s.ravel(), self.multipliers.ravel())

    def gradient(self) -> Array:
        return -self._in_w(self.multipliers)

    def linearise(self, w: Array) -> None:
        """Set the Nesterov-Todd scaling of s and λ, the scaled point v, and the residual at w."""
        slack_norm = _hyperbolic_norm(self.s)
        multiplier_norm = _hyperbolic_norm(self.multipliers)
        s = self.s / slack_norm
        multipliers = self.multipliers / multiplier_norm
        point = multipliers - s
        point[0] = multipliers[0] + s[0]
        self.scaling_point = point / (2 + 2 * _inner(s, multipliers)) ** 0.5
        self.eta = (slack_norm / multiplier_norm) ** 0.5
        self.v = self._scaled(self.s)
        self.v_norm = (slack_norm * multiplier_norm) ** 0.5
        self.v_to_axis = self.v / -self.v_norm  # (v₀, −v_tail) / v_norm, for each cone
        self.v_to_axis[0] *= -1
        self.residual = self._as_slacks(w) - self.s
        self.scaled_residual = self._scaled(self.residual)

    def _scaled(self, a: Array) -> Array:
        """W⁻¹a, for the Nesterov-Todd scaling W: a hyperbolic rotation, over η."""
        return _rotated(self.scaling_point, a) / self.eta

    def hessian(self, inverse: bool) -> BlockHessian:
        """W⁻² = (2uuᵀ − J) / η² for the scaling point u and J = diag(1, −1, …); or W², with Ju."""
        factor = self.eta**2 if inverse else self.eta**-2
        diagonal = np.ones(self.s.shape) * factor
        diagonal[0] *= -1
        u = self.scaling_point.copy()
        if inverse:
            u[0] *= -1
        return BlockHessian(self._in_w(diagonal), 2 * factor, u.T.reshape(self.degree, -1))

    def target_gradient(self, mu: float, corrector: Corrector) -> Array:
        """Aim at s ∘ λ = (μ, 0), and return the gradient after a step with Δw = 0."""
        if corrector is Corrector.REFINED:
            self.residual = self.unscaled_ds
            self.scaled_residual = self.ds
        else:
            self._set_target(mu, corrector)
        return -self._in_w(self._scaled(self.target - self.scaled_residual))

    def _set_target(self, mu: float, corrector: Corrector) -> None:
        """Solve v ∘ target = (μ, 0) − Δs ∘ Δλ."""
        v = self.v
        if corrector is Corrector.NONE:
            product = np.zeros(v.shape)
            product[0] = mu
        else:
            product = -(self.ds[0] * self.dm + self.dm[0] * self.ds)
            product[0] = mu - _inner(self.ds, self.dm)
        head = (v[0] * product[0] - _inner(v[1:], product[1:])) / self.v_norm**2
        target = (product - head * v) / v[0]
        target[0] = head
        self.target = 2 * target - self.target if corrector is Corrector.DOUBLED else target

    def set_direction(self, dw: Array) -> None:
        """Set Δs and Δλ in the scaled space, where v + Δs + Δλ is the target."""
        move = self._as_slacks(dw, is_move=True)
        self.unscaled_ds = self.residual + move
        self.ds = self.scaled_residual + self._scaled(move)
        self.dm = self.target - self.ds - self.v

    def inverse_step(self, least: float) -> float:
        """1 over the step length at which v + Δs or v + Δλ leaves the cone; at least `least`.

        Once v is rotated to the axis, a direction d gives (‖d_tail‖ − d₀) / v₀.
        """
        ds = _rotated(self.v_to_axis, self.ds)
        dm = _rotated(self.v_to_axis, self.dm)
        inverses = np.maximum(_norms(ds[1:]) - ds[0], _norms(dm[1:]) - dm[0]) / self.v_norm
        return float(inverses.max(initial=least))

    def take_step(self, length: float) -> None:
        """Move s and λ. λ is not taken from v, whose rounding the scaling would magnify by 1/μ."""
        self.s = self.s + length * self.unscaled_ds
        after_full_step = self._scaled(self.target - self.ds)
        self.multipliers = self.multipliers + length * (after_full_step - self.multipliers)

    def complementarity_error(self, size: Array, objective_scale: float) -> float:
        """The largest entry of s ∘ λ, relative to the objective's size `objective_scale`."""
        heads = _inner(self.s, self.multipliers)
        tails = self.s[0] * self.multipliers[1:] + self.multipliers[0] * self.s[1:]
        return max(np.max(heads), dense.largest(tails)) / objective_scale


class BallBarrier(SecondOrderBarrier):
    """Keeps ‖w‖ ≤ radius for each ball. The heads of its cones stay at the radii."""

    def _as_slacks(self, w: Array, is_move: bool = False) -> Array:
        points = np.empty(self.s.shape)
        points[0] = 0.0 if is_move else self.first_heads
        points[1:] = w.reshape(self.s[1:].shape, order="F")
        return points

    def _in_w(self, points: Array) -> Array:
        return points[1:].ravel(order="F")

    def hessian(self, inverse: bool) -> BlockHessian:
        """(I + 2uuᵀ) / η² for each ball, where u is the scaling point's tail; or the inverse."""
        eta_squared = self.eta**2
        u = self.scaling_point[1:]
        if inverse:
            diagonal = eta_squared
            coefficients = -2 * eta_squared / (1 + 2 * _inner(u, u))
        else:
            diagonal = 1 / eta_squared
            coefficients = 2 / eta_squared
        if self.degree > 1:
            diagonal = np.repeat(diagonal, len(u))
        return BlockHessian(diagonal, coefficients, u.T.reshape(self.degree, -1))


def _inner(a: Array, b: Array) -> Any:
    """The inner product of two vectors, or of each pair of columns."""
    return dense.dot(a, b) if a.ndim == 1 else np.einsum("ij,ij->j", a, b)


def _norms(a: Array) -> Any:
    """The Euclidean norm of a vector, or of each column."""
    return _inner(a, a) ** 0.5


def _hyperbolic_norm(a: Array) -> Any:
    """√(a₀² − ‖a_tail‖²). Raises LinAlgError unless a is inside the second-order cone."""
    tail = _norms(a[1:])
    if not (a[0] > tail).all():
        raise np.linalg.LinAlgError("an iterate has left its cone")
    return ((a[0] - tail) * (a[0] + tail)) ** 0.5


def _rotated(point: Array, a: Array) -> Array:
    """The hyperbolic rotation that takes the cone's axis to `point`, applied to `a`."""
    inner = _inner(point[1:], a[1:])
    result = a + (a[0] + inner / (1 + point[0])) * point
    result[0] = point[0] * a[0] + inner
    return result
