"""Treat `X >> F` and `D @ X @ D >> F`, for a diagonal D, as the attribute `PSD=True` is treated.

The dual Z of such a cone is accurate only in its own units, √(ZᵢᵢZⱼⱼ). Where small variances are
kept, those are many decades above the objective's gradient, too coarse to say that X is right. So
Z is checked in them, and X by a step that is projected on the cone, which does not need Z.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np

from cvxnear.verification.arrays import SUM_ERROR, Array, hermitian, largest
from cvxnear.verification.conditions import Condition, Duals
from cvxnear.verification.covers import diagonal, outer
from cvxnear.verification.statement import Statement
from cvxnear.verification.tape import Node, Tape
from cvxnear.verification.units import Units

PROBE = 1e3  # the probe's size beside the apex: the constant then costs it no digits


@dataclass
class Congruence:
    """The constraint sign · scale ∘ (X − apex) ⪰ 0 on the Hermitian part of X, with scale = kkᵀ."""

    variable: Node
    sign: int
    scale: Array
    apex: Array


Cones = dict[Condition, Congruence]


def congruences(statement: Statement) -> Cones:
    """The first constraint of that form on each variable that has one."""
    found: dict[Node, tuple[Condition, Congruence]] = {}
    for c in statement.conditions:
        if c.cone != "semidefinite" or not (cone := _congruence(c)):
            continue
        domain = statement.domains[cone.variable]
        # A projection on the cone must stay in the subspace, and bounds beside one are symmetric.
        if (
            domain.pattern is None
            and not domain.imaginary
            and (domain.symmetric or not domain.bounded)
        ):
            found.setdefault(cone.variable, (c, cone))
    return dict(found.values())


def _congruence(c: Condition) -> Congruence | None:
    """Read the constraint's diagonal, and see at a random point whether the rest follows it."""
    tape = Tape(c.sides)
    if len(tape.variables) != 1 or tape.curved:
        return None
    (v,) = tape.variables
    if v.expr.shape != c.shape:
        return None
    origin = np.zeros(c.shape, complex if v.expr.is_complex() else float)
    at_origin = tape.forward({v: origin})
    gains = diagonal(c.spread(tape.spread(at_origin, {v: 1.0}, 1)))
    if not gains.all():
        return None
    scale = outer(np.sqrt(gains))
    constant = c.value(at_origin) / scale
    rng = np.random.default_rng(0)
    probe = origin + rng.uniform(1, 2, c.shape)
    if v.expr.is_complex():
        probe = probe + 1j * rng.uniform(1, 2, c.shape)
    size = PROBE * largest(constant) or 1.0
    image = (constant - c.value(tape.forward({v: size * probe})) / scale) / size
    for sign in (1, -1):
        if largest(sign * image - hermitian(probe)) <= SUM_ERROR:
            return Congruence(v, sign, scale, sign * constant)
    return None


def loosened(units: Units, cones: Cones, duals: Duals) -> Units:
    """The units, with the force on each cone's variable raised to the units of its dual."""
    force = dict(units.force)
    for c, cone in cones.items():
        of_dual = np.abs(duals[c] * cone.scale)
        force[cone.variable] = outer(np.sqrt(diagonal(np.maximum(force[cone.variable], of_dual))))
    return replace(units, force=force)


def folded(statement: Statement, cones: Cones) -> Statement:
    """A copy in which each cone is its variable's domain. It replaces any cone that was there."""
    result = copy.copy(statement)
    result.domains = dict(statement.domains)
    for cone in cones.values():
        domain = result.domains[cone.variable] = copy.copy(statement.domains[cone.variable])
        domain.cone = cone.sign
        domain.apex = cone.apex
    return result
