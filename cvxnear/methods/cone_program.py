"""A model as the standard cone program that Clarabel and SCS take."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array
from cvxnear.linalg.matrix import Matrix
from cvxnear.model import Term
from cvxnear.model.functions import HALF_SQUARE
from cvxnear.model.functions.epigraph import Kind, Membership, select
from cvxnear.reduce.presolve import Prepared


class ConeRows(NamedTuple):
    """One cone constraint: on_unknowns · x + on_auxiliaries · t + constant lies in the cone.

    x is in its units, and t are the auxiliary variables of one term's epigraph.
    """

    membership: Membership  # as the term's epigraph states it
    term: int  # the index of that term
    on_argument: sp.csr_array  # the same rows, acting on the term's scaled argument
    on_unknowns: sp.csr_array
    on_auxiliaries: sp.csr_array
    first_auxiliary: int  # the position of t among the program's variables
    constant: Array

    @property
    def kind(self) -> Kind:
        return self.membership.kind

    @property
    def dimensions(self) -> list[int]:
        """Each cone's size as solvers count it: a semidefinite matrix's order, or else its rows."""
        rows = self.constant.size
        if self.kind == Kind.SEMIDEFINITE:
            return [math.isqrt(2 * rows)]
        length = self.membership.length or rows
        return [length] * (rows // length)

    def on_all_variables(self, count: int) -> sp.csr_array:
        """These rows as one matrix, with a column for each of the program's `count` variables."""
        unknowns = np.arange(self.on_unknowns.shape[1])
        auxiliaries = self.first_auxiliary + np.arange(self.on_auxiliaries.shape[1])
        auxiliary_part = self.on_auxiliaries @ select(auxiliaries, count)
        return self.on_unknowns @ select(unknowns, count) + auxiliary_part


class ConeProgram:
    """minimise ½ uᵀ hessian u + cost·u  subject to  constant − matrix·u in the cones.

    u is x in its units, followed by the auxiliary variables of the terms' epigraphs. The objective
    is divided by its guessed scale. The cones are sorted by kind, as SCS wants them.
    """

    def __init__(self, prepared: Prepared) -> None:
        model = prepared.model
        unit = prepared.scales.unit
        self.objective_scale = prepared.scales.objective_scale
        x_cost = -model.weight * model.target * unit
        x_cost += 0.0 if model.linear is None else model.linear * unit
        costs = [x_cost]
        curvatures = [model.weight * unit**2]
        cones = []
        self.argument_scales: list[Array] = []
        variable_count = model.size
        for k, (term, entry_scales) in enumerate(_all_terms(prepared)):
            scale = term.function.evened_sizes(entry_scales)
            self.argument_scales.append(scale)
            epigraph = term.function.epigraph(scale)
            matrix = term.map.written.sparse()
            scaled_map = sp.diags_array(1 / scale) @ matrix @ sp.diags_array(unit)
            for membership in epigraph.memberships:
                rows = membership.rows
                on_argument = rows[:, : scale.size]
                cone = ConeRows(
                    membership,
                    term=k,
                    on_argument=on_argument,
                    on_unknowns=on_argument @ scaled_map,
                    on_auxiliaries=rows[:, scale.size :],
                    first_auxiliary=variable_count,
                    constant=membership.constant + on_argument @ (term.offset / scale),
                )
                if cone.constant.size:
                    cones.append(cone)
            costs.append(epigraph.cost)
            curvatures.append(np.broadcast_to(epigraph.curvature, epigraph.cost.shape))
            variable_count += epigraph.cost.size
        self.cones = sorted(cones, key=lambda cone: cone.kind)
        self.cost = np.concatenate(costs) / self.objective_scale
        curvature = np.concatenate(curvatures) / self.objective_scale
        self.hessian = sp.csc_matrix(sp.diags_array(curvature))
        blocks = [cone.on_all_variables(variable_count) for cone in self.cones]
        self.matrix = -sp.csc_matrix(sp.vstack(blocks))
        self.constant = np.concatenate([cone.constant for cone in self.cones])
        self.ends = np.cumsum([cone.constant.size for cone in self.cones])  # of each cone's rows

    def multipliers(self, dual: Array) -> list[Array]:
        """The multipliers of the model's terms, squares and bounds, from the program's dual."""
        multipliers = [np.zeros(scale.size) for scale in self.argument_scales]
        for cone, cone_dual in zip(self.cones, np.split(dual, self.ends), strict=False):
            scaled = self.objective_scale * (cone.on_argument.T @ cone_dual)
            multipliers[cone.term] -= scaled / self.argument_scales[cone.term]
        return multipliers


def _all_terms(prepared: Prepared) -> Iterator[tuple[Term, Array]]:
    """The model's terms, then its squares and bounds as terms, each with its argument's scale."""
    model = prepared.model
    scales = prepared.scales
    yield from zip(model.terms, scales.arguments, strict=True)
    for square in model.squares:
        scale = np.full(square.map.size, scales.objective_scale**0.5)
        yield Term(square.map, square.offset, HALF_SQUARE, square.label), scale
    bounds = model.bounds
    selection = Matrix.picking(bounds.index, model.size)
    yield Term(selection, 0.0, bounds.interval, "the bounds"), scales.unit[bounds.index]
