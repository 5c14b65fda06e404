"""Turn the constants of any problem into Parameters, and check gradients against differences."""

import warnings
from contextlib import suppress
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import cvxnear
from cvxnear.expressions.trees import post_order
from cvxnear.verification.arrays import dense, inner, largest, value_of

EPS = 1e-10
STEP = 1e-5
SIGNS = ("nonneg", "nonpos")
SYMMETRIES = ("PSD", "NSD", "symmetric")


def parametrised(problem):
    """The same problem with a Parameter for each constant, which keeps its sign or its symmetry."""
    nodes = post_order([problem.objective.expr, *problem.constraints])
    constants = [node for node in nodes if type(node) is cp.Constant and node.size]
    constants = [node for node in constants if np.isfinite(value_of(node)).all()]
    for attributes in (SIGNS + SYMMETRIES, SYMMETRIES + SIGNS):
        stand_ins = {id(node): _parameter(node, attributes) for node in constants}
        with suppress(ValueError, TypeError):  # an atom insists on symmetry, or cannot be copied
            constraints = [constraint.tree_copy(stand_ins) for constraint in problem.constraints]
            changed = cp.Problem(problem.objective.tree_copy(stand_ins), constraints)
            if changed.is_dcp():
                return changed
    return problem


def _parameter(constant, attributes):
    """A Parameter with the first of the attributes that the constant has."""
    if constant.is_complex():
        attributes = ("hermitian", "complex")
    for name in attributes:
        applies = name in (*SIGNS, "complex") or constant.ndim == 2
        if applies and getattr(constant, f"is_{name.lower()}")():
            return cp.Parameter(constant.shape, value=value_of(constant), **{name: True})
    return cp.Parameter(constant.shape, value=value_of(constant))


def relative_move(parameter, rng):
    """A random change in proportion to each entry, which keeps the value's zeros and symmetry."""
    value = value_of(parameter)
    factors = rng.normal(size=value.shape)
    if value.ndim == 2 and np.array_equal(value.shape, value.T.shape):
        is_symmetric = np.allclose(abs(value), abs(value.T))
        factors = (factors + factors.T) / 2 if is_symmetric else factors
    return value * factors


class UnsolvedError(Exception):
    """The moved problem has no optimum, so there are no differences."""


class Errors(NamedTuple):
    """Relative to the differences. They mean nothing if there is a warning, or no derivative."""

    forward: float
    backward: float
    warning: str
    is_smooth: bool  # the differences to the two sides agree


def gradient_errors(problem, moves, rng, solver="AUTO", units=1.0, eps=EPS):
    """Compare `derivative` and `backward` with central differences along the Parameters' moves."""
    variables = problem.variables()
    starts = {parameter: parameter._value for parameter in moves}
    values = {parameter: value_of(parameter) for parameter in moves}

    def answer(step, **options):
        for parameter, move in moves.items():
            value = values[parameter] + step * move
            if parameter.attributes["sparsity"]:
                with warnings.catch_warnings(action="ignore"):
                    parameter.value = value
            else:
                parameter._value = value if step else starts[parameter]
        problem.solve(solver=options.pop("solver", cvxnear.AUTO), fallback=False, **options)
        if problem.status != cp.OPTIMAL:
            raise UnsolvedError(problem.status)
        return np.concatenate([(value_of(v) / units).ravel() for v in variables])

    ahead = answer(STEP, eps=EPS)
    behind = answer(-STEP, eps=EPS)
    here = answer(0, eps=EPS)
    change = (ahead - behind) / (2 * STEP)
    scale = max(largest(change), 0.1)
    answer(0, solver=solver, eps=eps, requires_grad=True)
    for variable in variables:
        loss = rng.normal(size=variable.shape)
        loss = loss + 1j * rng.normal(size=variable.shape) if variable.is_complex() else loss
        variable.gradient = loss / units
    for parameter, move in moves.items():
        parameter.delta = move
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cvxnear.GradientWarning)
        problem.backward()
        problem.derivative()
    deltas = np.concatenate([(dense(v.delta) / units).ravel() for v in variables])
    loss = np.concatenate([(v.gradient * units).ravel() for v in variables])
    slope = sum(inner(parameter.gradient, move) for parameter, move in moves.items())
    assert np.isfinite(deltas).all() and np.isfinite(slope)
    return Errors(
        largest(deltas - change) / scale,
        abs(slope - inner(loss, change)) / (scale * np.linalg.norm(loss)),
        "; ".join(str(warning.message) for warning in caught),
        largest(ahead - 2 * here + behind) / STEP < 2e-3 * scale,
    )


def errors_in_all_data(problem, seed=0, **options):
    """`gradient_errors` for a relative move of every constant and Parameter at once."""
    rng = np.random.default_rng(seed)
    problem = parametrised(problem)
    moves = {parameter: relative_move(parameter, rng) for parameter in problem.parameters()}
    if not moves:
        raise UnsolvedError("the problem has nothing to move")
    return gradient_errors(problem, moves, rng, **options)
