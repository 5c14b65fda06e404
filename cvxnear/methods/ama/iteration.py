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
from cvxnear.methods.ama.theorem import Steps


class State(NamedTuple):
    x: Array
    z: Array
    p: Array


class Sweep(NamedTuple):
    """The result of both minimisations."""

    x: Array
    z: Array
    p: Array  # updated with θ = 1
    residual: Array  # b − Ax − Bz
    image: Array  # Ax
    f_slope: Array  # a subgradient of f at x
    g_slope: Array  # a subgradient of g at z


class Alternation:
    """Call `sweep`, then `advance`, in turn."""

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
        self.b, self.theta, self.k = b, theta, 0
        self.steps = Steps(step, gamma / self.first.operator.squared_norm, theta)
        self.c = self.steps.at(0)
        self.state = State(np.zeros(self.first.size), np.zeros(self.second.size), np.zeros(b.size))
        # Acceleration works on the parts of (x, z, p) that the next sweep depends on, each
        # multiplied by the root of its weight in the norm ‖x‖²_M₁ + ‖z‖²_M₂ + ‖p‖²/c.
        weights = self.first.stiffness(0.0), self.second.stiffness(self.c), 1 / self.c
        self.factors = {part: weight**0.5 for part, weight in enumerate(weights) if weight > 0}
        size = sum(self.state[part].size for part in self.factors)
        self.acceleration = Acceleration(size) if accelerate else None

    def sweep(self) -> Sweep:
        """The three updates of Algorithm 3.1 from the present state, which stays as it is."""
        x, z, p = self.state
        x, f_slope = self.first.solve(x, p)
        image = self.first.operator.apply(x)
        wanted = self.b - image
        z, g_slope = self.second.solve(z, p, self.c, wanted)
        residual = wanted - self.second.operator.apply(z)
        return Sweep(x, z, p + self.c * residual, residual, image, f_slope, g_slope)

    def advance(self, sweep: Sweep) -> None:
        """Move to the result of the sweep, and take up the next cₖ, M₁ᵏ and M₂ᵏ."""
        p = sweep.p if self.theta == 1 else self.state.p + self.theta * self.c * sweep.residual
        plain = State(sweep.x, sweep.z, p)
        self.k += 1
        self.c = self.steps.at(self.k, before=self.c)
        self.first.update_metric(self.k)
        self.second.update_metric(self.k)
        self.state = plain if self.acceleration is None else self._mixed(self.acceleration, plain)

    def _mixed(self, acceleration: Acceleration, plain: State) -> State:
        before = self._joined(self.state)
        proposed = acceleration.next(before, self._joined(plain) - before)
        parts, start = list(plain), 0
        for part, factor in self.factors.items():
            end = start + parts[part].size
            parts[part], start = proposed[start:end] / factor, end
        return State(*parts)

    def _joined(self, state: State) -> Array:
        return np.concatenate([factor * state[part] for part, factor in self.factors.items()])
