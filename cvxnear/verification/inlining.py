"""Lift the problems inside `partial_optimize` and `indicator` expressions into the outer one."""

import cvxpy as cp
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from cvxnear.verification.linear import Unsupported


def inlined(problem: cp.Problem) -> cp.Problem:
    """An equivalent problem in the same variables, or `problem` itself if nothing is nested.

    CVXPY reports no duals for inner constraints, so those of the new problem have none.
    """
    while nested := _nested(problem):
        if not problem.is_dcp():
            raise Unsupported("the problem is not DCP")
        stand_ins, constraints = {}, list(problem.constraints)
        for node in nested:
            if isinstance(node, PartialProblem):
                stand_ins[id(node)] = node.args[0].objective.expr
                constraints += node.args[0].constraints
            else:
                stand_ins[id(node)] = cp.Constant(0.0)
                constraints += node.args
        objective = problem.objective.tree_copy(stand_ins)
        problem = cp.Problem(objective, [c.tree_copy(stand_ins) for c in constraints])
    return problem


def _nested(problem: cp.Problem) -> list[cp.Expression]:
    """The outermost expressions that hold constraints of their own."""
    found, seen, stack = [], set(), [problem.objective, *problem.constraints]
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            if isinstance(node, PartialProblem | indicator):
                found.append(node)
            else:
                stack += node.args
    return found
