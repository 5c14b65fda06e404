"""Which atoms a search for subgradients covers, and the terms that stand for them in it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cvxnear.verification.nonlinear import NONSMOOTH, SMOOTH, SYMMETRIC
from cvxnear.verification.nonsmooth_terms import (
    NonsmoothTerm,
    atom_term,
    bounds_term,
    symmetry_term,
)
from cvxnear.verification.proximal_terms import proximal_term
from cvxnear.verification.recorded_problem import RecordedProblem
from cvxnear.verification.tape import Node, Tape, Values
from cvxnear.verification.units import Units


@dataclass(frozen=True)
class Scope:
    """The atoms whose subgradients are searched. No atom beneath one of them is searched again.

    - "innermost": the nonsmooth atoms that have a rule, and affine arguments.
    - "outermost": those that have a rule, with their arguments linearised.
    - "all": every atom that may be at a kink. Unless it is innermost, it takes proximal steps.
    """

    extent: Literal["innermost", "outermost", "all"]
    goal: float = 0.0  # the residual that proximal steps must be able to resolve

    def atoms(self, tape: Tape, values: Values) -> set[Node]:
        """The atoms on the tape that are in this scope."""
        if self.extent == "all":
            return {node for node in tape.nonlinear if has_kink(node, values)}
        return {node for node in tape.nonlinear if self._uses_rule(node)}

    def terms(
        self,
        problem: RecordedProblem,
        values: Values,
        units: Units,
        atoms: set[Node],
        weights: Values,
    ) -> list[NonsmoothTerm]:
        """A term for each of `atoms` that counts, and for each multiplier that CVXPY hides.

        `weights` are the Lagrangian's derivatives in the nonlinear nodes, with `atoms` held fixed.
        """
        terms = []
        covered: set[Node] = set()  # the atoms whose domains and symmetry some term has
        for node in reversed(problem.tape.atoms):
            if node not in atoms:
                continue
            if self._uses_rule(node):
                if node in weights:
                    terms.append(atom_term(node, weights[node], values, units))
                    covered.add(node)
            elif node in weights or (node not in covered and _is_near_edge(node, values)):
                weight = weights.get(node, np.zeros(node.expr.shape))
                terms.append(proximal_term(node, weight, values, units, self.goal))
                covered |= Tape([node]).nonlinear
        for node in problem.tape.atoms:
            if node.kind in SYMMETRIC and node not in covered:
                matrix = node.args[-1]
                if matrix.varies and not matrix.expr.is_hermitian():
                    terms.append(symmetry_term(matrix, units))
        for variable, domain in problem.domains.items():
            if domain.cone_sign and domain.is_bounded:
                terms.append(bounds_term(variable, domain, units))
        return terms

    def _uses_rule(self, node: Node) -> bool:
        """Whether this scope searches the atom's subgradients by the rule for its kind."""
        if node.kind not in NONSMOOTH:
            return False
        return self.extent == "outermost" or all(arg.is_affine for arg in node.args)


INNERMOST = Scope("innermost")
OUTERMOST = Scope("outermost")


def has_kink(node: Node, values: Values) -> bool:
    """Whether a nonlinear atom may have more than one subgradient near `values`."""
    return node.kind not in SMOOTH or _is_near_edge(node, values)


def left_out(tape: Tape, values: Values, atoms: set[Node], weights: Values) -> list[Node]:
    """The atoms with a kink that count in the Lagrangian, but are not among `atoms`.

    An atom counts if it has a weight or, even without one, a multiplier for its domain.
    """
    others = (node for node in tape.atoms if node in tape.nonlinear and node not in atoms)
    return [
        node
        for node in others
        if (node in weights and node.kind not in SMOOTH) or _is_near_edge(node, values)
    ]


def _is_near_edge(node: Node, values: Values) -> bool:
    """Whether an argument of the atom is near an edge of its domain that it may attain."""
    return any(edge.is_near(values[node.args[edge.position]]) for edge in node.edges)
