"""The nonsmooth terms of a Lagrangian, each as a maximum over its subgradients."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxnear.verification import nonlinear
from cvxnear.verification.arrays import (
    SUM_ERROR,
    Array,
    Unit,
    finite,
    hermitian,
    inner,
    largest,
    ratio,
)
from cvxnear.verification.domain import Domain
from cvxnear.verification.linear import evaluate, unbroadcast
from cvxnear.verification.tape import Node, Values
from cvxnear.verification.units import Units


@dataclass
class Kink:
    """A term max ⟨u, z⟩ - h(u), of its arguments z: a nonsmooth atom, or the bounds on a cone."""

    args: tuple[Node, ...]
    ascend: Callable[[Array, Array, Unit], Array]  # (u, z, rate) -> the proximal ascent step
    shortfall: Callable[[Array, Values], float]  # how far u is from attaining the max there
    rate: Unit  # the unit of u over the unit of z
    leverage: Unit  # one over the unit of u
    u: Array

    def argument(self, values: Values) -> Array:
        if len(self.args) == 1:
            return values[self.args[0]]
        return np.stack(np.broadcast_arrays(*(values[arg] for arg in self.args)))

    def seeds(self, u: Array) -> list[tuple[Node, Array]]:
        parts = [u] if len(self.args) == 1 else u
        return [(a, unbroadcast(p, a.expr.shape)) for a, p in zip(self.args, parts, strict=True)]


def of_atom(node: Node, seed: Array, at: Values, units: Units) -> Kink:
    """⟨seed, node⟩, starting from one subgradient at the point `at`."""
    args = [at[arg] for arg in node.args]
    if len(args) > 1:
        args = list(np.broadcast_arrays(*args))
    slopes = [nonlinear.slope(node.expr, node.kind, args, k, seed) for k in range(len(args))]
    u = slopes[0] if len(slopes) == 1 else np.stack(slopes)
    spread: Unit = sum(units.spread[arg] for arg in node.args if arg.varies)
    leverage: Unit = sum(units.leverage[arg] for arg in node.args if arg.varies)
    if node.kind not in nonlinear.ENTRYWISE_KINKS or not all(arg.affine for arg in node.args):
        spread, leverage = largest(spread), largest(leverage)
    rate = ratio(1, spread * leverage)
    # An entry of z that moves only by rounding would get a huge rate: give it the lowest one.
    moves = spread > SUM_ERROR * np.abs(args[0]) if np.ndim(spread) else spread > 0
    rate = np.where(moves, rate, np.min(rate, where=moves, initial=largest(rate) or 1.0))
    project = nonlinear.projector(node.expr, node.kind, seed, rate)
    # The chain rule yields a subgradient only with u ≥ 0 if z is convex, u ≤ 0 if concave.
    sign = 0
    if node.kind in nonlinear.NORMS and not node.args[0].affine:
        sign = 1 if node.args[0].expr.is_convex() else -1

    def ascend(u: Array, z: Array, rate: Unit) -> Array:
        trial = u + rate * z
        return project(sign * np.maximum(sign * trial, 0) if sign else trial)

    def shortfall(u: Array, values: Values) -> float:
        height = evaluate(node.expr, node.kind, [values[arg] for arg in node.args])
        return inner(seed, height) - inner(u, kink.argument(values))

    kink = Kink(node.args, ascend, shortfall, rate, leverage, u)
    return kink


def of_bounds(v: Node, domain: Domain, units: Units) -> Kink:
    """The bounds on a variable whose projection already deals with a cone."""

    def ascend(u: Array, z: Array, rate: Unit) -> Array:
        trial = hermitian(u / rate + z)
        return rate * (trial - domain.clip(trial))

    def shortfall(u: Array, values: Values) -> float:
        return inner(u, finite(np.where(u > 0, domain.upper, domain.lower)) - values[v])

    rate = units.force[v] / units.size[v]
    return Kink((v,), ascend, shortfall, rate, units.leverage[v], np.zeros(v.expr.shape))
