"""`relax`: choose the constraints that may give way, and present the relaxed problem."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxnear.bridge.keywords import require_problem
from cvxnear.bridge.solvers import SOLVERS
from cvxnear.expressions.curvature import is_dcp
from cvxnear.expressions.kinds import describe, kind, title
from cvxnear.expressions.trees import evaluate, post_order
from cvxnear.linalg import Array
from cvxnear.relaxing.amounts import least_amounts
from cvxnear.relaxing.loosening import (
    EQUALITIES,
    Loosening,
    Values,
    is_relaxable,
    is_square_matrix,
)
from cvxnear.reporting.report import CONFLICTS_SHOWN, Printed
from cvxnear.runtime.text import abridged

# The nodes that constrain eigenvalues. CVXPY writes lambda_min in terms of lambda_max.
EIGENVALUE_KINDS = ("PSD", "lambda_max")


@dataclass(repr=False, eq=False)
class Relaxation(Printed):
    """What `relax` returns.

    `amounts[k]` has the shape and units of `constraints[k]`. With it, `a <= b` becomes
    `a <= b + amount`, `a >= b` becomes `a >= b - amount`, and `a == b` becomes `a == b + amount`.
    `problem` is the given problem with those changes, in the same variables.
    """

    __module__ = "cvxnear"  # pickles use the public name

    constraints: list[cp.Constraint]
    amounts: list[Array]
    problem: cp.Problem

    def _rows(self) -> list[tuple[str, str]]:
        """The (heading, text) lines that are printed: one for each constraint that moves."""
        pairs = zip(self.constraints, self.amounts, strict=True)
        moved = [(constraint, amount) for constraint, amount in pairs if amount.any()]
        lines = (f"{describe(c)}, by {_describe_amount(amount)}" for c, amount in moved)
        rows = [("relax", line) for line in abridged(lines, len(moved), CONFLICTS_SHOWN)]
        return rows or [("relax", "nothing: the problem is feasible")]


def _describe_amount(amount: Array) -> str:
    """The number itself, or for an array its largest entry, where that is, and how many move."""
    index = np.unravel_index(np.abs(amount).argmax(), amount.shape)
    if amount.size == 1:
        return f"{amount[index]:.4g}"
    where = ", ".join(map(str, index))
    count = np.count_nonzero(amount)
    return f"up to {amount[index]:.4g}, at [{where}] ({count} of {amount.size} entries move)"


def relax(
    problem: cp.Problem, constraints: Iterable[cp.Constraint] | None = None, **options: Any
) -> Relaxation:
    """The least change to some constraints, in the sum of squares, that makes `problem` feasible.

    The problem and the values of its variables stay as they are.

    Parameters
    ----------
    problem : cp.Problem
    constraints : list of its constraints
        Those that may give way. By default all but those on eigenvalues or on a diagonal,
        and then there is an amount for every constraint of the problem.
    **options
        As for AUTO: eps, max_iters, time_limit_secs, fallback and so on.

    Raises
    ------
    cp.SolverError
        The constraints that may not move conflict among themselves, or the solve did not converge.

    Examples
    --------
    >>> X = cp.Variable((3, 3), PSD=True)
    >>> view = X[1, 2] <= 0.3
    >>> limits = [cp.diag(X) == 1, X[0, 1] >= 0.9, X[0, 2] >= 0.9, view]
    >>> relaxation = cvxnear.relax(cp.Problem(cp.Minimize(cp.sum_squares(X)), limits), [view])
    >>> print(relaxation.amounts[0].round(3))
    0.32
    """
    require_problem(problem, "relax")
    settings = SOLVERS["AUTO"].options(options, ("verbose",))
    if settings.verify:
        raise ValueError("relax has no option 'verify': verify the relaxed problem instead")
    _require_solvable_constraints(problem)
    if constraints is None:
        listed = problem.constraints
        loosenings = {each.constraint.id: each for each in _default_loosenings(problem)}
    else:
        listed = _checked_choice(constraints, problem)
        loosenings = {constraint.id: Loosening(constraint) for constraint in listed}

    amounts = least_amounts(problem, loosenings, settings) if problem.variables() else {}
    moved = {k: loosenings[k].relaxed(amount) for k, amount in amounts.items()}
    relaxed = cp.Problem(problem.objective, [moved.get(c.id, c) for c in problem.constraints])
    return Relaxation(listed, [amounts.get(c.id, np.zeros(c.shape)) for c in listed], relaxed)


def _require_solvable_constraints(problem: cp.Problem) -> None:
    """Raise CVXPY's error for a constraint that is not DCP, or a parameter without a value."""
    for k, constraint in enumerate(problem.constraints):
        if not is_dcp(cp.Problem(cp.Minimize(0), [constraint])):
            raise cp.error.DCPError(f"constraint {k} is not DCP: {describe(constraint)}")
    for parameter in problem.parameters():
        if parameter.value is None:
            raise cp.error.ParameterError(f"the parameter {parameter.name()} has no value")


def _checked_choice(constraints: Any, problem: cp.Problem) -> list[cp.Constraint]:
    """One or several constraints as a list. Each must be the problem's, and able to give way."""
    listed = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
    known = {id(constraint) for constraint in problem.constraints}
    for constraint in listed:
        if id(constraint) not in known:
            raise ValueError(
                f"{describe(constraint)} is not one of problem.constraints: pass the very objects "
                "that the problem was built from"
            )
        if not is_relaxable(constraint):
            raise ValueError(
                f"{describe(constraint)} is of type {title(constraint)}, and has no limit to move "
                "or a term that only a solve can evaluate"
            )
    return listed


def _default_loosenings(problem: cp.Problem) -> Iterator[Loosening]:
    """Every constraint but those on eigenvalues, on a matrix's diagonal, or on its symmetry.

    The last two kinds have the same value at zero as at a random Hermitian matrix whose diagonal is
    zero. In an equality, that is decided entry by entry.
    """
    variables = problem.variables()
    zeros = {variable.id: np.zeros(variable.shape) for variable in variables}
    random_values = _random_off_diagonal_values(variables)
    for constraint in problem.constraints:
        if not is_relaxable(constraint) or _constrains_eigenvalues(constraint):
            continue
        excess = Loosening(constraint).excess
        is_movable = evaluate(excess, random_values) != evaluate(excess, zeros)
        if is_movable.any():
            yield Loosening(constraint, is_movable if kind(constraint) in EQUALITIES else True)


def _random_off_diagonal_values(variables: list[cp.Variable]) -> Values:
    """A random value for each variable. A square matrix is Hermitian, with a zero diagonal."""
    rng = np.random.default_rng(0)
    values = {}
    for variable in variables:
        real, imaginary = rng.uniform(1, 2, (2, *variable.shape))
        value = real + 1j * imaginary if variable.is_complex() else real
        if is_square_matrix(value):
            upper = np.triu(value, 1)
            value = upper + upper.conj().T
        values[variable.id] = value
    return values


def _constrains_eigenvalues(constraint: cp.Constraint) -> bool:
    """Whether the constraint is a semidefinite one, or has lambda_max or lambda_min in it."""
    nodes = (constraint, *post_order(constraint.args))
    return any(kind(node) in EIGENVALUE_KINDS for node in nodes)
