"""Walk CVXPY expression trees without recursion."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array

Node = TypeVar("Node", bound=cp.Expression)  # or anything else with `args`


def arguments(node: Node) -> list[Node]:
    """The children of a node. For `partial_optimize`, its objective and its constraints."""
    if node.args and isinstance(node.args[0], cp.Problem):
        problem = node.args[0]
        return [problem.objective.expr, *problem.constraints]
    return node.args


def post_order(roots: Iterable[Node], skipped: Iterable[int] = ()) -> Iterator[Node]:
    """Yield every distinct node of the trees once, after its arguments, root by root.

    A node whose id is among the `skipped` is neither yielded nor opened.
    """
    seen = set(skipped)
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, has_visited_arguments = stack.pop()
        if has_visited_arguments:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack.extend((arg, False) for arg in arguments(node))


def distinct_variables(owner: cp.Problem | cp.Minimize | cp.Constraint) -> list[cp.Variable]:
    """The variables, one object for each id. Separate pickles make several of one variable."""
    by_id: dict[int, cp.Variable] = {}
    for variable in owner.variables():
        by_id.setdefault(variable.id, variable)
    return list(by_id.values())


def can_evaluate(expression: cp.Expression) -> bool:
    """Whether it is free of terms that only a solve can evaluate, such as a support function."""
    return all(hasattr(node, "numeric") for node in post_order([expression]) if node.args)


def _numeric(atom: cp.Expression, operands: list[Array]) -> Any:
    """The atom's value, which is NaN where it would invert a singular matrix."""
    try:
        with np.errstate(all="ignore"):
            return atom.numeric(operands)
    except np.linalg.LinAlgError:
        return np.full(atom.shape, np.nan)


def evaluate(
    expression: cp.Expression,
    values: Mapping[int, Array | float],
    known: Mapping[int, Array] | None = None,
    allows_missing: bool = False,
) -> Array:
    """The expression's value, as a dense array, at these `values` of its variables, by their ids.

    The variables themselves are not changed. `known` has the entries of some nodes, by `id`. With
    `allows_missing`, a NaN or an infinity in the data counts as 0, as it has zero weight.
    """
    results = dict(known or {})

    def result(node: cp.Expression) -> Array:
        return np.reshape(results[id(node)], node.shape)

    for node in post_order([expression], skipped=results):
        value: Any
        if isinstance(node, cp.Variable):
            value = values[node.id]
        else:
            value = _numeric(node, list(map(result, node.args))) if node.args else node.value
        value = value.toarray() if sp.issparse(value) else value
        if allows_missing and not node.args:
            value = np.nan_to_num(value, posinf=0.0, neginf=0.0)
        results[id(node)] = value
    return result(expression)
