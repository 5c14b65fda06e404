"""Mixed second derivatives of CVXPY expressions, in their variables and their Parameters.

A *tangent* is the change of a node's value. A *seed* is the weight of a node in Σ ⟨seed, root⟩, and
its *variation* the change of that weight. Tangents on the variables give the variation of the
Parameters' seeds, and the other way round. Only products have second derivatives here: any other
nonlinear atom of variables is *sealed*, because probes stand for the Parameters inside it.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.expressions.kinds import describe
from cvxnear.expressions.trees import post_order
from cvxnear.gradients import atom_rules
from cvxnear.gradients.probes import own_parameters, unseen
from cvxnear.gradients.products import as_products
from cvxnear.linalg import Array
from cvxnear.model.declined import Declined
from cvxnear.verification import linear
from cvxnear.verification.arrays import dense, finite, value_of
from cvxnear.verification.atoms import kind_of

ById = Mapping[int, Array]  # by CVXPY's id of a variable or a Parameter


@dataclass(eq=False)
class TapeNode:
    """One expression on the tape."""

    expr: cp.Expression
    kind: str
    args: tuple["TapeNode", ...]
    has_variables: bool
    has_parameters: bool
    value: Any = None  # kept only for the arguments of atoms that are not additive

    @property
    def is_additive(self) -> bool:
        """Whether it is linear in all its arguments together."""
        return self.kind in atom_rules.ADDITIVE

    @property
    def is_nonlinear(self) -> bool:
        return bool(self.args) and not atom_rules.is_multilinear(self.expr)

    def arguments(self) -> list[Array]:
        """The arguments' values. An additive atom needs only their shapes, and gets zeros."""
        if self.is_additive:
            return [np.broadcast_to(0.0, arg.expr.shape) for arg in self.args]
        return self.values()

    def values(self) -> list[Array]:
        """The arguments' values. Only a factor of a product of matrices may stay sparse."""
        keeps_sparse = self.kind == "matmul" and all(arg.expr.ndim in (1, 2) for arg in self.args)
        return [arg.value if keeps_sparse else dense(arg.value) for arg in self.args]


class MixedTape:
    """Expressions at these `values` of their variables, and at their Parameters' present ones.

    Without `seals`, first derivatives pass through every atom.
    """

    def __init__(self, roots: Sequence[cp.Expression], values: ById, seals: bool = True) -> None:
        self.seals = seals
        self._by_id: dict[int, tuple[cp.Expression, TapeNode]] = {}
        self.roots = [self._record(root) for root in roots]
        del self._by_id
        self.steps: list[TapeNode] = list(post_order(self.roots))
        self.lacks_slope = False  # whether a function of Parameters has had no finite derivative
        self._evaluate(values)

    def _record(self, root: cp.Expression) -> TapeNode:
        for node in unseen(root, self._by_id):
            args = tuple(self._by_id[id(arg)][1] for arg in node.args)
            has_variables = isinstance(node, cp.Variable) or any(a.has_variables for a in args)
            has_parameters = isinstance(node, cp.Parameter) or any(a.has_parameters for a in args)
            step = TapeNode(node, kind_of(node), args, has_variables, has_parameters)
            has_own = bool(args and own_parameters(node))
            if (has_parameters or has_own) and (products := as_products(node)) is not None:
                step = self._record(products)
            elif has_own:
                raise Declined(f"{describe(node)} has no derivative in its own data")
            self._by_id[id(node)] = node, step
        return self._by_id[id(root)][1]

    def _evaluate(self, values: ById) -> None:
        """Keep the values that derivatives need. Missing data, which has no weight, counts as 0."""
        kept = {arg for step in self.steps if not step.is_additive for arg in step.args}
        needed = list(post_order(kept))
        for step in needed:
            if step.args:
                step.value = atom_rules.value(step.expr, step.kind, step.values())
            elif step.has_variables:
                step.value = dense(values[step.expr.id])
            elif not step.has_parameters and sp.issparse(step.expr.value):
                step.value = step.expr.value
            else:
                value = finite(np.asarray(value_of(step.expr)))
                step.value = value.copy() if step.has_parameters else value
        for step in needed:
            if step not in kept:
                step.value = None

    def _is_sealed(self, step: TapeNode) -> bool:
        return self.seals and step.is_nonlinear and step.has_variables

    def tangents(self, of_leaves: ById, of_variables: bool) -> dict[TapeNode, Array]:
        """The nonzero tangents of the roots, and of the factors of products."""
        uses = Counter(arg for step in self.steps for arg in step.args)
        uses.update(self.roots)
        tangents: dict[TapeNode, Array] = {}
        for step in self.steps:
            if not step.args:
                is_moved = step.has_variables if of_variables else step.has_parameters
                if is_moved and step.expr.id in of_leaves:
                    tangents[step] = of_leaves[step.expr.id]
                continue
            moves = [tangents.get(arg) for arg in step.args]
            is_moved = any(move is not None for move in moves)
            if is_moved and (of_variables or not self._is_sealed(step)):
                tangent = atom_rules.tangent(step.expr, step.kind, step.arguments(), moves)
                tangents[step] = self._finite(step, tangent)
            if step.is_additive:
                uses.subtract(step.args)
                for arg in step.args:
                    if not uses[arg]:
                        tangents.pop(arg, None)
        return tangents

    def variations(
        self,
        seeds: Iterable[Array | None],
        of_seeds: Iterable[Array | None],
        tangents: Mapping[TapeNode, Array],
        to_variables: bool,
    ) -> dict[int, Array]:
        """The change of the gradient of Σ ⟨seed, root⟩ in the variables, or in the Parameters.

        The nodes move by their `tangents`, and the roots' seeds by `of_seeds`. None is zero.
        """
        bent: set[TapeNode] = set()  # the nodes at or above a product that has a moving factor
        for step in self.steps:
            is_product = not (step.is_additive or step.is_nonlinear)
            if any(arg in bent or (is_product and arg in tangents) for arg in step.args):
                bent.add(step)
        weights: dict[TapeNode, Array] = {}
        changes: dict[TapeNode, Array] = {}
        for totals, of_roots in (weights, seeds), (changes, of_seeds):
            for root, seed in zip(self.roots, of_roots, strict=False):
                if seed is not None:
                    _add(totals, root, seed)

        gradients: dict[int, Array] = {}
        for step in reversed(self.steps):
            weight = None if step.is_nonlinear else weights.get(step)
            weights.pop(step, None)
            change = changes.pop(step, None)
            is_wanted = step.has_variables if to_variables else step.has_parameters
            if is_wanted and not step.args and change is not None:
                gradients[step.expr.id] = gradients.get(step.expr.id, 0.0) + change
            if not step.args or (self._is_sealed(step) and not to_variables):
                continue
            for k, arg in enumerate(step.args):
                if not (arg.has_variables if to_variables else arg.has_parameters):
                    continue
                if change is not None:
                    self._pull(changes, step, step.arguments(), k, change)
                if weight is not None and arg in bent:
                    self._pull(weights, step, step.arguments(), k, weight)
                if weight is not None and not step.is_additive:
                    for j, other in enumerate(step.args):
                        if j != k and other in tangents:
                            args = step.arguments()
                            args[j] = tangents[other]
                            self._pull(changes, step, args, k, weight)
        return gradients

    def _pull(
        self, totals: dict[TapeNode, Array], step: TapeNode, args: list[Array], k: int, seed: Array
    ) -> None:
        """Add the gradient of ⟨seed, step⟩ at `args` to the total of argument k."""
        if step.kind == "index":  # in place, so that one entry does not cost a whole matrix
            _add(totals, step.args[0], seed, linear.slices(step.expr))
        else:
            term = atom_rules.adjoint(step.expr, step.kind, args, k, seed)
            _add(totals, step.args[k], self._finite(step, term))

    def _finite(self, step: TapeNode, derivative: Array) -> Array:
        """Zeros in place of infinite slopes. A variable cannot move against such a slope."""
        if not step.is_nonlinear or np.isfinite(derivative).all():
            return derivative
        self.lacks_slope |= not step.has_variables
        return finite(derivative)


def _add(totals: dict[TapeNode, Array], step: TapeNode, term: Array, where: tuple = ()) -> None:
    """Add a term to the step's total, or to a slice of it."""
    if step not in totals:
        totals[step] = np.zeros(step.expr.shape)
    if np.iscomplexobj(term):
        totals[step] = totals[step].astype(complex, copy=False)
    target = totals[step][(*where, ...)]
    target += np.reshape(term, target.shape)
