"""Lift the problems inside `partial_optimize` and `indicator` expressions into the outer one."""

import cvxpy as cp
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from cvxnear.verification.checks import Unsupported


def inlined(problem: cp.Problem) -> cp.Problem:
    """An equivalent problem, with the constraints of `partial_optimize` and `indicator` its own.

    It is `problem` itself if that has neither. CVXPY reports no duals for inner constraints, so
    those of a new problem have none.
    """
    while nested := _nested_problems(problem):
        if not problem.is_dcp():
            raise Unsupported("the problem is not DCP")
        stand_ins = {}
        constraints = list(problem.constraints)
        for node in nested:
            if isinstance(node, PartialProblem):
                stand_ins[id(node)] = node.args[0].objective.expr
                constraints += node.args[0].constraints
            else:  # an indicator is zero wherever its constraints hold
                stand_ins[id(node)] = cp.Constant(0.0)
                constraints += node.args
        objective = problem.objective.tree_copy(stand_ins)
        constraints = [constraint.tree_copy(stand_ins) for constraint in constraints]
        problem = cp.Problem(objective, constraints)
    return problem


def _nested_problems(problem: cp.Problem) -> list[cp.Expression]:
    """The outermost `partial_optimize` and `indicator` expressions in the problem."""
    nested = []
    seen = set()
    stack = [problem.objective, *problem.constraints]
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            if isinstance(node, PartialProblem | indicator):
                nested.append(node)
            else:
                stack += node.args
    return nested
