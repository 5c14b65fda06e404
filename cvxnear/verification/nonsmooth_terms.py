"""The nonsmooth terms of a Lagrangian, each as a maximum over its subgradients."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxnear.verification import nonlinear
from cvxnear.verification.arrays import (
    ROUNDING_ERROR,
    Array,
    Unit,
    finite,
    hermitian,
    inner,
    largest,
    ratio,
    transposed,
)
from cvxnear.verification.domain import Domain
from cvxnear.verification.linear import evaluate, unbroadcast
from cvxnear.verification.tape import Node, Values
from cvxnear.verification.units import Units


@dataclass
class NonsmoothTerm:
    """A term φ(z) = max over u of ⟨u, z⟩ − φ*(u), with the present guess u at its subgradient."""

    args: tuple[Node, ...]  # the nodes that make up z
    ascend: Callable[[Array, Array, Unit], Array]  # (u, z, step length) to u's proximal step
    fenchel_gap: Callable[[Array, Values], float]  # φ(z) + φ*(u) − ⟨u, z⟩: 0 for a subgradient
    step_length: Unit  # the unit of u over the unit of z
    dual_scale: Unit  # one over the unit of u
    u: Array

    def step_error(self) -> float:
        """How far the last ascent step may have been off, in the units of u. A rule is exact."""
        return 0.0

    def argument(self, values: Values) -> Array:
        """z at `values`. Several arguments are stacked along a new first axis."""
        if len(self.args) == 1:
            return values[self.args[0]]
        return np.stack(np.broadcast_arrays(*(values[arg] for arg in self.args)))

    def seeds(self, u: Array) -> list[tuple[Node, Array]]:
        """⟨u, z⟩ as a weight on each argument's node, from which a reverse pass can start."""
        parts = [u] if len(self.args) == 1 else u
        return [
            (arg, unbroadcast(part, arg.expr.shape))
            for arg, part in zip(self.args, parts, strict=True)
        ]


def atom_term(node: Node, seed: Array, values: Values, units: Units) -> NonsmoothTerm:
    """The term ⟨seed, node⟩ of a nonsmooth atom, with u set to one subgradient at `values`."""
    args = [values[arg] for arg in node.args]
    if len(args) > 1:
        args = list(np.broadcast_arrays(*args))
    parts = [nonlinear.gradient(node.expr, node.kind, args, k, seed) for k in range(len(args))]
    u = parts[0] if len(parts) == 1 else np.stack(parts)
    step_length, dual_scale = _ascent_units(node, args[0], units)
    project = nonlinear.subgradient_projector(node.expr, node.kind, seed, step_length)
    # In a norm, the chain rule yields a subgradient only with u ≥ 0 if z is convex, and u ≤ 0 if
    # z is concave.
    sign = 0
    if node.kind in nonlinear.NORMS and not node.args[0].is_affine:
        sign = 1 if node.args[0].expr.is_convex() else -1

    def ascend(u: Array, z: Array, length: Unit) -> Array:
        trial = u + length * z
        return project(sign * np.maximum(sign * trial, 0) if sign else trial)

    def fenchel_gap(u: Array, at: Values) -> float:
        atom_value = evaluate(node.expr, node.kind, [at[arg] for arg in node.args])
        return inner(seed, atom_value) - inner(u, term.argument(at))

    term = NonsmoothTerm(node.args, ascend, fenchel_gap, step_length, dual_scale, u)
    return term


def _ascent_units(node: Node, z: Array, units: Units) -> tuple[Array, Unit]:
    """The step length for a nonsmooth atom's subgradient u, and one over the unit of u.

    They vary by entry where the projection of u allows it. `z` is the atom's first argument.
    """
    z_size: Unit = sum(units.node_size[arg] for arg in node.args if arg.varies)
    dual_scale: Unit = sum(units.dual_scale[arg] for arg in node.args if arg.varies)
    is_affine = all(arg.is_affine for arg in node.args)
    if node.kind not in nonlinear.ENTRYWISE_NONSMOOTH or not is_affine:
        z_size = largest(z_size)
        dual_scale = largest(dual_scale)
    length = ratio(1, z_size * dual_scale)
    # An entry of z that moves only by rounding would get a huge step: give it the shortest one.
    can_move = z_size > ROUNDING_ERROR * np.abs(z) if np.ndim(z_size) else z_size > 0
    shortest = np.min(length, where=can_move, initial=largest(length) or 1.0)
    return np.where(can_move, length, shortest), dual_scale


def symmetry_term(matrix: Node, units: Units) -> NonsmoothTerm:
    """The constraint that a matrix is Hermitian as a term, with its multiplier u set to zero."""

    def ascend(u: Array, z: Array, length: Unit) -> Array:
        return u + length * (z - hermitian(z))

    def fenchel_gap(u: Array, at: Values) -> float:
        return -inner(u, at[matrix])

    dual_scale = units.dual_scale[matrix] + transposed(units.dual_scale[matrix])
    size = units.node_size[matrix] + transposed(units.node_size[matrix])
    u = np.zeros(matrix.expr.shape)
    return NonsmoothTerm((matrix,), ascend, fenchel_gap, ratio(1, size * dual_scale), dual_scale, u)


def bounds_term(variable: Node, domain: Domain, units: Units) -> NonsmoothTerm:
    """The indicator of a variable's bounds as a term, with their multiplier u set to zero.

    It is for a variable that also has a cone, since no single projection deals with both.
    """

    def ascend(u: Array, z: Array, length: Unit) -> Array:
        trial = hermitian(u / length + z)
        return length * (trial - domain.clip(trial))

    def fenchel_gap(u: Array, at: Values) -> float:
        return inner(u, finite(np.where(u > 0, domain.upper, domain.lower)) - at[variable])

    step_length = units.gradient[variable] / units.size[variable]
    dual_scale = units.dual_scale[variable]
    u = np.zeros(variable.expr.shape)
    return NonsmoothTerm((variable,), ascend, fenchel_gap, step_length, dual_scale, u)
