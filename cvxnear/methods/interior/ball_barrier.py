"""The barrier of Euclidean balls, through the second-order cone {(head, tail): ‖tail‖ ≤ head}.

Several balls of one dimension are the columns of a matrix. A single one stays a vector, so that
its scalars are plain numbers, which take a tenth of the time of arrays.
"""

from typing import Any

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.methods.interior.barriers import Barrier, BlockHessian, Corrector


class BallBarrier(Barrier):
    """Keeps ‖w‖ ≤ radius for each ball, with the slack s = (radius, w) in a second-order cone.

    The Nesterov-Todd scaling W is η times a hyperbolic rotation, and v = W⁻¹s = Wλ is the scaled
    point. Δs and Δλ are kept in the scaled space. a ∘ b is (⟨a, b⟩, a₀ b_tail + b₀ a_tail).
    """

    def __init__(self, radii: Array, length: int, mus: Array) -> None:
        """Starts at the centres of balls in `length` dimensions, each with its own μ."""
        self.degree = radii.size
        self.length = length
        self.radius: Any = radii if radii.size > 1 else radii[0]
        mu = mus if radii.size > 1 else mus[0]
        axis = np.eye(1, length + 1)[0]
        self.s = np.multiply.outer(axis, self.radius)
        self.multipliers = np.multiply.outer(axis, mu / self.radius)

    def _with_heads(self, head: Any, w: Array) -> Array:
        """The vectors (head, part of w), one for each ball."""
        points = np.empty(self.s.shape)
        points[0] = head
        points[1:] = w.reshape(self.s[1:].shape, order="F")
        return points

    def gap(self) -> float:
        return dense.dot(self.s.ravel(), self.multipliers.ravel())

    def gradient(self) -> Array:
        return -_tails(self.multipliers)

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
        self.v_to_axis = self.v / -self.v_norm  # (v₀, −v_tail) / v_norm, for each ball
        self.v_to_axis[0] *= -1
        self.residual = self._with_heads(self.radius, w) - self.s
        self.scaled_residual = self._scaled(self.residual)

    def _scaled(self, a: Array) -> Array:
        """W⁻¹a, for the Nesterov-Todd scaling W: a hyperbolic rotation, over η."""
        return _rotated(self.scaling_point, a) / self.eta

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
            diagonal = np.repeat(diagonal, self.length)
        return BlockHessian(diagonal, coefficients, u.T.reshape(self.degree, -1))

    def target_gradient(self, mu: float, corrector: Corrector) -> Array:
        """Solve v ∘ target = (μ, 0) − Δs ∘ Δλ. Returns the gradient after a step with Δw = 0."""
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
        return -_tails(self._scaled(self.target - self.scaled_residual))

    def set_direction(self, dw: Array) -> None:
        """Set Δs and Δλ in the scaled space, where v + Δs + Δλ is the target."""
        self.unscaled_ds = self.residual + self._with_heads(0.0, dw)
        self.ds = self._scaled(self.unscaled_ds)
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


def _tails(points: Array) -> Array:
    """The columns without their first entries, end to end."""
    return points[1:].ravel(order="F")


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
