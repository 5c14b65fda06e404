"""Proximal AMA (Bitterlich, Boţ, Csetnek and Wanka, 2019, Algorithm 3.1).

For min f(x) + h₁(x) + g(z) + h₂(z) subject to Ax + Bz = b, with f γ-strongly convex:

    x⁺ = argmin f(·) − ⟨p, A·⟩ + ⟨·, ∇h₁(x)⟩ + ½‖· − x‖²_M₁
    z⁺ ∈ argmin g(·) − ⟨p, B·⟩ + (c/2)‖Ax⁺ + B· − b‖² + ⟨·, ∇h₂(z)⟩ + ½‖· − z‖²_M₂
    p⁺ = p + θc(b − Ax⁺ − Bz⁺)

Without smooth terms and metrics it is Tseng's AMA. Stopping belongs to the caller.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxnear.linalg.dense import Array
from cvxnear.methods.ama.acceleration import Acceleration
from cvxnear.methods.ama.blocks import Block, Subproblem
from cvxnear.methods.ama.theorem import StepSizes


class TwoBlockState(NamedTuple):
    """The two primal blocks and the multiplier of their constraint."""

    x: Array
    z: Array
    p: Array


class Sweep(NamedTuple):
    """The result of one pass of the x-, z- and p-updates."""

    x: Array
    z: Array
    p: Array  # updated with θ = 1
    residual: Array  # b − Ax − Bz
    image: Array  # Ax
    f_subgradient: Array  # a subgradient of f at x
    g_subgradient: Array  # a subgradient of g at z


class Alternation:
    """The iteration of Proximal AMA. Call `sweep` and `advance` in turn.

    Between the two, the caller can measure the sweep's residuals and stop.
    """

    def __init__(
        self,
        first: Block,
        second: Block,
        b: Array,
        gamma: float,
        step: float | Callable[[int], float] | None = None,
        theta: float = 1.0,
        accelerate: bool = False,
    ) -> None:
        self.first = Subproblem(first, b.size, "first", prox_metric=gamma)
        self.second = Subproblem(second, b.size, "second")
        if not self.first.operator.squared_norm > 0:
            raise ValueError("the first block's operator is zero, so the blocks are not coupled")
        self.b = b
        self.theta = theta
        self.k = 0
        self.step_sizes = StepSizes(step, gamma / self.first.operator.squared_norm, theta)
        self.c = self.step_sizes.at(0)
        self.state = TwoBlockState(
            np.zeros(self.first.size), np.zeros(self.second.size), np.zeros(b.size)
        )
        # Acceleration works on the parts of (x, z, p) that the next sweep depends on, each
        # multiplied by the root of its weight in the norm ‖x‖²_M₁ + ‖z‖²_M₂ + ‖p‖²/c.
        weights = self.first.metric_norm(0.0), self.second.metric_norm(self.c), 1 / self.c
        self.scales = {part: weight**0.5 for part, weight in enumerate(weights) if weight > 0}
        size = sum(self.state[part].size for part in self.scales)
        self.acceleration = Acceleration(size) if accelerate else None

    def sweep(self) -> Sweep:
        """Minimise over x, then over z, and step in p. The stored state stays as it is."""
        x, z, p = self.state
        x, f_subgradient = self.first.solve(x, p)
        image = self.first.operator.apply(x)
        wanted = self.b - image
        z, g_subgradient = self.second.solve(z, p, self.c, wanted)
        residual = wanted - self.second.operator.apply(z)
        return Sweep(x, z, p + self.c * residual, residual, image, f_subgradient, g_subgradient)

    def advance(self, sweep: Sweep) -> None:
        """Move to the sweep's result, relaxed and accelerated, and take the next c, M₁ and M₂."""
        p = sweep.p if self.theta == 1 else self.state.p + self.theta * self.c * sweep.residual
        plain = TwoBlockState(sweep.x, sweep.z, p)
        self.k += 1
        self.c = self.step_sizes.at(self.k, before=self.c)
        self.first.update_metric(self.k)
        self.second.update_metric(self.k)
        if self.acceleration is None:
            self.state = plain
        else:
            self.state = self._accelerated(self.acceleration, plain)

    def _accelerated(self, acceleration: Acceleration, plain: TwoBlockState) -> TwoBlockState:
        """Extrapolate the step from the present state to the unaccelerated one, `plain`."""
        before = self._as_vector(self.state)
        proposed = acceleration.next(before, self._as_vector(plain) - before)
        parts = list(plain)
        start = 0
        for part, scale in self.scales.items():
            end = start + parts[part].size
            parts[part] = proposed[start:end] / scale
            start = end
        return TwoBlockState(*parts)

    def _as_vector(self, state: TwoBlockState) -> Array:
        """The parts of (x, z, p) that the next sweep depends on, scaled and joined end to end."""
        return np.concatenate([scale * state[part] for part, scale in self.scales.items()])
