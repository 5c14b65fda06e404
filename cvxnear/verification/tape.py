"""Expression trees as a flat list of nodes, with forward and reverse passes over it.

This is automatic differentiation. A *seed* is a weight on a node's entries, and a reverse pass
gives the gradient of Σ ⟨seed, node⟩.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from types import EllipsisType

import cvxpy as cp
import numpy as np

from cvxnear.expressions.kinds import has_unknown_data
from cvxnear.expressions.trees import post_order
from cvxnear.verification import linear, nonlinear
from cvxnear.verification.arrays import Array, Unit, largest, value_of
from cvxnear.verification.atom_domains import Edge, edges_of
from cvxnear.verification.atoms import kind_of, opaque_classes
from cvxnear.verification.checks import Unsupported

Values = dict["Node", Array]

# Equal nodes of these kinds are merged. A loop over X.T[i, j] or diag(X)[i] builds the same
# matrix-sized node each time.
MERGED_KINDS = ("transpose", "diag_mat", "reshape", "add", "negate")


@dataclass(eq=False, slots=True)
class Node:
    """One CVXPY expression on the tape: a variable, a constant, or an atom of other nodes."""

    expr: cp.Expression
    kind: str  # from `atoms.kind_of`
    args: tuple["Node", ...]
    varies: bool  # whether it depends on a variable
    is_affine: bool  # in the variables
    constant: Array | None = None  # the value of a constant or a parameter
    edges: tuple[Edge, ...] = ()  # of an atom's domain

    def arguments(self, values: Values) -> list[Array]:
        """The values of the arguments, moved inside the atom's domain."""
        args = [values[arg] for arg in self.args]
        for edge in self.edges:
            args[edge.position] = edge.moved_inside(args[edge.position])
        return args


@dataclass
class ReversePass:
    """The derivatives of Σ ⟨seed, node⟩ that a reverse pass has found."""

    gradient: Values  # in each variable
    largest_term: Values  # of those that were added up in each entry of that gradient
    weights: Values  # the derivative in each nonlinear node that the pass reached
    without_slope: list[Node]  # those of them whose own derivative is unknown in some entry


def require_known_data(item: object) -> None:
    """Raise Unsupported if a CVXPY object uses an argument that its class has gained lately.

    The rules here go by class, so they would check it as if it had no such argument.
    """
    if has_unknown_data(item):
        raise Unsupported(f"{type(item).__name__} has data that cvxnear does not know")


def record(expressions: list[cp.Expression]) -> list[Node]:
    """Turn CVXPY expressions into graphs of nodes, and return the root of each.

    Parameters are read now. Raises Unsupported for an expression that has no rule or no value.
    """
    nodes: dict[int, Node] = {}
    merged: dict[Hashable, Node] = {}
    for expr in post_order(expressions):
        node = _new_node(expr, nodes)
        if node.kind in MERGED_KINDS:
            node = merged.setdefault((node.kind, node.args, str(expr.get_data())), node)
        elif node.kind == "max":
            node = _as_infinity_norm(node)
        elif node.kind == "norm1" and not node.args[0].is_affine and expr.args[0].is_nonneg():
            node = _as_sum(node)
        nodes[id(expr)] = node
    return [nodes[id(expr)] for expr in expressions]


def _new_node(expr: cp.Expression, nodes: dict[int, Node]) -> Node:
    """The node for an expression whose arguments are already in `nodes`, under their ids."""
    if isinstance(expr, opaque_classes()):
        raise Unsupported(f"there is no rule for {type(expr).__name__}")
    require_known_data(expr)
    kind = kind_of(expr)
    args = tuple(nodes[id(arg)] for arg in expr.args)
    varies = kind == "variable" or any(arg.varies for arg in args)
    is_affine = not varies or (_is_linear(expr, kind) and all(arg.is_affine for arg in args))
    node = Node(expr, kind, args, varies, is_affine)
    if not args and not varies:
        node.constant = value_of(expr)
        if node.constant is None:
            raise Unsupported(f"the parameter {expr.name()} has no value")
    if not is_affine:
        node.edges = edges_of(expr, kind, [arg.varies for arg in args])
    return node


def _as_sum(norm: Node) -> Node:
    """Write a 1-norm of nonnegative atoms, as in a group lasso, as a sum, without a kink."""
    expr = norm.expr
    total = cp.sum(expr.args[0], axis=expr.axis, keepdims=expr.keepdims)
    return Node(total, "sum", norm.args, varies=True, is_affine=False)


def _as_infinity_norm(maximum: Node) -> Node:
    """Rewrite max(abs(z)) as norm_inf(z), and return any other maximum as it is.

    Its subgradients can then be searched by a rule, which is faster than a conic program.
    """
    expr = maximum.expr
    if not maximum.varies or isinstance(expr.axis, tuple):
        return maximum
    z = _argument_of_abs(maximum.args[0])
    if z is None:
        return maximum
    norm = cp.norm_inf(z.expr, axis=expr.axis, keepdims=expr.keepdims)
    return Node(norm, "norm_inf", (z,), varies=True, is_affine=False)


def _argument_of_abs(node: Node) -> Node | None:
    """The z for which the node is |z|, or None. For a constant w ≥ 0, w ∘ |z| is |w ∘ z|."""
    if node.kind != "multiply":
        return node.args[0] if node.kind == "abs" else None
    weight, other = sorted(node.args, key=lambda arg: arg.varies)
    if weight.varies or not weight.expr.is_nonneg():
        return None
    z = _argument_of_abs(other)
    if z is None:
        return None
    product = cp.multiply(weight.expr, z.expr)
    return Node(product, "multiply", (weight, z), varies=True, is_affine=z.is_affine)


def _is_linear(expr: cp.Expression, kind: str) -> bool:
    """Whether this is a variable or an affine atom, whatever its arguments are."""
    if kind == "variable" or kind in linear.LINEAR:
        return True
    return isinstance(expr, cp.atoms.affine.affine_atom.AffAtom)


class Tape:
    """The nodes beneath some roots, in an order that has each after its arguments.

    With `down_to_affine`, it ends at the affine arguments of the other nodes, and reverse passes
    treat those as its variables.
    """

    def __init__(self, roots: Iterable[Node], down_to_affine: bool = False) -> None:
        self.nodes: list[Node] = list(post_order(roots))
        self.variables = [node for node in self.nodes if node.kind == "variable"]
        self.atoms = [node for node in self.nodes if node.varies and node.args]
        if down_to_affine:
            self.atoms = [node for node in self.atoms if not node.is_affine]
            args = {arg for node in self.atoms for arg in node.args}
            self.nodes = [node for node in self.nodes if node in args or not node.is_affine]
            self.variables = [node for node in self.nodes if node.varies and node.is_affine]
        self.nonlinear = {node for node in self.atoms if not _is_linear(node.expr, node.kind)}

    def forward(self, point: Values) -> Values:
        """The value of every node, from the values of the variables in `point`."""
        values = dict(point)
        for node in self.nodes:
            if node.edges:
                values[node] = nonlinear.evaluate(node.expr, node.kind, node.arguments(values))
            elif node.args:
                args = [values[arg] for arg in node.args]
                values[node] = linear.evaluate(node.expr, node.kind, args)
            elif node.constant is not None:
                values[node] = node.constant
        return values

    def propagate(
        self, values: Values, sizes: Mapping[Node, Unit], norm: int, local: bool = False
    ) -> Values:
        """Propagate errors: how far each node moves if each variable's entries move by `sizes`.

        The contributions to an entry are combined in the 1-norm (the worst case) or the 2-norm
        (the typical one). Nodes that depend on none of these variables are left out. With
        `local`, a norm or a maximum passes errors on by its slope at `values`, not its steepest,
        and an atom near the edge of its domain only as far as its slope holds.
        """
        errors = {
            variable: np.broadcast_to(size, variable.expr.shape) for variable, size in sizes.items()
        }
        for node in self.atoms:
            inputs = [errors.get(arg) for arg in node.args]
            if all(error is None for error in inputs):
                continue
            args = node.arguments(values)
            for edge in node.edges if local else ():
                if (error := inputs[edge.position]) is not None:
                    inputs[edge.position] = error * edge.linear_share(args[edge.position], error)
            if node in self.nonlinear:
                errors[node] = nonlinear.propagate(node.expr, node.kind, args, inputs, norm, local)
            else:
                errors[node] = linear.propagate(node.expr, node.kind, args, inputs, norm)
        return errors

    def absolute_backward(self, values: Values, seeds: Iterable[tuple[Node, Unit]]) -> Values:
        """Σ seed · |coefficient| in each entry of each variable, through linear atoms only."""
        return self.backward(values, seeds, self.nonlinear, linear.absolute_adjoint).gradient

    def backward(
        self,
        values: Values,
        seeds: Iterable[tuple[Node, Unit]],
        stop: Iterable[Node] = (),
        adjoint: Callable[..., Array] = linear.adjoint,
        unknown_slope: float = 0.0,
    ) -> ReversePass:
        """Differentiate Σ ⟨seed, node⟩ at `values`, holding the `stop` nodes constant.

        `adjoint` is the rule for linear atoms. A nonsmooth atom gives one of its subgradients.
        Where a nonlinear atom has no finite slope, `unknown_slope` stands in for it.
        """
        derivatives: Values = {}  # in the nodes that have not yet passed theirs on
        weights: Values = {}
        without_slope = []
        largest_term = {variable: np.zeros(variable.expr.shape) for variable in self.variables}

        def add(node: Node, term: Array, where: tuple[slice | EllipsisType, ...] = (...,)) -> None:
            """Add a term to the derivative in a node, or in the slice `where` of it."""
            is_complex = values[node].dtype.kind == "c"
            if node not in derivatives:
                derivatives[node] = np.zeros(node.expr.shape, complex if is_complex else float)
            target = derivatives[node][where]
            target += (term if is_complex else term.real).reshape(target.shape)
            if node in largest_term:
                peak = largest_term[node][where]
                np.fmax(peak, np.abs(term).reshape(peak.shape), out=peak)

        for node, weight in seeds:
            if node.varies:
                add(node, np.asarray(weight))
        stopped = set(stop)
        for node in reversed(self.atoms):
            seed = derivatives.pop(node, None)
            if seed is None or not seed.any():
                continue
            rule = adjoint
            if node in self.nonlinear:
                weights[node] = seed
                rule = nonlinear.gradient
            if node.kind == "index":  # in place, so that one entry does not cost a whole matrix
                add(node.args[0], seed, (*linear.slices(node.expr), ...))
            elif node not in stopped:
                args = node.arguments(values)
                for k, arg in enumerate(node.args):
                    if not arg.varies:
                        continue
                    term = rule(node.expr, node.kind, args, k, seed)
                    if node in self.nonlinear and not np.isfinite(term).all():
                        without_slope.append(node)
                        term = np.where(np.isfinite(term), term, unknown_slope * largest(seed))
                    add(arg, term)
        gradient = {
            variable: derivatives.get(variable, np.zeros(variable.expr.shape))
            for variable in self.variables
        }
        return ReversePass(gradient, largest_term, weights, without_slope)
