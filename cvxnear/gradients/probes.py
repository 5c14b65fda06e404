"""Rewrite a problem so that each use of a Parameter has a multiplier that can be read.

A Parameter acts through the objective, or through an affine constraint, whose dual is known. Inside
any other atom or constraint, as in |X − C|, it acts through a subgradient that the answer alone
does not give. So that argument e becomes e + p, for a new variable with the constraint p = 0. The
dual of this *probe* is minus the subgradient.
"""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom

from cvxnear.expressions.conic_forms import conic_form, real_form
from cvxnear.expressions.kinds import describe, kind
from cvxnear.expressions.trees import arguments, post_order
from cvxnear.gradients.atom_rules import has_rules
from cvxnear.gradients.products import as_products, is_squared_norm
from cvxnear.model.declined import Declined
from cvxnear.verification.atoms import kind_of

# The Lagrangian has sign · ⟨dual, expression⟩ for each of these constraints.
DUAL_SIGNS = {"Equality": 1, "Zero": 1, "Inequality": 1, "NonPos": 1, "NonNeg": -1, "PSD": -1}


class Site(NamedTuple):
    """A term sign · ⟨dual, expression⟩ of the Lagrangian that depends on Parameters."""

    expression: cp.Expression
    sign: int
    constraint: int | None  # the number of the one whose dual it is; None for the objective's 1


class Probed:
    """The `problem` with its probes, and its `sites`. It is the given one, if that needs none."""

    def __init__(self, problem: cp.Problem, outputs: Sequence[cp.Expression]) -> None:
        """`outputs` are parts of the objective that will be differentiated as well."""
        self.rewritten: dict[int, Any] = {}  # by the id of a node
        self.nodes: dict[int, Any] = {}  # all those met, which keeps their ids from being reused
        # The ids of the nodes with a Parameter that no probe stands for, and of the outputs.
        self.parametric = set(map(id, outputs))
        self.varying: set[int] = set()  # the ids of those with a variable
        self.constraints: list[cp.Constraint] = []
        self.probes: dict[int, cp.Variable] = {}  # by the number of each one's constraint
        self.sites: list[Site] = []
        self.bounded: dict[int, cp.Variable] = {}  # by id, the stand-in without Parameter bounds

        goal = _squared_if_norm(problem.objective)
        self.is_squared = goal is not problem.objective
        objective = goal.expr
        sign = -1 if isinstance(goal, cp.Maximize) else 1
        summands = objective.args if kind(objective) == "AddExpression" else [objective]
        new_summands = [self._rewrite(summand) for summand in summands]
        for summand in new_summands:
            if id(summand) in self.parametric and id(summand) in self.varying:
                self.sites.append(Site(summand, sign, None))
        objective = _with_args(objective, new_summands) if len(summands) > 1 else new_summands[0]
        for constraint in problem.constraints:
            self._add(constraint)
        _require_no_hidden_use(problem, self.nodes.values())
        self.problem = problem
        before = [problem.objective.expr, *problem.constraints]
        if list(map(id, before)) != list(map(id, [objective, *self.constraints])):
            _renumber_new_variables(problem, [objective, *self.constraints], self.bounded)
            self.problem = cp.Problem(type(goal)(objective), self.constraints)

    def _add(self, constraint: cp.Constraint) -> None:
        constraint = self._rewrite(constraint)
        if id(constraint) in self.parametric and _has_plain_dual(constraint):
            sign = DUAL_SIGNS[kind(constraint)]
            self.sites.append(Site(constraint.expr, sign, len(self.constraints)))
        self.constraints.append(constraint)

    def _rewrite(self, root: Any) -> Any:
        """The expression or constraint with its probes. Their constraints and sites are added."""
        self._classify(root)
        if id(root) not in self.parametric:
            return root
        for node in unseen(root, self.rewritten, _operands):
            self.rewritten[id(node)] = result = self._rewrite_node(node)
            self._classify(result)
        return self.rewritten[id(root)]

    def _classify(self, root: Any) -> None:
        for node in unseen(root, self.nodes):
            self.nodes[id(node)] = node
            below = list(map(id, arguments(node)))
            if isinstance(node, cp.Variable) or not self.varying.isdisjoint(below):
                self.varying.add(id(node))
            if own_parameters(node) or not self.parametric.isdisjoint(below):
                self.parametric.add(id(node))

    def _rewrite_node(self, node: Any) -> Any:
        """One node, whose arguments have been rewritten."""
        if isinstance(node, cp.Variable):
            return self._without_bounds(node) if node.parameters() else node
        if not node.args or (id(node) not in self.varying and isinstance(node, cp.Expression)):
            return node
        if own_parameters(node) or not (isinstance(node, cp.Constraint) or has_rules(node)):
            return self._lowered(node)
        args = [self.rewritten[id(arg)] for arg in _operands(node)]
        if is_squared_norm(node):
            return _with_args(node, [_with_args(node.args[0], args)])
        rebuilt = _with_args(node, args)
        if id(node) not in self.parametric or _is_transparent(rebuilt):
            return rebuilt
        if not self._takes_probes(node):
            return self._lowered(node)
        sealed = _with_args(
            node, [self._probed(a) if id(a) in self.parametric else a for a in args]
        )
        self._classify(sealed)
        self.parametric.discard(id(sealed))  # the probes stand for its Parameters from here on
        return sealed

    def _takes_probes(self, node: Any) -> bool:
        """Whether variables may stand in the constant arguments that have Parameters."""
        ids = set(map(id, node.args))
        if isinstance(node, cp.Constraint) or (ids & self.parametric) <= self.varying:
            return True
        free = self.varying | self.parametric
        try:
            return node.copy([_like(a) if id(a) in free else a for a in node.args]).is_dcp()
        except ValueError:
            return False

    def _probed(self, argument: cp.Expression) -> cp.Expression:
        probe = _like(argument)
        self.sites.append(Site(argument, -1, len(self.constraints)))
        self.probes[len(self.constraints)] = probe
        self.constraints.append(probe == 0)
        return argument + probe

    def _lowered(self, atom: cp.Expression) -> cp.Expression:
        """CVXPY's conic form of the atom, in which its own data are plain coefficients."""
        if (in_reals := real_form(atom)) is not None:
            return self._rewrite(in_reals)
        form = conic_form(atom, atom.args)
        if form is None:
            raise Declined(f"{describe(atom)} has no derivative in its Parameters")
        expression, constraints = form
        for constraint in constraints:
            self._add(constraint)
        return self._rewrite(expression)

    def _without_bounds(self, variable: cp.Variable) -> cp.Variable:
        """The same variable by its id, with constraints in place of its attribute `bounds`."""
        if variable.id not in self.bounded:
            attributes = {k: v for k, v in variable.attributes.items() if v and k != "bounds"}
            plain = cp.Variable(variable.shape, variable.name(), variable.id, **attributes)
            self.bounded[variable.id] = plain
            lower, upper = variable.bounds
            self._add(plain >= lower)
            self._add(plain <= upper)
        return self.bounded[variable.id]


def unseen(
    root: Any, seen: Container[int], children: Callable[[Any], list[Any]] = arguments
) -> Iterator[Any]:
    """The nodes whose ids are not yet `seen`, each after its children. The caller adds each id."""
    stack = [(root, False)]
    while stack:
        node, is_ready = stack.pop()
        if id(node) in seen:
            continue
        if is_ready:
            yield node
        else:
            stack += [(node, True), *((child, False) for child in children(node))]


def _operands(node: Any) -> list[Any]:
    """The arguments that are rewritten before the node. A squared norm counts as one atom."""
    if is_squared_norm(node):
        return node.args[0].args
    return node.args if isinstance(node, cp.Constraint) or has_rules(node) else []


def _with_args(node: Any, args: list[Any]) -> Any:
    """A copy of the node with these arguments; the node itself, if they are its own."""
    is_same = all(new is old for new, old in zip(args, node.args, strict=True))
    return node if is_same else node.copy(args)


def own_parameters(node: Any) -> list[cp.Parameter]:
    """The Parameters of a leaf, or those in an atom's data, such as huber's threshold."""
    if not node.args:
        return node.parameters()
    if not isinstance(node, Atom) or isinstance(node, AffAtom):
        return []
    data = (item for item in node.get_data() or () if isinstance(item, cp.Expression))
    return [parameter for item in data for parameter in item.parameters()]


def _has_plain_dual(constraint: cp.Constraint) -> bool:
    return kind(constraint) in DUAL_SIGNS and constraint.expr.is_affine()


def _is_transparent(node: Any) -> bool:
    """Whether the derivatives in the node's arguments follow from its own, and from values."""
    if isinstance(node, cp.Constraint):
        return _has_plain_dual(node)
    return isinstance(node, AffAtom) or as_products(node) is not None


def _like(expression: cp.Expression) -> cp.Variable:
    """A new variable of the expression's shape, number field and symmetry."""
    is_square = expression.ndim == 2 and expression.shape[0] == expression.shape[1] > 1
    if is_square and expression.is_hermitian():
        name = "hermitian" if expression.is_complex() else "symmetric"
        return cp.Variable(expression.shape, **{name: True})
    return cp.Variable(expression.shape, complex=bool(expression.is_complex()))


def _squared_if_norm(objective: cp.Minimize | cp.Maximize) -> cp.Minimize | cp.Maximize:
    """The objective; or half the square of a Euclidean norm, if it is affine in that alone.

    The minimiser is the same, and the square has a derivative also where the fit is exact.
    """
    node = objective.expr
    while isinstance(node, AffAtom) and node.size == 1:
        varying = [arg for arg in node.args if not arg.is_constant()]
        if len(varying) != 1:
            break
        (node,) = varying
    if kind_of(node) == "norm2" and node.size == 1:
        return cp.Minimize(cp.sum_squares(node.args[0]) / 2)
    return objective


def _require_no_hidden_use(problem: cp.Problem, nodes: Iterable[Any]) -> None:
    """Decline if one of the Parameters also stands where CVXPY only reads its value.

    That is in the exponent `alpha` of a power cone, and in the function `f` of a perspective.
    """
    listed = {parameter.id for parameter in problem.parameters()}
    for node in nodes:
        hidden = getattr(node, "alpha", getattr(node, "f", None))
        if isinstance(hidden, cp.Expression) and any(p.id in listed for p in hidden.parameters()):
            raise Declined(f"{describe(node)} has no derivative in its own data")


def _renumber_new_variables(problem: cp.Problem, roots: list[Any], kept: dict[int, Any]) -> None:
    """Give the new variables unused ids. One from CVXPY's counter could be an unpickled one's."""
    known = [*problem.variables(), *kept.values()]
    last = max(variable.id for variable in known)
    for node in post_order(roots, skipped=map(id, known)):
        if isinstance(node, cp.Variable):
            last += 1
            node.id = last
