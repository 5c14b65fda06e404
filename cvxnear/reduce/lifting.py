"""Replace terms by their epigraphs: helper unknowns with a linear cost, inequalities and cones."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxnear.linalg import Array
from cvxnear.linalg.entries import Entries, spread
from cvxnear.linalg.maps import LinearMap, Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.model import Point, Term, VariableBlock
from cvxnear.model.functions import Function, Interval, SecondOrder, Semidefinite
from cvxnear.model.functions.epigraph import Kind, Membership
from cvxnear.psd import Packing
from cvxnear.reduce.presolve import Prepared
from cvxnear.reduce.reduction import Reduction


class Lifting(Reduction[Prepared, Point]):
    """Writes each term that a method cannot take as a program over symmetric cones.

    In the lifted model the helpers follow x, and the new constraints follow the terms that stay.
    """

    def __init__(self, is_supported: Callable[[Term], bool]) -> None:
        self.is_supported = is_supported
        # For each new constraint: the term that it comes from, and its rows on that one's argument.
        self.origins: list[tuple[int, Entries]] = []

    def apply(self, prepared: Prepared, /) -> Prepared:
        """The lifted model; or the same model, if the method supports all its terms."""
        model = prepared.model
        lifted = {k: term for k, term in enumerate(model.terms) if not self.is_supported(term)}
        if not lifted:
            return prepared
        self.original = prepared
        self.kept = [k for k in range(len(model.terms)) if k not in lifted]
        sizes = {
            k: t.function.evened_sizes(prepared.scales.arguments[k]) for k, t in lifted.items()
        }
        epigraphs = {k: term.function.epigraph(sizes[k]) for k, term in lifted.items()}
        costs = np.concatenate([epigraph.cost for epigraph in epigraphs.values()])
        self.width = model.size + costs.size
        terms = [replace(model.terms[k], map=self._widened(model.terms[k].map)) for k in self.kept]
        first_helper = model.size
        for k, epigraph in epigraphs.items():
            for membership in epigraph.memberships:
                terms.append(self._constraint(k, membership, sizes[k], first_helper))
            first_helper += epigraph.cost.size
        result = self._with_helpers(costs, terms)
        self.lifted_floors = result.model.floors
        return result

    def invert(self, point: Point, /) -> Point:
        """The point without the helpers, and with multipliers and projections for the old terms."""
        if not self.origins:
            return point
        x = point.x[: self.original.model.size]
        if not point.multipliers:  # a ray
            return Point(x, [])
        multipliers = self._multipliers(point.multipliers)
        if len(point.projected) < len(self.lifted_floors):  # it comes without projections
            return Point(x, multipliers)
        return Point(x, multipliers, self._projected(x, point.projected))

    def _constraint(self, k: int, membership: Membership, size: Array, first_helper: int) -> Term:
        """One constraint of the epigraph of term k, as a term on x and the helpers.

        The membership's rows [M N] read (z / size, helpers), where z = A x + b is the argument of
        term k. So the new term has the rows [M A / size, N], and M b / size adds to its offset.
        """
        term = self.original.model.terms[k]
        length = membership.rows.shape[0]
        function, factors = _cone_function(membership)
        rows, columns, values = Matrix(membership.rows).entries().scale(factors)
        assert rows is not None
        in_m = columns < term.map.size
        in_n = ~in_m
        on_argument = Entries(rows[in_m], columns[in_m], values[in_m] / size[columns[in_m]])
        on_x = term.map.written.entries().take(columns[in_m]).scale(on_argument.values)
        on_helpers = Entries(rows[in_n], columns[in_n] - term.map.size + first_helper, values[in_n])
        offset = on_argument.apply(spread(term.offset, term.map.size), length)
        self.origins.append((k, on_argument))
        matrix = Matrix.of([on_x.move(rows[in_m]), on_helpers], length, self.width)
        return Term(matrix, factors * membership.constant + offset, function, term.label)

    def _widened(self, linear_map: LinearMap) -> LinearMap:
        """The same map, with columns of zeros for the helpers."""
        if isinstance(linear_map, Slice):
            return replace(linear_map, width=self.width)
        return Matrix.of([linear_map.written.entries()], linear_map.size, self.width)

    def _with_helpers(self, costs: Array, terms: list[Term]) -> Prepared:
        """The model with helpers of these linear costs, and with these terms in place of its own.

        An epigraph is scaled so that its helpers and its rows have a typical size of 1.
        """
        model = self.original.model
        zeros = np.zeros(costs.size)
        linear = np.zeros(model.size) if model.linear is None else model.linear
        lifted = replace(
            model,
            blocks=(*model.blocks, VariableBlock("helpers", costs.shape, model.size)),
            weight=np.append(model.weight, zeros),
            target=np.append(model.target, zeros),
            linear=np.append(linear, costs),
            squares=tuple(replace(s, map=self._widened(s.map)) for s in model.squares),
            terms=tuple(terms),
        )
        scales = self.original.scales
        arguments = [scales.arguments[k] for k in self.kept]
        arguments += [np.ones(term.map.size) for term in terms[len(self.kept) :]]
        scales = replace(
            scales,
            unit=np.append(scales.unit, np.ones(costs.size)),
            slope=np.append(scales.slope, np.full(costs.size, scales.objective_scale)),
            arguments=tuple(arguments),
        )
        return Prepared(lifted, scales)

    def _multipliers(self, lifted: list[Array]) -> list[Array]:
        """The original terms' multipliers. A lifted one gets Σ Mᵀy over its constraints' rows M."""
        by_term = dict(zip(self.kept, lifted, strict=False))
        for (k, rows), y in zip(self.origins, lifted[len(self.kept) :], strict=True):
            size = self.original.model.terms[k].map.size
            by_term[k] = by_term.get(k, 0.0) + rows.transpose_apply(y, size)
        return [by_term[k] for k in range(len(by_term))]

    def _projected(self, x: Array, lifted: tuple[Array, ...]) -> tuple[Array, ...]:
        """For each cone on a whole variable, its argument within the cone.

        That is the method's own where the term was kept, and a projection at x where it was lifted.
        """
        by_term = {self.kept[f.term]: z for f, z in zip(self.lifted_floors, lifted, strict=True)}
        return tuple(
            by_term[floor.term]
            if floor.term in by_term
            else self.original.projected_argument(floor, x)
            for floor in self.original.model.floors
        )


def _cone_function(membership: Membership) -> tuple[Function, Array]:
    """A standard cone as a constraint, and the factors on the rows for its form.

    An epigraph multiplies the entries off the diagonal by √2, and a packed matrix does not.
    """
    length = membership.rows.shape[0]
    if membership.kind == Kind.NONNEGATIVE:
        return Interval(0.0, np.inf), np.ones(length)
    if membership.kind == Kind.SECOND_ORDER:
        return SecondOrder(membership.length or length), np.ones(length)
    assert membership.kind == Kind.SEMIDEFINITE
    packing = Packing(math.isqrt(2 * length))
    return Semidefinite(packing), packing.multiplicity() ** -0.5
