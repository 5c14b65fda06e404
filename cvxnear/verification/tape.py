"""Expression trees as a flat list of nodes, with forward and reverse passes over it."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from types import EllipsisType

import cvxpy as cp
import numpy as np

from cvxnear.expressions.trees import post_order
from cvxnear.verification import linear, nonlinear
from cvxnear.verification.arrays import Array, Unit, value_of
from cvxnear.verification.atoms import kind_of, opaque_classes

Values = dict["Node", Array]


@dataclass(eq=False, slots=True)
class Node:
    expr: cp.Expression
    kind: str
    args: tuple["Node", ...]
    varies: bool
    affine: bool
    constant: Array | None = None


@dataclass
class Pullback:
    """What a reverse pass found."""

    gradient: Values  # by variable
    peak: Values  # the largest single term in each entry of each variable's gradient
    weights: Values  # the derivative in each nonlinear node


def record(expressions: list[cp.Expression]) -> list[Node]:
    """A node for each expression. Parameters are read now."""
    nodes: dict[int, Node] = {}
    shared: dict[Hashable, Node] = {}
    for expr in post_order(expressions):
        if isinstance(expr, opaque_classes()):
            raise linear.Unsupported(f"there is no rule for {type(expr).__name__}")
        kind, args = kind_of(expr), tuple(nodes[id(arg)] for arg in expr.args)
        varies = kind == "variable" or any(arg.varies for arg in args)
        affine = not varies or (_is_linear(expr, kind) and all(arg.affine for arg in args))
        node = Node(expr, kind, args, varies, affine)
        if not args and not varies:
            node.constant = value_of(expr)
            if node.constant is None:
                raise linear.Unsupported(f"the parameter {expr.name()} has no value")
        # A loop over X.T[i, j] or diag(X)[i] rebuilds the same matrix-sized node each time.
        if kind in ("transpose", "diag_mat", "reshape", "add", "negate"):
            node = shared.setdefault((kind, args, str(expr.get_data())), node)
        # Only one of two nested kinks is searched, so max(abs(z)) is read as a single kink.
        is_largest = kind == "max" and varies and not isinstance(expr.axis, tuple)
        if is_largest and (inner := _within_abs(args[0])):
            norm = cp.norm_inf(inner.expr, axis=expr.axis, keepdims=expr.keepdims)
            node = Node(norm, "norm_inf", (inner,), varies, affine)
        nodes[id(expr)] = node
    return [nodes[id(expr)] for expr in expressions]


def _within_abs(node: Node) -> Node | None:
    """The z for which the node is |z|. A nonnegative weight outside can move inside."""
    if node.kind != "multiply":
        return node.args[0] if node.kind == "abs" else None
    weight, other = sorted(node.args, key=lambda arg: arg.varies)
    if weight.varies or not weight.expr.is_nonneg() or not (z := _within_abs(other)):
        return None
    return Node(cp.multiply(weight.expr, z.expr), "multiply", (weight, z), True, z.affine)


def _is_linear(expr: cp.Expression, kind: str) -> bool:
    if kind == "variable" or kind in linear.LINEAR:
        return True
    return isinstance(expr, cp.atoms.affine.affine_atom.AffAtom)


class Tape:
    """The nodes beneath some roots, each after its arguments."""

    def __init__(self, roots: Iterable[Node]) -> None:
        self.nodes: list[Node] = list(post_order(roots))
        self.variables = [node for node in self.nodes if node.kind == "variable"]
        self.atoms = [node for node in self.nodes if node.varies and node.args]
        self.curved = {node for node in self.atoms if not _is_linear(node.expr, node.kind)}

    def forward(self, point: Values) -> Values:
        values = dict(point)
        for node in self.nodes:
            if node.args:
                args = [values[arg] for arg in node.args]
                values[node] = linear.evaluate(node.expr, node.kind, args)
            elif node.constant is not None:
                values[node] = node.constant
        return values

    def spread(
        self, values: Values, sizes: Mapping[Node, Unit], power: int, local: bool = False
    ) -> Values:
        """How much each node moves when every entry of each variable moves by its size.

        Contributions add in the given power: 1 is the worst case, 2 the typical one.
        Nodes that depend on none of these variables are left out. For `local`, see
        `nonlinear.spread`.
        """
        errors = {v: np.broadcast_to(size, v.expr.shape) for v, size in sizes.items()}
        for node in self.atoms:
            inputs = [errors.get(arg) for arg in node.args]
            if all(error is None for error in inputs):
                continue
            args = [values[arg] for arg in node.args]
            if node in self.curved:
                errors[node] = nonlinear.spread(node.expr, node.kind, args, inputs, power, local)
            else:
                errors[node] = linear.spread(node.expr, node.kind, args, inputs, power)
        return errors

    def absolute_backward(self, values: Values, seeds: Iterable[tuple[Node, Unit]]) -> Values:
        """Σ seed · |coefficient| in each entry of each variable, through linear atoms only."""
        return self.backward(values, seeds, self.curved, linear.absolute_adjoint).gradient

    def backward(
        self,
        values: Values,
        seeds: Iterable[tuple[Node, Unit]],
        stop: Iterable[Node] = (),
        adjoint: Callable[..., Array] = linear.adjoint,
    ) -> Pullback:
        """The gradient of Σ ⟨seed, node⟩, leaving out what flows through the `stop` nodes."""
        pending: Values = {}
        result = Pullback({}, {v: np.zeros(v.expr.shape) for v in self.variables}, {})

        def add(node: Node, term: Array, where: tuple[slice | EllipsisType, ...] = (...,)) -> None:
            is_complex = values[node].dtype.kind == "c"
            if node not in pending:
                pending[node] = np.zeros(node.expr.shape, complex if is_complex else float)
            target = pending[node][where]
            target += (term if is_complex else term.real).reshape(target.shape)
            if node in result.peak:
                peak = result.peak[node][where]
                np.fmax(peak, np.abs(term).reshape(peak.shape), out=peak)

        for node, weight in seeds:
            if node.varies:
                add(node, np.asarray(weight))
        stopped = set(stop)
        for node in reversed(self.atoms):
            if node not in pending or not (seed := pending.pop(node)).any():
                continue
            rule = adjoint
            if node in self.curved:
                result.weights[node], rule = seed, nonlinear.slope
            if node.kind == "index":
                add(node.args[0], seed, (*linear.slices(node.expr), ...))
            elif node not in stopped:
                args = [values[arg] for arg in node.args]
                for k, arg in enumerate(node.args):
                    if arg.varies:
                        add(arg, rule(node.expr, node.kind, args, k, seed))
        result.gradient = {v: pending.get(v, np.zeros(v.expr.shape)) for v in self.variables}
        return result
