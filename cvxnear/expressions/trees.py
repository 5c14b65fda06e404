"""Walk CVXPY expression trees without recursion."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array

Node = TypeVar("Node", bound=cp.Expression)  # or anything else with `args`


def arguments(node: Node) -> list[Node]:
    """The nodes below this one. The argument of `partial_optimize` is a whole problem."""
    if node.args and isinstance(inner := node.args[0], cp.Problem):
        return [inner.objective.expr, *inner.constraints]
    return node.args


def post_order(roots: Iterable[Node]) -> Iterator[Node]:
    """Every distinct node once, after its arguments, taking the roots in order."""
    seen = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack.extend((arg, False) for arg in arguments(node))


def distinct_variables(owner: cp.Problem | cp.Minimize | cp.Constraint) -> list[cp.Variable]:
    """One object for each id. Separate pickles make several objects of one variable."""
    found: dict[int, cp.Variable] = {}
    for variable in owner.variables():
        found.setdefault(variable.id, variable)
    return list(found.values())


def evaluate(expression: cp.Expression, values: Mapping[int, Array | float]) -> Array:
    """At these values of the variables, by id, without setting any."""
    found: dict[int, Array] = {}
    for node in post_order([expression]):
        value: Any
        if isinstance(node, cp.Variable):
            value = values[node.id]
        else:
            with np.errstate(all="ignore"):
                value = node.numeric([found[id(a)] for a in node.args]) if node.args else node.value
        found[id(node)] = np.reshape(value.toarray() if sp.issparse(value) else value, node.shape)
    return found[id(expression)]
