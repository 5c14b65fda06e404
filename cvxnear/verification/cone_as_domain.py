"""Treat `X >> F` and `D @ X @ D >> F`, for a diagonal D, as the attribute `PSD=True` is treated.

The dual Z of such a cone is accurate only in its own units, √(ZᵢᵢZⱼⱼ). Where small variances are
kept, those are many decades above the objective's gradient, too coarse to say that X is right. So
Z is checked in them, and X by a step that is projected on the cone, which does not need Z.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np

from cvxnear.verification.arrays import ROUNDING_ERROR, Array, diagonal, hermitian, largest, outer
from cvxnear.verification.conditions import Duals, StandardConstraint
from cvxnear.verification.recorded_problem import RecordedProblem
from cvxnear.verification.tape import Node, Tape
from cvxnear.verification.units import Units

PROBE_SIZE = 1e3  # relative to the apex: subtracting the constant then costs the probe no digits


@dataclass
class ConeOnVariable:
    """The constraint sign · scale ∘ (X − apex) ⪰ 0 on the Hermitian part of X, with scale = kkᵀ."""

    variable: Node
    sign: int
    scale: Array
    apex: Array


Cones = dict[StandardConstraint, ConeOnVariable]


def find_cones(problem: RecordedProblem) -> Cones:
    """For each variable X, the first constraint such as X >> F that could serve as its domain."""
    by_variable: dict[Node, tuple[StandardConstraint, ConeOnVariable]] = {}
    for constraint in problem.constraints:
        cone = _read_cone(constraint) if constraint.cone == "semidefinite" else None
        if cone is None:
            continue
        domain = problem.domains[cone.variable]
        # A projection on the cone must stay in the subspace, and bounds beside one are symmetric.
        stays_in_subspace = domain.pattern is None and not domain.is_imaginary
        if stays_in_subspace and (domain.is_symmetric or not domain.is_bounded):
            by_variable.setdefault(cone.variable, (constraint, cone))
    return dict(by_variable.values())


def _read_cone(constraint: StandardConstraint) -> ConeOnVariable | None:
    """Read a semidefinite constraint as ±kkᵀ ∘ (X − apex) ⪰ 0, or return None if it is not that.

    k comes from the coefficients of the diagonal, and the form is then tested at a random point.
    """
    tape = Tape(constraint.sides)
    if len(tape.variables) != 1 or tape.nonlinear:
        return None
    (variable,) = tape.variables
    shape = constraint.shape
    if variable.expr.shape != shape:
        return None
    origin = np.zeros(shape, complex if variable.expr.is_complex() else float)
    at_origin = tape.forward({variable: origin})
    coefficients = constraint.sum_of_sides(tape.propagate(at_origin, {variable: 1.0}, norm=1))
    if not diagonal(coefficients).all():
        return None
    scale = outer(np.sqrt(diagonal(coefficients)))
    constant = constraint.value(at_origin) / scale
    rng = np.random.default_rng(0)
    probe = origin + rng.uniform(1, 2, shape)
    if variable.expr.is_complex():
        probe = probe + 1j * rng.uniform(1, 2, shape)
    size = PROBE_SIZE * largest(constant) or 1.0
    at_probe = tape.forward({variable: size * probe})
    image = (constant - constraint.value(at_probe) / scale) / size  # ±probe, if the form fits
    for sign in (1, -1):
        if largest(sign * image - hermitian(probe)) <= ROUNDING_ERROR:
            return ConeOnVariable(variable, sign, scale, sign * constant)
    return None


def in_units_of_duals(units: Units, cones: Cones, duals: Duals) -> Units:
    """The units, with the gradient in each cone's variable raised to √(ZᵢᵢZⱼⱼ), for its dual Z."""
    gradient = dict(units.gradient)
    for constraint, cone in cones.items():
        raised = np.maximum(gradient[cone.variable], np.abs(duals[constraint] * cone.scale))
        gradient[cone.variable] = outer(np.sqrt(diagonal(raised)))
    return replace(units, gradient=gradient)


def with_domains(problem: RecordedProblem, cones: Cones) -> RecordedProblem:
    """A copy of the problem with each cone in its variable's domain, in place of any that was."""
    result = copy.copy(problem)
    result.domains = dict(problem.domains)
    for cone in cones.values():
        domain = copy.copy(problem.domains[cone.variable])
        domain.cone_sign = cone.sign
        domain.apex = cone.apex
        result.domains[cone.variable] = domain
    return result
