"""Walk CVXPY expression trees without recursion."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

import cvxpy as cp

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
